"""The rank function at one point: its spectrum, its plane, and the way that psi should move.

The eigenproblem is (first - psi second) z = l N z with N = second + D (1/x - 1) and z'N z = 1.
The *head* holds the eigenvalues above the level, and the *tail* the other positive ones.
"""

import math

from pyomo_mersp.bounds.rank.memory import (
    DIRECTIONS,
    EIGENVALUES,
    FIRST,
    GRADIENT,
    MINORANT,
    POINT,
    SECOND,
    SHARES,
    SORTED,
    SPARE,
    TRIANGLE,
    WEIGHTS,
    AnyWork,
    Work,
    lapack_size,
    matrix,
    vector,
)
from pyomo_mersp.numerics.jit.compilation import kernel
from pyomo_mersp.numerics.jit.lapack import routine
from pyomo_mersp.numerics.jit.pointers import Pointer

_copy, _cholesky, _invert = routine("dcopy"), routine("dpotrf", "L"), routine("dtrtri", "LN")
_left, _right = routine("dtrmm", "LLNN"), routine("dtrmm", "RLTN")
_back, _eigen = routine("dtrmm", "LLTN"), routine("dsyevd", "VL")


@kernel
def decompose(work: Work) -> float:
    """Write the directions, and the eigenvalues raised by their error, in ascending order.
    Returns the relative error of what is built on the directions; NaN after a failure."""
    control, m = work.control, work.control.m
    x, d, values = vector(work, POINT), vector(work, MINORANT), vector(work, EIGENVALUES)
    first, second = matrix(work, FIRST), matrix(work, SECOND)
    triangle, z = matrix(work, TRIANGLE), matrix(work, DIRECTIONS)
    psi, largest = control.psi, 0.0
    _copy(m * m, second, 1, triangle, 1)
    for k in range(m * m):
        z[k] = first[k] - psi * second[k]
    for j in range(m):
        triangle[j * m + j] += d[j] * (1 / x[j] - 1)
        largest = max(largest, first[j * m + j] + psi)
    if _cholesky(m, triangle, m) != 0:
        return math.nan
    _invert(m, triangle, m)
    _left(m, m, 1.0, triangle, m, z, m)
    _right(m, m, 1.0, triangle, m, z, m)
    if _eigen(m, z, m, values, work.lapack, lapack_size(m), work.lapack_integers, 5 * m + 3) != 0:
        return math.nan
    _back(m, m, 1.0, triangle, m, z, m)

    scale, trace = vector(work, SPARE), 0.0  # of the inverse of N
    for j in range(m):
        scale[j] = math.sqrt(d[j]) / x[j]
    for i in range(m):
        length, outside = 0.0, 0.0
        for j in range(m):
            entry = z[i * m + j]
            length += entry * entry
            entry *= scale[j]
            outside += entry * entry * (x[j] * (1 - x[j]))
            z[i * m + j] = entry
        trace += length
        vector(work, SHARES)[i] = 1 - outside  # z' second z
    raised = control.error * (max(values[m - 1], -values[0]) + largest * trace)
    for i in range(m):
        values[i] += raised
    return control.error * (1 + math.sqrt(m * trace))


@kernel
def find_level(values: Pointer, m: int, size: int) -> tuple[float, int]:
    """The mean of the tail over the places that the head leaves, and the size of the head."""
    level, head = math.inf, -1
    while True:
        above, rest = 0, 0.0
        for i in range(m):
            above += values[i] > level
            rest += values[i] if 0 < values[i] <= level else 0.0
        if above <= head or above >= size:
            return level, above
        level, head = rest / (size - above), above


@kernel
def price_spectrum(work: AnyWork) -> float:
    """Write each eigenvalue times its price, and return the value of the function."""
    control, m, values = work.control, work.control.m, vector(work, EIGENVALUES)
    control.level, control.head = find_level(values, m, control.size)
    value = math.nan if control.head > control.size else 0.0
    for i in range(m):
        evened = max(values[i], control.level)
        vector(work, WEIGHTS)[i] = weight = max(values[i], 0.0) / (control.psi + evened)
        value += weight
        if i >= m - control.size:
            value += math.log(control.psi + evened) - evened / (control.psi + evened)
    return value


@kernel
def write_gradient(work: Work) -> float:
    """Returns the value of the function. With the gradient, that makes a plane for any level."""
    m, gradient, value = work.control.m, vector(work, GRADIENT), price_spectrum(work)
    for j in range(m):
        gradient[j] = 0.0
    for i in range(m):
        direction, weight = matrix(work, DIRECTIONS) + i * m, vector(work, WEIGHTS)[i]
        for j in range(m if weight > 0 else 0):
            gradient[j] += weight * direction[j] * direction[j]
    return value


@kernel
def propose_psi(work: Work) -> tuple[float, float]:
    """The best change of psi if the directions stayed as they are, and what it might gain.

    Steps are measured by the eigenvalues, which can be tiny beside psi.
    """
    control = work.control
    reach = max(control.level, abs(vector(work, EIGENVALUES)[control.m - control.size]))
    slope = _slope_in_psi(work, 0.0)
    step, trial, gain = 0.0, (-reach if slope > 0 else reach) / 256, 0.0
    for _ in range(9):
        there = _slope_in_psi(work, trial)
        if not (there * slope > 0 and control.psi + trial > 0):
            break
        gain -= there * (trial - step)
        step, trial = trial, 2 * trial
    return step, gain


@kernel
def _slope_in_psi(work: Work, change: float) -> float:
    control, m = work.control, work.control.m
    moved, shares, psi = vector(work, SORTED), vector(work, SHARES), control.psi + change
    for i in range(m):
        moved[i] = vector(work, EIGENVALUES)[i] - change * shares[i]
    level, head = find_level(moved, m, control.size)
    slope, tail = 0.0, float(control.size - head)
    for i in range(m):
        if moved[i] > level:
            slope += (1 - shares[i]) / (psi + moved[i])
        elif moved[i] > 0:
            tail -= shares[i]
    return slope + tail / (psi + level)
