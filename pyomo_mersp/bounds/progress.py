"""The former home of `restricted`."""

from pyomo_mersp.bounds.descent import restricted

__all__ = ["restricted"]
