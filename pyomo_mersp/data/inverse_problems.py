"""The joint covariance of measurements and unknowns in a linear Bayesian inverse problem."""

import warnings
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats, correlation, deviations, symmetrised
from pyomo_mersp.problem.conditioning import WIDE_PRIOR_ADVICE
from pyomo_mersp.problem.factors import FactorCovariance
from pyomo_mersp.problem.labels import Labels, checked_labels
from pyomo_mersp.problem.operators import Covariance, order_of, own_labels, real_numbers, shape_of
from pyomo_mersp.problem.validation import MAX_VARIABLES

_STEP = 1e-4  # of a central difference, in prior standard deviations
_MOST_FACTORS = 1000
# Sums of the measurements' prior variances over their noise. Near the second, blocks refuse.
_WIDE, _TOO_WIDE = 1e5, 1e9


@dataclass(frozen=True, eq=False)
class JointCovariance:
    """A labelled matrix for a block: first the candidate measurements, then the targets."""

    matrix: Floats
    candidates: list[Hashable]
    targets: list[Hashable]
    _has_wide_prior: bool = field(default=False, repr=False)

    @property
    def index(self) -> list[Hashable]:
        """With `columns`, this lets whatever takes a DataFrame find the labels."""
        return self.candidates + self.targets

    columns = index

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return np.array(self.matrix, dtype=dtype)


@dataclass(frozen=True, eq=False, repr=False)
class JointFactors(FactorCovariance):
    """The same, where the matrix would be too large."""

    candidates: list[Hashable]
    targets: list[Hashable]
    _has_wide_prior: bool = False


def inverse_problem_covariance(
    forward: Any,
    prior: Any,
    noise: Any,
    goal: Any = None,
    *,
    at: ArrayLike | None = None,
    candidates: Iterable[Hashable] | None = None,
    targets: Iterable[Hashable] | None = None,
) -> JointCovariance | JointFactors:
    """The covariance of the measurements `forward` u + noise and the targets `goal` u.

    The unknowns u have the covariance `prior`, and without a `goal` they are the targets. An
    operator is a matrix (dense, sparse, DataFrame or LinearOperator), or a function of u, which is
    linearised `at` the prior mean. `prior` and `noise` are covariance matrices, or variances: one,
    or one each. `candidates` and `targets` are labels; by default a DataFrame's, else y0, y1, ...
    for measurements, u0, u1, ... for unknowns and q0, q1, ... for goals.

    Beyond 5,000 measurements and targets, the result is held as factors plus a diagonal. That
    takes independent noise, and up to 1,000 unknowns. For a wide prior or none, use OptimalDesign.
    """
    size = _unknown_count(forward, prior, at)
    unknowns = own_labels(forward, "columns") or own_labels(prior, "index")
    prior = Covariance(prior, size, unknowns, "prior", "unknown")
    jacobian = _matrix(forward, "forward", prior, unknowns, at)
    wanted = None if goal is None else _matrix(goal, "goal", prior, unknowns, at)
    count, target_count = len(jacobian), size if wanted is None else len(wanted)
    is_large = count + target_count > MAX_VARIABLES
    if is_large and (size > _MOST_FACTORS or len(shape_of(noise, "noise")) == 2):
        raise InputError(
            f"{count:,} measurements and {target_count:,} targets exceed the limit of "
            f"{MAX_VARIABLES:,} together. Give a goal with fewer rows or fewer candidates, or "
            f"else at most {_MOST_FACTORS:,} unknowns and the noise as variances."
        )
    measured = _labels(candidates, own_labels(forward, "index"), "y", count, "candidates")
    own, letter = (unknowns, "u") if goal is None else (own_labels(goal, "index"), "q")
    aimed = _labels(targets, own, letter, target_count, "targets")
    checked_labels(measured + aimed, count + target_count, "candidates and targets")

    stacked = np.vstack([jacobian, np.eye(size) if wanted is None else wanted])
    noise = Covariance(noise, count, measured, "noise", "measurement")
    spread, noisy = prior.after(stacked), noise.variances > 0
    width = ((spread * stacked).sum(axis=1)[:count][noisy] / noise.variances[noisy]).sum()
    if width > _TOO_WIDE and count + target_count > size:
        warnings.warn(f"This covariance may be ill-conditioned. {WIDE_PRIOR_ADVICE}", stacklevel=2)
    roles = list(measured), list(aimed), bool(width > _WIDE and noisy.all())
    if is_large:
        matrix = prior.after(np.eye(size))
        values, vectors = np.linalg.eigh(correlation(matrix))
        factors = stacked @ (deviations(matrix)[:, None] * vectors * np.sqrt(values.clip(0)))
        variances = np.append(noise.variances, np.zeros(target_count))
        return JointFactors(factors, variances, measured + aimed, *roles)
    joint = spread @ stacked.T
    joint[:count, :count] += noise.after(np.eye(count))
    return JointCovariance(symmetrised(joint), *roles)


def _is_function(operator: Any) -> bool:
    return callable(operator) and not hasattr(operator, "shape")


def _unknown_count(forward: Any, prior: Any, at: Any) -> int:
    if not _is_function(forward):
        shape = shape_of(forward, "forward")
    else:
        shape = shape_of(prior, "prior") if at is None else shape_of(at, "point at=")
    if not shape or not shape[-1]:
        raise InputError(
            "The number of unknowns is not clear. Give forward as a matrix with a column for each, "
            "or as a function with at=, their prior mean."
        )
    return int(shape[-1])


def _matrix(
    operator: Any, name: str, prior: Covariance, unknowns: Labels | None, at: Any
) -> Floats:
    size, own = len(prior.variances), own_labels(operator, "columns")
    if _is_function(operator):
        operator = _jacobian(operator, name, prior.variances, at)
    elif hasattr(operator, "toarray"):
        operator = operator.toarray()
    elif hasattr(operator, "matvec"):
        operator = np.column_stack([operator @ unit for unit in _units(operator.shape[1])])
    matrix = np.atleast_2d(real_numbers(operator, name))
    if matrix.ndim != 2 or matrix.shape[1] != size or not len(matrix):
        raise InputError(
            f"The {name} operator has the shape {matrix.shape}, but needs a column for each of the "
            f"{size:,} unknowns, and at least one row."
        )
    return matrix[:, order_of(unknowns, own, size, f"{name} operator")]


def _jacobian(function: Any, name: str, variances: Floats, at: Any) -> Floats:
    if at is None:
        raise InputError(
            f"{name} is a function, so give at=, the prior mean, to linearise it there."
        )
    centre = real_numbers(at, "point at=")
    if centre.shape != variances.shape:
        raise InputError(f"at= needs one number for each of the {len(variances):,} unknowns.")
    steps = _STEP * np.sqrt(np.where(variances > 0, variances, 1.0))
    columns = []
    for step, unit in zip(steps, _units(len(centre)), strict=True):
        above, below = (real_numbers(function(centre + h * unit), name) for h in (step, -step))
        columns.append((above - below).ravel() / (2 * step))
    return np.column_stack(columns)


def _units(size: int) -> Iterable[Floats]:
    return (np.eye(1, size, position)[0] for position in range(size))


def _labels(given: Any, own: Labels | None, letter: str, count: int, role: str) -> Labels:
    default = own or [f"{letter}{position}" for position in range(count)]
    return checked_labels(default if given is None else given, count, role)
