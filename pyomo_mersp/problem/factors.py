"""A covariance that is held as factors plus a diagonal."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mersp.problem.arrays import Floats, Positions
from pyomo_mersp.problem.labels import Labels
from pyomo_mersp.problem.validation import check_order


@dataclass(frozen=True, eq=False, repr=False)
class FactorCovariance:
    """The labelled matrix factors @ factors.T + diag(noise), which is never stored whole."""

    factors: Floats
    noise: Floats
    labels: Labels

    def __post_init__(self) -> None:
        self.factors.setflags(write=False)
        self.noise.setflags(write=False)

    def __repr__(self) -> str:
        return f"<covariance of {len(self.labels):,} variables in {self.factors.shape[1]} factors>"

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.labels), len(self.labels)

    @property
    def index(self) -> Labels:
        """With `columns`, this lets whatever takes a DataFrame find the labels."""
        return self.labels

    columns = index

    def copy(self) -> "FactorCovariance":
        return self  # immutable

    def among(self, positions: Positions) -> "FactorCovariance":
        index = np.asarray(positions, dtype=int)
        labels = tuple(self.labels[j] for j in index)
        return FactorCovariance(self.factors[index], self.noise[index], labels)

    def diagonal(self) -> Floats:
        return np.einsum("ij,ij->i", self.factors, self.factors) + self.noise

    def block(self, row_positions: Positions, column_positions: Positions) -> Floats:
        rows, columns = (np.asarray(p, dtype=int) for p in (row_positions, column_positions))
        entries = self.factors[rows] @ self.factors[columns].T
        if len(shared := np.flatnonzero(np.isin(rows, columns))):
            entries[shared] += (rows[shared, None] == columns) * self.noise[columns]
        return entries

    def _independent_variances(self) -> Floats:
        return self.noise

    def _defining_numbers(self) -> list[Any]:
        return [self.factors]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        check_order(len(self.labels))
        every = range(len(self.labels))
        return np.asarray(self.block(every, every), dtype=dtype)
