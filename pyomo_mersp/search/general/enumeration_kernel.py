"""Compiled enumeration of the subsets that pass every cut.

Sites are taken from the last to the first, so those still open are always a prefix. Choosing one
conditions each side's two matrices on it. Passing one over does the same to their inverses, which
gives the gain of the chosen and all open sites: a ceiling on any subset below.

Matrices 2 s and 2 s + 1 are side s's larger and smaller. Only lower triangles mean anything, and
rows are padded to whole vectors.
"""

# mypy takes the typing context of a Numba intrinsic for an argument.

import math
from typing import Any, NamedTuple

from pyomo_mersp.numerics.jit.compilation import entry_point, inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer, address
from pyomo_mersp.numerics.jit.simd import LANES, bits, load, store, within
from pyomo_mersp.problem.arrays import Floats, Ints

LEADING = 16  # the number of tests that are tried at inner nodes; leaves try all
UPDATE_CEILING_FROM = 3  # with fewer sites left to choose, enumerating is cheaper


class Tests(NamedTuple):
    """A subset fails test c if constants[c] + slopes[sites, c] + gains @ weights[:, c] < 0."""

    constants: Floats  # at least LEADING, and whole vectors
    slopes: Floats
    weights: Floats  # nonnegative
    rejections: Floats


class Enumeration(NamedTuple):
    """The state of an enumeration. From `matrices` on, the first index is the depth."""

    tests: Tests
    progress: Ints  # the depth, and the number of subsets that have just passed
    passed: Ints  # the last site of each, which with the cursors makes the subset
    best: Floats  # [j, r, c]: the most that r of the first j sites add to leading test c
    scratch: Floats
    matrices: Floats
    inverses: Floats
    gains: Floats
    ceilings: Floats
    cursors: Ints  # the site last tried, which is the one chosen at depths already left
    sums: Floats  # of the leading tests


class _Work(NamedTuple):
    """An Enumeration as sizes and bare addresses."""

    size: int
    sides: int
    width: int
    tests: int
    constants: Pointer
    slopes: Pointer
    weights: Pointer
    rejections: Pointer
    progress: Pointer
    passed: Pointer
    best: Pointer
    scratch: Pointer
    matrices: Pointer
    inverses: Pointer
    gains: Pointer
    ceilings: Pointer
    cursors: Pointer
    sums: Pointer


@entry_point
def advance(state: Enumeration, budget: int) -> int:
    """Go on until some subsets pass, all are done (depth -1), or the budget is spent.

    Returns the work done. The tests may change between calls.
    """
    tests = state.tests
    w = _Work(
        len(state.cursors) + 1,
        len(tests.weights),
        state.matrices.shape[2],
        len(tests.constants),
        address(tests.constants),
        address(tests.slopes),
        address(tests.weights),
        address(tests.rejections),
        address(state.progress),
        address(state.passed),
        address(state.best),
        address(state.scratch),
        address(state.matrices),
        address(state.inverses),
        address(state.gains),
        address(state.ceilings),
        address(state.cursors),
        address(state.sums),
    )
    _tabulate(w, len(tests.slopes))
    return _search(w, len(tests.slopes), budget)


@kernel
def _tabulate(w: _Work, sites: int) -> None:
    """Bring `best` and `sums` up to date with the tests."""
    for c in range(LEADING):
        for j in range(sites):
            for r in range(1, min(w.size, j + 1) + 1):
                taken = w.slopes[j * w.tests + c] + _best(w, j, r - 1)[c]
                _best(w, j + 1, r)[c] = max(taken, _best(w, j, r)[c]) if r <= j else taken
        w.sums[c] = w.constants[c]
        for depth in range(w.progress[0]):
            slope = w.slopes[w.cursors[depth] * w.tests + c]
            w.sums[(depth + 1) * LEADING + c] = w.sums[depth * LEADING + c] + slope


@kernel
def _search(w: _Work, sites: int, budget: int) -> int:
    depth, work = w.progress[0], 0
    w.progress[1] = 0
    while depth >= 0 and work < budget and w.progress[1] == 0:
        site, left = w.cursors[depth] - 1, w.size - depth
        if site < left - 1:
            depth -= 1
            continue
        if left == 2:
            work += _last_two(w, depth)
            continue
        is_first = site + 1 == (w.cursors[depth - 1] if depth else sites)
        if left >= UPDATE_CEILING_FROM and not is_first:
            work += _eliminate(w, w.inverses, w.ceilings, depth, depth, site + 1)
        w.cursors[depth] = site
        _set_room(w, depth)
        work += 10
        if not _is_viable(w, site + 1, left):
            depth -= 1
        elif _is_viable_with(w, site, left):
            work += _choose(w, depth, site)
            depth += 1
    w.progress[0] = depth
    return work


@inlined
def _best(w: _Work, open_sites: int, left: int) -> Pointer:
    return w.best + (open_sites * (w.size + 1) + left) * LEADING


@inlined
def _matrix(w: _Work, matrices: Pointer, depth: int, index: int) -> Pointer:
    return matrices + (2 * w.sides * depth + index) * w.width * w.width


@inlined
def _set_room(w: _Work, depth: int) -> None:
    """Put the leading tests, at the chosen sites and the ceilings, at the start of `scratch`."""
    for c in range(0, LEADING, LANES):
        room = load(w.sums, depth * LEADING + c)
        for side in range(w.sides):
            room += load(w.weights, side * w.tests + c) * w.ceilings[depth * w.sides + side]
        store(w.scratch, c, room)


@inlined
def _is_viable(w: _Work, open_sites: int, left: int) -> bool:
    best, failed = _best(w, open_sites, left), 0
    for c in range(0, LEADING, LANES):
        failed |= bits(load(w.scratch, c) + load(best, c) < 0)
    return failed == 0


@inlined
def _is_viable_with(w: _Work, site: int, left: int) -> bool:
    best, failed = _best(w, site, left - 1), 0
    for c in range(0, LEADING, LANES):
        failed |= bits(load(w.scratch, c) + load(best, c) + load(w.slopes, site * w.tests + c) < 0)
    return failed == 0


@inlined
def _eliminate(w: _Work, matrices: Pointer, logs: Pointer, source: int, target: int, p: int) -> int:
    """Write the Schur complements of pivot p, and add the pivots' log-ratio, at depth `target`."""
    width = w.width
    for side in range(w.sides):
        a, b = _matrix(w, matrices, source, 2 * side), _matrix(w, matrices, target, 2 * side)
        second, row = width * width, a + p * width
        logs[target * w.sides + side] = logs[source * w.sides + side] + math.log(
            row[p] / row[second + p]
        )
        over1, over2 = 1 / row[p], 1 / row[second + p]
        for j in range(0, p, LANES):
            u1, u2 = load(row, j) * over1, load(row, second + j) * over2
            for i in range(j, p):
                at = i * width + j
                store(b, at, load(a, at) - u1 * row[i])
                store(b, second + at, load(a, second + at) - u2 * row[second + i])
    return w.sides * (20 + p * (p + 4) // 6)


@inlined
def _choose(w: _Work, depth: int, site: int) -> int:
    child = depth + 1
    w.cursors[child] = site
    for c in range(0, LEADING, LANES):
        total = load(w.sums, depth * LEADING + c) + load(w.slopes, site * w.tests + c)
        store(w.sums, child * LEADING + c, total)
    for side in range(w.sides):
        w.ceilings[child * w.sides + side] = w.ceilings[depth * w.sides + side]
    if w.size - child >= UPDATE_CEILING_FROM:
        for index in range(2 * w.sides):
            source, target = (
                _matrix(w, w.inverses, depth, index),
                _matrix(w, w.inverses, child, index),
            )
            for j in range(0, site, LANES):
                for i in range(j, site):
                    store(target, i * w.width + j, load(source, i * w.width + j))
    return _eliminate(w, w.matrices, w.gains, depth, child, site)


@inlined
def _log_ceiling(p: Any, q: Any) -> Any:
    """A Pade approximant that is never below log(p / q), is close near 1, and is far cheaper."""
    return (p - q) * (p + 5 * q) / (q * (4 * p + 2 * q))


@inlined
def _side_scratch(w: _Work, side: int) -> Pointer:
    """Rows for the two diagonals and the gains of pairs, then a typical ratio and its logarithm."""
    return w.scratch + LEADING + w.width + side * 4 * w.width


@inlined
def _last_two(w: _Work, depth: int) -> int:
    """Try the pairs of open sites, until some pass."""
    width, open_sites = w.width, w.cursors[depth]
    for side in range(w.sides):
        a, own = _matrix(w, w.matrices, depth, 2 * side), _side_scratch(w, side)
        for j in range(open_sites):
            own[j], own[width + j] = a[j * width + j], a[(width + j) * width + j]
        ratio = own[open_sites - 1] / own[width + open_sites - 1]
        own[3 * width], own[3 * width + 1] = ratio * ratio, 2 * math.log(ratio)
    lead_slopes, work = w.scratch + LEADING, 20 * (1 + w.sides)
    for j in range(open_sites):
        lead_slopes[j] = w.slopes[j * w.tests]
    _set_room(w, depth)
    while w.cursors[depth] > 1 and w.progress[1] == 0:
        w.cursors[depth] -= 1
        site = w.cursors[depth]
        if not _is_viable(w, site + 1, 2):
            w.cursors[depth] = 0
        elif _is_viable_with(w, site, 2):
            work += _with_each_earlier(w, depth, site)
    return work


@inlined
def _with_each_earlier(w: _Work, depth: int, site: int) -> int:
    width, lead_slopes = w.width, w.scratch + LEADING
    for side in range(w.sides):
        row, own = _matrix(w, w.matrices, depth, 2 * side) + site * width, _side_scratch(w, side)
        typical, pivot1, pivot2 = own[3 * width], own[site], own[width + site]
        gain = w.gains[depth * w.sides + side] + own[3 * width + 1]
        for j in range(0, site, LANES):
            cross1, cross2 = load(row, j), load(row, width * width + j)
            p = load(own, j) * pivot1 - cross1 * cross1
            q = (load(own, width + j) * pivot2 - cross2 * cross2) * typical
            store(own, 2 * width + j, _log_ceiling(p, q) + gain)
    work = (4 + site // 2) * (1 + w.sides)
    for j in range(0, site, LANES):
        lead = load(lead_slopes, j) + (w.sums[depth * LEADING] + lead_slopes[site])
        for side in range(w.sides):
            lead += load(_side_scratch(w, side), 2 * width + j) * w.weights[side * w.tests]
        alive = bits(within(j, site)) & ~bits(lead < 0)
        for lane in range(LANES if alive else 0):
            if alive >> lane & 1:
                work += _try_subset(w, depth, site, j + lane)
    w.rejections[0] += site / 8  # they were cheap, so they count for less
    return work


@inlined
def _try_subset(w: _Work, depth: int, site: int, last: int) -> int:
    """The leading tests with the estimated gains, then all tests with the exact ones."""
    for step in range(0, LEADING + w.tests, LANES):
        c = step if step < LEADING else step - LEADING
        if step == LEADING:
            _set_exact_gains(w, depth, site, last)
        value = load(w.slopes, site * w.tests + c) + load(w.slopes, last * w.tests + c)
        value += load(w.sums, depth * LEADING + c) if c < LEADING else load(w.constants, c)
        for earlier in range(0 if c < LEADING else depth):
            value += load(w.slopes, w.cursors[earlier] * w.tests + c)
        for side in range(w.sides):
            gain = _side_scratch(w, side)[2 * w.width + last]
            value += load(w.weights, side * w.tests + c) * gain
        failed = bits(value < 0)
        if failed:
            lane = 0 if failed & 1 else 1 if failed & 2 else 2 if failed & 4 else 3
            w.rejections[c + lane] += 1
            return 6 + step
    w.passed[w.progress[1]] = last
    w.progress[1] += 1
    return w.tests


@inlined
def _set_exact_gains(w: _Work, depth: int, site: int, last: int) -> None:
    width = w.width
    for side in range(w.sides):
        row, own = _matrix(w, w.matrices, depth, 2 * side) + site * width, _side_scratch(w, side)
        p = own[last] * own[site] - row[last] ** 2
        q = own[width + last] * own[width + site] - row[width * width + last] ** 2
        own[2 * width + last] = w.gains[depth * w.sides + side] + math.log(p / q)
