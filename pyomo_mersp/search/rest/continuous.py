"""A smooth problem in continuous columns.

IPOPT only proposes points. Where the problem is convex, its bound comes from a checked LP over
tangent planes, which holds on the whole domain.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pyomo_mersp.numerics import ipopt, linear_programs
from pyomo_mersp.numerics.highs import LinearModel, Stopped
from pyomo_mersp.numerics.linear_programs import Solved, objective_size, sides_less_fixed
from pyomo_mersp.numerics.scaling import entry_rows, power_of_two, term_size
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.feasibility import TOLERANCE
from pyomo_mersp.problem.smooth import SmoothSum, Term
from pyomo_mersp.search.rest.branching import Rest
from pyomo_mersp.search.rest.lp import Halfspace, with_planes
from pyomo_mersp.search.rest.model import GeneralModel
from pyomo_mersp.search.rest.tangents import Inequality, middle

IPOPT_OPTIONS = {"tol": 1e-10, "constr_viol_tol": 1e-10, "max_iter": 300}
CUTTING_ROUNDS = 120
PATIENCE = 15  # rounds in which the gap does not shrink by a tenth
PROBING_ROUNDS = 10
PROBE = 0.003  # the longest step to a further tangent, beside a column's typical size
RESTARTS = 2, 8, 30  # rounds at which IPOPT, which may have had poor sizes, tries again
TRUSTED = 30.0  # how far, in typical sizes, a second try lets IPOPT go
PROJECTIONS = 60
DIVERGED = 1e10  # beside a column's typical size


class Continuous:
    """One continuous problem. `inside` satisfies its linear rows."""

    def __init__(
        self, whole: GeneralModel, rest: Rest, sides: list[Inequality], inside: Floats, stop: Stop
    ) -> None:
        assert whole.program.remainder is not None
        self._remainder, self._worth = whole.program.remainder, whole.worth
        self._sides, self._inside, self._should_stop = sides, inside, stop
        self._model, self._goal, self._accept = rest
        self._width = len(whole.program.lower)  # without the objective term's column
        self.ipopt_solves = 0
        self._best: Floats | None = None

    def solve(self, convex: bool) -> Solved:
        if not (self._model.lower < self._model.upper)[: self._width].any():
            self._offer(self._inside)
            return Solved(self._best, self._value())
        for start in self._starts():
            found = self._by_ipopt(start, self._model.units)
            diverged = np.where(abs(found) > DIVERGED * self._model.units, found, 0.0)
            if diverged.any() and self._runs_away(diverged):
                return Solved(self._best, np.inf, diverged)
            if convex:
                return self._cutting_planes(found)
        return Solved(self._best, self._value())

    def _value(self) -> float:
        return -np.inf if self._best is None else float(self._model.objective @ self._best)

    def _offer(self, point: Floats) -> bool:
        """Keep the point if it is the best. Say whether it was feasible, up to noise."""
        model, own = self._model, slice(self._width)
        noise = TOLERANCE * model.units
        for version in point, np.where(abs(point) < noise, 0.0, point):
            accepted = self._accept(version.clip(model.lower, model.upper))
            if accepted is None or not np.isfinite(accepted).all():
                continue
            if (accepted != accepted.clip(model.lower, model.upper))[own].any():
                continue
            if model.objective @ accepted > self._value():
                self._best = accepted
            if (abs(accepted - point) <= noise)[own].all():
                return True
        return False

    def _starts(self) -> Iterator[Floats]:
        inside, (_, lower, upper, _, _, units) = self._inside, self._model
        reach = np.where(upper - lower < 1e3 * units, np.inf, 2 * units)  # loose bounds say nothing
        low, high = np.maximum(lower, inside - reach), np.minimum(upper, inside + reach)
        share = np.random.default_rng(0).uniform(0.55, 0.95, len(inside))
        user = np.resize(self._remainder.start, len(inside))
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
        model, remainder = self._model, self._remainder
        lower, upper, objective = model.lower.copy(), model.upper.copy(), SmoothSum(0.0, {})
        if remainder.objective is not None:
            objective = remainder.objective.body
            lower[-1] = upper[-1] = 0.0
        free = lower < upper
        linear = {
            j: objective.linear.get(j, 0.0) + model.objective[j]
            for j in np.flatnonzero(free).tolist()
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
        nlp, reach = self._nlp, TRUSTED * units
        start = start.clip(nlp.lower, nlp.upper)
        near = np.maximum(nlp.lower, start - reach), np.minimum(nlp.upper, start + reach)
        # With nothing to hold them, Newton's steps can overshoot for good, as they do on a norm.
        for lower, upper in (nlp.lower, nlp.upper), near:
            self.ipopt_solves += 1
            boxed = nlp._replace(lower=lower, upper=upper)
            result = ipopt.maximise(boxed, start, IPOPT_OPTIONS, self._should_stop, None, units)
            if result.status == "stopped":
                raise Stopped
            lost = result.status == "unbounded" and not self._offer(result.x)
            if not lost and result.status not in ("iteration_limit", "error"):
                break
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
            planes = [
                plane
                for plane in self._tangents(self._sides, point)
                if plane.columns[-1] < self._width
            ]
            rows = sides_less_fixed(with_planes(model, planes))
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

    def _tangents(self, sides: list[Inequality], point: Floats) -> list[Halfspace]:
        """At the point, or else as near to it as each function has one."""
        model, inside = self._model, self._inside if self._best is None else self._best
        nearby = [point + share * (inside - point) for share in (0.0, 1e-8, 1e-4, 0.01, 0.5, 1.0)]
        nearby += [middle(inside, model.lower, model.upper, model.units)]
        nearby = [self._padded(near) for near in nearby]
        planes = (next(filter(None, map(side.tangent, nearby)), None) for side in sides)
        return list(filter(None, planes))

    def _probes(
        self, sides: list[Inequality], centre: Floats, steps: Floats
    ) -> Iterator[Halfspace]:
        """Tangents on both sides in each column. One alone would tilt away towards far bounds."""
        for step in steps, -steps:
            end = (centre + step).clip(self._model.lower, self._model.upper)
            start, end = self._padded(centre), self._padded(end)
            for side in sides:
                yield from side.tangents_around(start, end)

    @cached_property
    def _separated(self) -> tuple[list[Inequality], list[Term]]:
        """The inequalities in separable pieces, and a term from under each column that they add."""
        sides: list[Inequality] = []
        terms: list[Term] = []
        for side in self._sides:
            pieces = side.separated(len(self._inside) + len(terms))
            sides += pieces
            terms += [piece.body.terms[0] for piece in pieces[:-1]]
        return sides, terms

    def _padded(self, point: Floats) -> Floats:
        return np.pad(point, (0, len(self._separated[1])))

    def _units_at(self, point: Floats) -> Floats:
        """The columns' own sizes there, where they are not noise."""
        model = self._model
        own = (abs(point) > 1e-7 * model.units) & ~model.integer
        return np.where(own, power_of_two(abs(point)), model.units)

    def _outer(self, planes: list[Halfspace], centre: Floats, units: Floats) -> LinearModel:
        model = self._model
        near = (centre + PROBE * units).clip(model.lower, model.upper)
        sizes = [term_size(term, units, near, near) for term in self._separated[1]]
        free = np.full(len(sizes), np.inf)
        wider = model._replace(units=units).widened(
            np.zeros(len(free)), -free, free, power_of_two(np.array(sizes))
        )
        return with_planes(wider, planes)

    def _cutting_planes(self, centre: Floats) -> Solved:
        """Bound by tangents at IPOPT's point. If that is not enough, go on by Kelley's method."""
        model, goal = self._model, self._goal
        centre = centre if self._best is None else self._best
        sides, width = self._separated[0], len(centre)
        planes, bound, gap, idle = self._tangents(sides, centre), np.inf, np.inf, 0
        sides = [side for side in sides if side.body.terms]
        for count in range(CUTTING_ROUNDS):
            if self._should_stop():
                raise Stopped
            # Either the model's sizes or the centre's may be misleading, so they take turns.
            units = np.maximum(self._units_at(centre), model.units * (count % 2 == 0))
            finer = goal._replace(precision=goal.precision / 4)
            found = linear_programs.solve(
                self._outer(planes, centre, units), finer, self._should_stop
            )
            point, ray = (None if v is None else v[:width] for v in (found.point, found.ray))
            bound, target = min(bound, found.bound), centre if point is None else point
            if ray is not None:
                if self._runs_away(ray):
                    return Solved(self._best, np.inf, ray)
                target = centre + 4.0**count * ray / abs(ray / units).max()  # ever further out
            if (
                self._value() > bound + goal.precision
                and (abs(centre) > DIVERGED * model.units).any()
            ):
                self._best = None  # its value is the rounding error of vast terms
            feasible = self._offer(target)  # a corner is exact, where IPOPT stays inside
            if self._is_settled(bound, count):
                return Solved(self._best, bound if bound <= goal.cutoff else self._value())

            # The first round may have lacked nothing but planes.
            if count and not feasible and ray is None:
                self._project(target)
            if count in RESTARTS:
                start = target if self._best is None else self._best
                centre = self._by_ipopt(start, self._units_at(start))
            centre = centre if self._best is None else self._best
            for share in 0.0, 0.3, 1.0:
                planes += self._tangents(sides, centre + share * (target - centre))
            if count < PROBING_ROUNDS or count in RESTARTS:
                reach = abs(target - centre) / 16 if count and ray is None else np.inf
                planes += self._probes(sides, centre, np.minimum(reach, PROBE * units))

            left = bound - self._value()
            gaining = left < 0.9 * gap or (self._best is None and bound < np.inf)
            gap, idle = (left, 0) if gaining else (gap, idle + 1)
            if idle > PATIENCE:
                break
        return Solved(self._best, bound)

    def _is_settled(self, bound: float, count: int) -> bool:
        """After a few rounds, a gap that the feasibility tolerance could account for will do."""
        if bound <= self._goal.cutoff or self._best is None:
            return bound <= self._goal.cutoff
        size = objective_size(self._model, self._best)
        slack = TOLERANCE * (size + self._worth if count > 2 else size / 100)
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


def _shortest_step(matrix: sparse.csr_array, change: Floats, scales: Floats) -> Floats:
    """With matrix @ step == change as nearly as can be. A column with scale 0 stays."""
    row, entries = entry_rows(matrix), matrix.data * scales[matrix.indices]
    norms = np.sqrt(np.bincount(row, entries**2, len(change)))
    norms[norms == 0] = np.inf
    scaled = sparse.csr_array((entries / norms[row], matrix.indices, matrix.indptr), matrix.shape)
    return scales * lsqr(scaled, change / norms, atol=1e-12, btol=1e-12, iter_lim=300)[0]
