"""The LP of a node: all linear rows, planes above the entropies, and tangents of the remainder.

It costs as much as hundreds of the kernel's nodes. It gives the pool its cuts and the kernel its
prices, and it is how the registry's bounds reach this search.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.search.explorer import FREE, IN, OUT, Link, Subproblem
from pyomo_mersp.search.general.cut_pool import CutPool, Prices
from pyomo_mersp.search.general.entropy_bounds import EntropyBound
from pyomo_mersp.search.general.heavy_planes import HeavyPlane, heavy_plane
from pyomo_mersp.search.general.master import Master
from pyomo_mersp.search.general.workspace import Start, Workspace
from pyomo_mersp.search.rest import lp
from pyomo_mersp.search.rest.tangents import Tangents

# Rounds go on while each closes this much of the gap to the cutoff.
LEAST_PROGRESS = 0.1


@dataclass(frozen=True)
class Relaxed:
    start: Start
    bound: float = np.inf  # -inf: infeasible
    slopes: Floats | None = None  # of the plane over the variables that proves `bound`

    def tightened(self, state: Ints, cutoff: float) -> Ints:
        """The state with the variables fixed whose other value would cost the whole gap."""
        if self.slopes is None:
            return state
        costly = (state == FREE) & (self.bound - abs(self.slopes) <= cutoff)
        return np.where(costly, np.where(self.slopes > 0, IN, OUT), state)

    def branching_scores(self) -> Floats:
        x = self.start.levels
        scores = x * (1 - x) * (0.5 + x)
        for heavy in self.start.heavy.values():
            scores[heavy.sites] = 0
        for heavy in self.start.heavy.values():
            scores[heavy.sites] += 0.4 * heavy.looseness / (heavy.looseness.max() + 1e-300)
        return scores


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
        in_kernel = self._workspace.fits(state)
        planes = [bound and self._widened(bound, bound.plain_plane()) for bound in bounds]
        self._add_planes(planes)
        relaxed = Relaxed(start=node.hint or Start(np.full(len(state), 0.5)))
        for number in range(rounds):
            if in_kernel:
                self._workspace.load(state, bounds, node._replace(hint=relaxed.start), False)
                probed, planes = self._workspace.probe(link.cutoff())
                self.effort += self._workspace.effort
                self._add_planes(planes)
                relaxed = replace(relaxed, start=relaxed.start._replace(levels=probed.levels))
            if relaxed.start.paid is not None or not in_kernel:
                limit = allowed if in_kernel else np.inf
                heavy = self._add_heavy_planes(bounds, planes, relaxed.start, limit, link)
                relaxed = replace(relaxed, start=relaxed.start._replace(heavy=heavy))
            before, relaxed = relaxed.bound, self._solve(state, relaxed, in_kernel, link)
            gap = relaxed.bound - link.cutoff()
            stalled = number > 0 and not before - relaxed.bound >= LEAST_PROGRESS * gap
            if not gap > 0 or stalled or link.should_stop():
                break
        return relaxed

    def add_for_good(self, plane: lp.Halfspace) -> None:
        """Add a plane that is valid everywhere, and lies on x and entropies."""
        self.lp.add(plane, local=False, permanent=True)
        self._pool.cap_entropies(plane)

    def rules_out(self, state: Ints, entropies: Floats, link: Link) -> bool:
        """Whether a state in which every site is decided fails to beat the cutoff."""
        lower, upper = self._master.box(state)
        lower[self._master.model.entropies] = upper[self._master.model.entropies] = entropies
        self.lp.move_to(lower, upper)
        return self._solved(link)[0].maximum(lower, upper) <= link.cutoff()

    def _solved(self, link: Link) -> tuple[lp.LinearResult, Prices | None]:
        self.effort += self.solve_cost
        result = self.lp.solve(link.should_stop)
        return result, self._pool.learn(result, self.lp.rows)

    def _solve(self, state: Ints, best: Relaxed, has_levels: bool, link: Link) -> Relaxed:
        master, (result, prices) = self._master, self._solved(link)
        if self.add_tangents(result.point, state):
            result, prices = self._solved(link)
        bound = result.maximum(*master.box(state))
        if result.point is None:
            return replace(best, bound=bound) if bound == -np.inf else best
        paid, slopes = (master.projection.T @ reduced for _, reduced in result.priced)
        levels = best.start.levels if has_levels else master.levels(result.point)
        start = Start(levels, prices, paid[:-1], best.start.heavy)
        return (
            Relaxed(start, bound, slopes[: master.count])
            if bound < best.bound
            else replace(best, start=start)
        )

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

    def _add_heavy_planes(
        self,
        bounds: list[EntropyBound | None],
        others: list[Plane | None],
        start: Start,
        allowed: float,
        link: Link,
    ) -> dict[int, HeavyPlane]:
        """Each touches where it should at the LP's last prices, given the other entropies."""
        count, paid, heavy = self._master.count, start.paid, {}
        weights = [
            1.0 if paid is None else max(direction * paid[count + block], 0.0)
            for block, direction in self._master.entropies
        ]
        parts = [
            weight * plane.slopes if plane else np.zeros(count)
            for weight, plane in zip(weights, others, strict=True)
        ]
        slopes = sum(parts, np.zeros(count) if paid is None else paid[:count])
        planes: list[Plane | None] = [None] * len(bounds)
        for k, bound in enumerate(bounds):
            if bound is not None and weights[k] > 0:
                costs = (slopes - parts[k])[bound.sites] / weights[k]
                found, effort = heavy_plane(
                    bound, costs, start.heavy.get(k), allowed, link.should_stop, self.effort
                )
                self.effort += effort
                if found is not None:
                    planes[k] = self._widened(bound, found.plane)
                    heavy[k] = found._replace(looseness=weights[k] * found.looseness)
        self._add_planes(planes)
        return heavy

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
                row = lp.Halfspace(columns, np.append(-slopes, direction), plane.intercept + stray)
                self.lp.add(row, local=True)
