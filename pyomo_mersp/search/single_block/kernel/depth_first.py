"""Depth-first branch-and-bound on an explicit stack of frames.

The top frame is the next node. Branching pushes the child that picks a variable, and turns the
frame itself into the child that drops it. So between calls, the stack is exactly the open nodes.
"""

import math

from pyomo_mersp.numerics.jit.compilation import entry_point, inlined, kernel
from pyomo_mersp.search.core.enumeration import enumerate_node
from pyomo_mersp.search.core.frames import copy_state, count_node, drop, pick, report
from pyomo_mersp.search.core.memory import (
    BRANCHED,
    CONSTRAINTS,
    DELETION,
    ENUMERATION,
    FIRST_DIAGONAL,
    INFEASIBLE,
    INHERITED,
    OPEN,
    PRUNED,
    RECORD_CAPACITY,
    SOLVED,
    Frame,
    Work,
    frame_at,
    frame_size,
    padded,
    variables,
    vector,
)
from pyomo_mersp.search.core.planes import tighten
from pyomo_mersp.search.core.rows import propagate, queue_rows
from pyomo_mersp.search.core.scratch import PIVOT_ROWS, area
from pyomo_mersp.search.explorer import FREE
from pyomo_mersp.search.single_block.kernel.deletion import costliest, pick_is_hopeless, screen
from pyomo_mersp.search.single_block.kernel.policy import ENUMERATE, RELAX, choose, learn
from pyomo_mersp.search.single_block.kernel.psi import raise_psi
from pyomo_mersp.search.single_block.kernel.relaxation import Verdict, relax

MAX_REDUCTION_COST = 2e8  # beyond this, LAPACK does it faster when the node is loaded afresh


@entry_point("the search")
def advance(work: Work, work_limit: int) -> int:
    """Search until the stack is empty, a limit is met or there are subsets to report."""
    control = work.control
    while (
        control.top >= 0
        and control.work < work_limit
        and control.nodes < control.node_limit
        and control.hits == 0
        and control.halted == 0
    ):
        _visit(work, frame_at(work, control.top))
    return control.top


@kernel
def _visit(work: Work, frame: Frame) -> None:
    control, head = work.control, frame.head
    child_end = head.offset + frame_size(frame.stride) + frame_size(padded(head.m))
    if child_end > control.arena_size or control.records + 2 > RECORD_CAPACITY:
        control.halted = 1
        return
    relaxations = control.relaxations
    status, verdict = _evaluate(work, frame)
    if status == OPEN:
        control.halted = 1
        return
    psi = head.psi if control.relaxations > relaxations else math.nan
    record = count_node(work, frame, status, psi)
    if status == BRANCHED:
        _branch(work, frame, verdict, record)
    else:
        learn(work)
        control.top -= 1


@kernel
def _evaluate(work: Work, frame: Frame) -> tuple[int, Verdict]:
    """Bound the node and fix variables, again and again, until it is settled or must branch."""
    control, head = work.control, frame.head
    verdict, marked = Verdict(0, 0, math.inf, math.inf), 0
    stale, chosen = False, 0
    if control.row_count and head.decided >= 0 and head.bound > control.threshold:
        queue_rows(work, head.decided)
    while head.bound > control.threshold:
        if control.row_count and (marked or control.pending):
            if not propagate(work, frame):
                head.bound_name = CONSTRAINTS
                return INFEASIBLE, verdict
            marked = 1
        status = _reduce(work, frame) if marked else BRANCHED
        if status != BRANCHED:
            return status, verdict
        if head.picks == 0:
            tighten(frame, head.base, ENUMERATION)
            if head.base > control.threshold:
                report(work, frame, 0, control.pick_state, head.base)
            return SOLVED, verdict
        if head.picks == head.m:
            marked = _mark_all(frame, control.pick_state)
            continue
        marked = screen(work, frame)
        if marked or not head.bound > control.threshold:
            continue

        if stale and frame.state[chosen] == FREE:
            i = 0
            while variables(frame)[i] != chosen:
                i += 1
            return BRANCHED, Verdict(0, i, verdict.pick_bound, verdict.drop_bound)
        action = choose(work, frame)
        if action == ENUMERATE:
            control.enumerations += 1
            if enumerate_node(work, frame):
                head.bound_name = ENUMERATION
                return SOLVED, verdict
        if action != RELAX:
            return BRANCHED, Verdict(0, costliest(frame, control.ordered != 0), math.inf, math.inf)
        raise_psi(work, frame)
        verdict = relax(work, frame)
        marked, chosen = verdict.marked, variables(frame)[verdict.variable]
        # A few fixings seldom change the bound enough to be worth another relaxation.
        stale = marked <= head.m // 5 and frame.state[chosen] == FREE
        if marked == 0 and head.bound > control.threshold:
            return BRANCHED, verdict
    return PRUNED, verdict


@inlined
def _mark_all(frame: Frame, state: int) -> int:
    for i in range(frame.head.m):
        frame.state[variables(frame)[i]] = state
    return frame.head.m


@kernel
def _reduce(work: Work, frame: Frame) -> int:
    """Take the marked variables out of the frame. BRANCHED means that the node lives on."""
    control, head = work.control, frame.head
    drops = picks = 0
    for i in range(head.m):
        drops += frame.state[variables(frame)[i]] == control.drop_state
        picks += frame.state[variables(frame)[i]] == control.pick_state
    if picks > head.picks or drops > head.m - head.picks:
        return INFEASIBLE
    if picks * head.m * head.m > MAX_REDUCTION_COST:
        return OPEN
    control.fixed += drops + picks
    control.work += 4 * head.m + drops * (30 + 3 * head.m) + picks * _pick_cost(head.m)
    for i in range(head.m - 1, -1, -1):
        state = frame.state[variables(frame)[i]]
        if state == control.drop_state:
            drop(frame, i)
        elif state != FREE:
            if not vector(frame, FIRST_DIAGONAL)[i] > control.tiny_pivot:
                return INFEASIBLE
            pick(frame, i, frame, area(work, PIVOT_ROWS), control.tiny_pivot)
    return BRANCHED


@inlined
def _pick_cost(m: int) -> int:
    return 100 + m * (10 + m * 2 // 3)


@inlined
def _branch(work: Work, frame: Frame, verdict: Verdict, record: int) -> None:
    control, head, i = work.control, frame.head, verdict.variable
    variable = variables(frame)[i]
    # Fewer subsets lie on the rarer side, though by less than their count suggests.
    pick_share = head.share * (0.25 + 0.5 * head.picks / head.m)
    head.share -= pick_share
    head.parent, head.decided, head.depth = record, variable, head.depth + 1
    head.bound_name = INHERITED

    below = work.heads[control.top + 1]
    below.offset, below.stride = head.offset + frame_size(frame.stride), padded(head.m - 1)
    below.parent, below.decided, below.depth, below.cold = record, variable, head.depth, head.cold
    below.psi, below.psi_step = head.psi, head.psi_step
    below.bound, below.bound_name, below.share = head.bound, INHERITED, pick_share
    child = frame_at(work, control.top + 1)
    copy_state(frame.state, child.state, control.n)
    child.state[variable], frame.state[variable] = control.pick_state, control.drop_state
    tighten(child, verdict.pick_bound, INHERITED)
    tighten(frame, verdict.drop_bound, INHERITED)

    if control.nodes < control.node_limit and pick_is_hopeless(work, frame, i):
        tighten(child, control.threshold, DELETION)
        count_node(work, child, PRUNED, math.nan)
        drop(frame, i)
        control.work += 60 + 3 * head.m
    else:
        control.work += _pick_cost(head.m)
        pick(frame, i, child, area(work, PIVOT_ROWS), control.tiny_pivot)
        control.top += 1
