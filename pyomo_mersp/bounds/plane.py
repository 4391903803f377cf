"""A plane above a set function: its maximum over the subsets of a size, and what that fixes."""

from typing import NamedTuple

import numpy as np

from pyomo_mersp.numerics.capped_simplex import largest_sum
from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.problem.conditioning import EPSILON


class Plane(NamedTuple):
    """intercept + sum(slopes[S])."""

    intercept: float
    slopes: Floats

    def given(self, chosen: Ints | Bools, free: Ints | Bools) -> "Plane":
        """On `free`, for the subsets that hold `chosen`."""
        return Plane(self.intercept + float(self.slopes[chosen].sum()), self.slopes[free])

    def maximum(self, size: int) -> float:
        return self.intercept + largest_sum(self.slopes, size)

    def branches(self, size: int) -> tuple[Floats, Floats]:
        """For each variable, the maximum with it and the maximum without it. 0 < size < n."""
        first_out, last_in = np.sort(self.slopes)[-size - 1 :][:2]
        top = self.maximum(size)
        return (
            top - np.maximum(last_in - self.slopes, 0),
            top - np.maximum(self.slopes - first_out, 0),
        )

    def forced(self, size: int, threshold: float) -> tuple[Bools, Bools]:
        """Which variables are in, and which are out, wherever the plane is above `threshold`.
        The maximum must be above it."""
        if_in, if_out = self.branches(size)
        return if_out <= threshold, if_in <= threshold

    def rounded_up(self) -> "Plane":
        """Raised by the error of adding up its terms."""
        error = 8 * EPSILON * (abs(self.intercept) + float(np.abs(self.slopes).sum()))
        return Plane(float(self.intercept + error), self.slopes)
