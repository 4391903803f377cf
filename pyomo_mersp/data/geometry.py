"""Distances between sites."""

import math

import numpy as np
from numpy.typing import ArrayLike

from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.validation import MAX_VARIABLES

EARTH_RADIUS_KM = 6371.0088


def distances(coordinates: ArrayLike, *, geographic: bool = False) -> Floats:
    """The distance between every two rows of `coordinates`.

    With `geographic`, a row is (longitude, latitude) in degrees and the result is in
    great-circle kilometres. Otherwise it is Euclidean, in the coordinates' own unit.
    """
    points = checked_points(coordinates, geographic)
    check_site_count(len(points))
    if not geographic:
        return straight_distances(points, points)
    points = on_globe(points)
    chords = straight_distances(points, points)
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS_KM), 1.0))


def straight_distances(first: Floats, second: Floats) -> Floats:
    squares = np.zeros((len(first), len(second)))
    for ours, theirs in zip(first.T, second.T, strict=True):
        squares += np.subtract.outer(ours, theirs) ** 2
    return np.sqrt(squares, out=squares)


def check_site_count(count: int) -> None:
    """For whatever builds a matrix with a row and a column for each site."""
    if count > MAX_VARIABLES:
        raise InputError(f"{count:,} sites exceed the limit of {MAX_VARIABLES:,}. Thin them.")


def checked_points(coordinates: ArrayLike, geographic: bool) -> Floats:
    try:
        points = np.asarray(coordinates, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Coordinates must be numbers, one row per site ({error}).") from None
    if points.ndim != 2 or 0 in points.shape:
        raise InputError(f"Coordinates need one row per site, but have the shape {points.shape}.")
    unusable = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if len(unusable):
        raise InputError(f"The coordinates at position {unusable[0]} are missing or infinite.")
    if geographic and (points.shape[1] != 2 or (np.abs(points) > (360, 90)).any()):
        raise InputError(
            "Geographic coordinates are (longitude, latitude) in degrees, with latitude between "
            "-90 and 90. Check the order of the two, or treat them as planar."
        )
    return points


def projected(coordinates: ArrayLike, geographic: bool) -> tuple[Floats, float]:
    """The points as a map shows them, and the length of a unit of y over that of x. Longitudes
    are shifted so that a network across the date line is not torn apart."""
    points = checked_points(coordinates, geographic)
    if not geographic:
        return points, 1.0
    longitudes, latitudes = points.T
    options = [longitudes, (longitudes + 180) % 360 - 180, longitudes % 360]
    longitudes = min(options, key=lambda lon: round(np.ptp(lon), 6))
    middle = math.radians(latitudes.min() + latitudes.max()) / 2
    return np.column_stack([longitudes, latitudes]), 1 / max(math.cos(middle), 0.05)


def on_globe(points: Floats) -> Floats:
    """(longitude, latitude) as points in space, in km from the centre of the Earth."""
    lon, lat = np.radians(points).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return EARTH_RADIUS_KM * unit


def east_north_up(points: Floats) -> Floats:
    """The points of `on_globe`, turned to the compass directions at their middle."""
    spatial = on_globe(points)
    x, y, z = spatial.mean(axis=0)
    lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return spatial @ np.column_stack([east, np.cross(up, east), up])
