"""The memory of the block bound's ascent. It extends the rank bound's, and shares its layout.

The variables of a cluster are neighbours. A *block* is a cluster's part of a matrix, with a row of
WIDTH numbers for each member. A *pattern* is a subset of a cluster, as a bit mask.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from pyomo_mersp.bounds.rank import memory as rank
from pyomo_mersp.numerics.jit.compilation import inlined
from pyomo_mersp.numerics.jit.pointers import Doubles, Integers, Pointer, record_type
from pyomo_mersp.numerics.jit.simd import LANES
from pyomo_mersp.problem.arrays import Ints

WIDTH = 16  # and so the most members of a cluster
SLOTS = 48  # for the working patterns of a cluster
SAMPLES = 256  # subsets of equal weight, in which a mixture of patterns comes and goes
FACTOR_RANK = 32

CONTROL = np.dtype(
    rank.CONTROL.descr + record_type("clusters signals", "excess slope").descr, align=True
)

# Vectors, after the rank bound's.
IF_IN, IF_OUT = range(rank.FACTOR, rank.FACTOR + 2)
VECTORS = IF_OUT + 1
# Matrices, after its FIRST, SECOND, INVERSE, TRIANGLE and DIRECTIONS.
REST, SIGNAL, RESIDUALS, GRAM, COUPLING, GIVEN_SIGNAL = range(5, 11)
MATRICES = 11
# Blocks: D and its inverse Q, the part of Q above the inverse of second, the weights of Q, P, and
# three for passing use.
MINORANT, MAJORANT, EXCESS, IMPORTANCE, MEAN, ONE, TWO, THREE = range(8)
BLOCKS = 8


class Work(NamedTuple):
    control: Annotated[Any, CONTROL]
    vectors: Doubles
    matrices: Doubles
    blocks: Doubles
    factor: Doubles  # from which D follows
    lapack: Doubles
    lapack_integers: Annotated[Any, np.int32]
    rows: Doubles  # rows @ x <= limits, and last the size, which is an equation
    limits: Doubles
    multipliers: Doubles
    starts: Integers  # for each cluster: its first variable,
    places: Integers  # its first score,
    counts: Integers  # and the number of its working patterns
    patterns: Integers
    weights: Doubles
    inverses: Doubles  # a block for each working pattern: the inverse of its part of D
    samples: Annotated[Any, np.uint8]
    scores: Doubles  # of every pattern, and then their running means
    spare: Doubles


def allocate(sizes: Ints, size: int, rows: int) -> Work:
    m, count = int(sizes.sum()), len(sizes)
    places = np.append(0, np.cumsum(np.maximum(1 << sizes, LANES) + LANES))
    working = int(np.minimum(1 << sizes, SLOTS).sum()) + LANES
    to_score = 5 * 2 ** int(sizes.max()) + 5000 + (count + 3) * (size + WIDTH + 2)
    return Work(
        control=np.zeros(1, CONTROL),
        vectors=np.zeros((VECTORS, m)),
        matrices=np.zeros((MATRICES + WIDTH // m**2, m, m)),  # a row of a block may overhang
        blocks=np.zeros((BLOCKS, m, WIDTH)),
        factor=np.empty((m, FACTOR_RANK)),
        lapack=np.empty(rank.lapack_size.py_func(m)),  # type: ignore[attr-defined]
        lapack_integers=np.empty(5 * m + 3, np.int32),
        rows=np.empty((rows + 1, m)),
        limits=np.empty(rows + 1),
        multipliers=np.empty(rows + 1),
        starts=np.append(0, np.cumsum(sizes)),
        places=places,
        counts=np.zeros(count, np.int64),
        patterns=np.empty(SLOTS * count, np.int64),
        weights=np.empty(SLOTS * count),
        inverses=np.empty((m * SLOTS, WIDTH)),
        samples=np.empty((m, SAMPLES), np.uint8),
        scores=np.empty(2 * places[-1]),
        spare=np.empty(max(to_score, (working + 3) * (working + rows + 5))),
    )


@inlined
def block(work: Work, name: int, cluster: int) -> Pointer:
    return work.blocks + (name * work.control.m + work.starts[cluster]) * WIDTH


@inlined
def members(work: Work, cluster: int) -> int:
    return work.starts[cluster + 1] - work.starts[cluster]


@inlined
def inverse(work: Work, cluster: int, slot: int) -> Pointer:
    return work.inverses + (work.starts[cluster] * SLOTS + slot * members(work, cluster)) * WIDTH


@inlined
def corner(work: Work, name: int, row: int, column: int) -> Pointer:
    """Where two clusters meet in a matrix."""
    return rank.matrix(work, name) + work.starts[row] * work.control.m + work.starts[column]
