"""What a slice of the design search leaves behind, in the driver's terms."""

import math
from typing import Any

import numpy as np

from pyomo_mersp.search.design.kernel import memory
from pyomo_mersp.search.design.ranges import with_box
from pyomo_mersp.search.design.workspace import Workspace
from pyomo_mersp.search.explorer import (
    FREE,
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

    visits, fixed = (
        space.work.records[: control["records"]],
        _fixed(space, loaded) if record else [],
    )
    for order, (status, relaxed, *head) in enumerate(visits.tolist()):
        name = RELAXATION if relaxed else INHERITED_BOUND
        add_record(head, memory.STATUS_NAMES[status], name, order, *map(tuple, fixed[order]))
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


def _fixed(space: Workspace, loaded: Subproblem) -> list[tuple[list[int], list[int]]]:
    """For each visit that branched, the positions that it fixed at 1, and those fixed at 0."""
    visits, positions = space.work.records[: space.control["records"]], space.model.positions
    states = space.work.record_states[: len(visits), : space.count]
    was_free = states[visits["parent"][1:]] == FREE
    was_free[range(len(was_free)), visits["variable"][1:]] = False
    start = np.frombuffer(loaded.state.ljust(positions[-1] + 1, bytes([FREE])), np.int8)
    was_free = np.vstack([start[positions] == FREE, was_free])
    new = np.nonzero(was_free & (states != FREE) & (visits["status"] == memory.BRANCHED)[:, None])
    fixed: list[tuple[list[int], list[int]]] = [([], []) for _ in range(len(visits))]
    for order, position, state in np.c_[new[0], positions[new[1]], states[new]].tolist():
        fixed[order][state == OUT].append(position)
    return fixed
