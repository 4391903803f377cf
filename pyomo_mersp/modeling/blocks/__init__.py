"""The blocks that declare a selection problem."""

from pyomo_mersp.moved import names_from

__getattr__ = names_from("modeling.blocks.selection")
