"""The former home of the linx-minus-chain bound."""

from pyomo_mersp.bounds.linx.relaxation import linx_minus_chain_bound

__all__ = ["linx_minus_chain_bound"]
