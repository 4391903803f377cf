"""The hNLP function of each pair as a function of x, kept up to date as x moves.

The single-block kernel's hnlp.py has the formulas. Its y is x in the original form, and 1 - x in
the complementary one.
"""

import math

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import (
    LANES,
    larger,
    largest,
    load,
    splat,
    sqrt,
    store,
    where,
    within,
)
from pyomo_mersp.numerics.jit.vectors import copy_padded
from pyomo_mersp.search.core.frames import drop, pick
from pyomo_mersp.search.core.hnlp import LogDeterminant, rank_two_update, write_residual
from pyomo_mersp.search.core.majorant import certify_majorant, sweep_majorant
from pyomo_mersp.search.core.memory import (
    FIRST_DIAGONAL,
    LINEAR,
    MAJORANT,
    POINT,
    SECOND_DIAGONAL,
    VECTOR_ROWS,
    Frame,
    first,
    padded,
    second,
    vector,
)
from pyomo_mersp.search.general.kernel.memory import (
    DIAGONAL_ONE,
    DIAGONAL_TWO,
    LINEAR_PART,
    PROPOSAL,
    SCALE,
    SLOPES,
    UPDATE_ROWS,
    Work,
    area,
    pair_area,
    top_frame,
)

NOBODY = -1


@inlined
def term(work: Work, pair: int, which: int) -> LogDeterminant:
    w = work.residuals + (2 * pair + which) * work.control.pitch**2
    diagonal = pair_area(work, pair, DIAGONAL_TWO if which else DIAGONAL_ONE)
    return LogDeterminant(w, diagonal, area(work, UPDATE_ROWS))


@kernel
def copy_frame(source: Frame, target: Frame) -> None:
    m = target.head.m = source.head.m
    target.head.base = source.head.base
    for row in range(VECTOR_ROWS):
        copy_padded(m, vector(source, row), vector(target, row))
    for i in range(m):
        copy_padded(m, first(source) + i * source.stride, first(target) + i * target.stride)
        copy_padded(m, second(source) + i * source.stride, second(target) + i * target.stride)


@kernel
def remove(work: Work, frame: Frame, pair: int, i: int, state: int) -> None:
    """Take a variable that is now IN or OUT from one of the pair's frames."""
    if state == work.pairs[pair].pick_state:
        work.control.work += 100 + frame.head.m * (10 + frame.head.m * 2 // 3)
        pick(frame, i, frame, area(work, UPDATE_ROWS), 0.0)
    else:
        work.control.work += 30 + 3 * frame.head.m
        drop(frame, i)


@kernel
def set_ceiling(work: Work, pair: int) -> None:
    """No pick gains more than its linear term, or than Hadamard's inequality allows."""
    frame, own = top_frame(work, pair), work.pairs[pair]
    own.top = own.value = frame.head.base
    for i in range(frame.head.m):
        gain = math.log(vector(frame, FIRST_DIAGONAL)[i]) if own.single else 0.0
        own.top += max(vector(frame, LINEAR)[i] + gain, 0.0)


@kernel
def set_up(work: Work, pair: int, point: Pointer, sweeps: int) -> None:
    """Tighten the pair's majorant, and bring its function to `point`."""
    frame, own = top_frame(work, pair), work.pairs[pair]
    m, one, two = frame.head.m, term(work, pair, 0), term(work, pair, 1)
    majorant, proposal, scale = vector(frame, MAJORANT), area(work, PROPOSAL), area(work, SCALE)
    matrix = first(frame) if own.single else second(frame)
    diagonal = vector(frame, FIRST_DIAGONAL if own.single else SECOND_DIAGONAL)
    copy_padded(m, point, vector(frame, POINT))
    for _ in range(sweeps):
        sweep_majorant(frame, matrix, diagonal, proposal)
    certify_majorant(frame, matrix, diagonal, proposal, one.w)
    growth = 1.0
    for i in range(m):
        growth *= proposal[i] / majorant[i]
    if growth < 100:
        copy_padded(m, proposal, majorant)
    work.control.work += (sweeps + 1) * m * (m + 20) + m * (m * m // 20 + 2 * m + 30)

    linear = pair_area(work, pair, LINEAR_PART)
    for j in range(0, m, LANES):
        store(scale, j, where(within(j, m), 1 / sqrt(load(majorant, j)), 0.0))
        store(two.diagonal, j, splat(0.0))
    write_residual(first(frame), frame.stride, scale, m, one)
    if not own.single:
        write_residual(second(frame), frame.stride, scale, m, two)
    for i in range(m):
        linear[i] = vector(frame, LINEAR)[i] + (math.log(majorant[i]) if own.single else 0.0)
    own.value, own.error, waiting, waiting_y = frame.head.base, 0.0, NOBODY, 0.0
    for i in range(m):
        y = point[i] if own.sign > 0 else 1 - point[i]
        if y > 0 and waiting == NOBODY:
            waiting, waiting_y = i, y
        elif y > 0:
            _move(work, pair, m, waiting, waiting_y, i, y)
            waiting = NOBODY
    if waiting != NOBODY:
        _move(work, pair, m, waiting, waiting_y, waiting, 0.0)
    _write_slopes(work, pair, m)


@kernel
def _move(work: Work, pair: int, m: int, i: int, a: float, j: int, b: float) -> None:
    own, width, linear = work.pairs[pair], padded(m), pair_area(work, pair, LINEAR_PART)
    ratio = rank_two_update(term(work, pair, 0), width, i, a, j, b)
    if not own.single:
        ratio /= rank_two_update(term(work, pair, 1), width, i, a, j, b)
    own.value += math.log(ratio) + a * linear[i] + b * linear[j]
    work.control.work += (2 - own.single) * (80 + width * width // 3)


@kernel
def _write_slopes(work: Work, pair: int, m: int) -> None:
    own, one, two = work.pairs[pair], term(work, pair, 0), term(work, pair, 1)
    linear, w_max = pair_area(work, pair, LINEAR_PART), splat(1.0)
    for j in range(0, m, LANES):
        slope = load(two.diagonal, j) - load(one.diagonal, j) + load(linear, j)
        store(pair_area(work, pair, SLOPES), j, where(within(j, m), own.sign * slope, 0.0))
        w_max = larger(load(one.diagonal, j), w_max)
    own.error = max(own.error, 4e-16 * m * largest(w_max) ** 2)


@inlined
def exchange(work: Work, pair: int, m: int, up: int, down: int, step: float) -> None:
    """Raise x[up] and lower x[down]. Either may be NOBODY."""
    rising, falling = (up, down) if work.pairs[pair].sign > 0 else (down, up)
    i, j = max(falling, 0), max(rising, 0)
    _move(work, pair, m, i, -step * (falling != NOBODY), j, step * (rising != NOBODY))
    _write_slopes(work, pair, m)


@inlined
def safe_step(work: Work, pair: int, up: int, down: int) -> float:
    """Towards the edge of the domain the curvature grows, and Newton's step would overshoot."""
    rising = up if work.pairs[pair].sign > 0 else down
    return 1.0 if rising == NOBODY else 0.9 / (abs(term(work, pair, 0).diagonal[rising]) + 1e-30)


@kernel
def add_curvatures(work: Work, pair: int, m: int, i: int, weight: float, total: Pointer) -> float:
    """For an exchange of i with each variable. Returns the curvature of a move of i alone."""
    one, two, width = term(work, pair, 0), term(work, pair, 1), padded(m)
    single = work.pairs[pair].single != 0
    alone = one.diagonal[i] ** 2 - two.diagonal[i] ** 2
    for j in range(0, m, LANES):
        d1, d2, c1 = load(one.diagonal, j), load(two.diagonal, j), load(one.w, i * width + j)
        c2 = splat(0.0) if single else load(two.w, i * width + j)
        curvature = alone + d1 * d1 - d2 * d2 - 2 * (c1 * c1 - c2 * c2)
        store(total, j, load(total, j) + weight * curvature)
    return weight * alone
