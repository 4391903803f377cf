"""What the user has said about a file."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo_mersp.data.readers.notation import Gaps
from pyomo_mersp.data.readers.stations.station_columns import HEADINGS
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import listed

PERIODS = ("hour", "day", "week", "month")
STATION_ROLES = tuple(role for role in HEADINGS if role != "id")
IF_STATIONS = "If each column is a station, add --layout wide (layout= in Python)."
ROLES = ("station", "time", "value", "quantity", *STATION_ROLES)


@dataclass
class Request:
    """The arguments of read_data."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    variable: str | None = None
    header_line: int | None = None
    kind: str | None = None
    layout: str | None = None
    average: str | None = None
    date_format: str | None = None
    gaps: Gaps = field(default_factory=Gaps)
    ignored: Any = None  # becomes a list, unless it is None
    quantities: Any = None  # becomes a list
    columns: Any = None  # becomes a list for each role, empty where there is no such column
    level: Any = None
    progress: Any = None

    def __post_init__(self) -> None:
        kinds, layouts = ("covariance", "observations", "survey"), ("wide", "long")
        for name, choices in (("kind", kinds), ("layout", layouts), ("average", PERIODS)):
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(
                    f"The {name} must be {' or '.join(map(repr, choices))}, not {value!r}."
                )
        if not isinstance(columns := self.columns or {}, Mapping):
            raise InputError("Give the columns as a dict, such as {'station': 'Site ID'}.")
        if unknown := [role for role in columns if role not in ROLES]:
            raise InputError(
                f"No column has the role {unknown[0]!r}. The roles are {listed(ROLES, 20)}."
            )
        self.columns = {role: _texts(name) * (name != "none") for role, name in columns.items()}
        if self.columns.get("station") == []:
            self.layout = self.layout or "wide"
        elif self.columns.get("station") or self.columns.get("value"):
            self.layout = self.layout or "long"
        self.ignored = None if self.ignored is None else _texts(self.ignored)
        self.quantities = _texts(self.quantities)

    @property
    def wishes(self) -> list[str]:
        """What the variable of readings may be called."""
        return [*self.columns.get("value", []), *_texts(self.variable), *self.quantities]


def _texts(entries: Any) -> list[str]:
    if isinstance(entries, Iterable) and not isinstance(entries, str):
        return list(map(str, entries))
    return [] if entries is None else [str(entries)]


def column_option(role: str, heading: str = "HEADING") -> str:
    """How a message says to name a column."""
    setting = f"{role}={heading}"
    return f"--columns {repr(setting) if ' ' in setting else setting} (columns= in Python)"
