"""A block-diagonal D <= second that is large where the mixture of patterns needs it.

Its inverse Q should majorise the inverse of second at the least trace(importance Q). Low-rank
sweeps on the dual of that SDP propose Q, and a Cholesky factorisation proves D.
"""

import math

from pyomo_mersp.bounds.block.memory import (
    EXCESS,
    FACTOR_RANK,
    GRAM,
    IMPORTANCE,
    MAJORANT,
    MEAN,
    MINORANT,
    ONE,
    REST,
    SLOTS,
    THREE,
    TWO,
    WIDTH,
    Work,
    block,
    corner,
    inverse,
    members,
)
from pyomo_mersp.bounds.block.mixture import STEP
from pyomo_mersp.bounds.block.small import combine, extract, inner_product, invert, multiply
from pyomo_mersp.bounds.rank.memory import INVERSE, SECOND, SPARE, TRIANGLE, matrix, vector
from pyomo_mersp.bounds.rank.minorant import LEAST_SHRINKAGE
from pyomo_mersp.numerics.jit.compilation import kernel
from pyomo_mersp.numerics.jit.lapack import routine
from pyomo_mersp.numerics.jit.pointers import Pointer

RECALLED_FLOOR, IMPORTANCE_FLOOR, IMPORTANCE_PACE, LEAST_EXCESS = 0.02, 0.1, 0.3, 0.004
_copy, _cholesky = routine("dcopy"), routine("dpotrf", "L")
_product, _outer, _inner = routine("dgemm", "NN"), routine("dgemm", "NT"), routine("dgemm", "TN")
_eigen, _left = routine("dsyev", "VL"), routine("dtrmm", "LLTN")
_right, _back = routine("dtrmm", "RLNN"), routine("dtrsm", "LLTN")


@kernel
def recall_importance(work: Work) -> None:
    """The blocks of factor factor' are the importance that the factor was last fitted to."""
    for c in range(work.control.clusters):
        k, own = members(work, c), work.factor + work.starts[c] * FACTOR_RANK
        r, importance = FACTOR_RANK, block(work, IMPORTANCE, c)
        _inner(k, k, r, 1.0, own, r, own, r, 0.0, importance, WIDTH)
        extract(block(work, ONE, c), corner(work, INVERSE, c, c), work.control.m, k, (1 << k) - 1)
        invert(block(work, TWO, c), block(work, ONE, c), k, (1 << k) - 1)
        combine(importance, 1.0, block(work, TWO, c), RECALLED_FLOOR, k)


@kernel
def weigh_importance(work: Work, goal: Pointer) -> None:
    """Move it towards the function's derivative in Q: the spread of D inv(D[p,p]) y[p] over the
    mixture. A floor keeps D from vanishing where the mixture does not vary."""
    control, whole = work.control, 1e-300
    for c in range(control.clusters):
        k, spread, term = members(work, c), block(work, ONE, c), block(work, TWO, c)
        gram, every = corner(work, GRAM, c, c), (1 << k) - 1
        mean = block(work, MEAN, c)
        extract(mean, mean, WIDTH, k, 0)
        extract(spread, spread, WIDTH, k, 0)
        for slot in range(work.counts[c]):
            weight = STEP * goal[slot] + (1 - STEP) * work.weights[c * SLOTS + slot]
            pattern = work.patterns[c * SLOTS + slot]
            _sandwich(work, c, term, inverse(work, c, slot), gram, control.m, pattern)
            combine(spread, 1.0, term, weight, k)
            combine(mean, 1.0, inverse(work, c, slot), weight, k)
        _sandwich(work, c, term, mean, gram, control.m, every)
        combine(spread, 1.0, term, -1.0, k)
        goal = goal + work.counts[c]
        whole += max(inner_product(spread, block(work, MINORANT, c), every), 0.0)
        _sandwich(work, c, term, block(work, MINORANT, c), spread, WIDTH, every)
    scale = control.m / (whole + 1e-3 * control.slope)
    share = IMPORTANCE_PACE * math.sqrt(control.pace)
    for c in range(control.clusters):
        k, fresh = members(work, c), block(work, TWO, c)
        combine(fresh, scale, block(work, MINORANT, c), IMPORTANCE_FLOOR, k)
        combine(block(work, IMPORTANCE, c), 1 - share, fresh, share, k)


@kernel
def _sandwich(
    work: Work, c: int, out: Pointer, outer: Pointer, middle: Pointer, stride: int, pattern: int
) -> None:
    """out = outer middle outer, where outer is zero outside the pattern."""
    extract(out, outer, WIDTH, members(work, c), 0)
    multiply(block(work, THREE, c), middle, stride, outer, WIDTH, pattern, pattern)
    multiply(out, block(work, THREE, c), WIDTH, outer, WIDTH, pattern, pattern)


@kernel
def raise_minorant(work: Work) -> bool:
    """Also writes REST, which is second less a matrix just above D. False where none is proven."""
    control, m = work.control, work.control.m
    for _ in range(control.sweeps):
        for c in range(control.clusters):
            _sweep(work, c)
    control.sweeps = 1
    rest, triangle = matrix(work, REST), matrix(work, TRIANGLE)
    control.shrinkage = max(0.7 * control.shrinkage, LEAST_SHRINKAGE)
    while control.shrinkage < 1e3:
        _copy(m * m, matrix(work, SECOND), 1, rest, 1)
        is_definite, shrinkage = True, control.shrinkage
        for c in range(control.clusters):
            k, q, d = members(work, c), block(work, MAJORANT, c), block(work, MINORANT, c)
            every, own = (1 << k) - 1, corner(work, REST, c, c)
            extract(q, corner(work, INVERSE, c, c), m, k, every)
            combine(q, 1 + shrinkage / 10, block(work, EXCESS, c), 1 + shrinkage, k)
            is_definite &= invert(block(work, ONE, c), q, k, every)
            extract(d, block(work, ONE, c), WIDTH, k, every)
            for i in range(k):
                for j in range(k):
                    own[i * m + j] -= d[i * WIDTH + j] + (i == j) * control.error
        _copy(m * m, rest, 1, triangle, 1)
        for j in range(m):
            triangle[j * m + j] -= control.error
        if is_definite and _cholesky(m, triangle, m) == 0 and triangle[m * m - 1] > 0:
            return True
        control.shrinkage *= 2
    return False


@kernel
def _sweep(work: Work, c: int) -> None:
    """The pull G of the other clusters gives the excess E by E importance E = G G', and then this
    cluster's rows of the factor as inv(E) G."""
    m, k, r = work.control.m, members(work, c), FACTOR_RANK
    own, pull, values = work.factor + work.starts[c] * r, work.spare, vector(work, SPARE)
    root, axes, excess = block(work, ONE, c), block(work, TWO, c), block(work, EXCESS, c)
    for j in range(k * r):
        own[j] = 0.0
    _product(r, k, m, 1.0, work.factor, r, corner(work, INVERSE, c, 0), m, 0.0, pull, r)
    _inner(k, k, r, 1.0, pull, r, pull, r, 0.0, axes, WIDTH)
    _copy(k * WIDTH, block(work, IMPORTANCE, c), 1, root, 1)
    _cholesky(k, root, WIDTH)
    _left(k, k, 1.0, root, WIDTH, axes, WIDTH)
    _right(k, k, 1.0, root, WIDTH, axes, WIDTH)
    _eigen(k, axes, WIDTH, values, work.lapack, 70 * k)
    _back(k, k, 1.0, root, WIDTH, axes, WIDTH)
    for i in range(k):
        scale = math.sqrt(math.sqrt(max(values[i], 0.0)) + LEAST_EXCESS)
        combine(axes + i * WIDTH, scale, axes, 0.0, 1)
    _outer(k, k, k, 1.0, axes, WIDTH, axes, WIDTH, 0.0, excess, WIDTH)
    invert(root, excess, k, (1 << k) - 1)
    _product(r, k, k, 1.0, pull, r, root, WIDTH, 0.0, own, r)
