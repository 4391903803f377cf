"""A covariance matrix from a table of observations."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from pyomo_mersp.data.gaps import Fit, Progress, fit_normal
from pyomo_mersp.data.kernels import check_nugget, with_nugget
from pyomo_mersp.data.low_rank import FactorFit, fit_factors
from pyomo_mersp.data.names import label_index
from pyomo_mersp.data.observations import MIN_READINGS, readings_frame, usable_stations
from pyomo_mersp.data.remarks import Remarks, counted, option
from pyomo_mersp.data.seasons import Baseline, departures
from pyomo_mersp.data.shrinkage import Weight, automatic_weight, ledoit_wolf_intensity
from pyomo_mersp.errors import InputError
from pyomo_mersp.extras import require
from pyomo_mersp.problem.arrays import Bools, Floats, correlation, symmetrised
from pyomo_mersp.problem.factors import FactorCovariance
from pyomo_mersp.problem.labels import Labels, listed, positions_of
from pyomo_mersp.problem.validation import MAX_VARIABLES

Shrinkage = Literal["auto", "ledoit-wolf", "none"] | float | None

_ROWS_PER_STATION = 3  # below this, a sample covariance overstates what the sites reveal
_NEARLY_SINGULAR = 1e-7  # an eigenvalue of the correlation matrix
_TWIN_READINGS = 8  # fewer could lie on a line by chance


@dataclass(frozen=True, eq=False)
class Estimate:
    covariance: Any  # a labelled DataFrame, or a FactorCovariance
    dropped: dict[Hashable, str]  # "empty", "constant" or "sparse", by station
    shrinkage: float
    notes: list[str]
    warnings: list[str]
    settled: bool = True  # False where gap filling reached its limit first
    twins: Sequence[Labels] = ()  # groups of stations whose readings repeat each other
    _baseline: Baseline | None = None

    def _as_covariance(self) -> Any:
        return self.covariance


def estimate_covariance(
    observations: Any,
    *,
    targets: Iterable[Hashable] = (),
    shrinkage: Shrinkage = "auto",
    nugget: float = 0.0,
    min_coverage: float = 0.5,
    anomalies: bool = False,
    progress: Progress | None = None,
) -> Estimate:
    """The covariance of the stations: a DataFrame, or beyond 5,000 of them up to 200 factors plus
    a diagonal, which blocks and linear_predictor take too.

    `observations` is a DataFrame, array or read_data result with a column for each station. NaN is
    a gap. Stations that are empty, constant or read in less than `min_coverage` of the rows are
    dropped with a DataWarning; for one of the `targets` that is an InputError. `shrinkage` is
    "ledoit-wolf", "none", a share between 0 and 1, or "auto": without a `nugget`, Ledoit-Wolf at
    one row a station, fading to none at ten, and none for factors. `nugget` adds that share to each
    variance. `anomalies` removes each station's trend and seasonal cycle first. `progress` is
    called with a line of text at each step of filling gaps or finding factors.
    """
    pandas = require("pandas", "data", "Estimating a covariance")
    _check_shrinkage(shrinkage)
    check_nugget(nugget)
    frame, remarks = readings_frame(observations), Remarks()
    _warn_if_symmetric(frame.to_numpy(), remarks)
    labels = tuple(frame.columns)
    wanted = tuple(labels[column] for column in positions_of(targets, labels, "targets"))
    frame, dropped = usable_stations(frame, list(wanted), min_coverage, remarks)
    names = tuple(frame.columns)
    values, baseline = departures(frame.to_numpy(), frame.index, names, anomalies, remarks, wanted)

    read = ~np.isnan(values).all(axis=1)
    if len(names) > MAX_VARIABLES:
        del frame  # each copy of a field takes hundreds of megabytes
        values = values if read.all() else values[read]
        return _in_factors(values, baseline, dropped, shrinkage, nugget, progress, remarks)
    values = values[read]
    missing = np.isnan(values)
    # Centring twice would change the last bits, by which a checkpoint knows its matrix.
    scores, spread = _standardised(values if anomalies else frame.to_numpy()[read], missing)
    fit = fit_normal(scores, missing, _weight(shrinkage, nugget, scores, missing), progress)
    _report_shrinkage(shrinkage, fit.shrinkage, nugget, missing, names, remarks)
    _report_gaps(fit, missing, remarks)
    _report_strangers(missing, names, remarks)
    unbiased = fit.covariance * np.outer(spread, spread) * len(values) / (len(values) - 1)
    covariance = with_nugget(symmetrised(unbiased), nugget)
    twins = _twins(frame.to_numpy(), names)
    if twins:
        _report_twins(twins, remarks)
    elif len(values) > len(names):
        _warn_if_singular(covariance, remarks)
    remarks.issue_warnings()
    index = list(names) if isinstance(names[0], tuple) else label_index(names)
    return Estimate(
        pandas.DataFrame(covariance, index=index, columns=index),
        dropped,
        fit.shrinkage,
        remarks.notes,
        remarks.warnings,
        fit.settled,
        twins,
        baseline.raised(np.nanmean(values, axis=0) + fit.mean * spread),
    )


def _in_factors(
    values: Floats,
    baseline: Baseline,
    dropped: dict[Hashable, str],
    shrinkage: Shrinkage,
    nugget: float,
    progress: Progress | None,
    remarks: Remarks,
) -> Estimate:
    missing = np.isnan(values)
    fit = fit_factors(values, missing, progress)
    weight = 0.0 if shrinkage is None or isinstance(shrinkage, str) else float(shrinkage)
    if shrinkage == "ledoit-wolf":
        weight = ledoit_wolf_intensity(_standardised(values, missing)[0])
    shared = np.einsum("ij,ij->i", fit.factors, fit.factors)
    noise = fit.noise + weight * shared + nugget * (shared + fit.noise)
    remarks.notes.append(
        f"The covariance of {len(noise):,} stations is held as "
        f"{counted(fit.factors.shape[1], 'factor')} plus independent noise, which is on average "
        f"{100 * np.mean(noise / (noise + (1 - weight) * shared)):.2g}% of a variance."
    )
    if fit.is_short:
        remarks.warnings.append(
            f"{len(values)} observations are too few to tell the field's patterns from noise, so "
            "the sites will seem to predict better than they do. Give a longer record, or fit a "
            "kernel."
        )
    _report_gaps(fit, missing, remarks)
    remarks.issue_warnings()
    covariance = FactorCovariance(fit.factors * (1 - weight) ** 0.5, noise, baseline.labels)
    notes = remarks.notes, remarks.warnings
    return Estimate(covariance, dropped, weight, *notes, fit.settled, (), baseline.raised(fit.mean))


def _check_shrinkage(shrinkage: Any) -> None:
    share = isinstance(shrinkage, Real) and not isinstance(shrinkage, bool)
    if not (0 <= shrinkage <= 1 if share else shrinkage in ("auto", "ledoit-wolf", "none", None)):
        raise InputError(
            "The shrinkage must be 'auto', 'ledoit-wolf', 'none' or a number from 0 to 1, "
            f"not {shrinkage!r}."
        )


def _warn_if_symmetric(values: Floats, remarks: Remarks) -> None:
    if len(values) == values.shape[1] and np.allclose(values, values.T, rtol=1e-6, atol=0):
        remarks.warnings.append(
            "The table is symmetric, like a covariance matrix, but is taken as observations. "
            "A covariance matrix needs no estimate."
        )


def _standardised(values: Floats, missing: Bools) -> tuple[Floats, Floats]:
    """Columns of mean 0 and mean square 1 with 0 for a gap, and each station's deviation."""
    scores = values - np.nanmean(values, axis=0)
    scores[missing] = 0.0
    squares = np.einsum("ij,ij->j", scores, scores)
    scores /= np.sqrt(squares / len(values))
    return scores, np.sqrt(squares / (~missing).sum(axis=0))


def _weight(shrinkage: Shrinkage, nugget: float, scores: Floats, missing: Bools) -> Weight:
    if shrinkage == "ledoit-wolf":
        return Weight(ledoit_wolf_intensity(scores))
    if shrinkage == "auto" and not nugget:
        return automatic_weight(scores, missing)
    return Weight(0.0 if shrinkage is None or isinstance(shrinkage, str) else float(shrinkage))


def _report_shrinkage(
    shrinkage: Shrinkage,
    weight: float,
    nugget: float,
    missing: Bools,
    names: Labels,
    remarks: Remarks,
) -> None:
    shortage = _shortage(missing, names)
    effect = f"moves every correlation {100 * weight:.3g}% of the way to zero."
    gaps = " and their gaps" if missing.any() else ""
    few = f"With only {len(missing):,} rows for {len(names):,} stations{gaps}, chance correlations"
    if shrinkage == "ledoit-wolf":
        remarks.notes.append(f"{shortage}Ledoit-Wolf shrinkage was applied: it {effect}")
    elif shrinkage == "auto" and weight and shortage:
        remarks.warnings.append(f"{shortage}Ledoit-Wolf shrinkage was applied: it {effect}")
    elif shrinkage == "auto" and weight:
        remarks.notes.append(f"{few} would flatter a network. Shrinkage {effect}")
    elif weight or nugget:
        remarks.notes.append(f"{shortage}Applied shrinkage {weight:g} and nugget {nugget:g}.")
    elif shortage:
        remarks.warnings.append(
            f"{shortage}Set {option('shrinkage')} to ledoit-wolf, or add a {option('nugget')}."
        )
    elif len(missing) < _ROWS_PER_STATION * len(names):
        remarks.warnings.append(
            f"{few} inflate the entropy. Consider setting {option('shrinkage')} to ledoit-wolf."
        )


def _shortage(missing: Bools, names: Labels) -> str:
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


def _report_gaps(fit: Fit | FactorFit, missing: Bools, remarks: Remarks) -> None:
    if not missing.any():
        return
    gaps = f"{counted(int(missing.sum()), 'gap')} ({100 * missing.mean():.2g}% of the readings)"
    if fit.settled:
        remarks.notes.append(
            f"Handled {gaps} by the EM algorithm, in {counted(fit.steps, 'step')}."
        )
    else:
        remarks.warnings.append(
            f"The EM algorithm for {gaps} stopped after {counted(fit.steps, 'step')}, before it "
            "settled. The matrix is valid, but less accurate for stations with many gaps. "
            f"Raise {option('min_coverage')} or {option('shrinkage')}."
        )


def _report_strangers(missing: Bools, names: Labels, remarks: Remarks) -> None:
    if not missing.any():
        return
    known = (~missing).astype(np.float32)
    apart = np.argwhere(np.triu(known.T @ known < MIN_READINGS))
    if len(apart):
        first, second = (names[column] for column in apart[0])
        remarks.warnings.append(
            f"{first!r} and {second!r} were hardly ever read together "
            f"({counted(len(apart), 'such pair')}), so their covariance rests on the others."
        )


def _twins(values: Floats, names: Labels) -> list[Labels]:
    """Groups of stations that are perfectly correlated on the rows that they share."""
    missing = np.isnan(values)
    scores, known = _standardised(values, missing)[0], (~missing).astype(float)
    shared, sums = known.T @ known, scores.T @ known
    means = sums / np.maximum(shared, 1)
    squares, products = (scores**2).T @ known - sums * means, scores.T @ scores - sums * means.T
    alike = (products**2 >= (1 - 1e-12) * squares * squares.T) & (shared >= _TWIN_READINGS)
    alike &= np.minimum(squares, squares.T) > 1e-6 * shared
    groups, free = [], np.ones(len(names), dtype=bool)
    for row in alike:
        members = np.flatnonzero(row & free)
        if len(members) > 1:
            groups.append(tuple(names[column] for column in members))
            free[members] = False
    return groups


def _report_twins(twins: list[Labels], remarks: Remarks) -> None:
    first, others = twins[0], [label for group in twins[1:] for label in group]
    remarks.warnings.append(
        f"{listed(first[:-1])} and {first[-1]!r} have identical readings, up to unit and offset"
        f"{f', and so have groups among {listed(others)}' if others else ''}. One tells all that "
        f"the others do. Keep one of them, or add a {option('nugget')} such as 0.001."
    )


def _warn_if_singular(covariance: Floats, remarks: Remarks) -> None:
    try:
        np.linalg.cholesky(correlation(covariance) - _NEARLY_SINGULAR * np.eye(len(covariance)))
    except np.linalg.LinAlgError:
        remarks.warnings.append(
            "The covariance is singular or nearly so: a station repeats another, or is a mix of "
            f"others. If the solver refuses it, add a {option('nugget')} such as 0.001."
        )
