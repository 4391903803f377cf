"""One thread's memory for the compiled general search, and the way into and out of it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.search.core import memory as frames
from pyomo_mersp.search.core.allocation import (
    ARENA_DOUBLES,
    aligned,
    allocate,
    fill,
    frame_size,
    padded,
    state_bytes,
)
from pyomo_mersp.search.core.costs import CYCLES_PER_SECOND
from pyomo_mersp.search.core.transfer import counts, gershgorin_majorant, node_records, restart
from pyomo_mersp.search.explorer import FREE, IN, OUT, NodeRecord, Subproblem
from pyomo_mersp.search.general.cut_pool import CutPool, CutTable, Prices
from pyomo_mersp.search.general.entropy_bounds import EntropyBound
from pyomo_mersp.search.general.heavy_planes import HeavyPlane
from pyomo_mersp.search.general.kernel import memory
from pyomo_mersp.search.general.kernel.depth_first import advance
from pyomo_mersp.search.general.kernel.relaxation import COLD, RELOADED
from pyomo_mersp.search.general.master import Master

FILTERED_SUBSETS = 256  # an enumeration that lets more pass is given up
MAX_VARIABLES, MAX_NODE_DOUBLES = 1024, 5_000_000  # a larger relaxation takes too long to stop


class Start(NamedTuple):
    """Where a relaxation begins: the hint of a subproblem."""

    levels: Floats  # of the master's variables
    prices: Prices | None = None
    # From the last LP above it: what the rest pays for each variable and then each block's
    # entropy, and the registry's planes by signed entropy.
    paid: Floats | None = None
    heavy: Mapping[int, HeavyPlane] = {}


class Workspace:
    # The most that an enumeration may cost, in relaxations: about what branching would.
    enumeration_budget = 10.0

    def __init__(self, master: Master, pool: CutPool) -> None:
        self._master, self._pool, self._table = master, pool, pool.table
        self._pairs = max(len(master.entropies), 1)
        self._capacity = min(MAX_VARIABLES, math.isqrt(MAX_NODE_DOUBLES // (2 * self._pairs)))
        self._arrays = _allocate(master, self._pairs, min(master.count, self._capacity), pool)
        no_rows = sparse.csr_array((0, master.count)), np.zeros(0)
        self._single = allocate(master.count, *no_rows, FILTERED_SUBSETS)
        fill(self._single.control, invertible=True, has_linear=True)
        self.control = self._arrays.control[0]
        self.control["enumeration_budget"] = self.enumeration_budget
        self._heads = self._arrays.heads[:, 0]
        self._factor = np.random.default_rng(0).normal(size=(frames.FACTOR_RANK, master.count)) / 2
        self._use_table(self._table)

    def fits(self, state: Ints) -> bool:
        return bool((state == FREE).sum() <= self._capacity)

    def load(
        self, state: Ints, bounds: list[EntropyBound | None], node: Subproblem, record: bool
    ) -> None:
        """Make this state the only node."""
        assert self.fits(state)
        arrays, control, free = self._arrays, self.control, np.flatnonzero(state == FREE)
        m, stride, start = len(free), padded(len(free)), node.hint
        control["top"] = -1
        self.take_new_cuts()
        shape = self._pairs, frames.VECTOR_ROWS + 2 * stride, stride
        self._frames = arrays.arena[: math.prod(shape)].reshape(shape)
        self._frames[:, : frames.VECTOR_ROWS] = 1
        self._frames[:, frames.VARIABLE].view(np.int64)[:, :m] = free
        self._frames[0, frames.POINT, :m] = 0.5 if start is None else start.levels[free]
        for index, bound in enumerate(bounds or [None]):
            self._write_frame(index, bound, free)
        arrays.states[0, : len(state)], arrays.prices[0] = state, 0
        if start is not None and start.prices is not None:
            self._set_prices(0, *start.prices)
        restart(arrays, self._heads[0], node, stride, record)
        self._heads[0]["cold"] = COLD if start is None or node.depth == 0 else RELOADED
        control["probing"] = False

    def _write_frame(self, index: int, bound: EntropyBound | None, free: Ints) -> None:
        frame, head, m = self._frames[index], self._arrays.heads[0, index], len(free)
        matrices = frame[frames.VECTOR_ROWS :].reshape(2, frame.shape[1], frame.shape[1])
        matrices[:] = np.eye(frame.shape[1])
        frame[frames.LINEAR], head["m"], head["base"], complement = 0, m, math.inf, False
        if bound is not None:
            pair, complement = bound.in_best_form()
            places = np.searchsorted(free, bound.sites)
            matrices[:, places[:, None], places] = pair.first, pair.second
            frame[frames.LINEAR, places] = pair.linear
            head["base"] = pair.constant + pair.margin + 1e-15 * m * abs(pair.linear).sum()
        single = bound is not None and bound.criterion.single
        frame[frames.FIRST_DIAGONAL], frame[frames.SECOND_DIAGONAL] = matrices.diagonal(0, 1, 2)
        frame[frames.MAJORANT] = majorant = gershgorin_majorant(matrices[0 if single else 1])
        frame[frames.FACTOR : frames.VECTOR_ROWS, :m] = self._factor[:, :m] / majorant[:m] ** 0.5
        own = self._arrays.pairs[index]
        own["pick_state"], own["sign"] = (OUT, -1) if complement else (IN, 1)
        own["single"] = single

    def take_new_cuts(self) -> None:
        table, old = self._pool.table, self._table
        if table is self._table:
            return
        prices = self._arrays.prices[: self.control["top"] + 1, : len(old.names)].copy()
        self._pool.credit(old.names, self._arrays.uses[: len(old.names)])
        self._use_table(table)
        self._arrays.prices[: len(prices)] = 0
        self._set_prices(slice(len(prices)), old.names, prices)

    def _use_table(self, table: CutTable) -> None:
        arrays, count, self._table = self._arrays, len(table.names), table
        if count > arrays.prices.shape[1]:
            room = padded(2 * count + 500)
            arrays = arrays._replace(
                prices=np.zeros((len(arrays.heads), room)),
                values=np.zeros(room + self._master.count + self._pairs),
            )
        self._arrays = arrays._replace(
            uses=np.zeros(count), **{name: getattr(table, name) for name in CutTable._fields[:-1]}
        )
        self.control["cuts"], self.control["price_pitch"] = count, arrays.prices.shape[1]

    def _set_prices(self, levels: int | slice, names: Ints, values: Floats) -> None:
        known = self._table.names
        places = np.searchsorted(known, names).clip(max=len(known) - 1)
        kept = known[places] == names
        self._arrays.prices[levels, places[kept]] = values[..., kept]

    def advance(self, threshold: float, work_limit: int, node_limit: int) -> bool:
        """Search on; False once nothing more can be done with this load."""
        control = self.control
        control["threshold"], control["node_limit"], control["hit"] = threshold, node_limit, 0
        return (
            advance(memory.Memory(self._arrays, self._single), work_limit) >= 0
            and not control["halted"]
        )

    @property
    def effort(self) -> float:
        """Nominal seconds since the last load, which is included."""
        loading = self._pairs * (1e6 + 100 * self._frames.shape[2] ** 2)
        return (int(self.control["work"]) + loading) / CYCLES_PER_SECOND

    def reopen(self) -> None:
        """Put the node of the last hit back on the stack."""
        self.control["top"] += 1
        self.control["nodes"] -= 1
        self.control["records"] -= self.control["recording"]

    def hit(self) -> Ints | None:
        """The state, with every site decided, that the cuts let pass in the last advance."""
        state = self._arrays.hit_state[: self._master.count].astype(np.int64)
        return state if self.control["hit"] else None

    def probe(self, threshold: float) -> tuple[Start, list[Plane | None]]:
        """Relax the loaded node, and no more. The planes lie above the signed entropies."""
        self.control["probing"] = True
        self.advance(threshold, 1, 1)
        start, m, planes = self._start(0), self._heads[0]["m"], []
        free = self._frames[0, frames.VARIABLE].view(np.int64)[:m]
        for pair, vectors in zip(self._arrays.pairs, self._arrays.pair_vectors, strict=True):
            slopes = np.zeros(self._master.count)
            slopes[free] = vectors[memory.SLOPES, :m]
            plane = Plane(pair["value"] + pair["error"] - slopes @ start.levels, slopes)
            usable = self.control["relaxations"] and np.isfinite(plane.intercept)
            planes.append(plane.rounded_up() if usable else None)
        return start, planes[: len(self._master.entropies)]

    def _start(self, level: int) -> Start:
        arrays, head = self._arrays, self._heads[level]
        rows = arrays.arena[head["offset"] :][: frames.VECTOR_ROWS * head["stride"]]
        rows = rows.reshape(frames.VECTOR_ROWS, -1)[:, : head["m"]]
        levels = (arrays.states[level, : self._master.count] == IN) * 1.0
        levels[rows[frames.VARIABLE].view(np.int64)] = rows[frames.POINT]
        priced = np.flatnonzero(arrays.prices[level, : len(self._table.names)] > 0)
        return Start(levels, Prices(self._table.names[priced], arrays.prices[level, priced]))

    def open_nodes(self) -> list[tuple[int, int, Subproblem]]:
        """(parent's record, position branched on, subproblem) for each node on the stack."""
        heads = self._heads[: self.control["top"] + 1]
        states = self._master.positions(self._arrays.states[: len(heads)])
        return [
            (
                int(head["parent"]),
                int(self._master.position_of[head["decided"]]) if head["decided"] >= 0 else -1,
                Subproblem(
                    states[level].tobytes(),
                    float(head["bound"]),
                    share=float(head["share"]),
                    depth=int(head["depth"]),
                    hint=self._start(level),
                ),
            )
            for level, head in enumerate(heads)
        ]

    def records(self, root_state: bytes, incumbent: float) -> list[NodeRecord]:
        rows = self._arrays.records[: self.control["records"]].copy()
        branched = rows["decided"] >= 0
        rows["decided"][branched] = self._master.position_of[rows["decided"][branched]]
        states = self._master.positions(self._arrays.record_states[: len(rows) + 1])
        return node_records(rows, states, 0, root_state, incumbent)

    def counts(self) -> dict[str, int]:
        return counts(self._arrays)


def _allocate(master: Master, pairs: int, most: int, pool: CutPool) -> memory.Work:
    n, pitch = master.count, padded(most)
    state_size = state_bytes(n)
    node = pairs * frame_size(pitch)
    arrays = memory.Work(
        control=np.zeros(1, memory.CONTROL),
        heads=np.zeros((most + 2, pairs), frames.HEAD),
        arena=aligned(min((most + 2) * node, max(ARENA_DOUBLES, 3 * node))),
        states=np.zeros((most + 2, state_size), np.int8),
        prices=np.zeros((0, 0)),
        pairs=np.zeros(pairs, memory.PAIR),
        quotas=np.zeros(len(master.quotas), memory.QUOTA),
        quota_of=np.zeros(n, np.int64),
        local=np.zeros(n, np.int64),
        ranked=np.zeros(most, np.int64),
        vectors=aligned(memory.VECTORS * pitch),
        pair_vectors=aligned(pairs * memory.PAIR_VECTORS * pitch).reshape(pairs, -1, pitch),
        residuals=aligned(2 * pairs * pitch**2),
        cut_vectors=aligned(memory.CUT_VECTORS * memory.MAX_PRICED),
        origins=np.zeros(memory.MAX_PRICED + pool.groups, np.int64),
        group_ends=np.zeros(pool.groups, np.int64),
        coefficients=aligned((most + pairs) * memory.MAX_PRICED),
        values=np.zeros(0),
        uses=np.zeros(0),
        pruned=np.zeros(len(frames.BOUND_NAMES), np.int64),
        hit_state=np.zeros(state_size, np.int8),
        records=np.zeros(frames.RECORD_CAPACITY, frames.NODE_RECORD),
        record_states=np.zeros((frames.RECORD_CAPACITY, state_size), np.int8),
        **dict(zip(CutTable._fields[:-1], pool.table, strict=False)),
    )
    for index, quota in enumerate(master.quotas):
        arrays.quota_of[quota.variables] = index
        arrays.quotas[index]["fewest"], arrays.quotas[index]["most"] = quota.fewest, quota.most
    for pair, entropy in zip(arrays.pairs, master.entropies, strict=False):
        quotas = np.unique(arrays.quota_of[master.model.block_sites[entropy.block]])
        pair["quota"] = quotas[0] if len(quotas) == 1 else -1
    fill(arrays.control, n=n, sites=master.sites, pairs=pairs, quotas=len(master.quotas))
    fill(arrays.control, groups=pool.groups, arena_size=len(arrays.arena), pitch=pitch)
    return arrays
