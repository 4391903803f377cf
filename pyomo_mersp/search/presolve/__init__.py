"""Removing the variables that only spell a model, and restoring them in each solution."""
