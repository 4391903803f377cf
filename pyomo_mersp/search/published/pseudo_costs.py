"""Pseudo-cost branching: prefer variables whose branches have lowered the bound most."""

from typing import NamedTuple

import numpy as np

from pyomo_mersp.problem.arrays import Floats, Ints

FRACTIONAL = 1e-5


class Branch(NamedTuple):
    """How a node arose: x[position] moved by `distance` to `value`."""

    position: int
    value: int
    distance: float
    parent_bound: float


class PseudoCosts:
    def __init__(self, n: int) -> None:
        self.totals = np.zeros((2, n))
        self.counts = np.zeros((2, n))

    def observe(self, branch: Branch, bound: float) -> None:
        drop = branch.parent_bound - bound
        if branch.distance > FRACTIONAL and np.isfinite(drop):
            self.totals[branch.value, branch.position] += max(drop, 0.0) / branch.distance
            self.counts[branch.value, branch.position] += 1

    def choose(self, x: Floats, free: Ints) -> int:
        """The free position with the largest product of the two expected drops."""
        seen = self.counts > 0
        rates = self.totals / np.maximum(self.counts, 1)
        rates = np.where(seen, rates, rates[seen].mean() if seen.any() else 1.0)
        drops = np.maximum(rates[:, free], 1e-9) * np.array([x[free], 1 - x[free]])
        return int(free[np.argmax(drops.prod(axis=0))])
