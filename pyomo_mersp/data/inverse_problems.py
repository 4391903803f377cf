"""The joint covariance of measurements and unknowns in a linear Bayesian inverse problem."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats, submatrix, symmetrised
from pyomo_mersp.problem.labels import Labels, checked_labels, positions_of
from pyomo_mersp.problem.validation import MAX_VARIABLES, checked_matrix

_STEP = 1e-4  # of a central difference, in prior standard deviations
_ENTRIES_PER_BLOCK = 4_000_000


@dataclass(frozen=True, eq=False)
class JointCovariance:
    """A labelled matrix for a block: first the candidate measurements, then the targets."""

    matrix: Floats
    candidates: list[Hashable]
    targets: list[Hashable]

    @property
    def index(self) -> list[Hashable]:
        """With `columns`, this lets whatever takes a DataFrame find the labels."""
        return self.candidates + self.targets

    columns = index

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return np.array(self.matrix, dtype=dtype)


def inverse_problem_covariance(
    forward: Any,
    prior: Any,
    noise: Any,
    goal: Any = None,
    *,
    at: ArrayLike | None = None,
    candidates: Iterable[Hashable] | None = None,
    targets: Iterable[Hashable] | None = None,
) -> JointCovariance:
    """The covariance of the measurements `forward` u + noise and the targets `goal` u.

    The unknowns u have the covariance `prior`, and without a `goal` they are the targets. An
    operator is a matrix (dense, sparse, DataFrame or LinearOperator), or a function of u, which is
    linearised `at` the prior mean. `prior` and `noise` are covariance matrices, or variances: one,
    or one each. `candidates` and `targets` are labels; by default a DataFrame's, else y0, y1, ...
    for measurements, u0, u1, ... for unknowns and q0, q1, ... for goals.
    """
    size = _unknown_count(forward, prior, at)
    unknowns = _own_labels(forward, "columns") or _own_labels(prior, "index")
    prior = _Covariance(prior, size, unknowns, "prior", "unknown")
    jacobian = _matrix(forward, "forward", prior, unknowns, at)
    wanted = None if goal is None else _matrix(goal, "goal", prior, unknowns, at)
    count, target_count = len(jacobian), size if wanted is None else len(wanted)
    if count + target_count > MAX_VARIABLES:
        raise InputError(
            f"{count:,} measurements and {target_count:,} targets exceed the limit of "
            f"{MAX_VARIABLES:,} together. Give a goal with fewer rows, or fewer candidates."
        )
    measured = _labels(candidates, _own_labels(forward, "index"), "y", count, "candidates")
    own, letter = (unknowns, "u") if goal is None else (_own_labels(goal, "index"), "q")
    aimed = _labels(targets, own, letter, target_count, "targets")
    checked_labels(measured + aimed, count + target_count, "candidates and targets")

    stacked = np.vstack([jacobian, np.eye(size) if wanted is None else wanted])
    joint = prior.after(stacked) @ stacked.T
    noise = _Covariance(noise, count, measured, "noise", "measurement")
    joint[:count, :count] += noise.after(np.eye(count))
    return JointCovariance(symmetrised(joint), list(measured), list(aimed))


class _Covariance:
    """A matrix, a kernel's covariance or independent variances, in the order of `labels`."""

    def __init__(self, given: Any, order: int, labels: Labels | None, name: str, per: str) -> None:
        self.lazy = given if hasattr(type(given), "block") else None
        self.matrix: Floats | None = None
        shape = _shape(given, name)
        if shape not in ((), (order,), (order, order)):
            raise InputError(
                f"The {name} has the shape {shape}, for {order:,} {per}s. Give one "
                f"variance, one for each {per}, or their covariance matrix."
            )
        self.order = _order_of(labels, _own_labels(given, "index"), order, name)
        if self.lazy is not None:
            self.variances = given.diagonal()[self.order]
        elif len(shape) == 2:
            self.matrix = submatrix(checked_matrix(given, name=name)[0], self.order)
            self.variances = self.matrix.diagonal()
        else:
            self.variances = np.broadcast_to(_numbers(given, name), order)[self.order]
            if (self.variances < 0).any():
                raise InputError(f"The {name} is a variance, so it cannot be negative.")

    def after(self, rows: Floats) -> Floats:
        """The product of `rows` and this covariance."""
        if self.lazy is None:
            return rows * self.variances if self.matrix is None else rows @ self.matrix
        pieces = np.array_split(self.order, 1 + len(self.order) ** 2 // _ENTRIES_PER_BLOCK)
        return np.hstack([rows @ self.lazy.block(self.order, piece) for piece in pieces])


def _is_function(operator: Any) -> bool:
    return callable(operator) and not hasattr(operator, "shape")


def _shape(given: Any, name: str) -> tuple[int, ...]:
    return given.shape if hasattr(given, "shape") else _numbers(given, name).shape


def _unknown_count(forward: Any, prior: Any, at: Any) -> int:
    if not _is_function(forward):
        shape = _shape(forward, "forward")
    else:
        shape = _shape(prior, "prior") if at is None else _shape(at, "point at=")
    if not shape or not shape[-1]:
        raise InputError(
            "The number of unknowns is not clear. Give forward as a matrix with a column for each, "
            "or as a function with at=, their prior mean."
        )
    return int(shape[-1])


def _matrix(
    operator: Any, name: str, prior: _Covariance, unknowns: Labels | None, at: Any
) -> Floats:
    size, own = len(prior.variances), _own_labels(operator, "columns")
    if _is_function(operator):
        operator = _jacobian(operator, name, prior.variances, at)
    elif hasattr(operator, "toarray"):
        operator = operator.toarray()
    elif hasattr(operator, "matvec"):
        operator = np.column_stack([operator @ unit for unit in _units(operator.shape[1])])
    matrix = np.atleast_2d(_numbers(operator, name))
    if matrix.ndim != 2 or matrix.shape[1] != size or not len(matrix):
        raise InputError(
            f"The {name} operator has the shape {matrix.shape}, but needs a column for each of the "
            f"{size:,} unknowns, and at least one row."
        )
    return matrix[:, _order_of(unknowns, own, size, f"{name} operator")]


def _jacobian(function: Any, name: str, variances: Floats, at: Any) -> Floats:
    if at is None:
        raise InputError(
            f"{name} is a function, so give at=, the prior mean, to linearise it there."
        )
    centre = _numbers(at, "point at=")
    if centre.shape != variances.shape:
        raise InputError(f"at= needs one number for each of the {len(variances):,} unknowns.")
    steps = _STEP * np.sqrt(np.where(variances > 0, variances, 1.0))
    columns = []
    for step, unit in zip(steps, _units(len(centre)), strict=True):
        above, below = (_numbers(function(centre + h * unit), name) for h in (step, -step))
        columns.append((above - below).ravel() / (2 * step))
    return np.column_stack(columns)


def _units(size: int) -> Iterable[Floats]:
    return (np.eye(1, size, position)[0] for position in range(size))


def _numbers(given: Any, name: str) -> Floats:
    try:
        if np.iscomplexobj(given):
            raise TypeError("give real and imaginary parts as rows of their own")
        numbers = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} must hold real numbers ({error}).") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"The {name} holds NaN or infinity.")
    return numbers


def _own_labels(given: Any, axis: str) -> Labels | None:
    """A DataFrame's or Series's labels, unless they are only positions."""
    labels = getattr(given, axis, None)
    if labels is None or callable(labels) or tuple(labels) == tuple(range(len(labels))):
        return None
    return checked_labels(labels, len(labels))


def _order_of(labels: Labels | None, own: Labels | None, count: int, name: str) -> list[int]:
    if labels is None or own is None:
        return list(range(count))
    return positions_of(list(labels), own, f"labels that the {name} must have")


def _labels(given: Any, own: Labels | None, letter: str, count: int, role: str) -> Labels:
    default = own or [f"{letter}{position}" for position in range(count)]
    return checked_labels(default if given is None else given, count, role)
