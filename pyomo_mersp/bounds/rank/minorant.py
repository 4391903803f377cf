"""A diagonal D <= second that is large where x is fractional.

1 / D majorises the inverse of second, so the low-rank sweeps of the max-cut SDP propose it. A
Cholesky factorisation proves it, after shrinking it as little as will do.
"""

import math

from pyomo_mersp.bounds.rank.memory import (
    FACTOR,
    INVERSE,
    MINORANT,
    POINT,
    SECOND,
    SPARE,
    TRIANGLE,
    Work,
    matrix,
    vector,
)
from pyomo_mersp.numerics.jit.compilation import kernel
from pyomo_mersp.numerics.jit.lapack import routine
from pyomo_mersp.numerics.jit.simd import LANES, load, store, total

WARM_SWEEPS, LEAST_SHRINKAGE = 3, 0.002
LEAST_WEIGHT, MOST_WEIGHT = 0.3, 5.0  # of log D_j, which otherwise follows x_j (1 - x_j)
_copy, _cholesky = routine("dcopy"), routine("dpotrf", "L")
_invert, _square = routine("dtrtri", "LN"), routine("dsyrk", "LT")


@kernel
def invert_second(work: Work) -> bool:
    m, triangle, inverse = work.control.m, matrix(work, TRIANGLE), matrix(work, INVERSE)
    _copy(m * m, matrix(work, SECOND), 1, triangle, 1)
    if _cholesky(m, triangle, m) != 0:
        return False
    _invert(m, triangle, m)
    for j in range(m):
        for i in range(j):
            triangle[j * m + i] = 0.0
    _square(m, m, 1.0, triangle, m, 0.0, inverse, m)
    for j in range(m):
        for i in range(j):
            inverse[j * m + i] = inverse[i * m + j]
    return True


@kernel
def raise_minorant(work: Work) -> bool:
    """False where no D was proven."""
    control, m = work.control, work.control.m
    x, factor, proposal = vector(work, POINT), vector(work, FACTOR), vector(work, SPARE)
    spread = 0.0
    for j in range(m):
        spread += x[j] * (1 - x[j]) / m
    for _ in range(control.sweeps):
        for j in range(m):
            column = matrix(work, INVERSE) + j * m
            # A trace of its own term keeps the pull from vanishing.
            pull = (column[j] * (1e-9 - 1)) * load(factor, LANES * j)
            more = column[m - 1] * (m & 1) * load(factor, LANES * (m - 1))
            for i in range(1, m, 2):
                pull += column[i - 1] * load(factor, LANES * (i - 1))
                more += column[i] * load(factor, LANES * i)
            pull += more
            square = total(pull * pull) / (
                LEAST_WEIGHT + min(x[j] * (1 - x[j]) / spread, MOST_WEIGHT)
            )
            root = 0.5 * (math.sqrt(square) + math.sqrt(square + 4 * column[j]))
            proposal[j] = 1 / (root * root)
            store(factor, LANES * j, pull * (1 / (root * math.sqrt(square))))
    control.sweeps = WARM_SWEEPS

    d, triangle = vector(work, MINORANT), matrix(work, TRIANGLE)
    control.shrinkage = max(0.7 * control.shrinkage, LEAST_SHRINKAGE)
    while control.shrinkage < 30:
        _copy(m * m, matrix(work, SECOND), 1, triangle, 1)
        kept = math.exp(-control.shrinkage)
        for j in range(m):
            d[j] = kept * proposal[j]
            triangle[j * m + j] -= d[j] + control.error
        if _cholesky(m, triangle, m) == 0 and triangle[m * m - 1] > 0:
            return True
        control.shrinkage *= 2
    return False
