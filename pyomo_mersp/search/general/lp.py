"""A persistent LP whose bounds are checked, not trusted.

Any multipliers of the right signs turn the rows into one valid inequality. Every bound is
recomputed from HiGHS's multipliers in this way, so a poor solve can only weaken it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_mersp.numerics.highs import Rows, new_solver, run_in_steps
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.search.general.cuts import Cut, cut_from
from pyomo_mersp.search.general.model import GeneralModel

MAX_SPARE_ROWS = 60
ROUNDING = 1e-14
DUAL_TOLERANCE = 1e-9


class Plane(NamedTuple):
    """coefficients @ v[columns] <= upper."""

    columns: Ints
    coefficients: Floats
    upper: float


@dataclass
class _AddedRow:
    plane: Plane
    local: bool
    permanent: bool
    valid: bool = True
    idle: int = 0  # solves since it last had a multiplier


class LinearResult(NamedTuple):
    status: str
    point: Floats | None = None  # the optimum, if one was found
    cut: Cut | None = None  # valid everywhere
    local_cut: Cut | None = None  # with the local planes folded in, so without entropies


class LinearProgram:
    def __init__(self, model: GeneralModel, rows: Rows) -> None:
        self._model, self._rows = model, rows
        self._transposed = rows.matrix.T.tocsr()
        self._magnitudes = abs(self._transposed)
        self._solver = new_solver(model.objective, model.lower, model.upper, rows)
        self._solver.setOptionValue("presolve", "off")  # keeps the basis and the rays
        self._lower, self._upper = model.lower, model.upper
        self._added: list[_AddedRow] = []
        self.solves = 0

    def move_to(self, lower: Floats, upper: Floats) -> None:
        """Set the column bounds, and withdraw the local planes of the last node."""
        changed = np.flatnonzero((lower != self._lower) | (upper != self._upper))
        self._solver.changeColsBounds(len(changed), changed, lower[changed], upper[changed])
        self._lower, self._upper = lower.copy(), upper.copy()
        self._delete_spare_rows()
        # Deleting a binding row would spoil the basis, so it is first made free.
        for index, row in enumerate(self._added, len(self._rows.lower)):
            if row.local and row.valid:
                row.valid = False
                self._solver.changeRowBounds(index, -np.inf, np.inf)

    def _delete_spare_rows(self) -> None:
        spare = [not row.permanent and row.idle > (50 if row.valid else 0) for row in self._added]
        if sum(spare) > MAX_SPARE_ROWS:
            self._solver.deleteRows(sum(spare), len(self._rows.lower) + np.flatnonzero(spare))
            self._added = [row for row, drop in zip(self._added, spare, strict=True) if not drop]

    def add(self, plane: Plane, local: bool, permanent: bool = False) -> None:
        columns, coefficients, upper = plane
        if not (abs(coefficients).max(initial=0) < 1e9 and abs(upper) < 1e15):
            return  # also where they are not finite
        self._solver.addRow(-np.inf, upper, len(columns), columns, coefficients)
        self._added.append(_AddedRow(plane, local, permanent))

    def solve(self, should_stop: Stop) -> LinearResult:
        self.solves += 1
        status = run_in_steps(self._solver, should_stop)
        if status not in ("kOptimal", "kInfeasible", "kUnbounded"):
            self._solver.clearSolver()
            status = run_in_steps(self._solver, should_stop)
        if status == "kOptimal":
            solution = self._solver.getSolution()
            cuts = self._cuts(-np.array(solution.row_dual), on_objective=True)
            return LinearResult(status, np.array(solution.col_value), *cuts)
        if status == "kInfeasible":
            _, found, ray = self._solver.getDualRay()
            if found and abs(ray).max(initial=0) > 0:
                return LinearResult(status, None, *self._cuts(-ray / abs(ray).max(), False))
        return LinearResult(status)

    def _cuts(self, multipliers: Floats, on_objective: bool) -> tuple[Cut | None, Cut | None]:
        model, rows = self._model, self._rows
        fixed, added = np.split(multipliers, [len(rows.lower)])
        sides = np.where(fixed > 0, rows.upper, rows.lower)
        fixed[np.isinf(sides)] = sides[np.isinf(sides)] = 0.0
        reduced = on_objective * model.objective - self._transposed @ fixed
        scale = on_objective * abs(model.objective) + self._magnitudes @ abs(fixed)
        constant = float(fixed @ sides + ROUNDING * abs(fixed) @ abs(sides))
        # A point that HiGHS would accept within its tolerance must not be called infeasible.
        constant += model.program.constant if on_objective else 1e-9 * abs(multipliers).sum()
        cuts = []
        for local in False, True:
            for row, multiplier in zip(self._added, added.tolist(), strict=True):
                if row.local != local:
                    continue
                row.idle = 0 if multiplier > 0 else row.idle + 1
                if multiplier > 0 and row.valid:
                    reduced[row.plane.columns] -= multiplier * row.plane.coefficients
                    scale[row.plane.columns] += multiplier * abs(row.plane.coefficients)
                    constant += multiplier * row.plane.upper
            cleaned = self._without_noise(reduced, scale)
            cuts.append(cut_from(model, constant, cleaned, on_objective))
        return cuts[0], None if cuts[1] is None or cuts[1].weights.any() else cuts[1]

    def _without_noise(self, reduced: Floats, scale: Floats) -> Floats:
        """Zero the reduced costs that are rounding error and point along an unbounded column."""
        unbounded = np.isinf(np.where(reduced > 0, self._model.upper, self._model.lower))
        noise = abs(reduced) <= DUAL_TOLERANCE * scale + ROUNDING * min(scale.max(), 1.0)
        return np.where(unbounded & noise, 0.0, reduced)
