"""Array types and helpers that every layer shares."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Positions = Sequence[int] | Ints


def submatrix(matrix: Floats, positions: Positions) -> Floats:
    index = np.asarray(positions, dtype=np.int64)
    return matrix[index[:, None], index]


def chunks(count: int, width: int) -> list[slice]:
    """Rows of a long table, in pieces that fit a cache and still suit a matrix product."""
    step = max(100_000 // max(width, 1), 400)
    return [slice(start, start + step) for start in range(0, count, step)]


def symmetrised(matrix: Floats) -> Floats:
    return 0.5 * matrix + 0.5 * matrix.T


def deviations(matrix: Floats) -> Floats:
    """Square roots of the diagonal, with 1 for a variable that has no variance."""
    diagonal = np.diag(matrix)
    return np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def scaled(matrix: Floats, scale: Floats) -> Floats:
    """The matrix with row and column j divided by scale[j]."""
    result = matrix / scale[:, None]
    result /= scale
    return result


def correlation(matrix: Floats) -> Floats:
    return scaled(matrix, deviations(matrix))


def zero_eigenvalue(order: int) -> float:
    """The size up to which an eigenvalue of a correlation matrix is rounding error."""
    return 2e-14 * max(order, 5)


def schur_complement(matrix: Floats, rest: Positions, given: Positions) -> Floats:
    """The covariance of `rest` conditional on `given`, whose block must be positive definite."""
    if len(given) == 0:
        return submatrix(matrix, rest)
    cross = matrix[np.asarray(given)[:, None], np.asarray(rest, dtype=np.int64)]
    explained = np.linalg.solve(np.linalg.cholesky(submatrix(matrix, given)), cross)
    return submatrix(matrix, rest) - explained.T @ explained
