"""The two semidefinite programs of the hNLP bound, by a barrier Newton method.

Both look for a small diagonal matrix Diag(d) >= C. The Trace strategy minimises sum(d). The
scaling Phi minimises sum(log d), which is convex in w = 1 / d = Phi^2. Every iterate is strictly
feasible, and all work is on the correlation matrix, so units do not matter.
"""

from collections.abc import Callable

import numpy as np

from pyomo_mersp.numerics.linear_algebra import cholesky, largest_eigenvalue, solve_lower
from pyomo_mersp.numerics.stopping import Stop, never
from pyomo_mersp.problem.arrays import Floats, correlation, deviations, scaled
from pyomo_mersp.problem.smooth import Derivatives

# The weight of the objective against the barrier. The relative duality gap is its reciprocal.
WEIGHTS = (1.0, 2e1, 4e2, 1e4, 2e5, 5e6, 1e8)
NEWTON_STEPS = 50

Barrier = Callable[[Floats, float, int], Derivatives]


def least_trace_diagonal(matrix: Floats, should_stop: Stop = never) -> Floats:
    """The d with Diag(d) >= matrix whose sum is least."""
    unit, variances = correlation(matrix), deviations(matrix) ** 2
    start = np.full(len(unit), 1.5 * max(largest_eigenvalue(unit), 1.0))
    costs = variances / variances.mean() / start

    def barrier(d: Floats, weight: float, order: int) -> Derivatives:
        log_determinant, inverse = _slack(scaled(unit, np.sqrt(d)), order)
        value = weight * costs @ d - log_determinant - np.log(d).sum()
        if inverse is None:
            return Derivatives(value)
        return Derivatives(value, weight * costs * d - np.diag(inverse), inverse**2)

    return variances * _follow_central_path(barrier, start, should_stop)


def least_volume_diagonal(matrix: Floats, should_stop: Stop = never) -> Floats:
    """The d with Diag(d) >= matrix whose product is least. The diagonal must be positive."""
    unit, identity = correlation(matrix), np.eye(len(matrix))

    def barrier(w: Floats, weight: float, order: int) -> Derivatives:
        log_determinant, inverse = _slack(scaled(unit, w**-0.5), order)
        value = -weight * np.log(w).sum() - log_determinant
        if inverse is None:
            return Derivatives(value)
        excess = inverse - identity
        return Derivatives(value, np.diag(excess) - weight, excess**2 + weight * identity)

    start = 0.7 / np.maximum(np.abs(unit).sum(axis=1), 1.0)  # diagonally dominant
    return deviations(matrix) ** 2 / _follow_central_path(barrier, start, should_stop)


def _slack(matrix: Floats, order: int) -> tuple[float, Floats | None]:
    """ldet(I - matrix), and the inverse of I - matrix where derivatives are wanted."""
    identity = np.eye(len(matrix))
    factor = cholesky(identity - matrix)
    if factor is None:
        return -np.inf, None
    log_determinant = 2 * float(np.log(factor.diagonal()).sum())
    if order == 0:
        return log_determinant, None
    half = solve_lower(factor, identity)
    return log_determinant, half.T @ half


def _follow_central_path(barrier: Barrier, point: Floats, should_stop: Stop) -> Floats:
    """The barrier's derivatives are with respect to relative changes of the point."""
    for weight in WEIGHTS:
        centred = 1e-6 if weight == WEIGHTS[-1] else 0.5
        for _ in range(NEWTON_STEPS):
            if should_stop():
                return point
            here = barrier(point, weight, 2)
            try:
                step = -np.linalg.solve(here.hessian, here.gradient).astype(float)
            except np.linalg.LinAlgError:
                return point
            decrement = float(-here.gradient @ step)
            if decrement < centred:
                break
            moved = _backtrack(barrier, point, weight, here.value, step, decrement)
            if moved is None:
                return point
            point = moved
    return point


def _backtrack(
    barrier: Barrier, point: Floats, weight: float, value: float, step: Floats, decrement: float
) -> Floats | None:
    length = 1 / max(1.0, -1.1 * step.min())
    for _ in range(40):
        trial = point * (1 + length * step)
        reached = barrier(trial, weight, 0).value
        # Near the centre a full step is safe, and the gain is below the value's rounding error.
        if reached <= value - 0.2 * length * decrement or (decrement < 0.1 and reached < np.inf):
            return trial
        length /= 2
    return None
