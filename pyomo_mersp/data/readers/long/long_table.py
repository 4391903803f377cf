"""A table with one reading a row: its stations, times and values."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from pyomo_mersp.data.names import NameIndex, loose
from pyomo_mersp.data.readers.clock import Clock, clock_of
from pyomo_mersp.data.readers.dates import NO_TIME, is_written_time
from pyomo_mersp.data.readers.gap_codes import without_codes
from pyomo_mersp.data.readers.groups import Codes, Groups
from pyomo_mersp.data.readers.header import unnumbered
from pyomo_mersp.data.readers.headings import names_summary
from pyomo_mersp.data.readers.long import long_values, station_keys
from pyomo_mersp.data.readers.long.station_keys import FILE, file_names
from pyomo_mersp.data.readers.open.grid import TYPED_HEADER_LINE, GridBuilder
from pyomo_mersp.data.readers.open.spellings import Column, combined
from pyomo_mersp.data.readers.quantities import Chooser
from pyomo_mersp.data.readers.request import IF_STATIONS, STATION_ROLES, Request, column_option
from pyomo_mersp.data.readers.series import (
    Observations,
    Readings,
    one_station,
    refuse_undated,
    tabulated,
)
from pyomo_mersp.data.readers.stations.station_columns import role_of
from pyomo_mersp.data.readers.stations.station_file import Stations, stations_in
from pyomo_mersp.data.readers.table import Table
from pyomo_mersp.data.remarks import Remarks, counted, option, quoted
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Bools, Ints
from pyomo_mersp.problem.labels import listed, with_alias

_MOVED_DEGREES = 0.1


def long_observations(table: Table, request: Request, remarks: Remarks) -> Observations | None:
    """None where no column tells stations apart, so that the table is wide."""
    if station_keys.is_plainly_wide(table, request):
        return None
    whole = table = unnumbered(table)
    ignored = set(map(NameIndex(table.titles).find, request.ignored or []))
    table = table.keep([title not in ignored for title in table.titles])
    clock = clock_of(table, table.columns, request)
    if clock is None or (clock.keys == NO_TIME).all():
        _refuse_timeless(table, request)
        return None
    timed = clock.keys != NO_TIME
    untimed = table.take(~timed)
    if len(untimed):
        table, clock = table.take(timed), clock.take(timed)
    if (station := _station(table, clock, request)) is None:
        return None
    for name in request.ignored or []:
        whole.named(name, "to ignore")
    if clock.faulty:
        raise InputError(clock.doubt)
    whole.check_lengths(remarks)
    return _LongTable(table, clock, station, request, remarks).observations(untimed)


def _station(table: Table, clock: Clock, request: Request) -> Column | None:
    if request.columns.get("station") == [FILE] and FILE not in table.titles:
        return file_names(table, clock)
    declared = table.declared("station", request)
    if declared:
        station = declared[0] if len(declared) == 1 else combined(declared, "-")
        if len(station.used) > 1 or "station" in request.columns or len(table.files.used) == 1:
            return station
    return station_keys.find_station(table, clock, request)


def _refuse_timeless(table: Table, request: Request) -> None:
    station = station_keys.headed_station(table.columns)
    if sum(map(is_written_time, table.titles)) > len(table.titles) / 2:
        return
    if request.layout == "long" or (station and station.is_text and len(station.used) > 1):
        down = f"lists its stations down column {station.name!r}, but " if station else ""
        raise InputError(
            f"{table.source} {down}has no column of times that is understood, only "
            f"{listed(table.titles)}. Name it with {column_option('time')}."
        )


class _LongTable:
    def __init__(
        self, table: Table, clock: Clock, station: Column, request: Request, remarks: Remarks
    ) -> None:
        self.table, self.clock, self.station = table, clock, station
        self.request, self.remarks = request, remarks
        self.by_file = station.name == FILE and FILE not in table.titles
        self.chooser = Chooser(table.source, request, remarks, lenient=False)

    def observations(self, untimed: Table) -> Observations:
        source, request = self.table.source, self.request
        everyone = self._labels()[0]
        self._require_several(everyone)
        if request.average and not self.clock.dated:
            raise refuse_undated(source, self.clock.doubt, "Averaging")
        self._keep_one_quantity()
        series = self._series()
        columns = [column for column, _ in series]
        self.chooser.finish([column.name for column in columns], self.table.columns)
        self._note_roles(columns)
        self._check_untimed(untimed, columns[0].name)
        readings, labels, rows = self._readings(series)
        read = set(map(loose, labels))
        if lacking := [label for label in everyone if loose(label) not in read]:
            self.remarks.notes.append(f"There are no such readings of {listed(lacking)}.")
        self._require_several(labels, f"{columns[0].name!r} readings")
        if self.by_file:
            paths = file_names(self.table, self.clock, by_folder=False)
            firsts = np.unique(rows, return_index=True)[1][-len(labels) :]
            labels = list(map(with_alias, labels, map(paths.cell, firsts)))
        table = tabulated(readings, labels, self.clock.dated, request.average, source, self.remarks)
        if self.clock.doubt:
            self.remarks.notes.append(self.clock.doubt)
        return table._replace(stations=self._stations(labels, rows, columns))

    @property
    def _others(self) -> list[Column]:
        taken = {*self.clock.names, self.station.name, *self.station.name.split("+")}
        return [column for column in self.table.columns if column.name not in taken]

    def _take(self, rows: Bools | Codes) -> None:
        self.table, self.clock = self.table.take(rows), self.clock.take(rows)
        self.station = self.station.take(rows)

    def _require_several(self, labels: list[str], what: str = "readings") -> None:
        if len(labels) < 2:
            found = f", {labels[0]!r} in column {self.station.name!r}" if labels else ""
            raise one_station(f"{self.table.source} holds {what}", IF_STATIONS, found)

    def _keep_one_quantity(self) -> None:
        self.table.declared("quantity", self.request)
        stations = Groups.by(self.station.codes)
        values = self.table.declared("value", self.request)
        values = values or long_values.value_columns(self._others, stations)
        columns = self._others
        if len(self.table.files.used) > 1 and self.station.name != FILE:
            columns.append(file_names(self.table, self.clock))
        visits = Groups.by(self.clock.keys).split(stations.codes)
        rows = self.chooser.rows(columns, visits, values)
        if len(rows) < len(self.table):
            self._take(rows)
        if (invalid := long_values.marked_invalid(self._others, self.remarks)) is not None:
            self._take(~invalid)
            self._require_several(self._labels()[0], "valid readings")

    def _series(self) -> list[tuple[Column, Ints]]:
        """Each column of readings with their times."""
        if declared := self.table.declared("value", self.request):
            return [(declared[0], self.clock.keys)]
        if across := long_values.across_times(self._others, self.clock, self.chooser):
            return across
        stations = Groups.by(self.station.codes)
        return [(long_values.chosen_value(self._others, stations, self.chooser), self.clock.keys)]

    def _note_roles(self, values: list[Column]) -> None:
        last = f" to {values[-1].name!r}" if len(values) > 1 else ""
        self.remarks.notes.insert(
            0,
            f"It has one reading a row. Took the station from "
            f"{'the name of its file' if self.by_file else repr(self.station.name)}, the time from "
            f"{'+'.join(self.clock.names)!r} and the value from {values[0].name!r}{last}. Name "
            f"others with {option('columns')}.",
        )
        others = [c for c in self._others if c not in values]
        long_values.note_flags(others, values, self.table, self.request.gaps, self.remarks)

    def _check_untimed(self, untimed: Table, value: str) -> None:
        """Footnotes, totals and repeated headers are skipped, but a faulty date is refused."""
        if not len(untimed):
            return
        column, time = untimed.named(value, ""), untimed.named(self.clock.names[0], "")
        read = ~np.isnan(column.numbers)[column.codes]
        faulty = read & time.matching(r"^\W*\d|\d\d\d\d")
        if faulty.any() or read.sum() > max(3, 0.01 * len(self.table)):
            row = int((faulty if faulty.any() else read).argmax())
            text = " ".join(untimed.named(name, "").cell(row) for name in self.clock.names)
            raise InputError(
                f"{untimed.grid.place(row, 0, time.name)}: {quoted(text)} is not a time like the "
                f"others. Correct it, or give {option('date_format')}."
            )
        if read.any():
            row = int(read.argmax())
            summary = any(names_summary(c.cell(row)) for c in untimed.columns)
            (self.remarks.notes if summary else self.remarks.warnings).append(
                f"Skipped {counted(int(read.sum()), 'row')} for want of a time, first at "
                f"{untimed.grid.place(row, 0, time.name)}."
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
        table = self.table.keep(np.isin(self.table.titles, [column.name for column, _ in series]))
        table = table.scanned(self.request, self.remarks)
        table.refuse_text()
        gaps, pieces = self.request.gaps, []
        numbers = without_codes(
            table.values, positions[:, None] + 1, table.place, gaps, self.remarks
        )
        for column, times in series:
            values = numbers[:, table.titles.index(column.name)]
            read = ~np.isnan(values) & (times != NO_TIME)
            if (lacking := read & (positions < 0)).any():
                raise InputError(
                    f"{table.grid.place(int(lacking.argmax()), 0, self.station.name)} has a "
                    "reading but no station. Fill in the station on every row."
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
            if (columns := self.table.declared(role, self.request))
        }
        refused = [role for role in STATION_ROLES if self.request.columns.get(role) == []]
        stations = Groups.by(positions + 1)
        facts = list(declared.values())
        for column in self.table.columns:
            role = role_of(column.name)
            if role in (None, "id", *refused) or column in (*values, *facts, self.station):
                continue
            if role in ("lon", "lat", "name") or stations.fix(column.codes):
                facts.append(column)
        if not facts:
            return None
        cells = [labels, *(self._fact(column, labels, positions) for column in facts)]
        rows = enumerate(zip(*cells, strict=True), 1)
        header = TYPED_HEADER_LINE, ["station id", *(column.name for column in facts)]
        builder = GridBuilder(self.table.source, self.table.grid.separator)
        grid = builder.add_rows([header, *rows]).grid()
        grid.lines[1:] = stations.one_of(self.table.grid.lines)[-len(labels) :]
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

    def _fact(self, column: Column, labels: list[str], positions: Codes) -> list[str]:
        rows = np.flatnonzero((positions >= 0) & ~column.blank[column.codes])
        last = np.full(len(labels), -1)
        last[positions[rows]] = rows
        if role_of(column.name) in ("lon", "lat"):
            degrees = column.numbers[column.codes]
            moved = np.abs(degrees[rows] - degrees[last[positions[rows]]]) > _MOVED_DEGREES
            if moved.any():
                row = int(rows[moved.argmax()])
                self.remarks.warnings.append(
                    f"{self.table.grid.place(row, 0, column.name)}: {labels[positions[row]]!r} is "
                    "far from its last position, which was taken. Check that it is one station."
                )
        return [column.cell(row) if row >= 0 else "" for row in last]
