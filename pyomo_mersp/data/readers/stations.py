"""Reading a stations file: ids with names, coordinates, costs and groups."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field

from pyomo_mersp.data.names import NameIndex, loose, tidy
from pyomo_mersp.data.readers.cells import GAP_WORDS, cell_number, decimal_mark
from pyomo_mersp.data.readers.files import FilePath, grid_of, read_bytes
from pyomo_mersp.data.readers.grid import Grid
from pyomo_mersp.data.readers.station_columns import NUMERIC_ROLES, Columns, find_columns
from pyomo_mersp.data.readers.table import note_skipped, remove_comments
from pyomo_mersp.data.readers.vocabulary import has_digit, names_summary
from pyomo_mersp.data.remarks import Remarks, counted, option, quoted
from pyomo_mersp.errors import InputError

MAX_STATION_ROWS = 200_000
_CURRENCY = re.compile(r"[$€£¥]")
_RANGES = {"lon": (-180, 360), "lat": (-90, 90), "cost": (0, math.inf)}


@dataclass(frozen=True, eq=False)
class Stations:
    """Each mapping is by label, and lacks the stations for which the file has no value."""

    labels: list[Hashable] = field(default_factory=list)
    names: dict[Hashable, str] = field(default_factory=dict)
    coordinates: dict[Hashable, tuple[float, float]] = field(default_factory=dict)
    geographic: bool = False  # coordinates are (longitude, latitude), not (x, y)
    costs: dict[Hashable, float] = field(default_factory=dict)
    groups: dict[Hashable, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_stations(
    path: FilePath,
    labels: Iterable[Hashable] | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Stations:
    """Read a table with a row for each station.

    Its columns are recognised by name; `columns` names them where that fails, as in
    {"cost": "upkeep"}. With `labels`, ids are matched to those labels, and other rows left out.
    """
    remarks = Remarks()
    grid = grid_of(
        read_bytes(path), str(path), remarks, sheet=sheet, encoding=encoding, separator=separator
    )
    if len(grid.rows) > MAX_STATION_ROWS:
        raise InputError(f"{path} exceeds the limit of {MAX_STATION_ROWS:,} stations. Shorten it.")
    remove_comments(grid, None, remarks)
    found = find_columns(grid, columns or {}, remarks)
    rows = _rows_by_id(grid, found, remarks)
    if labels is not None:
        rows = _matched(grid, found, rows, list(labels))
    numbers = _numbers(grid, found, rows, decimal, remarks)
    geographic = "lon" in numbers
    east, north = (numbers.get(role, {}) for role in (("lon", "lat") if geographic else "xy"))
    used = ", ".join(f"{role} from {found.heading(role)!r}" for role in found.positions)
    remarks.notes.insert(0, f"Read {counted(len(rows), 'station')} in {grid.source}: {used}.")
    remarks.issue_warnings()
    return Stations(
        labels=list(rows),
        names=_texts(grid, found, rows, "name"),
        coordinates={label: (east[label], north[label]) for label in east if label in north},
        geographic=geographic,
        costs=numbers.get("cost", {}),
        groups=_with_one_spelling(_texts(grid, found, rows, "group")),
        notes=remarks.notes,
        warnings=remarks.warnings,
    )


def _rows_by_id(grid: Grid, found: Columns, remarks: Remarks) -> dict[Hashable, int]:
    rows: dict[Hashable, int] = {}
    skipped = []
    for row in range(found.header + 1, len(grid.rows)):
        label = tidy(grid.cell(row, found.positions["id"]))
        if _is_remark(grid, found, row):
            skipped.append(row)
            continue
        _check_length(grid, found, row)
        if not label:
            raise InputError(f"{grid.source}, {grid.line(row)} has no id. Give each station one.")
        if label in rows:
            raise InputError(
                f"{grid.source}: {label!r} is on both {grid.line(rows[label])} and "
                f"{grid.line(row)}. List each station once."
            )
        rows[label] = row
    note_skipped(grid, skipped, "as units, a remark or a total", remarks)
    if not rows:
        raise InputError(f"{grid.source} has no stations below its header. Export it again.")
    return rows


def _is_remark(grid: Grid, found: Columns, row: int) -> bool:
    filled = [cell for cell in grid.cells(row) if cell]
    if row == found.header + 1:
        if not grid.cell(row, found.positions["id"]) and not has_digit(grid.rows[row]):
            return True
        if all(cell == "-" or cell.startswith(("(", "[")) for cell in filled):
            return True
        numeric = [
            grid.cell(row, j) for role, j in found.positions.items() if role in NUMERIC_ROLES
        ]
        wordy = [
            cell.casefold() not in GAP_WORDS and not has_digit(cell) for cell in numeric if cell
        ]
        if len(wordy) == len(numeric) > 0 and all(wordy) and (len(wordy) > 1 or "(" in numeric[0]):
            return True
    # MAX and SUM may be station codes, but not in a closing row that says "Total".
    total = names_summary(filled[0]) and (len(filled[0]) > 3 or not filled[0].isupper())
    return row > len(grid.rows) - 4 and (total or (len(filled) == 1 and filled[0].count(" ") > 1))


def _check_length(grid: Grid, found: Columns, row: int) -> None:
    named = grid.length(found.header)
    spaced = grid.separator == " "
    if any(grid.cells(row)[named:]) or (spaced and grid.length(row) != named):
        raise InputError(
            f"{grid.source}, {grid.line(row)} has {grid.length(row)} cells under a header of "
            f"{named}. Put a value that holds the separator in quotes, and write a gap as NA."
        )


def _matched(
    grid: Grid, found: Columns, rows: dict[Hashable, int], labels: list[Hashable]
) -> dict[Hashable, int]:
    """The rows under the data's own labels, which are the file's ids or else its names."""
    names = _texts(grid, found, rows, "name")
    by_name = {name: rows[label] for label, name in names.items()}
    spelled = set(map(str, labels))
    options = []
    for keyed in (rows, by_name) if len(by_name) == len(names) else (rows,):
        index = NameIndex(keyed)
        keys = {label: index.find(label) for label in labels}
        options.append(
            {
                label: keyed[key]  # type: ignore[index]
                for label, key in keys.items()
                if key is not None and (key == str(label) or key not in spelled)
            }
        )
    best = max(options, key=len)
    if not best:
        raise InputError(
            f"No id in {grid.source} is a station of the data: it has {next(iter(rows))!r} where "
            f"the data has {labels[0]!r}. Use the same ids, or name the id column with "
            "--stations-columns id=HEADING (columns= in Python)."
        )
    return best


def _texts(grid: Grid, found: Columns, rows: dict[Hashable, int], role: str) -> dict[Hashable, str]:
    if role not in found.positions:
        return {}
    cells = {label: tidy(grid.cell(row, found.positions[role])) for label, row in rows.items()}
    return {label: cell for label, cell in cells.items() if cell}


def _with_one_spelling(groups: dict[Hashable, str]) -> dict[Hashable, str]:
    """North and NORTH are one group."""
    first: dict[str, str] = {}
    return {
        label: first.setdefault(loose(group).rstrip("."), group) for label, group in groups.items()
    }


def _numbers(
    grid: Grid, found: Columns, rows: dict[Hashable, int], decimal: str | None, remarks: Remarks
) -> dict[str, dict[Hashable, float]]:
    cells = {role: _texts(grid, found, rows, role) for role in NUMERIC_ROLES}
    cells = {role: texts for role, texts in cells.items() if role in found.positions}
    if len(set(_CURRENCY.findall("".join(cells.get("cost", {}).values())))) == 1:
        cells["cost"] = {k: _CURRENCY.sub("", text).strip() for k, text in cells["cost"].items()}
    numeric = Grid(grid.source, grid.separator)
    for label, row in rows.items():
        numeric.add(grid.lines[row], [texts.get(label, "") for texts in cells.values()])
    mark = decimal_mark(numeric, decimal, remarks)
    return {
        role: {
            label: _number(grid, found, rows[label], role, text, mark)
            for label, text in texts.items()
            if text.casefold() not in GAP_WORDS
        }
        for role, texts in cells.items()
    }


def _number(grid: Grid, found: Columns, row: int, role: str, text: str, mark: str) -> float:
    value = cell_number(text, mark, typed=grid.separator is None)
    place = f"{grid.source}, {grid.place(row, found.positions[role], found.heading(role))}"
    if math.isnan(value):
        raise InputError(
            f"{place}: {quoted(text)} is not a number. Write a plain decimal number, or check "
            f"{option('decimal')}."
        )
    low, high = _RANGES.get(role, (-math.inf, math.inf))
    if not low <= value <= high:
        raise InputError(
            f"{place}: {text} is outside the range {low} to {high}. Correct it, or leave the "
            "cell empty if the value is unknown."
        )
    return value
