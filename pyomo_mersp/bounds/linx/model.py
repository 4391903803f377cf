"""The quadratic model of min over v of f near the latest point, and the steps that it gives.

One Cholesky factorisation eliminates the scaling from the Newton system, and a second one serves
every solve in x.
"""

import math

from pyomo_mersp.bounds.linx.function import first_parameter, write_hessian
from pyomo_mersp.bounds.linx.memory import (
    ASCENT,
    CHAIN,
    DESCENT,
    DUAL_STEP,
    GRADIENT,
    MULTIPLIERS,
    NORMAL,
    PULL,
    RESIDUAL,
    SHARES,
    SLOPES,
    STEP,
    Q,
    Work,
    vector,
)
from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.lapack import routine
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.vectors import copy, dot

_cholesky, _solve_right = routine("dpotrf", "L"), routine("dtrsm", "RLTN")
_forward, _backward = routine("dtrsv", "LNN"), routine("dtrsv", "LTN")
_times, _transpose_times = routine("dgemv", "N"), routine("dgemv", "T")
_outer_products = routine("dsyrk", "LN")


@inlined
def _block(work: Work, row: int, column: int) -> Pointer:
    return work.system + (column * 3 * work.control.n + row)


@kernel
def eliminate_scaling(work: Work) -> bool:
    """Factorise the Hessian in the scaling; leave the gradient and twice the curvature in x."""
    control, n, first = work.control, work.control.n, first_parameter(work)
    count, stride = 2 * n - first, 3 * n
    factor, coupling = _block(work, first, first), _block(work, 2 * n, first)
    write_hessian(work)
    # f is flat along some scalings and nearly linear far from the best, hence the damping.
    damping = min(control.gap / n, 1.0) + 1e-9
    for k in range(first, 2 * n):
        _block(work, k, k)[0] += damping * vector(work, SHARES)[k]
    control.factorisations += 1
    if _cholesky(count, factor, stride) != 0:
        return False
    _solve_right(n, count, 1.0, factor, stride, coupling, stride)
    _outer_products(n, count, 1.0, coupling, stride, 1.0, _block(work, 2 * n, 2 * n), stride)
    copy(n, vector(work, SLOPES), vector(work, GRADIENT))
    descent = _whitened_residual(work)
    _times(n, count, -0.5, coupling, stride, descent, 1, 1.0, vector(work, GRADIENT), 1)
    return True


@kernel
def _whitened_residual(work: Work) -> Pointer:
    """Newton's method on the logarithm of the condition shares = weights reaches further."""
    n, first, descent = work.control.n, first_parameter(work), vector(work, DESCENT)
    for k in range(first, 2 * n):
        descent[k - first] = vector(work, SHARES)[k] * vector(work, RESIDUAL)[k]
    _forward(2 * n - first, _block(work, first, first), 3 * n, descent, 1)
    return descent


@kernel
def possible_fall(work: Work) -> float:
    """A cautious estimate of how much a better scaling would lower f at the latest point, or inf
    far from the best. The previous point's factor serves, so that a last point needs no model."""
    first, drift = first_parameter(work), _whitened_residual(work)
    count = 2 * work.control.n - first
    predicted = dot(count, drift, drift) / 4
    _backward(count, _block(work, first, first), 3 * work.control.n, drift, 1)
    for k in range(count):
        if not (abs(drift[k]) <= 1 or predicted <= 1e-8):
            return math.inf
    # Damping hides more of the fall where the gap is wide.
    return 4 * predicted + work.control.gap / 4


@kernel
def scaling_step(work: Work) -> Pointer:
    """Minus the move of the scaling's parameters that goes with the step in x."""
    n, first, move = work.control.n, first_parameter(work), vector(work, DESCENT)
    count, coupling = 2 * n - first, _block(work, 2 * n, first)
    _transpose_times(n, count, 1.0, coupling, 3 * n, vector(work, STEP), 1, 1.0, move, 1)
    _backward(count, _block(work, first, first), 3 * n, move, 1)
    return move


@kernel
def factorise_curvature(work: Work) -> bool:
    """Add the barrier's curvature, and factorise the sum."""
    n, q, multipliers = work.control.n, vector(work, Q), vector(work, MULTIPLIERS)
    factor, normal = _block(work, 2 * n, 2 * n), vector(work, NORMAL)
    for j in range(n):
        for i in range(j, n):
            factor[j * 3 * n + i] /= 2
        factor[j * 3 * n + j] += multipliers[j] / q[j] + multipliers[n + j] / q[n + j]
        normal[j] = 1.0
    work.control.factorisations += 1
    if _cholesky(n, factor, 3 * n) != 0:
        return False
    _forward(n, factor, 3 * n, normal, 1)
    return True


@kernel
def whiten(work: Work, gradient: Pointer) -> None:
    """In place, so that its squared length is twice the model's rise along sum(x) = size."""
    n, normal = work.control.n, vector(work, NORMAL)
    _forward(n, _block(work, 2 * n, 2 * n), 3 * n, gradient, 1)
    price = dot(n, normal, gradient) / dot(n, normal, normal)
    for j in range(n):
        gradient[j] -= price * normal[j]


@kernel
def find_step(work: Work) -> None:
    """The steps in q and in its multipliers, for the present pull and chain vector."""
    n, q, multipliers = work.control.n, vector(work, Q), vector(work, MULTIPLIERS)
    step, pull = vector(work, STEP), vector(work, PULL)
    for j in range(n):
        vector(work, ASCENT)[j] = vector(work, GRADIENT)[j] + pull[j] - pull[n + j]
        step[j] = vector(work, ASCENT)[j] - vector(work, CHAIN)[j]
    whiten(work, step)
    _backward(n, _block(work, 2 * n, 2 * n), 3 * n, step, 1)
    for j in range(n):
        step[n + j] = -step[j]
    for k in range(2 * n):
        vector(work, DUAL_STEP)[k] = pull[k] - multipliers[k] * (1 + step[k] / q[k])
