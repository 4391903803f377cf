"""The result that every bound returns."""

from dataclasses import dataclass, field
from typing import Any

from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats


@dataclass(frozen=True, eq=False)
class Bound:
    """No subset of the given size has an entropy above `value`, wherever the iteration stopped.

    A bound from a relaxation also gives the relaxed point `x` and a plane: the entropy of every
    subset S of that size is at most intercept + sum(slopes[S]). All are in terms of the original
    x, also where the complement was relaxed.
    """

    value: float
    x: Floats | None = None
    intercept: float | None = None
    slopes: Floats | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    sides: tuple[Floats, Floats] | None = None  # where they are below the plane's `branches`

    def __float__(self) -> float:
        return self.value

    @property
    def plane(self) -> Plane | None:
        if self.intercept is None or self.slopes is None:
            return None
        return Plane(self.intercept, self.slopes)

    def branches(self, size: int) -> tuple[Floats, Floats]:
        """For each variable, a bound on the subsets with it and one on those without it.
        `size` is the one that was bounded."""
        if self.plane is None or not 0 < size < len(self.plane.slopes):
            raise InputError(
                "branches needs a bound with a plane, such as a finite rank bound, "
                "and the size that was bounded, from 1 to n - 1."
            )
        return self.sides or self.plane.branches(size)

    @property
    def looseness(self) -> Floats:
        """For each variable, how much branching on it promises."""
        assert self.x is not None
        return self.parameters.get("looseness", self.x * (1 - self.x) * (0.5 + self.x))
