"""Bounds and fixings from a plane above the objective: the paper's closed-form dual."""

import math
from typing import NamedTuple

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import (
    LANES,
    larger,
    largest,
    load,
    smaller,
    smallest,
    splat,
    total,
    where,
    within,
)
from pyomo_mersp.search.core.memory import Frame, Work, variables


class Ranking(NamedTuple):
    best_sum: float  # of the `picks` largest slopes
    last_in: float  # the smallest of them
    first_out: float  # the largest of the others


@kernel
def rank(slopes: Pointer, m: int, picks: int) -> Ranking:
    """For 0 < picks < m. Counts comparisons in place of sorting, which has no branches to miss."""
    last_in, first_out, not_a_number = splat(math.inf), splat(-math.inf), splat(0.0)
    for j in range(0, m, LANES):
        own, above, above_odd = load(slopes, j), splat(0.0), splat(0.0)
        for i in range(1, m, 2):
            above += where(own < slopes[i - 1], 1.0, 0.0)
            above_odd += where(own < slopes[i], 1.0, 0.0)
        if m & 1:
            above += where(own < slopes[m - 1], 1.0, 0.0)
        above += above_odd
        last_in = smaller(where(within(j, m) & (above < picks), own, math.inf), last_in)
        first_out = larger(where(within(j, m) & (above >= picks), own, -math.inf), first_out)
        not_a_number += where(within(j, m), own - own, 0.0)
    level = smallest(last_in)
    excess, reaching = not_a_number, splat(0.0)
    for j in range(0, m, LANES):
        reaches = within(j, m) & (load(slopes, j) >= level)
        excess += where(reaches, load(slopes, j) - level, 0.0)
        reaching += where(reaches, 1.0, 0.0)
    tied = total(reaching) > picks
    return Ranking(picks * level + total(excess), level, level if tied else largest(first_out))


@inlined
def cost_of_pick(ranking: Ranking, slope: float) -> float:
    """Here and in `cost_of_drop`, a quota of the general kernel also serves as the ranking."""
    return max(ranking.last_in - slope, 0.0)


@inlined
def cost_of_drop(ranking: Ranking, slope: float) -> float:
    return max(slope - ranking.first_out, 0.0)


@kernel
def fix_by_plane(work: Work, frame: Frame, slopes: Pointer, ranking: Ranking, slack: float) -> int:
    """Mark each variable whose other value would cost the whole slack; return how many."""
    marked = 0
    for i in range(frame.head.m):
        if cost_of_pick(ranking, slopes[i]) >= slack:
            frame.state[variables(frame)[i]] = work.control.drop_state
            marked += 1
        elif cost_of_drop(ranking, slopes[i]) >= slack:
            frame.state[variables(frame)[i]] = work.control.pick_state
            marked += 1
    return marked


@inlined
def tighten(frame: Frame, bound: float, name: int) -> None:
    if bound < frame.head.bound:
        frame.head.bound, frame.head.bound_name = bound, name
