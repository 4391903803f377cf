"""Station series in a NetCDF file, as the cells of a long table."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_mersp.data.readers import headings
from pyomo_mersp.data.readers.groups import Codes
from pyomo_mersp.data.readers.open import cf
from pyomo_mersp.data.readers.open.grid import Grid, GridBuilder
from pyomo_mersp.data.readers.open.limits import check_long
from pyomo_mersp.data.readers.open.typed_files import typed_codes, typed_grid
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import listed


def dataset_grid(
    dataset: Any, source: str, wishes: Sequence[str], wide: bool
) -> tuple[Grid, dict[str, str]]:
    """The cells, and the columns of the time, the value and the station, with zone and unit."""
    from xarray import Variable

    variables, time = dict(dataset.variables), cf.time_name(dataset, source)
    values = cf.chosen_variables(dataset, time, source, wishes, several=wide)
    sizes = dict(variables[values[0]].sizes)
    check_long(source, math.prod(sizes.values()), len(sizes) + 1)
    ragged = {dim: Variable(*index) for dim, index in _ragged(variables, sizes).items()}
    axes = [dim for dim in (*ragged, *sizes) if dim not in variables[time].dims]
    axes = axes or _instance_axes(variables, time)
    station = _station(variables, axes, source)
    for dim in axes:
        variables.setdefault(dim, Variable(dim, np.arange(dataset.sizes[dim])))
    facts = [
        name
        for name, variable in variables.items()
        if set(variable.dims) <= set(axes) and name != time and not wide
        if "sample_dimension" not in variable.attrs
    ]
    check_long(source, math.prod(sizes.values()), len(facts) + len(values) + 1)
    builder, times = GridBuilder(source, None), cf.decoded_times(variables[time])

    def spread(name: str) -> Codes:
        cells = times if name == time else cf.masked(variables[name])
        codes = typed_codes(builder, cells.ravel()).reshape(cells.shape)
        indexed = Variable(variables[name].dims, codes).isel(ragged, missing_dims="ignore")
        for index in ragged.values():
            indexed = indexed * (index >= 0)  # the entries of no station are empty
        return indexed.set_dims(sizes).transpose(*sizes).values.ravel()

    names = {name: cf.heading_of(name, variables[name]) for name in (time, *facts, *values)}
    attrs = variables[time].encoding | variables[time].attrs
    if times.dtype.kind in "fiu" and " since " in str(attrs.get("units")):
        # Such numbers are no dates, and line up with another file's only under the same name.
        own = "calendar" in attrs and not np.array_equal(times, variables[time].values)
        names[time] = f"steps ({attrs['calendar' if own else 'units']})"
    roles = {"time": names[time], "value": values[0]} | ({"station": station} if station else {})
    roles |= {"zone": cf.zone_of(variables[time]), "unit": cf.unit_of(variables[values[0]])}
    return typed_grid(builder, [*names.values()], [*map(spread, names)]), roles


def _ragged(variables: dict[str, Any], sizes: dict[str, int]) -> dict[str, tuple[Any, Any]]:
    """Where all series share one dimension: the station of each of its entries, or -1."""
    for variable in variables.values():
        if (along := variable.attrs.get("sample_dimension")) in sizes:
            counts = np.nan_to_num(cf.masked(variable)).astype(int)
            unused = sizes[along] - counts.sum()
            index = np.repeat([*range(variable.size), -1], [*counts, unused])
            return {variable.dims[0]: (along, index)}
        if "instance_dimension" in variable.attrs and set(variable.dims) <= set(sizes):
            index = np.nan_to_num(cf.masked(variable), nan=-1).astype(int)
            return {variable.attrs["instance_dimension"]: (variable.dims, index)}
    return {}


def _instance_axes(variables: dict[str, Any], time: str) -> list[str]:
    """Where each station has times of its own: the dimension of the ids, or else the first."""
    dims = variables[time].dims
    ids = [v.dims for v in variables.values() if v.attrs.get("cf_role") == "timeseries_id"]
    return list(ids[0] if ids and len(dims) > 1 else dims[:-1])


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
            f"{source} holds a grid over {listed(wide)}, without longitude and latitude. Add them, "
            "or rename its dimensions to y and x."
        )
    return choices[0] if choices else None
