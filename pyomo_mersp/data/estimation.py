"""A covariance matrix from a table of observations."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from pyomo_mersp.data.gaps import Fit, fit_normal
from pyomo_mersp.data.kernels import with_nugget
from pyomo_mersp.data.readers.reading import DataFile
from pyomo_mersp.data.remarks import Remarks, counted, option
from pyomo_mersp.errors import InputError
from pyomo_mersp.extras import require
from pyomo_mersp.problem.arrays import Bools, Floats, correlation, symmetrised
from pyomo_mersp.problem.labels import Labels, checked_labels, listed, positions_of
from pyomo_mersp.problem.validation import check_order

MIN_READINGS = 3
Shrinkage = Literal["auto", "ledoit-wolf", "none"] | float | None

_ROWS_PER_STATION = 3  # below this, a sample covariance overstates what the sites reveal
_NEARLY_SINGULAR = 1e-7  # an eigenvalue of the correlation matrix


@dataclass(frozen=True, eq=False)
class Estimate:
    covariance: Any  # a labelled DataFrame
    dropped: dict[Hashable, str]  # "empty", "constant" or "sparse", by station
    shrinkage: float
    notes: list[str]
    warnings: list[str]

    def _as_covariance(self) -> Any:
        return self.covariance


def estimate_covariance(
    observations: Any,
    *,
    targets: Iterable[Hashable] = (),
    shrinkage: Shrinkage = "auto",
    nugget: float = 0.0,
    min_coverage: float = 0.5,
) -> Estimate:
    """The covariance of the columns of a DataFrame, array or read_data result. NaN is a gap.

    Stations that are empty, constant or read in less than `min_coverage` of the rows are dropped
    with a DataWarning; for one of the `targets` that is an InputError. `shrinkage` is
    "ledoit-wolf", "none", a share between 0 and 1, or "auto": Ledoit-Wolf where there are too few
    readings for a regular estimate and no `nugget`. The nugget is a share of each variance.
    """
    pandas = require("pandas", "data", "Estimating a covariance")
    _check_settings(shrinkage, nugget, min_coverage)
    values, labels = _readings(pandas, observations)
    remarks = Remarks()
    if len(values) == len(labels) and np.allclose(values, values.T, rtol=1e-6, atol=0):
        remarks.warnings.append(
            "The table is symmetric, like a covariance matrix, but is taken as observations. "
            "A covariance matrix needs no estimate."
        )
    dropped = _unusable(values, labels, min_coverage)
    _refuse_dropped_targets(dropped, targets, values, labels)
    _report_dropped(dropped, min_coverage, remarks)
    kept = [column for column, label in enumerate(labels) if label not in dropped]
    if not kept:
        raise InputError(f"No station is usable. {' '.join(remarks.warnings)}")
    check_order(len(kept))
    names = [labels[column] for column in kept]

    values = values[:, kept]
    values = values[~np.isnan(values).all(axis=1)]
    missing = np.isnan(values)
    scores, spread = _standardised(values, missing)
    intensity = _intensity(shrinkage, nugget, scores, missing, names, remarks)
    fit = fit_normal(scores, missing, intensity)
    _report_gaps(fit, missing, names, remarks)
    unbiased = fit.covariance * np.outer(spread, spread) * len(values) / (len(values) - 1)
    covariance = with_nugget(symmetrised(unbiased), nugget)
    if len(values) > len(kept):
        _warn_if_singular(covariance, remarks)
    remarks.issue_warnings()
    frame = pandas.DataFrame(covariance, index=names, columns=names)
    return Estimate(frame, dropped, intensity, remarks.notes, remarks.warnings)


def ledoit_wolf_intensity(scores: Floats) -> float:
    """Ledoit and Wolf's (2004) weight of the identity, for columns of mean 0 and mean square 1."""
    rows, order = scores.shape
    gram = scores.T @ scores if order <= rows else scores @ scores.T
    squared_norm = float(((gram / rows) ** 2).sum())
    noise = (float(((scores**2).sum(axis=1) ** 2).mean()) - squared_norm) / rows
    signal = squared_norm - order
    return 1.0 if noise >= signal else max(noise / signal, 0.0)


def _check_settings(shrinkage: Any, nugget: float, min_coverage: float) -> None:
    share = isinstance(shrinkage, Real) and not isinstance(shrinkage, bool)
    if not (0 <= shrinkage <= 1 if share else shrinkage in ("auto", "ledoit-wolf", "none", None)):
        raise InputError(
            "The shrinkage must be 'auto', 'ledoit-wolf', 'none' or a number from 0 to 1, "
            f"not {shrinkage!r}."
        )
    if not 0 <= min_coverage <= 1:
        raise InputError(f"The minimum coverage is a share from 0 to 1, not {min_coverage}.")
    with_nugget(np.eye(1), nugget)


def _readings(pandas: Any, observations: Any) -> tuple[Floats, Labels]:
    if isinstance(observations, DataFile):
        if observations.kind == "covariance":
            raise InputError("This file is a covariance matrix already. Give it to the block.")
        observations = observations.table
    try:
        frame = pandas.DataFrame(observations)
        for label, dtype in frame.dtypes.items():
            if dtype.kind in "cmM":
                raise TypeError(f"column {label!r} has the type {dtype}")
        values = frame.astype(float).to_numpy()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The observations must be a table of numbers, with a column for each station "
            f"({error}). Move dates to the index, or read the file with read_data."
        ) from None
    labels = checked_labels(frame.columns, values.shape[1], "station names")
    if len(values) < MIN_READINGS or not labels:
        raise InputError(
            f"A covariance needs at least {MIN_READINGS} rows of observations, not {len(values)}."
        )
    if (np.abs(values) > 1e150).any():
        row, column = np.argwhere(np.abs(values) > 1e150)[0]
        raise InputError(
            f"Station {labels[column]!r} reads {values[row, column]} in row {frame.index[row]}, "
            "which has no finite variance. Write a gap as NaN."
        )
    return values, labels


def _unusable(values: Floats, labels: Labels, min_coverage: float) -> dict[Hashable, str]:
    known = ~np.isnan(values)
    needed = max(min_coverage * known.any(axis=1).sum(), MIN_READINGS)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    constant = high - low <= 1e-14 * np.abs(high)
    counts = known.sum(axis=0)
    reasons = np.select(
        [counts == 0, counts < needed, constant], ["empty", "sparse", "constant"], ""
    )
    return {label: str(reason) for label, reason in zip(labels, reasons, strict=True) if reason}


def _refuse_dropped_targets(
    dropped: dict[Hashable, str], targets: Iterable[Hashable], values: Floats, labels: Labels
) -> None:
    for column in positions_of(targets, labels, "targets"):
        reason = dropped.get(labels[column])
        if reason:
            count = int((~np.isnan(values[:, column])).sum())
            fixable = reason == "sparse" and count >= MIN_READINGS
            remedy = f", or lower {option('min_coverage')}" if fixable else ""
            raise InputError(
                f"The target {labels[column]!r} is {reason}: it has {counted(count, 'reading')} in "
                f"{len(values):,} rows{', all equal' * (reason == 'constant')}. Choose another "
                f"target{remedy}."
            )


def _report_dropped(dropped: dict[Hashable, str], min_coverage: float, remarks: Remarks) -> None:
    explanations = {
        "empty": "no readings",
        "constant": "all readings equal",
        "sparse": f"under {100 * min_coverage:g}% coverage, or under {MIN_READINGS} readings",
    }
    for reason, explanation in explanations.items():
        stations = [label for label, why in dropped.items() if why == reason]
        if stations:
            remarks.warnings.append(
                f"Dropped {counted(len(stations), reason + ' station')} ({explanation}): "
                f"{listed(stations)}."
            )


def _standardised(values: Floats, missing: Bools) -> tuple[Floats, Floats]:
    """Columns of mean 0 and mean square 1 with 0 for a gap, and each station's deviation."""
    scores = values - np.nanmean(values, axis=0)
    scores[missing] = 0.0
    squares = np.einsum("ij,ij->j", scores, scores)
    scores /= np.sqrt(squares / len(values))
    return scores, np.sqrt(squares / (~missing).sum(axis=0))


def _intensity(
    shrinkage: Shrinkage,
    nugget: float,
    scores: Floats,
    missing: Bools,
    names: list[Hashable],
    remarks: Remarks,
) -> float:
    shortage = _shortage(missing, names)
    if shrinkage == "ledoit-wolf" or (shrinkage == "auto" and shortage and not nugget):
        intensity = ledoit_wolf_intensity(scores)
        (remarks.warnings if shrinkage == "auto" else remarks.notes).append(
            f"{shortage}Ledoit-Wolf shrinkage was applied: it moves every correlation "
            f"{100 * intensity:.3g}% of the way to zero."
        )
        return intensity
    intensity = 0.0 if shrinkage is None or isinstance(shrinkage, str) else float(shrinkage)
    if intensity or nugget:
        remarks.notes.append(f"{shortage}Applied shrinkage {intensity:g} and nugget {nugget:g}.")
    elif shortage:
        remarks.warnings.append(
            f"{shortage}Set {option('shrinkage')} to ledoit-wolf, or add a {option('nugget')}."
        )
    elif len(scores) < _ROWS_PER_STATION * len(names):
        remarks.warnings.append(
            f"With only {len(scores):,} rows for {len(names):,} stations, chance correlations "
            f"inflate the entropy. Consider setting {option('shrinkage')} to ledoit-wolf."
        )
    return intensity


def _shortage(missing: Bools, names: list[Hashable]) -> str:
    """Why the plain estimate would be singular, or "" where there are enough readings."""
    rows, order = missing.shape
    counts = (~missing).sum(axis=0)
    if counts.min() > order:
        return ""
    cause = f"There are {'fewer' if rows < order else 'no more'} observations ({rows:,})"
    if rows > order:
        cause = f"{names[int(np.argmin(counts))]!r} has no more readings ({counts.min():,})"
    return (
        f"{cause} than stations ({order:,}), so the sample covariance is singular: some sites "
        "would seem to predict others exactly. "
    )


def _report_gaps(fit: Fit, missing: Bools, names: list[Hashable], remarks: Remarks) -> None:
    if not missing.any():
        return
    gaps = f"{counted(int(missing.sum()), 'gap')} ({100 * missing.mean():.2g}% of the readings)"
    if fit.converged:
        remarks.notes.append(
            f"Handled {gaps} by the EM algorithm, in {counted(fit.steps, 'step')}."
        )
    else:
        remarks.warnings.append(
            f"The EM algorithm for {gaps} stopped after {counted(fit.steps, 'step')}, before it "
            "settled. The matrix is valid, but less accurate for stations with many gaps. "
            f"Raise {option('min_coverage')} or {option('shrinkage')}."
        )
    known = (~missing).astype(np.float32)
    apart = np.argwhere(np.triu(known.T @ known < MIN_READINGS))
    if len(apart):
        first, second = (names[column] for column in apart[0])
        remarks.warnings.append(
            f"{first!r} and {second!r} were hardly ever read together "
            f"({counted(len(apart), 'such pair')}), so their covariance rests on the others."
        )


def _warn_if_singular(covariance: Floats, remarks: Remarks) -> None:
    try:
        np.linalg.cholesky(correlation(covariance) - _NEARLY_SINGULAR * np.eye(len(covariance)))
    except np.linalg.LinAlgError:
        remarks.warnings.append(
            "The covariance is singular or nearly so: a station repeats another, or is a mix of "
            f"others. If the solver refuses it, add a {option('nugget')} such as 0.001."
        )
