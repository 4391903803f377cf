"""The nonlinear rest at a fixed x: IPOPT, under a small search on any other integer variables.

Where the rest is convex, IPOPT only proposes points. What is reported as optimal or infeasible
has been confirmed by an LP over tangent planes.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pyomo_mersp.numerics import ipopt
from pyomo_mersp.numerics.highs import Rows, Stopped, SubsolverError
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.smooth import SmoothSum
from pyomo_mersp.search.general.lp import Plane
from pyomo_mersp.search.general.mixed_integer import Completed, Rest, solve_linear
from pyomo_mersp.search.general.model import GeneralModel
from pyomo_mersp.search.general.tangents import approaches, inequalities

IPOPT_OPTIONS = {"tol": 1e-9, "constr_viol_tol": 1e-9, "max_iter": 300}
FEASIBILITY = 1e-8
CONFIRMED_GAP = 1e-6
CUTTING_ROUNDS = 150
MAX_WIDENING = 1e8
STEEPEST = 1e9
DIVERGED = 1e15


class NonlinearSolver:
    """Points have one entry per column of the model, the objective term's column included."""

    def __init__(self, model: GeneralModel, convex: bool) -> None:
        assert model.program.remainder is not None
        self._remainder, self._convex = model.program.remainder, convex
        self._inequalities = inequalities(model)
        self._term_column = model.width - 1 if self._remainder.objective else None
        self._user_start = np.resize(self._remainder.start, model.width)
        self._domain, self._inside = model.domain, np.zeros(model.width)
        self.solves = 0

    def solve(self, rest: Rest, should_stop: Stop) -> Completed:
        best, resolution, stack = None, 0.0, [(rest.lower, rest.upper)]
        while stack:
            lower, upper = stack.pop()
            if should_stop():
                return Completed(best, proven=False)
            node = rest._replace(lower=lower, upper=upper)
            found = self._relaxed(node, should_stop)
            if found.point is None or rest.objective @ found.point <= rest.cutoff + resolution:
                continue
            boxes = _split(node, found.point)
            stack += boxes
            if not boxes and found.unbounded:
                return found
            if not boxes:
                best, rest = found.point, rest._replace(cutoff=float(rest.objective @ found.point))
                resolution = FEASIBILITY
        return Completed(best)

    def _relaxed(self, rest: Rest, should_stop: Stop) -> Completed:
        rest = _without_singletons(rest._replace(integer=np.zeros_like(rest.integer)))
        inside = None if (rest.lower > rest.upper).any() else self._interior(rest, should_stop)
        if inside is None:
            return Completed()
        self._inside = inside
        nlp = self._nlp(rest)
        if (nlp.lower == nlp.upper).all():
            return Completed(self._feasible(rest, nlp.lower))
        visited, feasible = [], []
        for start in self._starts(rest):
            self.solves += 1
            result = ipopt.maximise(nlp, start, IPOPT_OPTIONS, should_stop)
            if result.status == "stopped":
                raise Stopped
            point = self._feasible(rest, result.x)
            if point is not None and result.objective > DIVERGED:
                return Completed(point, unbounded=True)
            feasible += [] if point is None else [point]
            visited.append(result.x if point is None else point)
            if self._convex and point is not None and self._is_peak(rest, point, should_stop):
                return Completed(point)
            if self._convex and result.status == "infeasible":
                break
        best = max(feasible, key=lambda point: rest.objective @ point, default=None)
        return (
            self._cutting_planes(rest, visited, best, should_stop)
            if self._convex
            else Completed(best)
        )

    def _interior(self, rest: Rest, should_stop: Stop) -> Floats | None:
        """A point that satisfies the linear rows, as deep in the domain as they allow."""
        domain = self._domain.subset(abs(self._domain.matrix) @ (rest.lower < rest.upper) > 0)
        depth = np.append(np.zeros(len(rest.rows.lower)), -np.ones(len(domain.lower)))
        matrix = sparse.hstack([sparse.vstack([rest.rows.matrix, domain.matrix]), depth[:, None]])
        sides = np.append(rest.rows.lower, domain.lower), np.append(rest.rows.upper, domain.upper)
        deepest = Rest(
            np.append(0 * rest.objective, 1.0),
            np.append(rest.lower, 0.0),
            np.append(rest.upper, 1.0),
            np.append(rest.integer, False),
            Rows(sparse.csr_array(matrix), *sides),
            -np.inf,
        )
        point = solve_linear(deepest, should_stop).point
        return None if point is None else point[:-1]

    def _starts(self, rest: Rest) -> Iterator[Floats]:
        inside = self._inside
        low = np.where(np.isinf(rest.lower), inside - 2, rest.lower)
        high = np.where(np.isinf(rest.upper), inside + 2, rest.upper)
        share = np.random.default_rng(0).uniform(0.55, 0.95, len(inside))
        central = approaches(inside, rest.lower, rest.upper)[-1]
        given = np.where(np.isnan(self._user_start), central, self._user_start)
        for start in given, low + share * (high - low), high - share * (high - low):
            start = start.clip(rest.lower, rest.upper)
            for _ in range(8):  # pull it into the domain
                if all(side.excess(start) < np.inf for side in self._inequalities):
                    break
                start = inside + (start - inside) / 4
            yield start

    def _nlp(self, rest: Rest) -> ipopt.Nlp:
        lower, upper = rest.lower.copy(), rest.upper.copy()
        objective = SmoothSum(0.0, {})
        if self._remainder.objective is not None:
            objective = self._remainder.objective.body
            lower[-1] = upper[-1] = 0.0
        linear = {j: objective.linear.get(j, 0.0) + c for j, c in enumerate(rest.objective)}
        matrix, free = rest.rows.matrix, lower < upper
        rows = []
        for row in np.flatnonzero(abs(matrix) @ free.astype(float)):
            span = slice(*matrix.indptr[row : row + 2])
            terms = dict(zip(matrix.indices[span].tolist(), matrix.data[span], strict=True))
            rows.append(
                ipopt.Row(SmoothSum(0.0, terms), rest.rows.lower[row], rest.rows.upper[row])
            )
        for curved in self._remainder.rows:
            if free[curved.body.columns()].any():
                rows.append(ipopt.Row(curved.body, curved.lower, curved.upper))
        return ipopt.Nlp(objective._replace(linear=linear), rows, lower, upper)

    def _feasible(self, rest: Rest, point: Floats) -> Floats | None:
        """The point with its objective term filled in, if it satisfies every row."""
        point = point.clip(rest.lower, rest.upper)
        if self._remainder.objective is not None:
            point[-1] = self._remainder.objective.body.value(point)
        if not np.isfinite(point).all():
            return None
        activity = rest.rows.matrix @ point
        excess = np.maximum(activity - rest.rows.upper, rest.rows.lower - activity)
        if (excess > FEASIBILITY + 1e-12 * (abs(rest.rows.matrix) @ abs(point))).any():
            return None
        for side in self._inequalities:
            rounding = 1e-12 * abs(point[side.columns]).max(initial=0)
            if side.excess(point) > FEASIBILITY * max(1, abs(side.upper)) + rounding:
                return None
        return point

    def _tangents(self, rest: Rest, point: Floats) -> list[Plane]:
        planes, nearby = [], approaches(point, rest.lower, rest.upper, self._inside)
        for side in self._inequalities:
            tangents = (side.tangent(near, rest.lower < rest.upper) for near in nearby)
            usable = (p for p in tangents if p and abs(p.coefficients).max(initial=0) < STEEPEST)
            if plane := next(usable, None):
                planes.append(plane._replace(upper=plane.upper + FEASIBILITY / 10))
        return planes

    def _is_peak(self, rest: Rest, point: Floats, should_stop: Stop) -> bool:
        """Whether the tangents at the point show that nothing in a wide box around it is better."""
        outer = rest._replace(rows=_with_planes(rest.rows, self._tangents(rest, point)))
        found = solve_linear(self._around(outer, point), should_stop)
        return found.point is not None and not found.unbounded and _meets(rest, point, found.point)

    def _around(self, rest: Rest, point: Floats, widening: float = 1.0) -> Rest:
        radius = widening * (1 + abs(point))
        if self._term_column is not None:
            radius[self._term_column] = np.inf
        lower, upper = (
            np.maximum(rest.lower, point - radius),
            np.minimum(rest.upper, point + radius),
        )
        return rest._replace(lower=lower, upper=upper)

    def _cutting_planes(
        self, rest: Rest, visited: list[Floats], best: Floats | None, should_stop: Stop
    ) -> Completed:
        """Settle by Kelley's method what IPOPT left open."""
        planes = [plane for point in visited for plane in self._tangents(rest, point)]
        widening = 1.0
        for _ in range(CUTTING_ROUNDS):
            if should_stop():
                raise Stopped
            relaxed = rest._replace(rows=_with_planes(rest.rows, planes))
            outer = solve_linear(relaxed, should_stop)
            if outer.point is None:
                return Completed(best)
            point = self._feasible(rest, outer.point + 1e-10 * (self._inside - outer.point))
            if point is not None and (best is None or rest.objective @ (point - best) > 0):
                best = point
            beaten = rest.objective @ outer.point <= rest.cutoff
            if not outer.unbounded and (beaten or _meets(rest, best, outer.point)):
                return Completed(best)
            touching: Floats | None = outer.point
            if outer.unbounded:  # look for tangents ever further out
                widening *= 10
                far = self._around(relaxed, outer.point, widening)
                touching = solve_linear(far, should_stop).point
            if touching is None or widening > MAX_WIDENING:
                break
            planes += self._tangents(rest, touching)
        names = ", ".join(sorted({f"'{side.name}'" for side in self._inequalities})[:5])
        raise SubsolverError(
            f"IPOPT could not solve the nonlinear part ({names}) at a fixed selection, so nothing "
            "is proven. Its optimum may not be attained: give its variables finite bounds, and "
            "starting values at which every function is defined."
        )


def _meets(rest: Rest, feasible: Floats | None, outer: Floats) -> bool:
    if feasible is None:
        return False
    varying = np.where(rest.lower < rest.upper, rest.objective, 0.0)
    allowed = max(CONFIRMED_GAP / 2, 1e-8 * float(abs(varying) @ abs(feasible)))
    return bool(rest.objective @ (outer - feasible) <= allowed)


def _with_planes(rows: Rows, planes: list[Plane]) -> Rows:
    block = np.zeros((len(planes), rows.matrix.shape[1]))
    for row, plane in zip(block, planes, strict=True):
        row[plane.columns] = plane.coefficients
    return Rows(
        sparse.csr_array(sparse.vstack([rows.matrix, sparse.csr_array(block)])),
        np.append(rows.lower, np.full(len(planes), -np.inf)),
        np.append(rows.upper, [plane.upper for plane in planes]),
    )


def _without_singletons(rest: Rest) -> Rest:
    """Turn rows on one free column into bounds: y <= 10 x at x = 0 leaves IPOPT no interior."""
    lower, upper, rows = rest.lower.copy(), rest.upper.copy(), rest.rows
    while True:
        free = lower < upper
        entries = rows.matrix.tocoo()
        single = np.bincount(entries.row, free[entries.col], len(rows.lower)) == 1
        if not single.any():
            return rest._replace(lower=lower, upper=upper, rows=rows)
        own = single[entries.row] & free[entries.col]
        sides = np.stack([rows.lower, rows.upper]) - rows.matrix @ np.where(free, 0.0, lower)
        limits = sides[:, entries.row[own]] / entries.data[own]
        np.maximum.at(lower, entries.col[own], limits.min(axis=0))
        np.minimum.at(upper, entries.col[own], limits.max(axis=0))
        lower = np.where(abs(upper - lower) < FEASIBILITY / 100, upper, lower)
        rows = rows.subset(~single)


def _split(rest: Rest, point: Floats) -> list[tuple[Floats, Floats]]:
    """Two boxes that hold all integer points of `rest`, the nearer last; none if this is one.

    A nearly integer value is branched on too: a big-M row may depend on the difference.
    """
    distance = np.where(rest.integer, abs(point - point.round()), 0.0)
    column = int(distance.argmax())
    if distance[column] == 0:
        return []
    below, above = rest.upper.copy(), rest.lower.copy()
    below[column], above[column] = np.floor(point[column]), np.ceil(point[column])
    boxes = [(rest.lower, below), (above, rest.upper)]
    return boxes if point[column] % 1 > 0.5 else boxes[::-1]
