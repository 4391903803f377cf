"""Upper bounds on ldet C1[S,S] - ldet C2[S,S] over the subsets of one size."""

from pyomo_mersp.bounds.registry import dominance_delta, mersp_pair, upper_bound

__all__ = ["dominance_delta", "mersp_pair", "upper_bound"]
