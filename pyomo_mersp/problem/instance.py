"""The matrix pair behind a block."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from pyomo_mersp.problem.arrays import (
    Floats,
    Ints,
    Positions,
    deviations,
    scaled,
    submatrix,
    zero_eigenvalue,
)
from pyomo_mersp.problem.criterion import CRITERIA, Criterion


@dataclass(frozen=True, eq=False)
class Instance:
    """The set function ldet c1[S,S] - ldet c2[S,S] over labelled candidates.

    MERSP has c1 = B and c2 = B_T; MESP has c2 = I. Both are positive semidefinite and in the
    user's units. Build one through `pyomo_mersp.problem.validation`.
    """

    kind: Literal["MERSP", "MEDP", "MESP", "TargetVariance", "OptimalDesign"]
    labels: tuple[Hashable, ...]
    c1: Floats
    c2: Floats
    targets: tuple[Hashable, ...] = ()
    joint: Floats | None = None  # MERSP: the covariance of the candidates, then the targets

    def __post_init__(self) -> None:
        for matrix in (self.c1, self.c2, self.joint):
            if matrix is not None:
                matrix.setflags(write=False)

    @property
    def n(self) -> int:
        return len(self.labels)

    @property
    def criterion(self) -> Criterion:
        return CRITERIA[self.kind]

    @property
    def unit(self) -> float:
        """The amount of `value` that matters as much as one nat of entropy."""
        return 1.0

    @property
    def repeats(self) -> Ints:
        """How often each candidate may be chosen."""
        return np.ones(self.n, dtype=np.int64)

    @property
    def largest_size(self) -> int:
        return int(self.repeats.sum())

    def require_size(self, most: int) -> None:
        """Raise an InputError if no subset up to this size has a value."""

    @property
    def floor(self) -> float:
        """No subset's value is smaller, where the criterion is a variance."""
        return 0.0

    @property
    def ceiling(self) -> float:
        """No subset's value is larger."""
        return np.inf

    def ceiling_among(self, allowed: Positions) -> float:
        return self.ceiling

    def least_excess(self, value: float, size: int) -> float:
        """By how much the pair overestimates, at least, any subset that reaches this value."""
        return 0.0

    @property
    def defining_numbers(self) -> list[Floats]:
        """Equal on every machine, unlike the last bits of B_T, which depend on the BLAS."""
        return [self.c1, self.c2] if self.joint is None else [self.joint]

    def measured(self, value: Any) -> Any:
        """What the user sees for a `value`, which may be a variable. The map is affine."""
        return value

    @cached_property
    def normalised(self) -> tuple[Floats, Floats, Floats]:
        """(r1, r2, offsets), free of units: value(S) = ldet r1[S,S] - ldet r2[S,S] + offsets(S).

        B_T keeps the scale of B, which preserves their order and the size of its rounding error.
        """
        scale1 = deviations(self.c1)
        scale2 = scale1 if self.criterion.conditional else deviations(self.c2)
        offsets = 2 * (np.log(scale1) - np.log(scale2))
        return scaled(self.c1, scale1), scaled(self.c2, scale2), offsets

    def value(self, subset: Positions) -> float:
        """The entropy of the candidates at these positions.

        It is -inf where c1[S,S] is singular (the subset is infeasible), and +inf where only
        c2[S,S] is (the subset determines a target exactly).
        """
        index = np.asarray(subset, dtype=np.int64)
        r1, r2, offsets = self.normalised
        zero = zero_eigenvalue(len(index) + len(self.targets))
        first = _log_determinant(submatrix(r1, index), zero)
        if first == -np.inf:
            return first
        return first - _log_determinant(submatrix(r2, index), zero) + float(offsets[index].sum())


def _log_determinant(matrix: Floats, zero: float) -> float:
    # Eigenvalues, because Cholesky pivots do not reliably reveal a singular matrix.
    eigenvalues = np.linalg.eigvalsh(matrix)
    if len(eigenvalues) and eigenvalues[0] <= zero:
        return -np.inf
    return float(np.log(eigenvalues).sum())
