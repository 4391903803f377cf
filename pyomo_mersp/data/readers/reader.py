"""The steps of read_data: open the files, tell their layout, and read them as that."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mersp.data.names import NameIndex
from pyomo_mersp.data.readers.long.long_table import long_observations
from pyomo_mersp.data.readers.long.netcdf import netcdf_records
from pyomo_mersp.data.readers.long.series import (
    Observations,
    advise_averaging,
    readings_of,
    refuse_undated,
    tabulated,
)
from pyomo_mersp.data.readers.long.several_files import observations_in_files
from pyomo_mersp.data.readers.open.array_files import read_array
from pyomo_mersp.data.readers.open.formats import Content, is_array_file, is_frame, is_netcdf
from pyomo_mersp.data.readers.open.grid import MAX_COLUMNS, TYPED_HEADER_LINE
from pyomo_mersp.data.readers.open.sources import Source, sources_of
from pyomo_mersp.data.readers.request import Request
from pyomo_mersp.data.readers.wide.covariance_table import covariance_of, is_covariance
from pyomo_mersp.data.readers.wide.observation_table import wide_observations
from pyomo_mersp.data.readers.wide.table import Table, array_table, grid_table
from pyomo_mersp.data.remarks import Remarks, option
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import suggestion

_MAX_LONG_WIDTH = 300  # a wider table is taken as wide, unless the user says otherwise


@dataclass(frozen=True)
class Reader:
    request: Request
    kind: str | None
    header_line: int | None
    separator: str | None
    encoding: str | None
    sheet: str | None
    variable: str | None
    remarks: Remarks

    def read(self, path: Any) -> tuple[str, bool, Observations]:
        """What was read, whether it is a covariance matrix, and its values."""
        if is_frame(path):
            return self._one(Content.of_frame(path))
        sources = sources_of(path, self.remarks)
        if len(sources) > 1:
            return self._several(sources)
        if not is_array_file(sources[0]):
            return self._one(self._opened(sources.pop(), self.remarks))
        name, data = sources.pop()
        array = read_array(data, self.variable, name, self.remarks)
        return self._table(array_table(array, name, self.request.gaps))

    def _opened(self, source: Source, remarks: Remarks) -> Content:
        if is_netcdf(source):
            return Content(source.name, netcdf_records(source, self.variable, self.request))
        return Content.of(source, self.sheet, self.encoding, self.separator, remarks)

    def _one(self, content: Content) -> tuple[str, bool, Observations]:
        layout = self.request.layout
        if self.kind != "covariance" and layout != "wide":
            records = content.records(self.header_line, MAX_COLUMNS if layout else _MAX_LONG_WIDTH)
            if records and (found := long_observations(records, self.request, self.remarks)):
                return records.source, False, found
            if layout == "long":
                raise InputError(
                    f"{content.name} has no rows of a station, a time and a value. Check "
                    f"{option('header_line')} and {option('separator')}."
                )
            del records
        return self._table(self._body(content, self.remarks))

    def _several(self, sources: list[Source]) -> tuple[str, bool, Observations]:
        folder = os.path.commonpath([os.path.abspath(source.name) for source in sources])
        name = f"{os.path.basename(folder) or folder} ({len(sources):,} files)"
        if self.kind == "covariance":
            raise InputError(f"A covariance matrix is one file, not {name}. Name that file.")
        opening = Remarks()
        contents = [self._opened(source, opening) for source in sources]
        self.remarks.notes += opening.notes[:3]

        def read_wide(content: Content, remarks: Remarks) -> Observations:
            whole = self._body(content, remarks)
            return wide_observations(whole, self._kept(whole), self.request, remarks)

        return (
            name,
            False,
            observations_in_files(
                contents, name, self.header_line, self.request, read_wide, self.remarks
            ),
        )

    def _body(self, content: Content, remarks: Remarks) -> Table:
        header_line = TYPED_HEADER_LINE if content.is_typed else self.header_line
        return grid_table(
            content.grid(), self.request.decimal, self.request.gaps, header_line, remarks
        )

    def _kept(self, table: Table) -> Table:
        return table if self.request.ignored is None else _without(table, self.request.ignored)

    def _table(self, whole: Table) -> tuple[str, bool, Observations]:
        table, request, source = self._kept(whole), self.request, whole.source
        about_observations = (
            request.quantities or request.columns or request.average or request.layout
        )
        if self.kind == "covariance" or (
            self.kind is None and not request.layout and is_covariance(table)
        ):
            if about_observations:
                raise InputError(
                    f"{source} is a covariance matrix, so it has no quantities, layout or times. "
                    f"Remove those options, or set {option('kind')}."
                )
            return source, True, Observations(*covariance_of(table, self.remarks))
        found = wide_observations(whole, table, request, self.remarks)
        if len(found.labels) < 2:
            raise InputError(
                f"{source} has 1 column of readings, so it is of one station. A covariance needs "
                "several: give the other stations' files too, or a folder of them. If it has more "
                f"columns, check {option('separator')}."
            )
        if request.average:
            if found.times is None:
                raise refuse_undated(source, found.doubt, "Averaging")
            found = tabulated(*readings_of([found]), True, request.average, source, self.remarks)
        elif found.times is not None:
            advise_averaging(found, self.remarks)
        return source, False, found


def _without(table: Table, ignored: Iterable[str | int]) -> Table:
    names = table.names or [str(column) for column in table.columns]
    index, keep = NameIndex(names), np.ones(len(names), dtype=bool)
    for wanted in ignored:
        found = index.find(wanted)
        if found is None:
            raise InputError(
                f"{table.source} has no column {wanted!r} to ignore. {suggestion(wanted, names)}"
            )
        keep &= np.array(names) != found
    if not keep.any():
        raise InputError(f"Every column of {table.source} is ignored. Keep the stations.")
    return table.keep_columns(keep)
