"""The sizes: each variable counts towards one quota, and a plane's maximum keeps to them all."""

import math

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.search.core.memory import POINT, Frame, Record, variables, vector
from pyomo_mersp.search.explorer import FREE, IN, OUT
from pyomo_mersp.search.general.kernel.memory import Work


@inlined
def quota_at(work: Work, frame: Frame, i: int) -> Record:
    return work.quotas[work.quota_of[variables(frame)[i]]]


@kernel
def count_quotas(work: Work, frame: Frame) -> int:
    """Mark the variables that the quotas force; return how many, or -1 if one cannot be met."""
    for q in range(work.control.quotas):
        quota = work.quotas[q]
        quota.free, quota.low, quota.high = 0, quota.fewest, quota.most
    for j in range(work.control.n):
        quota = work.quotas[work.quota_of[j]]
        quota.free += frame.state[j] == FREE
        quota.low -= frame.state[j] == IN
        quota.high -= frame.state[j] == IN
    work.control.work += 6 * work.control.n
    for q in range(work.control.quotas):
        quota = work.quotas[q]
        quota.low, quota.high = max(quota.low, 0), min(quota.high, quota.free)
        if quota.low > quota.high:
            return -1
    marked = 0
    for i in range(frame.head.m):
        quota = quota_at(work, frame, i)
        if frame.state[variables(frame)[i]] == FREE and (
            quota.high == 0 or quota.low == quota.free
        ):
            frame.state[variables(frame)[i]] = IN if quota.high else OUT
            marked += 1
    return marked


@kernel
def rebalance(work: Work, frame: Frame) -> None:
    """Bring the point within the quotas, moving the most undecided entries first."""
    point = vector(frame, POINT)
    for q in range(work.control.quotas):
        quota = work.quotas[q]
        for attempt in range(5):
            quota.mass, spread = 0.0, 1e-30
            for i in range(frame.head.m):
                if work.quota_of[variables(frame)[i]] == q:
                    quota.mass += point[i]
                    spread += point[i] * (1 - point[i])
            missing = min(max(quota.mass, quota.low), quota.high) - quota.mass
            if abs(missing) < 1e-9:
                break
            for i in range(frame.head.m):
                if work.quota_of[variables(frame)[i]] == q:
                    x = point[i]
                    if attempt < 3:
                        x += max(-1.0, min(1.0, missing / spread)) * x * (1 - x)
                    elif missing > 0:
                        x += (1 - x) * missing / (quota.free - quota.mass)
                    else:
                        x += x * missing / quota.mass
                    point[i] = max(0.0, min(1.0, x))


@kernel
def plane_maximum(work: Work, frame: Frame, slopes: Pointer) -> float:
    """The most that slopes @ x can be. Notes in each quota what an entry or an exit displaces."""
    ranked, quota_of, names = work.ranked, work.quota_of, variables(frame)
    for place in range(1, frame.head.m):  # an insertion sort, as the order changes little
        i, k = ranked[place], place
        own = quota_of[names[i]]
        while k > 0:
            other = quota_of[names[ranked[k - 1]]]
            if not (own < other or (own == other and slopes[i] > slopes[ranked[k - 1]])):
                break
            ranked[k] = ranked[k - 1]
            k -= 1
        ranked[k] = i
        work.control.work += 8 + 4 * (place - k)
    total, start = 0.0, 0
    for q in range(work.control.quotas):
        quota, own, taken, best = work.quotas[q], ranked + start, 0, 0.0
        while taken < quota.low or (taken < quota.high and slopes[own[taken]] > 0):
            best += slopes[own[taken]]
            taken += 1
        for k in range(taken, quota.free):
            best += 0 * slopes[own[k]]  # a NaN must spoil the bound
        last_in = slopes[own[taken - 1]] if taken else math.inf
        first_out = slopes[own[taken]] if taken < quota.free else -math.inf
        quota.last_in = last_in if taken == quota.high else min(last_in, 0.0)
        quota.first_out = first_out if taken == quota.low else max(first_out, 0.0)
        quota.best, total, start = best, total + best, start + quota.free
    return total
