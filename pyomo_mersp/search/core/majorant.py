"""The g-scaling of the hNLP bound: a diagonal D >= M that makes sum(w_j log D_j) small.

At the optimum D V = M V for a matrix V whose row j has squared norm w_j / D_j, as in the max-cut
SDP. A few sweeps of coordinate ascent on a V of rank 4, kept from the parent, come close. A
Cholesky factorisation of D - M then proves validity, and raises D wherever a pivot falls short.

The paper's Phi has w = 1. But D_j matters most where the relaxed y_j is fractional.
"""

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import LANES, load, splat, sqrt, store, where, within
from pyomo_mersp.search.core.memory import (
    FACTOR,
    MAJORANT,
    POINT,
    Frame,
    Work,
    padded,
    vector,
)
from pyomo_mersp.search.core.scratch import PROPOSAL, area

FRACTIONAL_WEIGHT = 12.0  # w = 1 + this * y * (1 - y)
# As shares of D_j - M_jj: what is added before the factorisation, and the least pivot in it.
INFLATION, PIVOT_FLOOR = 0.07, 0.2


@kernel
def tighten_majorant(
    work: Work, frame: Frame, matrix: Pointer, diagonal: Pointer, sweeps: int
) -> None:
    m, proposal = frame.head.m, area(work, PROPOSAL)
    for _ in range(sweeps):
        sweep_majorant(frame, matrix, diagonal, proposal)
    certify_majorant(frame, matrix, diagonal, proposal, work.matrices)
    work.control.work += sweeps * m * (m + 20) + m * (m * m // 20 + 2 * m + 30)

    # The inherited D stays valid under picks and drops, should the proposal have blown up.
    inherited, ratio = vector(frame, MAJORANT), 1.0
    for i in range(m):
        ratio *= proposal[i] / inherited[i]
    if ratio < 100:
        for i in range(m):
            inherited[i] = proposal[i]


@inlined
def sweep_majorant(frame: Frame, matrix: Pointer, diagonal: Pointer, proposal: Pointer) -> None:
    """Update V four rows at a time, and write the D that it implies to `proposal`."""
    m, stride = frame.head.m, frame.stride
    v0, v1 = vector(frame, FACTOR), vector(frame, FACTOR + 1)
    v2, v3 = vector(frame, FACTOR + 2), vector(frame, FACTOR + 3)
    for j in range(0, m, LANES):
        # g is row j of M V without its diagonal term. A trace of that keeps g from vanishing.
        own, y = load(diagonal, j), load(vector(frame, POINT), j)
        removed = own * (1e-9 - 1)
        g0, g1 = removed * load(v0, j), removed * load(v1, j)
        g2, g3 = removed * load(v2, j), removed * load(v3, j)
        for i in range(m):
            column = load(matrix, i * stride + j)
            g0 += column * v0[i]
            g1 += column * v1[i]
            g2 += column * v2[i]
            g3 += column * v3[i]
        # (D_j - M_jj) v_j = g and |v_j|^2 = w_j / D_j make a quadratic equation for sqrt(D_j).
        square = (g0 * g0 + g1 * g1 + g2 * g2 + g3 * g3) * (
            1 / (1 + FRACTIONAL_WEIGHT * y * (1 - y))
        )
        length = sqrt(square)
        root = 0.5 * (length + sqrt(square + 4 * own))
        store(proposal, j, root * root)
        scale = 1 / (root * length)
        store(v0, j, g0 * scale)
        store(v1, j, g1 * scale)
        store(v2, j, g2 * scale)
        store(v3, j, g3 * scale)


@inlined
def certify_majorant(
    frame: Frame, matrix: Pointer, diagonal: Pointer, d: Pointer, factor: Pointer
) -> None:
    """Raise `d` until diag(d) - matrix = L diag(p) L' with every pivot p positive.

    `d` has room for two vectors, and `factor` for two matrices.
    """
    m, width = frame.head.m, padded(frame.head.m)
    scaled, pivots = factor + width * width, d + width
    for j in range(0, m, LANES):
        excess = (load(d, j) - load(diagonal, j)) * (1 + INFLATION)
        store(d, j, load(diagonal, j) + excess)
        store(pivots, j, excess)
    for i in range(m):
        # A tiny pivot would blow up the rest of the factor, and with it the later entries of d.
        pivot = max(abs(pivots[i]), PIVOT_FLOOR * (d[i] - diagonal[i]) + 1e-11 * d[i])
        d[i] = (d[i] + (pivot - pivots[i])) * (1 + 1e-13)
        for j in range((i + 1) & -LANES, m, LANES):
            entry, more = -1.0 * load(matrix, i * frame.stride + j), splat(0.0)
            for k in range(1, i, 2):
                more += load(factor, (k - 1) * width + j) * scaled[(k - 1) * width + i]
                entry -= load(factor, k * width + j) * scaled[k * width + i]
            if i & 1:
                more += load(factor, (i - 1) * width + j) * scaled[(i - 1) * width + i]
            entry = where(within(j, i + 1), 0.0, entry - more)
            store(factor, i * width + j, entry)
            store(scaled, i * width + j, entry * (1 / pivot))
            store(pivots, j, load(pivots, j) - entry * entry * (1 / pivot))
