"""Several files read as one table: a file a station, or a file a period."""

from collections import Counter, defaultdict
from dataclasses import replace
from string import digits

import numpy as np

from pyomo_mersp.data.names import loose
from pyomo_mersp.data.readers import series
from pyomo_mersp.data.readers.clock import clock_of
from pyomo_mersp.data.readers.groups import Groups
from pyomo_mersp.data.readers.header import unnumbered
from pyomo_mersp.data.readers.long.long_table import long_observations
from pyomo_mersp.data.readers.long.station_keys import could_hold_readings, headed_station
from pyomo_mersp.data.readers.open.cf import check_units
from pyomo_mersp.data.readers.open.spellings import Column
from pyomo_mersp.data.readers.quantities import AGREEMENT
from pyomo_mersp.data.readers.request import Request, column_option
from pyomo_mersp.data.readers.table import Table, stacked
from pyomo_mersp.data.readers.wide.guard import UNIT_SYMBOL
from pyomo_mersp.data.readers.wide.observation_table import as_numbers, wide_observations
from pyomo_mersp.data.readers.zones import in_one_zone, zone_in
from pyomo_mersp.data.remarks import Remarks
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import listed


def observations_in_files(
    tables: dict[str, Table], files: list[str], source: str, request: Request, remarks: Remarks
) -> series.Observations:
    """`tables` are those of the `files` that hold one."""
    timed, times = _with_times(tables, source, request)
    if skipped := [name for name in files if name not in timed]:
        remarks.warnings.append(
            f"Skipped {listed(skipped, 4)}, for want of readings with a time in {listed(times)}."
        )
    _check_units(list(timed.values()), source, remarks)
    parts, own = list(map(unnumbered, timed.values())), Remarks()
    if request.layout == "long" or (request.layout is None and _share_values(parts, times)):
        table = replace(stacked(parts, source, own), zones=[z for p in parts for z in p.zones])
        if found := long_observations(table, request, remarks):
            remarks.warnings += own.warnings
            return found
    return _joined_wide([tables[name] for name in timed], source, request, remarks)


def _check_units(tables: list[Table], source: str, remarks: Remarks) -> None:
    """Below one heading, the files should agree. What each has of its own may be a station."""
    stated: dict[str, list[str]] = defaultdict(list)
    for table in (table for table in tables if table.head and table.names):
        for name, cell in zip(table.names, table.head[-1], strict=False):
            stated[name] += [cell] * (cell != name and 0 < len(cell) < 12 and cell[0] not in digits)
    for cells in stated.values():
        if 2 * len(set(cells)) <= len(cells) or any(map(UNIT_SYMBOL.search, cells)):
            check_units(cells, source, remarks)


def _with_times(
    tables: dict[str, Table], source: str, request: Request
) -> tuple[dict[str, Table], list[str]]:
    """The files that give the time as those with the most rows do, unlike a list of stations."""
    alike = defaultdict(list)
    for table in tables.values():
        alike[tuple(table.titles)].append(table)
    ranked = sorted(alike.values(), key=lambda group: -sum(map(len, group)))
    for main in (max(group, key=len) for group in ranked):
        if clock := clock_of(main, main.columns, request):
            break
    else:
        raise InputError(
            f"No file in {source} has a column of times, by which to line the files up. Name it "
            f"with {column_option('time')}."
        )
    kept = {}
    for file, table in tables.items():
        stated = table.roles.get("zone", "")
        if set(map(loose, clock.names)) <= set(map(loose, table.titles)):
            kept[file] = replace(table, zones=[stated or zone_in(" ".join(clock.names))])
            continue
        own = clock_of(table, table.columns, Request())
        if own and table.roles and not (own.dated and clock.dated):
            raise InputError(f"{file} and {main.source} count time differently. Use one calendar.")
        if own and own.dated and len(own.names) == len(clock.names):
            names = dict(zip(own.names, clock.names, strict=True))
            header, zone = [names.get(t, t) for t in table.titles], zone_in(" ".join(own.names))
            kept[file] = replace(table, header=header, zones=[stated or zone], built={})
    return kept, clock.names


def _share_values(tables: list[Table], time_names: list[str]) -> bool:
    """False where each file has stations of its own across its columns."""
    counts = Counter(loose(name) for table in tables for name in table.titles)
    columns = [c for c in max(tables, key=len).columns if c.name not in time_names]
    return headed_station(columns) is not None or any(
        2 * counts[loose(column.name)] > len(tables) and could_hold_readings(column)
        for column in columns
    )


def _joined_wide(
    tables: list[Table], source: str, request: Request, remarks: Remarks
) -> series.Observations:
    parts: list[series.Observations] = []
    for table in tables:
        own = Remarks([] if parts else remarks.notes, remarks.warnings)
        parts.append(wide_observations(*as_numbers(table, request, own), request, own))
        if parts[-1].times is None:
            raise series.refuse_undated(table.source, parts[-1].doubt, "Joining files")
    readings, labels = series.readings_of(parts)
    files = np.repeat(range(len(parts)), [(~np.isnan(part.values)).sum() for part in parts])
    zones = Column.of("", [part.zone for part in parts], files)
    readings = readings._replace(times=in_one_zone(readings.times, zones, source)[0])
    if len(labels) < 2:
        raise series.one_station(
            f"The files in {source} follow each other with one column, {labels[0]!r}, so they are"
        )
    visits = Groups.by(readings.times).split(readings.stations)
    if visits.repeats > 0.3 * visits.size and visits.disagreement(readings.values) > AGREEMENT:
        raise InputError(
            f"The files in {source} have different readings for the same stations and times, so "
            "they may hold several quantities. Give only the files of one."
        )
    remarks.notes.insert(0, "Each column of its files is a station. They were joined by time.")
    return series.tabulated(readings, labels, True, request.average, source, remarks)
