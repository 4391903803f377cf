"""Whether the columns of a wide table are stations that measure one thing, told by their values."""

import re

import numpy as np

from pyomo_mersp.data.names import heading_words
from pyomo_mersp.data.readers import dates, headings
from pyomo_mersp.data.readers.clock import Clock, clock_of
from pyomo_mersp.data.readers.groups import Groups
from pyomo_mersp.data.readers.open.spellings import Column
from pyomo_mersp.data.readers.quantities import Chooser
from pyomo_mersp.data.readers.request import IF_STATIONS, Request
from pyomo_mersp.data.readers.series import Observations, one_station
from pyomo_mersp.data.readers.stations.station_columns import role_of
from pyomo_mersp.data.readers.table import Table
from pyomo_mersp.data.readers.wide.wide_quantities import head_rows
from pyomo_mersp.data.remarks import Remarks, option, quoted
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Bools, Floats
from pyomo_mersp.problem.labels import listed

_ENOUGH_ROWS = 12  # to tell anything from the values
_SAMPLE_ROWS = 500
UNIT_SYMBOL = re.compile(r"%|°[CFK]|/[a-zL]{1,2}[\d²³]?[)\]]?$")
_YEAR = re.compile(r"\D*((?:18|19|20)\d\d)(?!\d)")
_UNLIKE = 20  # the factor between two columns, with none between them, that makes them two kinds


class ListOfPlaces(InputError):
    def __init__(self, source: str) -> None:
        super().__init__(
            f"{source} has columns of coordinates, so it describes stations rather than readings "
            "over time. Give it to --stations (read_stations in Python), or add --matern."
        )


def refuse_other_layouts(table: Table) -> None:
    names = table.names
    if 2 * sum(dates.is_written_time(name.removeprefix("X")) for name in names) > len(names):
        raise InputError(
            f"{table.source} has dates across its header, such as {quoted(names[-1])}. "
            "Transpose it, so that each station is a column and each time a row."
        )
    facts = [w for w in map(heading_words, names) if len(w) == 1 and w[0] in headings.SITE_FACT]
    if len(facts) > 1 or {"lon", "lat"} <= set(map(role_of, names)):
        raise ListOfPlaces(table.source)


def refuse_listed_stations(table: Table, clock: Clock | None) -> None:
    for j, name in enumerate(table.names):
        core = set(heading_words(name)) - {"id", "name", "code", "no"}
        listing = core and core <= headings.STATION_WORDS and not (clock and name in clock.names)
        if listing and 2 * len(set(table.texts(j))) <= len(table):
            raise InputError(
                f"{table.source} lists its stations down column {name!r}, but its times or "
                f"values were not found. Name them with {option('columns')}. {IF_STATIONS}"
            )


def station_columns(table: Table, guess: bool) -> Bools:
    """The columns of numbers, with `guess` less those that tell the time or count the rows."""
    stations, values = table.number_columns(), table.values
    if not guess:
        return stations
    for j, name in enumerate(table.names):
        suspect = headings.mentions_time(name) or headings.may_name_time(name) or not (name or j)
        if stations[j] and (suspect or headings.names_counter(name)):
            stations[j] = not (headings.names_only_time(name) or _ticks(values[:, j]))
    if stations.all() and len(stations) > 2:
        counters = [j for j in (0, 1, -2, -1) if _runs_one_way(values[:, j])]
        stations[counters] = counters not in ([0], [-1])
    return stations


def counters(table: Table, stations: Bools, remarks: Remarks) -> Bools:
    """Whatever their headings: the columns that count in even steps, or spell out a date."""
    values = table.values[:_SAMPLE_ROWS]
    if len(values) <= _ENOUGH_ROWS:
        return np.zeros_like(stations)
    steps = np.diff(values, axis=0)
    usual = np.sort(steps, axis=0)[len(steps) // 2]
    found = stations & (usual != 0) & ((steps == usual).mean(axis=0) > 0.8)
    found &= (np.abs(usual) == 1) | (np.abs(values[0]) > 1000 * np.abs(usual))
    whole = np.flatnonzero(stations & (values % 1 == 0).all(axis=0))[:4]
    clock = clock_of(table, [*map(table.column, whole[whole < 6])], Request())
    dated = np.isin(table.titles, clock.names if clock and clock.dated and clock.names[1:] else [])
    if (stations & ~found & ~dated).sum() < max(2, (found & ~dated).sum()):
        return np.zeros_like(stations)
    for j in np.flatnonzero((found & ~dated)[1:]) + 1:
        _left_out(table.titles[j], "counts in even steps", remarks)
    return found | dated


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


def _runs_one_way(values: Floats) -> bool:
    """For longer than readings would, as serial dates do."""
    steps = np.diff(values)
    one_way = (steps > 0).all() or (steps < 0).all()
    return bool(one_way and (len(steps) >= 11 or (len(steps) >= 4 and np.ptp(steps) == 0)))


def numbers_the_rows(column: Column, times: Groups, remarks: Remarks) -> bool:
    """Whether each time runs through the column's values, as through the members of an ensemble."""
    listing = times.size > 3 and times.split(column.codes).size == len(times.codes)
    if listing := listing and len(times.codes) > 0.9 * times.size * len(column.used):
        _left_out(column.name, "numbers the rows of each time", remarks)
    return listing


def _left_out(name: str, cause: str, remarks: Remarks) -> None:
    remarks.warnings.append(
        f"Column {name!r} {cause}, so it was not taken for a station. If it is one, name the "
        f"columns that are not with {option('ignore_columns')}."
    )


def check_stations(
    table: Table, values: Floats, others: list[Column], clock: Clock | None, chooser: Chooser
) -> None:
    """Refuses what has no sensible reading, and warns of the rest. `others` are no stations."""
    names, warnings = np.array(table.titles), chooser.remarks.warnings
    values = values[:: len(values) // _SAMPLE_ROWS + 1]
    spreads = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values))
    places = np.array([role_of(name) in ("x", "y") for name in table.titles])
    if places.sum() == 2 and clock is None and any(len(c.used) == len(table) for c in others):
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if len(names) < 4 or not high.max() - low.min() < 3 * (high.min() - low.max()):
            raise ListOfPlaces(table.source)  # X and Y may be stations if all share one range
    constant = [c for c in others if c.is_text and len(c.used) == 1 and c.filled == len(table)]
    if constant and len(names) > 1 and _are_one_series(values[:, spreads > 0]):
        varying = listed(names[spreads > 0].tolist())
        raise one_station(f"{table.source} has one series, in {varying}, so it is", IF_STATIONS)
    for name in filter(headings.names_summary, table.names):
        warnings.append(
            f"Column {name!r} was read as a station. If it sums up the others, leave it out with "
            f"{option('ignore_columns')}."
        )
    known = [word for word in map(headings.measured_in, table.names) if word]
    measured = len(set(known)) > 1 and 2 * len(known) > len(names)
    named = any(headings.STATION.any_in(column.name) for column in constant)
    listing = (headings.STATION.end(c.name) for c in others if len(c.used) == len(table))
    transposed = clock is None and len(names) > len(table) and any(listing)
    kinds = [
        (
            transposed or _are_times(table.names, clock),
            "look like times, which belong down the rows",
        ),
        (_are_split(table, values), "look like numbers split at their decimal commas"),
        (measured, "look like the quantities of one station"),
        (named, "may be the quantities of one station, which every row names"),
        (_units_differ(table), "have different units"),
    ]
    signs = [
        *((np.full(len(names), shown), sign) for shown, sign in kinds),
        (places * (places.sum() == 2 and clock is None), "look like coordinates"),
        *_unlike(values),
    ]
    for columns, sign in signs:
        if columns.any() and len(names) > 1 and not chooser.pooled:
            warnings.append(
                f"Read as stations in {table.source}: {listed(names[columns].tolist(), 4)}. They "
                f"{sign}. Give a file for each station, or leave out what is no station with "
                f"{option('ignore_columns')}. {IF_STATIONS}"
            )
            break


def check_joined(found: Observations, source: str, remarks: Remarks) -> None:
    """The stations of a long table or of several files, judged as those of a wide table are."""
    values = found.values[:: len(found.values) // _SAMPLE_ROWS + 1]
    for columns, sign in _unlike(values):
        if columns.any():
            labels = listed([found.labels[j] for j in np.flatnonzero(columns)], 4)
            remarks.warnings.append(
                f"Read as stations in {source}: {labels}. They {sign}. Leave out what measures "
                f"something else. If all measure one thing, state the {option('layout')}."
            )
            break


def _are_times(names: list[str], clock: Clock | None) -> bool:
    """The months of each year, the days of each month, the hours of each day, or years or dates."""
    if len(set(map(dates.month_number, names)) - {0}) == 12:
        return True
    if clock is None:
        years = [int(year[1]) for year in map(_YEAR.match, names) if year]
        dated = len(names) > 4 and all(map(dates.is_date, names))
        return dated or (len(years) > 4 and bool((np.diff(years) == 1).all()))
    unit, prefix = {31: ("M", r"\D*"), 24: ("D", r"[hH]\D*")}.get(len(names), ("", ""))
    numbered = (re.fullmatch(rf"{prefix}(\d\d?)", name) for name in names)
    steps = {int(found[1]) - j if found else None for j, found in enumerate(numbered)}
    return bool(unit) and steps in ({0}, {1}) and clock.is_whole(unit)


def _are_split(table: Table, values: Floats) -> bool:
    """Whether every second unnamed column fills 0 to 9, or 0 to 99, as decimals do."""
    if table.names or table.grid.separator != "," or values.shape[1] % 2 or (values % 1 > 0).any():
        return False
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    filling = (low >= 0) & (high - low > 0.65 * 10 ** np.ceil(np.log10(np.fmax(high, 1) + 1)))
    return bool(len(values) >= _ENOUGH_ROWS and filling[1::2].all() and not filling[::2].any())


def _units_differ(table: Table) -> bool:
    """In brackets after the names, or in a row of the head. Units are told by their symbols."""
    brackets = [re.findall(r"[(\[](.*)[)\]]$", name) for name in table.names]
    rows = [cells for cells in head_rows(table) if cells != table.names]
    for cells in (*rows, [unit for found in brackets for unit in found]):
        units = {cell.replace(" ", "") for cell in cells if 0 < len(cell) < 12}
        if len(units) > 1 and any(map(UNIT_SYMBOL.search, units)):
            return True
    return False


def _are_one_series(values: Floats) -> bool:
    """The same but for units, or mirrored, as a water level is by the depth to it."""
    values = values[~np.isnan(values).any(axis=1)]
    if len(values) < _ENOUGH_ROWS or not values.size or not values.std(axis=0).all():
        return False
    scores = (values - values.mean(axis=0)) / values.std(axis=0)
    links = scores[:, 0] @ scores / len(values)
    return bool(np.abs(links).min() > (0.9 if links.min() < 0 else 1 - 1e-9))


def _unlike(values: Floats) -> list[tuple[Bools, str]]:
    """The columns that stand apart from the others, in each of several ways."""
    if len(values) < _ENOUGH_ROWS:
        return []
    spreads = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values))
    varying, steps = spreads > 0, np.diff(values, axis=0)
    distinct = (np.diff(np.sort(values, axis=0), axis=0) > 0).sum(axis=0) + 1
    whole, full = ~(values % 1 > 0).any(axis=0), (~np.isnan(values)).sum(axis=0) >= _ENOUGH_ROWS
    coded = varying & full & whole & (distinct <= 5)
    coded &= np.median(distinct) > 10 and np.mean(whole) <= 0.5
    rising = (distinct > 5) & ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0))
    hundreds, units = (values >= 100) & (values % 1 == 0), (values >= 1) & (values < 100)
    grouped = (hundreds | units | np.isnan(values)).all(axis=0) & ~whole
    grouped &= (values >= 500).any(axis=0) & (np.fmin.reduce(values) < 2)
    grouped &= (hundreds.sum(axis=0) > 2) & ~(np.abs(values - values.round(3)) > 0).any(axis=0)
    signs = [
        (grouped, f"mix numbers like 987 and 1.234, as if {option('decimal')} should be a comma"),
        (coded, "hold a few whole numbers, as codes do"),
        (rising * (rising.mean() < 0.5), "run one way, as counters do"),
    ]
    sizes = np.nan_to_num(np.fmax.reduce(np.abs(values)))
    for measure in (spreads, spreads / np.where(varying, sizes, 1)):
        ranked = np.sort(measure[varying & full])
        if len(ranked) > 1 and (jumps := ranked[1:] / ranked[:-1]).max() > _UNLIKE:
            above = measure > ranked[jumps.argmax()]
            sides = (side & varying & full for side in (above, ~above))
            signs.append((min(sides, key=np.sum), "are on quite another scale than the others"))
    return signs + _unrelated(values, varying & full)


def _unrelated(values: Floats, telling: Bools) -> list[tuple[Bools, str]]:
    """Stations share a range or rise and fall together, but none follows from the others."""
    values = values[:, telling][~np.isnan(values[:, telling]).any(axis=1)]
    rows, count = values.shape
    if rows < _ENOUGH_ROWS or not 1 < count <= _SAMPLE_ROWS or not np.ptp(values, axis=0).all():
        return []
    values = values / np.abs(values).max()
    low, high = np.quantile(values, (0.1, 0.9), axis=0)
    pairs, rest = np.triu_indices(count, 1), values.sum(axis=1)[:, None] - values
    apart = (np.maximum.outer(low, low) > np.minimum.outer(high, high))[pairs].mean() > 0.5
    alien = apart and np.median(np.corrcoef(values.T)[pairs]) < 0.3
    derived = np.zeros_like(telling)
    for errors in (np.abs(values - rest / share).mean(axis=0) for share in (1, count - 1)):
        derived[telling] |= (errors < 0.02 * np.median(errors)) & (count > 3)
    return [
        (derived, "are the sum or the mean of the others"),
        (telling * alien, "neither share a range nor move together, unlike stations of one kind"),
    ]
