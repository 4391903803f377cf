"""The LP of a node: all linear rows, planes above the entropies, and tangents of the remainder.

It costs as much as hundreds of the kernel's nodes. It gives the pool its cuts and the kernel its
prices, and it is how the registry's bounds reach this search.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.bounds.registry import Method, search_methods
from pyomo_mersp.numerics.duality import ROUNDING
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.search.explorer import FREE, IN, OUT, Link, Subproblem
from pyomo_mersp.search.general import lp
from pyomo_mersp.search.general.entropy_bounds import EntropyBound
from pyomo_mersp.search.general.master import Master
from pyomo_mersp.search.general.pool import CutPool, Prices
from pyomo_mersp.search.general.tangents import Tangents
from pyomo_mersp.search.general.workspace import Start, Workspace

# Rounds go on while each closes this much of the gap to the cutoff.
LEAST_PROGRESS = 0.1


@dataclass(frozen=True)
class Relaxed:
    bound: float = np.inf  # -inf: infeasible
    start: Start | None = None
    slopes: Floats | None = None  # of the plane over the variables that proves `bound`
    prices: Floats | None = None  # what the rest pays for the variables, then the blocks' entropies

    def tightened(self, state: Ints, cutoff: float) -> Ints:
        """The state with the variables fixed whose other value would cost the whole gap."""
        if self.slopes is None:
            return state
        costly = (state == FREE) & (self.bound - abs(self.slopes) <= cutoff)
        return np.where(costly, np.where(self.slopes > 0, IN, OUT), state)


class NodeRelaxation:
    def __init__(
        self, master: Master, pool: CutPool, tangents: Tangents, workspace: Workspace
    ) -> None:
        self._master, self._pool, self._tangents = master, pool, tangents
        self._workspace, model = workspace, master.model
        self.lp = lp.LinearProgram(model, model.rows)
        self.solve_cost = 4e-3 + 1e-6 * model.rows.matrix.nnz  # nominal seconds
        self.effort = 0.0

    def bound(
        self,
        state: Ints,
        bounds: list[EntropyBound | None],
        node: Subproblem,
        link: Link,
        rounds: int,
        allowed: float,
    ) -> Relaxed:
        """`allowed` is the most that one of the registry's bounds may cost."""
        self.lp.move_to(*self._master.box(state))
        in_kernel = (state == FREE).sum() <= self._workspace.capacity
        planes = [bound and self._widened(bound, bound.plain_plane()) for bound in bounds]
        self._add_planes(planes)
        relaxed = Relaxed(start=node.hint)
        for number in range(rounds):
            if in_kernel:
                self._workspace.load(state, bounds, node._replace(hint=relaxed.start), False)
                start, planes = self._workspace.probe(link.cutoff())
                self.effort += self._workspace.effort
                self._add_planes(planes)
                relaxed = replace(relaxed, start=start)
            if number == (1 if in_kernel else 0) or not in_kernel:
                limit = allowed if in_kernel else np.inf
                self._add_planes(list(self._heavy_planes(bounds, planes, relaxed, limit, link)))
            before, relaxed = relaxed.bound, self._solve(state, relaxed, link)
            gap = relaxed.bound - link.cutoff()
            stalled = number > 0 and not before - relaxed.bound >= LEAST_PROGRESS * gap
            if not gap > 0 or stalled or link.should_stop():
                break
        return relaxed

    def add_for_good(self, plane: lp.Plane) -> None:
        """Add a plane that is valid everywhere, and lies on x and entropies."""
        self.lp.add(plane, local=False, permanent=True)
        self._pool.cap_entropies(plane)

    def rules_out(self, state: Ints, entropies: Floats, link: Link) -> bool:
        """Whether a state in which every site is decided fails to beat the cutoff."""
        lower, upper = self._master.box(state)
        lower[self._master.model.entropies] = upper[self._master.model.entropies] = entropies
        self.lp.move_to(lower, upper)
        return _maximum(self._solved(link)[0], lower, upper) <= link.cutoff()

    def _solved(self, link: Link) -> tuple[lp.LinearResult, Prices | None]:
        self.effort += self.solve_cost
        result = self.lp.solve(link.should_stop)
        return result, self._pool.learn(result, self.lp.rows)

    def _solve(self, state: Ints, best: Relaxed, link: Link) -> Relaxed:
        master, (result, prices) = self._master, self._solved(link)
        if self.add_tangents(result.point, state):
            result, prices = self._solved(link)
        bound = _maximum(result, *master.box(state))
        if result.point is None:
            return Relaxed(bound) if bound == -np.inf else best
        levels = master.levels(result.point) if best.start is None else best.start.levels
        best = replace(best, start=Start(levels, prices))
        if not bound < best.bound:
            return best
        paid, slopes = (master.projection.T @ reduced for _, reduced in result.priced)
        return Relaxed(bound, best.start, slopes[: master.count], paid[:-1])

    def add_tangents(self, point: Floats | None, state: Ints) -> bool:
        if not self._tangents.inequalities:
            return False
        if point is None:  # perhaps unbounded for want of any tangent
            anywhere = np.ones(self._master.model.width).clip(*self._master.box(state))
            planes = self._tangents.valid_everywhere(anywhere, least_excess=-np.inf)
        else:
            planes = self._tangents.valid_everywhere(point)
        for plane in planes:
            self.lp.add(plane, local=False)
            self._pool.learn_plane(plane)
        return bool(planes)

    def _heavy_planes(
        self,
        bounds: list[EntropyBound | None],
        others: list[Plane | None],
        relaxed: Relaxed,
        allowed: float,
        link: Link,
    ) -> Iterator[Plane | None]:
        """For each signed entropy, the best of the registry's bounds at the LP's last prices."""
        count, prices = self._master.count, relaxed.prices
        weights = [
            1.0 if prices is None else max(direction * prices[count + block], 0.0)
            for block, direction in self._master.entropies
        ]
        parts = [
            w * plane.slopes if plane else np.zeros(count)
            for w, plane in zip(weights, others, strict=True)
        ]
        slopes = sum(parts, np.zeros(count) if prices is None else prices[:count])
        for bound, weight, part in zip(bounds, weights, parts, strict=True):
            if bound is None or weight == 0 or not (methods := heavy_methods(bound, allowed)):
                yield None
                continue
            costs, pair = (slopes - part)[bound.sites] / weight, bound.pair
            options = {"linear": pair.linear + costs, "should_stop": link.should_stop}
            found = [
                m.compute(*pair[:2], bound.picks[0], **options, tolerance=0.01 * bound.unit)
                for m in methods
            ]
            self.effort += sum(method.cost(len(bound.sites)) for method in methods)
            plane = min(found, key=float).plane
            intercept = pair.constant + pair.margin + 1e-15 * abs(costs).sum()
            yield plane and self._widened(
                bound, Plane(intercept + plane.intercept, plane.slopes - costs)
            )

    def _widened(self, bound: EntropyBound, plane: Plane) -> Plane:
        slopes = np.zeros(self._master.count)
        slopes[bound.sites] = plane.slopes
        return Plane(plane.intercept, slopes).rounded_up()

    def _add_planes(self, planes: list[Plane | None]) -> None:
        master = self._master
        for (block, direction), plane in zip(master.entropies, planes, strict=True):
            if plane is not None:
                selection = master.model.program.selections[block]
                slopes = plane.slopes[master.model.block_sites[block]]
                # The kernel's identity rows leave traces on other variables.
                stray = abs(np.delete(plane.slopes, master.model.block_sites[block])).sum()
                columns = np.append(selection.columns, selection.entropy_column)
                row = lp.Plane(columns, np.append(-slopes, direction), plane.intercept + stray)
                self.lp.add(row, local=True)


def heavy_methods(bound: EntropyBound, allowed: float) -> list[Method]:
    """Their planes hold for one size only. With no limit on the cost, the cheapest will do."""
    order = len(bound.sites)
    if len(bound.picks) != 1 or not 0 < bound.picks[0] < order:
        return []
    methods = sorted(search_methods(bound.criterion, "regular", order), key=lambda m: m.cost(order))
    return methods[:1] if allowed == np.inf else [m for m in methods if m.cost(order) <= allowed]


def _maximum(result: lp.LinearResult, lower: Floats, upper: Floats) -> float:
    """The bound within this box that the LP's multipliers prove."""
    if not result.priced:
        return np.inf
    constant, reduced = result.priced[1]
    terms = reduced[reduced != 0] * np.where(reduced > 0, upper, lower)[reduced != 0]
    most = float(constant + terms.sum() + ROUNDING * abs(terms).sum())
    return most if result.point is not None else -np.inf if most < 0 else np.inf
