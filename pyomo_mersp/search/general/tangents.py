"""Tangent planes of the nonlinear remainder."""

from typing import NamedTuple

import numpy as np

from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.remainder import NonlinearRow
from pyomo_mersp.problem.smooth import SmoothSum
from pyomo_mersp.search.general.lp import Plane
from pyomo_mersp.search.general.model import GeneralModel


class Inequality(NamedTuple):
    """body <= upper: one side of a nonlinear row, or the objective term below its column."""

    name: str
    body: SmoothSum
    columns: Ints
    upper: float
    convex: bool
    convex_once_chosen: bool

    def excess(self, point: Floats) -> float:
        """By how much the point violates it: inf outside the domain."""
        value = self.body.value(point) - self.upper
        return np.inf if np.isnan(value) else value

    def tangent(self, point: Floats, free: np.ndarray | None = None) -> Plane | None:
        """The linearisation in the `free` columns (default: all), if it exists at this point."""
        gradient = np.zeros(len(point))
        gradient[list(self.body.linear)] = list(self.body.linear.values())
        for term in self.body.terms:
            part = term.at(point, 1)
            if not np.isfinite(part.value):
                return None
            gradient[term.columns] += part.gradient
        columns = self.columns if free is None else self.columns[free[self.columns]]
        slopes = gradient[columns]
        if not np.isfinite(slopes).all():
            return None
        return Plane(columns, slopes, float(slopes @ point[columns]) - self.excess(point))

    def curves_upward(self, point: Floats) -> bool:
        hessian = np.zeros((len(self.columns),) * 2)
        for term in self.body.terms:
            local = np.searchsorted(self.columns, term.columns)
            hessian[local[:, None], local] += term.at(point, 2).hessian
        finite = np.isfinite(hessian).all()
        return bool(finite and np.linalg.eigvalsh(hessian)[0] >= -1e-12 * abs(hessian).max())


class Tangents:
    def __init__(self, model: GeneralModel, assume_convex: bool) -> None:
        self._model = model
        self.inequalities = inequalities(model)
        # A declaration speaks of the rest once x is fixed, and says nothing on terms in x.
        self._cutting = [
            side
            for side in self.inequalities
            if side.convex
            or (assume_convex and all(model.is_rest[t.columns].all() for t in side.body.terms))
        ]

    def valid_everywhere(self, point: Floats, least_excess: float = 1e-7) -> list[Plane]:
        """Tangents of the convex inequalities that the point violates by more than this."""
        planes = []
        for side in self._cutting:
            if side.excess(point) > least_excess:
                for near in approaches(point, self._model.lower, self._model.upper):
                    plane = side.tangent(near)
                    if plane and (side.convex or side.curves_upward(near)):
                        planes.append(plane)
                    if plane and abs(plane.coefficients).max() < 1e6:
                        break
        return planes


def inequalities(model: GeneralModel) -> list[Inequality]:
    remainder = model.program.remainder
    if remainder is None:
        return []
    sides = [_side(row, 1, row.upper) for row in remainder.rows if row.upper < np.inf]
    sides += [_side(row, -1, -row.lower) for row in remainder.rows if row.lower > -np.inf]
    if remainder.objective is not None:
        side = _side(remainder.objective, -1, 0.0)
        body = side.body._replace(linear={**side.body.linear, model.width - 1: 1.0})
        sides.append(side._replace(body=body, columns=body.columns()))
    return sides


def _side(row: NonlinearRow, sign: int, upper: float) -> Inequality:
    good = ("affine", "convex" if sign > 0 else "concave")
    convexity = row.curvature in good, row.curvature in good or row.curvature_once_chosen in good
    return Inequality(row.name, row.body.times(sign), row.body.columns(), upper, *convexity)


def approaches(
    point: Floats, lower: Floats, upper: Floats, inside: Floats | None = None
) -> list[Floats]:
    """The point, then points further inside, for functions that are undefined on the boundary."""
    point = point.clip(lower, upper)
    if inside is None:
        inside = (np.maximum(lower, point - 1) + np.minimum(upper, point + 1)) / 2
    return [point + share * (inside - point) for share in (0.0, 1e-4, 0.01, 0.5, 0.9, 1.0)]
