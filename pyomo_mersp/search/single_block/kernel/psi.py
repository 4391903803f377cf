"""Raising the paper's psi inside the search.

Where second >= psi * first, first may be multiplied by psi at a price of log(psi) for each pick,
which tightens both the deletion bound and hNLP. The best psi grows as variables leave. It is
approached by trial steps, each proven by a Cholesky factorisation, in place of an eigenvalue.
"""

import math

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import LANES, load, store
from pyomo_mersp.search.core.memory import (
    FIRST_DIAGONAL,
    Frame,
    Work,
    first,
    padded,
    second,
    vector,
)

# The step grows at each node and shrinks after a failure. Below SMALLEST_STEP it is not tried.
GROWTH, SETBACK, SMALLEST_STEP = 1.5, 0.3, 0.02


@kernel
def raise_psi(work: Work, frame: Frame) -> None:
    head, m = frame.head, frame.head.m
    if m > work.control.full_rank:
        return
    head.psi_step *= GROWTH
    if head.psi_step < SMALLEST_STEP:
        return
    factor = 1 + head.psi_step
    work.control.work += m * (m * m // 20 + 3 * m + 30)
    if not _dominates(frame, factor, work.matrices):
        head.psi_step *= SETBACK
        return
    matrix, diagonal = first(frame), vector(frame, FIRST_DIAGONAL)
    for j in range(0, m, LANES):
        store(diagonal, j, load(diagonal, j) * factor)
        for i in range(m):
            store(matrix, i * frame.stride + j, load(matrix, i * frame.stride + j) * factor)
    head.base -= head.picks * math.log(factor)
    head.psi *= factor


@inlined
def _dominates(frame: Frame, factor: float, lower: Pointer) -> bool:
    """Whether second - factor * first is positive definite."""
    m, width = frame.head.m, padded(frame.head.m)
    for i in range(m):
        for j in range(0, i + 1, LANES):
            place = i * frame.stride + j
            store(
                lower,
                i * width + j,
                load(second(frame), place) - factor * load(first(frame), place),
            )
    for p in range(m - 1, -1, -1):
        row = lower + p * width
        if not row[p] > 0:
            return False
        for j in range(0, p, LANES):
            scaled = load(row, j) * (1 / row[p])
            for i in range(j, p):
                store(lower, i * width + j, load(lower, i * width + j) - row[i] * scaled)
    return True
