"""The pencil bound: the sum of the `size` largest log generalised eigenvalues of (c1, c2).

The generalised eigenvalues of (c1[S,S], c2[S,S]) interlace those of the whole pair, and their
product is det c1[S,S] / det c2[S,S]. The bound treats all subsets alike, so it has no plane.
"""

import math

import numpy as np

from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.problem.arrays import Floats, correlation, submatrix, zero_eigenvalue
from pyomo_mersp.problem.conditioning import EPSILON, MAX_CONDITION, MAX_CONDITION_IF_SINGULAR
from pyomo_mersp.problem.pair import backward_error, raised_spectrum, rounding_proof


def pencil_bound(c1: Floats, c2: Floats, size: int) -> Bound:
    """Singular pairs need c2 >= psi * c1 for some psi > 0. Without it the bound is inf."""
    if size == 0:
        return Bound(0.0)
    logarithms = _log_eigenvalues(c1, c2)
    if logarithms is None:
        return Bound(math.inf)
    value = float(logarithms[:size].sum()) if size <= len(logarithms) else -math.inf
    return Bound(value, parameters={"log_eigenvalues": logarithms})


def _log_eigenvalues(c1: Floats, c2: Floats) -> Floats | None:
    """Upper estimates, in decreasing order, without the zeros of a singular pair."""
    present = np.flatnonzero((np.diag(c1) > 0) | (np.diag(c2) > 0))
    if len(present) == 0:
        return np.empty(0)
    c1, c2 = submatrix(c1, present), submatrix(c2, present)
    error = backward_error(len(c1))
    _, lowered, ratios, *_ = rounding_proof(c1, c2)
    unit = float(ratios.max())
    eigenvalues, vectors = raised_spectrum(correlation(c1))
    factor = np.exp((ratios - unit) / 2)[:, None] * vectors * np.sqrt(eigenvalues)

    variances, axes = np.linalg.eigh(lowered)
    nullity = _clear_nullity(eigenvalues - error)
    if nullity and variances[0] * MAX_CONDITION < variances[-1]:
        factor, variances, axes = _on_range(factor[:, nullity:], lowered)
        # A subset can be far closer to singular than the range is, and feel the dropped noise.
        unit += EPSILON * MAX_CONDITION_IF_SINGULAR
    if variances[0] <= error:
        return None
    whitened = (axes / np.sqrt(variances)).T @ factor
    singular_values = np.linalg.svd(whitened, compute_uv=False)
    return 2 * np.log(singular_values + error * singular_values[0]) + unit


def _clear_nullity(eigenvalues: Floats) -> int:
    """How many eigenvalues are zero. A spectrum that decays into rounding error has none."""
    positive = eigenvalues[eigenvalues > zero_eigenvalue(len(eigenvalues))]
    if len(positive) == 0 or positive[-1] > MAX_CONDITION_IF_SINGULAR * positive[0]:
        return 0
    return len(eigenvalues) - len(positive)


def _on_range(factor: Floats, c2: Floats) -> tuple[Floats, Floats, Floats]:
    """The factor of c1, and the spectrum of c2 given the null space of c1, on the range of c1.

    Where c2 vanishes too, its covariances with the range vanish, and conditioning does nothing.
    """
    rank = factor.shape[1]
    basis, triangle = np.linalg.qr(factor, mode="complete")
    rotated = basis.T @ c2 @ basis
    variances, axes = np.linalg.eigh(rotated[rank:, rank:])
    explained = rotated[:rank, rank:] @ axes / np.sqrt(variances.clip(backward_error(len(c2))))
    variances, axes = np.linalg.eigh(rotated[:rank, :rank] - explained @ explained.T)
    return triangle[:rank], variances, axes
