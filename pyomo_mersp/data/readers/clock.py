"""Which columns of a table give the time, and the time of each row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_mersp.data.readers import dates, headings
from pyomo_mersp.data.readers.dates import DAY, HOUR, MINUTE, NO_TIME, SECOND
from pyomo_mersp.data.readers.groups import Codes, Groups
from pyomo_mersp.data.readers.open.spellings import Column, combined
from pyomo_mersp.data.readers.request import Request
from pyomo_mersp.data.readers.table import Table
from pyomo_mersp.data.readers.zones import (
    AmbiguousZones,
    in_one_zone,
    is_zone,
    written_offset,
    zone_in,
)
from pyomo_mersp.data.remarks import option, quoted
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Bools, Floats, Ints

_RANGES = {
    "year": (1600, 2200),
    "month": (1, 12),
    "day": (1, 31),
    "doy": (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
}
# Counts since an epoch: the range that they are taken for, the unit, and the epoch.
_SERIALS = ((1e8, 5e9, SECOND, 0), (1e11, 5e12, 1000, 0), (1e4, 7e4, DAY, -25_569 * DAY))
_ZONE = headings.Words("tz (time)?zone offset")
_NOT_THE_START = headings.Words("end ende fin to bis stop updated? modified change created")


@dataclass(frozen=True, eq=False)
class Clock:
    names: list[str]  # of its columns
    keys: Ints  # for each row; NO_TIME where it has none
    dated: bool = True  # the keys are microseconds since 1970, and not only in order
    doubt: str | None = None
    zone: str = ""  # of the keys, where the table states one
    zones: Column | None = None  # of each row, until the keys have been brought to one
    faulty: bool = False  # the doubt leaves open which rows are of one instant

    def take(self, rows: Bools | Codes) -> "Clock":
        return replace(self, keys=self.keys[rows])

    def is_whole(self, unit: str) -> bool:
        """Whether each time starts a year ("Y"), a month ("M") or a day ("D")."""
        stamps = Groups.by(self.keys).one_of(self.keys)
        times = stamps[stamps != NO_TIME].view("M8[us]")
        return self.dated and bool((times.astype(f"M8[{unit}]") == times).all())


def clock_of(table: Table, columns: Sequence[Column], request: Request) -> Clock | None:
    """Among these columns. Those declared are the time, whether or not they are understood."""
    declared = table.declared("time", request)
    if not (declared or columns):
        return None
    clock = _wall_clock(declared or columns, request.date_format, bool(declared))
    if clock is None or not (clock.dated or clock.doubt):
        return clock
    zones, names = _zones(table, clock, columns)
    try:
        keys, zone = in_one_zone(clock.keys, zones, f"{table.source}, column {names[0]!r}")
    except AmbiguousZones as error:
        return Clock(names, clock.keys, False, str(error), faulty=True)
    return Clock(names, keys, clock.dated, clock.doubt, zone)


def _zones(table: Table, clock: Clock, columns: Sequence[Column]) -> tuple[Column, list[str]]:
    """From the times themselves, their heading or a column, and the clock's columns with that."""
    own = clock.zones if clock.zones is not None and clock.zones.filled else None
    stated = list(table.zones) or [zone_in(" ".join(clock.names))] * len(table.files.spellings)
    zones = Column.of("", stated, table.files.codes)
    if own:
        both = combined([own, zones], "\t") if any(stated) else own
        firsts = [text.split("\t")[0] for text in both.spellings.texts]
        return Column.of("", firsts, both.codes), clock.names
    for before, column in pairwise(columns):
        placed = before.name in clock.names or _ZONE.any_in(column.name)
        if placed and not any(stated) and column.is_text and all(map(is_zone, column.labels(50))):
            return column, [*clock.names, column.name]
    return (None if any(stated) else _offsets(clock, columns)) or (zones, clock.names)


def _offsets(clock: Clock, columns: Sequence[Column]) -> tuple[Column, list[str]] | None:
    """Of local times: from the same times in UTC, or from a column such as "UTC offset"."""
    universal = [column for column in columns if zone_in(column.name) in ("UTC", "GMT")]
    if (utc := _wall_clock(universal, None, False)) and utc.dated:
        hours, names = np.where(utc.keys == NO_TIME, np.nan, (clock.keys - utc.keys) / HOUR), []
    elif stated := next((column for column in universal if _ZONE.any_in(column.name)), None):
        hours, names = stated.numbers[stated.codes], [stated.name]
    else:
        return None
    distinct, codes = np.unique(np.where(clock.keys == NO_TIME, 0, hours), return_inverse=True)
    if not ((np.abs(distinct) <= 14) & (distinct % 0.25 == 0)).all():
        return None
    offsets = [written_offset(round(hour * HOUR)) for hour in distinct]
    return Column.of("", offsets, codes), clock.names + names


def _wall_clock(columns: Sequence[Column], date_format: str | None, declared: bool) -> Clock | None:
    if date_format is not None:
        return _in_format([combined(columns, " ")] if declared else columns, date_format, columns)
    if not declared:
        columns = [
            c for c in columns if c.filled and (c.is_text or not headings.STATION.end(c.name))
        ]
    parts = _parts(columns, declared)
    clock = _from_dates(columns) or _from_parts(parts) or _from_serials(columns)
    if clock is not None:
        clock = _with_time_of_day(clock, columns, parts)
    if declared:
        return clock if clock and len(clock.names) == len(columns) else _undated(columns)
    if clock and (clock.keys == clock.keys[0]).all() and (running := _from_parts(parts)):
        # One date for all rows is that of the export.
        clock = _with_time_of_day(running, columns, parts) if np.ptp(running.keys) else clock
    periods = [column for column in columns if headings.PERIOD.make_up(column.name)]
    periods += [column for column in columns if column.name.lower() == "t"]
    if clock is None:
        named = [c for c in columns if headings.may_name_time(c.name) and _could_count(c)]
        counters = named + [c for c in periods if c not in named and _could_count(c)]
        return _undated(counters) if counters else None
    if periods and "year" in parts and clock.names == [parts["year"].name]:
        return _undated([parts["year"], *periods])
    return clock


def _could_count(column: Column) -> bool:
    """Decimals are a time under "Time" or "Year", but readings under HR or MM."""
    plain = column.is_text or column.is_whole or headings.names_only_time(column.name)
    return len(column.used) > 1 and plain


def _undated(columns: Sequence[Column]) -> Clock:
    """Times that are only labels: numbers in their order, and text in that of the file."""
    groups = Groups.by(np.zeros(len(columns[0].codes), dtype=np.int32))
    absent = np.zeros(len(groups.codes), dtype=bool)
    for column in columns:
        ranks = np.arange(len(column.spellings))
        if not column.is_text:
            ranks = np.unique(column.numbers, return_inverse=True)[1]
        groups = groups.split(ranks[column.codes])
        absent |= (column.blank if column.is_text else np.isnan(column.numbers))[column.codes]
    keys = np.where(absent, NO_TIME, groups.codes.astype(np.int64))
    return Clock([column.name for column in columns], keys, dated=False)


def _in_format(choices: Sequence[Column], date_format: str, columns: Sequence[Column]) -> Clock:
    for column in choices:
        if not (column.is_text or column.is_whole):
            continue
        clock = _of_column(column, dates.dates_in_format(column.spellings.written, date_format))
        if (clock.keys != NO_TIME).mean() > 0.2:
            if column not in columns:
                return replace(clock, names=[part.name for part in columns])
            return _with_time_of_day(clock, columns, _parts(columns, False))
    examples = [text for c in choices for text in c.sample[:1] if dates.is_date(text)]
    raise InputError(
        f"No column has dates in the format {date_format!r}"
        f"{f': one has {quoted(examples[0])}' if examples else ''}. Correct "
        f"{option('date_format')}."
    )


def _of_column(column: Column, found: dates.Dates) -> Clock:
    zones = Column.of("", found.zones, column.codes)
    return Clock([column.name], found.stamps[column.codes], zones=zones)


def _mostly(column: Column, test: Any) -> bool:
    sample = column.sample
    return any(map(test, sample[:5])) and sum(map(test, sample)) > 0.6 * len(sample)


def _from_dates(columns: Sequence[Column]) -> Clock | None:
    found = []
    for column in columns:
        if _mostly(column, dates.is_date) and 2 * column.filled > len(column.codes):
            valid = column.counts[column.spellings.dates.stamps != NO_TIME].sum() / column.filled
            # Ids and readings, too, can look like 20010203.
            if valid > (0.5 if column.is_text or headings.may_name_time(column.name) else 0.99):
                found.append(column)
    if not found:
        return None
    most = max(len(column.used) for column in found)
    column = min(
        found,
        key=lambda c: (
            not (c.is_text or headings.may_name_time(c.name)),
            _NOT_THE_START.any_in(c.name),
            len(c.used) < 0.5 * most,
        ),
    )
    clock = _of_column(column, column.spellings.dates)
    doubt = (
        f"In column {column.name!r}, dates such as {quoted(column.sample[-1])} may start with the "
        f"day or the month. Say which with {option('date_format')}, such as %d/%m/%Y."
    )
    return clock if column.spellings.dates.certain else replace(clock, dated=False, doubt=doubt)


def _numbers(column: Column, part: str) -> Floats:
    """The year, month and so on that each spelling is."""
    if part == "month" and column.is_text and len(column.used) <= 40:
        months = np.full(len(column.spellings), np.nan)
        months[column.used] = [dates.month_number(label) or np.nan for label in column.labels()]
        return months
    if part == "year" and headings.words_of(column.name) in (("yy",), ("yr",), ("year",)):
        padded = all(len(text) == 2 for text in column.sample)
        return dates.full_year(column.numbers) if padded else column.numbers
    if part == "hour" and np.fmax.reduce(column.numbers, initial=0) >= 100:  # 1330 is 13:30
        minutes = column.numbers % 100
        return np.where(minutes < 60, column.numbers // 100 + minutes / 60, np.nan)
    return column.numbers


def _fits(column: Column, part: str) -> bool:
    numbers, (low, high) = _numbers(column, part), _RANGES[part]
    inside = (numbers >= low) & (numbers <= high)
    plain = column.is_whole or column.is_text or part == "hour"
    return bool(
        plain
        and (inside | np.isnan(numbers))[column.used].all()
        and inside[column.codes].mean() > 0.6
    )


def _parts(columns: Sequence[Column], declared: bool) -> dict[str, Column]:
    """The columns of the year, month and so on, by their headings or else by their order."""
    parts: dict[str, Column] = {}
    for position, column in enumerate(columns):
        for part in headings.time_parts_of(column.name):
            follows = part != "minute" or parts.get("hour") is columns[position - 1]
            if part == "day" and "month" not in parts and not _fits(column, part):
                part = "doy"
            if part not in parts and follows and _fits(column, part):
                parts[part] = column
                break
    for position, column in enumerate(columns[:-1]):
        if "month" in parts or "doy" in parts:
            break
        if parts.get("year", column) is column and column.is_whole and _fits(column, "year"):
            run = {"year": column}
            for part, other in zip(("month", "day", "hour"), columns[position + 1 :], strict=False):
                if not (_fits(other, part) and (declared or _runs_through(other, part))):
                    break
                run[part] = other
            if len(run) > 1:
                return run | parts
    return parts


def _runs_through(column: Column, part: str) -> bool:
    """Whether the column steps as this part of a time does, unlike readings or ids."""
    if headings.PERIOD.make_up(column.name) or headings.names_id(column.name):
        return False
    steps = np.diff(_numbers(column, part)[column.codes[:5000]])
    return bool(np.isin(steps, (0, 1)).mean() > 0.85) if len(steps) else False


def _from_parts(parts: dict[str, Column]) -> Clock | None:
    used: list[str] = [part for part in ("year", "month", "day") if part in parts]
    if "doy" in parts and "day" not in parts:
        used = ["year", "doy"]
    if "year" not in parts or used == ["year", "day"]:
        return None
    cells = {part: _numbers(parts[part], part)[parts[part].codes] for part in used}
    stamps = dates.calendar(cells["year"], cells.get("month", 1), cells.get("day", 1))
    if "doy" in cells:
        stamps = dates.later(stamps, (cells["doy"] - 1) * DAY)
    return Clock([parts[part].name for part in used], stamps)


def _from_serials(columns: Sequence[Column]) -> Clock | None:
    for column in columns:
        if headings.may_name_time(column.name) and column.number_share > 0.9:
            known = column.numbers[column.used]
            for low, high, unit, epoch in _SERIALS:
                dated = unit != DAY or any("dat" in w for w in headings.words_of(column.name))
                if dated and low < np.nanmin(known) and np.nanmax(known) < high:
                    seconds = (column.numbers * unit / 1000).round() * 1000
                    stamps = dates.later(np.full(len(seconds), epoch), seconds)
                    zones = np.full(len(stamps), "UTC" * (unit != DAY), dtype=object)
                    return _of_column(column, dates.Dates(stamps, zones))
    return None


def _with_time_of_day(clock: Clock, columns: Sequence[Column], parts: dict[str, Column]) -> Clock:
    if (clock.keys[clock.keys != NO_TIME] % DAY).any():
        return clock
    last = max(j for j, column in enumerate(columns) if column.name in clock.names)
    for position, column in enumerate(columns):
        placed = headings.may_name_time(column.name) or position == last + 1
        if placed and _mostly(column, dates.is_time_of_day):
            shifts, spelled = dates.times_of_day(column.spellings.written)
            zones = Column.of("", spelled, column.codes) if any(spelled) else clock.zones
            keys = dates.later(clock.keys, shifts[column.codes])
            return replace(clock, names=[*clock.names, column.name], keys=keys, zones=zones)
    for part, unit in (("hour", HOUR), ("minute", MINUTE)):
        if part in parts:
            shift = _numbers(parts[part], part)[parts[part].codes] * unit
            names = [*clock.names, parts[part].name]
            clock = replace(clock, names=names, keys=dates.later(clock.keys, shift))
    return clock
