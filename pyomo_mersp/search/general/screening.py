"""The pool's cuts as tests on a node's free sites, and the deletion bound that follows."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.search.explorer import FREE, IN
from pyomo_mersp.search.general.cuts import NO_LIMIT, CutPool
from pyomo_mersp.search.general.entropy_bounds import EntropyBound
from pyomo_mersp.search.general.model import GeneralModel

SCREENING_CUTS = 64


class Screening(NamedTuple):
    counts: list[int]  # the numbers of the view's free sites that may still be chosen
    must_keep: Ints


class NodeScreen:
    """Where selections are separate, `free` and `sides` are those of the first undecided family.

    Each later family enters the tests with the most that it could add.
    """

    def __init__(
        self, model: GeneralModel, pool: CutPool, state: Ints, sides: list[EntropyBound]
    ) -> None:
        self.model, self.pool, self.state, self.all_sides = model, pool, state, sides
        free = np.flatnonzero(state == FREE)
        (self.free, self._counts), *self._later = _parts(model, state, free)
        self._linear, losses = np.zeros((2, len(sides), model.site_count))
        for index, side in enumerate(sides):
            self._linear[index, side.sites], losses[index, side.sites] = side.linear, side.losses
        self._own = np.array([np.isin(side.sites, self.free).any() for side in sides], dtype=bool)
        self.sides = [side for side, own in zip(sides, self._own, strict=True) if own]
        tops = np.array([side.top for side in sides])
        self.losses, self.tops = losses[self._own], tops[self._own]
        self._bases = np.array([side.base + side.margin for side in sides]) + tops * ~self._own

    def tests(self, which: Ints, cutoff: float) -> tuple[Floats, Floats, Floats]:
        """(constants, slopes by site, weights by side). A cut that lacks a side always passes."""
        constants, slopes, by_block = self.pool.tests(which, cutoff)
        weights = np.zeros((len(which), len(self.all_sides)))
        for index, side in enumerate(self.all_sides):
            block, direction = side.side
            weights[:, index] = (direction * by_block[:, block]).clip(min=0)
            by_block[:, block] -= direction * weights[:, index]
        constants = constants + slopes @ (self.state == IN) + weights @ self._bases
        slopes = slopes + weights @ self._linear
        for sites, counts in self._later:
            constants += _largest_sums(slopes[:, sites], counts).max(axis=1)
        constants[by_block.any(axis=1)] = NO_LIMIT
        return constants, slopes, weights[:, self._own]

    def screen(self, cutoff: float) -> Screening:
        """The deletion bound: no subset gains more than all free sites, less any one loss."""
        constants, slopes, weights = self.tests(self.pool.most_used(SCREENING_CUTS), cutoff)
        counts = self._counts
        room = _largest_sums(slopes[:, self.free], counts)
        room += (constants + weights @ self.tops)[:, None]
        losses = weights @ self.losses[:, self.free]
        least_loss = np.pad(np.sort(losses, axis=1), ((0, 0), (1, 0)))[:, len(self.free) - counts]
        viable = ~(room < least_loss).any(axis=0)
        room = room[:, viable].max(axis=1, initial=-np.inf)
        return Screening(counts[viable].tolist(), self.free[(losses > room[:, None]).any(axis=0)])


def subset_count(free: int, counts: list[int] | range) -> float:
    return float(min(sum(math.comb(free, count) for count in counts), 10**300))


def _parts(model: GeneralModel, state: Ints, free: Ints) -> list[tuple[Ints, Ints]]:
    """The free sites of each separate selection, and how many of them it may choose."""
    if not model.families_are_disjoint:
        return [(free, np.array(model.open_total(state), dtype=np.int64))]
    parts = []
    for index, family in enumerate(model.families):
        fewest, most = model.open_count(family, state)
        parts.append((free[model.family_of[free] == index], np.arange(fewest, most + 1)))
    return [part for part in parts if len(part[0])]


def _largest_sums(slopes: Floats, counts: Ints) -> Floats:
    descending = -np.sort(-slopes, axis=1)
    return np.pad(descending.cumsum(axis=1), ((0, 0), (1, 0)))[:, counts]
