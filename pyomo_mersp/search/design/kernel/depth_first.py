"""The depth-first search on counts, and the entry point."""

import math

from pyomo_mersp.numerics.jit.compilation import entry_point, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.search.design.kernel.exchange import descend
from pyomo_mersp.search.design.kernel.information import (
    differentiate,
    factorise,
    list_variables,
)
from pyomo_mersp.search.design.kernel.memory import (
    BRANCHED,
    EXCHANGE,
    HIGH,
    INFEASIBLE,
    LOW,
    OPEN,
    PLANE,
    POINT,
    PRICES,
    PRUNED,
    SOLVED,
    Work,
    part,
)
from pyomo_mersp.search.design.kernel.relaxation import ROOT_STEPS, relax, set_slopes
from pyomo_mersp.search.explorer import FREE, IN, OUT

WHOLE = 1e-4


@kernel
def _propagate(work: Work) -> int:
    """Narrow the ranges by the size and the rows. Return how many are left open, or -1."""
    c, problem, room = work.control, work.problem, work.face.excess
    low, high, changed, free = part(work, LOW), part(work, HIGH), True, 0
    while changed:
        spare, surplus, changed, free = c.most, -c.fewest, False, 0
        for r in range(c.rows):
            room[r] = problem.limits[r]
        for v in range(c.variables):
            if high[v] != 0 or low[v] != 0:
                spare -= problem.counted[v] * low[v]
                surplus += problem.counted[v] * high[v]
                for e in range(problem.column_starts[v], problem.column_starts[v + 1]):
                    entry = problem.entries[e]
                    room[problem.entry_rows[e]] -= entry * (low[v] if entry > 0 else high[v])
        for r in range(c.rows):
            if room[r] < 0:
                return -1
        if spare < 0 or surplus < 0:
            return -1
        for v in range(c.variables):
            span = high[v] - low[v]
            if span > 0:
                up, down = (spare, surplus) if problem.counted[v] else (span, span)
                for e in range(problem.column_starts[v], problem.column_starts[v + 1]):
                    entry, left = problem.entries[e], room[problem.entry_rows[e]]
                    if abs(entry) * span > left:
                        reach = float(int(left / abs(entry)))
                        up, down = (min(up, reach), down) if entry > 0 else (up, min(down, reach))
                if min(up, down) < span:
                    low[v], high[v] = high[v] - min(down, span), low[v] + min(up, span)
                    changed = True
                    if low[v] > high[v]:
                        return -1
                free += low[v] < high[v]
        c.work += 6 * c.variables + 4 * problem.column_starts[c.variables]
    return free


@kernel
def _choose(work: Work) -> tuple[int, float]:
    """The listed variable to branch on, or -1, and the most that its lower child allows.
    A point that is whole and good enough becomes a hit."""
    c, own = work.control, work.listed
    best, best_score, best_cut, whole, value = -1, -1.0, 0.0, True, c.value
    for j in range(c.listed):
        x = min(max(own.x[j], own.low[j]), own.high[j])
        value += x * work.problem.profits[own.variable[j]]
        if own.low[j] < own.high[j]:
            cut = min(float(math.floor(x + WHOLE)), own.high[j] - 1)
            share = max(x - cut, 0.0)
            fractional = WHOLE < share < 1 - WHOLE
            whole = whole and not fractional
            # Mostly by what the lower child loses, as the upper one uses up a run in any case.
            score = share * (share * (1 - share) * own.leverage[j] * own.gradient[j] + 1e-9)
            if own.counted[j] == 0 and fractional:
                score = 1e100 * share
            if best < 0 or score > best_score:
                best, best_score, best_cut = j, score, cut
    if whole and best >= 0 and value > c.threshold:
        _report(work, part(work, POINT))
    return best, best_cut


@kernel
def _report(work: Work, x: Pointer) -> None:
    work.control.hit = 1
    for v in range(work.control.variables):
        work.design[v] = x[v]


@kernel
def _settle(work: Work, head: Pointer, budget: int) -> tuple[int, int, float]:
    """A status, with the variable and the cut if it is BRANCHED."""
    c, low = work.control, part(work, LOW)
    while True:
        free = _propagate(work)
        if free < 0:
            return INFEASIBLE, -1, 0.0
        if free == 0:
            head.steps = ROOT_STEPS
            for v in range(c.variables):
                part(work, POINT)[v] = low[v]
            for r in range(c.rows):
                part(work, PRICES)[r] = 0.0
        list_variables(work, -math.inf)
        status = relax(work, head, budget)
        if status != BRANCHED:
            return status, -1, 0.0
        if free == 0:
            _report(work, low)
            return SOLVED, -1, 0.0
        if c.favourite >= 0 and low[c.favourite] < part(work, HIGH)[c.favourite]:
            return BRANCHED, c.favourite, low[c.favourite]
        j, cut = _choose(work)
        if j >= 0:
            return BRANCHED, work.listed.variable[j], cut


@kernel
def _record(work: Work, head: Pointer, status: int, relaxed: bool) -> None:
    c, low, high = work.control, part(work, LOW), part(work, HIGH)
    record, state = work.records[c.records], work.record_states + c.records * c.variables
    record.parent, record.variable, record.relation = head.parent, head.variable, head.relation
    record.side, record.bound = head.side, head.bound
    record.status, record.relaxed = status, relaxed
    for v in range(c.variables):
        state[v] = int(low[v]) if low[v] == high[v] and OUT <= low[v] <= IN else FREE
    c.records += 1


@kernel
def _branch(work: Work, head: Pointer, v: int, cut: float) -> None:
    """The lower child takes the node's place, and the upper one goes on top."""
    c, below = work.control, part(work, LOW)
    low, high = below[v], part(work, HIGH)[v]
    c.top += 1
    above, upper = part(work, LOW), work.heads[c.top]
    for k in range(PRICES * c.variables + c.rows):
        above[k] = below[k]
    above[v], below[HIGH * c.variables + v] = cut + 1, cut
    upper.depth = head.depth = head.depth + 1
    upper.share = head.share = head.share / 2
    upper.parent = head.parent = c.records - 1
    upper.variable = head.variable = v
    upper.steps = head.steps = 0
    upper.bound, upper.side, head.side = head.bound, cut + 1, cut
    upper.relation, head.relation = int(cut + 1 < high), -int(cut > low)


@entry_point("the design search")
def advance(work: Work, budget: int) -> int:
    """Do the task until the work reaches `budget`. Return 0 if the search cannot go on."""
    c = work.control
    if c.task == EXCHANGE:
        descend(work, budget)
        return 0
    if c.task == PLANE:
        list_variables(work, -math.inf)
        factorise(work, work.listed.x)
        differentiate(work)
        set_slopes(work)
        return 0
    c.hit = 0
    while 0 <= c.top < c.levels - 1 and c.nodes < c.node_limit and c.records < c.record_room:
        if c.hit or c.work >= budget:
            return 1
        head = work.heads[c.top]
        status, v, cut, relaxed = PRUNED, -1, 0.0, not head.bound <= c.cutoff
        if relaxed:
            status, v, cut = _settle(work, head, budget)
        if status != OPEN:
            if c.recording:
                _record(work, head, status, relaxed)
            c.nodes += 1
            c.pruned += relaxed and status == PRUNED
            c.inherited += not relaxed
            if status == BRANCHED:
                _branch(work, head, v, cut)
            else:
                c.top -= 1
    return 0
