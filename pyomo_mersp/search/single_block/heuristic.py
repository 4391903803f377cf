"""Good feasible subsets, found quickly and without proof."""

from collections.abc import Callable

import numpy as np

from pyomo_mersp.numerics.jit.simd import LANES
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.search.core.costs import CYCLES_PER_CALL, CYCLES_PER_SECOND
from pyomo_mersp.search.core.memory import HIT_CAPACITY
from pyomo_mersp.search.explorer import IN, OUT, Link
from pyomo_mersp.search.single_block.kernel import tabu
from pyomo_mersp.search.single_block.model import SingleBlock


class Heuristic:
    """A tabu search that can be run a little at a time. Not for two threads at once."""

    def __init__(self, block: SingleBlock, offer: Callable[[Ints, Link], object] | None = None):
        """`offer` values a subset and passes it to the link, in place of the plain way."""
        self._block = block
        self._offer = offer or self._offer_plainly
        self._sizes = block.sizes(block.state)
        self._profit_scale = float(np.abs(block.profits).max(initial=0)) or 1.0
        self._arrays = self._allocate()
        self._control = self._arrays.control[0]
        self._offered: set[bytes] = set()
        self.restart_from(np.zeros(block.instance.n))

    @property
    def effort(self) -> float:
        """Nominal seconds spent so far."""
        return int(self._control["work"]) / CYCLES_PER_SECOND

    def restart_from(self, x: Floats) -> None:
        """Begin the next round as near to this 0/1 vector as the sizes allow."""
        seed = np.asarray(x) > 0.5
        self._arrays.seed[:] = seed
        self._control["rebuild"] = 1
        size = max(int(seed.sum()), self._control["min_size"])
        self._control["wanted"] = min(size, self._control["max_size"])

    def round_effort(self) -> float:
        """Nominal seconds for one construction and descent, roughly."""
        n, size = self._block.instance.n, max(self._sizes.start, min(self._sizes.stop, 20))
        return (size + 15) * n * (100 + 10 * size) / CYCLES_PER_SECOND

    def run(self, effort: float, link: Link) -> None:
        """Search for about `effort` nominal seconds, and at least one step."""
        if not self._sizes or self._block.instance.n == 0:
            return
        end = int(self._control["work"]) + max(1, int(effort * CYCLES_PER_SECOND))
        while True:
            self._control["bar"], self._control["hits"] = self._merit_to_beat(link), 0
            hits = tabu.wander(self._arrays, min(end, int(self._control["work"]) + CYCLES_PER_CALL))
            self._pass_on(hits, link)
            if self._control["work"] >= end or link.should_stop():
                return

    def offer_best_singles(self, link: Link) -> None:
        """Offer the candidates that are best on their own: something to show after no time."""
        block = self._block
        first, second, offsets = block.instance.normalised
        worth = np.log(first.diagonal().clip(1e-300) / second.diagonal().clip(1e-300)) + offsets
        state = np.frombuffer(block.state, np.int8)
        order = np.lexsort((-worth - block.slopes, state != IN, state == OUT))
        self._offer(np.sort(order[: self._sizes.start]), link)

    def _merit_to_beat(self, link: Link) -> float:
        block = self._block
        if block.weight:
            return block.goal_to_beat(link.cutoff())
        return (link.cutoff() - block.constant) / self._profit_scale

    def _pass_on(self, hits: int, link: Link) -> None:
        for hit in np.argsort(-self._arrays.hit_values[:hits], kind="stable"):
            if not self._arrays.hit_values[hit] > self._merit_to_beat(link):
                return
            chosen = self._arrays.hit_states[hit]
            key = chosen.tobytes()
            if key not in self._offered:
                if len(self._offered) > 2000:
                    self._offered.clear()
                self._offered.add(key)
                self._offer(np.flatnonzero(chosen == IN), link)

    def _offer_plainly(self, subset: Ints, link: Link) -> None:
        solution = self._block.solution(subset)
        if solution is not None:
            link.offer(solution)

    def _allocate(self) -> tabu.Walk:
        block, n = self._block, self._block.instance.n
        first, second, offsets = block.instance.normalised
        width, max_size = n + -n % LANES, max(self._sizes.stop - 1, 0)
        columns, slopes = block.rows.tocsc(), block.slopes + offsets

        control = np.zeros(1, tabu.CONTROL)
        settings = {
            "n": n,
            "width": width,
            "min_size": self._sizes.start,
            "max_size": max_size,
            "row_count": len(block.limits),
            "by_profit": block.weight == 0,
            "floor": block.floor,
            "best_merit": -np.inf,
            "penalty": 10.0,
            "max_slope": slopes.max(initial=-np.inf),
        }
        for name, value in settings.items():
            control[name] = value
        row = np.zeros(width)
        one, two = (
            tabu.SweptMatrix(
                np.ascontiguousarray(matrix), np.zeros(width), row, np.zeros((max_size, width))
            )
            for matrix in (first, second)
        )
        return tabu.Walk(
            control=control,
            one=one,
            two=two,
            slopes=slopes,
            profits=block.profits / self._profit_scale,
            state=np.frombuffer(block.state, np.int8).copy(),
            members=np.zeros(max_size + 1, np.int64),
            chosen=np.zeros(n, np.int64),
            seed=np.zeros(n, np.int64),
            best=np.zeros(n, np.int64),
            tabu=np.zeros(n, np.int64),
            limits=block.limits.astype(float),
            activity=np.zeros(len(block.limits)),
            column_starts=columns.indptr.astype(np.int64),
            column_rows=columns.indices.astype(np.int64),
            column_coefficients=columns.data.astype(float),
            hit_values=np.zeros(HIT_CAPACITY),
            hit_states=np.zeros((HIT_CAPACITY, n), np.int8),
        )
