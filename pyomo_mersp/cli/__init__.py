"""The command line: a thin layer over network/. Its arguments are in pyomo_mersp_cli."""

from pyomo_mersp_cli import main

__all__ = ["main"]
