"""The named tasks and their published results."""
