"""Several files read as one table: a file a station, or a file a period."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from pyomo_mersp.data.names import loose
from pyomo_mersp.data.readers.groups import Groups
from pyomo_mersp.data.readers.long.long_table import clock_of, long_observations
from pyomo_mersp.data.readers.long.quantities import AGREEMENT
from pyomo_mersp.data.readers.long.series import (
    Observations,
    readings_of,
    refuse_undated,
    tabulated,
)
from pyomo_mersp.data.readers.long.station_keys import could_hold_readings, headed_station
from pyomo_mersp.data.readers.open.formats import Content
from pyomo_mersp.data.readers.open.grid import MAX_COLUMNS
from pyomo_mersp.data.readers.open.records import Records, stacked
from pyomo_mersp.data.readers.request import Request, column_option
from pyomo_mersp.data.remarks import Remarks
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import listed

WideReader = Callable[[Content, Remarks], Observations]


def observations_in_files(
    contents: Sequence[Content],
    source: str,
    header_line: int | None,
    request: Request,
    read_wide: WideReader,
    remarks: Remarks,
) -> Observations:
    tables = {content: content.records(header_line, MAX_COLUMNS) for content in contents}
    timed, time_names = _with_times({c: t for c, t in tables.items() if t}, source, request)
    if skipped := [content.name for content in contents if content not in timed]:
        remarks.warnings.append(
            f"Skipped {listed(skipped, 4)}, for want of readings with a time in "
            f"{listed(time_names)}."
        )
    if request.layout == "long" or (
        request.layout is None and _share_values(list(timed.values()), time_names)
    ):
        found = long_observations(stacked(list(timed.values()), source), request, remarks)
        if found is not None:
            return found
    return _joined_wide(list(timed), source, request, read_wide, remarks)


def _with_times(
    tables: dict[Content, Records], source: str, request: Request
) -> tuple[dict[Content, Records], list[str]]:
    """The files that give the time as those with the most rows do, unlike a list of stations."""
    alike = defaultdict(list)
    for table in tables.values():
        alike[tuple(table.names)].append(table)
    ranked = sorted(alike.values(), key=lambda group: -sum(map(len, group)))
    for main in (max(group, key=len) for group in ranked):
        if clock := clock_of(main, request):
            break
    else:
        raise InputError(
            f"No file in {source} has a column of times, by which to line the files up. Name it "
            f"with {column_option('time')}."
        )
    kept = {}
    for content, table in tables.items():
        if set(map(loose, clock.names)) <= set(map(loose, table.names)):
            kept[content] = table
        elif len(table.names) == len(main.names):
            own = clock_of(table, replace(request, columns={}, date_format=None))
            if own and own.dated and len(own.names) == len(clock.names):
                names = dict(zip(own.names, clock.names, strict=True))
                columns = [replace(c, name=names.get(c.name, c.name)) for c in table.columns]
                kept[content] = replace(table, columns=columns)
    return kept, clock.names


def _share_values(tables: list[Records], time_names: list[str]) -> bool:
    """False where each file has stations of its own across its columns."""
    counts = Counter(loose(name) for table in tables for name in table.names)
    largest = max(tables, key=len)
    return headed_station(largest.columns) is not None or any(
        2 * counts[loose(column.name)] > len(tables) and could_hold_readings(column)
        for column in largest.columns
        if column.name not in time_names
    )


def _joined_wide(
    contents: list[Content], source: str, request: Request, read_wide: WideReader, remarks: Remarks
) -> Observations:
    tables: list[Observations] = []
    for content in contents:
        own = Remarks(warnings=remarks.warnings)
        table = read_wide(content, own)
        if table.times is None:
            raise refuse_undated(content.name, table.doubt, "Joining files")
        remarks.notes += [] if tables else own.notes
        tables.append(table)
    readings, labels = readings_of(tables)
    if len(labels) < 2:
        raise InputError(
            f"The files in {source} follow each other in time with one column of readings, "
            f"{labels[0]!r}, so they are of one station. A covariance needs several."
        )
    visits = Groups.by(readings.times).split(readings.stations)
    if visits.repeats > 0.3 * visits.size and visits.disagreement(readings.values) > AGREEMENT:
        raise InputError(
            f"The files in {source} have different readings for the same stations and times, so "
            "they may hold several quantities. Give only the files of one."
        )
    remarks.notes.insert(0, "Each column of its files is a station. They were joined by time.")
    return tabulated(readings, labels, True, request.average, source, remarks)
