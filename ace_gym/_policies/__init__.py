"""Policies of every kind behind one interface."""
