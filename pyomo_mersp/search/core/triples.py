"""The last three levels of an enumeration, screened eight subsets at a time in single precision.

Both matrices are scaled to unit diagonal. A triple's determinant is then 1 - a^2 - b^2 - c^2 +
2abc with |a|, |b|, |c| <= 1, so its rounding error has a small absolute bound at any condition
number. The screen allows for that error, and so never passes over a subset that is good enough.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer, viewed
from pyomo_mersp.numerics.jit.simd import (
    LANES,
    SINGLE_LANES,
    Vector,
    bits,
    larger,
    largest,
    load,
    splat,
    sqrt,
    store,
    trailing_zeros,
    where,
    within,
)
from pyomo_mersp.search.core.memory import Record, Work
from pyomo_mersp.search.core.scratch import (
    COLUMN,
    FIRST_VARIANCES,
    GAINS,
    SCALE,
    SECOND_VARIANCES,
    SUSPECTS,
    area,
    integers,
)

ERROR = 4e-6  # twice the worst case for a determinant and the factors that multiply it
ONE_RAISED, ONE_LOWERED = np.float32(1 + ERROR), np.float32(1 - ERROR)
# Gains outside this range are rounded up, to its lower end or to infinity.
SMALLEST_GAIN, LARGEST_GAIN = 1e-9, 1e9
FEWEST_FOR_PAIRS = 24


class Screen(NamedTuple):
    """A triple is good enough if `factor` times its gains times det(one) exceeds det(two)."""

    one: Pointer
    two: Pointer
    gains: Pointer
    factor: np.float32
    size: int
    stride: int


class ScreenMemory(NamedTuple):
    singles: Pointer
    first_variances: Pointer
    second_variances: Pointer
    scale: Pointer
    row: Pointer
    gains: Pointer
    flags: Pointer


@inlined
def screen_memory(work: Work, matrix: Pointer) -> ScreenMemory:
    return ScreenMemory(
        viewed(matrix, np.float32),
        area(work, FIRST_VARIANCES),
        area(work, SECOND_VARIANCES),
        area(work, SCALE),
        area(work, COLUMN),
        viewed(area(work, GAINS), np.float32),
        integers(work, SUSPECTS),
    )


@kernel
def suspects(
    control: Record,
    pair: Pointer,
    width: int,
    p: int,
    given: bool,
    room: float,
    memory: ScreenMemory,
) -> bool:
    """Flag each variable below p that may be the last of a triple whose ratio of determinants,
    times `room`, exceeds 1. With `given`, the matrices are first conditioned on variable p."""
    stride = (p + SINGLE_LANES - 1) & -SINGLE_LANES
    factor = np.float32(math.inf if room > LARGEST_GAIN else max(room, SMALLEST_GAIN))
    singles, gains, flags = memory.singles, memory.gains, memory.flags
    variances1, variances2 = memory.first_variances, memory.second_variances
    screen = Screen(singles, singles + p * stride, gains, factor, p, stride)
    sound = _narrow(pair, width, p, given, screen.one, stride, variances1, memory)
    sound &= _narrow(pair + width * width, width, p, given, screen.two, stride, variances2, memory)
    best_gain = splat(0.0)
    for j in range(0, stride, LANES):
        gain = where(within(j, p), load(variances1, j) / load(variances2, j), 0.0)
        gain = where(gain > LARGEST_GAIN, math.inf, larger(gain, SMALLEST_GAIN))
        store(gains, j, gain)
        best_gain = larger(gain, best_gain)
    control.work += 250 + p * (30 + 3 * p // 2)
    if sound and p >= FEWEST_FOR_PAIRS and _pairs_rule_out(control, screen, largest(best_gain)):
        return False
    control.work += p * p * (p + 50) // 9
    found = False
    for last in range(2, p):
        flags[last] = _ends_a_triple(screen, last) if sound else 1
        found |= flags[last] != 0
    return found


@kernel
def _narrow(
    matrix: Pointer,
    width: int,
    p: int,
    given: bool,
    singles: Pointer,
    stride: int,
    variances: Pointer,
    memory: ScreenMemory,
) -> bool:
    """Write the correlations, with NaN on the diagonal and in the padding: the screen ignores it.
    Also writes `variances`. False where rounding has left no valid correlations."""
    scale, row, sound = memory.scale, memory.row, True
    root = 1 / math.sqrt(matrix[p * width + p]) if given else 0.0
    for j in range(0, p, LANES):
        store(row, j, load(matrix, p * width + j) * root if given else splat(0.0))
    for i in range(p):
        variances[i] = matrix[i * width + i] - row[i] * row[i]
        sound &= variances[i] > 1e-9 * abs(matrix[i * width + i])
    for j in range(0, stride, LANES):
        store(scale, j, where(within(j, p), 1 / sqrt(load(variances, j)), math.nan))
    for j in range(0, stride, SINGLE_LANES):
        u_low, u_high = load(row, j), load(row, j + LANES)
        scale_low, scale_high = load(scale, j), load(scale, j + LANES)
        for i in range(0 if p >= FEWEST_FOR_PAIRS else j, p):
            source, target = matrix + (i * width + j), singles + (i * stride + j)
            store(target, 0, (load(source, 0) - u_low * row[i]) * (scale_low * scale[i]))
            store(target, LANES, (load(source, LANES) - u_high * row[i]) * (scale_high * scale[i]))
    for i in range(p):
        singles[i * stride + i] = math.nan
    return sound


@inlined
def _determinant(a: Vector, twice_b: Vector, one_less_b_squared: Vector, c: Vector) -> Vector:
    return (twice_b * a - c) * c + (one_less_b_squared - a * a)


@inlined
def _ends_a_triple(screen: Screen, last: int) -> int:
    row1, row2 = screen.one + last * screen.stride, screen.two + last * screen.stride
    worst = splat(np.float32(-1))
    for j in range(0, last - 1, SINGLE_LANES):
        b1, b2 = load(row1, j), load(row2, j)
        rest1, rest2 = ONE_RAISED - b1 * b1, ONE_LOWERED - b2 * b2
        gain = load(screen.gains, j) * (screen.factor * screen.gains[last])
        place = j * screen.stride + j
        for i in range(j + 1, last):
            place += screen.stride
            det1 = _determinant(load(screen.one, place), b1 + b1, rest1, splat(row1[i]))
            det2 = _determinant(load(screen.two, place), b2 + b2, rest2, splat(row2[i]))
            worst = larger((gain * screen.gains[i]) * det1 - det2, worst)
    return bits(worst > 0)


@inlined
def _pairs_rule_out(control: Record, screen: Screen, best_gain: float) -> bool:
    """Far below the threshold, only a strong correlation can make up the shortfall.

    If c is a triple's largest correlation in size, its determinant is at least 1 - 3c^2 - 2c^3.
    So only the pairs that are strong enough need a third member. False if there are many.
    """
    allowance = screen.size * screen.size // 8
    for i in range(1, screen.size):
        hope = np.float32(screen.factor * screen.gains[i] * best_gain * (1 + ERROR))
        for j in range(0, i, SINGLE_LANES):
            c = load(screen.two, i * screen.stride + j)
            least = ONE_LOWERED - c * c * (3 + 2 * larger(c, 0 - c))
            strong = bits(hope * load(screen.gains, j) > least) & (
                (1 << min(i - j, SINGLE_LANES)) - 1
            )
            while strong:
                allowance -= 1
                control.work += 40 + screen.size
                if allowance < 0 or _has_a_third(screen, i, j + trailing_zeros(strong)):
                    return False
                strong &= strong - 1
    return True


@inlined
def _has_a_third(screen: Screen, i: int, j: int) -> bool:
    one, two, stride = screen.one, screen.two, screen.stride
    b1, b2 = splat(one[i * stride + j]), splat(two[i * stride + j])
    rest1, rest2 = ONE_RAISED - b1 * b1, ONE_LOWERED - b2 * b2
    gain, worst = screen.factor * screen.gains[i] * screen.gains[j], splat(np.float32(-1))
    for k in range(0, stride, SINGLE_LANES):
        det1 = _determinant(load(one, i * stride + k), b1 + b1, rest1, load(one, j * stride + k))
        det2 = _determinant(load(two, i * stride + k), b2 + b2, rest2, load(two, j * stride + k))
        worst = larger((gain * load(screen.gains, k)) * det1 - det2, worst)
    return bits(worst > 0) != 0
