"""Reading a covariance matrix or a table of observations from files or a DataFrame."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pyomo_mersp.data.readers.cells import Missing
from pyomo_mersp.data.readers.open.files import FilePath
from pyomo_mersp.data.readers.open.formats import require_arrow
from pyomo_mersp.data.readers.request import Request
from pyomo_mersp.data.readers.stations.station_file import Stations
from pyomo_mersp.data.remarks import Remarks, counted
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats

Kind = Literal["covariance", "observations"]


@dataclass(frozen=True, eq=False)
class DataFile:
    """`table` is a DataFrame with a column for each station, and NaN for a gap."""

    kind: Kind
    table: Any
    notes: list[str]
    warnings: list[str]
    times: Any = None  # a DatetimeIndex of the rows, where their times are understood
    stations: Stations | None = None  # what a long table says about its stations

    def _as_covariance(self) -> Any:
        if self.kind != "covariance":
            raise InputError("This file holds observations. Pass it to estimate_covariance first.")
        return self.table


def read_data(
    path: FilePath | Sequence[FilePath] | Any,
    *,
    kind: Kind | None = None,
    missing: Missing = (),
    ignore_columns: Iterable[str | int] | None = None,
    header_line: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    variable: str | None = None,
    quantity: str | Iterable[str] | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    layout: Literal["wide", "long"] | None = None,
    average: Literal["hour", "day", "week", "month"] | None = None,
    date_format: str | None = None,
) -> DataFile:
    """Read a covariance matrix or observations from a file, a folder, a list or a DataFrame.

    Observations have a column for each station, or one reading a row. Whatever is left as None is
    detected. The result's `notes` say what was found, and what is doubtful is issued as a
    DataWarning. A file that is ambiguous raises InputError.
    """
    require_arrow()
    import pandas

    from pyomo_mersp.data.readers.reader import Reader

    if kind not in (None, "covariance", "observations"):
        raise InputError(f"The kind must be 'covariance' or 'observations', not {kind!r}.")
    request = Request.checked(
        quantity, columns, layout, average, date_format, ignore_columns, missing, decimal
    )
    remarks = Remarks()
    reader = Reader(request, kind, header_line, separator, encoding, sheet, variable, remarks)
    source, is_covariance, found = reader.read(path)
    kind, labels = "covariance" if is_covariance else "observations", found.labels
    remarks.notes.insert(0, f"Read {source} as {_description(kind, found.values)}.")
    if isinstance(labels[0], int):
        remarks.notes.append(f"It has no names, so its columns are called 0 to {labels[-1]}.")
    remarks.issue_warnings()
    index = labels if is_covariance else found.times if found.by_time else None
    frame = pandas.DataFrame(found.values, index=index, columns=labels, copy=False)
    return DataFile(kind, frame, remarks.notes, remarks.warnings, found.times, found.stations)


def _description(kind: Kind, values: Floats) -> str:
    if kind == "covariance":
        return f"a covariance matrix of order {len(values):,}"
    gaps = counted(int(np.isnan(values).sum()), "gap")
    return f"observations: {counted(len(values), 'row')}, {values.shape[1]:,} stations, {gaps}"
