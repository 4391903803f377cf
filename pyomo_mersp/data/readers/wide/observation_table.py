"""A table read as observations: a column for each station and a row for each time."""

from collections import Counter

import numpy as np

from pyomo_mersp.data.names import heading_words
from pyomo_mersp.data.readers import headings
from pyomo_mersp.data.readers.cells import NUMBER
from pyomo_mersp.data.readers.dates import NO_TIME, as_index, month_number
from pyomo_mersp.data.readers.long.quantities import Chooser
from pyomo_mersp.data.readers.long.series import Observations
from pyomo_mersp.data.readers.request import Request
from pyomo_mersp.data.readers.sentinels import code_warning, look_like_codes
from pyomo_mersp.data.readers.stations.station_columns import role_of
from pyomo_mersp.data.readers.vocabulary import (
    SITE_FACT_WORDS,
    STATION_WORDS,
    has_digit,
    is_date,
    names_counter,
    names_only_time,
    names_summary,
    names_time,
)
from pyomo_mersp.data.readers.wide.table import Table
from pyomo_mersp.data.readers.wide.wide_quantities import (
    declared_keys,
    one_quantity_across,
    one_quantity_down,
    without_flags,
)
from pyomo_mersp.data.remarks import Remarks, counted, option, quoted
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Bools, Floats
from pyomo_mersp.problem.labels import listed


def wide_observations(
    whole: Table, table: Table, request: Request, remarks: Remarks
) -> Observations:
    """`table` is `whole` without the columns that the user ignores."""
    _refuse_other_layouts(table)
    if request.layout is None:
        _refuse_listed_stations(table)
    table = table.skip_rows(_undated_rows(table), "for want of a date", remarks)
    table = table.skip_rows(_closing_total(table), "as the total of the rows above", remarks)
    table = without_flags(table, request, remarks)
    stations = _station_columns(table, request.ignored is None and table.grid is not None)
    stations &= ~declared_keys(table, request)
    chooser = Chooser(table.source, request, remarks)
    table, stations, clock, keys = one_quantity_down(whole, table, stations, request, chooser)
    _note_other_columns(table, stations, remarks)
    _check_row_lengths(table, remarks)
    table = one_quantity_across(table.keep_columns(stations), chooser)
    chooser.finish([], keys)
    table.refuse_text()
    if not len(table.columns):
        raise InputError(f"{table.source} has no column of readings. Check {option('separator')}.")
    labels = table.checked_names() or range(len(table.columns))
    _warn_of_sentinels(table, remarks)
    for label in filter(names_summary, table.names or []):
        remarks.warnings.append(
            f"Column {label!r} was read as a station. If it sums up the others, leave it out "
            f"with {option('ignore_columns')}."
        )
    if request.layout is None:
        _warn_of_one_station(table, remarks)
    if clock is None or not clock.dated or NO_TIME in clock.keys:
        return Observations(table.values, list(labels), doubt=clock.doubt if clock else None)
    return Observations(table.values, list(labels), as_index(clock.keys))


def _warn_of_one_station(table: Table, remarks: Remarks) -> None:
    names = table.names or []
    known = [word for word in map(headings.measured_in, names) if word]
    months = len(set(map(month_number, names)) - {0}) == 12
    if months or (len(set(known)) > 1 and 2 * len(known) > len(names)):
        remarks.warnings.append(
            f"The columns {listed(names, 4)} were read as stations, but look like the "
            f"{'months' if months else 'quantities'} of one station. If so, give a file for each "
            "station, or their folder. If not, add --layout wide (layout= in Python)."
        )


def _refuse_other_layouts(table: Table) -> None:
    names = table.names or []
    words = [heading_words(name) for name in names]
    if sum(map(is_date, names)) > len(names) / 2:
        raise InputError(
            f"{table.source} has dates across its header, such as {quoted(names[-1])}. "
            "Transpose it, so that each station is a column and each time a row."
        )
    facts = sum(len(heading) == 1 and heading[0] in SITE_FACT_WORDS for heading in words)
    if facts > 1 or {"lon", "lat"} <= set(map(role_of, names)):
        raise InputError(
            f"{table.source} has columns of coordinates, so it describes stations rather than "
            "readings. Give it to --stations (read_stations in Python), or add --matern."
        )


def _refuse_listed_stations(table: Table) -> None:
    for column, name in enumerate(table.names or []):
        core = set(heading_words(name)) - {"id", "name", "code", "no"}
        if core and STATION_WORDS.issuperset(core):
            labels = table.texts(column)
            if 2 * len(set(labels)) <= len(labels):
                raise InputError(
                    f"{table.source} lists its stations down column {name!r}, but its times or "
                    f"values were not found. Name them with {option('columns')}. If each column "
                    "is a station, add --layout wide."
                )


def _undated_rows(table: Table) -> Bools:
    """Rows such as "Elevation" among rows that start with a date."""
    undated = np.zeros(len(table.rows), dtype=bool)
    if table.text_columns()[0]:
        undated[:] = [bool(label) and not has_digit(label) for label in table.texts(0)]
    return undated & (undated.mean() < 0.3)


def _closing_total(table: Table) -> Bools:
    """An unlabelled last row of column sums."""
    total = np.zeros(len(table.rows), dtype=bool)
    known = table.kinds[-1] == NUMBER
    if len(total) > 3 and known.sum() > 1:
        last, above = table.values[-1, known], table.values[:-1, known]
        summed = np.isclose(last, np.nansum(above, axis=0), rtol=1e-4, atol=0)
        total[-1] = (summed & (np.abs(last) > np.fmax.reduce(np.abs(above)))).mean() > 0.6
    return total


def _station_columns(table: Table, guess_time: bool) -> Bools:
    stations = table.number_columns()
    if guess_time:
        for column in map(int, np.flatnonzero(stations)):
            stations[column] = not _is_named_time(table, column)
        if stations.all() and len(stations) > 2:
            counters = [j for j in (0, 1, -2, -1) if _counts_on(table.values[:, j])]
            if counters in ([0], [-1]):
                stations[counters] = False
    return stations


def _is_named_time(table: Table, column: int) -> bool:
    name = table.name(column)
    if names_only_time(name):
        return True
    unnamed_index = table.names is not None and not name and column == 0
    suspect = names_time(name) or names_counter(name) or unnamed_index
    suspect = suspect or headings.names_a_time(name)
    return suspect and _ticks(table.values[:, column])


def _ticks(values: Floats) -> bool:
    """Whether the values move as a clock or a calendar does, perhaps starting over."""
    known = values[~np.isnan(values)]
    if len(known) < max(0.9 * len(values), 2):
        return False
    steps = np.diff(known)
    if (steps >= 0).all() or (steps <= 0).all():
        return True
    commonest = np.unique(steps[steps != 0], return_counts=True)[1].max()
    regular = commonest > 0.7 * len(steps) or np.isin(steps, (0, 1)).mean() > 0.9
    return bool(regular and (known % 1 == 0).all())


def _counts_on(values: Floats) -> bool:
    """Whether the values run one way for longer than readings would, as serial dates do."""
    steps = np.diff(values)
    one_way = (steps > 0).all() or (steps < 0).all()
    return bool(one_way and (len(steps) >= 11 or (len(steps) >= 4 and np.ptp(steps) == 0)))


def _note_other_columns(table: Table, stations: Bools, remarks: Remarks) -> None:
    others = np.flatnonzero(~stations).tolist()
    if not others:
        return
    titles = ", ".join(table.title(column) for column in others[:8])
    more = f" and {len(others) - 8} more" if len(others) > 8 else ""
    remarks.notes.append(f"Left out as time or text, not readings: column {titles}{more}.")
    if len(others) > 6:
        return
    times = list(zip(*(table.texts(column) for column in others), strict=True))
    time, count = Counter(time for time in times if any(time)).most_common(1)[0]
    if count > 1 and any(map(is_date, time)):
        second = times.index(time, times.index(time) + 1)
        remarks.warnings.append(
            f"{table.source}, {table.place(second, others[0])}: {quoted(' '.join(time))} occurs "
            f"{count} times. Each row counts as an observation of its own."
        )


def _check_row_lengths(table: Table, remarks: Remarks) -> None:
    grid = table.grid
    if grid is None or grid.separator is None:
        return
    lengths = np.array([grid.length(row) for row in table.rows])
    expected = int(table.columns[-1]) + 1
    if table.names:
        expected = max(j + 1 for j, name in zip(table.columns, table.names, strict=True) if name)
    short = np.flatnonzero(lengths < expected)
    if len(short) == 0:
        return
    fault = (
        f"{table.source}, {grid.line(table.rows[short[0]])} has "
        f"{counted(lengths[short[0]], 'cell')} where the table has {expected}"
    )
    if grid.separator == " " or (table.names is None and 2 * len(short) > len(lengths)):
        raise InputError(f"{fault}, so its columns cannot be told. Write each gap as NA.")
    remarks.warnings.append(
        f"{fault}. The last cells of {counted(len(short), 'such line')} were read as gaps."
    )


def _warn_of_sentinels(table: Table, remarks: Remarks) -> None:
    """Warn of a value like -9999 that lies far outside its station's other readings."""
    found: dict[float, tuple[int, int]] = {}
    for column, readings in enumerate(table.values.T):
        rows = np.flatnonzero(look_like_codes(readings))
        for value, first in zip(*np.unique(readings[rows], return_index=True), strict=True):
            found.setdefault(float(value), (int(rows[first]), column))
    for value, (row, column) in list(found.items())[:5]:
        place = f"{table.source}, {table.place(row, column)}"
        remarks.warnings.append(code_warning(place, value, int((table.values == value).sum())))
