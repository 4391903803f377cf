"""The linx and linx-minus-chain bounds, on one compiled core."""

from pyomo_mersp.bounds.linx.relaxation import linx_bound

__all__ = ["linx_bound"]
