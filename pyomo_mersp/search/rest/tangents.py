"""Tangent planes of the nonlinear remainder."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pyomo_mersp.numerics.scaling import median_size, term_size
from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.problem.feasibility import ROUNDING
from pyomo_mersp.problem.remainder import NonlinearRow
from pyomo_mersp.problem.smooth import SmoothSum, Term
from pyomo_mersp.search.rest.lp import Halfspace
from pyomo_mersp.search.rest.model import GeneralModel

STEEPEST = 1e6  # a slope, beside the typical size of its row, above which a gentler one is added
INWARD = 0.0, 1e-4, 0.01, 0.5, 0.9, 1.0  # steps, for functions that are undefined on the boundary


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

    def given(self, point: Floats, free: Bools) -> "Inequality":
        """The inequality in the free columns. A big-M cancels here, before it can spoil a sum."""
        body = self.body
        linear = {j: a for j, a in body.linear.items() if free[j]}
        terms = tuple(term for term in body.terms if free[term.columns].any())
        known = [a * point[j] for j, a in body.linear.items() if not free[j]]
        known += [term.at(point, 0).value for term in body.terms if not free[term.columns].any()]
        known += [body.constant, -self.upper]
        upper = -math.fsum(known) if np.isfinite(known).all() else -np.inf
        columns = self.columns[free[self.columns]]
        return self._replace(body=SmoothSum(0.0, linear, terms), columns=columns, upper=upper)

    def separated(self, first: int) -> list["Inequality"]:
        """The same, with a new column above each group of terms that shares no column with another.

        Each group is convex if the whole is, and its own tangents are far tighter than the sum's.
        The new columns are numbered from `first`. The last inequality is linear, and sums them.
        """
        terms = self.body.terms
        columns = np.concatenate([np.empty(0, int), *(term.columns for term in terms)])
        owners = np.repeat(np.arange(len(terms)), [len(term.columns) for term in terms])
        own = np.isin(columns, self.columns)
        ends = owners[own], len(terms) + np.searchsorted(self.columns, columns[own])
        links = coo_array((np.ones(own.sum()), ends), (len(terms) + len(self.columns),) * 2)
        labels = connected_components(links, directed=False)[1]
        groups: dict[int, list[Term]] = {}
        for label, term in zip(labels, terms, strict=False):
            groups.setdefault(label, []).append(term)
        if len(groups) < 2:
            return [self]
        new = range(first, first + len(groups))
        bodies = [
            SmoothSum(0.0, {j: -1.0}, tuple(g)) for j, g in zip(new, groups.values(), strict=True)
        ]
        bodies.append(SmoothSum(self.body.constant, self.body.linear | dict.fromkeys(new, 1.0)))
        usable, sides = np.zeros(new.stop, dtype=bool), []
        usable[self.columns] = usable[first:] = True
        for body in bodies:
            used, upper = body.columns(), 0.0 if body.terms else self.upper
            sides.append(self._replace(body=body, columns=used[usable[used]], upper=upper))
        return sides

    def tangent(self, point: Floats) -> Halfspace | None:
        """The linearisation in its columns, if it exists at this point."""
        return self._plane(point, self._pieces(point, range(len(self.body.terms))))

    def tangents_around(self, point: Floats, moved: Floats) -> Iterator[Halfspace]:
        """The tangents where one column at a time has its `moved` value."""
        terms_of: dict[int, list[int]] = {}
        for index, term in enumerate(self.body.terms):
            for column in term.columns[(moved != point)[term.columns]].tolist():
                terms_of.setdefault(column, []).append(index)
        pieces = self._pieces(point, range(len(self.body.terms)))
        for column, which in terms_of.items():
            near, changed = point.copy(), pieces.copy()
            near[column] = moved[column]
            changed[which] = self._pieces(near, which)
            if plane := self._plane(near, changed):
                yield plane

    def _pieces(self, point: Floats, which: Sequence[int]) -> Floats:
        """For each of these terms, its slopes in our columns and then its value."""
        pieces, slopes = np.zeros((len(which), len(self.columns) + 1)), np.zeros(len(point))
        for piece, index in zip(pieces, which, strict=True):
            term = self.body.terms[index]
            with np.errstate(all="ignore"):
                piece[-1], gradient, _ = term.at(point, 1)
            if np.isfinite(piece[-1]):
                slopes[term.columns] = gradient
                piece[:-1], slopes[term.columns] = slopes[self.columns], 0.0
        return pieces

    def _plane(self, point: Floats, pieces: Floats) -> Halfspace | None:
        if not np.isfinite(pieces).all():
            return None
        levels, slopes, values = point[self.columns], pieces[:, :-1].sum(axis=0), pieces[:, -1]
        side = self.upper - self.body.constant
        size = abs(pieces[:, :-1]).sum(axis=0) @ abs(levels) + abs(values).sum()
        upper = side + slopes @ levels - values.sum() + ROUNDING * size
        slopes[np.searchsorted(self.columns, list(self.body.linear))] += [
            *self.body.linear.values()
        ]
        return Halfspace(self.columns, slopes, float(upper))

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
        self._sizes = [self._size(side) for side in self._cutting]

    def _size(self, side: Inequality) -> float:
        model, body = self._model, side.body
        terms = [term_size(term, model.units, *model.reach) for term in body.terms]
        linear = [a * model.units[j] for j, a in body.linear.items()]
        return median_size([median_size(terms), median_size(linear)]) or 1.0

    def valid_everywhere(self, point: Floats, least_excess: float = 1e-7) -> list[Halfspace]:
        """Tangents of the convex inequalities that are violated by this much of their size."""
        model, planes, point = self._model, [], point.clip(*self._model.reach)
        inside = middle(point, model.reach[0], model.reach[1], model.units)
        for side, size in zip(self._cutting, self._sizes, strict=True):
            if side.excess(point) > least_excess * size:
                curved = ~np.isin(side.columns, list(side.body.linear))
                for share in INWARD:
                    plane = side.tangent(near := point + share * (inside - point))
                    if plane is None:
                        continue
                    if side.convex or side.curves_upward(near):
                        planes.append(plane)
                    slopes = abs(plane.coefficients) * model.units[side.columns]
                    if slopes[curved].max(initial=0) < STEEPEST * size:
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


def middle(point: Floats, lower: Floats, upper: Floats, units: Floats) -> Floats:
    """A point nearby that is well within the bounds."""
    return (np.maximum(lower, point - units) + np.minimum(upper, point + units)) / 2
