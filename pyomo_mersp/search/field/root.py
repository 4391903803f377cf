"""The root of a field: good subsets, a falling bound, and the candidates that survive it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from pyomo_mersp.bounds.field import plain_plane, with_noise
from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.errors import IllConditionedError
from pyomo_mersp.problem import field
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.modes import MOST_PIVOTS, Modes
from pyomo_mersp.search.explorer import FREE, IN, OUT, Link, Subproblem
from pyomo_mersp.search.field.pricing import Pricing
from pyomo_mersp.search.field.rules import MOST_PICKS, Rules
from pyomo_mersp.search.field.subsets import SHORTLIST, Subsets

FEW_SURVIVORS = 100  # the dense search is quicker on so few
PLANES_PER_SHORTLIST, IDLE_PLANES, IDLE_SHORTLISTS = 3, 12, 6
BLENDS = 0.75, 0.5, 0.25, 0.125, 0.03125
SETTLED = 1e-3  # the share of the gap that more planes are not worth


class Root:
    """`goal` is the best bound on the goal. The free candidates `alive` may beat the cutoff."""

    def __init__(self, rules: Rules, link: Link) -> None:
        self._rules, self._instance, self._link = rules, rules.instance, link
        self._subsets = Subsets(rules, link)
        self.alive, self.goal = np.flatnonzero(rules.free), math.inf if rules.sizes else -math.inf
        self._plane = Plane(math.inf, np.zeros(len(self.alive)))  # the best one, on `alive`

    def subproblem(self) -> Subproblem:
        state, block = np.full(self._instance.n, OUT, np.int8), self._rules.block
        state[self.alive], state[self._rules.fixed] = FREE, IN
        is_bounded = block.weight or self.goal < 0
        bound = (block.weight or 1) * self.goal + block.constant if is_bounded else math.inf
        return Subproblem(state.tobytes(), bound)

    def steps(self, warm_starts: Sequence[Floats]) -> Iterator[None]:
        """Pauses after each step that may have tightened the subproblem. The first is quick."""
        rules, instance, subsets = self._rules, self._instance, self._subsets
        if not rules.sizes:
            return
        subsets.build(None)
        for x in warm_starts:
            subsets.offer(np.flatnonzero(np.asarray(x) > 0.5))
        self._enter_for_all(plain_plane(instance))
        yield
        is_futile = instance.kind == "MERSP" and len(instance.targets) > MOST_PIVOTS
        is_futile |= rules.sizes[0] > MOST_PICKS or instance.n <= FEW_SURVIVORS
        if instance.fits_a_matrix and (is_futile or not rules.block.weight):
            return
        # Whether a matrix can be trusted is for the dense search to say.
        with suppress(IllConditionedError, np.linalg.LinAlgError):
            subsets.build(modes := Modes(instance))
            if instance.is_variance and not instance.noise.any():  # a pick explains one mode
                most = modes.missed + modes.worth[: rules.sizes[-1]].sum() + 1e-6 * instance.unit
                self._enter_for_all(Plane(most, np.zeros(instance.n)))
            yield
            if instance.fits_a_matrix and instance.n <= field.BUILT_AT_ONCE:
                return
            if (noisy := with_noise(instance, self._link.should_stop)).is_noisy > instance.is_noisy:
                modes = Modes(noisy)
            if noisy.is_noisy or instance.is_variance:
                yield from self._take_turns(modes)

    def _take_turns(self, modes: Modes) -> Iterator[None]:
        """Planes and shortlists, until neither gains any more."""
        subsets, planes = self._subsets, self._planes(modes)
        turn = last_gain = 0
        while len(self.alive) > FEW_SURVIVORS and not self._link.should_stop():
            turn, is_settled = turn + 1, True
            for _ in zip(range(PLANES_PER_SHORTLIST), planes, strict=False):
                is_settled = False
                yield
            ranked = self.alive[np.argsort(-self._plane.slopes)]
            if len(ranked) and subsets.improve(modes, ranked):
                last_gain = turn
            self._fix(self._plane)
            yield
            patience = IDLE_SHORTLISTS + last_gain // 2 if len(self.alive) > SHORTLIST else 1
            if is_settled and turn - last_gain >= patience:
                return

    def _planes(self, modes: Modes) -> Iterator[None]:
        if not modes.instance.is_noisy:
            return
        rules, bounds = self._rules, [math.inf] * IDLE_PLANES
        start = np.setdiff1d(self._subsets.chosen, rules.fixed)
        pricing = Pricing(rules, modes, start, self._link.should_stop)
        while len(self.alive) > FEW_SURVIVORS:
            if (plane := pricing.next_plane(self.alive, self._tolerance() / 3)) is None:
                return
            self._enter(plane)
            self._subsets.favoured = pricing.members
            yield
            if min(pricing.slack, bounds[-IDLE_PLANES] - self.goal) < self._tolerance():
                return
            bounds.append(self.goal)

    def _tolerance(self) -> float:
        gap = self.goal - self._rules.block.goal_to_beat(self._link.cutoff())
        return SETTLED * min(max(gap, 1e-5 * self._instance.unit), self._instance.unit)

    def _enter_for_all(self, plane: Plane) -> None:
        """A plane above the block's value, on all candidates."""
        plane = plane._replace(slopes=plane.slopes + self._rules.block.slopes)
        if self._rules.block.weight:
            self._enter(plane.given(self._rules.fixed, self.alive))

    def _enter(self, plane: Plane) -> None:
        """A plane above the goal, on `alive`. A blend with the best one so far often beats both,
        as each overrates other candidates."""
        best, blends = self._plane, [plane]
        for share in BLENDS if best.intercept < math.inf else ():
            intercept = share * plane.intercept + (1 - share) * best.intercept
            blends.append(Plane(intercept, share * plane.slopes + (1 - share) * best.slopes))
        for blend in blends:
            if (goal := self._reach(blend)[0]) < self.goal:
                self.goal, self._plane = goal, blend
        self._fix(plane)
        self._fix(self._plane)

    def _fix(self, plane: Plane) -> None:
        threshold = max(self._rules.block.goal_to_beat(self._link.cutoff()), self._rules.lowest)
        goal, if_in = self._reach(plane)
        kept = ~(if_in < threshold)
        self.goal = -math.inf if goal < threshold else self.goal
        self.alive, self._plane = self.alive[kept], self._plane.given(self.alive[:0], kept)

    def _reach(self, plane: Plane) -> tuple[float, Floats]:
        """The plane's maximum over the sizes, and that with each candidate chosen."""
        (low, high), n = self._rules.picks, len(plane.slopes)
        if low > n or high == 0:
            return plane.intercept if high == 0 else -math.inf, np.full(n, -math.inf)
        # A pick that need not be made may go to a blank.
        top = np.partition(np.append(plane.slopes, np.zeros(high - low)), -high)[-high:]
        most = plane.intercept + top.sum() + 1e-14 * high * abs(top).sum()
        return float(most), most - (top[0] - plane.slopes).clip(0)
