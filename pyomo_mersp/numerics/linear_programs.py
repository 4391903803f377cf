"""Linear programs solved with proof: each point, bound and ray has passed a check of ours.

Where HiGHS's answer fails the check, its error is magnified and solved for in turn. This is
iterative refinement, as Gleixner, Steffy and Wolter describe it for linear programs.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_mersp.numerics.duality import CANCELLED, Lagrangian, signed
from pyomo_mersp.numerics.highs import Answer, Highs, LinearModel, Rows
from pyomo_mersp.numerics.scaling import WIDEST, entry_rows, power_of_two, row_sizes
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Bools, Floats
from pyomo_mersp.problem.feasibility import RESOLUTION, ROUNDING, TOLERANCE

REFINEMENTS, IMPLYING_ROUNDS = 32, 6
FAR = 2.0**12  # beside a column's typical size
ROW_ERROR = 1e-12  # that a point may have, relative to the size of a row's terms


class Solved(NamedTuple):
    """No feasible point is better than `bound`. So -inf is a proof that there is none."""

    point: Floats | None = None
    bound: float = np.inf
    ray: Floats | None = None  # along which the objective grows without limit from `point`


class LpGoal(NamedTuple):
    """A solve may end with a bound below `cutoff`, or within `precision` of a point."""

    cutoff: float = -np.inf
    precision: float = 0.0

    def is_met(self, objective: Floats, found: Solved) -> bool:
        reached = -np.inf if found.point is None else objective @ found.point + self.precision
        return bool(found.bound <= max(self.cutoff, reached))


def objective_size(model: LinearModel, point: Floats) -> float:
    """The size of the free columns' terms. Vast ones that cancel each other do not count."""
    costs = model.objective * (model.lower < model.upper)
    return float(min(abs(costs) @ abs(point), abs(costs @ point) + abs(costs) @ model.units))


def solve_again(highs: Highs, model: LinearModel, goal: LpGoal, should_stop: Stop) -> Solved:
    """From the basis of `highs`, which holds this model within other bounds."""
    highs.set_bounds(model.lower, model.upper)
    found = _Checker(model).judge(highs.solve(should_stop))
    return found if goal.is_met(model.objective, found) else solve(model, goal, should_stop)


def solve(model: LinearModel, goal: LpGoal, should_stop: Stop) -> Solved:
    """Solve the linear relaxation from scratch."""
    found = _refine(model, goal, should_stop)
    if found.bound == np.inf and (ray := _ray(model, should_stop)) is not None:
        found = _refine(model._replace(objective=0 * ray), LpGoal(), should_stop)
        if found.bound > -np.inf:
            return Solved(found.point, np.inf, None if found.point is None else ray)
    return found


def _ray(model: LinearModel, should_stop: Stop) -> Floats | None:
    rows, units = model.rows, model.units
    cone = model._replace(
        lower=-units * np.isinf(model.lower),
        upper=units * np.isinf(model.upper),
        rows=Rows(rows.matrix, *(np.where(np.isinf(side), side, 0.0) for side in rows[1:])),
    )
    ray = _refine(cone, LpGoal(), should_stop).point if model.objective.any() else None
    if ray is None or model.objective @ ray <= TOLERANCE * abs(model.objective) @ abs(ray):
        return None
    return ray


class _Checker:
    """Moves the fixed columns to the sides, where a big-M cancels before it can spoil a sum."""

    def __init__(self, model: LinearModel) -> None:
        self.model, self.free, rows = model, model.lower < model.upper, model.rows
        self.fixed = np.where(self.free, 0.0, model.lower)
        self.rows = sides_less_fixed(model)
        error = np.where(model.integer, 0.9 * ROUNDING, 10 * ROW_ERROR)
        self.rounding = rows.term_sizes(error * self.fixed)
        self._box = model.lower - self.fixed, model.upper - self.fixed, model.integer

    @cached_property
    def live(self) -> Bools:
        return self.rows.term_sizes(self.free.astype(float)) > 0

    def free_part(self, share: float) -> LinearModel:
        """Its rows get this share of the slack that feasibility allows them."""
        model, (matrix, lower, upper) = self.model, self.rows.subset(self.live)
        if share:
            lower = lower - share * (self.rounding[self.live] + TOLERANCE * abs(lower))
            upper = upper + share * (self.rounding[self.live] + TOLERANCE * abs(upper))
        free, rows = self.free, Rows(matrix[:, np.flatnonzero(self.free)], lower, upper)
        box = model.lower[free], model.upper[free]
        return LinearModel(
            model.objective[free], *box, model.integer[free], rows, model.units[free]
        )

    def excess(self, point: Floats) -> Floats:
        """By how much each row is violated; 0 where that is rounding error."""
        rows, moved = self.rows, point - self.fixed
        activity = rows.matrix @ moved
        excess = np.maximum(activity - rows.upper, rows.lower - activity)
        return np.where(excess > self.rounding + ROW_ERROR * rows.term_sizes(moved), excess, 0.0)

    def feasible(self, point: Floats) -> Floats | None:
        """The point, if need be with noise set to zero, if it satisfies the rows."""
        model = self.model
        point = point.clip(model.lower, model.upper)
        if self.excess(point).any():
            point = np.where(abs(point) < CANCELLED * model.units, 0.0, point)
            point = point.clip(model.lower, model.upper)
            return None if self.excess(point).any() else point
        return point

    def judge(self, answer: Answer) -> Solved:
        model, multipliers = self.model, answer.multipliers
        if multipliers is None:
            return Solved()
        if answer.point is None:
            room = Lagrangian.of(self.rows, multipliers, None).maximum(*self._box)
            return Solved(None, -np.inf if room + abs(multipliers) @ self.rounding < 0 else np.inf)
        point = self.feasible(answer.point)
        priced = Lagrangian.of(self.rows, multipliers, model.objective)
        gain = priced.maximum(*self._box)
        if point is not None:
            moved = point - self.fixed
            rounding = 4 * priced.margin * priced.sizes @ np.minimum(abs(moved), FAR * model.units)
            rounding += RESOLUTION * objective_size(model, point)
            if gain - model.objective @ moved <= rounding:
                return Solved(point, float(model.objective @ point))
        return Solved(point, gain + float(model.objective @ self.fixed))


def sides_less_fixed(model: LinearModel) -> Rows:
    """The rows, with the terms of the fixed columns taken from their sides."""
    rows = model.rows
    shift = rows.matrix @ np.where(model.lower < model.upper, 0.0, model.lower)
    return Rows(rows.matrix, rows.lower - shift, rows.upper - shift)


def without_fixed(model: LinearModel) -> LinearModel:
    """The model in its free columns, with the rows that have one."""
    return _Checker(model).free_part(0.0)


def _refine(model: LinearModel, goal: LpGoal, should_stop: Stop) -> Solved:
    checker = _Checker(model)
    point, offset = checker.fixed.copy(), float(model.objective @ checker.fixed)
    if (model.lower > model.upper).any() or checker.excess(point)[~checker.live].any():
        return Solved(None, -np.inf)
    if not checker.free.any():
        return Solved(point, offset)
    goal = goal._replace(cutoff=goal.cutoff - offset)
    # Rows that contradict each other only within their slack are solved with half of it.
    for share in 0.0, 0.5:
        part, rounding = checker.free_part(share), (1 - 2 * share) * checker.rounding[checker.live]
        found = _Refinement(part, rounding).run(goal, should_stop)
        if found.point is not None:
            point[checker.free] = found.point
            gap = found.bound - part.objective @ found.point
            return Solved(point, float(model.objective @ point + gap))
        if found.bound <= goal.cutoff:
            break
    return Solved(None, found.bound + offset)


class _Refinement:
    """Each row gets a column for its activity, so that its multiplier can be a reduced cost."""

    def __init__(self, model: LinearModel, rounding: Floats) -> None:
        self._checker, rows = _Checker(model), model.rows
        self._checker.rounding = rounding
        self._model, height = model, len(rows.lower)
        width = len(model.lower)
        self._matrix = rows.extended(width + np.arange(height), -1.0, width + height).matrix
        self._lower = np.append(model.lower, rows.lower)
        self._upper = np.append(model.upper, rows.upper)
        self._whole: Bools = np.zeros(len(self._lower), dtype=bool)
        self._row_sizes = row_sizes(rows.matrix, model.units, self._whole)
        self._units = np.append(model.units, self._row_sizes)

    def run(self, goal: LpGoal, should_stop: Stop) -> Solved:
        model, width = self._model, len(self._model.lower)
        multipliers, residual = np.zeros((2, len(self._row_sizes)))
        levels, costs = np.zeros(len(self._units)), np.append(model.objective, multipliers)
        best, zoom, price, last = Solved(), 1.0, 0.0, None
        # At first far bounds are left out, as a corner there would carry their rounding error.
        reach = FAR * self._units
        for _ in range(REFINEMENTS):
            below, above = self._lower - levels, self._upper - levels
            box = np.where(below < -reach, -np.inf, below), np.where(above > reach, np.inf, above)
            rows = Rows(self._matrix, residual, residual)
            step = LinearModel(costs, *box, self._whole, rows, zoom * self._units)
            highs = Highs(step, zoom * price)
            if last is not None:
                highs.take_basis(last)
            answer, price = highs.solve(should_stop), highs.objective_size / zoom
            if (box[0] < below).any() or (box[1] > above).any():
                too_far = answer.point is not None and (abs(answer.point) > reach).any()
                if too_far or answer.multipliers is None:
                    reach, last = np.inf * reach, None
                    continue
            if answer.point is None or answer.multipliers is None:
                if self._checker.judge(answer).bound == -np.inf and best.point is None:
                    return Solved(None, -np.inf)
                if zoom > WIDEST:
                    break
                zoom, last = zoom * 2**12, None  # the values may be far larger than their units
                continue
            point = _sum(levels[:width], answer.point[:width]).clip(model.lower, model.upper)
            multipliers = signed(model.rows, _sum(multipliers, answer.multipliers))
            found = self._checker.judge(Answer(answer.status, point, multipliers))
            kept = best.point if found.point is None else found.point
            best, last = Solved(kept, min(best.bound, found.bound)), highs
            if goal.is_met(model.objective, best):
                break
            activity, excess = model.rows.matrix @ point, self._checker.excess(point)
            levels = np.append(point, activity.clip(model.rows.lower, model.rows.upper))
            residual = np.where(excess > 0, levels[width:] - activity, 0.0)
            zoom = float(power_of_two((excess / self._row_sizes).max(initial=0)))
            costs, price = self._magnified_costs(multipliers, levels, goal.precision, price)
        return best

    def _magnified_costs(
        self, multipliers: Floats, levels: Floats, precision: float, price: float
    ) -> tuple[Floats, float]:
        """The reduced costs, and the size of those that keep the bound from the point."""
        model = self._model
        priced = Lagrangian.of(model.rows, multipliers, model.objective)
        slopes = priced.slopes(model.lower, model.upper, self._whole[: len(model.lower)])
        costs = np.append(slopes, multipliers)
        distance = np.where(costs > 0, self._upper - levels, levels - self._lower)
        regret = abs(costs) * np.where(costs == 0, 0.0, distance)
        least = max(precision, float(priced.margin * priced.sizes @ abs(levels[: len(slopes)])))
        if (wrong := regret > least / len(regret)).any():
            price = float(power_of_two((abs(costs) * self._units)[wrong].max()))
        limit = WIDEST * price / self._units
        return costs.clip(-limit, limit), price


def _sum(old: Floats, change: Floats) -> Floats:
    """Zero where the change is meant to cancel the old value."""
    total = old + change
    return np.where(abs(total) < CANCELLED * abs(old), 0.0, total)


def one_sided(rows: Rows) -> Rows:
    """The same rows, with each finite side as an upper side."""
    both = rows._replace(lower=np.full(len(rows.lower), -np.inf))
    both = both.joined(Rows(-rows.matrix, both.lower, -rows.lower))
    return both.subset(both.upper < np.inf)


def implied_bounds(model: LinearModel) -> tuple[Floats, Floats]:
    """Bounds that hold wherever the rows do, found from one row at a time."""
    lower, upper = model.lower.copy(), model.upper.copy()
    matrix, _, sides = one_sided(sides_less_fixed(model))
    own = (lower < upper)[matrix.indices] & (matrix.data != 0)
    row, column, coefficient = entry_rows(matrix)[own], matrix.indices[own], matrix.data[own]
    rising = coefficient > 0
    for _ in range(IMPLYING_ROUNDS):
        least = coefficient * np.where(rising, lower[column], upper[column])
        endless = np.isinf(least)
        least[endless] = 0.0
        room = sides - np.bincount(row, least, len(sides))
        room += ROUNDING * (abs(sides) + np.bincount(row, abs(least), len(sides)))
        limited = np.bincount(row, endless, len(sides))[row] == endless
        limits = (room[row] + least) / coefficient
        np.minimum.at(upper, column[limited & rising], limits[limited & rising])
        np.maximum.at(lower, column[limited & ~rising], limits[limited & ~rising])
        if (lower > upper).any():  # from here they would run away
            break
    return lower, upper
