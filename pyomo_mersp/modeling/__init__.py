"""Blocks, transformation and solver plugins: the lowest layer that imports Pyomo."""
