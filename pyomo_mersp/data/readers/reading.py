"""Reading a covariance matrix or a table of observations from a file."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pyomo_mersp.data.names import NameIndex
from pyomo_mersp.data.readers.array_files import read_array
from pyomo_mersp.data.readers.cells import Gaps, Missing
from pyomo_mersp.data.readers.covariance_table import covariance_of, is_covariance
from pyomo_mersp.data.readers.files import FilePath, grid_of, is_array_file, read_bytes
from pyomo_mersp.data.readers.observation_table import observations_of
from pyomo_mersp.data.readers.table import Table, array_table, grid_table
from pyomo_mersp.data.remarks import Remarks, counted
from pyomo_mersp.errors import InputError
from pyomo_mersp.extras import require
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.labels import suggestion

Kind = Literal["covariance", "observations"]


@dataclass(frozen=True, eq=False)
class DataFile:
    """`table` is a DataFrame with a column for each station, and NaN for a gap."""

    kind: Kind
    table: Any
    notes: list[str]
    warnings: list[str]

    def _as_covariance(self) -> Any:
        if self.kind != "covariance":
            raise InputError("This file holds observations. Pass it to estimate_covariance first.")
        return self.table


def read_data(
    path: FilePath,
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
) -> DataFile:
    """Read a covariance matrix or observations from CSV, TSV, text, xlsx, .npy or .mat.

    Whatever is left as None is detected. The result's `notes` say what was found, and what is
    doubtful is issued as a DataWarning. A file that is ambiguous raises InputError.
    """
    pandas = require("pandas", "data", "Reading a file")
    if kind not in (None, "covariance", "observations"):
        raise InputError(f"The kind must be 'covariance' or 'observations', not {kind!r}.")
    remarks, gaps, source, data = Remarks(), Gaps.declared(missing), str(path), read_bytes(path)
    if is_array_file(data, path):
        table = array_table(read_array(data, variable, source, remarks), source, gaps)
    else:
        grid = grid_of(data, source, remarks, sheet=sheet, encoding=encoding, separator=separator)
        del data
        table = grid_table(grid, decimal, gaps, header_line, remarks)
    if ignore_columns is not None:
        table = _without(table, ignore_columns)

    kind = kind or ("covariance" if is_covariance(table) else "observations")
    if kind == "covariance":
        values, labels = covariance_of(table, remarks)
    else:
        values, labels = observations_of(table, ignore_columns is None, remarks)
    remarks.notes.insert(0, f"Read {table.source} as {_description(kind, values)}.")
    if isinstance(labels[0], int):
        remarks.notes.append(f"It has no names, so its columns are called 0 to {labels[-1]}.")
    remarks.issue_warnings()
    index = labels if kind == "covariance" else None
    frame = pandas.DataFrame(values, index=index, columns=labels, copy=False)
    return DataFile(kind, frame, remarks.notes, remarks.warnings)


def _without(table: Table, ignored: Iterable[str | int]) -> Table:
    names = table.names or [str(column) for column in table.columns]
    index, keep = NameIndex(names), np.ones(len(names), dtype=bool)
    for wanted in [ignored] if isinstance(ignored, str) else ignored:
        found = index.find(wanted)
        if found is None:
            raise InputError(
                f"{table.source} has no column {wanted!r} to ignore. {suggestion(wanted, names)}"
            )
        keep &= np.array(names) != found
    if not keep.any():
        raise InputError(f"Every column of {table.source} is ignored. Keep the stations.")
    return table.keep_columns(keep)


def _description(kind: Kind, values: Floats) -> str:
    if kind == "covariance":
        return f"a covariance matrix of order {len(values):,}"
    gaps = counted(int(np.isnan(values).sum()), "gap")
    return f"observations: {counted(len(values), 'row')}, {values.shape[1]:,} stations, {gaps}"
