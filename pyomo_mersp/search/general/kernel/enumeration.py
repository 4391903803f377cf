"""Closing a relaxed node by trying its subsets, with the single-block kernel's enumeration.

The priced objective is the relaxation's plane, less weight * shortfall for each pair, where the
shortfall is how far the pair lies below its own tangent. So a subset can beat the threshold only
if, for some pair, the plane less the *total* weight times that pair's shortfall does. That is a
single-block problem. The few subsets that pass it are then held against every cut.
"""

import math

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.search.core.costs import MAX_ENUMERATION_COST, enumeration_cost
from pyomo_mersp.search.core.enumeration import enumerate_node
from pyomo_mersp.search.core.frames import drop
from pyomo_mersp.search.core.memory import LINEAR, POINT, Frame, state_bytes, variables, vector
from pyomo_mersp.search.core.memory import Work as SingleWork
from pyomo_mersp.search.explorer import FREE, IN
from pyomo_mersp.search.general.kernel.cuts import ceiling, write_levels
from pyomo_mersp.search.general.kernel.memory import (
    GRADIENT,
    SLOPES,
    Work,
    area,
    frame_at,
    pair_area,
    top_frame,
)
from pyomo_mersp.search.general.kernel.pairs import copy_frame, remove


@kernel
def quota_to_enumerate(work: Work, q: int, budget: float) -> bool:
    """Whether enumerating quota q costs less than the budget."""
    quota, filters, cost = work.quotas[q], 0, 0.0
    frame = top_frame(work, 0)
    quota.taken = quota.left = 0
    for i in range(frame.head.m):
        if work.quota_of[variables(frame)[i]] == q:
            quota.taken += frame.state[variables(frame)[i]] == IN
            quota.left += frame.state[variables(frame)[i]] == FREE
    for pair in range(work.control.pairs):
        filters += work.pairs[pair].quota == q and work.pairs[pair].weight > 0
    for count in range(quota.low - quota.taken, quota.high - quota.taken + 1):
        cost += enumeration_cost(quota.left, count, True) if 0 < count < quota.left else math.inf
    return filters > 0 and filters * cost < min(budget, MAX_ENUMERATION_COST)


@kernel
def rules_out(work: Work, single: SingleWork, frame: Frame, q: int, slack: float) -> bool:
    """Whether no choice in quota q will do. The plane in GRADIENT is `slack` too high to prune."""
    control, quota, weight = work.control, work.quotas[q], 0.0
    for pair in range(control.pairs):
        weight += work.pairs[pair].weight * (work.pairs[pair].quota == q)
    for pair in range(control.pairs):
        own = work.pairs[pair]
        if own.quota != q or not own.weight > 0:
            continue
        for count in range(quota.low - quota.taken, quota.high - quota.taken + 1):
            trial = _filter(work, frame, pair, q, weight, (slack - quota.best) / weight)
            trial.head.picks = count if own.sign > 0 else quota.left - count
            inner = single.control
            inner.pick_state, inner.drop_state = own.pick_state, 1 - own.pick_state
            inner.hits = inner.work = 0
            complete = enumerate_node(single, trial)
            control.work += inner.work
            if not complete:
                return False
            for hit in range(inner.hits):
                state = single.hit_states + hit * state_bytes(control.n)
                shortfall = (slack - quota.best) / weight - single.hit_values[hit]
                if _survives(work, frame, q, state, pair, shortfall, weight):
                    return False
    return True


@inlined
def _filter(work: Work, frame: Frame, pair: int, q: int, weight: float, offset: float) -> Frame:
    """A frame, above the stack, for offset + gradient @ x / weight - the pair's shortfall."""
    own, trial = work.pairs[pair], frame_at(work, work.control.top + 1, pair)
    copy_frame(top_frame(work, pair), trial)
    slopes, point = pair_area(work, pair, SLOPES), vector(frame, POINT)
    trial.head.base += offset - own.value + own.error
    for i in range(frame.head.m - 1, -1, -1):
        trial.head.base += slopes[i] * point[i]
        state = frame.state[variables(frame)[i]]
        if work.quota_of[variables(frame)[i]] == q:
            extra = area(work, GRADIENT)[i] / weight - slopes[i]
            vector(trial, LINEAR)[i] += own.sign * extra
            trial.head.base += (extra if own.sign < 0 else 0.0) + 1e-14 * abs(extra)
            if state != FREE:
                remove(work, trial, pair, i, state)
        else:
            trial.head.base += abs(slopes[i])  # only the trace of an identity row
            drop(trial, i)
    return Frame(trial.head, trial.data, trial.stride, frame.state)


@kernel
def _survives(
    work: Work, frame: Frame, q: int, state: Pointer, pair: int, shortfall: float, weight: float
) -> bool:
    control, m, point = work.control, frame.head.m, vector(frame, POINT)
    if work.quotas[q].free < m:
        return True
    levels = write_levels(work, frame)
    for i in range(m):
        level = levels[variables(frame)[i]] = state[variables(frame)[i]]
        shortfall += level * area(work, GRADIENT)[i] / weight
        for other in range(control.pairs):
            levels[control.n + other] += pair_area(work, other, SLOPES)[i] * (level - point[i])
    for other in range(control.pairs):
        levels[control.n + other] += work.pairs[other].error
    levels[control.n + pair] -= shortfall - 1e-14 * m * abs(shortfall)
    control.work += 4 * control.n + 3 * m * control.pairs
    for other in range(control.pairs):
        if other == pair:
            continue
        if ceiling(work, levels) <= control.threshold:
            return False
        trial = frame_at(work, control.top + 1, other)
        copy_frame(top_frame(work, other), trial)
        for i in range(m - 1, -1, -1):
            remove(work, trial, other, i, state[variables(frame)[i]])
        levels[control.n + other] = trial.head.base
    return not ceiling(work, levels) <= control.threshold
