"""The bound of a node: the priced cuts, with each entropy replaced by its hNLP function.

That sum is concave, so its tangent plane bounds the node at *any* point and prices. The ascent
stops as soon as the node is pruned, or clearly cannot be.
"""

import math
from typing import NamedTuple

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.simd import LANES, load, splat, store
from pyomo_mersp.numerics.jit.vectors import copy_padded
from pyomo_mersp.search.core.memory import HNLP, POINT, Frame, variables, vector
from pyomo_mersp.search.core.planes import cost_of_drop, cost_of_pick, tighten
from pyomo_mersp.search.explorer import IN, OUT
from pyomo_mersp.search.general.kernel import cuts, pairs
from pyomo_mersp.search.general.kernel.cuts import ERROR_PER_TERM, add_multiple, column, priced_sum
from pyomo_mersp.search.general.kernel.memory import (
    BEST_GRADIENT,
    CENTRE,
    CHANGE,
    CURVATURE,
    DIAGONAL_ONE,
    DIAGONAL_TWO,
    FIXED_PART,
    GRADIENT,
    PRICE,
    SIZE,
    SLOPES,
    STIFFNESS,
    VALUE,
    Work,
    area,
    cut_area,
    pair_area,
)
from pyomo_mersp.search.general.kernel.pairs import NOBODY
from pyomo_mersp.search.general.kernel.quotas import plane_maximum, quota_at, rebalance

# By how cold a node is: sweeps for the majorant, steps per variable, and the duality gap at which
# to give up, as a share of the height above the threshold.
WARM, RELOADED, COLD = range(3)
SWEEPS, STEPS, GAPS = (2, 12, 30), (3, 5, 20), (1.0, 0.3, 0.01)
STEPS_PER_PRICE = 2
HASTE = 8.0
LEAST_PROGRESS = 0.5  # of the bound over a window of steps, as a share of that duality gap
UNMET = -1e-300  # without an objective, a bound below this shows that the rows cannot be met


class Verdict(NamedTuple):
    """Some variables were marked, or else this is where to branch. NOBODY: the node is closed."""

    marked: int
    variable: int
    bound_if_in: float
    bound_if_out: float


@kernel
def relax(work: Work, frame: Frame) -> Verdict:
    control, m, cold = work.control, frame.head.m, frame.head.cold
    control.relaxations += 1
    frame.head.cold = WARM
    rebalance(work, frame)
    for pair in range(control.pairs):
        pairs.set_up(work, pair, vector(frame, POINT), SWEEPS[cold])
    control.bounding = control.threshold > -math.inf or control.probing != 0
    cuts.select_cuts(work, frame)
    scale = _typical_curvature(work, frame)
    cuts.set_stiffness(work, frame, scale)
    for i in range(m):
        work.ranked[i] = i
    threshold = control.threshold if control.bounding else UNMET
    bound = _ascend(work, frame, threshold, STEPS[cold] * m + 10, GAPS[cold], scale)
    cuts.keep_prices(work)
    if control.bounding:
        tighten(frame, bound, HNLP)
    if bound <= threshold or control.probing:
        return Verdict(0, NOBODY, math.inf, math.inf)

    slopes, marked = area(work, BEST_GRADIENT), 0
    plane_maximum(work, frame, slopes)
    for i in range(m):
        if bound - cost_of_pick(quota_at(work, frame, i), slopes[i]) <= threshold:
            frame.state[variables(frame)[i]] = OUT
            marked += 1
        elif bound - cost_of_drop(quota_at(work, frame, i), slopes[i]) <= threshold:
            frame.state[variables(frame)[i]] = IN
            marked += 1
    i = _branching_variable(work, frame)
    quota, top = quota_at(work, frame, i), bound if control.bounding else math.inf
    return Verdict(
        marked, i, top - cost_of_pick(quota, slopes[i]), top - cost_of_drop(quota, slopes[i])
    )


@kernel
def _typical_curvature(work: Work, frame: Frame) -> float:
    """The scale of the objective's slopes, among the variables that are in play."""
    control, m, point = work.control, frame.head.m, vector(frame, POINT)
    if not control.bounding:
        return 1.0
    price, start = cut_area(work, PRICE), control.priced_rows
    for group in range(control.priced_groups):
        for k in range(start, work.group_ends[group]):
            price[k] = 1 / (work.group_ends[group] - start)
        start = work.group_ends[group]
    _write_gradient(work, m)
    mass = bend = mean = square = 0.0
    for i in range(m):
        share, slope = point[i] * (1 - point[i]) + 0.01, area(work, GRADIENT)[i]
        mass, mean, square = mass + share, mean + share * slope, square + share * slope * slope
        for pair in range(control.pairs):
            one, two = (
                pair_area(work, pair, DIAGONAL_ONE)[i],
                pair_area(work, pair, DIAGONAL_TWO)[i],
            )
            bend += share * work.pairs[pair].weight * (one * one - two * two)
    scale = max(bend, 0.0) / mass + math.sqrt(max(square / mass - 0.999 * (mean / mass) ** 2, 0.0))
    gap = frame.head.bound - control.threshold
    return scale if scale > 0 else gap if 0 < gap < math.inf else 1.0


@kernel
def _ascend(
    work: Work, frame: Frame, threshold: float, most_steps: int, patience: float, scale: float
) -> float:
    """The least bound that was met on the way. Its slopes are left in BEST_GRADIENT."""
    control, m = work.control, frame.head.m
    gradient, best, idle = area(work, GRADIENT), math.inf, 0
    for i in range(m):
        area(work, BEST_GRADIENT)[i] = 0.0
    earlier, window, stiffness = math.inf, 8 + m // 4, cut_area(work, STIFFNESS)
    for step in range(most_steps):
        control.moves = step
        bound = plane_bound(work, frame)
        estimate = control.estimate
        if bound < best:
            best = bound
            copy_padded(m, gradient, area(work, BEST_GRADIENT))
        height = estimate - threshold if threshold > -math.inf else scale
        if (
            not best > threshold
            or bound != bound
            or best - estimate < patience * height
            or idle > 5
        ):
            break
        if step % window == window - 1:
            if (
                earlier - best
                < LEAST_PROGRESS * (best - threshold if threshold > -math.inf else scale) * patience
            ):
                break
            earlier = best
        if step % STEPS_PER_PRICE == 0:
            copy_padded(control.priced, cut_area(work, PRICE), cut_area(work, CENTRE))
        idle = 0 if _exchange(work, frame) else idle + 1
        # If the point cannot move, the gap is the fault of the prices, such as one that a big-M
        # row earned before its binary was fixed. So they take ever longer steps.
        for k in range(control.priced if idle > 1 else 0):
            stiffness[k] = min(HASTE * stiffness[k], 1e100)
    return best


@kernel
def plane_bound(work: Work, frame: Frame) -> float:
    """Price the cuts at the point, and maximise the tangent plane, which is left in GRADIENT."""
    control, m, gradient = work.control, frame.head.m, area(work, GRADIENT)
    cuts.write_values(work, m)
    control.estimate = cuts.set_prices(work)
    _write_gradient(work, m)
    bound = priced_sum(work, cut_area(work, VALUE)) + plane_maximum(work, frame, gradient)
    bound += ERROR_PER_TERM * (2 + control.moves // 4) * priced_sum(work, cut_area(work, SIZE))
    for i in range(m):
        bound -= gradient[i] * vector(frame, POINT)[i]
    for pair in range(control.pairs):
        bound += work.pairs[pair].weight * work.pairs[pair].error
    return bound


@kernel
def _write_gradient(work: Work, m: int) -> None:
    gradient = area(work, GRADIENT)
    for i in range(m):
        gradient[i] = priced_sum(work, column(work, i))
    for pair in range(work.control.pairs):
        weight = work.pairs[pair].weight = priced_sum(work, column(work, m + pair))
        slopes = pair_area(work, pair, SLOPES)
        for j in range(0, m if weight > 0 else 0, LANES):
            store(gradient, j, load(gradient, j) + weight * load(slopes, j))
    work.control.work += m * (12 + work.control.priced // 3)


@kernel
def _exchange(work: Work, frame: Frame) -> bool:
    """Move mass between two variables of a quota, or between one and the quota's slack."""
    control, m, point = work.control, frame.head.m, vector(frame, POINT)
    up, down, bend = _best_move(work, frame)
    if up == down:
        return False
    quota = quota_at(work, frame, max(up, down))
    reach = min(
        1 - point[up] if up != NOBODY else quota.mass - quota.low,
        point[down] if down != NOBODY else quota.high - quota.mass,
    )
    for pair in range(control.pairs):
        reach = min(reach, pairs.safe_step(work, pair, up, down))
    step = _step_length(work, m, up, down, bend, reach)
    if not step > 0:
        return False
    for i, change in ((up, step), (down, -step)):
        if i != NOBODY:
            point[i] = 1.0 if change == 1 - point[i] else point[i] + change
            quota.mass += change
            add_multiple(work, cut_area(work, FIXED_PART), change, column(work, i))
    for pair in range(control.pairs):
        pairs.exchange(work, pair, m, up, down, step)
    return True


@kernel
def _best_move(work: Work, frame: Frame) -> tuple[int, int, float]:
    """(up, down, the entropies' curvature): the steepest variable, and its best partner."""
    control, m, point = work.control, frame.head.m, vector(frame, POINT)
    gradient, names = area(work, GRADIENT), variables(frame)
    up, down, widest = NOBODY, NOBODY, 0.0
    for q in range(control.quotas):
        quota, riser, faller = work.quotas[q], NOBODY, NOBODY
        highest = 0.0 if quota.mass > quota.low + 1e-9 else -math.inf
        lowest = 0.0 if quota.mass < quota.high - 1e-9 else math.inf
        for i in range(m):
            if work.quota_of[names[i]] == q:
                if point[i] < 1 and gradient[i] > highest:
                    riser, highest = i, gradient[i]
                if point[i] > 0 and gradient[i] < lowest:
                    faller, lowest = i, gradient[i]
        if highest - lowest > widest:
            up, down, widest = riser, faller, highest - lowest
    if up == down:
        return up, down, 0.0

    curvatures, alone, lead = area(work, CURVATURE), 0.0, down if up == NOBODY else up
    for j in range(0, m, LANES):
        store(curvatures, j, splat(0.0))
    for pair in range(control.pairs):
        if work.pairs[pair].weight > 0:
            alone += pairs.add_curvatures(work, pair, m, lead, work.pairs[pair].weight, curvatures)
    control.work += 100 + m * (14 + 4 * control.quotas + control.pairs)
    if up == NOBODY or down == NOBODY:
        return up, down, alone
    promise = 0.0
    for i in range(m):
        rise = gradient[up] - gradient[i]
        if rise > 0 and point[i] > 0 and work.quota_of[names[i]] == work.quota_of[names[up]]:
            bend = max(curvatures[i], 0.0) + 0.5 * widest
            step = min(rise / bend, point[i], 1 - point[up])
            if step * (rise - 0.5 * bend * step) > promise:
                down, promise = i, step * (rise - 0.5 * bend * step)
    return up, down, curvatures[down]


@kernel
def _step_length(work: Work, m: int, up: int, down: int, bend: float, reach: float) -> float:
    """Newton's step for the entropies, shortened by secants where the prices change on the way."""
    control, change, value = work.control, cut_area(work, CHANGE), cut_area(work, VALUE)
    for k in range(0, control.priced, LANES):
        store(change, k, splat(0.0))
    for i, sign in ((up, 1.0), (down, -1.0)):
        if i != NOBODY:
            add_multiple(work, change, sign, column(work, i))
            for pair in range(control.pairs):
                slope = pair_area(work, pair, SLOPES)[i]
                add_multiple(work, change, sign * slope, column(work, m + pair))
    rise, bend = priced_sum(work, change), max(bend, 0.0)
    if not rise > 0:  # summed in another order than the gradient, a rise near 0 can change sign
        return 0.0
    step, moved = reach if bend * reach <= rise else rise / bend, 0.0
    for _ in range(4 if control.priced > 1 else 0):
        add_multiple(work, value, step - moved, change)
        cuts.set_prices(work)
        moved, slope = step, priced_sum(work, change) - bend * step
        if not slope < -0.3 * rise:
            break
        step *= rise / (rise - slope)
        if slope > -3 * rise:
            break
    return step


@kernel
def _branching_variable(work: Work, frame: Frame) -> int:
    """Score each variable by what the relaxation loses if it alone moves to 1, and to 0."""
    control, m, point = work.control, frame.head.m, vector(frame, POINT)
    _write_gradient(work, m)
    for pair in range(control.pairs):
        hope = 0.0
        for k in range(control.priced):
            hope = max(hope, column(work, m + pair)[k] * (k == 0 or k >= control.priced_rows))
        work.pairs[pair].hope = work.pairs[pair].weight + 0.02 * hope
    chosen, best = 0, -1.0
    for i in range(m):
        x, quota, slope = point[i], quota_at(work, frame, i), area(work, BEST_GRADIENT)[i]
        up, down = (1 - x) * cost_of_pick(quota, slope), x * cost_of_drop(quota, slope)
        if variables(frame)[i] >= control.sites:
            # To leave one alternative out pushes others in, which its own kink does not show.
            kink = _kink(work, i, 1 - x)
            up, down = up + kink, down + max(_kink(work, i, -x), 0.1 * x * kink)
            if up + down < control.spread:  # both children would hold the same good subsets
                continue
        for pair in range(control.pairs if x > 0 else 0):
            own = work.pairs[pair]
            one, two = (
                pair_area(work, pair, DIAGONAL_ONE)[i],
                pair_area(work, pair, DIAGONAL_TWO)[i],
            )
            up += own.hope * _bending(one, two, own.sign * (1 - x))
            down += own.hope * _bending(one, two, -own.sign * x)
        up, down = up + 1e-100 * (1 - x), down + 1e-100 * x
        score = down * (up + 0.4 * down)
        if score > best:
            chosen, best = i, score
    control.work += m * 90 * control.pairs
    return chosen


@inlined
def _bending(one: float, two: float, move: float) -> float:
    """How far the hNLP function falls below its tangent when one entry of y moves."""
    loss = math.log((1 - move * two) / (1 - move * one)) + move * (two - one)
    return loss if loss > 0 else 0.0


@kernel
def _kink(work: Work, i: int, move: float) -> float:
    """How far the cuts fall below their priced sum when variable i moves. A guess for rows."""
    control, price, own = work.control, cut_area(work, PRICE), column(work, i)
    kink, start, value = 0.0, control.priced_rows, cut_area(work, VALUE)
    for k in range(1, start):
        kink += 0.3 * price[k] * abs(own[k] * move)
    for group in range(control.priced_groups):
        least = math.inf
        for k in range(start, work.group_ends[group]):
            kink += price[k] * (value[k] + own[k] * move)
            least = min(least, value[k] + own[k] * move)
        kink, start = kink - least, work.group_ends[group]
    control.work += 6 * control.priced
    return kink
