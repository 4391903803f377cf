"""What the user has said about a table of observations."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo_mersp.data.readers.cells import Gaps, Missing
from pyomo_mersp.data.readers.stations.station_columns import HEADINGS
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import listed

PERIODS = ("hour", "day", "week", "month")
STATION_ROLES = tuple(role for role in HEADINGS if role != "id")
ROLES = ("station", "time", "value", "quantity", *STATION_ROLES)


@dataclass(frozen=True)
class Request:
    quantities: list[str]
    columns: dict[str, list[str]]  # by role; an empty list says that there is no such column
    layout: str | None
    average: str | None
    date_format: str | None
    ignored: list[Any] | None
    gaps: Gaps
    decimal: str | None

    @classmethod
    def checked(
        cls,
        quantity: Any,
        columns: Mapping[str, Any] | None,
        layout: str | None,
        average: str | None,
        date_format: str | None,
        ignore_columns: Any,
        missing: Missing,
        decimal: str | None,
    ) -> "Request":
        if layout not in (None, "wide", "long"):
            raise InputError(f"The layout must be 'wide' or 'long', not {layout!r}.")
        if average not in (None, *PERIODS):
            raise InputError(f"Readings are averaged by {listed(PERIODS)}, not by {average!r}.")
        if not isinstance(columns or {}, Mapping):
            raise InputError("Give the columns as a dict, such as {'station': 'Site ID'}.")
        named = {}
        for role, heading in (columns or {}).items():
            if role not in ROLES:
                raise InputError(
                    f"No column has the role {role!r}. The roles are {listed(ROLES, 20)}."
                )
            named[role] = [] if heading == "none" else list(map(str, _as_list(heading)))
        if named.get("station") == []:
            layout = layout or "wide"
        elif named.get("station") or named.get("value"):
            layout = layout or "long"
        ignored = None if ignore_columns is None else _as_list(ignore_columns)
        quantities = list(map(str, _as_list(quantity)))
        gaps = Gaps.declared(missing)
        return cls(quantities, named, layout, average, date_format, ignored, gaps, decimal)

    @staticmethod
    def split(headings: list[str], known: list[str]) -> list[str]:
        """year+month names two columns, unless one is called so."""
        return [
            p.strip() for name in headings for p in ([name] if name in known else name.split("+"))
        ]


def _as_list(entries: Any) -> list[Any]:
    if isinstance(entries, Iterable) and not isinstance(entries, str):
        return list(entries)
    return [] if entries is None else [entries]


def column_option(role: str, heading: str = "HEADING") -> str:
    """How a message says to name a column."""
    setting = f"{role}={heading}"
    return f"--columns {repr(setting) if ' ' in setting else setting} (columns= in Python)"
