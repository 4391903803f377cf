"""Linear rows under substitution, each number with a bound on its rounding error.

The bound includes the error of the user's decimal data. No number is ever set to zero: a
substitution that leaves one in doubt is refused, and the other errors widen the rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.problem.conditioning import EPSILON
from pyomo_mersp.problem.feasibility import ROUNDING

MAX_ERROR = 1e-11  # of a coefficient, which is far within a continuous variable's tolerance
MAX_WHOLE = 2.0**50  # below this, arithmetic on whole numbers is exact


class Forms(NamedTuple):
    """A linear form in each row. The last column holds the constants."""

    numbers: sparse.csr_array
    errors: sparse.csr_array

    @classmethod
    def exact(cls, numbers: sparse.csr_array) -> "Forms":
        return cls(sparse.csr_array(numbers), sparse.csr_array(numbers.shape))

    def subset(self, rows: Ints | Bools) -> "Forms":
        return Forms(self.numbers[rows], self.errors[rows])

    def joined(self, other: "Forms") -> "Forms":
        pairs = zip(self, other, strict=True)
        return Forms(*(sparse.csr_array(sparse.vstack(pair)) for pair in pairs))

    def less(self, sides: Floats) -> "Forms":
        count, width = self.numbers.shape
        terms = unit_rows(np.full(count, width - 1), width, -sides)
        return self._plus(terms, abs(terms), 0 * terms)

    def solved_for(self, columns: Ints, integer: Bools) -> tuple["Forms", Bools]:
        """The value of each row's column where the form is 0, and whether it is always whole."""
        own = self.numbers.multiply(unit_rows(columns, len(integer)))
        pivots = own @ np.ones(len(integer))
        numbers, errors = sparse.csr_array(own - self.numbers), self.errors.copy()
        numbers.data /= np.repeat(pivots, np.diff(numbers.indptr))
        errors.data /= np.repeat(abs(pivots), np.diff(errors.indptr))
        inexact = _fractional(numbers)
        whole = inexact @ np.ones(len(integer)) + abs(numbers) @ ~integer == 0
        return Forms(numbers, errors + ROUNDING * abs(numbers).multiply(inexact)), whole

    def substituted(self, columns: Ints, values: "Forms") -> "Forms":
        """Each of these columns is replaced by its row of `values`."""
        units = unit_rows(columns, self.numbers.shape[1])
        factors, doubts, sizes = (
            self.numbers[:, columns],
            self.errors[:, columns],
            abs(values.numbers),
        )
        errors = self.errors - doubts @ units + doubts @ sizes + abs(factors) @ values.errors
        terms, counts = factors @ values.numbers, abs(factors.sign()) @ sizes.sign()
        others = Forms(self.numbers - factors @ units, errors)
        return others._plus(terms, abs(factors) @ sizes, counts - counts.sign())

    def _plus(
        self, terms: sparse.csr_array, sizes: sparse.csr_array, additions: sparse.csr_array
    ) -> "Forms":
        """Each addition within `terms` rounds, and what cancels leaves its rounding behind."""
        total, size = self.numbers + terms, abs(self.numbers) + sizes
        lost = ROUNDING * abs(size - abs(total)) + EPSILON * additions.multiply(sizes)
        inexact = _fractional(size).maximum(_fractional(total))
        return Forms(total, self.errors + lost.multiply(inexact))

    def doubtful(self) -> Bools:
        """The rows in which a coefficient is too small beside its error."""
        excess = (self.errors - MAX_ERROR * abs(self.numbers))[:, :-1].maximum(0)
        return excess @ np.ones(excess.shape[1]) != 0

    def range(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        rising = self.numbers.multiply(self.numbers > 0)  # stores no 0, to meet an infinite bound
        falling = self.numbers - rising
        return rising @ lower + falling @ upper, rising @ upper + falling @ lower

    def upper_sides(self, sides: Floats, largest: Floats) -> Floats:
        """For form <= side, the side without the constant, widened by what the errors can do.

        `largest` bounds each x, and is 0 for the other columns: an entropy has a tolerance of its
        own, and the coefficients of the rest have no error.
        """
        shifted = self.less(np.where(np.isfinite(sides), sides, 0.0))
        side, error = (part[:, [-1]].toarray().ravel() for part in shifted)
        numbers, errors = self.numbers[:, :-1], self.errors[:, :-1]
        # In a close call on x alone, the chosen terms are no larger than this, whatever M is.
        reach = abs(side) + abs(numbers) @ largest - abs(numbers @ largest)
        reach[abs(numbers) @ (largest == 0) > 0] = np.inf
        error += np.minimum(errors @ largest, MAX_ERROR * reach)
        return np.where(np.isfinite(sides), error - side, sides)


def unit_rows(columns: Ints, width: int, factors: Floats | float = 1.0) -> sparse.csr_array:
    entries, starts = factors * np.ones(len(columns)), np.arange(len(columns) + 1)
    return sparse.csr_array((entries, columns, starts), (len(columns), width), copy=True)


def _fractional(numbers: sparse.csr_array) -> sparse.csr_array:
    """1 for each entry that is not known to be a whole number."""
    marks = sparse.csr_array(numbers, copy=True)
    marks.data = 1.0 * ((marks.data % 1 != 0) | (abs(marks.data) > MAX_WHOLE))
    return marks
