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
from pyomo_mersp.problem.arrays import Floats, correlation, deviations
from pyomo_mersp.problem.labels import Labels, positions_of
from pyomo_mersp.problem.validation import checked_matrix

_RIDGE = 1e-10  # lets two sites repeat each other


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
            regular = _regular_correlation(self._among_sites)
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

    From an Estimate it knows the means, and any trend and seasonal cycle, and so works on readings.
    From a matrix or a kernel's covariance, it works on departures from the mean.
    """
    pandas = require("pandas", "data", "A predictor")
    baseline = getattr(covariance, "_baseline", None)
    if hasattr(type(covariance), "_as_covariance"):
        covariance = covariance._as_covariance()
    lazy = hasattr(type(covariance), "block")
    matrix, labels = (covariance, covariance.labels) if lazy else checked_matrix(covariance)
    chosen = positions_of(sites, labels, "sites")
    wanted = positions_of(list(labels) if targets is None else targets, labels, "targets")
    if not wanted:
        raise InputError("The targets are empty. Name at least one.")
    columns = chosen + wanted
    rows = covariance.block(chosen, columns) if lazy else matrix[chosen][:, columns]
    among, cross = rows[:, : len(chosen)], rows[:, len(chosen) :]
    scale = deviations(among)[:, None]
    weights = np.linalg.solve(_regular_correlation(among), cross / scale) / scale
    remaining = matrix.diagonal()[wanted] - (weights * cross).sum(axis=0)
    remaining[np.isin(wanted, chosen)] = 0.0
    site_index, target_index = (_index(pandas, labels, some) for some in (chosen, wanted))
    return LinearPredictor(
        pandas.DataFrame(weights.T, index=target_index, columns=site_index),
        pandas.Series(np.sqrt(remaining.clip(0)), index=target_index),
        among,
        baseline,
    )


def _index(pandas: Any, labels: Labels, positions: list[int]) -> Any:
    return pandas.Index([labels[position] for position in positions], tupleize_cols=False)


def _regular_correlation(covariance: Floats) -> Floats:
    regular = correlation(covariance)
    np.fill_diagonal(regular, 1 + _RIDGE)
    return regular
