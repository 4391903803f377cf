"""A table of observations, checked, and cleared of the stations that cannot be used."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from pyomo_mersp.data.names import label_index
from pyomo_mersp.data.readers.reading import DataFile
from pyomo_mersp.data.remarks import Remarks, counted, option
from pyomo_mersp.errors import InputError
from pyomo_mersp.extras import require
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.labels import Labels, checked_labels, listed, positions_of

MIN_READINGS = 3


def readings_frame(observations: Any) -> Any:
    """A DataFrame of floats, with a column for each station and any times as its index."""
    pandas = require("pandas", "data", "Working with observations")
    if isinstance(observations, DataFile):
        if observations.kind == "covariance":
            raise InputError("This file is a covariance matrix already. Give it to the block.")
        table, times = observations.table, observations.times
        observations = table if times is None else table.set_axis(times)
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
    if (values > 1e150).any() or (values < -1e150).any():
        row, column = np.argwhere(np.abs(values) > 1e150)[0]
        raise InputError(
            f"Station {labels[column]!r} reads {values[row, column]} in row {frame.index[row]}, "
            "which has no finite variance. Write a gap as NaN."
        )
    columns = label_index(labels)
    return pandas.DataFrame(values, index=frame.index, columns=columns, copy=False)


def usable_stations(
    frame: Any, targets: Iterable[Hashable], min_coverage: float, remarks: Remarks
) -> tuple[Any, dict[Hashable, str]]:
    """The frame without its empty, constant and sparse stations, and why each was dropped."""
    if not 0 <= min_coverage <= 1:
        raise InputError(f"The minimum coverage is a share from 0 to 1, not {min_coverage}.")
    values, labels = frame.to_numpy(), tuple(frame.columns)
    if len(values) < MIN_READINGS or not labels:
        raise InputError(
            f"A covariance needs at least {MIN_READINGS} rows of observations, not {len(values)}."
        )
    dropped = _unusable(values, labels, min_coverage)
    _refuse_dropped_targets(dropped, targets, values, labels)
    _report_dropped(dropped, min_coverage, remarks)
    kept = [column for column, label in enumerate(labels) if label not in dropped]
    if not kept:
        raise InputError(f"No station is usable. {' '.join(remarks.warnings)}")
    return frame.iloc[:, kept], dropped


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
