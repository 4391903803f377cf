"""The score of every pattern, and the best choice of one pattern from each cluster."""

import math

from pyomo_mersp.bounds.block.memory import (
    GRAM,
    IF_IN,
    IF_OUT,
    MINORANT,
    WIDTH,
    Work,
    block,
    corner,
    members,
)
from pyomo_mersp.bounds.block.mixture import invite
from pyomo_mersp.bounds.rank.memory import PRICED, vector
from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import (
    LANES,
    bits,
    larger,
    largest,
    load,
    splat,
    store,
    trailing_zeros,
)

COUNTS = WIDTH + 1


@kernel
def score_patterns(work: Work, c: int) -> None:
    """trace(inv(D[p,p]) GRAM[p,p]) + priced(p) for every p, at a few operations for each.

    Each member doubles the patterns. Entry (a, b) of the two matrices, after elimination, is kept
    for all 2^a patterns of the members before a.
    """
    k, scores, gram = members(work, c), work.scores + work.places[c], corner(work, GRAM, c, c)
    row = work.spare
    for a in range(k):
        for b in range(a, k):
            row[0], row[_room(a)] = (
                block(work, MINORANT, c)[a * WIDTH + b],
                gram[a * work.control.m + b],
            )
            row = row + 2 * _room(a)
    scores[0], pivots = 0.0, work.spare
    for i in range(k):
        half, step, price = 1 << i, _room(i), vector(work, PRICED)[work.starts[c] + i]
        for j in range(0, half, LANES):
            reciprocal = 1 / load(pivots, j)
            gain = load(pivots, step + j) * reciprocal
            store(scores, half + j, load(scores, j) + gain + price)
            store(pivots, j, reciprocal)
            store(pivots, step + j, gain)
        row = below = pivots + 2 * step * (k - i)
        for a in range(i + 1, k):
            one, room = pivots + 2 * step * (a - i), _room(a)
            for j in range(0, half, LANES):
                ratio = load(one, j) * load(pivots, j)
                pull = load(one, step + j) * load(pivots, j) - ratio * load(pivots, step + j)
                two, entry = one + j, row + j
                for _ in range(a, k):
                    d = load(two, 0)
                    squares = load(entry, room) - ratio * load(two, step) - pull * d
                    store(entry, half, load(entry, 0) - ratio * d)
                    store(entry, room + half, squares)
                    two, entry = two + 2 * step, entry + 2 * room
            # Without member i, the later entries stay as they are.
            row = row + 2 * room * (k - a)
        pivots = below
    for j in range(1 << k, LANES):
        scores[j] = -math.inf


@inlined
def _room(member: int) -> int:
    return (1 << member) + 2 * LANES


@kernel
def choose(work: Work, scores: Pointer, constant: float, invites: bool) -> float:
    """The bound from these scores, by a dynamic programme over the clusters' counts. It lowers
    IF_IN and IF_OUT, and `invites` the patterns that attain those to the working set."""
    clusters, places = work.control.clusters, work.control.size + 1
    by_count, before = work.spare, work.spare + clusters * COUNTS
    after = before + (clusters + 1) * places
    others, totals = after + 2 * places, after + 2 * places + LANES * COUNTS
    for n in range(places):
        before[n] = after[n] = -math.inf
    before[0], after[0] = 0.0, constant
    for c in range(clusters):
        k, best = members(work, c), by_count + c * COUNTS
        _best_by_count(scores + work.places[c], k, best, others)
        _convolve(before + (c + 1) * places, before + c * places, best, k, places)
    for c in range(clusters - 1, -1, -1):
        k, earlier = members(work, c), before + c * places
        for q in range(k + 2):
            totals[q] = -math.inf
            for n in range(places - q):
                totals[q] = max(totals[q], earlier[n] + after[places - 1 - q - n])
        for q in range(max(k - 1, 1)):
            lanes = others + LANES * q
            lanes[0], lanes[1], lanes[2], lanes[3] = (
                totals[q],
                totals[q + 1],
                totals[q + 1],
                totals[q + 2],
            )
        _branch(work, c, scores + work.places[c], others, totals, invites)
        _convolve(after, after, by_count + c * COUNTS, k, places)
    return after[places - 1]


@inlined
def _best_by_count(scores: Pointer, k: int, best: Pointer, lanes: Pointer) -> None:
    for q in range(COUNTS):
        best[q] = -math.inf
        store(lanes, LANES * q, splat(-math.inf))
    q = 0
    for j in range(0, 1 << k, LANES):
        store(lanes, LANES * q, larger(load(scores, j), load(lanes, LANES * q)))
        q += 3 - trailing_zeros(j + LANES)
    for q in range(COUNTS - 2):
        for lane in range(LANES):
            count = q + (lane + 1) // 2
            best[count] = max(best[count], lanes[LANES * q + lane])


@kernel
def _convolve(out: Pointer, totals: Pointer, best: Pointer, k: int, places: int) -> None:
    for n in range(places - 1, -1, -1):
        value = -math.inf
        for q in range(min(k, n) + 1):
            value = max(value, totals[n - q] + best[q])
        out[n] = value


@kernel
def _branch(
    work: Work, c: int, scores: Pointer, others: Pointer, totals: Pointer, invites: bool
) -> None:
    """The best total with each member and without it, by folding the totals in half."""
    k, q = members(work, c), 0
    for j in range(0, 1 << k, LANES):
        store(totals, j, load(scores, j) + load(others, LANES * q))
        q += 3 - trailing_zeros(j + LANES)
    source = totals  # the best for each pattern of the first `kept` members
    for i in range(k - 1, -1, -1):
        half, kept, without, with_it = 1 << i, max(i + 1, 2), splat(-math.inf), splat(-math.inf)
        for j in range(0, half if i > 1 else 0, LANES):
            low, high = load(source, j), load(source, half + j)
            without, with_it = larger(low, without), larger(high, with_it)
            store(source, 2 * half + j, larger(low, high))
        if_in, if_out = largest(with_it), largest(without)
        if i <= 1:
            if_in, if_out = max(source[half], source[3]), max(source[0], source[3 - half])
        j = work.starts[c] + i
        vector(work, IF_IN)[j] = min(vector(work, IF_IN)[j], if_in)
        vector(work, IF_OUT)[j] = min(vector(work, IF_OUT)[j], if_out)
        if invites and i == k - 1:
            _invite_equal(work, c, source, kept, max(if_in, if_out))
        if invites:
            _invite_equal(work, c, source, kept, min(if_in, if_out))
        source = source + 2 * half * (i > 1)


@kernel
def _invite_equal(work: Work, c: int, source: Pointer, kept: int, value: float) -> None:
    """Find the value among the folded totals, and its other members by unfolding them."""
    for j in range(0, 1 << kept if value > -math.inf else 0, LANES):
        found = bits((load(source, j) >= value) & (load(source, j) <= value))
        if found:
            pattern = j + trailing_zeros(found)
            for i in range(kept, members(work, c)):
                source = source + -(2 << i)
                pattern |= (source[pattern] != value) << i
            invite(work, c, pattern)
            return
