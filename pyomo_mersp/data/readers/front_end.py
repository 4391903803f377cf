"""The steps of read_data: split each file into cells once, find its header, and tell its layout."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mersp.data.readers.gridded import GridReader
from pyomo_mersp.data.readers.header import table_of
from pyomo_mersp.data.readers.long.long_table import long_observations
from pyomo_mersp.data.readers.open import cf, formats
from pyomo_mersp.data.readers.open.array_files import array_grid
from pyomo_mersp.data.readers.open.grid import NoTable
from pyomo_mersp.data.readers.open.netcdf import dataset_grid
from pyomo_mersp.data.readers.open.sources import Source, sources_of
from pyomo_mersp.data.readers.open.typed_files import frame_grid
from pyomo_mersp.data.readers.request import Request
from pyomo_mersp.data.readers.series import Observations, averaged, one_station
from pyomo_mersp.data.readers.several_files import observations_in_files
from pyomo_mersp.data.readers.table import Table
from pyomo_mersp.data.readers.wide.covariance_table import covariance_of, is_covariance
from pyomo_mersp.data.readers.wide.guard import check_joined
from pyomo_mersp.data.readers.wide.observation_table import as_numbers, wide_observations
from pyomo_mersp.data.remarks import Remarks, option
from pyomo_mersp.data.survey import survey_of
from pyomo_mersp.errors import InputError

_MAX_LONG_WIDTH = 300  # a wider table is taken as wide, unless the user says otherwise
_Result = tuple[str, bool, Observations]  # what was read, whether it is a covariance, its values


def read(path: Any, request: Request, remarks: Remarks) -> _Result:
    if formats.is_frame(path):
        grid = frame_grid(path, "the DataFrame")
        return _one(table_of(grid, None, request.gaps, remarks), request, remarks)
    if held := cf.as_dataset(path):
        name, dataset = held
        if (reader := GridReader(request, remarks)).add(dataset, name):
            return name, False, reader.observations(name)
        return _one(_series(dataset, name, request, remarks), request, remarks)
    sources = sources_of(path, remarks)
    if gridded := _gridded(sources, request, remarks):
        return gridded
    if len(sources) == 1 and formats.is_array_file(sources[0]):
        grid = array_grid(*sources.pop(), request.variable, remarks)
        request = replace(request, ignored=request.ignored or [])  # an array has only stations
        return _wide(Table(grid, np.arange(grid.width)), request, remarks)
    if len(sources) == 1:
        return _one(_opened(sources.pop(), "", request, remarks), request, remarks)
    folder = os.path.commonpath([os.path.abspath(source.name) for source in sources])
    name = f"{os.path.basename(folder) or folder} ({len(sources):,} files)"
    if request.kind == "covariance":
        raise InputError(f"A covariance matrix is one file, not {name}. Name that file.")
    opening, tables = Remarks(warnings=remarks.warnings), {}
    for source in sources:
        try:
            tables[source.name] = _opened(source, folder, request, opening)
        except NoTable:
            continue
    remarks.notes += opening.notes[:3]
    cf.check_units((table.roles.get("unit", "") for table in tables.values()), name, remarks)
    files = [source.name for source in sources]
    del sources, source
    found = observations_in_files(tables, files, name, request, remarks)
    return _joined(found, name, request, remarks)


def _gridded(sources: list[Source], request: Request, remarks: Remarks) -> Any:
    reader = GridReader(request, remarks)
    for count, source in enumerate(sources):
        if formats.is_netcdf(source):
            with cf.opened(source.data, source.name) as dataset:
                if reader.add(dataset, source.name):
                    continue
        if not count:
            return None
        raise InputError(f"{source.name} is no grid, as the first file is. Leave it out.")
    name = sources[0].name + f" and {count:,} more" * bool(count)
    return name, False, reader.observations(name)


def _opened(source: Source, folder: str, request: Request, remarks: Remarks) -> Table:
    if formats.is_netcdf(source):
        with cf.opened(source.data, source.name) as dataset:
            return _series(dataset, source.name, request, remarks)
    within = os.path.relpath(source.name, folder) if folder else ""
    grid = formats.grid_of(source, request, remarks, within)
    return table_of(grid, request.header_line, request.gaps, remarks)


def _series(dataset: Any, name: str, request: Request, remarks: Remarks) -> Table:
    grid, roles = dataset_grid(dataset, name, request.wishes, request.layout == "wide")
    return replace(table_of(grid, request.header_line, request.gaps, remarks), roles=roles)


def _one(table: Table, request: Request, remarks: Remarks) -> _Result:
    if request.kind == "survey":
        return table.source, False, survey_of(table, request, remarks)
    narrow = request.layout is None and 1 < len(table.positions) <= _MAX_LONG_WIDTH
    may_be_long = request.kind != "covariance" and (narrow or request.layout == "long")
    if may_be_long and (found := long_observations(table, request, remarks)):
        return _joined(found, table.source, request, remarks)
    return _wide(table, request, remarks)


def _joined(found: Observations, source: str, request: Request, remarks: Remarks) -> _Result:
    if request.layout is None:
        check_joined(found, source, remarks)
    return source, False, found


def _wide(table: Table, request: Request, remarks: Remarks) -> _Result:
    whole, table = as_numbers(table, request, remarks)
    if request.kind == "covariance" or (
        request.kind is None and not request.layout and is_covariance(table)
    ):
        if request.quantities or request.columns or request.average or request.layout:
            raise InputError(
                f"{table.source} is a covariance matrix, so it has no quantities, layout or "
                f"times. Remove those options, or set {option('kind')}."
            )
        return table.source, True, Observations(*covariance_of(table, remarks))
    found = wide_observations(whole, table, request, remarks, alone=True)
    if len(found.labels) < 2:
        otherwise = f"If it has more columns, check {option('separator')}."
        raise one_station(f"{table.source} has 1 column of readings, so it is", otherwise)
    return table.source, False, averaged(found, request.average, table.source, remarks)
