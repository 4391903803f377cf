"""Into and out of a compiled stack of frames, for this search and the general one."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.search.core import memory
from pyomo_mersp.search.core.allocation import fill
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


def restart(
    work: Any, head: memory.Record, subproblem: Subproblem, stride: int, record: bool
) -> None:
    """Make `head` that of the only node, and set the counts of any search's memory to zero."""
    fill(head, offset=0, stride=stride, parent=-1, decided=-1, bound_name=memory.INHERITED)
    fill(head, bound=subproblem.bound, share=subproblem.share, depth=subproblem.depth)
    fill(work.control, top=0, nodes=0, work=0, halted=0, recording=record, records=0)
    fill(work.control, fixed=0, relaxations=0, enumerations=0)
    work.pruned[:] = 0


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


def counts(work: Any) -> dict[str, int]:
    """The statistics of any search's memory since `restart`."""
    pruned, control = zip(memory.BOUND_NAMES, work.pruned.tolist(), strict=True), work.control[0]
    return {f"pruned by {name}": count for name, count in pruned if count} | {
        "fixed variables": max(int(control["fixed"]), 0),
        "relaxations": int(control["relaxations"]),
        "enumerations": int(control["enumerations"]),
    }
