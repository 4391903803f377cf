"""One thread's memory for the single-block search, and the way into and out of it."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.search.core import memory
from pyomo_mersp.search.core.allocation import (
    allocate,
    fill,
    frame_size,
    padded,
)
from pyomo_mersp.search.core.transfer import counts, gershgorin_majorant, node_records, restart
from pyomo_mersp.search.explorer import IN, OUT, NodeRecord, Subproblem
from pyomo_mersp.search.single_block.kernel.depth_first import advance
from pyomo_mersp.search.single_block.kernel.policy import ADAPTIVE, EXPERIENCE_SIZE
from pyomo_mersp.search.single_block.reduction import Reduced

TINY_PIVOT = 1e-14


class Workspace:
    action = ADAPTIVE  # the tests force each of the others

    def __init__(self, n: int, rows: csr_array, limits: Floats) -> None:
        self._n = n
        self.arrays = allocate(n, rows, limits, memory.HIT_CAPACITY, EXPERIENCE_SIZE)
        self.control = self.arrays.control[0]
        self._factor = np.random.default_rng(0).normal(size=(memory.FACTOR_RANK, n)) / 2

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

        head = arrays.heads[0]
        restart(arrays, head, subproblem, stride, record)
        fill(head, m=m, picks=node.picks, cold=1, base=base, psi=node.psi, psi_step=0.01)
        rows = int(self.control["row_count"])
        arrays.queue[:rows], arrays.queue[rows:] = np.arange(rows), 1
        fill(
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
            trials=0,
        )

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
        return counts(self.arrays)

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
