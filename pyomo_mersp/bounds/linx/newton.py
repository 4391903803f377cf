"""A primal-dual Newton method for the largest value over x of min over v and w of f - w @ x.

Each step moves x, the scaling v and the chain vector w together. Every point visited yields a
valid plane, so nothing in this file bears on validity, only on how soon the bound is good.
"""

import math

from pyomo_mersp.bounds.linx.chain import add_chain, improve_chain, load_chains
from pyomo_mersp.bounds.linx.function import evaluate, first_parameter
from pyomo_mersp.bounds.linx.memory import (
    CHAIN,
    DUAL_STEP,
    GRADIENT,
    KEYS,
    MULTIPLIERS,
    PULL,
    STEP,
    Q,
    V,
    Work,
    vector,
)
from pyomo_mersp.bounds.linx.model import (
    eliminate_scaling,
    factorise_curvature,
    find_step,
    possible_fall,
    scaling_step,
)
from pyomo_mersp.numerics.jit.compilation import entry_point, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.vectors import dot, sort_descending

FRACTION_TO_BOUNDARY = 0.9  # bolder steps upset the scaling, which follows log(x)
LARGEST_SCALING_STEP = 2.0
LARGEST_LOG_SCALE = 150.0  # keeps products of the scale factors finite
SMALLEST_BARRIER = 1e-13


@entry_point("the linx bound")
def advance(work: Work, steps: int) -> int:
    """Take up to so many steps; with none, evaluate the given start. Return 0 once finished."""
    control = work.control
    if control.chains and not control.chains_loaded and not load_chains(work):
        return 0
    for _ in range(max(steps, 1)):
        if steps > 0 and not _step(work):
            return 0
        if not evaluate(work) or control.best_value <= control.target or _is_settled(work):
            return 0
    return 1


@kernel
def _is_settled(work: Work) -> bool:
    control = work.control
    penalty = add_chain(work, vector(work, Q)) if control.chains else 0.0
    shortfall = penalty - dot(control.n, vector(work, CHAIN), vector(work, Q))
    control.whole_gap = control.gap + max(shortfall, 0.0)
    if control.iterations == 0:
        return math.isnan(penalty)
    floor = control.value - penalty - possible_fall(work)
    return floor > control.target or not control.best_value - floor > control.tolerance


@kernel
def _step(work: Work) -> bool:
    control, n = work.control, work.control.n
    q, v, multipliers = vector(work, Q), vector(work, V), vector(work, MULTIPLIERS)
    step, dual_step = vector(work, STEP), vector(work, DUAL_STEP)
    if not eliminate_scaling(work):
        return False
    if control.iterations == 0:
        _first_multipliers(work)
    if not factorise_curvature(work):
        return False
    _predict_and_correct(work)
    if control.chains:
        improve_chain(work, 0.1 * control.whole_gap)

    move, first = scaling_step(work), first_parameter(work)
    length, dual_length = _length(work, q, step), _length(work, multipliers, dual_step)
    for k in range(2 * n - first):
        length = min(length, LARGEST_SCALING_STEP / abs(move[k]))
    for k in range(control.first_scaled, 2 * n):
        moved = v[k] - length * move[max(k - first, 0)]
        v[k] = min(max(moved, -LARGEST_LOG_SCALE), LARGEST_LOG_SCALE)
    for j in range(n):
        q[j] = min(max(q[j] + length * step[j], 1e-15), 1 - 1e-15)
        q[n + j] = 1 - q[j]
    for k in range(2 * n):
        multipliers[k] += dual_length * dual_step[k]
    control.iterations += 1
    return True


@kernel
def _first_multipliers(work: Work) -> None:
    """Multipliers that explain the gradient as far as they can."""
    control, n, q = work.control, work.control.n, vector(work, Q)
    net, multipliers = vector(work, KEYS), vector(work, MULTIPLIERS)
    for j in range(n):
        net[j] = vector(work, GRADIENT)[j] - vector(work, CHAIN)[j]
    sort_descending(n, net, work.order)
    price = (net[work.order[control.size - 1]] + net[work.order[control.size]]) / 2
    barrier = max(control.whole_gap, max(control.tolerance, SMALLEST_BARRIER)) / (2 * n)
    for j in range(n):
        multipliers[j] = max(price - net[j], 0.0) + barrier / q[j]
        multipliers[n + j] = max(net[j] - price, 0.0) + barrier / q[n + j]


@kernel
def _predict_and_correct(work: Work) -> None:
    """Mehrotra's predictor, which sets the barrier, and his corrector."""
    n, q, multipliers = work.control.n, vector(work, Q), vector(work, MULTIPLIERS)
    step, dual_step, pull = vector(work, STEP), vector(work, DUAL_STEP), vector(work, PULL)
    for k in range(2 * n):
        pull[k] = 0.0
    find_step(work)
    primal, dual = _length(work, q, step), _length(work, multipliers, dual_step)
    present, predicted = dot(2 * n, q, multipliers), 0.0
    for k in range(2 * n):
        predicted += (q[k] + primal * step[k]) * (multipliers[k] + dual * dual_step[k])
    ratio = predicted / present
    # The barrier must not vanish while the scaling or the chain vector is still far off.
    least = max(0.01 * work.control.whole_gap, SMALLEST_BARRIER)
    wanted = max(present * ratio * ratio * ratio, least) / (2 * n)
    for k in range(2 * n):
        pull[k] = (wanted - primal * dual * step[k] * dual_step[k]) / q[k]
    find_step(work)


@kernel
def _length(work: Work, positive: Pointer, change: Pointer) -> float:
    steepest = FRACTION_TO_BOUNDARY
    for k in range(2 * work.control.n):
        steepest = max(steepest, -change[k] / positive[k])
    return FRACTION_TO_BOUNDARY / steepest
