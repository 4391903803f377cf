"""Solving the other variables at a fixed x."""
