"""A gridded field in xarray datasets, as observations whose stations are its cells."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_mersp.data.cells import cell_areas, cell_stations
from pyomo_mersp.data.readers.gap_codes import without_codes
from pyomo_mersp.data.readers.headings import names_only_time
from pyomo_mersp.data.readers.notation import parse_number
from pyomo_mersp.data.readers.open import cf
from pyomo_mersp.data.readers.quantities import match
from pyomo_mersp.data.readers.request import Request, column_option
from pyomo_mersp.data.readers.series import (
    MAX_TABLE_CELLS,
    Observations,
    period_starts,
    refuse_undated,
)
from pyomo_mersp.data.remarks import Remarks, counted, option
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Bools, Floats
from pyomo_mersp.problem.labels import listed

# A variable's name, standard name, units or axis.
_ON_GLOBE = r"(nav_|x)?lon(g|gitude)?|degrees?_?e(ast)?", r"(nav_|x)?lat(itude)?|degrees?_?n(orth)?"
_ON_PLANE = r"x|easting|r?lon|projection_x_coordinate", r"y|northing|r?lat|projection_y_coordinate"
_VALUES_AT_ONCE = 2_000_000


class GridReader:
    """Takes the datasets of one grid, such as a file for each year."""

    def __init__(self, request: Request, remarks: Remarks) -> None:
        self._request, self._remarks = request, remarks
        self._pieces: list[tuple[Bools, Floats]] = []  # the cells with values, and those values
        self._times: list[Any] = []
        self._units: set[str] = set()

    def add(self, dataset: Any, source: str) -> bool:
        """False if this is no grid."""
        dataset, time = _timed(dataset, source, self._request.columns.get("time"))
        along = dataset[time].dims[0]
        axes: Any = {name: _axes(dataset, name, along) for name in dataset.data_vars}
        if not any(axes.values()):
            return False
        request, others = self._request, [name for name in axes if not axes[name] and name != time]
        (name,) = cf.chosen_variables(dataset.drop_vars(others), time, source, request.wishes)
        if request.wishes and all(match(wish, [name], False) is None for wish in request.wishes):
            raise InputError(f"{source} has no {request.wishes[0]!r}, only {name!r}. Name that.")
        x, y, geographic, plane = axes[name]
        extra = [dim for dim in dataset[name].dims if dim not in (along, *plane)]
        dataset = dataset.isel(_levels(dataset, extra, request.level, source))
        field = dataset[name].variable

        def spread(name: str) -> Floats:
            one = dataset[name].variable.isel({along: 0}, missing_dims="ignore")
            sizes = {dim: field.sizes[dim] for dim in plane}
            return type(one)(one.dims, cf.masked(one)).set_dims(sizes).values

        centres = np.stack([spread(x), spread(y)], axis=2).astype(float)
        if geographic and str(dataset[y].attrs.get("units")).lower().startswith("rad"):
            centres = np.degrees(centres)
        if not self._times:
            self._name, self._centres, self._geographic = name, centres, geographic
            measures = str((field.encoding | field.attrs).get("cell_measures"))
            given = [n for n in re.findall(r"area: *(\S+)", measures) if n in dataset.variables]
            self._areas = spread(given[0]) if given else cell_areas(centres, geographic)
            naming = f"{y}_{x}" if geographic else f"{x}_{y}"
            self._remarks.notes.append(f"It is a grid of {name!r}, with cells named as {naming}.")
        elif name != self._name or not np.array_equal(centres, self._centres, equal_nan=True):
            raise InputError(
                f"{source} has another variable or grid than the first file. Leave it out."
            )
        self._units.add(cf.unit_of(field))
        self._times.append(cf.decoded_times(dataset[time].variable))
        step = _VALUES_AT_ONCE // centres[..., 0].size + 1
        for start in range(0, field.sizes[along], step):
            if request.progress:
                request.progress(f"Reading {source}: {start / field.sizes[along]:.0%}")
            part = field.isel({along: slice(start, start + step)}).load().transpose(along, *plane)
            values = cf.masked(part).reshape(len(part), -1).astype(float)
            values[request.gaps.matches(values)] = np.nan
            said = Remarks() if self._remarks.warnings else self._remarks  # once is enough
            cells = np.arange(values.shape[1])
            values = without_codes(values, cells, lambda *_: source, request.gaps, said)
            seen: Any = ~np.isnan(values).all(axis=0)
            self._pieces.append((seen, values[:, seen]))
            _check_size(source, sum(piece.size for _, piece in self._pieces))
        return True

    def observations(self, source: str) -> Observations:
        import pandas

        cf.check_units(self._units, source, self._remarks)
        places, notes = self._centres.reshape(-1, 2), self._remarks.notes
        seen = np.any([seen for seen, _ in self._pieces], axis=0) & np.isfinite(places).all(axis=1)
        if self._geographic:
            places[places[:, 0] > 360, 0] -= 360
            if len(wild := places[seen & (np.abs(places) > (360, 90)).any(axis=1)]):
                raise InputError(
                    f"{source} has values at longitude {wild[0, 0]:g} and latitude {wild[0, 1]:g}, "
                    "which is no place on Earth. Correct the coordinates, or name them x and y."
                )
        # A model's grid may repeat cells along its seams.
        spots = np.column_stack([places[:, 0] % 360, places[:, 1]]) if self._geographic else places
        cells = np.flatnonzero(seen)[np.sort(np.unique(spots[seen], axis=0, return_index=True)[1])]
        if len(cells) < 2:
            raise InputError(
                f"{source} has values in {counted(len(cells), 'cell')}. Check its mask."
            )
        for count, why in ((np.sum(~seen), "masked"), (seen.sum() - len(cells), "repeated")):
            notes += [f"Left out {counted(int(count), f'{why} cell')}."] * bool(count)
        times, row = np.concatenate(self._times), 0
        _check_size(source, len(times) * len(cells))
        values = np.full((len(times), len(cells)), np.nan)
        while self._pieces:
            present, piece = self._pieces.pop(0)
            columns = (present.cumsum() - 1)[cells[present[cells]]]
            values[row : (row := row + len(piece)), present[cells]] = piece[:, columns]
        index = pandas.DatetimeIndex(times) if times.dtype.kind == "M" else None
        average = self._request.average
        if average and index is None:
            raise refuse_undated(source, "Its times are not those of a real calendar.", "Averaging")
        if index is not None and (average or not (np.diff(times) > np.timedelta64(0)).all()):
            stamps = times.astype("M8[us]").view(np.int64)
            keys = (period_starts(stamps, average) if average else stamps).view("M8[us]")
            means = pandas.DataFrame(values, copy=False).groupby(keys).mean()
            if len(means) < len(times):
                notes.append(f"Averaged {len(times):,} times to {len(means):,}.")
            values, index = means.to_numpy(), means.index
        stations = cell_stations(places[cells], self._areas.ravel()[cells], self._geographic)
        return Observations(values, stations.labels, index, index is not None, stations)


def _timed(dataset: Any, source: str, declared: list[str] | None) -> tuple[Any, str]:
    """A single map gets a time of its own."""
    if declared and declared[0] in {*dataset.dims, *dataset.variables}:
        time = declared[0]
    else:
        try:
            time = cf.time_name(dataset, source)
        except InputError:
            time = next((dim for dim in dataset.dims if names_only_time(str(dim))), "time")
    if time not in dataset.dims and not getattr(dataset.variables.get(time), "ndim", 0):
        dataset = dataset.set_coords({time} & set(dataset.variables)).expand_dims(time)
    return dataset.assign_coords({time: dataset[time].variable}), time


def _axes(dataset: Any, name: str, along: str) -> tuple[str, str, bool, list[str]] | None:
    """A variable's x and y, whether they are on the globe, and the two dimensions they span."""
    dims, variables = dataset[name].dims, dataset.variables
    within = [n for n, v in variables.items() if v.ndim and set(v.dims) <= set(dims)]

    def find(pattern: str, names: list[str]) -> Any:
        keys = "standard_name", "units", "axis"
        marks = ((n, mark) for n in names for mark in (n, *map(dataset[n].attrs.get, keys)))
        return next((n for n, mark in marks if re.fullmatch(pattern, str(mark), re.I)), None)

    for patterns, names in ((_ON_GLOBE, within), (_ON_PLANE, [*dims, *within])):
        x, y = (find(pattern, names) for pattern in patterns)
        if x and y:
            plane = [d for d in dims if d != along and d in dataset[x].dims + dataset[y].dims]
            is_field = along in dims and name not in (x, y) and len(plane) == 2
            is_field = is_field and min(dataset.sizes[dim] for dim in plane) > 1
            return (x, y, patterns is _ON_GLOBE, plane) if is_field else None
    return None


def _levels(dataset: Any, dims: list[str], level: Any, source: str) -> dict[str, int]:
    """The position to take along each dimension that is neither time nor place."""
    several, positions = [dim for dim in dims if dataset.sizes[dim] > 1] or dims, {}
    if isinstance(level, str) and "=" in level:  # as on the command line
        level = dict(part.strip().partition("=")[::2] for part in level.split(","))
    wanted = level if isinstance(level, Mapping) else {(*several, "level")[0]: level}
    fixed = {_spelled(v.values[()]) for v in dataset.coords.values() if not v.ndim}
    for dim, wish in wanted.items():
        if dim not in dims and wish is not None and _spelled(wish) not in fixed:
            raise InputError(f"{source} has no {dim} {wish}. Check {option('level')}.")
    for dim in dims:
        values, wish = dataset[dim].values, wanted.get(dim)
        digits = 6 if len({*map(_spelled, values)}) == len(values) else 15
        *names, text = (_spelled(value, digits) for value in (*values, wish))
        if text not in names and (wish is not None or len(names) > 1):
            raise InputError(
                f"{source} has values at {dim!r} {listed(names, 40)}. Pick one with --level "
                f"{dim}={names[0]} (level= in Python), or if these are times, give "
                f"{column_option('time', dim)}."
            )
        positions[dim] = names.index(text) if text in names else 0
    return positions


def _spelled(value: Any, digits: int = 6) -> str:
    """Rounded, as a file may hold 10.1 in single precision, but never to tens."""
    number = parse_number(str(value), ".")
    return str(value) if np.isnan(number) else f"{number:.{digits if abs(number) < 1e5 else 15}g}"


def _check_size(source: str, count: int) -> None:
    if count > MAX_TABLE_CELLS:
        raise InputError(
            f"{source} exceeds the limit of {MAX_TABLE_CELLS:,} values in cells that are not "
            "masked. Keep a part, or coarsen it, for example with xarray."
        )
