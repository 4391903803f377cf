"""The rows and the spacing of a field: what they allow next, and what they ask of a part."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.problem.field import FieldInstance
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.search.explorer import FREE, IN
from pyomo_mersp.search.single_block.model import SingleBlock

MOST_PICKS = 1000


class Rules:
    """`picks` are the fewest and the most of the `free` candidates that join the `fixed`."""

    def __init__(self, block: SingleBlock, instance: FieldInstance) -> None:
        self.block, self.instance, self._spacing = block, instance, instance.spacing
        state = np.frombuffer(block.state, np.int8)
        self.fixed, self.free = np.flatnonzero(state == IN), state == FREE
        self.columns, self._near = block.rows.tocsc(), lru_cache(2 * MOST_PICKS)(self._too_near)
        for site in self.fixed if self._spacing else ():
            self.free[self._near(site)] = False
        entries = self.columns[:, np.flatnonzero(self.free)]
        self._least, self._most = np.zeros((2, len(block.limits)))
        if entries.nnz:
            self._least, self._most = (
                e.toarray().ravel() for e in (entries.min(1), entries.max(1))
            )
        sizes, most = block.sizes(block.state), len(self.fixed) + int(self.free.sum())
        most = -1 if len(self._close_pairs(self.fixed)) else most
        self.sizes = range(sizes.start, min(sizes.stop, most + 1))
        self.picks = sizes.start - len(self.fixed), self.sizes.stop - 1 - len(self.fixed)
        # No subset's goal is as low, so a bound below it shows that the rules cannot hold.
        least = np.log(instance.noise[instance.offered].clip(1e-300)) * instance.criterion.single
        self.lowest = min((least + block.slopes).min(), 0) * self.sizes.stop - instance.unit

    def room(self, chosen: Ints) -> Floats:
        return self.block.limits - self.columns[:, chosen].sum(axis=1)

    def allowed(self, chosen: Ints) -> Bools:
        """The candidates that may well join these. Mending a broken row comes first."""
        allowed, rows, room = self.free.copy(), self.block.rows, self.room(chosen)
        allowed[chosen] = False
        for site in chosen if self._spacing else ():
            allowed[self._near(site)] = False
        later = np.where(self._least > 0, self.sizes[0], self.sizes[-1]) - len(chosen) - 1
        spare = (room - self._least * later.clip(0)).clip(0)
        if len(tight := np.flatnonzero(spare < self._most)):
            part = rows[tight]
            allowed[part.indices[part.data > np.repeat(spare[tight], np.diff(part.indptr))]] = False
        if room.min(initial=0) < 0:
            allowed &= rows[[room.argmin()]].toarray()[0] < 0
        return allowed

    def crowds(self, members: Ints, x: Floats) -> csr_array:
        """Rows with the limit 1 that the spacing implies and x breaks: balls of half its length."""
        balls: list[Ints] = []
        if self._spacing:
            points, reach, left = self._spacing[0][members], 0.499999 * self._spacing[1], x.copy()
            inside = cdist(points, points) <= reach
            while (held := inside @ left).max() > 1.02:
                balls.append(self._within(points[held.argmax()], reach))
                left[inside[held.argmax()]] = 0
        return _ones(balls, len(self.free))

    def restricted(self, kept: Ints, instance: Instance) -> SingleBlock:
        """The block on the candidates of `instance`, with the others fixed out. Its solutions are
        the whole program's, as it keeps every column."""
        block, program = self.block, self.block.program
        selection, upper = program.selections[0], program.upper.copy()
        upper[np.delete(selection.columns, kept)] = 0
        selection = replace(selection, instance=instance, columns=selection.columns[kept])
        rows = csr_array(self.columns[:, kept])
        binding = np.flatnonzero(rows.maximum(0).sum(axis=1) > block.limits)
        rows, limits = rows[binding], block.limits[binding]
        if len(pairs := self._close_pairs(kept)):
            rows = csr_array(vstack([rows, _ones(list(pairs), len(kept))]))
            limits = np.append(limits, np.full(len(pairs), 1 + 1e-12))
        return replace(
            block,
            program=replace(program, selections=(selection,), upper=upper),
            profits=block.profits[kept],
            slopes=block.slopes[kept],
            rows=rows,
            limits=limits,
        )

    def _close_pairs(self, sites: Ints) -> Ints:
        """Those that the spacing rules out, as positions in `sites`."""
        if not self._spacing:
            return sites[:0]
        points, reach = self._spacing
        pairs: Ints = KDTree(points[sites]).query_pairs(reach, output_type="ndarray")
        exempt = np.isin(sites, self.fixed)
        if self.instance.may_crowd is not None:
            exempt &= np.isin(sites, self.instance.may_crowd)
        return pairs[~exempt[pairs].all(axis=1)]

    def _too_near(self, site: int) -> Ints:
        assert self._spacing
        return self._within(self._spacing[0][site], self._spacing[1])

    def _within(self, centre: Floats, distance: float) -> Ints:
        """The free candidates so near."""
        assert self._spacing
        return np.flatnonzero(self.free & (cdist([centre], self._spacing[0])[0] <= distance))


def _ones(groups: list[Ints], width: int) -> csr_array:
    indices, starts = np.concatenate([np.arange(0), *groups]), np.cumsum([0, *map(len, groups)])
    return csr_array((np.ones(len(indices)), indices, starts), shape=(len(groups), width))
