"""Dense factorisations with little overhead, for the many small matrices of an iteration."""

import numpy as np
from scipy.linalg import lapack

from pyomo_mersp.errors import IllConditionedError
from pyomo_mersp.problem.arrays import Floats, symmetrised
from pyomo_mersp.problem.conditioning import REGULARISATION_ADVICE


def cholesky(matrix: Floats) -> Floats | None:
    """The lower factor, or None if the matrix is not positive definite."""
    factor, failure = lapack.dpotrf(matrix, lower=True)
    return None if failure else factor


def required_cholesky(matrix: Floats) -> Floats:
    factor = cholesky(matrix)
    if factor is None:
        raise IllConditionedError(
            f"A matrix that must be positive definite is singular. {REGULARISATION_ADVICE}"
        )
    return factor


def solve_lower(factor: Floats, right: Floats) -> Floats:
    return lapack.dtrtrs(factor, right, lower=True)[0] if right.size else right


def inverse_and_log_determinant(matrix: Floats) -> tuple[Floats, float]:
    factor = required_cholesky(matrix)
    half = solve_lower(factor, np.eye(len(matrix)))
    return symmetrised(half.T @ half), 2 * float(np.log(factor.diagonal()).sum())


def largest_eigenvalue(matrix: Floats) -> float:
    return float(np.linalg.eigvalsh(matrix)[-1])
