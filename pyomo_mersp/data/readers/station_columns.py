"""Which column of a stations file holds what."""

from collections.abc import Mapping
from typing import NamedTuple

from pyomo_mersp.data.names import heading_words, loose, tidy
from pyomo_mersp.data.readers.grid import Grid
from pyomo_mersp.data.readers.table import note_skipped
from pyomo_mersp.data.readers.vocabulary import STATION_WORDS
from pyomo_mersp.data.remarks import Remarks, quoted
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import listed

# Within a role, an earlier heading wins. "" stands for a bare "station" or "site".
HEADINGS = {
    "id": ("id", "code", "", "label", "no", "nr", "number"),
    "name": ("name", ""),
    "lon": ("lon", "longitude", "long", "lng"),
    "lat": ("lat", "latitude"),
    "x": ("x", "easting", "east"),
    "y": ("y", "northing", "north"),
    "cost": ("cost", "costs", "price"),
    "group": ("group", "region", "zone"),
}
NUMERIC_ROLES = ("lon", "lat", "x", "y", "cost")
_QUALIFIERS = STATION_WORDS | {
    "deg",
    "degrees",
    "dd",
    "km",
    "m",
    "utm",
    "coord",
    "eur",
    "usd",
    "gbp",
}
_MAX_HEAD_ROWS = 50
_REMEDY = "--stations-columns ROLE=HEADING (columns= in Python)"


class Columns(NamedTuple):
    header: int
    headings: list[str]
    positions: dict[str, int]  # by role

    def heading(self, role: str) -> str:
        return self.headings[self.positions[role]]


def find_columns(grid: Grid, declared: Mapping[str, str], remarks: Remarks) -> Columns:
    unknown = [role for role in declared if role not in HEADINGS]
    if unknown:
        raise InputError(
            f"A station has no {unknown[0]!r}. The roles are {listed(list(HEADINGS))}."
        )
    header = max(
        range(min(len(grid.rows), _MAX_HEAD_ROWS)),
        key=lambda row: len(_matches(grid.cells(row), declared)),
    )
    headings = [tidy(cell) for cell in grid.cells(header)]
    positions = _positions(grid, headings, declared)
    if not positions:
        raise InputError(
            f"{grid.source} has no header that names id, name, lon, lat, x, y, cost or group: it "
            f"starts with {quoted(grid.text(0))}. Add one, or name the columns with {_REMEDY}."
        )
    for first, second in (("lon", "lat"), ("lat", "lon"), ("x", "y"), ("y", "x")):
        if first in positions and second not in positions:
            raise InputError(
                f"{grid.source}, {grid.line(header)} has a column for {first} but none for "
                f"{second}. Add it, or name it with {_REMEDY}."
            )
    if "id" not in positions:
        if "name" not in positions and 0 in positions.values():
            raise InputError(f"{grid.source} has no id column. Add one, or name it with {_REMEDY}.")
        positions = {"id": 0 if 0 not in positions.values() else positions["name"], **positions}
    note_skipped(grid, list(range(header)), "above the header", remarks)
    unused = [name for j, name in enumerate(headings) if name and j not in positions.values()]
    if unused:
        remarks.notes.append(f"Columns not used in {grid.source}: {listed(unused)}.")
    return Columns(header, headings, positions)


def _positions(grid: Grid, headings: list[str], declared: Mapping[str, str]) -> dict[str, int]:
    matches = _matches(headings, declared)
    for role, heading in declared.items():
        if role not in matches:
            raise InputError(
                f"{grid.source} has no column {heading!r} for the {role}, only {listed(headings)}."
            )
    if "lon" in matches and "lat" in matches:
        for role in ("lon", "lat") if "x" in declared else ("x", "y"):
            matches.pop(role, None)
    for role, columns in matches.items():
        if len(columns) > 1:
            raise InputError(
                f"{grid.source}: columns {listed([headings[j] for j in columns])} could each be "
                f"the {role}. Choose one with {_REMEDY}."
            )
    return {role: columns[0] for role, columns in matches.items()}


def _matches(headings: list[str], declared: Mapping[str, str]) -> dict[str, list[int]]:
    """The columns that fit each role best."""
    chosen = set(map(loose, declared.values()))
    cores = [None if loose(heading) in chosen else _core(heading) for heading in headings]
    matches: dict[str, list[int]] = {}
    for role, spellings in HEADINGS.items():
        if role in declared:
            columns = [j for j, name in enumerate(headings) if loose(name) == loose(declared[role])]
        else:
            best = next((spelling for spelling in spellings if spelling in cores), None)
            columns = [j for j, core in enumerate(cores) if core == best and best is not None]
        if columns and columns != matches.get("id"):
            matches[role] = columns
    return matches


def _core(heading: str) -> str | None:
    """ "Station ID" is "id", and "lat_deg" is "lat"."""
    words = heading_words(heading)
    core = " ".join(word for word in words if word not in _QUALIFIERS)
    return core if core or STATION_WORDS.intersection(words) else None
