"""What the iterative bounds share: limits, the best plane and warm starts."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.errors import InputError, OptionError
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats, Positions
from pyomo_mersp.problem.conditioning import EPSILON

Start = Mapping[str, Any]

WARM_START_CENTRING = 0.01


class Finished(Exception):
    """Ends a `stoppable` block with the best bound so far."""


@dataclass
class Descent:
    """The best bound of one run, and the reasons to end that run."""

    size: int
    tolerance: float
    max_iterations: int
    target: float | None = None
    should_stop: Stop | None = None
    best: Bound = field(default_factory=lambda: Bound(math.inf))
    factorisations: int = 0
    iterations: int = 0

    def __post_init__(self) -> None:
        if not (isinstance(self.tolerance, Real) and self.tolerance >= 0):
            raise OptionError(f"tolerance must be a number >= 0, not {self.tolerance!r}.")
        if not (isinstance(self.max_iterations, Integral) and self.max_iterations >= 0):
            raise OptionError(f"max_iterations must be an int >= 0, not {self.max_iterations!r}.")
        if not isinstance(self.target, Real | None):
            raise OptionError(f"target must be a number or None, not {self.target!r}.")
        if not (self.should_stop is None or callable(self.should_stop)):
            raise OptionError(f"should_stop must be a function or None, not {self.should_stop!r}.")

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """Leave the block early when the caller asks, or when rounding defeats a factorisation."""
        with suppress(Finished, np.linalg.LinAlgError):
            yield

    def is_stopped(self) -> bool:
        return self.should_stop is not None and self.should_stop()

    def before_factorising(self) -> None:
        if self.is_stopped():
            raise Finished
        self.factorisations += 1

    def offer(self, x: Floats, intercept: float, slopes: Floats, **parameters: Any) -> float:
        """Keep a valid plane if it is the best so far, and return its bound."""
        intercept += 4 * EPSILON * len(x) * (abs(intercept) + float(np.abs(slopes).max(initial=1)))
        value = Plane(intercept, slopes).maximum(self.size)
        if math.isfinite(value) and value < self.best.value:
            self.best = Bound(value, x, intercept, slopes, {"x": x, **parameters})
        return value

    def reached_target(self) -> bool:
        return self.target is not None and self.best.value <= self.target

    def is_settled(self, floor: float) -> bool:
        """Whether to finish, given that no further work takes the bound below `floor`."""
        out_of_reach = self.target is not None and floor > self.target
        return out_of_reach or self.best.value - floor <= self.tolerance

    def result(self) -> Bound:
        counts = {"iterations": self.iterations, "factorisations": self.factorisations}
        return replace(self.best, parameters=self.best.parameters | counts)


def restricted(parameters: Start, remaining: Positions) -> dict[str, Any]:
    """The `parameters` of a bound as a `start` for the variables at these positions."""
    index = np.asarray(remaining, dtype=np.int64)
    return {key: value[index] if np.ndim(value) else value for key, value in parameters.items()}


def start_entry(start: Start | None, key: str, shape: tuple[int, ...]) -> Floats | None:
    """One array of a warm start, whose axes begin with `shape`. One of another kind is no hint:
    a failed step leaves NaN, and another bound may mean something else by this key."""
    entry = _numbers((start or {}).get(key))
    if entry.ndim and len(entry) != shape[0]:
        raise InputError(
            f"start[{key!r}] has shape {entry.shape}, but there are {shape[0]} variables. "
            "Restrict the start to the variables that remain."
        )
    return entry if entry.shape[: len(shape)] == shape and np.isfinite(entry).all() else None


def start_number(start: Start, key: Any) -> float:
    """NaN where there is none."""
    return float(value) if isinstance(value := start.get(key), Real | np.bool_) else math.nan


def start_psi(start: Start, log_unit: float = 0.0) -> float:
    log_psi = start_number(start, "log_psi") - log_unit
    return math.exp(log_psi) if abs(log_psi) < 200 else math.nan


def start_multipliers(start: Start, rows: int) -> Floats:
    priced = start["multipliers"] if isinstance(start.get("multipliers"), Mapping) else {}
    return np.fmax([start_number(priced, row) for row in range(rows)], 0.0)


def _numbers(value: Any) -> Floats:
    with suppress(TypeError, ValueError):
        return np.asarray(value, dtype=float)
    return np.array(math.nan)


def starting_point(hint: Floats | None, n: int, size: int) -> Floats:
    """A feasible x near the hint, strictly inside the box unless the size is 0 or n."""
    centre = np.full(n, size / max(n, 1))
    if hint is None or size in (0, n):
        return centre
    x = np.clip(hint, 0, 1)
    total = x.sum()
    x = x * (size / total) if total > size else 1 - (1 - x) * ((n - size) / (n - total))
    return x + WARM_START_CENTRING * (centre - x)


def require_diagonal(c2: Floats, bound: str) -> None:
    if np.count_nonzero(c2) > np.count_nonzero(np.diag(c2)) or (np.diag(c2) <= 0).any():
        raise InputError(
            f"The {bound} bound needs a positive diagonal c2, as in MESP. "
            "For other pairs, use the linx-minus-chain bound or the pencil bound."
        )


def linear_term(linear: Floats | None, n: int) -> Floats:
    if linear is None:
        return np.zeros(n)
    vector = _numbers(linear)
    if vector.shape != (n,) or not np.isfinite(vector).all():
        raise InputError(f"linear must hold one finite number for each of the {n} variables.")
    return vector
