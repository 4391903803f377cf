"""The memory of the compiled ascent. Matrices are stored column by column, as LAPACK reads them."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from pyomo_mersp.numerics.jit.compilation import inlined
from pyomo_mersp.numerics.jit.pointers import Doubles, Pointer, record_type
from pyomo_mersp.numerics.jit.simd import LANES

CONTROL = record_type(
    "m size rows is_fixed is_diagonal sweeps evaluations idle head done",
    "error tolerance target impatience psi psi_step psi_pace pace shrinkage "
    "level primal latest promise violation "  # of the last evaluation
    "intercept bound mark",  # of the best plane, and its bound when that last fell by much
)

# Vectors, with one number for each variable or each eigenvalue.
POINT, LINEAR, MINORANT, SLOPES, GRADIENT, PRICED, EIGENVALUES, WEIGHTS, SHARES = range(9)
SORTED, SPARE, FACTOR = range(9, 12)
VECTORS = FACTOR + LANES
# Matrices. Eigenvector z is kept as sqrt(D) z / x, whose squares are its part of the gradient.
FIRST, SECOND, INVERSE, TRIANGLE, DIRECTIONS, SCALED, PRODUCT, CURVATURE = range(8)
MATRICES = 8


class Work(NamedTuple):
    """The memory of one ascent."""

    control: Annotated[Any, CONTROL]
    vectors: Doubles
    matrices: Doubles
    lapack: Doubles
    lapack_integers: Annotated[Any, np.int32]
    rows: Doubles  # rows @ x <= limits
    limits: Doubles
    multipliers: Doubles
    steps: Doubles  # Newton's system solved for the gradient, for ones, and for each row
    coupling: Doubles  # of the rows under that system, then their violations and highest prices


AnyWork = Any  # this one or the block bound's, which has the same fields up to `multipliers`


def allocate(m: int, rows: int) -> Work:
    return Work(
        control=np.zeros(1, CONTROL),
        vectors=np.zeros((VECTORS, m)),
        matrices=np.empty((MATRICES, m, m)),
        lapack=np.empty(lapack_size.py_func(m)),  # type: ignore[attr-defined]
        lapack_integers=np.empty(5 * m + 3, np.int32),
        rows=np.zeros((rows, m)),
        limits=np.zeros(rows),
        multipliers=np.zeros(rows),
        steps=np.empty((rows + 2, m)),
        coupling=np.empty((rows + 2, rows)),
    )


@inlined
def lapack_size(m: int) -> int:
    return 2 * m * m + 70 * m + 1


@inlined
def vector(work: AnyWork, name: int) -> Pointer:
    return work.vectors + name * work.control.m


@inlined
def matrix(work: AnyWork, name: int) -> Pointer:
    return work.matrices + name * work.control.m * work.control.m
