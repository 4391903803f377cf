"""The cells of a grid as stations: their names, and their areas (on the globe, in square km)."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mersp.data.geometry import on_globe, projected
from pyomo_mersp.data.readers.stations.station_file import Stations
from pyomo_mersp.problem.arrays import Floats


def cell_stations(places: Floats, areas: Floats, geographic: bool) -> Stations:
    digits = next((d for d in (4, 8) if len(np.unique(places.round(d), axis=0)) == len(places)), 15)
    points = [(x, y) for x, y in (places.round(digits) + 0.0).tolist()]
    labels: list[Any] = [f"{y}_{x}" if geographic else f"{x}_{y}" for x, y in points]
    coordinates, sizes = (
        dict(zip(labels, v, strict=True)) for v in (points, np.nan_to_num(areas).tolist())
    )
    return Stations(labels, {}, coordinates, geographic, areas=sizes)


def with_areas(stations: Stations | None) -> Stations | None:
    """For a grid that was saved as a table: its stations are named by their places, in rows."""
    named = stations and all(
        re.fullmatch(r"-?[\d.,]+[-_]-?[\d.,]+", str(x)) for x in stations.labels
    )
    if not (stations and named and stations.coordinates) or stations.areas:
        return stations
    areas = _lattice_areas(np.array([*stations.coordinates.values()]), stations.geographic)
    by_label = (
        None if areas is None else dict(zip(stations.coordinates, areas.tolist(), strict=True))
    )
    return replace(stations, areas=by_label)


def cell_areas(centres: Floats, geographic: bool) -> Floats:
    """For rows by columns by (x, y). A cell reaches halfway to its neighbours, but not across a
    seam, as where longitudes run from 0 to 10 and then from 350."""
    if geographic:
        centres = on_globe(centres.reshape(-1, 2)).reshape(*centres.shape[:2], 3)
    areas = np.ones(centres.shape[:2])
    for axis in (0, 1):
        steps = np.linalg.norm(np.diff(centres, axis=axis, prepend=np.nan, append=np.nan), axis=2)
        sides = np.delete(steps, 0, axis), np.delete(steps, -1, axis)
        short, long = np.fmin(*sides), np.fmax(*sides)
        # An end that stands alone beyond a seam has its neighbour at the other end.
        around = np.linalg.norm(centres.take([0], axis) - centres.take([-1], axis), axis=2)
        is_alone = np.isnan(sum(sides)) & (around > 1e-3 * short) & (2.5 * around < short)
        short = np.where(is_alone, around, short)
        areas *= np.where(long < 2.5 * short, (short + long) / 2, short)
    return np.nan_to_num(areas)


def _lattice_areas(places: Floats, geographic: bool) -> Floats | None:
    """For places in any order. None unless they stand in rows and columns, which may have holes."""
    axes, indices = [], []
    for values in projected(places, geographic)[0].T:
        axis, index = np.unique(values, return_inverse=True)
        if not 2 <= len(axis) <= len(values) / 2:
            return None
        steps = np.diff(axis) / np.diff(axis).min()
        if np.abs(steps - steps.round()).max() < 0.05 and steps.sum() < len(values):  # even
            index = np.append(0, steps.round().cumsum()).astype(int)[index]
            axis = np.linspace(axis[0], axis[-1], index.max() + 1)
        axes.append(axis)
        indices.append(index)
    if len(axes[0]) * len(axes[1]) > 20 * len(places):
        return None
    centres = np.stack(np.meshgrid(*axes, indexing="ij"), axis=2)
    return cell_areas(centres, geographic)[indices[0], indices[1]]
