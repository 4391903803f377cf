"""The hNLP-Id function of Ponte, Fampa and Lee with g-scaling, kept up to date as y moves.

With a diagonal D >= second >= first and E_k = I - D^-1/2 M_k D^-1/2, the function

    F(y) = ldet(I - Y E_1) - ldet(I - Y E_2) + linear @ y

is concave, and equals the objective at binary y. Its gradient is diag(W_2) - diag(W_1) + linear
for W_k = E_k inv(I - Y E_k), which changes by rank one with each y_j.

Where second is the identity, D majorises first and stands in for second, so W_2 vanishes.
"""

import math
from typing import NamedTuple

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import (
    LANES,
    larger,
    largest,
    load,
    splat,
    sqrt,
    store,
    where,
    within,
)
from pyomo_mersp.search.core.memory import (
    LINEAR,
    MAJORANT,
    POINT,
    Frame,
    Work,
    first,
    padded,
    second,
    vector,
)
from pyomo_mersp.search.core.scratch import SCALE, SUPPORT, area, integers


class LogDeterminant(NamedTuple):
    """One of the two log-determinants."""

    w: Pointer
    diagonal: Pointer
    rows: Pointer  # four vectors of scratch


@inlined
def set_up(
    work: Work, frame: Frame, one: LogDeterminant, two: LogDeterminant, linear: Pointer
) -> float:
    """Set up W_k and the linear term at the frame's point; return the two log-determinants."""
    m, single = frame.head.m, work.control.single != 0
    point, majorant, scale = vector(frame, POINT), vector(frame, MAJORANT), area(work, SCALE)
    for j in range(0, m, LANES):
        store(scale, j, where(within(j, m), 1 / sqrt(load(majorant, j)), 0.0))
        store(linear, j, load(vector(frame, LINEAR), j))
        store(two.diagonal, j, splat(0.0))
    write_residual(first(frame), frame.stride, scale, m, one)
    if single:
        for i in range(m):
            linear[i] += math.log(majorant[i])
    else:
        write_residual(second(frame), frame.stride, scale, m, two)
    work.control.work += m * (m + 30)

    moved, count = integers(work, SUPPORT), 0
    for i in range(m):
        moved[count] = i
        count += point[i] > 0
    value, product = 0.0, 1.0
    for k in range(0, count, 2):
        i, paired = moved[k], k + 1 < count
        j = moved[k + 1] if paired else i
        product *= move(work, one, two, m, i, point[i], j, point[j] if paired else 0.0)
        if not 1e-100 < product < 1e100:
            value, product = value + math.log(product), 1.0
    return value + math.log(product)


@kernel
def write_residual(
    matrix: Pointer, stride: int, scale: Pointer, m: int, term: LogDeterminant
) -> None:
    """W = I - scale * matrix * scale, with zeros in the padding."""
    width = padded(m)
    for j in range(0, m, LANES):
        inside, column_scale = within(j, m), -1.0 * load(scale, j)
        for i in range(m):
            entry = load(matrix, i * stride + j) * column_scale * scale[i]
            store(term.w, i * width + j, where(inside, entry, 0.0))
        for i in range(m, width):
            store(term.w, i * width + j, splat(0.0))
        store(term.diagonal, j, splat(0.0))
    for i in range(m):
        term.diagonal[i] = term.w[i * width + i] + 1
        term.w[i * width + i] = term.diagonal[i]


@inlined
def move(
    work: Work, one: LogDeterminant, two: LogDeterminant, m: int, i: int, a: float, j: int, b: float
) -> float:
    """Add a to y_i and b to y_j; return the factor by which the ratio of determinants grows."""
    width = padded(m)
    if work.control.single:
        work.control.work += 80 + width * width // 3
        return rank_two_update(one, width, i, a, j, b)
    work.control.work += 140 + 2 * width * width // 3
    return rank_two_update(one, width, i, a, j, b) / rank_two_update(two, width, i, a, j, b)


@kernel
def rank_two_update(term: LogDeterminant, width: int, i: int, a: float, j: int, b: float) -> float:
    """The rank-two change of W for `move`. NaN where rounding has left the domain."""
    w, cross = term.w, term.w[i * width + j]
    factor_i = 1 - a * term.diagonal[i]
    factor = factor_i * (1 - b * term.diagonal[j]) - a * b * cross * cross
    weight_i, weight_j = a / factor_i, b * factor_i / factor
    u, v = term.rows, term.rows + width
    weighted_u, weighted_v = term.rows + 2 * width, term.rows + 3 * width
    for k in range(0, width, LANES):
        row_i = load(w, i * width + k)
        row_j = load(w, j * width + k) + (weight_i * cross) * row_i
        store(u, k, row_i)
        store(v, k, row_j)
        store(weighted_u, k, weight_i * row_i)
        store(weighted_v, k, weight_j * row_j)
        grown = load(term.diagonal, k) + weight_i * row_i * row_i + weight_j * row_j * row_j
        store(term.diagonal, k, grown)
    for r in range(0, width, 4):
        u0, u1, u2, u3 = weighted_u[r], weighted_u[r + 1], weighted_u[r + 2], weighted_u[r + 3]
        v0, v1, v2, v3 = weighted_v[r], weighted_v[r + 1], weighted_v[r + 2], weighted_v[r + 3]
        w0 = w + r * width
        w1, w2, w3 = w0 + width, w0 + 2 * width, w0 + 3 * width
        for k in range(0, width, LANES):
            row_i, row_j = load(u, k), load(v, k)
            store(w0, k, load(w0, k) + u0 * row_i + v0 * row_j)
            store(w1, k, load(w1, k) + u1 * row_i + v1 * row_j)
            store(w2, k, load(w2, k) + u2 * row_i + v2 * row_j)
            store(w3, k, load(w3, k) + u3 * row_i + v3 * row_j)
    return factor if factor_i > 0 and factor > 0 else math.nan


@inlined
def write_gradient(
    one: LogDeterminant, two: LogDeterminant, linear: Pointer, gradient: Pointer, m: int
) -> float:
    """Returns the largest entry of W, whose square governs the rounding error."""
    w_max = splat(1.0)
    for j in range(0, m, LANES):
        store(gradient, j, load(two.diagonal, j) - load(one.diagonal, j) + load(linear, j))
        w_max = larger(load(one.diagonal, j), w_max)
    return largest(w_max)
