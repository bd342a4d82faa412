"""Running a benchmark's jobs."""
