"""Bounds that read only the diagonals.

Where second >= first, every pick loses log(second_jj / first_jj) >= 0, and a set of picks loses
at least as much as each of its members: the deletion bound. Where second is the identity,
Hadamard's inequality bounds a determinant by the product of its diagonal.
"""

import math

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.simd import (
    LANES,
    bits,
    larger,
    largest,
    load,
    splat,
    tag,
    tagged,
    total,
    where,
    within,
)
from pyomo_mersp.search.core.memory import (
    DELETION,
    FIRST_DIAGONAL,
    HADAMARD,
    LINEAR,
    SECOND_DIAGONAL,
    Frame,
    Work,
    first,
    second,
    variables,
    vector,
)
from pyomo_mersp.search.core.planes import cost_of_pick, fix_by_plane, rank, tighten
from pyomo_mersp.search.core.scratch import SLOPES, area


@kernel
def screen(work: Work, frame: Frame) -> int:
    """Tighten the frame's bound and mark the variables that it fixes; return how many."""
    control = work.control
    control.work += 60 + 3 * frame.head.m
    marked = 0 if control.invertible else _mark_dependent(work, frame)
    if marked or not (control.ordered or control.single):
        return marked
    if control.single or control.has_linear:
        return _screen_with_slopes(work, frame)

    tighten(frame, frame.head.base, DELETION)
    room = math.exp(frame.head.base - control.threshold)
    diagonal1, diagonal2 = vector(frame, FIRST_DIAGONAL), vector(frame, SECOND_DIAGONAL)
    for j in range(0, frame.head.m, LANES):
        costly = bits(within(j, frame.head.m) & (load(diagonal1, j) * room <= load(diagonal2, j)))
        if costly:
            for lane in range(LANES):
                if costly >> lane & 1:
                    frame.state[variables(frame)[j + lane]] = control.drop_state
                    marked += 1
    return _unless_too_many(work, frame, marked)


@inlined
def _unless_too_many(work: Work, frame: Frame, dropped: int) -> int:
    if dropped > frame.head.m - frame.head.picks:
        tighten(frame, work.control.threshold, DELETION)
    return dropped


@inlined
def _mark_dependent(work: Work, frame: Frame) -> int:
    """With a singular matrix, a variable that has no variance left cannot be chosen."""
    marked = 0
    for i in range(frame.head.m):
        if not vector(frame, FIRST_DIAGONAL)[i] > work.control.tiny_pivot:
            frame.state[variables(frame)[i]] = work.control.drop_state
            marked += 1
    return marked


@inlined
def _screen_with_slopes(work: Work, frame: Frame) -> int:
    control, m = work.control, frame.head.m
    diagonal1, diagonal2 = vector(frame, FIRST_DIAGONAL), vector(frame, SECOND_DIAGONAL)
    control.work += m * (25 + m // 4)
    slopes = area(work, SLOPES)
    for i in range(m):
        slopes[i] = vector(frame, LINEAR)[i] + (math.log(diagonal1[i]) if control.single else 0.0)
    ranking = rank(slopes, m, frame.head.picks)
    bound = frame.head.base + ranking.best_sum
    tighten(frame, bound, HADAMARD if control.single else DELETION)
    slack = bound - control.threshold
    if not slack > 0:
        return 0
    marked = fix_by_plane(work, frame, slopes, ranking, slack)
    if marked or control.single:
        return marked
    for i in range(m):
        if math.log(diagonal2[i] / diagonal1[i]) + cost_of_pick(ranking, slopes[i]) >= slack:
            frame.state[variables(frame)[i]] = control.drop_state
            marked += 1
    return _unless_too_many(work, frame, marked)


@kernel
def pick_is_hopeless(work: Work, frame: Frame, i: int) -> bool:
    """Whether the deletion bound prunes the child that picks i, judged from its diagonals alone."""
    control, m = work.control, frame.head.m
    if control.has_linear or not (control.ordered and control.invertible) or frame.head.picks < 2:
        return False
    control.work += 60 + 2 * m
    diagonal1, diagonal2 = vector(frame, FIRST_DIAGONAL), vector(frame, SECOND_DIAGONAL)
    row1, row2 = first(frame) + i * frame.stride, second(frame) + i * frame.stride
    room = math.exp(frame.head.base - control.threshold)
    costly = splat(0.0)
    for j in range(0, m, LANES):
        minor1 = load(diagonal1, j) * diagonal1[i] - load(row1, j) * load(row1, j)
        minor2 = load(diagonal2, j) * diagonal2[i] - load(row2, j) * load(row2, j)
        other = where(within(j, i), 1.0, where(within(j, i + 1), 0.0, 1.0))
        costly += where(within(j, m) & (minor1 * room <= minor2), other, 0.0)
    return total(costly) > m - frame.head.picks


@kernel
def costliest(frame: Frame, ordered: bool) -> int:
    """The variable to branch on without a relaxation: the one whose pick changes most."""
    diagonal1, diagonal2 = vector(frame, FIRST_DIAGONAL), vector(frame, SECOND_DIAGONAL)
    best = splat(0.0)
    for j in range(0, frame.head.m, LANES):
        ratio = load(diagonal2, j) / load(diagonal1, j)
        score = ratio if ordered else 1 / ratio
        usable = within(j, frame.head.m) & (score < 1e300)
        best = larger(where(usable, tagged(score, j), 0.0), best)
    return tag(largest(best))
