"""The compiled iteration: x climbs, while psi and D move so as to lower the function.

Every iterate gives a plane. A mean of planes is a plane too, and often much lower than any of
them, so the best mean is kept.
"""

import math

from pyomo_mersp.bounds.rank.function import decompose, propose_psi, write_gradient
from pyomo_mersp.bounds.rank.memory import (
    GRADIENT,
    LINEAR,
    POINT,
    PRICED,
    SLOPES,
    SORTED,
    AnyWork,
    Work,
    vector,
)
from pyomo_mersp.bounds.rank.minorant import invert_second, raise_minorant
from pyomo_mersp.bounds.rank.newton import NEAREST, step
from pyomo_mersp.numerics.jit.compilation import entry_point, kernel
from pyomo_mersp.numerics.jit.lapack import routine
from pyomo_mersp.numerics.jit.vectors import dot
from pyomo_mersp.numerics.rebalancing import rebalance

MIXTURES = 4
MOST_IDLE = 6  # evaluations in a row that gain less than the tolerance
BARRIER_SHARE = 0.1  # of the duality gap
_sort = routine("dlasrt", "D")


@entry_point("the rank bound")
def ascend(work: Work, evaluations: int) -> int:
    """Go on until `control.done` or so many evaluations in all. Returns 0 after a failure, and
    otherwise leaves the point that was evaluated last, with its spectrum.

    With a limit of 0, it only finds D.
    """
    control = work.control
    finds_minorant = not (control.is_fixed or control.is_diagonal)
    while control.evaluations < max(evaluations, 1) and not control.done:
        if control.evaluations == 0:
            rebalance(control.m, vector(work, POINT), control.size, NEAREST)
            if finds_minorant and not invert_second(work):
                return 0
        else:
            gap = max(control.latest - control.primal, control.promise, 0.1 * control.tolerance)
            if not step(work, BARRIER_SHARE * gap / control.m):
                return 0
            control.psi += control.pace * control.psi_pace * control.psi_step
        if finds_minorant and not raise_minorant(work):
            return 0
        if evaluations == 0:
            return 1
        if not _evaluate(work):
            return 0
    return 1


@kernel
def _evaluate(work: Work) -> bool:
    control, m = work.control, work.control.m
    x, gradient, priced = vector(work, POINT), vector(work, GRADIENT), vector(work, PRICED)
    error = decompose(work)
    intercept = write_gradient(work) - dot(m, gradient, x) + error * control.size
    for j in range(m):
        priced[j] = gradient[j] * (1 + error) + vector(work, LINEAR)[j]
    intercept = charge_rows(work, intercept)
    if not abs(intercept) < math.inf:
        return False
    control.primal = intercept + dot(m, priced, x)
    review(work, _mix(work, intercept))
    return True


@kernel
def charge_rows(work: AnyWork, intercept: float) -> float:
    """Take the rows' prices off PRICED. Returns the intercept with theirs, rounded up."""
    control, m, priced = work.control, work.control.m, vector(work, PRICED)
    magnitude = abs(intercept) + control.size * abs(math.log(control.psi + control.level))
    control.violation = 0.0
    for r in range(control.rows):
        row, multiplier, limit = work.rows + r * m, work.multipliers[r], work.limits[r]
        control.violation = max(control.violation, dot(m, row, vector(work, POINT)) - limit)
        intercept += multiplier * limit
        magnitude += multiplier * (abs(limit) + math.sqrt(m * dot(m, row, row)))
        for j in range(m):
            priced[j] -= multiplier * row[j]
    for j in range(m):
        magnitude += abs(priced[j])
    return intercept + control.error * magnitude


@kernel
def review(work: AnyWork, latest: float) -> None:
    """After an evaluation whose own bound is `latest`: set the pace, and say whether to finish."""
    control = work.control
    worse = control.evaluations > 0 and latest > control.latest
    control.pace = max(0.6 * control.pace, 0.1) if worse else min(1.3 * control.pace, 1.0)
    control.latest = latest
    _steer_psi(work)
    control.evaluations += 1
    gap = control.bound - control.primal + control.promise
    control.idle += 1
    if control.idle == 1 or control.bound < control.mark - control.tolerance:
        control.idle, control.mark = 1, control.bound
    hopeless = gap <= control.impatience * (control.primal - control.target)
    settled = gap <= control.tolerance or hopeless or control.idle > MOST_IDLE
    control.done = control.bound <= control.target or (settled and control.violation < 0.01)


@kernel
def _mix(work: Work, intercept: float) -> float:
    """Blend the new plane into the best one. Returns the bound of the new one alone."""
    control, m = work.control, work.control.m
    priced, slopes, ranked = vector(work, PRICED), vector(work, SLOPES), vector(work, SORTED)
    alone, best = math.inf, 0.0
    for k in range(MIXTURES if control.evaluations else 1):
        share = 1 - k / MIXTURES
        for j in range(m):
            ranked[j] = share * priced[j] + (1 - share) * slopes[j]
        _sort(m, ranked)
        bound = share * intercept + (1 - share) * control.intercept
        for j in range(control.size):
            bound += ranked[j]
        alone = bound if k == 0 else alone
        if bound < control.bound:
            control.bound, best = bound, share
    control.intercept = best * intercept + (1 - best) * control.intercept
    for j in range(m):
        slopes[j] = best * priced[j] + (1 - best) * slopes[j]
    return alone


@kernel
def _steer_psi(work: Work) -> None:
    """The function has a kink wherever an eigenvalue changes sign, so psi slows at each turn."""
    control = work.control
    if control.is_fixed:
        return
    change, gain = propose_psi(work)
    if change * control.psi_step < 0:
        control.psi_pace *= 0.5
    control.psi_step, control.promise = change, gain * control.psi_pace
