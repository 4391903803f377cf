"""The exchange heuristic: drop one run, and add the best ones that the rows and the size allow.

It improves the point of the node on top of the stack. Breaking the rows by less comes first.
"""

import math

from pyomo_mersp.numerics.jit.compilation import kernel
from pyomo_mersp.search.design.kernel.information import (
    curvatures,
    differentiate,
    factorise,
    list_variables,
)
from pyomo_mersp.search.design.kernel.memory import POINT, Work, part
from pyomo_mersp.search.design.kernel.relaxation import LONG_LIST, shortlist
from pyomo_mersp.search.design.kernel.steps import add_column, find_excess

NOISE = 1e-10


@kernel
def _best_addition(work: Work, needed: bool) -> int:
    """-1 if none helps and none is `needed`."""
    c, own, problem, excess = work.control, work.listed, work.problem, work.face.excess
    best, best_harm, best_gain = -1, math.inf if needed else 0.0, -math.inf if needed else 0.0
    for j in range(c.listed):
        v = own.variable[j]
        if own.x[j] >= own.high[j] or (
            c.plain and own.gradient[j] + problem.profits[v] < best_gain
        ):
            continue
        harm = 0.0
        for e in range(problem.column_starts[v], problem.column_starts[v + 1]):
            before = excess[problem.entry_rows[e]]
            harm += max(before + problem.entries[e], 0.0) - max(before, 0.0)
        if harm <= best_harm + NOISE and (own.counted[j] > 0 or harm < -NOISE):
            # Exact for one factor. Several are taken to be equally large and orthogonal.
            rank = own.start[j + 1] - own.start[j]
            each = own.leverage[j] / rank
            gain = own.gradient[j] / (1 + each) if c.targets else rank * math.log1p(each)
            if harm < best_harm - NOISE or gain + problem.profits[v] > best_gain:
                best, best_harm, best_gain = j, harm, gain + problem.profits[v]
    c.work += 12 * c.listed
    return best


@kernel
def _fill(work: Work, budget: int) -> float:
    """Add runs greedily. Set `violation`, and return the criterion plus the profits."""
    c, own, size = work.control, work.listed, 0.0
    for j in range(c.listed):
        size += own.counted[j] * own.x[j]
    find_excess(work, own.x)
    factorise(work, own.x)
    while size < c.most and (size < c.fewest or c.work < budget):
        if size >= c.fewest and c.goal_row >= 0 and c.value > c.threshold:
            break
        differentiate(work)
        # One more run changes little where there are many, so they come several at a time.
        before, batch = size, 1 + int(min(size, c.most - size)) // (2 * c.order)
        for _ in range(batch):
            j = _best_addition(work, size < c.fewest)
            if j < 0:
                break
            own.x[j], size = own.x[j] + 1, size + own.counted[j]
            own.gradient[j], own.leverage[j] = 0.99 * own.gradient[j], 0.99 * own.leverage[j]
            add_column(work, j, 1.0, work.face.excess)
        if size == before:
            break
        factorise(work, own.x)
    value, c.violation = c.value, max(c.fewest - size, size - c.most, 0.0)
    for r in range(c.rows):
        c.violation += max(work.face.excess[r], 0.0)
    for j in range(c.listed):
        value += work.problem.profits[own.variable[j]] * own.x[j]
    return value


@kernel
def _sweep(work: Work, budget: int) -> bool:
    """Try to replace each run. True if any replacement helped."""
    c, own, improved = work.control, work.listed, False
    value = _fill(work, budget)
    violation = c.violation
    for i in range(c.listed):
        if own.x[i] > own.low[i] and c.work < budget:
            for j in range(c.listed):
                own.aim[j] = own.x[j]
            own.x[i] -= 1
            new = _fill(work, budget)
            better = new > value + NOISE * abs(value) and c.violation <= violation
            if better or c.violation < violation - NOISE:
                value, violation, improved = new, c.violation, True
            else:
                for j in range(c.listed):
                    own.x[j] = own.aim[j]
    for j in range(c.listed):
        part(work, POINT)[own.variable[j]] = own.x[j]
    c.value, c.violation = value, violation
    return improved


@kernel
def _rate_exchanges(work: Work) -> None:
    """Set `reduced` to about the most that each candidate gains by replacing a run. The gradient
    alone would miss a run's neighbours on a fine mesh."""
    c, own, profits, runs = work.control, work.listed, work.problem.profits, 0
    differentiate(work)
    for j in range(c.listed):
        own.reduced[j], part(work, POINT)[own.variable[j]] = -1e300, own.x[j]
    for i in range(c.listed):
        if own.x[i] > own.low[i] and runs < 4 * c.order:
            column, runs = curvatures(work, i), runs + 1
            share, own_slope = 1.0 if c.targets else 0.5, own.gradient[i]
            kept, lost = 1 - share * own.leverage[i], own_slope + profits[own.variable[i]]
            for j in range(c.listed):
                gain = kept * own.gradient[j] - share * own_slope * own.leverage[j] + column[j]
                own.reduced[j] = max(own.reduced[j], gain - lost)
            c.work += 2 * c.listed
    for j in range(c.listed):
        own.reduced[j] += profits[own.variable[j]]


@kernel
def descend(work: Work, budget: int) -> None:
    """To a design that no exchange improves. Leaves its `value` and `violation`."""
    c, again = work.control, True
    while again:
        list_variables(work, -math.inf)
        long, again = c.listed > LONG_LIST, False
        if long:
            _fill(work, budget)
            _rate_exchanges(work)
            shortlist(work)
        while _sweep(work, budget):
            again = long and c.work < budget
