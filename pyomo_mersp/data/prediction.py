"""Predicting targets from the readings of a chosen network."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_mersp.data.observations import readings_frame
from pyomo_mersp.data.patterns import Patterns
from pyomo_mersp.data.seasons import Baseline
from pyomo_mersp.errors import InputError
from pyomo_mersp.extras import require
from pyomo_mersp.problem.arrays import Floats, correlation, deviations, zero_eigenvalue
from pyomo_mersp.problem.labels import Labels, positions_of
from pyomo_mersp.problem.validation import checked_matrix

DETERMINED = 1e-10  # a share of variance this small is rounding error
_ENTRIES_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """The best linear prediction of each target from the sites."""

    weights: Any  # a DataFrame, targets by sites, for departures from the usual readings
    deviations: Any  # a Series: the standard deviation of each target's error
    _among_sites: Floats = field(repr=False)
    _baseline: Baseline | None = field(repr=False)

    def predict(self, readings: Any) -> Any:
        """A DataFrame with a column for each target, from a table with one for each site. In a
        row with gaps, the sites that did report are weighted anew."""
        frame = readings_frame(readings)
        sites, targets = tuple(self.weights.columns), tuple(self.weights.index)
        values = frame.to_numpy()[:, positions_of(list(sites), tuple(frame.columns), "sites")]
        if self._baseline is not None:
            values = values - self._baseline.at(frame.index, sites)
        missing, scale = np.isnan(values), deviations(self._among_sites)
        if missing.any():
            regular = correlation(self._among_sites)
            np.fill_diagonal(regular, 1 + DETERMINED)  # lets two sites repeat each other
            given = Patterns(missing).condition(regular, np.where(missing, 0.0, values / scale))
            values = np.where(missing, given.solved @ regular * scale, values)
        predicted = values @ self.weights.to_numpy().T
        if self._baseline is not None:
            predicted += self._baseline.at(frame.index, targets)
        return type(frame)(predicted, index=frame.index, columns=self.weights.index)


def linear_predictor(
    covariance: Any, sites: Iterable[Hashable], targets: Iterable[Hashable] | None = None
) -> LinearPredictor:
    """The predictor of `targets` (by default, every variable) from the readings at `sites`.

    Where `covariance` is an Estimate, it knows the means, and any trend and seasonal cycle, and so
    works on readings. From a matrix or a kernel's covariance, it works on departures from the mean.
    """
    baseline = getattr(covariance, "_baseline", None)
    if hasattr(type(covariance), "_as_covariance"):
        covariance = covariance._as_covariance()
    lazy = hasattr(type(covariance), "block")
    matrix, labels = (covariance, covariance.labels) if lazy else checked_matrix(covariance)
    chosen = positions_of(sites, labels, "sites")
    wanted = positions_of(list(labels) if targets is None else targets, labels, "targets")
    if not wanted:
        raise InputError("The targets are empty. Name at least one.")
    return predictor_of(matrix, labels, chosen, wanted, baseline)


def predictor_of(
    matrix: Any, labels: Labels, chosen: list[int], wanted: list[int], baseline: Baseline | None
) -> LinearPredictor:
    """`matrix` is a checked array, or computes its entries on demand."""
    pandas = require("pandas", "data", "A predictor")
    among = block_of(matrix, chosen, chosen)
    white = whitening(among)
    weights = white.T @ (white @ block_of(matrix, chosen, wanted))
    site_index, target_index = (_index(pandas, labels, some) for some in (chosen, wanted))
    return LinearPredictor(
        pandas.DataFrame(weights.T, index=target_index, columns=site_index),
        pandas.Series(np.sqrt(remaining_variances(matrix, chosen, wanted)), index=target_index),
        among,
        baseline,
    )


def remaining_variances(matrix: Any, chosen: list[int], wanted: list[int]) -> Floats:
    """The variance that the chosen positions leave at each of very many wanted ones."""
    white, remaining = whitening(block_of(matrix, chosen, chosen)), matrix.diagonal()[wanted]
    step = _ENTRIES_AT_ONCE // (len(chosen) + 1)
    for start in range(0, len(wanted), step):
        explained = white @ block_of(matrix, chosen, wanted[start : start + step])
        remaining[start : start + step] -= (explained**2).sum(axis=0)
    remaining[np.isin(wanted, chosen)] = 0
    return remaining.clip(min=0)


def block_of(matrix: Any, rows: list[int], columns: list[int]) -> Floats:
    dense = isinstance(matrix, np.ndarray)
    return matrix[np.ix_(rows, columns)] if dense else matrix.block(rows, columns)


def whitening(covariance: Floats) -> Floats:
    """W with W C W' = I, over the directions in which the variables vary."""
    unit = correlation(covariance)
    try:
        np.linalg.cholesky(unit - DETERMINED * np.eye(len(unit)))
        white = np.linalg.inv(np.linalg.cholesky(unit))
    except np.linalg.LinAlgError:
        eigenvalues, vectors = np.linalg.eigh(unit)
        kept = eigenvalues > zero_eigenvalue(len(unit))
        white = (vectors[:, kept] / np.sqrt(eigenvalues[kept])).T
    return white / deviations(covariance)


def _index(pandas: Any, labels: Labels, positions: list[int]) -> Any:
    return pandas.Index([labels[position] for position in positions], tupleize_cols=False)
