"""Values at many places, drawn as a coloured surface."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_mersp.problem.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 700  # along the longer side, for scattered places
_LEAST_FILLED_GRID = 0.25


def draw_field(ax: "Axes", points: Floats, values: Floats, aspect: float, label: str) -> None:
    """Each place colours its own cell, so nothing is interpolated. Of several values at one
    place, as at several depths, the largest shows."""
    largest_first = np.argsort(-values)
    points, kept = np.unique(points[largest_first], axis=0, return_index=True)
    values = values[largest_first][kept]
    x, y, cells = _on_grid(points, values) or _by_nearest(points, values, aspect)
    surface = ax.pcolormesh(x, y, cells, shading="nearest", cmap="YlOrBr", rasterized=True)
    ax.figure.colorbar(surface, ax=ax, label=label, shrink=0.8)


def _on_grid(points: Floats, values: Floats) -> tuple[Any, Any, Any] | None:
    """For an evenly spaced grid, which may have holes or a ragged edge."""
    axes, indices = [], []
    for coordinates in points.T:
        axis, index = np.unique(coordinates, return_inverse=True)
        steps = np.diff(axis) / np.diff(axis).min(initial=np.inf)
        spans = np.where(steps > 1.5, steps.round(), 1)  # over rows that are masked throughout
        if not 0 < spans.sum() < 4 * len(points) or (abs(steps - spans)[spans > 1] > 0.05).any():
            return None
        slots = np.append(0, spans.cumsum()).astype(int)
        axes.append(np.interp(np.arange(slots[-1] + 1), slots, axis))
        indices.append(slots[index])
    (x, y), (columns, rows) = axes, indices
    if len(points) < _LEAST_FILLED_GRID * len(x) * len(y):
        return None
    cells = np.full((len(y), len(x)), np.nan)
    cells[rows, columns] = values
    return x, y, cells


def _by_nearest(points: Floats, values: Floats, aspect: float) -> tuple[Any, Any, Any]:
    """A pixel takes the value of the nearest place, unless that is unusually far away."""
    from scipy.spatial import KDTree

    tree = KDTree(points * (1, aspect))
    reach = 1.0
    if len(points) > 1:
        spacing = np.median(tree.query(tree.data, [min(len(points), 4)])[0])
        reach = min(1.3 * spacing, 0.2 * (tree.maxes - tree.mins).max())
    low, high = tree.mins - reach, tree.maxes + reach
    step = (high - low).max() / _PIXELS
    x, y = (np.arange(start, stop + step, step) for start, stop in zip(low, high, strict=True))
    pixels = np.stack(np.meshgrid(x, y), axis=-1)
    nearest = tree.query(pixels, distance_upper_bound=max(reach, 2 * step))[1]
    return x, y / aspect, np.append(values, np.nan)[nearest]
