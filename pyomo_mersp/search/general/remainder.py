"""The nonlinear rest at a fixed x.

IPOPT only proposes points. Where the rest is convex, its bound comes from a checked LP over
tangent planes, which holds on the whole domain.
"""

import dataclasses
from collections import deque
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pyomo_mersp.numerics import ipopt, linear_programs
from pyomo_mersp.numerics.highs import LinearModel, Rows, Stopped
from pyomo_mersp.numerics.linear_programs import (
    Goal,
    Solved,
    implied_bounds,
    objective_size,
    sides_less_fixed,
)
from pyomo_mersp.numerics.scaling import entry_rows, power_of_two, row_sizes
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.feasibility import TOLERANCE, Feasibility, smooth_row_holds
from pyomo_mersp.problem.smooth import SmoothSum
from pyomo_mersp.search.general.branching import Branching, Completed, Relax, Rest
from pyomo_mersp.search.general.lp import Plane
from pyomo_mersp.search.general.mixed_integer import LinearSolver
from pyomo_mersp.search.general.model import GeneralModel
from pyomo_mersp.search.general.tangents import Inequality, inequalities, middle

IPOPT_OPTIONS = {"tol": 1e-10, "constr_viol_tol": 1e-10, "max_iter": 300}
CUTTING_ROUNDS = 120
PATIENCE = 15  # rounds in which the gap does not shrink by a tenth
PROBING_ROUNDS = 10
KEPT_PLANES = 200
PROJECTIONS = 60
DIVERGED = 1e10  # beside a column's typical size


class NonlinearSolver:
    """Points have one entry per column of the model, the objective term's column included."""

    def __init__(self, model: GeneralModel, convex: bool) -> None:
        assert model.program.remainder is not None
        self.model, self.remainder, self.convex = model, model.program.remainder, convex
        self.inequalities = inequalities(model)
        self._linear = LinearSolver()
        self.solves = 0

    def solve(self, rest: Rest, should_stop: Stop, quick: bool) -> Completed:
        point = np.where(rest.model.lower < rest.model.upper, 0.0, rest.model.lower)
        sides = self.sides_given(point, rest.model)
        if sides is None:
            return Completed()
        if not any(side.body.terms for side in sides):  # the selection has left them linear
            planes = [plane for side in sides if (plane := side.tangent(point))]
            linear = rest._replace(model=_with_planes(rest.model, planes))
            return self._linear.solve(linear, should_stop, quick)
        relax: Relax = partial(self._relax, rest)
        if self.convex and (rest.model.integer & (rest.model.lower < rest.model.upper)).any():
            relax = partial(_relax_by_planes, relax, rest.model, sides, deque(maxlen=KEPT_PLANES))
        search = Branching(rest, relax, should_stop)
        search.run()
        return search.result()

    def sides_given(self, point: Floats, model: LinearModel) -> list[Inequality] | None:
        """The inequalities in the free columns. None if the fixed ones break or undefine any."""
        program, free = self.model.program, model.lower < model.upper
        leeway = program.feasibility.leeway(point[: len(program.lower)])
        with np.errstate(all="ignore"):
            sides = [side.given(point, free) for side in self.inequalities]
            hold = all(
                smooth_row_holds(row.body, row.lower, row.upper, point, leeway)
                for row in self.remainder.rows
                if not free[row.body.columns()].any()
            )
        sides = [side for side in sides if len(side.columns)]
        return sides if hold and all(side.upper > -np.inf for side in sides) else None

    @property
    def excuse(self) -> str:
        names = ", ".join(sorted({f"'{side.name}'" for side in self.inequalities})[:5])
        return (
            f"no bound on the nonlinear part ({names}) could be verified at some selection. Its "
            "optimum may not be attained: give its variables finite bounds, and starting values "
            "at which every function is defined"
        )

    @cached_property
    def _relaxed_test(self) -> Feasibility:
        program = self.model.program
        integer = program.integer & ~self.model.is_rest[: len(program.lower)]
        return dataclasses.replace(program, integer=integer).feasibility

    def _relax(self, rest: Rest, lower: Floats, upper: Floats, goal: Goal, stop: Stop) -> Solved:
        linear = rest.model._replace(lower=lower, upper=upper)
        if (linear.integer & (lower < upper)).any():
            rest = rest._replace(accept=partial(self.model.tidied, test=self._relaxed_test))
        deepest = _deepest(linear, self.model.domain, stop)
        if deepest.point is None:
            return deepest
        inside = deepest.point[:-1]
        # Rows such as y + z <= 10 x at x = 0 would leave IPOPT no interior.
        lower, upper = implied_bounds(linear)
        pinned = np.isclose(lower, upper, rtol=1e-13, atol=0) | (lower > upper)
        pinned[len(self.model.program.lower) :] = False
        inside = inside.clip(np.minimum(lower, upper), np.maximum(lower, upper))
        inside = inside.clip(linear.lower, linear.upper)
        lower, upper = (np.where(pinned, inside, bound) for bound in (lower, upper))
        rest = Rest(linear._replace(lower=lower, upper=upper), goal, rest.accept)
        sides = self.sides_given(inside, rest.model)
        if sides is None:
            return Solved(None, -np.inf)
        with np.errstate(all="ignore"):
            return _Continuous(self, rest, sides, inside, stop).solve()


def _relax_by_planes(
    exactly: Relax,
    model: LinearModel,
    sides: list[Inequality],
    planes: deque[Plane],
    lower: Floats,
    upper: Floats,
    goal: Goal,
    should_stop: Stop,
) -> Solved:
    """Spare IPOPT the nodes that the tangents from earlier ones can prune or branch."""
    outer = _with_planes(model._replace(lower=lower, upper=upper), list(planes))
    found = linear_programs.solve(outer, goal, should_stop) if planes else Solved()
    if found.bound <= goal.cutoff:
        return found
    if found.point is None or found.bound == np.inf or not (found.point[model.integer] % 1).any():
        found = exactly(lower, upper, goal, should_stop)
    if found.point is not None:
        planes.extend(plane for side in sides if (plane := side.tangent(found.point)))
    return found


class _Continuous:
    """One continuous problem. `inside` satisfies its linear rows."""

    def __init__(
        self,
        owner: NonlinearSolver,
        rest: Rest,
        sides: list[Inequality],
        inside: Floats,
        stop: Stop,
    ) -> None:
        self._owner, self._sides, self._inside, self._should_stop = owner, sides, inside, stop
        self._model, self._goal, self._accept = rest
        self._width = len(owner.model.program.lower)  # without the objective term's column
        self._best: Floats | None = None

    def solve(self) -> Solved:
        if not (self._model.lower < self._model.upper)[: self._width].any():
            self._offer(self._inside)
            return Solved(self._best, self._value())
        for start in self._starts():
            found = self._by_ipopt(start, self._model.units)
            diverged = np.where(abs(found) > DIVERGED * self._model.units, found, 0.0)
            if diverged.any() and self._runs_away(diverged):
                return Solved(self._best, np.inf, diverged)
            if self._owner.convex:
                return self._cutting_planes(found)
        return Solved(self._best, self._value())

    def _value(self) -> float:
        return -np.inf if self._best is None else float(self._model.objective @ self._best)

    def _offer(self, point: Floats) -> bool:
        """Keep the point if it is the best. Say whether it was feasible, as it stood."""
        model, width = self._model, self._width
        accepted = self._accept(point.clip(model.lower, model.upper))
        if accepted is None or not np.isfinite(accepted).all():
            return False
        if (accepted != accepted.clip(model.lower, model.upper))[:width].any():
            return False
        if model.objective @ accepted > self._value():
            self._best = accepted
        return bool((abs(accepted - point) <= TOLERANCE * model.units)[:width].all())

    def _starts(self) -> Iterator[Floats]:
        inside, (_, lower, upper, _, _, units) = self._inside, self._model
        low = np.maximum(lower, inside - np.where(upper - lower < 1e3 * units, np.inf, 2 * units))
        high = np.minimum(upper, inside + np.where(upper - lower < 1e3 * units, np.inf, 2 * units))
        share = np.random.default_rng(0).uniform(0.55, 0.95, len(inside))
        user = np.resize(self._owner.remainder.start, len(inside))
        nearest_zero = np.zeros(len(inside)).clip(lower, upper)
        central = np.where(abs(inside) < 1e3 * units, inside, nearest_zero)
        given = np.where(np.isnan(user), middle(central, lower, upper, units), user)
        for start in given, low + share * (high - low), high - share * (high - low):
            start = start.clip(lower, upper)
            for _ in range(8):  # pull it into the domain
                if all(side.excess(start) < np.inf for side in self._sides):
                    break
                start = inside + (start - inside) / 4
            yield start

    @cached_property
    def _nlp(self) -> ipopt.Nlp:
        model, remainder = self._model, self._owner.remainder
        lower, upper, objective = model.lower.copy(), model.upper.copy(), SmoothSum(0.0, {})
        if remainder.objective is not None:
            objective = remainder.objective.body
            lower[-1] = upper[-1] = 0.0
        free = lower < upper
        linear = {
            j: objective.linear.get(j, 0.0) + model.objective[j] for j in np.flatnonzero(free)
        }
        rows, (matrix, below, above) = [], sides_less_fixed(model)
        for row in range(len(below)):
            span = slice(*matrix.indptr[row : row + 2])
            entries = zip(matrix.indices[span].tolist(), matrix.data[span], strict=True)
            terms = {j: coefficient for j, coefficient in entries if free[j]}
            if len(terms) > 1:  # the others have become bounds
                rows.append(ipopt.Row(SmoothSum(0.0, terms), below[row], above[row]))
        for curved in remainder.rows:
            side = Inequality(curved.name, curved.body, curved.body.columns(), 0.0, False, False)
            if len((side := side.given(self._inside, free)).columns):
                sides = curved.lower + side.upper, curved.upper + side.upper
                rows.append(ipopt.Row(side.body, *sides))
        return ipopt.Nlp(SmoothSum(0.0, linear, objective.terms), rows, lower, upper)

    def _by_ipopt(self, start: Floats, units: Floats) -> Floats:
        self._owner.solves += 1
        result = ipopt.maximise(self._nlp, start, IPOPT_OPTIONS, self._should_stop, None, units)
        if result.status == "stopped":
            raise Stopped
        point = np.where(np.isfinite(result.x), result.x, start)
        if not self._offer(point) and result.status != "infeasible":
            self._project(point)
        return point.clip(self._model.lower, self._model.upper)

    def _project(self, point: Floats) -> None:
        """Newton's method for a feasible point nearby, by the shortest steps."""
        model, last = self._model, np.inf
        point = point.clip(model.lower, model.upper)
        scales = model.units * (model.lower < model.upper)
        tight = model.rows.lower == model.rows.upper
        for count in range(PROJECTIONS):
            # The objective term's column is filled in afterwards, so its plane is no concern.
            planes = [plane for plane in self._tangents(point) if plane.columns[-1] < self._width]
            rows = sides_less_fixed(_with_planes(model, planes))
            activity = rows.matrix @ np.where(model.lower < model.upper, point, 0.0)
            missing = activity.clip(rows.lower, rows.upper) - activity
            tight |= missing[: len(tight)] != 0
            active = np.append(tight, missing[len(tight) :] != 0)
            step = _shortest_step(rows.subset(active).matrix, missing[active], scales)
            wanted, length = point + step, abs(step / model.units).max()
            point = wanted.clip(model.lower, model.upper)
            scales[point != wanted] = 0.0
            if self._offer(point) or (count > 3 and not length < 0.9 * last):
                return
            last = length

    def _tangents(self, point: Floats) -> list[Plane]:
        """At the point, or else as near to it as each function has one."""
        model, planes = self._model, []
        inside = self._inside if self._best is None else self._best
        nearby = [point + share * (inside - point) for share in (0.0, 1e-8, 1e-4, 0.01, 0.5, 1.0)]
        nearby += [middle(inside, model.lower, model.upper, model.units)]
        for side in self._sides:
            tangents = (side.tangent(near) for near in nearby)
            planes += [plane for plane in [next(filter(None, tangents), None)] if plane]
        return planes

    def _probes(self, centre: Floats, steps: Floats) -> list[Plane]:
        """Tangents on both sides in each column. One alone would tilt away towards far bounds."""
        ends = (
            (centre + step).clip(self._model.lower, self._model.upper) for step in (steps, -steps)
        )
        return [
            plane
            for end in ends
            for side in self._sides
            for plane in side.tangents_around(centre, end)
        ]

    def _cutting_planes(self, centre: Floats) -> Solved:
        """Bound by tangents at IPOPT's point. If that is not enough, go on by Kelley's method."""
        model, goal = self._model, self._goal
        centre = centre if self._best is None else self._best
        planes, bound, gap, idle = self._tangents(centre), np.inf, np.inf, 0
        for count in range(CUTTING_ROUNDS):
            if self._should_stop():
                raise Stopped
            units = np.maximum(model.units, power_of_two(abs(centre)) * (centre != 0))
            outer = _with_planes(model, planes)._replace(units=np.where(model.integer, 1.0, units))
            found = linear_programs.solve(
                outer, Goal(goal.cutoff, goal.precision / 4), self._should_stop
            )
            bound = min(bound, found.bound)
            if found.ray is not None and self._runs_away(found.ray):
                return Solved(self._best, np.inf, found.ray)
            target = centre if found.point is None else found.point
            if found.ray is not None:  # look ever further out
                target = centre + 4.0**count * found.ray / abs(found.ray / units).max()
            elif found.point is not None:
                feasible = self._offer(target)  # a corner is exact, where IPOPT stays inside
                if bound > goal.cutoff and not self._is_settled(bound, count):
                    self._improve(target, feasible, count)
            if bound <= goal.cutoff or self._is_settled(bound, count):
                return Solved(self._best, bound if bound <= goal.cutoff else self._value())
            gap, idle = (
                (bound - self._value(), 0) if bound - self._value() < 0.9 * gap else (gap, idle + 1)
            )
            if idle > PATIENCE:
                break
            if self._best is not None and self._best is not centre:
                centre = self._best
                planes += self._tangents(centre)
            for share in 1.0, 0.3:
                planes += self._tangents(centre + share * (target - centre))
            if count < PROBING_ROUNDS:
                reach = abs(target - centre) / 16 if count and bound < np.inf else np.inf
                planes += self._probes(centre, np.minimum(reach, 0.003 * units / 2**count))
        return Solved(self._best, bound)

    def _improve(self, target: Floats, feasible: bool, count: int) -> None:
        """Look for better points, from the second round on: the first may only lack planes."""
        if not feasible and (count or self._best is None):
            self._project(target)
        if count in (2, 8, 30):  # IPOPT may have had poor sizes or a poor start
            start = target if self._best is None else self._best
            large = abs(start) > 1e-7 * self._model.units
            self._by_ipopt(start, np.where(large, power_of_two(abs(start)), self._model.units))

    def _is_settled(self, bound: float, count: int) -> bool:
        """After a few rounds, a gap that the feasibility tolerance could account for will do."""
        if self._best is None:
            return False
        size = objective_size(self._model, self._best)
        slack = TOLERANCE * (size + self._owner.model.worth if count > 2 else size / 100)
        return bool(bound - self._value() <= max(self._goal.precision / 2, slack))

    def _runs_away(self, direction: Floats) -> bool:
        """Whether points stay feasible and gain at a steady rate as far out as numbers reach."""
        model, best, value = self._model, self._best, self._value()
        if best is None:
            return False
        direction = direction / abs(direction / model.units).max()
        first, rates = max(abs(best / model.units).max(), 1.0), []
        for distance in first * 10.0 ** np.array([0, 2, 4, 7, 10, 20, 40, 80]):
            far = best + distance * direction
            accepted = self._accept(far)
            if accepted is None or (accepted != far)[: self._width].any():
                return False
            rates.append((model.objective @ accepted - value) / distance)
        rounding = TOLERANCE * abs(model.objective) @ abs(direction)
        return bool(rates[-1] > max(rounding, rates[-2] / 2))


def _with_planes(model: LinearModel, planes: list[Plane]) -> LinearModel:
    starts = np.cumsum([0, *(len(plane.columns) for plane in planes)])
    entries = np.concatenate([np.empty(0), *(plane.coefficients for plane in planes)])
    columns = np.concatenate([np.empty(0, int), *(plane.columns for plane in planes)])
    matrix = sparse.csr_array((entries, columns, starts), (len(planes), len(model.lower)))
    upper = np.array([plane.upper for plane in planes])
    return model._replace(rows=model.rows.joined(Rows(matrix, np.full(len(upper), -np.inf), upper)))


def _deepest(model: LinearModel, domain: Rows, should_stop: Stop) -> Solved:
    """A point that satisfies the linear rows, as deep in the domain as they allow."""
    domain = domain.subset(domain.term_sizes(1.0 * (model.lower < model.upper)) > 0)
    sizes, width = row_sizes(domain.matrix, model.units, model.integer), len(model.lower)
    deep = LinearModel(
        np.append(0 * model.objective, 1.0),
        np.append(model.lower, 0.0),
        np.append(model.upper, 1.0),
        np.append(model.integer, False),
        model.rows.joined(domain.extended(width, -sizes, width + 1)),
        np.append(model.units, 1.0),
    )
    found = linear_programs.solve(deep, Goal(precision=0.01), should_stop)
    return found if found.point is not None or found.bound == -np.inf else Solved()


def _shortest_step(matrix: sparse.csr_array, change: Floats, scales: Floats) -> Floats:
    """With matrix @ step == change as nearly as can be. A column with scale 0 stays."""
    row, entries = entry_rows(matrix), matrix.data * scales[matrix.indices]
    norms = np.sqrt(np.bincount(row, entries**2, len(change)))
    norms[norms == 0] = np.inf
    scaled = sparse.csr_array((entries / norms[row], matrix.indices, matrix.indptr), matrix.shape)
    return scales * lsqr(scaled, change / norms, atol=1e-12, btol=1e-12, iter_lim=300)[0]
