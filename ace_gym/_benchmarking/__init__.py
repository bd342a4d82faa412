"""Measuring policies against the bounds."""
