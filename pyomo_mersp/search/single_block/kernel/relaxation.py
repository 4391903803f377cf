"""The hNLP bound of a node, by pairwise exchanges between entries of y.

The tangent plane at *any* y bounds the node, so the ascent stops as soon as the node is pruned,
or clearly cannot be.
"""

import math
from typing import NamedTuple

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import (
    LANES,
    Vector,
    larger,
    largest,
    load,
    smaller,
    splat,
    store,
    tag,
    tagged,
    total,
    where,
    within,
)
from pyomo_mersp.numerics.rebalancing import rebalance
from pyomo_mersp.search.core.hnlp import LogDeterminant, move, set_up, write_gradient
from pyomo_mersp.search.core.majorant import tighten_majorant
from pyomo_mersp.search.core.memory import (
    FIRST_DIAGONAL,
    HNLP,
    POINT,
    SECOND_DIAGONAL,
    Frame,
    Work,
    first,
    padded,
    second,
    vector,
)
from pyomo_mersp.search.core.planes import (
    Ranking,
    cost_of_drop,
    cost_of_pick,
    fix_by_plane,
    rank,
    tighten,
)
from pyomo_mersp.search.core.scratch import (
    CURVATURES,
    FIRST_W_DIAGONAL,
    LINEAR_TERM,
    SECOND_W_DIAGONAL,
    SLOPES,
    UPDATE_ROWS,
    area,
    square,
)
from pyomo_mersp.search.single_block.kernel.multipliers import (
    charge,
    move_rows,
    row_curvature,
    select_rows,
)


class Patience(NamedTuple):
    sweeps: int  # for the majorant
    steps: int  # per variable
    gap: float  # give up once the duality gap is this share of the height above the threshold


# A freshly loaded node has no warm start, and its bound is the one that the user sees.
WARM, COLD = Patience(2, 2, 1.2), Patience(30, 20, 0.01)
STEPS_PER_PRICE = 3


class Verdict(NamedTuple):
    """Either some variables were marked, or this is where to branch."""

    marked: int
    variable: int
    pick_bound: float
    drop_bound: float


@kernel
def relax(work: Work, frame: Frame) -> Verdict:
    """Tighten the frame's bound by hNLP; unless that prunes it, fix variables or choose one."""
    control, head, width = work.control, frame.head, padded(frame.head.m)
    patience = COLD if head.cold else WARM
    head.cold = 0
    control.relaxations += 1
    matrix = first(frame) if control.single else second(frame)
    diagonal = vector(frame, FIRST_DIAGONAL if control.single else SECOND_DIAGONAL)
    tighten_majorant(work, frame, matrix, diagonal, patience.sweeps)
    rebalance(head.m, vector(frame, POINT), head.picks, 0.0)

    rows = area(work, UPDATE_ROWS)
    one = LogDeterminant(square(work, 0, width), area(work, FIRST_W_DIAGONAL), rows)
    two = LogDeterminant(square(work, 1, width), area(work, SECOND_W_DIAGONAL), rows)
    gradient = area(work, SLOPES)
    bound, ranking = _ascend(work, frame, one, two, area(work, LINEAR_TERM), gradient, patience)
    tighten(frame, bound, HNLP)
    if not bound > control.threshold:
        return Verdict(0, 0, math.inf, math.inf)
    marked = fix_by_plane(work, frame, gradient, ranking, bound - control.threshold)
    i = _branching_variable(frame, one, two, gradient, ranking)
    slope = gradient[i]
    return Verdict(
        marked, i, bound - cost_of_pick(ranking, slope), bound - cost_of_drop(ranking, slope)
    )


@kernel
def _ascend(
    work: Work,
    frame: Frame,
    one: LogDeterminant,
    two: LogDeterminant,
    linear: Pointer,
    gradient: Pointer,
    patience: Patience,
) -> tuple[float, Ranking]:
    """The bound of the last tangent plane, whose slopes are left in `gradient`."""
    control, m, point = work.control, frame.head.m, vector(frame, POINT)
    value = frame.head.base + set_up(work, frame, one, two, linear)
    rows = select_rows(work, frame) if control.row_count else 0
    largest_w, steps = 1.0, 0
    while True:
        largest_w = max(largest_w, write_gradient(one, two, linear, gradient, m))
        primal = value + _dot(linear, point, m)
        if rows:
            primal += charge(work, rows, m, gradient, (steps + 1) % STEPS_PER_PRICE == 0)
        if steps % 2 == 0 or not primal > control.threshold:
            ranking = rank(gradient, m, frame.head.picks)
            gap = ranking.best_sum - _dot(gradient, point, m)
            rounding = 4e-16 * m * largest_w * largest_w
            control.work += 150 + m * (6 + m // 4)
            settled = gap < max(patience.gap * (primal - control.threshold), 1e-9 + rounding)
            priced = rows == 0 or steps >= 2 * STEPS_PER_PRICE
            bound = primal + gap + rounding
            if not bound > control.threshold or (settled and priced) or steps >= patience.steps * m:
                return bound, ranking
        value += _exchange(work, frame, one, two, gradient, rows)
        steps += 1


@inlined
def _dot(a: Pointer, b: Pointer, m: int) -> float:
    products = splat(0.0)
    for j in range(0, m, LANES):
        products += where(within(j, m), load(a, j) * load(b, j), 0.0)
    return total(products)


@inlined
def _exchange(
    work: Work, frame: Frame, one: LogDeterminant, two: LogDeterminant, gradient: Pointer, rows: int
) -> float:
    """Move mass to the steepest variable from the partner that promises most; return the change
    in the log-determinants."""
    m, width, point = frame.head.m, padded(frame.head.m), vector(frame, POINT)
    single = work.control.single != 0
    steepest = splat(-math.inf)
    for j in range(0, m, LANES):
        can_rise = within(j, m) & (load(point, j) < 1)
        steepest = larger(where(can_rise, tagged(load(gradient, j), j), -math.inf), steepest)
    up = tag(largest(steepest))

    row1, row2 = one.w + up * width, two.w + up * width
    own = one.diagonal[up] ** 2 - two.diagonal[up] ** 2
    curvatures, promise = area(work, CURVATURES), splat(0.0)
    for j in range(0, m, LANES):
        d1, d2, c1 = load(one.diagonal, j), load(two.diagonal, j), load(row1, j)
        c2 = splat(0.0) if single else load(row2, j)
        curvature = larger(own + d1 * d1 - d2 * d2 - 2 * (c1 * c1 - c2 * c2), 1e-12)
        rise = gradient[up] - load(gradient, j)
        steps = smaller(rise / curvature, smaller(load(point, j), 1 - point[up]))
        gain = steps * (rise - 0.5 * curvature * steps)
        promise = larger(where(within(j, m) & (steps > 0), tagged(gain, j), 0.0), promise)
        store(curvatures, j, curvature)
    if not largest(promise) > 0:
        return 0.0
    down = tag(largest(promise))

    rise, reach = gradient[up] - gradient[down], min(point[down], 1 - point[up])
    stiffness = row_curvature(work, rows, m, up, down)
    step = min(rise / (curvatures[down] + stiffness), reach)
    # Towards the edge of the domain the curvature grows, and Newton's step would overshoot.
    step = min(step, 0.9 / (one.diagonal[up] + 1e-30))
    point[up] = 1.0 if step == 1 - point[up] else point[up] + step
    point[down] -= step
    move_rows(work, rows, m, up, down, step)
    work.control.work += 150 + 4 * m
    return math.log(move(work, one, two, m, down, -step, up, step))


@inlined
def _branching_variable(
    frame: Frame, one: LogDeterminant, two: LogDeterminant, gradient: Pointer, ranking: Ranking
) -> int:
    """Score each variable by what the Lagrangian loses if it alone moves to 1, and to 0."""
    best, level = splat(0.0), 0.5 * (ranking.last_in + ranking.first_out)
    for j in range(0, frame.head.m, LANES):
        y, w1, w2 = load(vector(frame, POINT), j), load(one.diagonal, j), load(two.diagonal, j)
        slope = load(gradient, j) - level - (w2 - w1)
        up = larger(rough_log_ratio(1 - (1 - y) * w2, 1 - (1 - y) * w1) - slope * (1 - y), 1e-9)
        down = larger(rough_log_ratio(1 + y * w2, 1 + y * w1) + slope * y, 1e-9)
        score = up * (down + 0.15 * up)
        best = larger(where(within(j, frame.head.m), tagged(score, j), 0.0), best)
    return tag(largest(best))


@inlined
def rough_log_ratio(a: Vector, b: Vector) -> Vector:
    """Roughly log(a / b), by the series of 2 atanh."""
    z = (a - b) / (a + b)
    return z * (2 + z * z * (2 / 3 + z * z * (0.4 + 0.6 * z * z)))
