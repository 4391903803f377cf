"""From row multipliers to a bound, in our own arithmetic.

Any multipliers of the right signs turn the rows into one valid inequality. Every bound is
recomputed from a subsolver's multipliers in this way, so a poor solve can only weaken it.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_mersp.numerics.highs import Rows
from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.problem.feasibility import TOLERANCE

BOUND_MARGIN = 1e-14  # for rounding, relative to the size of a bound's terms
# A reduced cost this small, beside the terms that cancel in it, counts as zero. Along a column
# with no bound, which would otherwise leave no proof at all, TOLERANCE is the limit.
CANCELLED = 1e-12


def signed(rows: Rows, multipliers: Floats) -> Floats:
    """The multipliers, without those that press on a side which the row does not have."""
    return np.where(np.isinf(np.where(multipliers > 0, rows.upper, rows.lower)), 0.0, multipliers)


@dataclass
class Lagrangian:
    """constant + reduced @ v, which is at least the objective wherever the rows hold.

    Without an objective it is at least zero there, and also where the rows only nearly hold.
    """

    constant: float
    reduced: Floats
    sizes: Floats  # of the terms that were summed in each reduced cost
    margin: float

    @classmethod
    def of(cls, rows: Rows, multipliers: Floats, objective: Floats | None) -> "Lagrangian":
        matrix, multipliers = rows.matrix, signed(rows, multipliers)
        used = np.flatnonzero(multipliers)
        priced = multipliers[used] * np.where(multipliers > 0, rows.upper, rows.lower)[used]
        terms = np.repeat(multipliers, np.diff(matrix.indptr)) * matrix.data
        margin = TOLERANCE if objective is None else BOUND_MARGIN
        costs = np.zeros(matrix.shape[1]) if objective is None else objective
        return cls(
            float(priced.sum() + margin * abs(priced).sum()),
            costs - np.bincount(matrix.indices, terms, len(costs)),
            abs(costs) + np.bincount(matrix.indices, abs(terms), len(costs)),
            margin,
        )

    def add(self, multiplier: float, columns: Ints, coefficients: Floats, upper: float) -> None:
        """Take in the row coefficients @ v[columns] <= upper, with a positive multiplier."""
        self.constant += multiplier * (upper + self.margin * abs(upper))
        self.reduced[columns] -= multiplier * coefficients
        self.sizes[columns] += multiplier * abs(coefficients)

    def slopes(self, lower: Floats, upper: Floats, integer: Bools) -> Floats:
        """The reduced costs to use within these bounds: free of noise, or rounded up."""
        reduced, sizes = self.reduced, self.sizes
        unbounded = np.isinf(np.where(reduced > 0, upper, lower))
        noise = abs(reduced) <= sizes * np.where(unbounded, TOLERANCE, CANCELLED * ~integer)
        counted = integer & (lower >= 0) & (upper < np.inf)
        return np.where(counted, reduced + self.margin * sizes, np.where(noise, 0.0, reduced))

    def maximum(self, lower: Floats, upper: Floats, integer: Bools) -> float:
        slopes = self.slopes(lower, upper, integer)
        return self.constant + largest(slopes, lower, upper, self.margin)


def largest(slopes: Floats, lower: Floats, upper: Floats, margin: float = BOUND_MARGIN) -> float:
    """No point of the box has a larger slopes @ v."""
    terms = slopes[slopes != 0] * np.where(slopes > 0, upper, lower)[slopes != 0]
    return float(terms.sum() + margin * abs(terms).sum())
