"""The CF conventions for NetCDF, on xarray's objects. Station series and grids share them."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_mersp.data.readers import headings
from pyomo_mersp.data.readers.groups import factorized
from pyomo_mersp.data.readers.open.files import read_as
from pyomo_mersp.data.readers.open.limits import check_long
from pyomo_mersp.data.readers.quantities import match
from pyomo_mersp.data.readers.zones import zone_in
from pyomo_mersp.data.remarks import Remarks, option
from pyomo_mersp.errors import InputError
from pyomo_mersp.extras import require
from pyomo_mersp.problem.labels import listed

_TIME_UNITS = re.compile(r"\s*[a-z]+ since -?\d", re.IGNORECASE)
_ARTIFICIAL_CALENDARS = ("360_day", "all_leap", "366_day")  # with days such as 30 February
_ZARR = ("zarr.json", ".zgroup")
_NOT_READINGS = {"flag_values", "flag_masks", "instance_dimension"}


@contextlib.contextmanager
def opened(data: bytes, source: str) -> Iterator[Any]:
    """The file as a dataset that is loaded on demand, with its times not yet decoded."""
    xarray = require("xarray", "data", "Reading a NetCDF file")
    with read_as("NetCDF file", source, "Save it again, or as CSV"):
        netcdf = require("netCDF4", "data", "Reading a NetCDF file")
        with netcdf.Dataset("memory", memory=data) as file:
            group = file
            while not group.variables and len(group.groups) == 1:
                (group,) = group.groups.values()
            for name, dimension in (file.dimensions | group.dimensions).items():
                # xarray loads each axis at once.
                check_long(f"{source}, dimension {name!r},", len(dimension), 1)
            store = xarray.backends.NetCDF4DataStore(group)
            yield xarray.open_dataset(store, decode_times=False, decode_timedelta=False)


def as_dataset(given: Any) -> tuple[str, Any] | None:
    """An xarray object or a Zarr store, and what to call it."""
    if hasattr(given, "to_dataset"):
        return "the DataArray", given.to_dataset(name=given.name or "value")
    if hasattr(given, "data_vars"):
        return "the Dataset", given
    path, *more = given if isinstance(given, list) and given else [given]
    is_path = not more and isinstance(path, str | os.PathLike)
    if not (is_path and any(os.path.exists(os.path.join(path, name)) for name in _ZARR)):
        return None
    require("zarr", "zarr", "Reading a Zarr store")
    xarray = require("xarray", "data", "Reading a Zarr store")
    with read_as("Zarr store", path):
        return str(path), xarray.open_zarr(path, chunks=None, decode_times=False)


def time_name(dataset: Any, source: str) -> str:
    """The time coordinate, rather than the time of a maximum or of a forecast's start."""
    ranks = {
        name: (
            variable.attrs.get("standard_name") == "time" or variable.attrs.get("axis") == "T",
            name.lower() == "time" and _holds_times(variable),
            name in dataset.coords,
            variable.size,
        )
        for name, variable in dataset.variables.items()
        if variable.ndim and (_holds_times(variable) or name.lower() in ("time", "date"))
        if name not in _bounds(dataset)
    }
    if not ranks:
        only = f", only {listed(list(dataset.variables))}" if dataset.variables else ""
        raise InputError(
            f"{source} has no time variable{only}. Give it one with units such as 'days since "
            "2000-01-01', or export the table as CSV."
        )
    return max(ranks, key=ranks.__getitem__)


def chosen_variables(
    dataset: Any, time: str, source: str, wishes: Sequence[str], several: bool = False
) -> list[str]:
    """The variable of readings that is wished for, or else the only one or `several`."""
    series = [
        name
        for name, variable in dataset.data_vars.items()
        if set(dataset[time].dims) <= set(variable.dims)
        and variable.dtype.kind in "fiu"
        and not (name == time or name in _bounds(dataset) or _holds_times(variable))
        and _NOT_READINGS.isdisjoint(variable.attrs)
        and not headings.names_flag(name)
        and heading_of(name, variable) not in ("lon", "lat")
    ]
    if not series:
        raise InputError(f"{source} has no variable of numbers along {time!r}. Check the file.")
    found = (match(wish, series, exact) for exact in (True, False) for wish in wishes)
    chosen = next(([series[k]] for k in found if k is not None), series)
    if len(chosen) > 1 and not several:
        raise InputError(
            f"{source} holds several quantities: {listed(series, 40)}. Choose one with "
            f"{option('quantity')}."
        )
    return chosen


def heading_of(name: str, variable: Any) -> str:
    return {"latitude": "lat", "longitude": "lon"}.get(variable.attrs.get("standard_name"), name)


def unit_of(variable: Any) -> str:
    return str(variable.attrs.get("units", ""))


def check_units(units: Iterable[str], source: str, remarks: Remarks) -> None:
    """Two spellings may mean one unit, so that the files are not refused."""
    if len(stated := sorted(set(units) - {""})) > 1:
        remarks.warnings.append(
            f"The files of {source} state the units {listed(stated)}, and were pooled as they "
            "are. If the units differ, convert the readings to one."
        )


def _holds_times(variable: Any) -> bool:
    units = variable.attrs.get("units") or variable.encoding.get("units")
    return variable.dtype.kind == "M" or bool(_TIME_UNITS.match(str(units)))


def _bounds(dataset: Any) -> set[str]:
    return {v.attrs.get(k) for v in dataset.variables.values() for k in ("bounds", "climatology")}


def masked(variable: Any) -> Any:
    """The values, with NaN also for what xarray leaves: default fills and invalid values."""
    values, attrs, encoding = np.asarray(variable.values), variable.attrs, variable.encoding
    if values.dtype.kind not in "fiu":
        return values
    stored = np.dtype(encoding.get("dtype", values.dtype))
    packed = (values - np.float64(encoding.get("add_offset", 0))) / encoding.get("scale_factor", 1)
    gaps = np.abs(packed) > 9.9e36
    if stored.kind in "iu":
        packed, unsigned = packed.round(), encoding.get("_Unsigned") == "true"
        if stored.itemsize > 1 and encoding.get("_FillValue") is None and not unsigned:
            fills = require("netCDF4", "data", "Reading a NetCDF file").default_fillvals
            gaps |= packed == float(fills[stored.str[1:]])
    low, high = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))[:2]
    for limit, beyond in ((np.asarray(low), np.less), (np.asarray(high), np.greater)):
        if limit.dtype.kind == "i" and encoding.get("_Unsigned") == "true":
            limit = limit.astype(f"u{stored.itemsize}")
        if limit.dtype.kind in "fiu":
            # Limits are in packed units, but many files that pack integers give them unpacked.
            unpacked = limit.dtype.kind == "f" and stored.kind != "f"
            limit = limit.astype(stored) if stored.kind == "f" else limit
            gaps |= beyond(values if unpacked else packed, limit)
    return np.where(gaps, np.nan, values) if gaps.any() else values


def zone_of(variable: Any) -> str:
    """Of the decoded times. An epoch's offset is applied to them, but a zone's name is not."""
    units = str((variable.encoding | variable.attrs).get("units"))
    named = re.search(r"since +[-\d]+(?:[ T][\d:.]+)? +([A-Za-z].*)", units)
    return (named and zone_in(named[1])) or "UTC"


def decoded_times(variable: Any) -> Any:
    """Dates. Where the calendar has no real ones, days since its year 1, or else the numbers."""
    import cftime

    numbers, attrs = masked(variable), variable.encoding | variable.attrs
    if numbers.dtype.kind == "M" or not _holds_times(variable):
        return numbers
    calendar = str(attrs.get("calendar", "standard")).lower()
    codes, distinct = factorized(numbers.ravel())
    try:
        if numbers.dtype.kind != "O":
            # cftime drops an hour that has no minutes.
            units = re.sub(r"(-\d\d?[ T]\d\d?)(?![\d:])", r"\1:00", attrs["units"])
            distinct = cftime.num2date(distinct, units, calendar)
        if calendar in _ARTIFICIAL_CALENDARS or min(distinct).year < 1000:
            days = cftime.date2num(distinct, "days since 0001-01-01", calendar)
            return np.append(days, np.nan)[codes].reshape(numbers.shape)
    except (ValueError, OverflowError):
        return numbers
    dates = np.array([*(time.isoformat() for time in distinct), "NaT"], "M8[us]")
    return (dates + np.timedelta64(500, "us")).astype("M8[ms]")[codes].reshape(numbers.shape)
