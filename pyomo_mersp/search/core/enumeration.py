"""Trying every subset of a node that has few picks, or few drops, left.

The upper levels take Schur complements, in decreasing order of index. The last
three are screened in single precision (see triples.py), and what passes is tested exactly.
"""

import math

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import LANES, load, store, where, within
from pyomo_mersp.search.core.costs import MAX_ENUMERATION_COST, inversion_cost
from pyomo_mersp.search.core.frames import report
from pyomo_mersp.search.core.memory import (
    LINEAR,
    Frame,
    Work,
    first,
    padded,
    second,
    vector,
)
from pyomo_mersp.search.core.scratch import (
    CHOSEN,
    COLUMN,
    ROOMS,
    SUSPECTS,
    area,
    integers,
    square,
)
from pyomo_mersp.search.core.triples import screen_memory, suspects

MAX_LINEAR_RANGE = 30.0  # the linear term enters as exp(linear), which must stay in range


@kernel
def enumerate_node(work: Work, frame: Frame) -> bool:
    """Report every subset above the threshold. False where that could not be completed."""
    control, m, width = work.control, frame.head.m, padded(frame.head.m)
    inverted = control.invertible != 0 and m - frame.head.picks < frame.head.picks
    k = m - frame.head.picks if inverted else frame.head.picks
    state = control.drop_state if inverted else control.pick_state
    control.patience = control.work + 3 * MAX_ENUMERATION_COST
    value, column = frame.head.base, area(work, COLUMN)
    value += _load(first(frame), frame.stride, m, work.matrices, inverted, column)
    value -= _load(second(frame), frame.stride, m, square(work, 1, width), inverted, column)
    control.work += 300 + 3 * m * m + (inversion_cost(m) if inverted else 0)
    if control.has_linear:
        value += _absorb_linear(vector(frame, LINEAR), m, k, inverted, work.matrices, column)
    if not value - control.threshold < 200:
        return False

    room = math.exp(value - control.threshold)
    if k > 2:
        return _descend(work, frame, state, k, room)
    return _scan(work, frame, state, k, work.matrices, m, room)


@kernel
def _descend(work: Work, frame: Frame, state: int, k: int, first_room: float) -> bool:
    """A subset is good enough if a level's `room` times its ratio of determinants exceeds 1."""
    control, m, width = work.control, frame.head.m, padded(frame.head.m)
    chosen, flags, room = integers(work, CHOSEN), integers(work, SUSPECTS), area(work, ROOMS)
    memory = screen_memory(work, square(work, 2 * (k - 1), width))
    if k == 3 and not suspects(control, work.matrices, width, m, False, first_room, memory):
        return True
    level, room[0], chosen[0] = 0, first_room, m
    while level >= 0:
        chosen[level] -= 1
        i, lacking = chosen[level], k - level
        if i < lacking - 1:
            level -= 1
            continue
        pair = square(work, 2 * level, width)
        pivot1, pivot2 = pair[i * width + i], pair[(width + i) * width + i]
        if (lacking == 3 and flags[i] == 0) or not pivot1 > control.tiny_pivot:
            continue
        if not pivot2 > control.tiny_pivot:
            return False
        room[level + 1] = room[level] * pivot1 / pivot2
        if lacking == 4 and not suspects(control, pair, width, i, True, room[level + 1], memory):
            continue
        _condition(pair, width, i)
        control.work += 100 + i * i
        if lacking > 3:
            level += 1
            chosen[level] = i
        elif not _scan(
            work, frame, state, k, square(work, 2 * level + 2, width), i, room[level + 1]
        ):
            return False
    return True


@kernel
def _load(
    matrix: Pointer, stride: int, m: int, target: Pointer, invert: bool, column: Pointer
) -> float:
    """Copy or invert the matrix. Returns its log-determinant if inverted, and otherwise 0."""
    width, sign = padded(m), -1.0 if invert else 1.0
    for i in range(width):
        for j in range(0, i + 1, LANES):
            entries = load(matrix, min(i, m - 1) * stride + j)
            store(target, i * width + j, where(within(j, m), sign * entries, 0.0))
    # Sweeping the negated matrix on every pivot leaves the inverse. One triangle suffices.
    log_determinant, product = 0.0, 1.0
    for p in range(m if invert else 0):
        for i in range(width):
            column[i] = target[max(i, p) * width + min(i, p)]
        product *= -column[p]
        if not 1e-100 < product < 1e100:
            log_determinant, product = log_determinant + math.log(product), 1.0
        inverse = 1 / column[p]
        for r in range(0, m, 4):
            c0, c1, c2, c3 = column[r], column[r + 1], column[r + 2], column[r + 3]
            row = target + r * width
            for j in range(0, r + 1, LANES):
                scaled = load(column, j) * inverse
                store(row, j, load(row, j) - c0 * scaled)
                store(row, width + j, load(row, width + j) - c1 * scaled)
                store(row, 2 * width + j, load(row, 2 * width + j) - c2 * scaled)
                store(row, 3 * width + j, load(row, 3 * width + j) - c3 * scaled)
        for i in range(m):
            target[max(i, p) * width + min(i, p)] = column[i] * inverse
        target[p * width + p] = -inverse
    for i in range(m):
        for j in range(i):
            target[j * width + i] = target[i * width + j]
    return log_determinant + math.log(product)


@inlined
def _absorb_linear(
    linear: Pointer, m: int, k: int, inverted: bool, target: Pointer, scale: Pointer
) -> float:
    """Scale the first matrix so that its determinants include the linear term, up to the
    constant returned. That is NaN where the term varies too much."""
    sign, width = -1.0 if inverted else 1.0, padded(m)
    low, high, everything = math.inf, -math.inf, 0.0
    for i in range(m):
        low, high = min(low, sign * linear[i]), max(high, sign * linear[i])
        everything += linear[i]
    if high - low > MAX_LINEAR_RANGE:
        return math.nan
    for i in range(m):
        scale[i] = math.exp(0.5 * (sign * linear[i] - low))
    for i in range(m):
        for j in range(m):
            target[i * width + j] *= scale[i] * scale[j]
    return k * low + (everything if inverted else 0.0)


@inlined
def _condition(pair: Pointer, width: int, p: int) -> None:
    """The Schur complements of pivot p on the leading p variables, written one level down."""
    size = width * width
    row1, row2 = pair + p * width, pair + size + p * width
    inverse1, inverse2 = 1 / row1[p], 1 / row2[p]
    for j in range(0, p, LANES):
        u1, u2 = load(row1, j) * inverse1, load(row2, j) * inverse2
        for i in range(p):
            entry = pair + (i * width + j)
            store(entry, 2 * size, load(entry, 0) - u1 * row1[i])
            store(entry, 3 * size, load(entry, size) - u2 * row2[i])


@kernel
def _scan(
    work: Work, frame: Frame, state: int, k: int, pair: Pointer, count: int, room: float
) -> bool:
    """Report the pairs among the leading `count` that complete a subset; singles if k = 1."""
    control, width = work.control, padded(frame.head.m)
    one, two = pair, pair + width * width
    control.work += 4 * count * (count if k > 1 else 1)
    for i in range(count):
        own1, own2 = one[i * width + i], two[i * width + i]
        for j in range(i if k > 1 else 1):
            minor1, minor2 = own1, own2
            if k > 1:
                minor1 = own1 * one[j * width + j] - one[i * width + j] * one[i * width + j]
                minor2 = own2 * two[j * width + j] - two[i * width + j] * two[i * width + j]
            if room * minor1 > minor2 and minor1 > control.tiny_pivot * abs(own1):
                integers(work, CHOSEN)[max(k - 2, 0)] = j
                integers(work, CHOSEN)[k - 1] = i
                value = (
                    control.threshold + math.log(room * minor1 / minor2) if minor2 > 0 else math.inf
                )
                if not report(work, frame, k, state, value):
                    return False
    return True
