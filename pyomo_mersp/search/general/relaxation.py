"""The bound at a node: the LP of all linear rows, tightened by tangent planes."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.search.explorer import FREE, IN, OUT, Link
from pyomo_mersp.search.general.cuts import Cut, CutPool
from pyomo_mersp.search.general.entropy_bounds import EntropyBound, SignedEntropy
from pyomo_mersp.search.general.hnlp_planes import HnlpEstimate, highest_point, tighter_form
from pyomo_mersp.search.general.lp import LinearProgram, LinearResult, Plane
from pyomo_mersp.search.general.model import GeneralModel
from pyomo_mersp.search.general.tangents import Tangents

MAX_ROUNDS = 6
# Rounds go on while each closes this much of the gap to the cutoff.
LEAST_PROGRESS = 0.15
MAX_SURFACE_SITES = 300  # beyond this, one hNLP plane takes too long to be interrupted


@dataclass
class Relaxed:
    bound: float = np.inf  # -inf: infeasible
    x: Floats | None = None  # by site
    cut: Cut | None = None  # the prices that the rest puts on sites and entropies
    local_cut: Cut | None = None  # the proof of `bound`

    def fix_by_reduced_cost(self, state: Ints, cutoff: float) -> None:
        if self.local_cut is not None:
            slopes = self.local_cut.slopes
            costly = (state == FREE) & (self.bound - abs(slopes) <= cutoff)
            state[costly] = np.where(slopes[costly] > 0, IN, OUT)


class NodeRelaxation:
    def __init__(self, model: GeneralModel, pool: CutPool, tangents: Tangents) -> None:
        self._model, self._pool, self._tangents = model, pool, tangents
        self.lp = LinearProgram(model, model.rows)
        self._complement: dict[SignedEntropy, bool] = {}

    def bound(
        self, state: Ints, sides: list[EntropyBound], prices: Cut | None, link: Link
    ) -> Relaxed:
        """`prices`, from the parent, say where the first planes should touch."""
        self.lp.move_to(*self._model.box(state))
        for side in sides:
            self._add_deletion_plane(side, state)
        groups = self._surfaces(state, sides)
        relaxed, result = Relaxed(), None
        for _ in range(MAX_ROUNDS):
            if result is not None and link.should_stop():
                break
            added = sum(self._add_planes(*group, prices, result) for group in groups)
            if result is not None and not added + self._add_tangents(result, state):
                break
            result, before = self.lp.solve(link.should_stop), relaxed.bound
            relaxed, prices = self._better(relaxed, result, state), result.cut
            gap = relaxed.bound - link.cutoff()
            if (
                relaxed.bound <= link.cutoff()
                or before - relaxed.bound < LEAST_PROGRESS * gap < np.inf
            ):
                break
        self._pool.add(relaxed.cut)
        return relaxed

    def _better(self, best: Relaxed, result: LinearResult, state: Ints) -> Relaxed:
        local = result.local_cut
        if local is None:
            return best
        gains = np.where(state == FREE, local.slopes.clip(min=0), local.slopes * (state == IN))
        bound = local.constant + float(gains.sum())
        if not local.on_objective:
            return Relaxed(-np.inf, cut=result.cut) if bound < 0 else best
        assert result.point is not None
        x = self._model.site_values(result.point[self._model.choices])
        return Relaxed(bound, x, result.cut, local) if bound < best.bound else best

    def _surfaces(
        self, state: Ints, sides: list[EntropyBound]
    ) -> list[tuple[list[HnlpEstimate], tuple[int, int]]]:
        """For each family with a choice left, its surfaces and how many sites it may choose."""
        groups = []
        for family in self._model.families:
            count, surfaces = self._model.open_count(family, state), []
            for side in sides:
                if side.side.block in family and 0 < len(side.sites) <= MAX_SURFACE_SITES:
                    with suppress(np.linalg.LinAlgError):
                        if side.side not in self._complement:
                            self._complement[side.side] = tighter_form(side, count)
                        surfaces.append(HnlpEstimate(side, self._complement[side.side]))
            if surfaces:
                groups.append((surfaces, count))
        return groups

    def _add_deletion_plane(self, side: EntropyBound, state: Ints) -> None:
        dropped = len(side.sites) - self._model.open_count([side.side.block], state)[1]
        loss = np.sort(side.losses)[dropped - 1] if 0 < dropped <= len(side.sites) else 0.0
        self._add(side, side.base + side.top - loss + side.margin, side.linear)

    def _add_planes(
        self,
        surfaces: list[HnlpEstimate],
        count: tuple[int, int],
        prices: Cut | None,
        last: LinearResult | None,
    ) -> int:
        """Planes where the priced surfaces peak, and at the LP's point if they cut it off."""
        sites = surfaces[0].reduced.sites
        weights = np.array([surface.reduced.side.price(prices) for surface in surfaces])
        if prices is not None and weights.any():
            slopes = prices.slopes[sites]
        else:
            weights, slopes = np.ones(len(surfaces)), np.zeros(len(sites))
        point = None if last is None else last.point
        if last is not None and point is None:
            return 0
        added = 0
        with suppress(np.linalg.LinAlgError):
            touching = [highest_point(surfaces, weights, slopes, count)]
            if point is not None:
                x = self._model.site_values(point[self._model.choices])[sites].clip(0, 1)
                touching.append(0.7 * x + 0.3 * touching[0])
            for surface in surfaces:
                for where in touching:
                    added += self._add(surface.reduced, *surface.plane(where), cutting=point)
        return added

    def _add(
        self, side: EntropyBound, intercept: float, slopes: Floats, cutting: Floats | None = None
    ) -> bool:
        """direction * entropy <= intercept + slopes @ x, unless it spares the point `cutting`."""
        block = self._model.program.selections[side.side.block]
        columns = np.append(block.columns[side.candidates], block.entropy_column)
        coefficients = np.append(-slopes, side.side.direction)
        if cutting is not None and coefficients @ cutting[columns] <= intercept + 1e-7:
            return False
        self.lp.add(Plane(columns, coefficients, intercept), local=True)
        return True

    def _add_tangents(self, last: LinearResult, state: Ints) -> int:
        if not self._tangents.inequalities:
            return 0
        if last.point is None:  # perhaps unbounded for want of any tangent
            anywhere = np.ones(self._model.width).clip(*self._model.box(state))
            planes = self._tangents.valid_everywhere(anywhere, least_excess=-np.inf)
        else:
            planes = self._tangents.valid_everywhere(last.point)
        for plane in planes:
            self.lp.add(plane, local=False)
        return len(planes)
