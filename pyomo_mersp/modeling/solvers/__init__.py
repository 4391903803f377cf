"""The solver plugins, their options and their results."""
