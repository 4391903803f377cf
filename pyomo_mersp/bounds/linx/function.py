"""The linx function, the plane that it gives at any point, and its second derivatives.

Let a_k be the 2n columns of [C, I], q = (x, 1 - x) and M = sum_k q_k exp(v_k) a_k a_k'. Then

    f(x, v) = (ldet M - q @ v) / 2

equals ldet C[S,S] where x marks S, whatever v is. It is concave in x and convex in v.

For any triangular T, ldet M <= trace(T M T') - n - 2 ldet T, and the right side is linear in x.
That is the plane. T is the inverse factor of M, but an inaccurate one would only weaken it.
Validity rests on this file, and on the chain vector being an average of true ones.
"""

import math

from pyomo_mersp.bounds.linx.memory import (
    BEST_CHAIN,
    BEST_Q,
    BEST_SLOPES,
    BEST_V,
    CHAIN,
    CHAIN_HEAD,
    COLUMN_LENGTHS,
    COLUMN_SCALES,
    DEPENDENCE,
    LEVERAGES,
    LINEAR,
    LOOSENESS,
    NET_SLOPES,
    RESIDUAL,
    SHARES,
    SLOPES,
    TERMS,
    WORKSPACE,
    Q,
    V,
    Work,
    chain_row,
    vector,
)
from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.lapack import routine
from pyomo_mersp.numerics.jit.vectors import copy, dot, sort_descending
from pyomo_mersp.problem.conditioning import EPSILON

# A Cholesky pivot below this share of its diagonal entry has lost too many digits.
SMALLEST_PIVOT = 1e-6

_outer_products, _inner_products = routine("dsyrk", "LN"), routine("dsyrk", "LT")
_cholesky, _lq = routine("dpotrf", "L"), routine("dgelqf")
_invert, _multiply = routine("dtrtri", "LN"), routine("dtrmm", "LLNN")


@kernel
def evaluate(work: Work) -> bool:
    """Find the plane at (x, v), and keep it if it is the best. False where it is not finite."""
    control, n = work.control, work.control.n
    control.factorisations += 1
    if not _find_whitener(work):
        return False
    whitener, wide = work.square, work.wide
    q, v, scales = vector(work, Q), vector(work, V), vector(work, COLUMN_SCALES)
    lengths, terms = vector(work, COLUMN_LENGTHS), vector(work, TERMS)
    _multiply(n, n, 1.0, whitener, n, wide, n)
    intercept = magnitude = 0.0
    for j in range(n):
        for i in range(n):
            wide[(n + j) * n + i] = whitener[j * n + i] * scales[n + j] if i >= j else 0.0
        diagonal = whitener + (j * n + j)
        lengths[j] = math.sqrt(dot(n - j, diagonal, diagonal))
        intercept -= math.log(abs(diagonal[0]))
        magnitude += abs(math.log(abs(diagonal[0])))

    for k in range(2 * n):
        # `reach` is at least the length of |T| |a_k|, to which the product's error is proportional.
        reach = 0.0 if k < n else lengths[k - n]
        for i in range(n if k < n else 0):
            reach += lengths[i] * abs(work.first[k * n + i])
        length = math.sqrt(dot(n, wide + k * n, wide + k * n))
        vector(work, LEVERAGES)[k] = max(length * length / q[k], 1e-300)
        length += (n / 2 + 4) * EPSILON * reach * scales[k]
        term = length * length / q[k]
        # Where v_k is free, its best value for this T gives the term of Hadamard's inequality.
        term = math.log(term) if k >= control.first_free else term - 1
        terms[k] = (term - v[k]) / 2
        magnitude += abs(term) + abs(v[k]) + 1

    slopes, linear = vector(work, SLOPES), vector(work, LINEAR)
    for j in range(n):
        intercept += terms[n + j]
        slopes[j] = terms[j] - terms[n + j] + linear[j]
        magnitude += abs(linear[j])
    control.value = intercept + dot(n, slopes, q)
    _find_residual(work)
    return _offer(work, intercept, magnitude)


@kernel
def _find_whitener(work: Work) -> bool:
    """Put T in `square`, and the weighted columns of C in `wide`."""
    n, wide, factor = work.control.n, work.wide, work.square
    scales, diagonal = vector(work, COLUMN_SCALES), vector(work, WORKSPACE)
    for k in range(2 * n):
        scales[k] = math.sqrt(vector(work, Q)[k]) * math.exp(vector(work, V)[k] / 2)
    for j in range(n):
        for i in range(n):
            wide[j * n + i] = work.first[j * n + i] * scales[j]
    _outer_products(n, n, 1.0, wide, n, 0.0, factor, n)
    for j in range(n):
        diagonal[j] = factor[j * n + j] + scales[n + j] * scales[n + j]
        factor[j * n + j] = diagonal[j]
    accurate = _cholesky(n, factor, n) == 0
    for j in range(n):
        accurate &= factor[j * n + j] * factor[j * n + j] > SMALLEST_PIVOT * diagonal[j]
    if not accurate:
        # An orthogonal factorisation is slower, but does not square the condition number.
        both, space = wide + n * n, work.square + n
        copy(n * n, wide, both)
        for j in range(n):
            for i in range(n):
                both[(n + j) * n + i] = scales[n + j] if i == j else 0.0
        _lq(n, 2 * n, both, n, factor, space, n * (n + 1))
        copy(n * n, both, factor)
    return _invert(n, factor, n) == 0


@inlined
def first_parameter(work: Work) -> int:
    """The scaling's parameters are the entries of v from here on. Where all that move are tied
    together, the last one stands for them."""
    return min(work.control.first_free, 2 * work.control.n - 1)


@kernel
def _find_residual(work: Work) -> None:
    control, q, leverages = work.control, vector(work, Q), vector(work, LEVERAGES)
    share = weight = control.imbalance = 0.0
    for k in range(control.first_scaled, 2 * control.n):
        share, weight = share + q[k] * leverages[k], weight + q[k]
        if k >= first_parameter(work):
            vector(work, SHARES)[k], vector(work, RESIDUAL)[k] = share, math.log(share / weight)
            control.imbalance = max(control.imbalance, abs(vector(work, RESIDUAL)[k]))
            share = weight = 0.0


@kernel
def _offer(work: Work, intercept: float, magnitude: float) -> bool:
    """Take the chain vector off the plane, and raise it by the rounding error of its sums."""
    control, n = work.control, work.control.n
    slopes, chain = vector(work, NET_SLOPES), vector(work, CHAIN)
    for j in range(n):
        slopes[j] = vector(work, SLOPES)[j] - chain[j]
        magnitude += abs(chain[j])
    sort_descending(n, slopes, work.order)
    top = 0.0
    for place in range(control.size):
        top += slopes[work.order[place]]
    control.gap = max(top - dot(n, slopes, vector(work, Q)), 0.0)
    intercept += (n + 8) * EPSILON * magnitude
    if not abs(intercept + top) < math.inf:
        return False
    if intercept + top < control.best_value:
        control.best_value, control.best_intercept = intercept + top, intercept
        copy(n, slopes, vector(work, BEST_SLOPES))
        copy(n, chain, vector(work, BEST_CHAIN))
        copy(n, vector(work, Q), vector(work, BEST_Q))
        copy(2 * n, vector(work, V), vector(work, BEST_V))
        _rate_looseness(work)
        control.best_chains, kept = control.chains, CHAIN_HEAD + n
        for index in range(control.chains):
            copy(kept, chain_row(work, index), work.best_chains + index * kept)
    return True


@kernel
def _rate_looseness(work: Work) -> None:
    """A guide for branching. A subset takes one of a variable's two columns, and the relaxation
    gains by taking some of each, the more so the wider the angle between them. Likewise the
    chains can only be loose about a variable as far as it depends on the others in c2."""
    n, q, leverages = work.control.n, vector(work, Q), vector(work, LEVERAGES)
    for j in range(n):
        spread, cross = q[j] * q[n + j], dot(n, work.wide + j * n, work.wide + (n + j) * n)
        cosine_squared = cross * cross / (spread * leverages[j] * leverages[n + j])
        of_linx = math.sqrt(spread) * (1 - cosine_squared) if cosine_squared < 1 else 0.0
        vector(work, LOOSENESS)[j] = of_linx + spread * vector(work, DEPENDENCE)[j]


@kernel
def write_hessian(work: Work) -> None:
    """Twice the second derivatives of f at the latest point, in the lower triangle of `system`:
    by v twice, then by x and v, and with their sign turned by x twice."""
    control, n, system = work.control, work.control.n, work.system
    q, leverages, stride = vector(work, Q), vector(work, LEVERAGES), 3 * n
    inverse = vector(work, WORKSPACE)
    _inner_products(2 * n, n, 1.0, work.wide, n, 0.0, system, stride)
    for k in range(2 * n):
        inverse[k] = 1 / q[k]
        for i in range(k, 2 * n):
            square = -system[k * stride + i] * system[k * stride + i]
            system[k * stride + i] = square
            system[i * stride + k] = square
    for k in range(2 * n):
        column = system + k * stride
        for j in range(n):
            column[2 * n + j] = column[j] * inverse[j] - column[n + j] * inverse[n + j]
    for j in range(n):
        inside, outside = system + j * stride, system + (n + j) * stride
        column = system + (2 * n + j) * stride
        for i in range(2 * n + j, 3 * n):
            column[i] = outside[i] * inverse[n + j] - inside[i] * inverse[j]
    for k in range(2 * n):
        system[k * stride + k] += q[k] * leverages[k]
        # A free entry counts as at its best, where this vanishes. That steadies the steps.
        if k < control.first_free:
            system[k * stride + 2 * n + k % n] += (leverages[k] - 1) * (1 if k < n else -1)

    last = 2 * n - 1
    if control.first_free > last:
        tied, twice = system + last * stride, 0.0
        for k in range(control.first_scaled, last):
            for i in range(control.first_scaled, 3 * n):
                tied[i] += system[k * stride + i]
        for i in range(control.first_scaled, 2 * n):
            twice += tied[i]
        tied[last] = twice
