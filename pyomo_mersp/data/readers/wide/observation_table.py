"""A table read as observations: a column for each station and a row for each time."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mersp.data.names import NameIndex, loose
from pyomo_mersp.data.readers import headings
from pyomo_mersp.data.readers.clock import Clock, clock_of
from pyomo_mersp.data.readers.dates import DAY, NO_TIME, as_index, is_written_time
from pyomo_mersp.data.readers.gap_codes import without_codes
from pyomo_mersp.data.readers.groups import Groups
from pyomo_mersp.data.readers.open.limits import check_wide
from pyomo_mersp.data.readers.open.spellings import EMPTY, NUMBER, TEXT, Column
from pyomo_mersp.data.readers.quantities import Chooser
from pyomo_mersp.data.readers.request import Request
from pyomo_mersp.data.readers.series import Observations
from pyomo_mersp.data.readers.table import Table
from pyomo_mersp.data.readers.wide import guard
from pyomo_mersp.data.readers.wide.wide_quantities import one_quantity_across, without_flags
from pyomo_mersp.data.remarks import Remarks, option, quoted
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Bools, Floats
from pyomo_mersp.problem.labels import listed, suggestion, with_alias

_MAX_KEYS = 12


def as_numbers(table: Table, request: Request, remarks: Remarks) -> tuple[Table, Table]:
    """The table without its footnotes, and that without the columns that the user ignores."""
    check_wide(table.source, len(table), len(table.positions))
    if table.doubt:
        raise InputError(table.doubt)
    table = table.scanned(request, remarks)
    if NUMBER in table.kinds:
        table = table.skip(_prose_and_summaries(table), "as a remark or a summary", remarks)
    if NUMBER not in table.kinds:
        raise InputError(
            f"{table.source} holds no numbers below its header. Export the data again, or set "
            f"{option('separator')}."
        )
    table = table.keep((table.kinds != EMPTY).any(axis=0) | (np.array(table.names or "") != ""))
    names = table.names or [str(position) for position in table.positions]
    index, keep = NameIndex(names if request.ignored else []), np.ones(len(names), dtype=bool)
    for wanted in request.ignored or []:
        if (found := index.find(wanted)) is None:
            raise InputError(
                f"{table.source} has no column {wanted!r} to ignore. {suggestion(wanted, names)}"
            )
        keep &= np.array(names) != found
    if not keep.any():
        raise InputError(f"Every column of {table.source} is ignored. Keep the stations.")
    return table, table.keep(keep)


def _prose_and_summaries(table: Table) -> Bools:
    """Footnotes, section titles and rows such as "Total"."""
    texts, filled = table.kinds == TEXT, table.kinds != EMPTY
    prose = (texts.sum(axis=1) == 1) & (filled.sum(axis=1) == 1)
    prose[np.flatnonzero((table.kinds == NUMBER).any(axis=1))[-1] + 1 :] = True
    rows, first = np.flatnonzero(texts.any(axis=1)), texts.argmax(axis=1)
    leading, skip = first == filled.argmax(axis=1), np.zeros(len(table), dtype=bool)
    codes = table.grid.codes[table.grid.starts[rows] + table.positions[first[rows]]]
    variables = set(map(loose, table.names))
    for row, label in zip(rows.tolist(), map(table.grid.spellings.text, codes), strict=True):
        if not label[:1].isdigit() and loose(label) not in variables:
            summary = leading[row] and headings.names_summary(label)
            skip[row] = summary or (prose[row] and not is_written_time(label))
    return skip


def wide_observations(
    whole: Table, table: Table, request: Request, remarks: Remarks, alone: bool = False
) -> Observations:
    """`table` is `whole` without the ignored columns, and `alone` where it is the only file."""
    guard.refuse_other_layouts(table)
    table = table.skip(_undated_rows(table), "for want of a date", remarks)
    table = table.skip(_closing_total(table), "as the total of the rows above", remarks)
    table = without_flags(table, request, remarks)
    stations = guard.station_columns(table, request.ignored is None)
    numbers = dict(zip(table.positions[stations].tolist(), range(len(stations)), strict=False))
    if request.ignored is None:
        stations &= ~guard.counters(table, stations, remarks)
    if not stations[0] and not table.text_columns()[0]:  # "Elevation" among years or steps
        labelled = (table.kinds[:, 0] == TEXT) & table.column(0).matching(r"^\D+$")
        table = table.skip(labelled, "for want of a time", remarks)
    declared = [c.name for role in ("time", "quantity") for c in table.declared(role, request)]
    stations &= ~np.isin(table.titles, declared)
    spare = replace(table, positions=np.setdiff1d(whole.positions, table.positions[stations]))
    spare = spare.keep([not headings.names_flag(title) for title in spare.titles])
    count = len(spare.titles)
    others = [spare.column(j) for j in range(count) if not _MAX_KEYS <= j < count - 3]
    clock = clock_of(table, others, request)
    times = Groups.by(clock.keys if clock else np.arange(len(table)))
    others = [column for column in others if not (clock and column.name in clock.names)]
    keys = [column for column in others if column.name in table.titles]
    if times.repeats > 0.3 * len(table):  # a column of codes may look like a station
        for j in np.flatnonzero(stations & (table.values % 1 == 0).all(axis=0))[:3]:
            keys.append(key := table.column(j))
            if request.ignored is None:
                told = Remarks() if request.quantities else remarks
                stations[j] = not guard.numbers_the_rows(key, times, told)
    if request.layout is None:
        guard.refuse_listed_stations(table, clock)
    chooser = Chooser(table.source, request, remarks, lenient=alone and not request.average)
    if len(rows := chooser.rows(keys, times, None)) < len(table):
        table, clock = table.take(rows), clock and clock.take(rows)
        keys = [key.take(rows) for key in keys]
        stations &= ~np.isin(table.titles, [key.name for key in keys if len(key.used) == 1])
    if left_out := np.array(table.titles)[~stations].tolist():
        remarks.notes.append(
            f"Left out as time or text, not readings: column {listed(left_out, 8)}."
        )
    _check_times(table, stations, clock, keys, remarks)
    table.check_lengths(remarks, wide=True)
    if not stations.any():
        raise InputError(f"{table.source} has no column of readings. Check {option('separator')}.")
    table = one_quantity_across(table.keep(stations), chooser)
    chooser.finish([], keys)
    table.refuse_text()
    labels: list[Any] = table.checked_names() or [numbers[j] for j in table.positions]
    if table.aliases is not None and bool(table.aliases) != bool(table.names):
        former = [table.aliases[j] if table.aliases else numbers[j] for j in table.positions]
        labels = list(map(with_alias, labels, former))
    values = without_codes(table.values, np.arange(len(labels)), table.place, request.gaps, remarks)
    _check_statistics(table, values[:, :50], clock, remarks)
    if request.layout is None:
        guard.check_stations(table, values, others, clock, chooser)
    found = Observations(values, labels, doubt=clock.doubt if clock else None)
    if clock is None or not clock.dated or NO_TIME in clock.keys:
        return found
    return found._replace(times=as_index(clock.keys), zone=clock.zone)


def _undated_rows(table: Table) -> Bools:
    """Rows such as "Elevation" among rows that start with a date."""
    if not table.text_columns()[0]:
        return np.zeros(len(table), dtype=bool)
    undated = table.column(0).matching(r"^\D+$")
    return undated & (undated.mean() < 0.3)


def _closing_total(table: Table) -> Bools:
    """An unlabelled last row of column sums."""
    total, known = np.zeros(len(table), dtype=bool), table.kinds[-1] == NUMBER
    if len(total) > 3 and known.sum() > 1:
        last, above = table.values[-1, known], table.values[:-1, known]
        summed = np.isclose(last, np.nansum(above, axis=0), rtol=1e-4, atol=0)
        total[-1] = (summed & (np.abs(last) > np.fmax.reduce(np.abs(above)))).mean() > 0.6
    return total


def _check_statistics(table: Table, values: Floats, clock: Clock | None, remarks: Remarks) -> None:
    """Only their values tell a subtotal, or the means below a table that has no times."""
    values = values[:, np.isnan(values).mean(axis=0) < 0.5]
    if len(values) <= 12 or values.shape[1] < 3:
        return
    values = values / (np.nanmax(np.abs(values)) or 1)
    peak = int(np.abs(np.nansum(values, axis=1)).argmax())
    sums = np.nancumsum(values[:peak][::-1][:800], axis=0)[3:]
    summed = np.isclose(sums, values[peak], rtol=1e-3, atol=0).all(axis=1).any()
    found = [(peak, "sums")] if summed and len(set(values[peak]) - {0}) > 2 else []
    for row in range(len(values) - 5, len(values)) if clock is None else ():
        errors = np.abs(values[row] - np.nanmean(values[:row], axis=0))
        found += [(row, "means")] * bool((errors < 0.01 * np.nanstd(values[:row], axis=0)).all())
    for row, statistics in found[:1]:
        remarks.warnings.append(
            f"{table.grid.where(row)} holds the {statistics} of rows above it, but counts as an "
            "observation. Remove it, and any other statistics among the readings."
        )


def _check_times(
    table: Table, stations: Bools, clock: Clock | None, keys: list[Column], remarks: Remarks
) -> None:
    """Each row should be of one time, which no other row has."""
    if clock is None:
        return
    untimed, dated = clock.keys == NO_TIME, clock.dated or clock.doubt
    if not (dated or untimed[untimed.argmax() :].all()):  # labels may be anything, but for a footer
        return
    if len(rows := np.flatnonzero(untimed & (table.kinds[:, stations] == NUMBER).any(axis=1))):
        remarks.warnings.append(
            f"{table.grid.where(rows[0])}: {quoted(table.grid.text(rows[0]))} has no time like the "
            f"others, but counts as an observation ({len(rows):,} in all). If it is not, remove it."
        )
    if not dated:
        return
    inner = np.maximum.accumulate(stations) & np.maximum.accumulate(stations[::-1])[::-1]
    among = {title for title, inside in zip(table.titles, inner, strict=True) if inside}
    for key in (key for key in keys if key.is_text and key.name in among):
        stamps = key.spellings.dates.stamps[key.codes]
        if (np.abs(stamps - clock.keys)[(stamps != NO_TIME) & ~untimed] >= DAY).any():
            remarks.warnings.append(
                f"Column {key.name!r} has other dates than {clock.names[0]!r}, but each row was "
                "taken for one time. If stations have their own dates, give a file for each."
            )
            break
    times = Groups.by(clock.keys + np.arange(len(table)) * untimed)
    for key in keys:
        times = times.split(key.codes) if key.is_labels else times
    if times.repeats:
        rows = np.flatnonzero(times.codes == np.bincount(times.codes).argmax())
        remarks.warnings.append(
            f"{table.grid.where(rows[1])}: the time in {quoted(table.grid.text(rows[1]))} occurs "
            f"{len(rows)} times. Each row counts as an observation of its own, whereas a long "
            f"table or {option('average')} takes their mean."
        )
