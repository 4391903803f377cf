"""Reading a stations file: ids with names, coordinates, costs and groups."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo_mersp.data.names import NameIndex, loose, tidy
from pyomo_mersp.data.readers.header import without_comments
from pyomo_mersp.data.readers.headings import has_digit, names_summary
from pyomo_mersp.data.readers.notation import GAP_WORDS, parse_number
from pyomo_mersp.data.readers.open.files import FilePath
from pyomo_mersp.data.readers.open.formats import grid_of, is_frame
from pyomo_mersp.data.readers.open.grid import Grid
from pyomo_mersp.data.readers.open.sources import sources_of
from pyomo_mersp.data.readers.open.spellings import Column, decimal_mark
from pyomo_mersp.data.readers.open.typed_files import frame_grid
from pyomo_mersp.data.readers.request import Request
from pyomo_mersp.data.readers.stations.station_columns import (
    NUMERIC_ROLES,
    StationColumns,
    find_columns,
)
from pyomo_mersp.data.remarks import Remarks, counted, option, quoted
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import listed

MAX_STATION_ROWS = 200_000
_CURRENCY = re.compile(r"[$€£¥]")
_FIELD_FORMAT = re.compile(r"\d+[sdn]")  # the row below the header of an RDB file
_MEASURES = ("lon", "lat", "x", "y", "cost")
_DEGREES = re.compile(
    r"(-)?(\d{1,3})(?:[°º: ] ?(\d\d?(?:\.\d+)?)['\u2032: ]? ?"
    r"(?:(\d\d?(?:\.\d+)?)(?:\"|\u2033|'')?)?"
    r"|(\.\d+)?[°º]?) ?([NSEW])?"
)
_RANGES = {"lon": (-180, 360), "lat": (-90, 90), "cost": (0, math.inf), "weight": (0, math.inf)}
_NO_HEIGHT = (-999, -999.9, -9999, -9999.9, -99999)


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
    heights: dict[Hashable, float] | None = None  # upwards, so a depth is negative
    weights: dict[Hashable, float] | None = None  # of targets, for the variance criterion
    areas: dict[Hashable, float] | None = None  # of the cells of a grid


def read_stations(
    path: FilePath | Any,
    labels: Iterable[Hashable] | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    keep_others: bool = False,
) -> Stations:
    """Read a table with a row for each station, from a file or a DataFrame.

    The columns of `path` are recognised by name; `columns` names them where that fails, as in
    {"cost": "upkeep"}. With `labels`, ids are matched to those labels. Other rows are left out,
    or with `keep_others` stay under their own ids. `separator`, `decimal`, `encoding` and `sheet`
    are as for read_data.
    """
    remarks = Remarks()
    if is_frame(path):
        grid = frame_grid(path, "the DataFrame")
    else:
        source, *more = sources_of(path, remarks)
        if more:
            raise InputError(f"{path} holds {len(more) + 1} files. Name the one of the stations.")
        grid = grid_of(source, Request(separator, decimal, encoding, sheet), remarks)
    if len(grid) > MAX_STATION_ROWS:
        raise InputError(
            f"{grid.source} exceeds the limit of {MAX_STATION_ROWS:,} stations. Shorten it."
        )
    grid = without_comments(grid, None, remarks)[0]
    stations = stations_in(grid, labels, columns or {}, decimal, remarks, keep_others)
    remarks.issue_warnings()
    return stations


def stations_in(
    grid: Grid,
    labels: Iterable[Hashable] | None,
    columns: Mapping[str, str],
    decimal: str | None,
    remarks: Remarks,
    keep_others: bool = False,
) -> Stations:
    any_id = labels is not None and "id" not in columns
    found = find_columns(grid, columns, any_id, remarks)
    places = _StationList(grid, found, decimal, remarks)
    if labels is None:
        places.take_all()
    else:
        places.take_matches(list(labels), any_id)
        if keep_others:
            places.take_others()
    return places.stations()


class _StationList:
    """The rows of the stations that were taken, by label, and what their cells say."""

    def __init__(
        self, grid: Grid, found: StationColumns, decimal: str | None, remarks: Remarks
    ) -> None:
        self.grid, self.found, self.decimal, self.remarks = grid, found, decimal, remarks
        self.rows: dict[Hashable, int] = {}
        below = range(found.header + 1, len(grid))
        self.body = [row for row in below if not _is_remark(grid, found, row)]
        for row in self.body:
            _check_length(grid, found, row)
        grid.note_skipped(sorted({*below} - {*self.body}), "as units, a remark or a total", remarks)
        if not self.body:
            raise InputError(f"{grid.source} has no stations below its header. Export it again.")

    def take_all(self) -> None:
        rows = self._rows_by_cell(self.found.positions["id"])
        if "" in rows:
            raise InputError(f"{self.grid.where(rows[''][0])} has no id. Give each station one.")
        self.rows = {label: self._only_row(label, among) for label, among in rows.items()}

    def take_matches(self, labels: list[Hashable], any_id: bool) -> None:
        """The rows under the data's own labels: the file's ids, its names, or another column."""
        grid, found, spelled = self.grid, self.found, set(map(str, labels))

        def matches(column: int) -> dict[Hashable, str]:
            index = NameIndex(set(self._rows_by_cell(column)) - {""})
            keys = {label: str(key) for label in labels if (key := index.find(label))}
            return {k: key for k, key in keys.items() if key == str(k) or key not in spelled}

        named = [found.positions[role] for role in ("id", "name") if role in found.positions]
        column, keys = max(((j, matches(j)) for j in named), key=lambda entry: len(entry[1]))
        if any_id and 2 * len(keys) < len(labels):
            others = (j for j in range(len(found.headings)) if j not in found.positions.values())
            needed = max(2 * len(keys), min(len(labels), len(self.body)) / 2)
            for other in others:
                if len(more := matches(other)) > needed:
                    column, keys, needed = other, more, len(more)
        if not keys:
            raise InputError(
                f"No column of {grid.source} holds the stations of the data: it has "
                f"{tidy(grid.cell(self.body[0], named[0]))!r} where the data has {labels[0]!r}. "
                "Use the same ids in both."
            )
        notes = self.remarks.notes
        if column not in named:
            title = repr(found.headings[column]) if found.headings[column] else column + 1
            notes.append(f"The data's stations are in column {title} of {grid.source}.")
            found.positions["id"] = column
        if renamed := [label for label, key in keys.items() if loose(label) != loose(key)]:
            notes.append(
                f"Matched {counted(len(renamed), 'name')} as R rewrites them, such as "
                f"{renamed[0]!r} to {keys[renamed[0]]!r} in {grid.source}."
            )
        rows = self._rows_by_cell(column)
        self.rows = {label: self._only_row(key, rows[key]) for label, key in keys.items()}

    def take_others(self) -> None:
        used, repeats = set(self.rows.values()), []
        for key, among in self._rows_by_cell(self.found.positions["id"]).items():
            if key and key not in self.rows and used.isdisjoint(among):
                self.rows[key] = among[0]
                repeats += among[1:]
        self.grid.note_skipped(sorted(repeats), "as a repeated id", self.remarks)

    def stations(self) -> Stations:
        found, source, notes = self.found, self.grid.source, self.remarks.notes
        taken = {*found.positions.values(), found.weight}
        if unused := [name for j, name in enumerate(found.headings) if name and j not in taken]:
            notes.append(f"Columns not used in {source}: {listed(unused)}.")
        numbers = self._all_numbers()
        geographic = "lon" in numbers
        east, north = (numbers.get(role, {}) for role in (("lon", "lat") if geographic else "xy"))
        depths = {label: -depth for label, depth in numbers.get("depth", {}).items()}
        roles = [role for role in found.positions if role in numbers or role not in NUMERIC_ROLES]
        used = ", ".join(f"{role} from {found.heading(role)!r}" for role in roles)
        notes.insert(0, f"Read {counted(len(self.rows), 'station')} in {source}: {used}.")
        return Stations(
            labels=list(self.rows),
            names=self._texts("name"),
            coordinates={label: (east[label], north[label]) for label in east if label in north},
            geographic=geographic,
            costs=numbers.get("cost", {}),
            groups=_with_one_spelling(self._texts("group")),
            notes=notes,
            warnings=self.remarks.warnings,
            heights=depths or numbers.get("z"),
            weights=self._weights(),
        )

    def _rows_by_cell(self, column: int) -> dict[str, list[int]]:
        rows: dict[str, list[int]] = {}
        for row in self.body:
            rows.setdefault(tidy(self.grid.cell(row, column)), []).append(row)
        return rows

    def _only_row(self, label: str, rows: list[int]) -> int:
        """A station may be listed again, as for each instrument, if nothing we use differs."""
        grid, first = self.grid, rows[0]
        for row in rows[1:]:
            if any(grid.cell(row, j) != grid.cell(first, j) for j in self.found.positions.values()):
                raise InputError(
                    f"{grid.source}: {label!r} is on both {grid.line(first)} and {grid.line(row)}. "
                    "List each station once."
                )
        return first

    def _texts(self, role: str) -> dict[Hashable, str]:
        if (column := self.found.column(role)) is None:
            return {}
        cells = {label: tidy(self.grid.cell(row, column)) for label, row in self.rows.items()}
        return {label: cell for label, cell in cells.items() if cell}

    def _weights(self) -> dict[Hashable, float] | None:
        """A column of this name may hold something else, which is no reason to refuse the file."""
        try:
            return self._numbers(["weight"], Remarks()).get("weight")
        except InputError as error:
            self.remarks.warnings.append(f"The weights are not used. {error}")
            return None

    def _all_numbers(self) -> dict[str, dict[Hashable, float]]:
        doubtful = [p for p in (("lon", "lat"), ("z", "depth")) if self.found.guessed & set(p)]
        sure = [role for role in NUMERIC_ROLES if not any(role in pair for pair in doubtful)]
        numbers = self._numbers(sure, self.remarks)
        for pair in doubtful:
            try:
                numbers |= self._numbers(pair, Remarks(warnings=self.remarks.notes))
            except InputError as error:
                self.remarks.notes.append(f"A column was left out. {error}")
        return numbers

    def _numbers(self, roles: Iterable[str], remarks: Remarks) -> dict[str, dict[Hashable, float]]:
        """For those of the roles that have a column."""
        grid = self.grid
        cells = {role: self._texts(role) for role in roles if self.found.column(role) is not None}
        if len(set(_CURRENCY.findall("".join(cells.get("cost", {}).values())))) == 1:
            cells["cost"] = {k: _CURRENCY.sub("", t).strip() for k, t in cells["cost"].items()}
        rows = [self.rows[label] for texts in cells.values() for label in texts]
        numeric = Column.of(grid.source, [t for texts in cells.values() for t in texts.values()])
        mark = decimal_mark(
            numeric, lambda k: grid.where(rows[k]), grid.separator, self.decimal, remarks
        )
        return {
            role: {
                label: self._number(self.rows[label], role, text, mark)
                for label, text in texts.items()
                if text.casefold() not in GAP_WORDS
                and (role in _MEASURES or parse_number(text, mark, True) not in _NO_HEIGHT)
            }
            for role, texts in cells.items()
        }

    def _number(self, row: int, role: str, text: str, mark: str) -> float:
        value = parse_number(text, mark, typed=self.grid.separator is None)
        if math.isnan(value) and role in ("lon", "lat"):
            value = _degrees(text.replace(mark, "."), "EW" if role == "lon" else "NS")
        place = self.grid.place(row, self.found.column(role), self.found.heading(role))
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


def _is_remark(grid: Grid, found: StationColumns, row: int) -> bool:
    filled = [cell for cell in grid.cells(row) if cell]
    if row == found.header + 1:
        if not grid.cell(row, found.positions["id"]) and not has_digit(grid.text(row)):
            return True
        if all(map(_FIELD_FORMAT.fullmatch, filled)):
            return True
        if all(cell == "-" or cell.startswith(("(", "[")) for cell in filled):
            return True
        numeric = [grid.cell(row, j) for role, j in found.positions.items() if role in _MEASURES]
        wordy = [
            cell.casefold() not in GAP_WORDS and not has_digit(cell) for cell in numeric if cell
        ]
        if len(wordy) == len(numeric) > 0 and all(wordy) and (len(wordy) > 1 or "(" in numeric[0]):
            return True
    # MAX and SUM may be station codes, but not in a closing row that says "Total".
    total = names_summary(filled[0]) and (len(filled[0]) > 3 or not filled[0].isupper())
    return row > len(grid) - 4 and (total or (len(filled) == 1 and filled[0].count(" ") > 1))


def _check_length(grid: Grid, found: StationColumns, row: int) -> None:
    named = grid.lengths[found.header]
    spaced = grid.separator == " "
    if any(grid.cells(row)[named:]) or (spaced and grid.lengths[row] != named):
        raise InputError(
            f"{grid.source}, {grid.line(row)} has {grid.lengths[row]} cells under a header of "
            f"{named}. Put a value that holds the separator in quotes, and write a gap as NA."
        )


def _with_one_spelling(groups: dict[Hashable, str]) -> dict[Hashable, str]:
    """North and NORTH are one group."""
    first: dict[str, str] = {}
    return {
        label: first.setdefault(loose(group).rstrip("."), group) for label, group in groups.items()
    }


def _degrees(text: str, sides: str) -> float:
    """53°21'30"N or 6.25 W in decimal degrees, or NaN."""
    match = _DEGREES.fullmatch(text)
    if not match or (match[6] or sides[0]) not in sides:
        return math.nan
    degrees, minutes, seconds, fraction = (float(part or 0) for part in match.groups()[1:5])
    sign = -1 if match[1] or match[6] == sides[1] else 1
    value = degrees + fraction + minutes / 60 + seconds / 3600
    return sign * value if max(minutes, seconds) < 60 else math.nan
