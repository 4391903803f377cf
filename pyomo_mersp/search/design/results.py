"""What a slice of the design search leaves behind, in the driver's terms."""

import math
from typing import Any

import numpy as np

from pyomo_mersp.search.design.kernel import memory
from pyomo_mersp.search.design.ranges import with_box
from pyomo_mersp.search.design.workspace import Workspace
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

RELAXATION = "continuous design"
COUNTS = {
    f"pruned by {RELAXATION}": "pruned",
    f"pruned by {INHERITED_BOUND}": "inherited",
    "fixed variables": "fixed",
    "Newton steps": "steps",
}


def outcome_of(space: Workspace, loaded: Subproblem, record: bool, incumbent: float) -> Outcome:
    model, control = space.model, space.control
    counts = {name: int(control[key]) for name, key in COUNTS.items() if control[key]}
    outcome = Outcome(int(control["nodes"]), counts=counts)

    def add_record(head: Any, status: Any, name: str, order: int, *fixed: Any) -> None:
        parent, variable, relation, side, bound = head
        edge = Decision(int(model.positions[variable]), int(side), relation)
        bound = -math.inf if status == "infeasible" else model.objective(bound + space.shift)
        rest = status, bound, name, order, incumbent, math.nan
        outcome.records.append(NodeRecord(parent, edge if variable >= 0 else None, *rest, *fixed))

    visits = space.work.records[: control["records"]]
    for order, (status, relaxed, *head) in enumerate(visits.tolist()):
        name, fixed = RELAXATION if relaxed else INHERITED_BOUND, _fixed(space, loaded, order)
        add_record(head, memory.STATUS_NAMES[status], name, order, *fixed)
    for level, (depth, steps, *head, share) in enumerate(
        space.work.heads[: control["top"] + 1].tolist()
    ):
        lower, upper, *hint = (space.part(level, which).copy() for which in range(4))
        bound = model.objective(head[-1] + space.shift)
        child = loaded._replace(bound=bound, share=share, depth=depth, hint=[*hint, steps])
        root = model.lower, model.upper
        outcome.unfinished.append(with_box(child, model.positions, (lower, upper), root))
        if record:
            outcome.unfinished_records.append(len(outcome.records))
            add_record(head, "open", INHERITED_BOUND, -1)
    return outcome


def _fixed(space: Workspace, loaded: Subproblem, order: int) -> list[tuple[int, ...]]:
    """The positions that this visit fixed at 1, and those that it fixed at 0."""
    visit, positions = space.work.records[order], space.model.positions
    if visit["status"] != memory.BRANCHED:
        return []
    states = space.work.record_states[:, : space.count]
    start = np.frombuffer(loaded.state.ljust(positions[-1] + 1, bytes([FREE])), np.int8)
    was_free = (states[visit["parent"]] if order else start[positions]) == FREE
    was_free[visit["variable"]] &= order == 0
    return [tuple(positions[was_free & (states[order] == end)].tolist()) for end in (IN, OUT)]
