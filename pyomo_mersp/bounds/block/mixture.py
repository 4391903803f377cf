"""The working patterns of each cluster, their weights, and Newton's step in those.

Nothing here bears on validity: every mixture, with any multipliers, gives a bound.
"""

import math

from pyomo_mersp.bounds.block.memory import (
    COUPLING,
    GRAM,
    MINORANT,
    ONE,
    SAMPLES,
    SLOTS,
    TWO,
    WIDTH,
    Work,
    block,
    corner,
    inverse,
    members,
)
from pyomo_mersp.bounds.block.small import inner_product, invert, lowest, multiply
from pyomo_mersp.bounds.rank.memory import POINT, vector
from pyomo_mersp.numerics.jit.compilation import kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import LANES, load, store
from pyomo_mersp.numerics.jit.vectors import dot

WELCOME = 0.03  # how far below its cluster's mean a new pattern may score, in mean scores of a pick
LEAST_WEIGHT = 5e-4  # of a pattern that stays although the step has no use for it
STEP = 0.7  # of Newton's
EXCHANGES, STIFFNESS, MULTIPLIER_PACE = 60, 0.5, 0.3


@kernel
def _slot_of(work: Work, c: int, pattern: int) -> int:
    """A new pattern gets the weight 0, or the slot -1 where there is no room."""
    patterns, count = work.patterns + c * SLOTS, work.counts[c]
    for slot in range(count):
        if patterns[slot] == pattern:
            return slot
    if count == SLOTS:
        return -1
    patterns[count], work.weights[c * SLOTS + count], work.counts[c] = pattern, 0.0, count + 1
    return count


@kernel
def mean_score(work: Work, c: int) -> float:
    value = 0.0
    for slot in range(c * SLOTS, c * SLOTS + work.counts[c]):
        value += work.weights[slot] * work.scores[work.places[c] + work.patterns[slot]]
    return value


@kernel
def invite(work: Work, c: int, pattern: int) -> None:
    count, score = work.counts[c], work.scores[work.places[c] + pattern]
    is_promising = score > mean_score(work, c) - WELCOME * work.control.slope
    if is_promising and _slot_of(work, c, pattern) == count:
        invert(inverse(work, c, count), block(work, MINORANT, c), members(work, c), pattern)


@kernel
def read_samples(work: Work) -> None:
    for c in range(work.control.clusters):
        last = slot = -1
        for n in range(SAMPLES):
            pattern = 0
            for j in range(members(work, c)):
                pattern |= int(work.samples[(work.starts[c] + j) * SAMPLES + n]) << j
            if pattern != last:
                last, slot = pattern, _slot_of(work, c, pattern)
            work.weights[c * SLOTS + max(slot, 0)] += 1 / SAMPLES


@kernel
def write_samples(work: Work) -> None:
    for c in range(work.control.clusters):
        start, reached = 0, 0.5
        for slot in range(c * SLOTS, c * SLOTS + work.counts[c]):
            reached += SAMPLES * work.weights[slot]
            end = int(reached) if start < reached < SAMPLES + 1 else start
            for j in range(members(work, c)):
                row = work.samples + (work.starts[c] + j) * SAMPLES
                for n in range(start, end):
                    row[n] = work.patterns[slot] >> j & 1
            start = end


@kernel
def write_point(work: Work) -> None:
    for c in range(work.control.clusters):
        for j in range(members(work, c)):
            x = 0.0
            for slot in range(c * SLOTS, c * SLOTS + work.counts[c]):
                x += work.weights[slot] * (work.patterns[slot] >> j & 1)
            vector(work, POINT)[work.starts[c] + j] = x


@kernel
def propose_weights(work: Work) -> Pointer:
    """Climb the quadratic model by exchanges of weight within each cluster. The method of
    multipliers keeps the size and the rows."""
    control, m, rows, n = work.control, work.control.m, work.control.rows + 1, LANES
    for c in range(control.clusters):
        n += work.counts[c]
    slopes, weights, priced = work.spare, work.spare + n, work.spare + 2 * n
    excess, stiffness, charges = priced + n, priced + n + rows, priced + n + 2 * rows
    usage, curvature = charges + rows, charges + rows + n * rows
    _write_curvature(work, curvature, n)
    for r in range(rows):
        row, steepest = work.rows + r * m, 1e-150
        for j in range(m):
            steepest = max(steepest, abs(row[j]))
        excess[r] = dot(m, row, vector(work, POINT)) - work.limits[r]
        stiffness[r] = STIFFNESS * control.slope / steepest**2
    p = 0
    for c in range(control.clusters):
        for slot in range(c * SLOTS, c * SLOTS + work.counts[c]):
            weights[p] = work.weights[slot]
            slopes[p] = work.scores[work.places[c] + work.patterns[slot]]
            for r in range(rows):
                used, pattern = 0.0, work.patterns[slot]
                while pattern:
                    j, pattern = lowest(pattern)
                    used += work.rows[r * m + work.starts[c] + j]
                usage[p * rows + r] = used
                slopes[p] += work.multipliers[r] * used
            p += 1

    for _ in range(EXCHANGES):
        first = 0
        for c in range(control.clusters):
            end, up, down, best, moved = first + work.counts[c], first, first, 0.0, 0.0
            for p in range(first, end):
                priced[p] = slopes[p]
            for r in range(rows):
                charge = work.multipliers[r] + stiffness[r] * excess[r]
                charges[r] = stiffness[r] if charge > 0 or r == rows - 1 else 0.0
                for p in range(first, end if charges[r] else 0):
                    priced[p] -= charge * usage[p * rows + r]
            for p in range(first, end):
                up = p if priced[p] > priced[up] else up
            for p in range(first, end):
                rise = priced[up] - priced[p]
                if weights[p] > 0 and rise > 0:
                    bend = curvature[up * n + up] + curvature[p * n + p] - 2 * curvature[up * n + p]
                    for r in range(rows):
                        bend += charges[r] * (usage[up * rows + r] - usage[p * rows + r]) ** 2
                    amount = min(rise / max(bend, 1e-300), weights[p])
                    if amount * (rise - 0.5 * bend * amount) > best:
                        down, moved, best = p, amount, amount * (rise - 0.5 * bend * amount)
            weights[up] += moved
            weights[down] -= moved
            for r in range(rows):
                excess[r] += moved * (usage[up * rows + r] - usage[down * rows + r])
            for p in range(0, n - LANES if moved else 0, LANES):
                change = load(curvature, down * n + p) - load(curvature, up * n + p)
                store(slopes, p, load(slopes, p) + moved * change)
            first = end
        for r in range(rows):
            multiplier = work.multipliers[r] + MULTIPLIER_PACE * stiffness[r] * excess[r]
            work.multipliers[r] = multiplier if multiplier > 0 or r == rows - 1 else 0.0
    return weights


@kernel
def move_towards(work: Work, goal: Pointer) -> None:
    """A slope grows faster than linearly as its weight falls, so the step is cut short."""
    pace = STEP * math.sqrt(work.control.pace)
    for c in range(work.control.clusters):
        patterns, weights, count, whole = (
            work.patterns + c * SLOTS,
            work.weights + c * SLOTS,
            0,
            0.0,
        )
        for slot in range(work.counts[c]):
            weight = weights[slot] + pace * (goal[slot] - weights[slot])
            if goal[slot] > 0 or not weight < LEAST_WEIGHT:
                patterns[count], weights[count] = patterns[slot], weight
                count, whole = count + 1, whole + weight
        for slot in range(count):
            weights[slot] /= whole
        goal, work.counts[c] = goal + work.counts[c], count


@kernel
def _write_curvature(work: Work, curvature: Pointer, n: int) -> None:
    """trace(E GRAM F COUPLING) for the inverses E and F of each two patterns."""
    m, p, own = work.control.m, 0, 0
    for c in range(work.control.clusters):
        for slot in range(work.counts[c]):
            pattern, q, half = work.patterns[c * SLOTS + slot], own, block(work, ONE, c)
            for other in range(c, work.control.clusters):
                gram, coupling = corner(work, GRAM, c, other), corner(work, COUPLING, c, other)
                used, whole = 0, block(work, TWO, other)
                for theirs in range(work.counts[other]):
                    used |= work.patterns[other * SLOTS + theirs]
                multiply(half, inverse(work, c, slot), WIDTH, gram, m, pattern, pattern)
                multiply(whole, coupling, m, half, WIDTH, used, pattern)
                for theirs in range(work.counts[other]):
                    if q >= p:
                        curvature[p * n + q] = curvature[q * n + p] = inner_product(
                            whole,
                            inverse(work, other, theirs),
                            work.patterns[other * SLOTS + theirs],
                        )
                    q += 1
            p += 1
        own = p
