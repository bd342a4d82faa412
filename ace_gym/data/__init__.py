"""Hourly profiles from files."""
