"""Settling a node by enumeration: the pool's cuts reject nearly every subset, in compiled code."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_mersp.numerics.highs import Stopped
from pyomo_mersp.numerics.jit.compilation import make_ready
from pyomo_mersp.numerics.jit.simd import LANES
from pyomo_mersp.problem.arrays import Ints
from pyomo_mersp.search.explorer import IN, OUT, Link
from pyomo_mersp.search.general.cuts import NO_LIMIT
from pyomo_mersp.search.general.enumeration_kernel import LEADING, Enumeration, Tests, advance
from pyomo_mersp.search.general.screening import NodeScreen

# Work is counted in units of roughly a nanosecond.
CHUNK = 5_000_000
MAX_STACK_ENTRIES = 4_000_000


class Visited(NamedTuple):
    work: int
    new_cut: int | None = None  # its index in the pool


class OverBudget(Exception):
    """The enumeration is abandoned, and the node must be branched on instead."""


class Sieve:
    """Calls `visit(state, budget)` for each choice of the view's free sites that passes."""

    def __init__(
        self, view: NodeScreen, order: Ints, visit: Callable[[Ints, float], Visited], link: Link
    ) -> None:
        self._view, self._visit, self._link = view, visit, link
        self._order = order[::-1]  # the kernel starts from the end
        self.work, self._budget = 0, 0.0

    def fits(self, count: int) -> bool:
        entries = 2 * len(self._view.sides) * len(self._order) ** 2
        return (count - 1) * max(entries, LEADING * len(self._order)) <= MAX_STACK_ENTRIES

    def run(self, counts: list[int], budget: float) -> None:
        self._budget = budget
        for count in counts:
            if count <= 1:
                for sites in self._order[:, None] if count else [self._order[:0]]:
                    self._try(sites)
                continue
            enumeration = _blank(len(self._view.sides), len(self._order), count)
            self._set_root(enumeration)
            while enumeration.progress[0] >= 0:
                self._check()
                self._chunk(enumeration)

    def _check(self) -> None:
        if self._link.should_stop():
            raise Stopped
        if self.work >= self._budget:
            raise OverBudget

    def _chunk(self, enumeration: Enumeration) -> None:
        """Enumerate with one arrangement of the cuts, until that is out of date."""
        pool, cutoff = self._view.pool, self._link.cutoff()
        which = pool.most_used()
        # The spare places take the cuts of the subsets that pass.
        spare, width = len(which), LEADING * (len(which) // LEADING + 2)
        tests = _blank_tests(len(self._view.sides), len(self._order), width)
        enumeration = enumeration._replace(tests=tests)
        progress = enumeration.progress
        self._fill(tests, 0, which, cutoff)
        end = self.work + CHUNK + 1000 * width
        while (
            progress[0] >= 0 and self.work < end and spare < width and cutoff == self._link.cutoff()
        ):
            self.work += advance(enumeration, end - self.work)
            for last in enumeration.passed[: progress[1]]:
                new_cut = self._try(self._order[np.append(enumeration.cursors, last)])
                if new_cut is not None and spare < width:
                    self._fill(tests, spare, np.array([new_cut]), cutoff)
                    which, spare = np.append(which, new_cut), spare + 1
        pool.uses *= 0.8
        pool.uses[which] += tests.rejections[: len(which)]

    def _fill(self, tests: Tests, start: int, which: Ints, cutoff: float) -> None:
        constants, slopes, weights = self._view.tests(which, cutoff)
        places = slice(start, start + len(which))
        tests.constants[places] = constants
        tests.slopes[:, places], tests.weights[:, places] = slopes[:, self._order].T, weights.T

    def _try(self, sites: Ints) -> int | None:
        self._check()
        state = self._view.state.copy()
        state[self._order] = OUT
        state[sites] = IN
        visited = self._visit(state, self._budget - self.work)
        self.work += visited.work
        return visited.new_cut

    def _set_root(self, root: Enumeration) -> None:
        """The state before any choice. To a side, another block's site is an identity row."""
        root.matrices[0] = root.inverses[0] = np.eye(root.matrices.shape[-1])
        root.ceilings[0], root.cursors[0] = self._view.tops, len(self._order)
        place = np.zeros(self._view.model.site_count, dtype=np.int64)
        place[self._order] = np.arange(len(self._order))
        for index, side in enumerate(self._view.sides):
            block = np.ix_(place[side.sites], place[side.sites])
            for which, matrix in enumerate((side.larger, side.smaller)):
                root.matrices[0, 2 * index + which][block] = matrix
                root.inverses[0, 2 * index + which][block] = side.inverses[which]


def _blank(sides: int, sites: int, count: int) -> Enumeration:
    depths, width = count - 1, LANES * math.ceil(sites / LANES)
    return Enumeration(
        _blank_tests(sides, sites, LEADING),
        progress=np.zeros(2, dtype=np.int64),
        passed=np.zeros(sites, dtype=np.int64),
        best=np.zeros((sites + 1, count + 1, LEADING)),
        scratch=np.zeros(LEADING + width * (1 + 4 * sides)),
        matrices=np.zeros((depths, 2 * sides, width, width)),
        inverses=np.zeros((depths, 2 * sides, width, width)),
        gains=np.zeros((depths, sides)),
        ceilings=np.zeros((depths, sides)),
        cursors=np.zeros(depths, dtype=np.int64),
        sums=np.zeros((depths, LEADING)),
    )


def _blank_tests(sides: int, sites: int, width: int) -> Tests:
    constants = np.full(width, NO_LIMIT)
    return Tests(constants, np.zeros((sites, width)), np.zeros((sides, width)), np.zeros(width))


def compile_sieve() -> float:
    return make_ready(advance, _blank(1, 2, 2), "the enumeration for general models")
