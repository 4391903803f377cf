"""Allocating the memory of a compiled search."""

import numpy as np
from scipy.sparse import csr_array

from pyomo_mersp.numerics.jit.simd import SINGLE_LANES
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.search.core import memory, scratch
from pyomo_mersp.search.core.costs import MAX_ENUMERATED_PICKS

ARENA_DOUBLES = 12_000_000  # a search that outgrows this hands its open nodes back
padded, frame_size, state_bytes = (
    function.py_func  # type: ignore[union-attr]
    for function in (memory.padded, memory.frame_size, memory.state_bytes)
)


def aligned(count: int) -> Floats:
    """Zeros that start on a cache line. Pages that are never touched cost no memory."""
    raw = np.zeros(count + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + count]


def fill(record: memory.Record, **fields: float) -> None:
    for name, value in fields.items():
        record[name] = value


def allocate(
    n: int, rows: csr_array, limits: Floats, hits: int, experience: int = 0
) -> memory.Work:
    width, state_size = padded(n), state_bytes(n)
    deepest = sum(frame_size(padded(m)) for m in range(n + 1)) + 2 * frame_size(width)
    row_of_entry = np.repeat(np.arange(len(limits)), np.diff(rows.indptr))
    ascending, columns = np.lexsort((rows.data, row_of_entry)), rows.tocsc()
    pitch = max(n + -n % SINGLE_LANES, MAX_ENUMERATED_PICKS)
    relaxed = min(width, memory.MAX_RELAXED)
    work = memory.Work(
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
        experience=np.zeros(experience, memory.EXPERIENCE),
        trials=np.zeros(2 * n + 2, memory.TRIAL),
    )
    fill(work.control, n=n, row_count=len(limits), hit_capacity=hits, pitch=pitch)
    fill(work.control, arena_size=len(work.arena))
    return work
