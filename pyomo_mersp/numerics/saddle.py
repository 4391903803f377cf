"""A primal-dual Newton method for the largest value of min over v of f(x, v) - lovasz(x).

Here 0 <= x <= 1 and sum(x) = size, and f is concave in x and convex in the scaling v. Each step
moves x, v and the chain vector together. Every point visited yields a valid plane, so nothing in
this file bears on validity, only on how soon the bound is good.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from pyomo_mersp.numerics.linear_algebra import cholesky
from pyomo_mersp.problem.arrays import Floats

FRACTION_TO_BOUNDARY = 0.9  # bolder steps upset the scaling, which follows log(x)
LARGEST_SCALING_STEP = 2.0
WARM_START_CENTRING = 0.01
SMALLEST_BARRIER = 1e-13


class Model(NamedTuple):
    """The quadratic model of min over v of f near x. A step dx moves v by drift + response @ dx."""

    floor: float  # a cautious estimate of that minimum at x, or -inf far from it
    gradient: Floats
    curvature: Floats  # minus the Hessian
    drift: Floats
    response: Floats


class Point(Protocol):
    """A relaxation evaluated at one (x, v)."""

    value: float  # of the plane at x
    intercept: float
    slopes: Floats
    scaling: Floats
    parameters: dict[str, Any]

    def model(self, gap: float) -> Model: ...


class SaddleFunction(Protocol):
    def at(self, x: Floats, scaling: Floats) -> Point: ...


class Descent(Protocol):
    """The record of a run, and the reasons to end it."""

    size: int
    tolerance: float
    max_iterations: int
    iterations: int

    def before_factorising(self) -> None: ...

    def offer(self, x: Floats, intercept: float, slopes: Floats, **parameters: Any) -> float: ...

    def reached_target(self) -> bool: ...

    def is_settled(self, floor: float) -> bool: ...


class Subtracted:
    """A convex function of x to subtract, held as a linear minorant `vector`. This one is zero."""

    vector: Floats

    def __init__(self, n: int) -> None:
        self.vector = np.zeros(n)

    def parameters(self) -> dict[str, Any]:
        return {}

    def value(self, x: Floats) -> float:
        return 0.0

    def improve(self, x: Floats, ascent: Floats, root: Floats, accuracy: float) -> None:
        """Make `vector` touch the function at x + root.T @ root @ (ascent - vector)."""


def inverse_cholesky(matrix: Floats) -> Floats:
    """inv(L), where L @ L.T = matrix."""
    factor = cholesky(matrix)
    if factor is None:
        raise np.linalg.LinAlgError("not positive definite")
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def starting_point(hint: Floats | None, n: int, size: int) -> Floats:
    """A feasible x near the hint, strictly inside the box unless the size is 0 or n."""
    centre = np.full(n, size / max(n, 1))
    if hint is None or size in (0, n):
        return centre
    x = np.clip(hint, 0, 1)
    total = x.sum()
    x = x * (size / total) if total > size else 1 - (1 - x) * ((n - size) / (n - total))
    return x + WARM_START_CENTRING * (centre - x)


def descend(
    relaxation: SaddleFunction, x: Floats, point: Point, subtracted: Subtracted, descent: Descent
) -> None:
    """Lower `descent.best`, starting from the relaxation's `point` at x."""
    multipliers = None
    for steps_left in range(descent.max_iterations, -1, -1):
        slopes = point.slopes - subtracted.vector
        value = descent.offer(
            x, point.intercept, slopes, **point.parameters, **subtracted.parameters()
        )
        if not steps_left or descent.reached_target() or not np.isfinite(value):
            return
        model = point.model(max(value - point.intercept - float(slopes @ x), 0.0))
        penalty = subtracted.value(x)
        if descent.is_settled(model.floor - penalty):
            return
        gap = value - point.value + penalty
        if multipliers is None:
            multipliers = _first_multipliers(x, model.gradient - subtracted.vector, gap, descent)
        dx, dz = _direction(x, multipliers, model, subtracted, gap, descent)
        dv = model.drift + model.response @ dx
        length = _step_length(np.concatenate([x, 1 - x]), np.concatenate([dx, -dx]))
        length = min(length, LARGEST_SCALING_STEP / np.abs(dv).max(initial=LARGEST_SCALING_STEP))
        x = np.clip(x + length * dx, 1e-15, 1 - 1e-15)
        multipliers = multipliers + _step_length(multipliers, dz) * dz
        descent.iterations += 1
        point = relaxation.at(x, point.scaling + length * dv)


def _first_multipliers(x: Floats, gradient: Floats, gap: float, descent: Descent) -> Floats:
    """Multipliers of x >= 0, then of x <= 1, that explain the gradient as far as they can."""
    excess = gradient - np.sort(gradient)[len(x) - descent.size - 1 :][:2].mean()
    barrier = max(gap, descent.tolerance, SMALLEST_BARRIER) / (2 * len(x))
    return np.maximum(np.concatenate([-excess, excess]), 0) + barrier / np.concatenate([x, 1 - x])


def _direction(
    x: Floats,
    multipliers: Floats,
    model: Model,
    subtracted: Subtracted,
    gap: float,
    descent: Descent,
) -> tuple[Floats, Floats]:
    """Mehrotra's predictor and corrector, from one factorisation."""
    n = len(x)
    slack = np.concatenate([x, 1 - x])
    stiffness = multipliers / slack
    descent.before_factorising()
    root = _projected_root(model.curvature + np.diag(stiffness[:n] + stiffness[n:]))

    dx = root.T @ (root @ (model.gradient - subtracted.vector))
    ds = np.concatenate([dx, -dx])
    dz = -multipliers - stiffness * ds
    primal, dual = _step_length(slack, ds), _step_length(multipliers, dz)
    present = slack @ multipliers
    predicted = (slack + primal * ds) @ (multipliers + dual * dz)
    # The barrier must not vanish while the scaling or the chain vector is still far off.
    wanted = max(present * (predicted / present) ** 3, 0.01 * gap, SMALLEST_BARRIER)

    pull = (wanted / (2 * n) - primal * dual * ds * dz) / slack
    ascent = model.gradient + pull[:n] - pull[n:]
    subtracted.improve(x, ascent, root, 0.1 * gap)
    dx = root.T @ (root @ (ascent - subtracted.vector))
    return dx, pull - multipliers - stiffness * np.concatenate([dx, -dx])


def _projected_root(curvature: Floats) -> Floats:
    """Z such that Z.T @ Z @ g maximises g @ d - d @ curvature @ d / 2 over sum(d) = 0."""
    root = inverse_cholesky(curvature)
    normal = root.sum(axis=1)
    return root - np.outer(normal / (normal @ normal), normal @ root)


def _step_length(positive: Floats, change: Floats) -> float:
    return FRACTION_TO_BOUNDARY / max(float((-change / positive).max()), FRACTION_TO_BOUNDARY)
