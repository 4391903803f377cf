"""Station series in a NetCDF file, as a long table. It follows the CF conventions."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mersp.data.readers import headings
from pyomo_mersp.data.readers.long.quantities import match
from pyomo_mersp.data.readers.open.records import Column, Records, check_record_count
from pyomo_mersp.data.readers.open.sources import Source
from pyomo_mersp.data.readers.open.typed_records import column_of
from pyomo_mersp.data.readers.request import Request
from pyomo_mersp.data.remarks import option
from pyomo_mersp.errors import InputError, MerspError
from pyomo_mersp.extras import require
from pyomo_mersp.problem.labels import listed

_STANDARD_NAMES = {"latitude": "lat", "longitude": "lon"}


def netcdf_records(netcdf_file: Source, variable: str | None, request: Request) -> Records:
    source, data = netcdf_file
    wishes = [*request.columns.get("value", []), *filter(None, [variable]), *request.quantities]
    xarray = require("xarray", "data", "Reading a NetCDF file")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about calendars and fill values, which are handled
        netcdf = require("netCDF4", "data", "Reading a NetCDF file")
        try:
            with netcdf.Dataset("memory", memory=data) as file:
                for name, dimension in file.dimensions.items():  # xarray loads each axis at once
                    check_record_count(f"{source}, dimension {name!r},", len(dimension), 1)
                store = xarray.backends.NetCDF4DataStore(file)
                dataset = xarray.open_dataset(store, decode_times=False, decode_timedelta=False)
                return _records(xarray, dataset, source, wishes, request.layout == "wide")
        except (MerspError, MemoryError):
            raise
        except Exception as error:  # damage shows through many types, in C and in xarray
            raise InputError(
                f"{source} is not a readable NetCDF file ({error}). Save it again, or as CSV."
            ) from error


def _records(xarray: Any, dataset: Any, source: str, wishes: list[str], wide: bool) -> Records:
    variables = dict(dataset.variables)
    bounds = {variable.attrs.get("bounds") for variable in variables.values()}
    times = [
        name
        for name, variable in variables.items()
        if name not in bounds and variable.ndim and _is_time(name, variable)
    ]
    if not times:
        raise InputError(
            f"{source} has no time variable, only {listed(list(variables))}. Give it one with "
            "units such as 'days since 2000-01-01'."
        )
    time = max(times, key=lambda name: variables[name].size)
    series = [
        name
        for name, variable in dataset.data_vars.items()
        if set(variables[time].dims) <= set(variable.dims)
        and variable.dtype.kind in "fiu"
        and name not in (*times, *bounds)
        and {"flag_values", "flag_masks", "instance_dimension"}.isdisjoint(variable.attrs)
        and not headings.names_flag(name)
        and _heading(name, variable) not in ("lon", "lat")
    ]
    if not series:
        raise InputError(f"{source} has no variable of numbers along {time!r}. Check the file.")
    chosen = (match(wish, series, exact) for exact in (True, False) for wish in wishes)
    value = next((series[k] for k in chosen if k is not None), None)
    if value is None and len(series) > 1 and not wide:
        raise InputError(
            f"{source} holds several quantities: {listed(series, 40)}. Choose one with "
            f"{option('quantity')}."
        )
    values = [value] if value else series
    value = values[0]
    sizes = dict(variables[value].sizes)
    check_record_count(source, math.prod(sizes.values()), len(sizes) + 1)
    variables[time] = _decoded(xarray, variables[time])
    ragged = _ragged(xarray, variables, sizes)
    axes = [dim for dim in (*ragged, *sizes) if dim not in variables[time].dims]
    axes = axes or list(variables[time].dims[:-1])
    station = _station(variables, axes, source)
    for dim in axes:
        variables.setdefault(dim, xarray.Variable(dim, np.arange(dataset.sizes[dim])))

    def spread(name: str) -> Column:
        variable = variables[name]
        column = column_of(_heading(name, variable), _cells(variable))
        codes = xarray.Variable(variable.dims, column.codes.reshape(variable.shape))
        codes = codes.isel({dim: index for dim, index in ragged.items() if dim in codes.dims})
        return replace(column, codes=codes.set_dims(sizes).transpose(*sizes).values.ravel())

    facts = [
        name
        for name, variable in variables.items()
        if set(variable.dims) <= set(axes)
        and name != time
        and "sample_dimension" not in variable.attrs
    ]
    check_record_count(source, math.prod(sizes.values()), len(facts) + len(values) + 1)
    roles = {"time": time, "value": value} | ({"station": station} if station else {})
    return Records.of(
        source, [spread(name) for name in (time, *facts * (not wide), *values)], roles=roles
    )


def _is_time(name: str, variable: Any) -> bool:
    return " since " in str(variable.attrs.get("units")) or name.lower() in ("time", "date")


def _heading(name: str, variable: Any) -> str:
    return _STANDARD_NAMES.get(variable.attrs.get("standard_name"), name)


def _decoded(xarray: Any, time: Any) -> Any:
    """Dates where the units and the calendar allow them, and otherwise the numbers."""
    try:
        decoded = xarray.decode_cf(xarray.Dataset({"t": time}))["t"].variable.load()
    except (ValueError, OverflowError):
        return time
    if decoded.dtype.kind == "M":
        return xarray.DataArray(decoded).dt.round("ms").variable
    return time if time.attrs.get("calendar") in ("360_day", "all_leap", "366_day") else decoded


def _cells(variable: Any) -> Any:
    cells = variable.values.ravel()
    if cells.dtype.kind == "f":  # NetCDF's default for what was never written
        return np.where(np.abs(cells) > 9.9e36, np.nan, cells)
    if cells.dtype.kind in "OS":
        return np.array(
            [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells]
        )
    return cells


def _ragged(xarray: Any, variables: dict[str, Any], sizes: dict[str, int]) -> dict[str, Any]:
    """Where all series share one dimension: the station of each of its entries."""
    for variable in variables.values():
        along = variable.attrs.get("sample_dimension")
        if along in sizes and variable.values.sum() == sizes[along]:
            index = np.repeat(np.arange(variable.size), variable.values.astype(int))
            return {variable.dims[0]: xarray.Variable(along, index)}
        if "instance_dimension" in variable.attrs and set(variable.dims) <= set(sizes):
            return {variable.attrs["instance_dimension"]: variable.astype(int)}
    return {}


def _station(variables: dict[str, Any], axes: list[str], source: str) -> str | None:
    """The variable that names the stations. A file of one station may have none."""
    along = {n: v for n, v in variables.items() if v.ndim <= 1 and set(v.dims) <= set(axes)}
    choices = [name for name, v in along.items() if v.attrs.get("cf_role") == "timeseries_id"]
    named = [name for name in along if headings.STATION.end(name) or headings.ID.any_in(name)]
    counting = [n for n in named if np.array_equal(along[n].values, np.arange(along[n].size))]
    choices += [name for name in named if name not in counting]
    choices += [name for name, v in along.items() if v.ndim and v.dtype.kind in "OSU"]
    wide = [dim for dim in axes if dim not in along or along[dim].size > 1]
    choices += [dim for dim in axes if headings.STATION.end(dim)] + wide * (len(wide) == 1)
    if not choices and wide:
        raise InputError(
            f"{source} holds a grid over {listed(wide)}, not stations. Extract the series at your "
            "sites, for example with xarray's sel."
        )
    return choices[0] if choices else None
