"""From single readings to a table with a row for each time and a column for each station."""

from collections.abc import Hashable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from pyomo_mersp.data.readers.dates import DAY, HOUR, as_index
from pyomo_mersp.data.readers.groups import Codes, Groups
from pyomo_mersp.data.readers.request import PERIODS
from pyomo_mersp.data.readers.stations.station_file import Stations
from pyomo_mersp.data.remarks import Remarks, counted, option
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.labels import listed

MAX_TABLE_CELLS = 100_000_000
_SPARSE = 0.5  # the share of the times below which an estimate drops a station
_FILLED = 0.75
_DISAGREEMENT = 0.25
_REMEDY = "Average the readings with --average {} (average= in Python)."


class Readings(NamedTuple):
    times: Codes
    stations: Codes  # positions among the labels
    values: Floats


class Observations(NamedTuple):
    values: Floats
    labels: list[Hashable]
    times: Any = None  # a DatetimeIndex
    by_time: bool = False  # the rows were sorted into their times, and are not the file's
    stations: Stations | None = None
    doubt: str | None = None  # why there are no times
    zone: str = ""  # of the times, where the table states one


def period_starts(stamps: Codes, period: str) -> Codes:
    if period == "month":
        return stamps.view("M8[us]").astype("M8[M]").astype("M8[us]").view(np.int64)
    length, origin = {"hour": (HOUR, 0), "day": (DAY, 0), "week": (7 * DAY, 4 * DAY)}[period]
    return stamps - (stamps - origin) % length  # 5 January 1970 was a Monday


def refuse_undated(source: str, doubt: str | None, purpose: str) -> InputError:
    remedy = f"Name them with --columns time=HEADING, or give {option('date_format')}."
    return InputError(
        f"{purpose} needs the dates in {source}, which are not understood. {doubt or remedy}"
    )


def one_station(cause: str, otherwise: str = "", which: str = "") -> InputError:
    return InputError(
        f"{cause} of one station only{which}. A covariance needs several: give the other stations' "
        f"files too, or a folder of them. {otherwise}".strip()
    )


def tabulated(
    readings: Readings,
    labels: list[Any],
    dated: bool,
    average: str | None,
    source: str,
    remarks: Remarks,
) -> Observations:
    readings = _without_repeats(readings, labels, dated, remarks)
    if average:
        count, starts = len(readings.values), period_starts(readings.times, average)
        readings = _means(
            readings._replace(times=starts), Groups.by(starts).split(readings.stations)
        )
        remarks.notes.append(
            f"Averaged {counted(count, 'reading')} by {average}, "
            f"{count / len(readings.values):.3g} to a mean."
        )
    times = Groups.by(readings.times)
    period, helped = _better_period(readings, labels, times) if dated else (None, [])
    if times.repeats <= 0.02 * times.size:
        raise InputError(
            f"The stations in {source} hardly ever read at the same time, so their covariance is "
            f"unknown. {_REMEDY.format(period) if period else 'Give readings of a common period.'}"
        )
    _advise(period, helped, remarks.warnings if 2 * len(helped) > len(labels) else remarks.notes)
    if times.size * len(labels) > MAX_TABLE_CELLS:
        raise InputError(
            f"{source} has {times.size:,} times and {len(labels):,} stations, beyond the limit of "
            f"{MAX_TABLE_CELLS:,} cells. Keep fewer stations, or use {option('average')}."
        )
    values = np.full((times.size, len(labels)), np.nan)
    values[times.codes, readings.stations] = readings.values
    return Observations(
        values, labels, as_index(times.one_of(readings.times)) if dated else None, dated
    )


def _means(readings: Readings, groups: Groups) -> Readings:
    times, stations, values = readings
    return Readings(groups.one_of(times), groups.one_of(stations), groups.means(values))


def _without_repeats(
    readings: Readings, labels: list[Any], dated: bool, remarks: Remarks
) -> Readings:
    visits = Groups.by(readings.times).split(readings.stations)
    if not visits.repeats:
        return readings
    sizes = np.bincount(visits.codes)
    repeated = sizes[visits.codes] > 1
    row = int(repeated.argmax())
    when = f" at {as_index(readings.times[row : row + 1])[0]}".removesuffix(" 00:00:00") * dated
    message = (
        f"Averaged the repeated readings of a station and time in {(sizes > 1).sum():,} cases, "
        f"such as {labels[readings.stations[row]]!r}{when}."
    )
    differences = Groups.by(visits.codes[repeated]).disagreement(readings.values[repeated])
    if differences > _DISAGREEMENT and visits.repeats > 0.05 * visits.size:
        remarks.warnings.append(
            f"{message} They differ widely. If they are different quantities, stations or times, "
            f"name the column that tells them apart with {option('columns')}."
        )
    else:
        remarks.notes.append(message)
    return _means(readings, visits)


def _better_period(readings: Readings, labels: list[Any], times: Groups) -> tuple[str | None, Any]:
    """The shortest period that fills in most of the sparse stations, and those stations."""
    sparse = np.bincount(readings.stations, minlength=len(labels)) <= _SPARSE * times.size
    sparse |= not times.repeats
    rows, stamps, helped = sparse[readings.stations], times.one_of(readings.times), {}
    for period in PERIODS if rows.any() else ():
        periods = Groups.by(period_starts(stamps, period))
        if 3 <= periods.size < times.size:
            cells = Groups.by(periods.codes[times.codes[rows]]).split(readings.stations[rows])
            counts = np.bincount(cells.one_of(readings.stations[rows]), minlength=len(labels))
            helped[period] = list(compress(labels, counts > _FILLED * periods.size))
    enough = max(0.8 * max(map(len, helped.values()), default=0), 1)
    return next((entry for entry in helped.items() if len(entry[1]) >= enough), (None, []))


def _advise(period: str | None, helped: list[Any], said: list[str]) -> None:
    if period:
        said.append(
            f"The stations read at different times, so that {listed(helped, 4)} "
            f"{'has' if len(helped) == 1 else 'have'} gaps at half of them or more. "
            f"{_REMEDY.format(period)}"
        )


def averaged(
    table: Observations, period: str | None, source: str, remarks: Remarks
) -> Observations:
    """A wide table's means by `period`. Without one, advice where most stations are sparse."""
    if period and table.times is None:
        raise refuse_undated(source, table.doubt, "Averaging")
    if period:
        return tabulated(*readings_of([table]), True, period, source, remarks)
    if table.times is not None and np.median(np.isnan(table.values).mean(axis=0)) >= 1 - _SPARSE:
        readings, labels = readings_of([table])
        period, helped = _better_period(readings, labels, Groups.by(readings.times))
        _advise(period, helped, remarks.notes)  # the estimate warns of what it drops
    return table


def readings_of(tables: list[Observations]) -> tuple[Readings, list[Hashable]]:
    """The readings in tables with times, and all their stations."""
    labels = {label: None for table in tables for label in table.labels}
    positions = {label: position for position, label in enumerate(labels)}
    pieces = []
    for table in tables:
        rows, columns = np.nonzero(~np.isnan(table.values))
        stations = np.array([positions[label] for label in table.labels])
        stamps = table.times.to_numpy("M8[us]").view(np.int64)
        pieces.append((stamps[rows], stations[columns], table.values[rows, columns]))
    return Readings(*map(np.concatenate, zip(*pieces, strict=True))), list(labels)
