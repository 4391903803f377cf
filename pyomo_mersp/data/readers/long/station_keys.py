"""Which column of a table tells its stations apart. A table that has one is a long table."""

import re
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np

from pyomo_mersp.data.readers import headings
from pyomo_mersp.data.readers.clock import Clock, clock_of
from pyomo_mersp.data.readers.groups import Groups
from pyomo_mersp.data.readers.headings import STATION_WORDS, has_digit
from pyomo_mersp.data.readers.open.sources import SUFFIXES
from pyomo_mersp.data.readers.open.spellings import Column, combined
from pyomo_mersp.data.readers.quantities import hints_at_quantities, holds_periods
from pyomo_mersp.data.readers.request import Request, column_option
from pyomo_mersp.data.readers.stations.station_columns import role_of
from pyomo_mersp.data.readers.table import Table
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import listed

FILE = "file"  # the heading that stands for the files' names
# DD is a wind direction, HR a humidity and Min a temperature, unless the clock took them.
_ALSO_MEASURED = ("dd", "hr", "min", "mm", "data", "ts", "dt")


def is_plainly_wide(table: Table, request: Request) -> bool:
    """From the headings and the first columns: nothing names a station, and no time repeats."""
    hints = _names_place, headings.VALUE.make_up, role_of
    stated = request.layout or request.date_format or table.roles or table.grid.files
    if stated or len(table.titles) < 10 or any(hint(t) for t in table.titles for hint in hints):
        return False
    clock = clock_of(table, [*map(table.column, range(5))], request)
    return clock is not None and not Groups.by(clock.keys).repeats


def find_station(table: Table, clock: Clock, request: Request) -> Column | None:
    """By its heading, by its part in the rows of each time, or by the files' names."""
    columns = [column for column in table.columns if column.name not in clock.names]
    times, long = Groups.by(clock.keys), request.layout == "long"
    if times.repeats:
        for column in filter(hints_at_quantities, columns):
            if column.is_text or times.are_listed_by(column.codes, text=False):
                times = times.split(column.codes)
    numeric = [column for column in columns if could_hold_readings(column)]
    best = headed_station(columns)
    if best is not None and not (long or _is_borne_out(best, times, numeric)):
        best = None
    if best is not None and len(best.used) > 1:
        return _made_unique(best, columns, times)
    found = (
        _listed_station(columns, times.split(table.files.codes), numeric, request)
        or _file_station(table, clock, numeric, long)
        or _named_place(columns, numeric, long)
    )
    if found is None and best is None:
        found = _coordinates(columns, times)
        if found is None:
            _refuse_repeats(table, columns, times, numeric, long)
    return found or best


def headed_station(columns: Sequence[Column]) -> Column | None:
    """Of "Site ID" and "Site name", the id; of two ids, the one that tells more apart."""
    headed = [
        column
        for column in columns
        if headings.STATION.end(column.name)
        and 2 * len(column.used) <= column.filled
        and 2 * column.filled > len(column.codes)
        and (column.is_text or _names_only_station(column.name))
    ]
    return min(
        headed,
        key=lambda column: (
            len(column.used) < 2,
            column.filled < 0.98 * len(column.codes),
            headings.NAME.any_in(column.name),
            -len(column.used),
        ),
        default=None,
    )


def _names_only_station(heading: str) -> bool:
    """False for the stations "Site 3", "Site A" and "Victoria Station"."""
    words = headings.words_of(heading)
    lone = len(words) == 1 or headings.ID.any_in(heading) or headings.NAME.any_in(heading)
    return lone and not has_digit(heading)


def could_hold_readings(column: Column) -> bool:
    name, words = column.name, headings.words_of(column.name)
    if column.number_share < (0.01 if headings.VALUE.make_up(name) else 0.2):
        return False
    timing = headings.may_name_time(name) and (column.is_whole or not headings.time_parts_of(name))
    return not (
        headings.names_flag(name)
        or headings.names_id(name)
        or (headings.ABOUT_READINGS.any_in(name) and words != ("count",))
        or (timing and "".join(words) not in _ALSO_MEASURED)
        or (column.is_whole and (headings.STATION.end(name) or headings.INSTRUMENT.make_up(name)))
        or role_of(name) in ("lon", "lat")
    )


def _look_measured(numeric: Sequence[Column]) -> bool:
    """Whether these columns are quantities rather than stations."""
    names = [column.name for column in numeric]
    known = {headings.measured_in(name) for name in names} - {None}
    return len(names) < 2 or len(known) > 1 or any(map(headings.VALUE.make_up, names))


def _is_borne_out(column: Column, times: Groups, numeric: Sequence[Column]) -> bool:
    """A wide table may have a station called STA, or a remark on its location."""
    if STATION_WORDS.intersection(headings.words_of(column.name)[:1]) and column.is_text:
        return True
    if times.are_listed_by(column.codes, text=True):
        return True
    if column.is_text:
        return _look_measured(numeric)
    # Readings, too, can come in runs, but time does not start over with each.
    jumps = np.abs(np.diff(times.codes))[np.diff(column.codes) != 0]
    restarts = not len(jumps) or jumps.max() > 1 or _look_measured(numeric)
    in_runs = len(jumps) < 2 * len(column.used) and restarts
    plain = STATION_WORDS.issuperset(headings.core_of(column.name))
    return bool(in_runs or plain or headings.ID.any_in(column.name))


def _could_be_station(column: Column) -> bool:
    return (
        len(column.used) > 1
        and column.is_labels
        and column.filled > 0.9 * len(column.codes)
        and not (hints_at_quantities(column) or holds_periods(column))
        and not headings.names_flag(column.name)
        and (_names_place(column.name) or not headings.INSTRUMENT.any_in(column.name))
    )


def _names_place(heading: str) -> bool:
    words = headings.words_of(heading)
    plain = bool(words) and all(word in headings.ID or word in headings.NAME for word in words)
    place = headings.PLACE.end(heading) or headings.STATION.end(heading)
    return words != ("no",) and (plain or place or headings.names_id(heading))


def _listed_station(
    columns: Sequence[Column], times: Groups, numeric: Sequence[Column], request: Request
) -> Column | None:
    if times.repeats < 0.15 * len(times.codes):
        return None
    keys = [
        column
        for column in columns
        if _could_be_station(column)
        and times.are_listed_by(column.codes, column.is_text or _names_place(column.name))
    ]
    if not keys:
        return None
    best = min(
        keys,
        key=lambda c: (
            -round(times.resolved_by(c.codes), 1),
            not _names_place(c.name),
            headings.NAME.any_in(c.name),
            bool(role_of(c.name) in ("lon", "lat", "x", "y", "z")),
        ),
    )
    pair = _coordinates(columns, times)
    if pair and best.name in pair.name.split("+"):
        return pair
    stations = Groups.by(best.codes)
    varying = [column for column in numeric if not stations.fix(column.codes)]
    # Under "name" or "run id", the rows of a wide table may be events or scenarios.
    placed = headings.PLACE.end(best.name) or headings.STATION.end(best.name) or bool(pair)
    placed = placed or (_names_place(best.name) and bool(request.quantities))
    return best if request.layout == "long" or placed or _look_measured(varying) else None


def _named_place(columns: Sequence[Column], numeric: Sequence[Column], long: bool) -> Column | None:
    """Sensors that each report at times of their own."""
    places = [
        column
        for column in columns
        if _could_be_station(column)
        and _names_place(column.name)
        and (column.is_text or headings.ID.any_in(column.name) or "id" in column.name.lower())
    ]
    if not places and any(headings.VALUE.make_up(column.name) for column in numeric):
        labels = [c for c in columns if _could_be_station(c) and not headings.VALUE.any_in(c.name)]
        places = labels if len(labels) == 1 and len(numeric) <= 1 + (labels[0] in numeric) else []
    others = [column for column in numeric if column not in places]
    return places[0] if places and others and (long or _look_measured(others)) else None


def _coordinates(columns: Sequence[Column], times: Groups) -> Column | None:
    """Without ids, a station is a pair of coordinates."""
    roles = {role_of(c.name): c for c in columns if c.filled and 2 * len(c.used) <= c.filled}
    for first, second in ("lat", "lon"), ("x", "y"):
        if first in roles and second in roles:
            pair = combined([roles[first], roles[second]], "_")
            if first == "lat" or times.are_listed_by(pair.codes, text=False):
                return pair
    return None


def _file_station(
    table: Table, clock: Clock, numeric: Sequence[Column], long: bool
) -> Column | None:
    if len(table.files.used) < 2:
        return None
    names = file_names(table, clock)
    files = Groups.by(names.codes)
    starts, ends = np.full(files.size, clock.keys.max()), np.full(files.size, clock.keys.min())
    np.minimum.at(starts, files.codes, clock.keys)
    np.maximum.at(ends, files.codes, clock.keys)
    # Files of one year each follow each other, and files of one station each run side by side.
    parallel = (ends - starts).astype(float).sum() > 1.2 * float(ends.max() - starts.min())
    return names if files.size > 1 and (parallel or long) else None


def file_names(table: Table, clock: Clock, by_folder: bool = True) -> Column:
    """Each row's file, without what all the names share, and without the dates of its readings."""
    files = Groups.by(table.files.codes)
    paths = table.files.spellings.texts[files.one_of(table.files.codes)]
    names = _distinctive([SUFFIXES.sub("", path) for path in paths])
    if clock.dated:
        years = files.one_of(clock.keys).view("M8[us]").astype("M8[Y]").astype(int) + 1970
        date = r"(?<!\d)({}|{}|{})([-_]?[01]\d([-_]?[0-3]\d)?)?(?!\d)"
        dateless = [
            re.sub(date.format(year - 1, year, year + 1), "", name)
            for name, year in zip(names, years, strict=True)
        ]
        merged = Column.of(FILE, dateless, files.codes).codes
        times = Groups.by(clock.keys)
        if times.split(merged).size > 0.95 * times.split(files.codes).size:
            names = _distinctive(dateless)
    folders = [PurePath(path).parent.name for path in paths]
    within = all(
        "/" in n and f in PurePath(p).name for n, f, p in zip(names, folders, paths, strict=True)
    )
    if by_folder and within and len(set(folders)) == len(set(names)):
        names = folders
    return Column.of(FILE, names, files.codes)


def _distinctive(names: list[str]) -> list[str]:
    """PRSA_Dongsi_2013 and PRSA_Huairou_2013 are Dongsi and Huairou."""
    words = [re.split(r"([-_ /\\]+)", name.strip("-_ /\\")) for name in names]
    for end, rest in ((0, slice(2, None)), (-1, slice(-2))):
        while min(map(len, words)) > 1 and len({name[end] for name in words}) == 1:
            words = [name[rest] for name in words]
    return ["".join(name) for name in words]


def _made_unique(station: Column, columns: Sequence[Column], times: Groups) -> Column:
    """Site 7 of one county is not site 7 of another."""
    parts = [station]
    for column in sorted(columns, key=lambda column: role_of(column.name) in ("lon", "lat")):
        region = headings.REGION.end(column.name)
        located = role_of(column.name) in ("lon", "lat", "name")
        placing = located or headings.STATION.end(column.name)
        if not (region or placing) or column.filled < 0.98 * len(column.codes):
            continue
        if Groups.by(station.codes).fix(column.codes):
            continue
        visits = times.split(station.codes)
        if (region and headings.names_id(column.name)) or (
            visits.resolved_by(column.codes) * visits.repeats > 0.01 * visits.size
        ):
            parts.append(column)
            station = combined([c for c in columns if c in parts], "-")
    return station


def _refuse_repeats(
    table: Table, columns: Sequence[Column], times: Groups, numeric: Sequence[Column], long: bool
) -> None:
    """A table whose times repeat is not to pass as wide only because no station was found."""
    labels = [column for column in columns if _could_be_station(column) and column.is_text]
    if not long and (times.repeats < 0.3 * len(times.codes) or any(map(holds_periods, columns))):
        return
    jointly = len(labels) > 1 and times.resolved_by(combined(labels, " ").codes) > 0.98
    if long or len(numeric) == 1 or (jointly and _look_measured(numeric)):
        raise InputError(
            f"{table.source} has one reading a row, but no column is clearly the station, of "
            f"{listed([c.name for c in columns])}. Name its column with {column_option('station')}."
        )
