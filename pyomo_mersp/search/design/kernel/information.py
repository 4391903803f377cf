"""The criterion at a point, with its first and second derivatives in the listed variables.

The criterion is ldet M, or minus the variance. With b = Z a and c = (Z K)' b for each factor a,
its gradient sums |b|^2 or |c|^2, and its curvature (b.b')^2 or 2 (b.b') (c.c').
"""

import math

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import LANES, Vector, load, splat, store
from pyomo_mersp.search.design.kernel.memory import HIGH, LOW, POINT, Work, padded, part

LEAST_PIVOT, TINY = 1e-14, 1e-24


@kernel
def product(
    out: Pointer,
    pitch: int,
    left: Pointer,
    strides: tuple[int, int],
    right: Pointer,
    right_pitch: int,
    shape: tuple[int, int, int],
    triangle: int,
) -> None:
    """out = left @ right, in tiles of 4 by 4. `triangle` is 1 if only the upper triangle of `out`
    is wanted, and -1 if `left` is lower triangular."""
    (down, across), (rows, inner, columns) = strides, shape
    for j in range(0, columns, LANES):
        for i in range(0, min(rows, j + 1) if triangle > 0 else rows, 4):
            a = b = c = d = splat(0.0)
            weights, source = left + i * down, right + j
            for _ in range(min(inner, i + 4) if triangle < 0 else inner):
                row = load(source, 0)
                a, b = a + weights[0] * row, b + weights[down] * row
                c, d = c + weights[2 * down] * row, d + weights[3 * down] * row
                weights, source = weights + across, source + right_pitch
            store(out, i * pitch + j, a)
            store(out, (i + 1) * pitch + j, b)
            store(out, (i + 2) * pitch + j, c)
            store(out, (i + 3) * pitch + j, d)


@kernel
def eliminate(system: Pointer, order: int, pitch: int, end: int, growth: int) -> None:
    """Cholesky's elimination on the upper triangle and the columns beside it, of which row k has
    end + growth * k in all. The last entry of each row holds its least pivot."""
    for k in range(order):
        row, stop = system + k * pitch, end + growth * k
        pivot = row[k] = max(row[k], row[pitch - 1])
        scale = 1 / math.sqrt(pivot)
        for j in range(k & -LANES, stop, LANES):
            store(row, j, scale * load(row, j))
        for i in range(k + 1, order):
            other, factor = system + i * pitch, row[i]
            for j in range(i & -LANES, stop, LANES):
                store(other, j, load(other, j) - factor * load(row, j))


@kernel
def list_variables(work: Work, least_slope: float) -> None:
    """List the variables that the node can use or that its point has. Unless `least_slope` is
    -inf, keep only those in use, and those whose reduced slope is above it."""
    c, own, problem = work.control, work.listed, work.problem
    low, high, x = part(work, LOW), part(work, HIGH), part(work, POINT)
    count, width, anew = 0, 0, least_slope == -math.inf
    for k in range(c.variables if anew else c.listed):
        v = k if anew else own.variable[k]
        if x[v] != 0 or low[v] != 0 or (high[v] != 0 and (anew or own.reduced[k] > least_slope)):
            own.variable[count], own.start[count] = v, width
            own.low[count], own.high[count], own.x[count] = low[v], high[v], x[v]
            own.counted[count] = problem.counted[v]
            count, width = count + 1, width + problem.starts[v + 1] - problem.starts[v]
    c.listed, c.width, own.start[count] = count, padded(width), width
    for j in range(count, padded(count)):
        own.low[j] = own.high[j] = own.x[j] = own.aim[j] = own.reduced[j] = own.slope[j] = 0.0
    order, pitch, width = c.order, c.pitch, c.width
    for j in range(count):
        shift = problem.starts[own.variable[j]] - own.start[j]
        for r in range(own.start[j], own.start[j + 1]):
            source, target = problem.factors + (r + shift) * pitch, work.matrices.factors + r
            work.matrices.shares[r] = problem.factor_shares[r + shift]
            for k in range(order):
                target[k * width] = source[k]
    c.work += 3 * c.variables + 2 * width * order + 300


@kernel
def factorise(work: Work, x: Pointer) -> None:
    """Z, and the criterion's value. Pivots that are too small are raised: any Z gives a bound."""
    c, own, problem, m = work.control, work.listed, work.problem, work.matrices
    order, pitch, used = c.order, c.pitch, 0
    for j in range(c.listed):
        if x[j] > 0:
            v, weight = own.variable[j], x[j]
            for r in range(problem.starts[v], problem.starts[v + 1]):
                for k in range(0, pitch, LANES):
                    factor = load(problem.factors, r * pitch + k)
                    store(m.used, used * pitch + k, factor)
                    store(m.weighted, used * pitch + k, weight * factor)
                used += 1
    wide = 2 * pitch + LANES
    product(m.system, wide, m.weighted, (1, pitch), m.used, pitch, (order, used, order), 1)
    for k in range(order):
        row = m.system + k * wide
        for j in range(0, pitch, LANES):
            store(row, pitch + j, splat(0.0))
        row[k] += c.ridge
        row[pitch + k], row[wide - 1] = 1.0, LEAST_PIVOT * row[k] + TINY
    eliminate(m.system, order, wide, pitch + 1, 1)
    logarithm, running, shares = 0.0, 1.0, problem.parameter_shares
    for k in range(order):
        running *= m.system[k * wide + pitch + k]
        if k % 8 == 7 or shares[k + 1] != shares[k]:
            logarithm, running = logarithm + shares[k] * math.log(running), 1.0
    c.value = c.log_determinant = -2 * logarithm
    if c.targets:
        shape = order, order, c.targets
        product(m.aimed, pitch, m.system + pitch, (wide, 1), problem.targets, pitch, shape, -1)
        c.value = 0.0
        for k in range(order):
            c.value -= shares[k] * squares(m.aimed + k * pitch, 1, c.targets, pitch)
    c.work += 4 * c.listed + order * order * (used + 2 * order + 20) // 4 + 300


@kernel
def squares(matrix: Pointer, rows: int, columns: int, pitch: int) -> float:
    total = 0.0
    for k in range(rows):
        for j in range(columns):
            total += matrix[k * pitch + j] ** 2
    return total


@kernel
def differentiate(work: Work) -> None:
    """The leverages and the gradient, at the point that was last factorised."""
    c, own, m = work.control, work.listed, work.matrices
    order, width, strides = c.order, c.width, (2 * c.pitch + LANES, 1)
    shape = order, order, width
    product(m.whitened, width, m.system + c.pitch, strides, m.factors, width, shape, -1)
    _column_norms(work, m.whitened, order, own.leverage)
    if c.targets:
        shape = c.targets, order, width
        product(m.projected, width, m.aimed, (1, c.pitch), m.whitened, width, shape, 0)
        _column_norms(work, m.projected, c.targets, own.gradient)
    for j in range(c.listed):
        own.slot[j] = -1
        if not c.targets:
            own.gradient[j] = own.leverage[j]
    c.cached = 0
    c.work += width * (order * (order + 2 * c.targets + 8) // 5 + 4) + 200


@kernel
def _column_norms(work: Work, matrix: Pointer, rows: int, out: Pointer) -> None:
    c = work.control
    sums, width = work.matrices.by_factor if c.grouped else out, c.width
    for j in range(0, width, 2 * LANES):
        a = b = splat(0.0)
        for k in range(rows):
            first, second = load(matrix, k * width + j), load(matrix, k * width + j + LANES)
            a, b = a + first * first, b + second * second
        store(sums, j, a)
        store(sums, j + LANES, b)
    if c.grouped:
        _sum_by_variable(work, out)


@kernel
def _sum_by_variable(work: Work, out: Pointer) -> None:
    m, starts = work.matrices, work.listed.start
    for j in range(work.control.listed):
        total = 0.0
        for r in range(starts[j], starts[j + 1]):
            total += m.shares[r] * m.by_factor[r]
        out[j] = total


@kernel
def curvatures(work: Work, j: int) -> Pointer:
    """Column j of minus the Hessian. It stays in place until a later call finds the cache full."""
    c, own, m = work.control, work.listed, work.matrices
    length, width = padded(c.listed), c.width
    if own.slot[j] < 0:
        if (c.cached + 1) * length > c.cache_size:
            for i in range(c.listed):
                own.slot[i] = -1
            c.cached = 0
        own.slot[j], c.cached = c.cached, c.cached + 1
        out = m.curvatures + own.slot[j] * length
        sums, first, last = m.by_factor if c.grouped else out, own.start[j], own.start[j + 1]
        for r in range(first, last):
            for i in range(0, width, 2 * LANES):
                a, b = _dots(m.whitened, c.order, width, r, i)
                e, f = _dots(m.projected, c.targets, width, r, i) if c.targets else (a, b)
                a, b = (2.0 * a * e, 2.0 * b * f) if c.targets else (a * e, b * f)
                store(sums, i, a + load(sums, i) if r > first else a)
                store(sums, i + LANES, b + load(sums, i + LANES) if r > first else b)
        if c.grouped:
            _sum_by_variable(work, out)
        c.work += (last - first) * width * (c.order + c.targets + 4) // 4 + 100
    return m.curvatures + own.slot[j] * length


@inlined
def _dots(matrix: Pointer, rows: int, width: int, r: int, i: int) -> tuple[Vector, Vector]:
    """Of column r with the eight columns from i on."""
    a = b = splat(0.0)
    for _ in range(rows):
        a, b = a + matrix[r] * load(matrix, i), b + matrix[r] * load(matrix, i + LANES)
        matrix = matrix + width
    return a, b
