"""Depth-first branch-and-bound on an explicit stack, as in the single-block kernel.

Branching pushes the child that takes a variable, and turns the node itself into the child that
leaves it out. So between calls, the stack is exactly the open nodes.
"""

import math

from pyomo_mersp.numerics.jit.compilation import entry_point, inlined, kernel
from pyomo_mersp.numerics.jit.vectors import copy_padded
from pyomo_mersp.search.core.frames import copy_state, count_node
from pyomo_mersp.search.core.memory import (
    BRANCHED,
    CONSTRAINTS,
    ENUMERATION,
    INFEASIBLE,
    INHERITED,
    PRUNED,
    RECORD_CAPACITY,
    SOLVED,
    Frame,
    frame_size,
    padded,
    variables,
)
from pyomo_mersp.search.core.memory import Work as SingleWork
from pyomo_mersp.search.core.planes import tighten
from pyomo_mersp.search.explorer import FREE, IN, OUT
from pyomo_mersp.search.general.kernel.cuts import ceiling, propagate, write_levels
from pyomo_mersp.search.general.kernel.enumeration import quota_to_enumerate, rules_out
from pyomo_mersp.search.general.kernel.memory import Memory, Work, frame_at, node_prices, top_frame
from pyomo_mersp.search.general.kernel.pairs import NOBODY, copy_frame, remove, set_ceiling
from pyomo_mersp.search.general.kernel.quotas import count_quotas
from pyomo_mersp.search.general.kernel.relaxation import Verdict, plane_bound, relax

MAX_LONE_SWITCHES = 8  # once the sites are decided, HiGHS is better at more than these


@entry_point("the general search")
def advance(memory: Memory, work_limit: int) -> int:
    """Search until the stack is empty, a limit is met or there is a subset to report."""
    work, single = memory
    control = work.control
    while (
        control.top >= 0
        and control.work < work_limit
        and control.nodes < control.node_limit
        and control.hit == 0
        and control.halted == 0
    ):
        _visit(work, single, top_frame(work, 0))
    return control.top


@kernel
def _visit(work: Work, single: SingleWork, frame: Frame) -> None:
    control, head = work.control, frame.head
    child_offset = head.offset + control.pairs * frame_size(frame.stride)
    child_end = child_offset + control.pairs * frame_size(padded(head.m))
    if child_end > control.arena_size or control.records == RECORD_CAPACITY:
        control.halted = 1
        return
    above = work.heads[(control.top + 1) * control.pairs]
    above.offset, above.stride = child_offset, padded(head.m)
    status, verdict = _evaluate(work, single, frame)
    if control.probing:
        control.halted = 1
        return
    record = count_node(work, frame, status, math.nan)
    if status == BRANCHED:
        _branch(work, frame, verdict, record)
    else:
        control.top -= 1


@kernel
def _evaluate(work: Work, single: SingleWork, frame: Frame) -> tuple[int, Verdict]:
    """Bound the node and fix variables, again and again, until it is settled or must branch."""
    control, head = work.control, frame.head
    verdict, chosen = Verdict(0, NOBODY, math.inf, math.inf), NOBODY
    while head.bound > control.threshold or control.probing:
        if not _propagate(work, frame):
            head.bound_name = CONSTRAINTS
            return INFEASIBLE, verdict
        if head.m == 0:
            tighten(frame, ceiling(work, write_levels(work, frame)), ENUMERATION)
            if head.bound > control.threshold:
                _report(work, frame)
            return SOLVED if head.bound > -math.inf else INFEASIBLE, verdict
        if chosen != NOBODY and frame.state[chosen] == FREE:
            i = 0
            while variables(frame)[i] != chosen:
                i += 1
            return BRANCHED, Verdict(0, i, verdict.bound_if_in, verdict.bound_if_out)
        started = control.work
        verdict = relax(work, frame)
        if verdict.variable == NOBODY:
            head.bound_name = head.bound_name if control.bounding else CONSTRAINTS
            return PRUNED if control.bounding else INFEASIBLE, verdict
        is_for_highs = head.m > MAX_LONE_SWITCHES or control.spread > 0
        if is_for_highs and not _has_free_site(work, frame):
            _report(work, frame)
            return SOLVED, verdict
        q = work.quota_of[variables(frame)[verdict.variable]]
        budget = control.enumeration_budget * (control.work - started)
        if (
            verdict.marked <= head.m // 3
            and control.bounding
            and quota_to_enumerate(work, q, budget)
        ):
            control.enumerations += 1
            if rules_out(work, single, frame, q, plane_bound(work, frame) - control.threshold):
                tighten(frame, control.threshold, ENUMERATION)
                return SOLVED, verdict
        # A few fixings seldom change the bound enough to be worth another relaxation.
        chosen = variables(frame)[verdict.variable] if verdict.marked <= head.m // 3 else NOBODY
    return PRUNED, verdict


@inlined
def _report(work: Work, frame: Frame) -> None:
    copy_state(frame.state, work.hit_state, work.control.n)
    work.control.hit = 1


@inlined
def _has_free_site(work: Work, frame: Frame) -> bool:
    found = False
    for i in range(frame.head.m):
        found |= variables(frame)[i] < work.control.sites
    return found


@kernel
def _propagate(work: Work, frame: Frame) -> bool:
    """Take out the marked variables, and those that the quotas and rows then force."""
    control, marked = work.control, 1
    while marked > 0:
        marked = count_quotas(work, frame)
        if marked < 0:
            return False
        for i in range(frame.head.m - 1, -1, -1):
            state = frame.state[variables(frame)[i]]
            control.fixed += state != FREE
            for pair in range(control.pairs if state != FREE else 0):
                remove(work, top_frame(work, pair), pair, i, state)
        for pair in range(control.pairs):
            set_ceiling(work, pair)
        forced = 0 if control.probing else propagate(work, frame)
        marked = forced or marked
    return marked == 0


@inlined
def _branch(work: Work, frame: Frame, verdict: Verdict, record: int) -> None:
    control, head, variable = work.control, frame.head, variables(frame)[verdict.variable]
    head.share *= 0.5
    head.parent, head.decided, head.depth = record, variable, head.depth + 1
    head.bound_name = INHERITED

    below = work.heads[(control.top + 1) * control.pairs]
    below.stride = padded(head.m)
    below.parent, below.decided, below.depth, below.cold = record, variable, head.depth, head.cold
    below.bound, below.bound_name, below.share = head.bound, INHERITED, head.share
    for pair in range(control.pairs):
        copy_frame(top_frame(work, pair), frame_at(work, control.top + 1, pair))
    copy_padded(control.cuts, node_prices(work, control.top), node_prices(work, control.top + 1))
    control.work += control.pairs * head.m * (head.m // 2 + 10) + control.cuts // 2
    child = frame_at(work, control.top + 1, 0)
    copy_state(frame.state, child.state, control.n)
    child.state[variable], frame.state[variable] = IN, OUT
    tighten(child, verdict.bound_if_in, INHERITED)
    tighten(frame, verdict.bound_if_out, INHERITED)
    control.fixed -= 2  # the two children will count this variable when they remove it
    control.top += 1
