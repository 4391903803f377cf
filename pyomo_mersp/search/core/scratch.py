"""The scratch areas of the single-block search.

Each area is a few vectors of `control.pitch` numbers, and has one use. A vector that nothing may
write to follows it, which lets the tests see an overrun.
"""

import numpy as np

from pyomo_mersp.numerics.jit.compilation import inlined
from pyomo_mersp.numerics.jit.pointers import Pointer, viewed
from pyomo_mersp.search.core.memory import Work

GUARDS: list[int] = []  # the vector after each area


def _area(vectors: int = 1) -> int:
    start = GUARDS[-1] + 1 if GUARDS else 0
    GUARDS.append(start + vectors)
    return start


PIVOT_ROWS = _area(2)  # of the two matrices, during a pick
SLOPES = _area()  # of the plane that bounds the node
FREE_COEFFICIENTS, LOCAL_INDEX = _area(), _area()  # of a constraint row, and of each candidate
PROPOSAL = _area(2)  # a majorant, then the pivots that prove it
# The relaxation
FIRST_W_DIAGONAL, SECOND_W_DIAGONAL, UPDATE_ROWS = _area(), _area(), _area(4)
LINEAR_TERM, SCALE, SUPPORT, CURVATURES = _area(), _area(), _area(), _area()
# The enumeration
CHOSEN, ROOMS, SUSPECTS, COLUMN = _area(), _area(), _area(), _area()
FIRST_VARIANCES, SECOND_VARIANCES, GAINS = _area(), _area(), _area()


@inlined
def area(work: Work, name: int) -> Pointer:
    return work.scratch + name * work.control.pitch


@inlined
def integers(work: Work, name: int) -> Pointer:
    return viewed(area(work, name), np.int64)


@inlined
def square(work: Work, number: int, width: int) -> Pointer:
    """One of the matrices of this width that the relaxation and the enumeration take turns at."""
    return work.matrices + number * width * width
