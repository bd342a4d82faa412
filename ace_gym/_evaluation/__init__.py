"""Measuring a policy against the bounds."""
