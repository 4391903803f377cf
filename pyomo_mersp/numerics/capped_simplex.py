"""The maximum of a smooth concave function over {0 <= x <= 1, sum(x) = size}.

A primal-dual interior-point method. The tangent plane at any iterate lies above the function,
and the plane's maximum is a sum of largest slopes: the closed-form dual. The best such plane is
returned, so the bound is valid however early the iteration stops.
"""

from typing import NamedTuple

import numpy as np

from pyomo_mersp.numerics.stopping import Stop, never
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.smooth import Derivatives, Smooth

TO_BOUNDARY = 0.995


class Tangent(NamedTuple):
    """A tangent plane at x, and its maximum `value`, which is inf where there is no plane."""

    value: float
    x: Floats
    intercept: float | None = None
    slopes: Floats | None = None


def largest_sum(slopes: Floats, size: int) -> float:
    """The maximum of a linear function over the capped simplex."""
    return float(np.sort(slopes)[len(slopes) - size :].sum())


def _tangent(x: Floats, at_x: Derivatives, size: int) -> Tangent:
    if not np.isfinite(at_x.value) or not np.isfinite(at_x.gradient).all():
        return Tangent(np.inf, x)
    cancellation = 4 * np.finfo(float).eps * np.abs(at_x.gradient).sum()
    intercept = float(at_x.value - at_x.gradient @ x + cancellation)
    return Tangent(intercept + largest_sum(at_x.gradient, size), x, intercept, at_x.gradient)


def maximise(
    function: Smooth,
    n: int,
    size: int,
    *,
    start: Floats | None = None,
    tolerance: float = 1e-8,
    iterations: int = 200,
    should_stop: Stop = never,
) -> Tangent:
    """Bound the maximum to within `tolerance`. Only points with 0 < x < 1 are evaluated, except
    for sizes 0 and n. `start` is a feasible point. Where `function` gives no Hessian, BFGS
    updates stand in for it.
    """
    centre = np.full(n, size / max(n, 1))
    x = centre if start is None or size in (0, n) else 0.99 * start + 0.01 * centre
    here = function(x, 2)
    best = latest = _tangent(x, here, size)
    if size in (0, n) or best.value == np.inf:
        return best
    curvature = -here.hessian if here.hessian.size else np.eye(n)
    barrier = max(best.value - here.value, tolerance) / (2 * n)
    duals = barrier / np.array([x, 1 - x])
    for _ in range(iterations):
        if best.value - here.value <= tolerance or should_stop():
            break
        barrier = min(barrier, 0.05 * max(latest.value - here.value, tolerance) / n)
        step, rise = _newton_step(x, here.gradient, curvature, duals, barrier)
        moved = _line_search(function, x, here.value, step, rise, barrier)
        if moved is None:
            break
        there = function(moved, 2)
        latest = _tangent(moved, there, size)
        if latest.value == np.inf:
            break
        if there.hessian.size:
            curvature = -there.hessian
        else:
            curvature = _bfgs_update(curvature, moved - x, here.gradient - there.gradient)
        duals = _moved_duals(duals, x, step, barrier)
        x, here = moved, there
        best = min(best, latest, key=lambda tangent: tangent.value)
    return best


def _newton_step(
    x: Floats, gradient: Floats, curvature: Floats, duals: Floats, barrier: float
) -> tuple[Floats, float]:
    """The step that keeps sum(x), and the barrier function's slope along it."""
    ascent = gradient + barrier / x - barrier / (1 - x)
    system = curvature + np.diag(duals[0] / x + duals[1] / (1 - x))
    try:
        free, shift = np.linalg.solve(system, np.column_stack([ascent, np.ones(len(x))])).T
    except np.linalg.LinAlgError:
        return np.zeros(len(x)), 0.0
    price = free.sum() / shift.sum()
    step = free - price * shift
    return step, float((ascent - price) @ step)


def _longest_step(positive: Floats, change: Floats) -> float:
    return TO_BOUNDARY / max(TO_BOUNDARY, float((-change / positive).max()))


def _line_search(
    function: Smooth, x: Floats, value: float, step: Floats, rise: float, barrier: float
) -> Floats | None:
    if not rise > 0:
        return None
    merit = value + barrier * np.log(x * (1 - x)).sum()
    noise = 1e-13 * (len(x) + abs(value))
    length = _longest_step(np.array([x, 1 - x]), np.array([step, -step]))
    for _ in range(30):
        trial = x + length * step
        room = trial * (1 - trial)
        if room.min() > 0:
            reached = function(trial, 0).value + barrier * np.log(room).sum()
            if reached >= merit + 1e-4 * length * rise - noise:
                return trial
        length /= 2
    return None


def _moved_duals(duals: Floats, x: Floats, step: Floats, barrier: float) -> Floats:
    change = (barrier - duals * np.array([step, -step])) / np.array([x, 1 - x]) - duals
    return duals + _longest_step(duals, change) * change


def _bfgs_update(curvature: Floats, step: Floats, change: Floats) -> Floats:
    predicted = curvature @ step
    if change @ step <= 1e-10 * (predicted @ step) or predicted @ step <= 0:
        return curvature
    gained = np.outer(change, change) / (change @ step)
    return curvature + gained - np.outer(predicted, predicted) / (predicted @ step)
