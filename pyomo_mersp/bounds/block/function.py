"""The block function at one mixture, and the bound that it gives: a constant and a Gram matrix.

P is the mixture's mean of the padded inv(D[p,p]), and N = second - D + inv(P). With that N, the
eigenproblem and the prices are the rank bound's. None of this bears on validity, which needs only

    first <= (psi + excess) second + A A'    and    Y = A - (second - D) Z.
"""

import math

from pyomo_mersp.bounds.block.memory import (
    COUPLING,
    GIVEN_SIGNAL,
    GRAM,
    MAJORANT,
    MEAN,
    MINORANT,
    ONE,
    RESIDUALS,
    REST,
    SIGNAL,
    SLOTS,
    WIDTH,
    Work,
    block,
    corner,
    inverse,
    members,
)
from pyomo_mersp.bounds.block.small import combine, extract, inner_product, invert
from pyomo_mersp.bounds.rank.function import price_spectrum
from pyomo_mersp.bounds.rank.memory import (
    DIRECTIONS,
    EIGENVALUES,
    FIRST,
    SECOND,
    SHARES,
    TRIANGLE,
    WEIGHTS,
    lapack_size,
    matrix,
    vector,
)
from pyomo_mersp.numerics.jit.compilation import kernel
from pyomo_mersp.numerics.jit.lapack import routine
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.vectors import dot

FULL_SHARE = 1e-5  # of the whole cluster in its mixture, which makes P invertible
_copy, _cholesky, _scale = routine("dcopy"), routine("dpotrf", "L"), routine("dscal")
_forward, _back = routine("dtrsm", "LLNN"), routine("dtrsm", "LLTN")
_across, _times = routine("dtrsm", "RLTN"), routine("dtrmm", "LLNN")
_outer, _inner = routine("dsyrk", "LN"), routine("dsyrk", "LT")
_product, _eigen = routine("dgemm", "NN"), routine("dsyevd", "VL")


@kernel
def evaluate(work: Work) -> float:
    """Write Y Y' at the prices to GRAM, and return the constant. NaN after a failure."""
    control, m = work.control, work.control.m
    start = m - control.signals  # of the columns in use
    a, z, y = matrix(work, SIGNAL), matrix(work, DIRECTIONS), matrix(work, RESIDUALS)
    if not (_factorise(work) and _decompose(work)):
        return math.nan
    _back(m, m - start, 1.0, matrix(work, TRIANGLE), m, z + start * m, m)
    _product(m, m - start, m, -1.0, matrix(work, REST), m, z + start * m, m, 0.0, y + start * m, m)
    constant, weights = price_spectrum(work), vector(work, WEIGHTS)
    # Rounding errors stay below control.error times the magnitude.
    magnitude = control.size * (1 + abs(math.log(control.psi + control.level))) + abs(constant)
    for i in range(start, m):
        own, residual, signal = z + i * m, y + i * m, a + i * m
        rest = -dot(m, own, residual)
        for j in range(m):
            residual[j] += signal[j]
        constant += weights[i] * (rest - 1)
        magnitude += weights[i] * (1 + 2 * dot(m, signal, signal) + 3 * m * dot(m, own, own))
        if not control.is_fixed:
            vector(work, SHARES)[i] = rest + _within_blocks(work, own)
    _square(work, y, weights, 0.0, matrix(work, GRAM))
    if control.evaluations == 0 or not control.is_fixed:
        _prove_signal(work)
    control.slope = 0.0  # the mean score of a pick
    for c in range(control.clusters):
        k, q, gram = members(work, c), block(work, MAJORANT, c), block(work, ONE, c)
        extract(gram, corner(work, GRAM, c, c), m, k, (1 << k) - 1)
        control.slope += inner_product(gram, block(work, MEAN, c), (1 << k) - 1)
        inflation, energy = 0.0, 2 * abs(inner_product(gram, q, (1 << k) - 1))
        for j in range(k):
            inflation, energy = inflation + q[j * WIDTH + j], energy + gram[j * WIDTH + j]
        magnitude += inflation * energy if 0 < control.error * inflation < 0.01 else math.nan
    control.slope /= control.size
    return constant + control.size * control.excess / control.psi + control.error * magnitude


@kernel
def _factorise(work: Work) -> bool:
    """Write the patterns' inverses, Q afresh from D, P and the Cholesky factor of N."""
    m, triangle, is_definite = work.control.m, matrix(work, TRIANGLE), True
    _copy(m * m, matrix(work, REST), 1, triangle, 1)
    for c in range(work.control.clusters):
        k, d, mean = members(work, c), block(work, MINORANT, c), block(work, MEAN, c)
        is_definite &= invert(block(work, MAJORANT, c), d, k, (1 << k) - 1)
        combine(mean, 0.0, block(work, MAJORANT, c), FULL_SHARE, k)
        for slot in range(work.counts[c]):
            invert(inverse(work, c, slot), d, k, work.patterns[c * SLOTS + slot])
            combine(mean, 1.0, inverse(work, c, slot), work.weights[c * SLOTS + slot], k)
        added, own = block(work, ONE, c), corner(work, TRIANGLE, c, c)
        invert(added, mean, k, (1 << k) - 1)
        for i in range(k):
            for j in range(i, k):
                own[i * m + j] += added[i * WIDTH + j]
    return is_definite and _cholesky(m, triangle, m) == 0


@kernel
def _decompose(work: Work) -> bool:
    """Write the eigenvalues l, columns a such that A = a sqrt(l), and inv(L) a for N = L L'.
    A given A of few columns spares the large eigenproblem."""
    control, m, t = work.control, work.control.m, work.control.signals
    a, z = matrix(work, SIGNAL) + (m - t) * m, matrix(work, DIRECTIONS) + (m - t) * m
    triangle, values = matrix(work, TRIANGLE), vector(work, EIGENVALUES) + (m - t)
    given, axes = matrix(work, GIVEN_SIGNAL), matrix(work, RESIDUALS) if control.is_fixed else z
    if control.is_fixed:
        _copy(m * t, given, 1, z, 1)
        _forward(m, t, 1.0, triangle, m, z, m)
        _inner(t, m, 1.0, z, m, 0.0, axes, t)
    else:
        for j in range(m * m):
            z[j] = matrix(work, FIRST)[j] - control.psi * matrix(work, SECOND)[j]
        _forward(m, m, 1.0, triangle, m, z, m)
        _across(m, m, 1.0, triangle, m, z, m)
    if _eigen(t, axes, t, values, work.lapack, lapack_size(m), work.lapack_integers, 5 * m + 3):
        return False
    if control.is_fixed:
        for i in range(t):
            values[i] = max(values[i], 1e-14 * values[t - 1], 1e-100)
            _scale(t, 1 / math.sqrt(values[i]), axes + i * t, 1)
        _product(m, t, t, 1.0, given, m, axes, t, 0.0, a, m)
        _copy(m * t, a, 1, z, 1)
        _forward(m, t, 1.0, triangle, m, z, m)
    else:
        _copy(m * m, z, 1, a, 1)
        _times(m, m, 1.0, triangle, m, a, m)
    return True


@kernel
def _prove_signal(work: Work) -> None:
    """Find an excess that will do. It leaves room for turning a given A, as later steps do."""
    control, m, trial = work.control, work.control.m, matrix(work, COUPLING)
    first, second = matrix(work, FIRST), matrix(work, SECOND)
    control.excess = max(control.excess, control.error * control.psi)
    while control.excess < control.psi:
        for j in range(m * m):
            trial[j] = (control.psi + control.excess) * second[j] - first[j]
        _square(work, matrix(work, SIGNAL), vector(work, EIGENVALUES), 1.0, trial)
        for j in range(m):
            trial[j * m + j] -= 2 * control.error * (trial[j * m + j] + first[j * m + j])
        if _cholesky(m, trial, m) == 0 and trial[m * m - 1] > 0:
            return
        control.excess *= 10
    control.excess = math.nan


@kernel
def write_coupling(work: Work) -> None:
    """B, for which trace(E GRAM F B) is nearly minus the second derivative along E and F in P.
    One typical value stands for the positive eigenvalues."""
    control, m = work.control, work.control.m
    values, weights = vector(work, EIGENVALUES), vector(work, WEIGHTS)
    coupling, whitened = matrix(work, COUPLING), matrix(work, DIRECTIONS)
    _copy(m * m, matrix(work, REST), 1, whitened, 1)
    _copy(m * m, matrix(work, REST), 1, coupling, 1)
    _forward(m, m, 1.0, matrix(work, TRIANGLE), m, whitened, m)
    _inner(m, m, -2.0, whitened, m, 2.0, coupling, m)
    typical = abs(values[m - max(control.size // 2, 1)])
    for i in range(m):
        if values[i] < 0:
            weights[i] = -2 * values[i] / (typical - values[i])
    _square(work, matrix(work, RESIDUALS), weights, 1.0, coupling)


@kernel
def _square(work: Work, columns: Pointer, weights: Pointer, kept: float, out: Pointer) -> None:
    """out = kept * out + the columns' squares at their positive weights, in the upper triangle
    and in the whole of each cluster's own block."""
    m, scaled, count = work.control.m, work.lapack, 0
    for i in range(m - work.control.signals, m):
        if not weights[i] <= 0:
            _copy(m, columns + i * m, 1, scaled + count * m, 1)
            _scale(m, math.sqrt(weights[i]), scaled + count * m, 1)
            count += 1
    _outer(m, count, 1.0, scaled, m, kept, out, m)
    for c in range(work.control.clusters):
        for i in range(work.starts[c], work.starts[c + 1]):
            for j in range(work.starts[c], i):
                out[i * m + j] = out[j * m + i]


@kernel
def _within_blocks(work: Work, z: Pointer) -> float:
    """z' D z."""
    value = 0.0
    for c in range(work.control.clusters):
        k, own = members(work, c), z + work.starts[c]
        for i in range(k):
            value += own[i] * dot(k, block(work, MINORANT, c) + i * WIDTH, own)
    return value
