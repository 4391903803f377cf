"""Linear expressions under substitution, each number with the size of what was summed in it.

That size says how much of a result is rounding error. Without it, a redundant equality in decimal
data would leave a row such as 5e-15 * x == 0, which the search would enforce.
"""

import math
from dataclasses import dataclass, field

from pyomo_mersp.problem.conditioning import EPSILON
from pyomo_mersp.problem.feasibility import RESOLUTION

CONSTANT = -1  # the key of the constant term
ROUNDING = 8 * EPSILON


def total(a: float, b: float, size: float) -> float:
    """a + b, or zero where only rounding error is left."""
    return 0.0 if abs(a + b) <= ROUNDING * size < math.inf else a + b


@dataclass(eq=False)
class Linear:
    terms: dict[int, float]
    sizes: dict[int, float] = field(default_factory=dict)  # where more than the term's own

    def size(self, key: int) -> float:
        return self.sizes.get(key) or abs(self.terms.get(key, 0.0))

    def substitute(self, column: int, definition: "Linear") -> None:
        size, factor = self.size(column), self.terms.pop(column)
        self.sizes.pop(column, None)
        for key, coefficient in definition.terms.items():
            self.sizes[key] = self.size(key) + size * definition.size(key)
            self.terms[key] = total(self.terms.get(key, 0.0), factor * coefficient, self.sizes[key])
            if self.terms[key] == 0:
                del self.terms[key]


@dataclass(eq=False)
class Row:
    """lower <= body <= upper."""

    name: str
    body: Linear
    lower: float
    upper: float
    refusals: int = 0  # of columns that it could not define

    def solved_for(self, column: int, side: float) -> Linear:
        """The column where the row holds at this side."""
        body, pivot = self.body, self.body.terms[column]
        growth = body.size(column) / abs(pivot) / abs(pivot)
        terms = {key: -factor / pivot for key, factor in body.terms.items() if key != column}
        sizes = {key: body.size(key) * growth for key in terms}
        terms[CONSTANT] = self._shifted(side) / pivot
        sizes[CONSTANT] = (abs(side) + body.size(CONSTANT)) * growth
        return Linear(terms, sizes)

    def _shifted(self, side: float) -> float:
        return total(side, -self.body.terms.get(CONSTANT, 0.0), self.body.size(CONSTANT))

    def finished(self, binaries: set[int]) -> "Row":
        """Without a constant, and wide enough for the rounding error of the substitutions.

        Other variables have a tolerance of their own. An error that the test of feasibility
        forgives is left out, so that equalities stay equalities.
        """
        terms = {key: factor for key, factor in self.body.terms.items() if key != CONSTANT}
        sizes = self.body.sizes
        lost = sum(
            size - abs(terms.get(key, 0.0)) for key, size in sizes.items() if key in binaries
        )
        error = ROUNDING * (lost + sizes.get(CONSTANT, 0.0))
        if error <= RESOLUTION / 2 * min(map(abs, terms.values()), default=0.0):
            error = 0.0
        lower, upper = self._shifted(self.lower) - error, self._shifted(self.upper) + error
        return Row(self.name, Linear(terms), lower, upper)
