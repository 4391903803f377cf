"""A persistent LP whose bounds are checked, not trusted: each is a cut made from multipliers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mersp.numerics.duality import Lagrangian, largest, signed
from pyomo_mersp.numerics.highs import Highs, LinearModel, Rows
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.search.rest.model import GeneralModel

MAX_SPARE_ROWS = 60


class Halfspace(NamedTuple):
    """coefficients @ v[columns] <= upper."""

    columns: Ints
    coefficients: Floats
    upper: float


def with_planes(model: LinearModel, planes: list[Halfspace]) -> LinearModel:
    starts = np.cumsum([0, *(len(plane.columns) for plane in planes)])
    entries = np.concatenate([np.empty(0), *(plane.coefficients for plane in planes)])
    columns = np.concatenate([np.empty(0, int), *(plane.columns for plane in planes)])
    matrix = sparse.csr_array((entries, columns, starts), (len(planes), len(model.lower)))
    upper = np.array([plane.upper for plane in planes])
    return model._replace(rows=model.rows.joined(Rows(matrix, np.full(len(upper), -np.inf), upper)))


def loosened(model: LinearModel, share: float) -> LinearModel:
    """Each side moves out by this share of itself and of the fixed terms, which may cancel it."""
    rows = model.rows
    known = rows.term_sizes(np.where(model.lower < model.upper, 0.0, model.lower))
    below, above = (share * (known + abs(side)) for side in (rows.lower, rows.upper))
    return model._replace(rows=Rows(rows.matrix, rows.lower - below, rows.upper + above))


@dataclass
class _AddedRow:
    plane: Halfspace
    local: bool
    permanent: bool
    valid: bool = True
    idle: int = 0  # solves since it last had a multiplier


class LinearResult(NamedTuple):
    status: str
    point: Floats | None = None  # the optimum, if one was found
    multipliers: Floats | None = None  # of the fixed rows; positive on upper sides
    # (constant, reduced costs by column), valid everywhere and then with the local planes. Such a
    # sum is at least the objective, or without a point at least zero.
    priced: tuple[tuple[float, Floats], ...] = ()
    planes: tuple[tuple[float, Halfspace], ...] = ()  # those in that sum, with their multipliers

    def maximum(self, lower: Floats, upper: Floats) -> float:
        """The bound within this box that the multipliers prove."""
        if not self.priced:
            return np.inf
        constant, reduced = self.priced[1]
        most = constant + largest(reduced, lower, upper)
        return most if self.point is not None else -np.inf if most < 0 else np.inf


class LinearProgram:
    def __init__(self, model: GeneralModel, rows: Rows) -> None:
        self._model, self.rows = model, rows
        self._highs = Highs(model.linear(rows))
        self._added: list[_AddedRow] = []
        self.solves = 0

    def move_to(self, lower: Floats, upper: Floats) -> None:
        """Set the column bounds, and withdraw the local planes of the last node."""
        self._highs.set_bounds(lower, upper)
        self._delete_spare_rows()
        # Deleting a binding row would spoil the basis, so it is first made free.
        for index, row in enumerate(self._added, len(self.rows.lower)):
            if row.local and row.valid:
                row.valid = False
                self._highs.free_row(index)

    def _delete_spare_rows(self) -> None:
        spare = [not row.permanent and row.idle > (50 if row.valid else 0) for row in self._added]
        if sum(spare) > MAX_SPARE_ROWS:
            self._highs.delete_rows(len(self.rows.lower) + np.flatnonzero(spare))
            self._added = [row for row, drop in zip(self._added, spare, strict=True) if not drop]

    def add(self, plane: Halfspace, local: bool, permanent: bool = False) -> None:
        if self._highs.add_row(*plane):
            self._added.append(_AddedRow(plane, local, permanent))

    def solve(self, should_stop: Stop) -> LinearResult:
        self.solves += 1
        status, point, multipliers = self._highs.solve(should_stop)
        if multipliers is None:
            return LinearResult(status)
        fixed, added = np.split(multipliers, [len(self.rows.lower)])
        priced = self._priced(fixed, added, on_objective=point is not None)
        pairs = zip(added.tolist(), self._added, strict=True)
        planes = tuple((price, row.plane) for price, row in pairs if price > 0 and row.valid)
        return LinearResult(status, point, signed(self.rows, fixed), priced, planes)

    def _priced(
        self, fixed: Floats, added: Floats, on_objective: bool
    ) -> tuple[tuple[float, Floats], ...]:
        model, priced = self._model, []
        summed = Lagrangian.of(self.rows, fixed, model.objective if on_objective else None)
        summed.constant += on_objective * model.program.constant
        for local in False, True:
            for row, multiplier in zip(self._added, added.tolist(), strict=True):
                if row.local != local:
                    continue
                row.idle = 0 if multiplier > 0 else row.idle + 1
                if multiplier > 0 and row.valid:
                    summed.add(multiplier, *row.plane)
            priced.append((summed.constant, summed.slopes(model.lower, model.upper, model.integer)))
        return tuple(priced)
