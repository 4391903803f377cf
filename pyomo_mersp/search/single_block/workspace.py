"""One thread's memory for the single-block search, and the way into and out of it."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from pyomo_mersp.numerics.jit.compilation import make_ready
from pyomo_mersp.numerics.jit.simd import SINGLE_LANES
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.search.core import memory, scratch
from pyomo_mersp.search.core.costs import MAX_ENUMERATED_PICKS
from pyomo_mersp.search.core.transfer import (
    ARENA_DOUBLES,
    aligned,
    ended_by,
    frame_size,
    gershgorin_majorant,
    node_records,
    padded,
    state_bytes,
)
from pyomo_mersp.search.explorer import IN, OUT, NodeRecord, Subproblem
from pyomo_mersp.search.single_block.kernel.depth_first import advance
from pyomo_mersp.search.single_block.kernel.policy import ADAPTIVE, EXPERIENCE_SIZE
from pyomo_mersp.search.single_block.reduction import Reduced

TINY_PIVOT = 1e-14


class Workspace:
    action = ADAPTIVE  # the tests force each of the others

    def __init__(
        self, n: int, rows: csr_array, limits: Floats, hits: int = memory.HIT_CAPACITY
    ) -> None:
        self._n = n
        self.arrays = _allocate(n, rows, limits, hits)
        self.control = self.arrays.control[0]
        self.control["n"], self.control["row_count"] = n, len(limits)
        self.control["arena_size"], self.control["hit_capacity"] = len(self.arrays.arena), hits
        self.control["pitch"] = self.arrays.scratch.shape[1]
        self._factor = np.random.default_rng(0).normal(size=(memory.FACTOR_RANK, n)) / 2

    @staticmethod
    def prepare() -> float:
        if advance.signatures:
            return 0.0
        nothing = _allocate(0, csr_array((0, 1)), np.zeros(0), 0)
        return make_ready(advance, nothing, "the search (about 25 s)")

    def load(self, node: Reduced, subproblem: Subproblem, single: bool, record: bool) -> None:
        """Make `node` the only frame. The subproblem's bound is in terms of the goal."""
        m, arrays = len(node.variables), self.arrays
        stride, base, linear = padded(m), node.base, node.linear
        has_linear = m > 0 and linear.max() > linear.min()
        if m > 0 and not has_linear:
            base, linear = base + node.picks * linear[0], np.zeros(m)

        frame = arrays.arena[: frame_size(stride)].reshape(memory.VECTOR_ROWS + 2 * stride, stride)
        frame[:, m:] = 1
        frame[memory.VARIABLE].view(np.int64)[:m] = node.variables
        frame[memory.LINEAR, :m] = linear
        frame[memory.FIRST_DIAGONAL, :m] = node.first.diagonal()
        frame[memory.SECOND_DIAGONAL, :m] = node.second.diagonal()
        majorant = gershgorin_majorant(node.first if single else node.second)
        frame[memory.MAJORANT, :m] = majorant
        frame[memory.POINT, :m] = node.picks / max(m, 1)
        frame[memory.FACTOR : memory.VECTOR_ROWS, :m] = self._factor[:, :m] / np.sqrt(majorant)
        frame[memory.VECTOR_ROWS :][:m, :m] = node.first
        frame[memory.VECTOR_ROWS + stride :][:m, :m] = node.second
        arrays.states[0, : self._n] = np.frombuffer(subproblem.state, np.int8)

        _fill(arrays.heads[0], offset=0, stride=stride, m=m, picks=node.picks, cold=1, base=base)
        _fill(
            arrays.heads[0],
            psi=node.psi,
            psi_step=0.01,
            parent=-1,
            decided=-1,
            bound_name=memory.INHERITED,
        )
        _fill(
            arrays.heads[0], bound=subproblem.bound, share=subproblem.share, depth=subproblem.depth
        )
        rows = int(self.control["row_count"])
        arrays.queue[:rows], arrays.queue[rows:] = np.arange(rows), 1
        arrays.pruned[:] = 0
        _fill(
            self.control,
            pick_state=OUT if node.complement else IN,
            drop_state=IN if node.complement else OUT,
            ordered=not math.isnan(node.psi),
            single=single,
            invertible=node.invertible,
            has_linear=has_linear,
            tiny_pivot=0.0 if node.invertible else TINY_PIVOT * np.fmin(node.psi, 1),
            pending=rows,
            action=self.action,
            full_rank=node.full_rank,
            recording=record,
        )
        for counter in (
            "top",
            "nodes",
            "work",
            "halted",
            "records",
            "trials",
            "fixed",
            "relaxations",
            "enumerations",
        ):
            self.control[counter] = 0

    def advance(self, threshold: float, work_limit: int, node_limit: int) -> bool:
        """Search on; False once nothing more can be done with this load."""
        control = self.control
        control["threshold"], control["node_limit"], control["hits"] = threshold, node_limit, 0
        return advance(self.arrays, work_limit) >= 0 and not control["halted"]

    def hits(self) -> Iterator[tuple[float, Ints]]:
        """The subsets that beat the threshold in the last advance, best first."""
        values = self.arrays.hit_values[: self.control["hits"]]
        for hit in np.argsort(-values, kind="stable"):
            yield values[hit], np.flatnonzero(self.arrays.hit_states[hit, : self._n] == IN)

    def counts(self) -> dict[str, int]:
        counts = ended_by(self.arrays.pruned)
        counts["fixed variables"] = int(self.control["fixed"])
        counts["relaxations"] = int(self.control["relaxations"])
        counts["enumerations"] = int(self.control["enumerations"])
        return counts

    def open_bound(self) -> float:
        """The largest bound on the stack, which must not be empty."""
        return float(self.arrays.heads["bound"][: self.control["top"] + 1].max())

    def open_nodes(self, size: int) -> Iterator[tuple[int, int, Subproblem]]:
        """(parent's record, variable branched on, subproblem) for each frame on the stack."""
        heads = self.arrays.heads[: self.control["top"] + 1]
        fields = heads[["parent", "decided", "bound", "share", "depth"]].tolist()
        for state, (parent, decided, bound, share, depth) in zip(
            self.arrays.states, fields, strict=False
        ):
            yield parent, decided, Subproblem(state[: self._n].tobytes(), bound, size, share, depth)

    def records(
        self, start: int, root_state: bytes, incumbent: float, convert: Callable[[float], float]
    ) -> list[NodeRecord]:
        """The nodes visited from number `start` on, with their bounds passed through `convert`."""
        records, states = self.arrays.records[: self.control["records"]], self.arrays.record_states
        return node_records(records, states[:, : self._n], start, root_state, incumbent, convert)


def _fill(record: memory.Record, **fields: float) -> None:
    for name, value in fields.items():
        record[name] = value


def _allocate(n: int, rows: csr_array, limits: Floats, hits: int) -> memory.Arrays:
    width, state_size = padded(n), state_bytes(n)
    deepest = sum(frame_size(padded(m)) for m in range(n + 1)) + 2 * frame_size(width)
    row_of_entry = np.repeat(np.arange(len(limits)), np.diff(rows.indptr))
    ascending, columns = np.lexsort((rows.data, row_of_entry)), rows.tocsc()
    pitch = max(n + -n % SINGLE_LANES, MAX_ENUMERATED_PICKS)
    relaxed = min(width, memory.MAX_RELAXED)
    return memory.Arrays(
        control=np.zeros(1, memory.CONTROL),
        heads=np.zeros(n + 2, memory.HEAD),
        arena=aligned(min(deepest, max(ARENA_DOUBLES, 2 * frame_size(width)))),
        states=np.zeros((n + 2, state_size), np.int8),
        scratch=aligned((scratch.GUARDS[-1] + 1) * pitch).reshape(-1, pitch),
        matrices=aligned(2 * width**2 + 2 * MAX_ENUMERATED_PICKS * (min(width, 600) + 8) ** 2),
        pruned=np.zeros(len(memory.BOUND_NAMES), np.int64),
        hit_values=np.zeros(hits),
        hit_states=np.zeros((hits, state_size), np.int8),
        records=np.zeros(memory.RECORD_CAPACITY, memory.NODE_RECORD),
        record_states=np.zeros((memory.RECORD_CAPACITY, state_size), np.int8),
        row_starts=rows.indptr.astype(np.int64),
        row_variables=rows.indices[ascending].astype(np.int64),
        row_coefficients=rows.data[ascending].astype(float),
        row_limits=limits.astype(float),
        row_multipliers=np.zeros(len(limits)),
        column_starts=columns.indptr.astype(np.int64),
        column_rows=columns.indices.astype(np.int64),
        queue=np.zeros(2 * len(limits), np.int64),
        priced_rows=np.zeros(memory.MAX_ACTIVE_ROWS, memory.PRICED_ROW),
        priced_coefficients=aligned(memory.MAX_ACTIVE_ROWS * relaxed),
        experience=np.zeros(EXPERIENCE_SIZE, memory.EXPERIENCE),
        trials=np.zeros(2 * n + 2, memory.TRIAL),
    )
