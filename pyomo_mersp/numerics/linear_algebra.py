"""Dense factorisations with little overhead, for the many small matrices of an iteration."""

import numpy as np
from scipy.linalg import lapack

from pyomo_mersp.problem.arrays import Floats


def cholesky(matrix: Floats) -> Floats | None:
    """The lower factor, or None if the matrix is not positive definite."""
    factor, failure = lapack.dpotrf(matrix, lower=True)
    return None if failure else factor


def solve_lower(factor: Floats, right: Floats) -> Floats:
    return lapack.dtrtrs(factor, right, lower=True)[0] if right.size else right


def largest_eigenvalue(matrix: Floats) -> float:
    return float(np.linalg.eigvalsh(matrix)[-1])
