"""Which column of a stations file holds what."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pyomo_mersp.data.names import heading_words, loose, tidy
from pyomo_mersp.data.readers.headings import STATION, STATION_WORDS, Words, names_id, words_of
from pyomo_mersp.data.readers.open.grid import Grid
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
    "z": (),
    "depth": (),
}
# Where those are absent. A column found so is left out if its cells do not fit the role.
_OTHER_HEADINGS = {
    "name": Words("nm nom nombre nome naam namn navn stationsname stationname sitename"),
    "lon": Words(
        "lon long lng longitud[eo]? longitudine (geo)?la(e)?nge (la|le)ngengrad 经度 経度 λ"
    ),
    "lat": Words("lat latitud[eo]? latitudine (geo)?breite breitengrad 纬度 緯度 φ"),
    "z": Words("z elev elevation alt alti altitude? height (stations)?ho(e)?he hoogte quota"),
    "depth": Words("depth tiefe profondeur profundidad"),
}
_OTHER_QUALIFIERS = Words(r"""
    dec decimal va geo geographic gps wgs(84)? 84 nad83 degrees? deg dd measure monitoring
    north east n e m ft km masl asl usuel well sensor
""")
NUMERIC_ROLES = ("lon", "lat", "x", "y", "cost", "z", "depth")
_QUALIFIERS = STATION_WORDS | {"deg", "degrees", "dd", "km", "m", "utm", "coord"}
_QUALIFIERS |= {"eur", "usd", "gbp"}
_MAX_HEAD_ROWS = 50
_REMEDY = "--stations-columns ROLE=HEADING (columns= in Python)"


class StationColumns(NamedTuple):
    header: int
    headings: list[str]
    positions: dict[str, int]  # by role
    guessed: frozenset[str]  # the roles found among the other headings
    weight: int | None  # apart from the roles, so that it never decides how a file is read

    def column(self, role: str) -> Any:
        return self.weight if role == "weight" else self.positions.get(role)

    def heading(self, role: str) -> str:
        return self.headings[self.column(role)]


def role_of(heading: str) -> str | None:
    core = _core(heading)
    plain = (role for role, spellings in HEADINGS.items() if core in spellings)
    return next(plain, None) or _other_role(heading)


def _other_role(heading: str) -> str | None:
    words = [w for w in words_of(heading) if w not in _OTHER_QUALIFIERS and w not in STATION]
    roles = (role for role, known in _OTHER_HEADINGS.items() if words[0] in known)
    return next(roles, None) if len(words) == 1 else None


def find_columns(
    grid: Grid, declared: Mapping[str, str], any_id: bool, remarks: Remarks
) -> StationColumns:
    """With `any_id`, the data's labels will show which column holds the ids."""
    roles = [*HEADINGS, "weight"]
    if unknown := [role for role in declared if role not in roles]:
        raise InputError(f"A station has no {unknown[0]!r}. The roles are {listed(roles, 20)}.")
    header = max(
        range(min(len(grid), _MAX_HEAD_ROWS)),
        key=lambda row: len(_guesses(grid.cells(row), {}) | _matches(grid.cells(row), declared)),
    )
    headings = [tidy(cell) for cell in grid.cells(header, grid.width)]
    positions = _positions(grid, headings, declared, any_id)
    guesses = _guesses(headings, positions)
    if not positions and not guesses:
        raise InputError(
            f"{grid.source} has no header that names id, name, lon, lat, x, y, cost or group: it "
            f"starts with {quoted(grid.text(0))}. Add one, or name the columns with {_REMEDY}."
        )
    positions |= guesses
    for first, second in (("lon", "lat"), ("lat", "lon"), ("x", "y"), ("y", "x")):
        if first in positions and second not in positions:
            raise InputError(
                f"{grid.source}, {grid.line(header)} has a column for {first} but none for "
                f"{second}. Add it, or name it with {_REMEDY}."
            )
    if "id" not in positions:
        positions = {"id": _id_column(grid, header, positions, any_id), **positions}
    grid.note_skipped(range(header), "above the header", remarks)
    weight = positions.pop("weight", None)
    if weight is None and "weight" not in declared:
        spare = (j for j in range(len(headings)) if j not in positions.values())
        weight = next((j for j in spare if loose(headings[j]) in ("weight", "weights")), None)
    return StationColumns(header, headings, positions, frozenset(guesses), weight)


def _id_column(grid: Grid, header: int, positions: dict[str, int], any_id: bool) -> int:
    """The first column, unless it has another role or repeats itself."""
    taken = {j for role, j in positions.items() if role != "name"}
    cells = grid.cells(header, grid.width)
    named = [j for j, cell in enumerate(cells) if STATION.end(cell) or names_id(cell)]
    choices = [j for j in (0, *named, positions.get("name", 0)) if j not in taken]
    choices += [j for j in range(len(cells)) if any_id and j not in taken]
    if not choices:
        raise InputError(f"{grid.source} has no id column. Add one, or name it with {_REMEDY}.")
    rows = range(header + 1, min(header + 200, len(grid)))
    return next(
        (j for j in choices if len({grid.cell(row, j) for row in rows}) > 0.8 * len(rows)),
        choices[0],
    )


def _guesses(headings: list[str], positions: dict[str, int]) -> dict[str, int]:
    found: dict[str, list[int]] = {}
    for j, heading in enumerate(headings):
        role = _other_role(heading)
        if role and role not in positions and j not in positions.values():
            found.setdefault(role, []).append(j)
    # Of lat_va and dec_lat_va, the first is in degrees, minutes and seconds.
    guesses = {
        role: min(js, key=lambda j: "dec" not in headings[j].lower()) for role, js in found.items()
    }
    if "x" in positions or not {"lon", "lat"} <= {*guesses, *positions}:
        guesses = {role: j for role, j in guesses.items() if role not in ("lon", "lat")}
    if "depth" in {*guesses, *positions}:
        guesses.pop("z", None)
    if "z" in positions:
        guesses.pop("depth", None)
    return guesses


def _positions(
    grid: Grid, headings: list[str], declared: Mapping[str, str], any_id: bool
) -> dict[str, int]:
    matches = _matches(headings, declared)
    for role, heading in declared.items():
        if role not in matches and (role, heading) != ("weight", "none"):
            raise InputError(
                f"{grid.source} has no column {heading!r} for the {role}, only {listed(headings)}."
            )
    if "lon" in matches and "lat" in matches:
        for role in ("lon", "lat") if "x" in declared else ("x", "y"):
            matches.pop(role, None)
    for role, columns in matches.items():
        if len(columns) > 1 and not (any_id and role in ("id", "name")):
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
    for role, spellings in (HEADINGS | {"weight": ()}).items():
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
