"""Solvers for one stage."""
