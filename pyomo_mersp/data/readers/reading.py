"""Reading a covariance matrix or a table of observations from files or a DataFrame."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pyomo_mersp.data.cells import with_areas
from pyomo_mersp.data.names import label_index
from pyomo_mersp.data.readers.front_end import read
from pyomo_mersp.data.readers.notation import Gaps, Missing
from pyomo_mersp.data.readers.open.files import FilePath
from pyomo_mersp.data.readers.request import Request
from pyomo_mersp.data.readers.stations.station_file import Stations
from pyomo_mersp.data.remarks import Remarks, counted, option
from pyomo_mersp.errors import InputError
from pyomo_mersp.extras import require
from pyomo_mersp.problem.arrays import Floats

Kind = Literal["covariance", "observations"]


@dataclass(frozen=True, eq=False)
class DataFile:
    """What read_data found."""

    kind: Kind
    table: Any  # a DataFrame with a column for each station, and NaN for a gap
    notes: list[str]
    warnings: list[str]
    times: Any = None  # a DatetimeIndex of the rows, where their times are understood
    stations: Stations | None = None  # what a long table or a grid says about its stations

    def _as_covariance(self) -> Any:
        if self.kind != "covariance":
            raise InputError("This file holds observations. Pass it to estimate_covariance first.")
        return self.table


def read_data(
    path: FilePath | Sequence[FilePath] | Any,
    *,
    kind: Kind | Literal["survey"] | None = None,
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
    level: Any = None,
    progress: Callable[[str], object] | None = None,
) -> DataFile:
    """Read a covariance matrix or observations.

    Observations have a column for each station, or one reading a row, or are a grid whose cells
    become stations. What is left as None is detected. The result's `notes` say what was found, and
    what is doubtful is issued as a DataWarning. A file that is ambiguous raises InputError.

    path: a file or several, a DataFrame or an xarray object.
    kind: whether the table is a covariance matrix or observations, or a "survey" of places.
    missing: further words and numbers that stand for a gap, such as -9999.
    ignore_columns: the columns that are no stations. Only those of text are then left out too.
    header_line: the line that names the columns, from 1, or 0 for none.
    separator, decimal, encoding: the character between cells, "." or ",", and the code page.
    sheet, variable: the sheet of a workbook, and the variable of a .mat or NetCDF file.
    quantity: which of several quantities to take, or a list such as ["ozone", "ppb"].
    columns: the heading for a role, as in {"station": "Code", "time": "day+hour"}, or "none".
    layout: "wide" for a column for each station, "long" for one reading a row.
    average: the period over which to take means.
    date_format: a strptime format, such as "%d/%m/%Y".
    level: where a grid has further dimensions, as in 850 or {"depth": 5, "member": 1}.
    progress: called with a line of text for each part of a grid.
    """
    pandas, remarks = require("pandas", "data", "Reading a file"), Remarks()
    request = Request(
        *(separator, decimal, encoding, sheet, variable, header_line, kind, layout, average),
        *(date_format, Gaps.declared(missing), ignore_columns, quantity, columns, level, progress),
    )
    source, is_covariance, found = read(path, request, remarks)
    kind, labels = "covariance" if is_covariance else "observations", found.labels
    remarks.notes.insert(0, f"Read {source} as {_description(kind, found.values)}.")
    if isinstance(labels[0], int):
        remarks.notes.append(
            f"It has no names, so its columns are called {labels[0]} to {labels[-1]}."
        )
    stations = with_areas(found.stations)
    if level is not None and not (stations and stations.areas and stations is found.stations):
        raise InputError(f"{source} is no gridded file, so leave {option('level')} out.")
    remarks.issue_warnings()
    labels = label_index(labels)
    index = labels if is_covariance else found.times if found.by_time else None
    frame = pandas.DataFrame(found.values, index=index, columns=labels, copy=False)
    return DataFile(kind, frame, remarks.notes, remarks.warnings, found.times, stations)


def _description(kind: Kind, values: Floats) -> str:
    if kind == "covariance":
        return f"a covariance matrix of order {len(values):,}"
    gaps = counted(int(np.isnan(values).sum()), "gap")
    return f"observations: {counted(len(values), 'row')}, {values.shape[1]:,} stations, {gaps}"
