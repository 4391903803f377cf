"""Numerical tools and bridges to other solvers, free of any one bound or search."""
