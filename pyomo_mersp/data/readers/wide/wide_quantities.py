"""What a wide table holds besides its stations: times, flags and other quantities."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_mersp.data.names import loose, tidy
from pyomo_mersp.data.readers import headings
from pyomo_mersp.data.readers.cells import NUMBER
from pyomo_mersp.data.readers.groups import Groups
from pyomo_mersp.data.readers.long.clock import Clock, find_clock
from pyomo_mersp.data.readers.long.quantities import Chooser, are_crossed, split_headings
from pyomo_mersp.data.readers.open.records import Column
from pyomo_mersp.data.readers.request import Request, column_option
from pyomo_mersp.data.readers.wide.table import Table
from pyomo_mersp.data.remarks import Remarks
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Bools, Ints
from pyomo_mersp.problem.labels import listed, suggestion

_MAX_KEYS = 12
_MAX_FLAG_VALUES = 12
_MAX_HEAD_ROWS = 6


def _head_rows(table: Table) -> Iterator[list[str]]:
    """The rows just above the data, such as the names, quantities and units."""
    if table.grid is not None and table.names:
        for row in range(max(table.rows[0] - _MAX_HEAD_ROWS, 0), table.rows[0]):
            if 2 * table.grid.length(row) > table.grid.width:
                yield [tidy(cell) for cell in table.grid.cells(row)]


def without_flags(table: Table, request: Request, remarks: Remarks) -> Table:
    """A column of a few whole numbers, under a heading such as "Alder flag"."""
    if not table.names or request.ignored is not None:
        return table
    names = set(map(loose, table.names))
    head = [cells for cells in _head_rows(table) if len(set(cells)) > 2]
    flags = np.zeros(len(table.names), dtype=bool)
    for column, name in enumerate(table.names):
        titles = [name, *(cells[table.columns[column]] for cells in head)]
        if any(map(_titles_flags, titles)) or loose(name).removeprefix("q") in names - {
            loose(name)
        }:
            values = np.unique(table.values[table.kinds[:, column] == NUMBER, column])
            few = (
                len(values) <= min(_MAX_FLAG_VALUES, len(table.rows) / 2) and not (values % 1).any()
            )
            flags[column] = few and (len(values) > 0 or not table.text_columns()[column])
    # Where every column has a few whole numbers, such as counts, QC may be a station.
    others = table.values[:500, ~flags & ~table.text_columns()]
    if len(np.unique(others[~np.isnan(others)])) <= _MAX_FLAG_VALUES:
        flags &= ["flag" in name.lower() for name in table.names]
    if flags.any():
        titles = [
            table.name(j) or f"{table.columns[j] + 1}" for j in map(int, np.flatnonzero(flags))
        ]
        remarks.notes.append(f"Left out as flags, and not applied: column {listed(titles)}.")
    return table.keep_columns(~flags) if not flags.all() else table


def _titles_flags(title: str) -> bool:
    """True for "Alder status" and "QC Alder", but not for the station Status Hill."""
    marked = not {"flag", "qc", "qa"}.isdisjoint(headings.words_of(title))
    return headings.names_flag(title) and (marked or headings.FLAG.end(title))


def declared_keys(table: Table, request: Request) -> Bools:
    """The columns that the user names as the time or the quantity."""
    return np.isin(
        table.columns, [*_declared(table, request, "time"), *_declared(table, request, "quantity")]
    )


def _declared(table: Table, request: Request, role: str) -> list[int]:
    names = table.names or [str(column + 1) for column in table.columns]
    positions = dict(zip(map(loose, names), table.columns.tolist(), strict=True))
    wanted = request.split(request.columns.get(role, []), names)
    for name in wanted:
        if loose(name) not in positions:
            raise InputError(
                f"{table.source} has no column {name!r} for the {role}. {suggestion(name, names)}"
            )
    return [positions[loose(name)] for name in wanted]


def _columns(whole: Table, rows: Ints, positions: list[int]) -> dict[int, Column]:
    grid, columns = whole.grid, {}
    if grid is None:
        return {}
    for position in positions:
        name = whole.name(int(np.searchsorted(whole.columns, position))) or str(position + 1)
        columns[position] = Column.of_texts(name, [grid.cell(r, position) for r in rows.tolist()])
    return columns


def one_quantity_down(
    whole: Table, table: Table, stations: Bools, request: Request, chooser: Chooser
) -> tuple[Table, Bools, Clock | None, list[Column]]:
    """The rows of one quantity, their stations and times, and the columns that describe them."""
    taken = set(table.columns[stations].tolist())
    spare = [
        j
        for k, j in enumerate(whole.columns.tolist())
        if j not in taken and not headings.names_flag(whole.name(k))
    ]
    timing = _declared(table, request, "time")
    columns = _columns(
        whole, table.rows, list(dict.fromkeys([*timing, *spare[:_MAX_KEYS], *spare[-3:]]))
    )
    clock = None
    if columns:
        clock = find_clock(
            [columns[j] for j in timing or sorted(columns)], request.date_format, bool(timing)
        )
    times = Groups.by(clock.keys if clock else np.arange(len(table.rows)))
    if times.repeats > 0.3 * len(table.rows):  # a column of codes may look like a station
        coded = stations & (table.values % 1 == 0).all(axis=0)
        columns |= _columns(whole, table.rows, table.columns[coded][:3].tolist())
    keys = {
        j: column
        for j, column in columns.items()
        if j in table.columns and not (clock and column.name in clock.names)
    }
    rows = chooser.rows(list(keys.values()), times, None)
    if len(rows) == len(table.rows):
        return table, stations, clock, list(keys.values())
    spent = [j for j, key in keys.items() if len(key.take(rows).used) == 1]
    stations = stations & ~np.isin(table.columns, spent)
    kept = [key.take(rows) for key in keys.values()]
    return table.take_rows(rows), stations, clock and clock.take(rows), kept


def one_quantity_across(table: Table, chooser: Chooser) -> Table:
    """Where each station has a column for each quantity, named in one heading or in two rows."""
    if not table.names or chooser.declared == []:
        return table
    pairs = split_headings(table.names, chooser.wishes) or _two_rows(table, chooser.wishes)
    if pairs is None:
        return table
    quantities = list(dict.fromkeys(quantity for _, quantity in pairs))
    otherwise = f"If each column is a variable of its own, add {column_option('quantity', 'none')}."
    chosen = quantities[chooser.choose(quantities, "across its columns", otherwise)]
    chooser.remarks.notes.append(f"Took the columns of {chosen!r}.")
    table = replace(table, names=[station for station, _ in pairs])
    return table.keep_columns(np.array([quantity == chosen for _, quantity in pairs]))


def _two_rows(table: Table, wishes: list[str]) -> list[tuple[str, str]] | None:
    filled = map(_carried_right, _head_rows(table))
    rows = [[cells[column] for column in table.columns] for cells in filled]
    for stations in sorted(rows, key=lambda cells: -len(set(cells))):
        for quantities in rows:
            pairs = list(zip(stations, quantities, strict=True))
            if stations is not quantities and pairs and are_crossed(pairs, wishes):
                return pairs
    return None


def _carried_right(cells: list[str]) -> list[str]:
    """A name may stand above only the first of its columns."""
    carried = cells[:1]
    for cell in cells[1:]:
        carried.append(cell or carried[-1])
    return carried
