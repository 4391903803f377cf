"""The continuous relaxation of a node: its planes, what they fix, and the way to a better one.

Take any Z, and let S(v) be the gradient times v. Then, for every v at once,

    ldet M(v) <= -ldet Z'Z + p log(S / p)      and      variance(v) >= T^2 / S,  T = |Z K|^2.

Profits beside the criterion need a plane, so there the right sides give way to their tangents.

With few picks, these gain much by spreading a run thinly. Then ldet has a better plane, as it is
submodular: no run adds more to any design than it adds to the node's least one.
"""

import math

from pyomo_mersp.numerics.jit.compilation import kernel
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
)
from pyomo_mersp.problem.conditioning import EPSILON
from pyomo_mersp.search.design.kernel.information import (
    differentiate,
    factorise,
    list_variables,
    squares,
)
from pyomo_mersp.search.design.kernel.memory import (
    BRANCHED,
    HIGH,
    INFEASIBLE,
    LOW,
    OPEN,
    POINT,
    PRICES,
    PRUNED,
    Work,
    part,
)
from pyomo_mersp.search.design.kernel.steps import (
    climb_faces,
    enter_box,
    exchange_weight,
    find_excess,
)

LONG_LIST, SHORTLIST = 1024, 256  # a step among more variables takes so many of the unused ones
ROOT_STEPS, NODE_STEPS = 200, 20


@kernel
def marginal_slope(work: Work, picks: float, by_units: bool) -> float:
    """The reduced slope of the best counted unit, or variable, beyond the first `picks`."""
    own, count = work.listed, work.control.listed
    least, most, level = -math.inf, math.inf, -math.inf
    while least < most:
        above, next_up, next_down, top = splat(0.0), splat(math.inf), splat(-math.inf), splat(level)
        for i in range(0, count, LANES):
            room = (load(own.high, i) - load(own.low, i)) * load(own.counted, i)
            slope = load(own.reduced, i)
            over, under = (room > 0.0) & (slope > level), (room > 0.0) & (slope <= level)
            above += where(over, room if by_units else splat(1.0), 0.0)
            next_up = smaller(where(over, slope, math.inf), next_up)
            next_down = larger(where(under, slope, -math.inf), next_down)
            top = larger(where(over, slope, -math.inf), top)
        if total(above) > picks:
            least, most = smallest(next_up), min(most, largest(top))
        elif level == -math.inf:
            return smallest(next_up)  # all are taken
        else:
            most = largest(next_down)
        level = 0.5 * least + 0.5 * most
        level = level if level < most else least
        work.control.work += count + 50
    return most


@kernel
def shortlist(work: Work) -> None:
    """Drop the unused variables but for those with the best reduced slopes."""
    own, used = work.listed, 0
    for j in range(work.control.listed):
        used += own.x[j] != 0 and own.low[j] < own.high[j]
    # Ties at the level stay out, so the level is just below it where they are all that is left.
    level = marginal_slope(work, SHORTLIST + used, False)
    list_variables(work, level - 1e-12 * abs(level) - 1e-300)
    differentiate(work)


@kernel
def set_slopes(work: Work) -> float:
    """Set `reduced` to the gradient, raised by its rounding error, and `intercept` to that of
    its tangent plane. Return the error of the criterion's own value."""
    c, own, m = work.control, work.listed, work.matrices
    trace = 0.0
    for j in range(c.listed):
        trace += max(own.x[j], 0.0) * work.problem.norms[own.variable[j]]
    size = squares(m.system + c.pitch, c.order, c.order, 2 * c.pitch + LANES)
    # A factor a is off by error * |a|, and (s + t)^2 <= (1 + e) s^2 + (1 + 1 / e) t^2.
    blur = c.error**2 * size * (-c.value if c.targets else 1.0)
    c.spent = -c.value if c.targets else c.total_share
    e = math.sqrt(blur * (trace + 1e-9) / c.spent) + 1e-300
    for j in range(c.listed):
        spill = (blur + blur / e) * work.problem.norms[own.variable[j]]
        own.reduced[j] = (1 + e) * own.gradient[j] + spill
    if c.targets:
        aims = squares(work.problem.targets, c.order, c.targets, c.pitch)
        error = 2 * c.error * math.sqrt(-c.value * size * aims)
    else:
        error = 16 * EPSILON * (abs(c.value) + c.order)
    c.intercept = c.value - c.spent + (2 if c.targets else 1) * error
    return error


@kernel
def _set_gains(work: Work) -> None:
    """Turn the tangent plane at the node's least design into the plane of the runs' gains."""
    c, own, m, trace = work.control, work.listed, work.matrices, 1e-9
    for j in range(c.listed):
        rank = own.start[j + 1] - own.start[j]
        own.reduced[j] = rank * math.log1p(own.reduced[j] / rank)
        c.intercept -= (1 - 4 * EPSILON * c.listed) * own.reduced[j] * max(own.low[j], 0.0)
        trace += max(own.low[j], 0.0) * work.problem.norms[own.variable[j]]
    # No eigenvalue of Z M Z' passes 1 by more than the drift.
    condition = trace * squares(m.system + c.pitch, c.order, c.order, 2 * c.pitch + LANES)
    drift = ((c.width + 2 * c.order + 4) * EPSILON + c.error**2) * condition
    c.intercept += c.spent + c.order * (drift + 4 * c.error * math.sqrt(condition))


@kernel
def _highest(work: Work) -> tuple[float, float, float]:
    """Price the rows and the size. Return the most that S plus the profits can be in the node,
    their priced value at x, and the least that the profits can be."""
    c, own, problem, prices = work.control, work.listed, work.problem, part(work, PRICES)
    paid = size = least = at_x = taken = wanted = 0.0
    for r in range(c.rows):
        paid, size = paid + prices[r] * problem.limits[r], size + abs(prices[r] * problem.limits[r])
    for j in range(c.listed):
        v, low, high = own.variable[j], own.low[j], own.high[j]
        linear, terms = problem.profits[v], own.reduced[j] + abs(problem.profits[v])
        least += min(linear * low, linear * high)
        for e in range(problem.column_starts[v], problem.column_starts[v + 1]):
            term = problem.entries[e] * prices[problem.entry_rows[e]]
            linear, terms = linear - term, terms + abs(term)
        own.reduced[j] += linear
        size, at_x = size + terms * max(-low, high), at_x + linear * own.x[j]
        taken += own.counted[j] * low
        wanted += own.counted[j] * (high if own.reduced[j] > 0 else low)
    most, price = paid, 0.0
    if not c.fewest <= wanted <= c.most:
        side = min(max(wanted, c.fewest), c.most)
        price = marginal_slope(work, side - taken, True)
        price = min(price, 0.0) if wanted < side else max(price, 0.0)
        most, size = most + price * side, size + abs(price) * side
    for j in range(c.listed):
        slope = own.reduced[j] = own.reduced[j] - price * own.counted[j]
        term = slope * (own.high[j] if slope > 0 else own.low[j])
        most, size = most + term, size + abs(term)
    c.work += 30 * c.listed + 3 * c.rows + 2 * c.order**2 + 300
    return most + EPSILON * (16 + c.listed / 8) * size, at_x + paid, least


@kernel
def _bound(work: Work, head: Pointer, by_gains: bool) -> tuple[int, float, float]:
    """Lower the node's bound, and set `slack`: how far the priced plane may fall before nothing
    of interest is left. Return a status, the bound on the criterion, and the value at x."""
    c = work.control
    error = set_slopes(work)
    if by_gains:
        _set_gains(work)
    most, linear, least = _highest(work)
    if by_gains or not c.homogeneous:
        bound, needed = c.intercept + most, c.threshold - c.intercept
    elif c.targets:
        square = max(c.spent - error, 0.0) ** 2
        bound, needed = -square / most, square / max(-c.threshold, 1e-300)
    else:
        bound = c.value + error + c.spent * math.log(max(most, 1e-300) / c.spent)
        needed = c.spent * math.exp(min((c.threshold - c.value - error) / c.spent, 700.0))
    c.slack = most - max(needed, least)
    if most < least:
        return INFEASIBLE, bound, 0.0
    objective = bound
    if c.goal_row >= 0:  # each unit of profit beyond the row's limit costs its price
        beyond = max(c.slack, 0.0) / part(work, PRICES)[c.goal_row]
        objective = -work.problem.limits[c.goal_row] + (beyond if c.slack >= 0 else -math.inf)
        objective = c.cutoff if objective < c.cutoff else objective
    if objective < head.bound:
        head.bound = objective
    return PRUNED if c.slack < 0 or head.bound <= c.cutoff else OPEN, bound, c.value + linear


@kernel
def _fix(work: Work) -> None:
    """Cut each range down to what the slack can pay for."""
    c, own, low, high = work.control, work.listed, part(work, LOW), part(work, HIGH)
    for j in range(c.listed):
        cost = abs(own.reduced[j])
        if cost * (own.high[j] - own.low[j]) > c.slack:
            reach, v = float(int(c.slack / cost * (1 + 1e-12))), own.variable[j]
            if own.reduced[j] > 0:
                low[v] = own.low[j] = own.high[j] - reach
            else:
                high[v] = own.high[j] = own.low[j] + reach
            c.fixed += reach == 0


@kernel
def _step(work: Work, steps: int) -> bool:
    """A damped Newton step from x, which may lie outside the node. True if it was a whole one."""
    c, own, x = work.control, work.listed, part(work, POINT)
    enter_box(work)
    if c.plain:
        exchange_weight(work)
    else:
        scale = c.spent
        for j in range(c.listed):
            scale = max(scale, abs(work.problem.profits[own.variable[j]]))
        climb_faces(work, scale * 100 * 4.0 ** min(steps, 6), 1e-9 * scale)
    rise = curve = 0.0
    for j in range(c.listed):
        change = own.aim[j] - own.x[j]
        rise += change * own.gradient[j]
        curve += change * (own.gradient[j] + work.problem.profits[own.variable[j]] - own.slope[j])
    value, volume, length = c.value, c.log_determinant, 1.0
    for _ in range(30):
        for j in range(c.listed):
            own.trial[j] = own.aim[j] - (1 - length) * (own.aim[j] - own.x[j])
        factorise(work, own.trial)
        # A variance may stay finite as M becomes singular, but its planes then say nothing.
        sound = not c.targets or c.log_determinant > volume - 4 - c.order
        if sound and c.value >= value + length * (rise - 0.95 * length * curve) - 1e-9 * c.spent:
            break
        length *= 0.7 if length == 1 else 0.5
    for j in range(c.listed):
        x[own.variable[j]] = own.x[j] = own.trial[j]
    return length == 1


@kernel
def relax(work: Work, head: Pointer, budget: int) -> int:
    """Until the node is pruned or will clearly branch. OPEN says that the budget ran out first.
    The variables must be listed. Where the gains bound it best, the largest is the `favourite`."""
    c, own = work.control, work.listed
    inside, rival, steepest, favourite = False, math.inf, -math.inf, -1
    if c.by_gains:
        factorise(work, own.low)
        differentiate(work)
        status, rival, _ = _bound(work, head, True)
        if status != OPEN:
            return status
        _fix(work)
        for j in range(c.listed):
            if own.low[j] < own.high[j] and own.reduced[j] > steepest:
                steepest, favourite = own.reduced[j], own.variable[j]
    factorise(work, own.x)
    while True:
        differentiate(work)
        status, bound, value = _bound(work, head, False)
        if status != OPEN:
            return status
        _fix(work)
        gap, doubt = bound - c.threshold, bound - value
        enough = 1e-8 * c.spent if head.depth == 0 else 0.3 * min(gap, 0.1 * c.spent)
        if inside and not c.plain:
            find_excess(work, own.x)
            for r in range(c.rows):
                inside = inside and work.face.excess[r] < 1e-4
        c.favourite = favourite if bound > rival else -1
        most_steps = NODE_STEPS if head.depth else ROOT_STEPS
        if (inside and (value > rival or not doubt > enough)) or head.steps >= most_steps:
            return BRANCHED
        long = c.listed > LONG_LIST
        if long:
            shortlist(work)
        inside = _step(work, head.steps)
        head.steps, c.steps = head.steps + 1, c.steps + 1
        if c.work > budget and head.steps % 4 == 0:
            return OPEN
        if long:
            list_variables(work, -math.inf)
