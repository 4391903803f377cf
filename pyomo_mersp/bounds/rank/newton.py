"""One interior-point step in x, which also sets the multipliers of the rows.

Nothing here bears on validity: every x inside the box, with any multipliers, gives a plane.
"""

import math

from pyomo_mersp.bounds.rank.memory import (
    CURVATURE,
    DIRECTIONS,
    EIGENVALUES,
    GRADIENT,
    LINEAR,
    POINT,
    PRICED,
    PRODUCT,
    SCALED,
    SPARE,
    TRIANGLE,
    WEIGHTS,
    Work,
    matrix,
    vector,
)
from pyomo_mersp.numerics.jit.compilation import kernel
from pyomo_mersp.numerics.jit.lapack import routine
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.vectors import dot
from pyomo_mersp.numerics.rebalancing import rebalance

TAIL_BANDS, BAND_RATIO = 2, 8.0
NEAREST = 1e-9  # to the boundary of the box
MULTIPLIER_SWEEPS = 20
_square, _solve = routine("dsyrk", "LN"), routine("dposv", "L")


@kernel
def step(work: Work, barrier: float) -> bool:
    control, m = work.control, work.control.m
    x, priced, gradient = vector(work, POINT), vector(work, PRICED), vector(work, GRADIENT)
    system, stiffness = matrix(work, CURVATURE), vector(work, SPARE)
    _write_curvature(work)
    price, spread = 0.0, 0.0  # of the size
    for j in range(m):
        price += priced[j] * x[j] * (1 - x[j])
        spread += x[j] * (1 - x[j])
    price /= spread
    change, shift = work.steps, work.steps + m
    for j in range(m):
        own, low, high = max(system[j * m + j], 0.0), 1 / x[j], 1 / (1 - x[j])
        stiffness[j] = own / (gradient[j] + 1e-300)
        own += (max(price - priced[j], 0.0) + barrier * low) * low
        system[j * m + j] = own + (max(priced[j] - price, 0.0) + barrier * high) * high
        change[j] = gradient[j] + vector(work, LINEAR)[j] - price + barrier * (low - high)
        shift[j] = 1.0
    for k in range(control.rows * m):
        work.steps[2 * m + k] = work.rows[k]
    if _solve(m, control.rows + 2, system, m, work.steps, m) != 0:
        return False
    _keep_size(change, shift, m)
    if control.rows:
        _price_rows(work)
    for j in range(m):
        # A slope grows faster than linearly as its x falls.
        move = change[j] / (1 + 0.75 * stiffness[j] * max(-change[j], 0.0))
        x[j] += control.pace * min(max(move, -0.9 * x[j]), 0.9 * (1 - x[j]))
    rebalance(m, x, control.size, NEAREST)
    return True


@kernel
def _write_curvature(work: Work) -> None:
    """Minus the Hessian, nearly. It has a term for each pair of eigenvalues, one of them positive.
    Letting one value stand for a whole band of positive ones makes that a few matrix products."""
    control, m = work.control, work.control.m
    values, weights = vector(work, EIGENVALUES), vector(work, WEIGHTS)
    curvature, tail = matrix(work, CURVATURE), vector(work, SPARE)
    end = m - control.head
    for j in range(m):
        tail[j] = 0.0
    for i in range(end):
        direction = matrix(work, DIRECTIONS) + i * m
        for j in range(m if weights[i] > 0 else 0):
            tail[j] += weights[i] * direction[j] * direction[j]
    per_place = 1 / max(control.size - control.head, 1)
    for j in range(m):
        for i in range(j, m):
            curvature[j * m + i] = per_place * tail[j] * tail[i]
    _add_band(work, end, m)
    for band in range(TAIL_BANDS):
        start, floor = end, values[max(end - 1, 0)] / BAND_RATIO if band < TAIL_BANDS - 1 else 0.0
        while start > 0 and values[start - 1] > max(floor, 0.0):
            start -= 1
        _add_band(work, start, end)
        end = start


@kernel
def _add_band(work: Work, start: int, end: int) -> None:
    control, m = work.control, work.control.m
    if start == end:
        return
    values, weights, x = vector(work, EIGENVALUES), vector(work, WEIGHTS), vector(work, POINT)
    directions, scaled = matrix(work, DIRECTIONS), matrix(work, SCALED)
    own, others, curvature = matrix(work, PRODUCT), matrix(work, TRIANGLE), matrix(work, CURVATURE)
    for i in range(start, end):
        root = math.sqrt(weights[i])
        for j in range(i * m, i * m + m):
            scaled[j] = root * directions[j]
    _square(m, end - start, 1.0, scaled + start * m, m, 0.0, own, m)
    typical, level = math.sqrt(values[start] * values[end - 1]), control.level
    for k in range(m):
        coupling = 0.0
        if values[k] <= 0:
            coupling = -2 * values[k] / (typical - values[k])
        elif typical > level:
            coupling = weights[k]
            if values[k] <= level:
                coupling *= 2 * (typical - level) / (typical - values[k])
        root = math.sqrt(max(2 - coupling, 0.0))
        for j in range(k * m, k * m + m):
            scaled[j] = root * directions[j]
    _square(m, m, -1.0, scaled, m, 0.0, others, m)
    for j in range(m):
        others[j * m + j] += 2 / x[j]
        for i in range(j * m + j, j * m + m):
            curvature[i] += own[i] * others[i]


@kernel
def _keep_size(change: Pointer, shift: Pointer, m: int) -> None:
    excess, unit = 0.0, 0.0
    for j in range(m):
        excess += change[j]
        unit += shift[j]
    for j in range(m):
        change[j] -= excess / unit * shift[j]


@kernel
def _price_rows(work: Work) -> None:
    """Coordinate ascent on the multipliers, until the step meets the rows. Where no x does,
    they must grow without end, so each step may raise them only by about the span of the slopes."""
    m, count, multipliers = work.control.m, work.control.rows, work.multipliers
    change, responses, violations = work.steps, work.steps + 2 * m, work.coupling + count * count
    ceilings, low, high = violations + count, 0.0, 0.0
    for j in range(m):
        slope = vector(work, GRADIENT)[j] + vector(work, LINEAR)[j] - vector(work, LINEAR)[0]
        low, high = min(low, slope), max(high, slope)
    span = high - low
    for r in range(count):
        row, response, coupling = work.rows + r * m, responses + r * m, work.coupling + r * count
        whole = dot(m, row, response)
        _keep_size(response, work.steps + m, m)
        for k in range(count):
            coupling[k] = dot(m, work.rows + k * m, response)
        if not coupling[r] > 1e-9 * whole:  # at a fixed size, nothing moves this row
            coupling[r] = multipliers[r] = 0.0
        steepest = 0.0
        for j in range(m):
            steepest = max(steepest, abs(row[j]))
        ceilings[r] = 2 * multipliers[r] + span / (steepest + 1e-300)
        violations[r] = dot(m, row, vector(work, POINT)) + dot(m, row, change) - work.limits[r]
    for r in range(count):
        for k in range(count):
            violations[k] -= multipliers[r] * work.coupling[r * count + k]
    for _ in range(MULTIPLIER_SWEEPS):
        for r in range(count):
            coupling = work.coupling + r * count
            rise = max(violations[r] / coupling[r], -multipliers[r]) if coupling[r] > 0 else 0.0
            rise = min(rise, ceilings[r] - multipliers[r])
            multipliers[r] += rise
            for k in range(count if rise != 0 else 0):
                violations[k] -= rise * coupling[k]
    for r in range(count):
        for j in range(m):
            change[j] -= multipliers[r] * responses[r * m + j]
