"""The one meaning of "feasible", which no change of units alters. See docs/feasibility.md.

A row holds if it would after moving each continuous variable by TOLERANCE of its own value, and
each entropy by TOLERANCE. Integers are exact, so their terms get room for rounding error only:
the M of a big-M row buys no slack.
"""

from typing import TYPE_CHECKING

import numpy as np

from pyomo_mersp.problem.arrays import Bools, Floats
from pyomo_mersp.problem.constraints import Constraints

if TYPE_CHECKING:
    from pyomo_mersp.problem.smooth import SmoothSum

TOLERANCE = 1e-9
ROUNDING = 2e-15  # of a sum, relative to the size of its terms
LONG_SUM = 64  # each so many terms add as much again
# Of what may be left of larger numbers: an objective, beside its terms, or the side of a row on
# integers alone (a budget less the cost of the fixed sites), beside its smallest coefficient.
RESOLUTION = 1e-12
TIDYING_ROUNDS = 8


class Feasibility:
    """The test for one Program.

    `row_lower` and `row_upper` are its sides, widened by the slack that does not depend on the
    point. A search must grant that much. For a row on binaries and entropies, it is all the slack.
    """

    def __init__(self, program: Constraints) -> None:
        self._program = program
        self._rows = program.rows.astype(float)
        self._rows.eliminate_zeros()
        self._sizes = abs(self._rows)
        entropy = np.zeros(len(program.lower), dtype=bool)
        entropy[[block.entropy_column for block in program.selections]] = True
        binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
        known = ~entropy & (binary | (program.lower == program.upper))
        self._continuous = ~(known | entropy | program.integer)
        self._relative = np.where(self._continuous, TOLERANCE, ROUNDING)
        self._absolute = TOLERANCE * entropy
        self._varying = ~(known | entropy)

        self.steps = self._smallest_steps() if program.row_steps is None else program.row_steps
        slack = self._sizes @ self._absolute + RESOLUTION * self.steps
        rounding = ROUNDING * (1 + np.diff(self._rows.indptr) / LONG_SUM)
        slack += 2 * rounding * self._cancelling(np.where(known, program.upper, 0.0))
        self.row_lower = program.row_lower - (slack + rounding * _finite(abs(program.row_lower)))
        self.row_upper = program.row_upper + (slack + rounding * _finite(abs(program.row_upper)))

    def _smallest_steps(self) -> Floats:
        """The smallest coefficient of each row, or 0 if it has a continuous variable."""
        entries = self._sizes.tocoo()
        smallest = np.full(self._sizes.shape[0], np.inf)
        np.minimum.at(smallest, entries.row, entries.data * ~self._continuous[entries.col])
        return _finite(smallest)

    def _cancelling(self, levels: Floats) -> Floats:
        """How much of each row's terms can cancel each other."""
        return (self._sizes @ abs(levels) - abs(self._rows @ levels)) / 2

    def violation(self, values: Floats) -> str | None:
        """The name of a variable, block or row that the point breaks, with its integers rounded."""
        program = self._program
        point = np.where(program.integer, values.round(), values)
        room = self.leeway(point) + TOLERANCE * program.integer
        inside = (program.lower - room <= point) & (point <= program.upper + room)
        if not inside.all():
            return program.column_names[int(inside.argmin())]
        for block in program.selections:
            if not block.min_size <= point[block.columns].sum() <= block.max_size:
                return block.name
        return next((name for name, _ in self._broken_rows(point)), None)

    def tidied(self, values: Floats) -> Floats | None:
        """The point with its rounding noise removed, or None if it is infeasible even so.

        A solver leaves 1e-17 where 0 is meant, and y <= M x at x = 0 has no slack for that. So
        the continuous variables of a broken row are set to 0. The objective may change.
        """
        program = self._program
        point = np.where(program.integer, values.round(), values) + 0.0
        point[self._varying] = point.clip(program.lower, program.upper)[self._varying]
        nearest_zero = np.zeros(len(point)).clip(program.lower, program.upper)
        for _ in range(TIDYING_ROUNDS):
            noisy = np.zeros(len(point), dtype=bool)
            for _, columns in self._broken_rows(point):
                noisy[columns] = True
            noisy &= self._continuous & (point != nearest_zero)
            if not noisy.any():
                break
            point[noisy] = nearest_zero[noisy]
        return point if self.violation(point) is None else None

    def leeway(self, point: Floats) -> Floats:
        """How far each column may move."""
        return self._relative * _finite(abs(point)) + self._absolute

    def _broken_rows(self, point: Floats) -> list[tuple[str, np.ndarray]]:
        """The name and the columns of each."""
        program, rows = self._program, self._rows
        activity = rows @ point
        slack = self._sizes @ np.where(self._varying, self._relative * abs(point), 0.0)
        holding: Bools = (self.row_lower - slack <= activity) & (activity <= self.row_upper + slack)
        broken = [
            (program.row_names[row], rows.indices[rows.indptr[row] : rows.indptr[row + 1]])
            for row in np.flatnonzero(~holding)
        ]
        if program.remainder is not None:
            leeway = self.leeway(point)
            broken += [
                (row.name, row.body.columns())
                for row in program.remainder.rows
                if not smooth_row_holds(row.body, row.lower, row.upper, point, leeway)
            ]
        return broken


def smooth_row_holds(
    body: "SmoothSum", lower: float, upper: float, point: Floats, leeway: Floats
) -> bool:
    """Whether lower <= body <= upper, to first order, if each column may move by its `leeway`."""
    value = body.value(point)
    if lower <= value <= upper or not np.isfinite(value):
        return lower <= value <= upper
    side = lower if value < lower else upper
    slack = ROUNDING * (abs(side) + abs(body.constant))
    slack += sum(abs(coefficient) * leeway[j] for j, coefficient in body.linear.items())
    for term in body.terms:
        part = term.at(point, 1)
        slack += ROUNDING * abs(part.value)
        slack += float(_finite(abs(part.gradient)) @ leeway[term.columns])
    return bool(abs(value - side) <= slack)


def _finite(numbers: Floats) -> Floats:
    return np.where(np.isfinite(numbers), numbers, 0.0)
