"""Benders cuts: inequalities in the master's variables and entropies that sum up the rest."""

import threading
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mersp.numerics.duality import BOUND_MARGIN
from pyomo_mersp.numerics.highs import Rows
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.search.general.kernel.memory import ROW
from pyomo_mersp.search.general.master import Master, SignedEntropy
from pyomo_mersp.search.rest.lp import Halfspace, LinearResult

# Every node reads every cut, so beyond this many entries the less useful half is dropped.
MAX_ENTRIES, ENTRIES_PER_GROUP = 30_000, 300
MAX_VARIANTS = 200  # for one plane


class CutTable(NamedTuple):
    """A cut is its constant plus a sparse row over the variables, then the signed entropies.

    At every feasible point the cuts of group ROW are at least zero, and the objective is at most
    the sum, over the other groups, of each one's least cut. Weights of entropies are positive.
    """

    constants: Floats
    sizes: Floats  # of the terms, times their number: for the rounding error
    starts: Ints
    columns: Ints
    entries: Floats
    groups: Ints
    order: Ints
    names: Ints  # ascending, and never reused


class Prices(NamedTuple):
    names: Ints
    values: Floats


class _Cut(NamedTuple):
    name: int
    group: int
    constant: float
    columns: Ints
    entries: Floats


class CutPool:
    """Shared by the threads. There is a group for each family of blocks, then each component."""

    def __init__(self, master: Master) -> None:
        self._master, model = master, master.model
        self._lock = threading.Lock()
        self._cuts: dict[bytes, _Cut] = {}
        self._uses: dict[int, float] = {}  # of the cuts that may be dropped
        self._names = 0
        self._table: CutTable | None = None
        self._row_parts: dict[int, tuple[Ints, sparse.csr_array, Floats]] = {}
        self._pair_of = {entropy: master.count + k for k, entropy in enumerate(master.entropies)}
        self._families = len(model.families) if model.families_are_disjoint else 1
        self.groups = self._families + master.components
        self._direct = master.projection.T @ model.objective
        self._direct[-1] += model.program.constant
        self._add(self._direct_parts(), range(self._families), permanent=True)
        own = np.flatnonzero(master.components_of_rows(model.rows.matrix) < 0)
        self._own_rows = [(own, sign, self._add_sides(own, sign)) for sign in (1, -1)]

    def _direct_parts(self) -> sparse.csr_array:
        master, family = self._master, np.zeros(len(self._direct), dtype=np.int64)
        if self._families > 1:
            family[: master.sites] = master.model.family_of
            for index, blocks in enumerate(master.model.families):
                family[master.count + np.array(blocks)] = index
        shape = self._families, len(family)
        return sparse.csr_array((self._direct, (family, np.arange(len(family)))), shape)

    def _add_sides(self, own: Ints, sign: int) -> Ints:
        """The upper or lower sides of the rows without open columns; returns their names."""
        rows, names = self._master.model.rows, np.full(len(own), -1)
        sides = (rows.upper if sign > 0 else rows.lower)[own]
        finite = np.isfinite(sides)
        terms = -sign * (rows.matrix[own[finite]] @ self._master.projection)
        cuts = _with_constants(terms, sign * sides[finite])
        names[finite] = self._add(cuts, [ROW] * int(finite.sum()), permanent=True)
        return names

    @property
    def table(self) -> CutTable:
        with self._lock:
            if self._table is None:
                self._drop_idle_cuts()
                self._table = _tabulated(sorted(self._cuts.values(), key=lambda cut: cut.name))
            return self._table

    def credit(self, names: Ints, uses: Floats) -> None:
        with self._lock:
            for name, count in zip(names.tolist(), uses.tolist(), strict=True):
                if name in self._uses:
                    self._uses[name] += count

    def learn(self, result: LinearResult, rows: Rows) -> Prices | None:
        """Add the cuts that follow from an LP's multipliers, and return the prices they imply."""
        if result.multipliers is None:
            return None
        master, model, (constant, reduced) = self._master, self._master.model, result.priced[0]
        used = np.flatnonzero(master.is_open & (reduced != 0))
        best = np.where(reduced[used] > 0, model.upper[used], model.lower[used])
        gains = reduced[used] * best
        whole = master.projection.T @ reduced
        whole[-1] += constant + gains.sum()
        if result.point is None:
            self._add(sparse.csr_array(whole[None]), [ROW])
            return None
        cuts = self._by_component(result.multipliers, rows, master.component_of[used], gains)
        if model.program.remainder is not None:  # tangents have multipliers too
            others = cuts[1:].sum(axis=0) + self._direct
            difference = whole - others
            difference[abs(difference) < BOUND_MARGIN * abs(others)] = 0
            difference[-1] += BOUND_MARGIN * (abs(whole).sum() + abs(others).sum())
            cuts = sparse.csr_array(sparse.vstack([difference[None], cuts[1:]]))
        names = [self._add(cuts, range(self._families, self.groups))]
        values = [np.ones(len(names[0]))]
        for own, sign, row_names in self._own_rows if rows is model.rows else ():
            names.append(row_names)
            values.append(sign * result.multipliers[own])
        wanted = (np.concatenate(names) >= 0) & (np.concatenate(values) > 0)
        return Prices(np.concatenate(names)[wanted], np.concatenate(values)[wanted])

    def _by_component(
        self, multipliers: Floats, rows: Rows, owners: Ints, gains: Floats
    ) -> sparse.csr_array:
        master, count = self._master, self._master.components
        if id(rows) not in self._row_parts:
            terms = sparse.csr_array(rows.matrix @ master.projection)
            sizes = abs(terms) @ np.ones(terms.shape[1])
            self._row_parts[id(rows)] = master.components_of_rows(rows.matrix), terms, sizes
        component_of, terms, sizes = self._row_parts[id(rows)]
        used = np.flatnonzero((multipliers != 0) & (component_of >= 0))
        prices, own = multipliers[used], component_of[used]
        paid = prices * np.where(prices > 0, rows.upper[used], rows.lower[used])
        paid += BOUND_MARGIN * (abs(paid) + abs(prices) * sizes[used])
        constants = np.bincount(own, paid, count).astype(float)
        constants = constants + np.bincount(owners, gains + BOUND_MARGIN * abs(gains), count)
        mixing = sparse.csr_array((-prices, (own, used)), (count, len(component_of)))
        return _with_constants(mixing @ terms, constants)

    def learn_plane(self, plane: Halfspace) -> None:
        """Add a valid inequality as a row, if it has no open column."""
        if not self._master.is_open[plane.columns].any():
            self._add(sparse.csr_array(self._slack(plane)[None]), [ROW])

    def cap_entropies(self, plane: Halfspace) -> None:
        """Add each cut's variant in which the valid `plane` stands in for its entropies."""
        master, slack = self._master, self._slack(plane)
        capped = np.flatnonzero(slack[master.count : -1]) + master.count
        with self._lock:
            cuts = [cut for cut in self._cuts.values() if (cut.columns >= master.count).any()]
        for cut in cuts[:MAX_VARIANTS] if len(capped) and np.isfinite(plane.upper) else ():
            dense = self._by_block(cut)
            multiple = (-dense[capped] / slack[capped]).min()
            if multiple > 0:
                variant = dense + multiple * slack
                variant[abs(variant) < BOUND_MARGIN * abs(dense)] = 0
                variant[-1] += BOUND_MARGIN * (abs(dense).sum() + multiple * abs(slack).sum())
                self._add(sparse.csr_array(variant[None]), [cut.group], permanent=True)

    def _slack(self, plane: Halfspace) -> Floats:
        slack = -(self._master.projection[plane.columns].T @ plane.coefficients)
        slack[-1] += plane.upper
        return slack

    def _by_block(self, cut: _Cut) -> Floats:
        master, dense = self._master, np.zeros(len(self._direct))
        for column, entry in zip(cut.columns, cut.entries, strict=True):
            if column < master.count:
                dense[column] = entry
            else:
                block, direction = master.entropies[column - master.count]
                dense[master.count + block] = direction * entry
        dense[-1] = cut.constant
        return dense

    def _add(self, cuts: sparse.csr_array, groups: Iterable[int], permanent: bool = False) -> Ints:
        """Each row of `cuts` is laid out as Master.projection has it. Returns names, or -1."""
        cuts.eliminate_zeros()
        cuts.sort_indices()
        columns, names = cuts.indices.astype(np.int64), []
        with self._lock:
            fresh = 1 + sum(self._uses.values()) / max(len(self._uses), 1)
            for group, start, end in zip(groups, cuts.indptr, cuts.indptr[1:], strict=False):
                cut = self._signed(group, columns[start:end], cuts.data[start:end])
                names.append(-1 if cut is None else self._store(cut, None if permanent else fresh))
        return np.array(names, dtype=np.int64)

    def _signed(self, group: int, columns: Ints, entries: Floats) -> _Cut | None:
        """None if the cut says nothing, or needs an entropy in a direction that is not bounded."""
        count, constant = self._master.count, 0.0
        if len(columns) and columns[-1] == len(self._direct) - 1:
            columns, entries, constant = columns[:-1], entries[:-1], float(entries[-1])
        columns, entries = columns.copy(), entries.copy()
        first_entropy = int(columns.searchsorted(count))
        for k in range(first_entropy, len(columns)):
            pair = self._pair_of.get(SignedEntropy(columns[k] - count, 1 if entries[k] > 0 else -1))
            if pair is None:
                return None
            columns[k], entries[k] = pair, abs(entries[k])
        least = constant + float(np.minimum(entries, 0).sum())
        never_fails = group == ROW and first_entropy == len(columns) and least >= 0
        if never_fails or not np.isfinite(least + entries.sum()):
            return None
        return _Cut(self._names, group, constant, columns, entries)

    def _store(self, cut: _Cut, uses: float | None) -> int:
        # Rounding the key only decides what counts as new.
        rounded = cut.entries.astype(np.float32) if uses else cut.entries
        key = b"%d %b%b" % (cut.group, cut.columns.tobytes(), rounded.tobytes())
        known = self._cuts.get(key)
        if known is not None:
            if known.constant <= cut.constant + 1e-12 * abs(cut.constant):
                return known.name
            self._uses.pop(known.name, None)
        self._cuts[key], self._table = cut, None
        self._names += 1
        if uses:
            self._uses[cut.name] = uses
        return cut.name

    def _drop_idle_cuts(self) -> None:
        spare = {key: cut for key, cut in self._cuts.items() if cut.name in self._uses}
        room = max(MAX_ENTRIES, ENTRIES_PER_GROUP * self.groups)
        if sum(len(cut.columns) + 4 for cut in spare.values()) <= room:
            return
        served = {ROW}
        for key in sorted(spare, key=lambda key: -self._uses[spare[key].name]):
            cut = spare[key]
            room -= 2 * (len(cut.columns) + 4)
            if room < 0 and cut.group in served and cut.name < self._names - self.groups:
                del self._cuts[key], self._uses[cut.name]
            else:
                served.add(cut.group)
                self._uses[cut.name] /= 2


def _with_constants(terms: sparse.csr_array, constants: Floats) -> sparse.csr_array:
    places = np.arange(len(constants)), np.full(len(constants), terms.shape[1] - 1)
    return sparse.csr_array(terms + sparse.csr_array((constants, places), terms.shape))


def _tabulated(cuts: list[_Cut]) -> CutTable:
    names, groups, constants, columns, entries = zip(*cuts, strict=True)
    lengths = np.array([len(own) for own in columns])
    joined = np.concatenate(entries)
    magnitudes = np.bincount(np.repeat(np.arange(len(cuts)), lengths), abs(joined), len(cuts))
    return CutTable(
        constants=np.array(constants),
        sizes=(lengths + 4) * (magnitudes + np.abs(constants)),
        starts=np.append(0, lengths.cumsum()),
        columns=np.concatenate(columns),
        entries=joined,
        groups=np.array(groups),
        order=np.argsort(groups, kind="stable"),
        names=np.array(names),
    )
