"""Into and out of a compiled stack of frames, for this search and the general one."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.search.core import memory
from pyomo_mersp.search.explorer import (
    FREE,
    IN,
    INHERITED_BOUND,
    OUT,
    Decision,
    NodeRecord,
    Outcome,
    Subproblem,
)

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


def gershgorin_majorant(matrix: Floats) -> Floats:
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-30))
    return (1 + 1e-12) * scale * (np.abs(matrix) @ (1 / scale)) + 1e-30


def node_records(
    records: np.ndarray,
    states: np.ndarray,
    start: int,
    root_state: bytes,
    incumbent: float,
    convert: Callable[[float], float] = float,
) -> list[NodeRecord]:
    """The nodes visited from number `start` on, with their bounds passed through `convert`."""
    rows, width = records[start:], states.shape[1]
    own, before = states[start : len(records)], states[rows["parent"]]
    before[rows["parent"] < 0] = np.frombuffer(
        root_state.ljust(width, bytes([FREE])), np.int8, width
    )
    changed = (own != before) & (np.arange(width) != rows["decided"][:, None])
    fixed: dict[tuple[int, int], tuple[int, ...]] = {}
    for row, position, value in zip(
        *np.array([*np.nonzero(changed), own[changed]]).tolist(), strict=True
    ):
        fixed[row, value] = (*fixed.get((row, value), ()), position)
    return [
        NodeRecord(
            parent,
            Decision(decided, own.item(row, decided)) if decided >= 0 else None,
            memory.STATUS_NAMES[status],
            -math.inf if status == memory.INFEASIBLE else convert(bound),
            memory.BOUND_NAMES[name],
            start + row,
            incumbent,
            psi,
            fixed.get((row, IN), ()),
            fixed.get((row, OUT), ()),
        )
        for row, (parent, decided, status, name, bound, psi) in enumerate(rows.tolist())
    ]


def record_open_node(
    outcome: Outcome, parent: int, decided: int, child: Subproblem, incumbent: float
) -> None:
    decision = Decision(decided, child.state[decided]) if decided >= 0 else None
    outcome.unfinished_records.append(len(outcome.records))
    outcome.records.append(
        NodeRecord(parent, decision, "open", child.bound, INHERITED_BOUND, -1, incumbent, math.nan)
    )


def ended_by(pruned: np.ndarray) -> dict[str, int]:
    counts = zip(memory.BOUND_NAMES, pruned.tolist(), strict=True)
    return {f"pruned by {name}": count for name, count in counts if count}
