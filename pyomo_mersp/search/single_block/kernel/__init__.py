"""The Numba code: depth-first search with its bounds, and the tabu heuristic."""
