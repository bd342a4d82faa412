"""A benchmark's tables, charts and page."""
