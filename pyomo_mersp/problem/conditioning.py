"""Whether an instance is regular, cleanly singular, or too ill-conditioned to prove anything."""

from typing import Literal, NamedTuple

import numpy as np

from pyomo_mersp.errors import IllConditionedError
from pyomo_mersp.problem.arrays import (
    Floats,
    Positions,
    correlation,
    submatrix,
    zero_eigenvalue,
)
from pyomo_mersp.problem.instance import Instance

EPSILON = float(np.finfo(float).eps)
# Beyond this, a log-determinant can be wrong by more than the default gap of 1e-6.
MAX_CONDITION = 2e9
# A smooth kernel's spectrum decays into rounding error. True zeros stand apart from the rest.
MAX_CONDITION_IF_SINGULAR = 1e8
LARGEST_VALUE_ERROR = 1e-5
LARGE_ORDER = 1000  # beyond, eigenvalues take seconds

REGULARISATION_ADVICE = (
    "Add a nugget (measurement noise) to the diagonal, such as C + 1e-4 * diag(C), "
    "or shrink the estimate (Ledoit-Wolf)."
)
WIDE_PRIOR_ADVICE = (
    "The prior is wide beside the noise. Use OptimalDesign(regressors=forward, prior=prior, "
    "noise=noise), which needs no covariance of the measurements."
)


class Conditioning(NamedTuple):
    """`regime` is "regular" where c1 and c2 are positive definite, "singular" where they are not
    but c2 >= psi * c1 for some psi > 0 (the paper's condition), and otherwise "degenerate"."""

    regime: Literal["regular", "singular", "degenerate"]
    rank: int  # of c1: no larger subset is feasible
    margin: float  # add this to a computed bound to cover its rounding error


def assess(instance: Instance, usable: Positions | None = None) -> Conditioning:
    """Classify the instance, restricted to the `usable` candidates (default: all)."""
    index = np.arange(instance.n) if usable is None else np.asarray(usable, dtype=np.int64)
    if not instance.criterion.paired:
        return Conditioning("regular", instance.largest_size, 0.0)
    if instance.joint is not None:
        # B_T is a difference, so its accuracy is that of the joint matrix.
        targets = np.arange(instance.n, len(instance.joint))
        joint = correlation(submatrix(instance.joint, np.concatenate([index, targets])))
        joint_rank, margin = _rank_and_margin(joint, "covariance matrix")
        if joint_rank == len(joint):
            return Conditioning("regular", len(index), 2 * margin)
        # Nearly dependent targets can pass for one of the joint matrix's exact dependencies.
        of_targets = joint[len(index) :, len(index) :]
        margin += _rank_and_margin(of_targets, "covariance matrix of the targets")[1]
        r1 = submatrix(instance.normalised[0], index)
        rank, margin1 = _rank_and_margin(r1, "covariance matrix of the candidates")
        ordered = joint_rank == rank + len(targets)
        return Conditioning("singular" if ordered else "degenerate", rank, margin + margin1)
    r1 = submatrix(instance.normalised[0], index)
    rank, margin = _rank_and_margin(
        r1, "matrix c1" if instance.criterion.unrelated else "covariance"
    )
    if instance.criterion.single:
        return Conditioning("regular" if rank == len(index) else "singular", rank, margin)
    r2 = submatrix(instance.normalised[1], index)
    rank2, margin2 = _rank_and_margin(r2, "matrix c2")
    if rank == rank2 == len(index):
        return Conditioning("regular", rank, margin + margin2)
    ordered = rank2 == len(index) or _shares_null_space(
        r1, r2, instance.normalised[2][index], rank2
    )
    return Conditioning("singular" if ordered else "degenerate", rank, margin + margin2)


def require_accuracy(instance: Instance, subset: Positions) -> None:
    """A singular matrix can have subsets that are as near to singular as it likes."""
    if not instance.criterion.paired or (value := instance.value(subset)) == -np.inf:
        return
    # An unbounded value is only as sure as c1 is far from singular too.
    pair = instance.normalised[: 1 if value == np.inf else 2]
    smallest = min(np.linalg.eigvalsh(submatrix(m, subset)).min(initial=1) for m in pair)
    if smallest * LARGEST_VALUE_ERROR < EPSILON:
        labels = [instance.labels[j] for j in subset]
        raise IllConditionedError(
            f"The subset {labels} looks best, but is too ill-conditioned for its entropy to "
            f"be trusted (an eigenvalue of {smallest:.1e}). {REGULARISATION_ADVICE}"
        )


def _shares_null_space(r1: Floats, r2: Floats, offsets: Floats, rank2: int) -> bool:
    """Whether c1 vanishes wherever c2 does. Each is judged in its own units, so that no variable
    can hide behind one with a larger variance."""
    varies = np.flatnonzero(r2.diagonal() > 0)
    if np.delete(r1.diagonal(), varies).any():
        return False
    null = np.linalg.eigh(submatrix(r2, varies))[1][:, : max(len(varies) - rank2, 0)]
    shift = offsets[varies] - offsets[varies].max(initial=-np.inf)
    moved = null * np.exp(shift / 2)[:, None]
    basis = np.linalg.qr(moved)[0]
    left = np.linalg.eigvalsh(basis.T @ submatrix(r1, varies) @ basis)
    return bool(left.max(initial=0) <= zero_eigenvalue(len(r1)))


def _rank_and_margin(unit_diagonal: Floats, name: str) -> tuple[int, float]:
    rank = order = len(unit_diagonal)
    sensitivity = _sensitivity_if_clearly_regular(unit_diagonal) if order > LARGE_ORDER else None
    if sensitivity is None:
        positive = positive_part(np.linalg.eigvalsh(unit_diagonal), name)
        if len(positive) == 0:
            return 0, 0.0
        rank, sensitivity = len(positive), float((positive[-1] / positive).sum())
    # A perturbation of size eps * lambda_max moves each log-eigenvalue by that over lambda_i.
    return rank, 4 * EPSILON * sensitivity + 1e-12 * order


def _sensitivity_if_clearly_regular(unit_diagonal: Floats) -> float | None:
    """About lambda_max times the trace of the inverse, from one Cholesky factorisation and a few
    random probes. None unless the condition number is far below the limit."""
    from scipy.linalg import lapack

    factor, failure = lapack.dpotrf(unit_diagonal.T, lower=True, clean=False)
    if failure:
        return None
    order = len(factor)
    probes = np.random.default_rng(0).normal(size=(order, 16))
    trace = float((lapack.dtrtrs(factor, probes, lower=True)[0] ** 2).sum(axis=0).mean())
    for _ in range(3):
        probes = lapack.dpotrs(factor, probes / np.linalg.norm(probes), lower=True)[0]
    smallest = 1 / np.linalg.norm(probes)
    largest = float(lapack.dlange("1", unit_diagonal.T))
    if not smallest > 10 * max(largest / MAX_CONDITION, zero_eigenvalue(order)):
        return None
    return largest * trace


def positive_part(eigenvalues: np.ndarray, name: str) -> Floats:
    """Those of a correlation matrix's ascending eigenvalues that are not zero, if that is clear."""
    order = len(eigenvalues)
    positive = eigenvalues[eigenvalues > zero_eigenvalue(order)]
    condition = positive[-1] / positive[0] if len(positive) else 1.0
    if condition > (MAX_CONDITION if len(positive) == order else MAX_CONDITION_IF_SINGULAR):
        raise IllConditionedError(
            f"The {name} is too ill-conditioned for a trustworthy proof: scaled to correlations, "
            f"its condition number is at least {condition:.1e}. {REGULARISATION_ADVICE} "
            "But if it comes from a Jacobian and a wide prior, use OptimalDesign."
        )
    return positive
