"""A table with one reading a row: its stations, times and values."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from pyomo_mersp.data.names import NameIndex, loose
from pyomo_mersp.data.readers import headings
from pyomo_mersp.data.readers.dates import NO_TIME
from pyomo_mersp.data.readers.groups import Codes, Groups
from pyomo_mersp.data.readers.long import long_values
from pyomo_mersp.data.readers.long.clock import Clock, find_clock
from pyomo_mersp.data.readers.long.quantities import Chooser
from pyomo_mersp.data.readers.long.series import Observations, Readings, refuse_undated, tabulated
from pyomo_mersp.data.readers.long.station_keys import (
    FILE,
    file_names,
    find_station,
    headed_station,
)
from pyomo_mersp.data.readers.open.records import Column, Records, combined
from pyomo_mersp.data.readers.request import STATION_ROLES, Request, column_option
from pyomo_mersp.data.readers.stations.station_columns import role_of
from pyomo_mersp.data.readers.stations.station_file import Stations, stations_in
from pyomo_mersp.data.readers.vocabulary import is_date, names_summary
from pyomo_mersp.data.remarks import Remarks, counted, option, quoted
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.problem.labels import listed

_MOVED_DEGREES = 0.1


def long_observations(records: Records, request: Request, remarks: Remarks) -> Observations | None:
    """None where no column tells stations apart, so that the table is wide."""
    whole = records
    ignored = set(map(NameIndex(records.names).find, request.ignored or []))
    records = replace(records, columns=[c for c in records.columns if c.name not in ignored])
    clock = clock_of(records, request) if records.columns and len(records) else None
    if clock is None or (clock.keys == NO_TIME).all():
        _refuse_timeless(records, request)
        return None
    timed = clock.keys != NO_TIME
    untimed = records.take(~timed)
    if len(untimed):
        records, clock = records.take(timed), clock.take(timed)
    station = _station(records, clock, request)
    if station is None:
        return None
    for name in request.ignored or []:
        whole.column(name, "to ignore")
    if records.fault:
        raise InputError(records.fault)
    remarks.notes += records.remarks.notes
    remarks.warnings += records.remarks.warnings
    return _LongTable(records, clock, station, request, remarks).observations(untimed)


def clock_of(records: Records, request: Request) -> Clock | None:
    declared = _declared(records, request, "time")
    return find_clock(declared or records.columns, request.date_format, declared=bool(declared))


def _declared(records: Records, request: Request, role: str) -> list[Column]:
    names = request.columns.get(role, [records.roles[role]] if role in records.roles else [])
    return [records.column(name, f"for the {role}") for name in request.split(names, records.names)]


def _station(records: Records, clock: Clock, request: Request) -> Column | None:
    if request.columns.get("station") == [FILE] and FILE not in records.names:
        return file_names(records, clock)
    declared = _declared(records, request, "station")
    if declared:
        station = declared[0] if len(declared) == 1 else combined(declared, "-")
        if len(station.used) > 1 or "station" in request.columns or len(records.files.used) == 1:
            return station
    return find_station(records, clock, request.layout == "long")


def _refuse_timeless(records: Records, request: Request) -> None:
    station = headed_station(records.columns)
    if sum(map(is_date, records.names)) > len(records.names) / 2:
        return
    if request.layout == "long" or (station and station.is_text and len(station.used) > 1):
        down = f"lists its stations down column {station.name!r}, but " if station else ""
        raise InputError(
            f"{records.source} {down}has no column of times that is understood, only "
            f"{listed(records.names)}. Name it with {column_option('time')}."
        )


class _LongTable:
    def __init__(
        self, records: Records, clock: Clock, station: Column, request: Request, remarks: Remarks
    ) -> None:
        self.records, self.clock, self.station = records, clock, station
        self.request, self.remarks = request, remarks
        self.chooser = Chooser(records.source, request, remarks)

    def observations(self, untimed: Records) -> Observations:
        source, request = self.records.source, self.request
        everyone = self._labels()[0]
        self._require_several(everyone)
        if request.average and not self.clock.dated:
            raise refuse_undated(source, self.clock.doubt, "Averaging")
        self._keep_one_quantity()
        series = self._series()
        columns = [column for column, _ in series]
        self.chooser.finish([column.name for column in columns], self.records.columns)
        self._note_roles(columns)
        self._check_untimed(untimed, columns[0].name)
        readings, labels, rows = self._readings(series)
        if lacking := sorted(set(map(loose, everyone)) - set(map(loose, labels))):
            lacking = [label for label in everyone if loose(label) in lacking]
            self.remarks.notes.append(f"There are no such readings of {listed(lacking)}.")
        self._require_several(labels, f"{columns[0].name!r} readings")
        table = tabulated(readings, labels, self.clock.dated, request.average, source, self.remarks)
        if self.clock.doubt:
            self.remarks.notes.append(self.clock.doubt)
        return table._replace(stations=self._stations(labels, rows, columns))

    @property
    def _others(self) -> list[Column]:
        taken = {*self.clock.names, self.station.name, *self.station.name.split("+")}
        return [column for column in self.records.columns if column.name not in taken]

    def _take(self, rows: Bools | Codes) -> None:
        self.records, self.clock = self.records.take(rows), self.clock.take(rows)
        self.station = self.station.take(rows)

    def _require_several(self, labels: list[str], what: str = "readings") -> None:
        if len(labels) < 2:
            found = (
                f"one station only, {labels[0]!r} in column {self.station.name!r}"
                if labels
                else "no station"
            )
            raise InputError(
                f"{self.records.source} holds {what} of {found}. A covariance needs several: give "
                "the other stations' files too, or a folder of them. If each column is a station, "
                "add --layout wide (layout= in Python)."
            )

    def _keep_one_quantity(self) -> None:
        _declared(self.records, self.request, "quantity")
        stations = Groups.by(self.station.codes)
        values = _declared(self.records, self.request, "value")
        values = values or long_values.value_columns(self._others, stations)
        columns = self._others
        if len(self.records.files.used) > 1 and self.station.name != FILE:
            columns.append(file_names(self.records, self.clock))
        visits = Groups.by(self.clock.keys).split(stations.codes)
        rows = self.chooser.rows(columns, visits, values)
        if len(rows) < len(self.records):
            self._take(rows)
        if (invalid := long_values.marked_invalid(self._others, self.remarks)) is not None:
            self._take(~invalid)
            self._require_several(self._labels()[0], "valid readings")

    def _series(self) -> list[tuple[Column, Ints]]:
        """Each column of readings with their times."""
        if declared := _declared(self.records, self.request, "value"):
            return [(declared[0], self.clock.keys)]
        if across := long_values.across_times(self._others, self.clock, self.chooser):
            return across
        stations = Groups.by(self.station.codes)
        return [(long_values.chosen_value(self._others, stations, self.chooser), self.clock.keys)]

    def _note_roles(self, values: list[Column]) -> None:
        named = self.station.name != FILE or FILE in self.records.names
        last = f" to {values[-1].name!r}" if len(values) > 1 else ""
        self.remarks.notes.insert(
            0,
            f"It has one reading a row. Took the station from "
            f"{repr(self.station.name) if named else 'the name of its file'}, the time from "
            f"{'+'.join(self.clock.names)!r} and the value from {values[0].name!r}{last}. Name "
            f"others with {option('columns')}.",
        )
        others = [c for c in self._others if c not in values and len(c.used) > 1]
        if flags := [c.name for c in others if headings.names_flag(c.name)]:
            self.remarks.notes.append(f"Readings count whatever their flags in {listed(flags, 4)}.")

    def _check_untimed(self, untimed: Records, value: str) -> None:
        """Footnotes, totals and repeated headers are skipped, but a faulty date is refused."""
        if not len(untimed):
            return
        column, time = untimed.column(value, ""), untimed.column(self.clock.names[0], "")
        read = ~np.isnan(column.numbers)[column.codes]
        faulty = read & time.matching(r"^\W*\d|\d\d\d\d")[time.codes]
        if faulty.any() or read.sum() > max(3, 0.01 * len(self.records)):
            row = int((faulty if faulty.any() else read).argmax())
            text = " ".join(untimed.column(name, "").cell(row) for name in self.clock.names)
            raise InputError(
                f"{untimed.place(row, time)}: {quoted(text)} is not a time like the others. "
                f"Correct it, or give {option('date_format')}."
            )
        if read.any():
            row = int(read.argmax())
            summary = any(names_summary(c.cell(row)) for c in untimed.columns)
            (self.remarks.notes if summary else self.remarks.warnings).append(
                f"Skipped {counted(int(read.sum()), 'row')} for want of a time, first at "
                f"{untimed.place(row, time)}."
            )

    def _labels(self) -> tuple[list[str], Codes]:
        """The stations in the order of the file, and the position of each row's, or -1."""
        station = self.station
        first = np.full(len(station.spellings), len(station.codes))
        first[station.codes[::-1]] = np.arange(len(station.codes))[::-1]
        spellings = defaultdict(list)
        for code in np.argsort(first)[: np.count_nonzero(station.counts)]:
            if label := station.cell(first[code]):
                spellings[loose(label)].append((label, code))
        labels: dict[str, int] = {}
        positions = np.full(len(first), -1, dtype=np.int32)
        for variants in spellings.values():
            # 7 and 007 are one station, unless they both read at the same times.
            apart = len(variants) > 1 and self._overlap([code for _, code in variants])
            for label, code in variants:
                positions[code] = labels.setdefault(label if apart else variants[0][0], len(labels))
        return list(labels), positions[station.codes]

    def _overlap(self, codes: list[int]) -> bool:
        rows = np.isin(self.station.codes, codes)
        times = Groups.by(self.clock.keys[rows])
        return times.split(self.station.codes[rows]).size > 1.2 * times.size

    def _readings(self, series: list[tuple[Column, Ints]]) -> tuple[Readings, list[str], Codes]:
        """The readings, their stations, and the position of each row's station or -1."""
        labels, positions = self._labels()
        columns = [column for column, _ in series]
        numbers = long_values.numbers_of(self.records, columns, self.request, self.remarks)
        pieces = []
        for (column, times), spelled in zip(series, numbers, strict=True):
            values: Floats = spelled[column.codes]
            read = ~np.isnan(values) & (times != NO_TIME)
            if (positions[read] < 0).any():
                raise InputError(
                    f"{self.records.place(int((read & (positions < 0)).argmax()), self.station)} "
                    "has a reading but no station. Fill in the station on every row."
                )
            pieces.append((times[read], positions[read], values[read]))
        times, stations, values = map(np.concatenate, zip(*pieces, strict=True))
        present = np.bincount(stations, minlength=len(labels)) > 0
        renumbered = np.append(np.where(present, np.cumsum(present) - 1, -1), -1).astype(np.int32)
        labels = [label for label, kept in zip(labels, present, strict=True) if kept]
        for label in filter(names_summary, labels):
            self.remarks.warnings.append(
                f"{label!r} was read as a station. If it sums up the others, remove its rows."
            )
        return Readings(times, renumbered[stations], values), labels, renumbered[positions]

    def _stations(
        self, labels: list[str], positions: Codes, values: list[Column]
    ) -> Stations | None:
        """Names, coordinates and the like, from each station's last row that has them."""
        declared = {
            role: columns[0]
            for role in STATION_ROLES
            if (columns := _declared(self.records, self.request, role))
        }
        refused = [role for role in STATION_ROLES if self.request.columns.get(role) == []]
        stations = Groups.by(positions + 1)
        facts = list(declared.values())
        for column in self.records.columns:
            role = role_of(column.name)
            if role in (None, "id", *refused) or column in (*values, *facts, self.station):
                continue
            if role in ("lon", "lat", "name") or stations.fix(column.codes):
                facts.append(column)
        if not facts:
            return None
        columns = [Column.of_texts("station id", labels)]
        columns += (self._fact(column, labels, positions) for column in facts)
        lines = stations.one_of(self.records.lines)[-len(labels) :]
        grid = Records.of(
            self.records.source, columns, lines, separator=self.records.separator
        ).grid()
        roles = {"id": "station id"} | {role: column.name for role, column in declared.items()}
        remarks = Remarks()
        try:
            found = stations_in(grid, labels, roles, self.request.decimal, remarks)
        except InputError as error:
            if declared:
                raise
            self.remarks.notes.append(f"What it says about the stations was not used. {error}")
            return None
        self.remarks.notes.append(
            f"Took what it says about the stations from {listed([c.name for c in facts])}."
        )
        self.remarks.warnings += remarks.warnings
        return replace(found, notes=[], warnings=[])

    def _fact(self, column: Column, labels: list[str], positions: Codes) -> Column:
        rows = np.flatnonzero((positions >= 0) & ~column.blank[column.codes])
        last = np.full(len(labels), -1)
        last[positions[rows]] = rows
        if role_of(column.name) in ("lon", "lat"):
            degrees = column.numbers[column.codes]
            moved = np.abs(degrees[rows] - degrees[last[positions[rows]]]) > _MOVED_DEGREES
            if moved.any():
                row = int(rows[moved.argmax()])
                self.remarks.warnings.append(
                    f"{self.records.place(row, column)}: {labels[positions[row]]!r} is far from "
                    "its last position, which was taken. Check that it is one station."
                )
        return Column.of_texts(column.name, [column.cell(row) if row >= 0 else "" for row in last])
