"""A map of the chosen, unchosen and target sites."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_mersp.data.geometry import projected
from pyomo_mersp.plots.canvas import BOUND_COLOUR, INCUMBENT_COLOUR, axes_for, legend_below
from pyomo_mersp.plots.coast import draw_coastlines
from pyomo_mersp.plots.field import draw_field
from pyomo_mersp.plots.fonts import columns_taken, families_for
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.labels import positions_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LABELLED_SITES = 60
MOST_STARRED_TARGETS = 20
_MOST_RINGS_ON_A_FIELD = 500  # more would hide it
_Style = dict[str, Any]
_SPECK: _Style = {"marker": ".", "s": 40, "color": BOUND_COLOUR, "alpha": 0.5, "linewidths": 0}
_RING: _Style = {"facecolors": "white", "edgecolors": "#777777", "linewidths": 0.8, "zorder": 2}
_STAR: _Style = {"marker": "*", "s": 220, "color": BOUND_COLOUR, "edgecolors": "white", "zorder": 2}
_DISC: _Style = {"s": 70, "color": INCUMBENT_COLOUR, "edgecolors": "white", "zorder": 2.5}
_FONT_SIZE = 8
_CROSSING_COST = 2000
_DIRECTIONS = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)]
_REACHES = (7, 20, 36)  # in points; beyond the first, a line joins the name to its site


def plot_sites(
    coordinates: Mapping[Any, tuple[float, float]],
    selected: Iterable[Hashable],
    targets: Iterable[Hashable] = (),
    *,
    names: Mapping[Any, str] | None = None,
    geographic: bool = False,
    deviations: Mapping[Any, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the sites in `coordinates`, a dict by label, on `ax` or a new figure. Up to 60 of the
    `selected` and 20 `targets` are named.

    With `geographic`, coordinates are (longitude, latitude), and the `maps` extra adds coastlines.
    `names` replaces labels on the map. `deviations`, the remaining standard deviation by label, is
    drawn as a field, in place of the markers of the targets that it covers.
    """
    labels = tuple(coordinates)
    points, aspect = projected([coordinates[label] for label in labels], geographic)
    chosen = positions_of(selected, labels, "selected sites (each needs coordinates)")
    wanted = positions_of(targets, labels, "targets (each needs coordinates)")
    levels = {} if deviations is None else dict(deviations.items())
    coloured = positions_of(levels, labels, "deviations (each needs coordinates)")
    others = sorted(set(range(len(labels))).difference(chosen, wanted))
    wanted = sorted(set(wanted).difference(coloured))
    ax = axes_for(ax, (8.0, 7.0))
    if coloured:
        values = np.array([levels[labels[site]] for site in coloured], dtype=float)
        draw_field(ax, points[coloured], values, aspect, "remaining standard deviation")
        others = others if len(others) <= _MOST_RINGS_ON_A_FIELD else []
    if geographic:
        draw_coastlines(ax, points)
    starred = wanted if len(wanted) <= MOST_STARRED_TARGETS else []
    for role, sites, style in (
        (
            "not chosen",
            others,
            _RING | {"s": 9 if coloured and len(others) > MOST_LABELLED_SITES else 22},
        ),
        ("chosen", chosen, _DISC),
        ("target", wanted, _STAR if starred else _SPECK),
    ):
        if sites:
            ax.scatter(*points[sites].T, label=f"{role} ({len(sites):,})", **style)
    _frame(ax, aspect, geographic, margin=0.04 if coloured else 0.12)
    colours = dict.fromkeys(starred, BOUND_COLOUR)
    colours |= dict.fromkeys(chosen if len(chosen) <= MOST_LABELLED_SITES else (), INCUMBENT_COLOUR)
    texts = [str((names or {}).get(labels[site], labels[site])) for site in colours]
    _place_names(ax, points[[*colours, *others]], texts, list(colours.values()))
    return ax


def _frame(ax: "Axes", aspect: float, geographic: bool, margin: float) -> None:
    ax.set(xlabel="longitude" if geographic else "x", ylabel="latitude" if geographic else "y")
    ax.use_sticky_edges = False
    ax.margins(margin)
    ax.set_aspect(aspect, adjustable="datalim")
    ax.grid(color="#EEEEEE")
    ax.set_axisbelow(True)
    if ax.get_legend_handles_labels()[0]:
        legend_below(ax)


def _place_names(ax: "Axes", points: Floats, texts: list[str], colours: list[str]) -> None:
    """Name the first points, each where it covers least of the other names and the sites."""
    named, families = slice(len(texts)), families_for(texts)
    figure: Any = ax.figure
    figure.draw_without_rendering()  # settles the scale
    spots = ax.transData.transform(points) * 72 / figure.dpi
    radii, weights = np.full((len(spots), 1), 2.5), np.ones(len(spots))
    radii[named], weights[named] = 6.0, 20.0
    boxes = np.hstack([spots - radii, spots + radii])
    for site, text in enumerate(texts):
        half = np.array([0.31 * _FONT_SIZE * columns_taken(text), 0.6 * _FONT_SIZE])
        crowded = (np.hypot(*(spots[named] - spots[site]).T) < _REACHES[1]).sum() > 1
        reaches = _REACHES[1:] if crowded else _REACHES
        options = [(reach, np.array(way)) for reach in reaches for way in _DIRECTIONS]
        centres = [spots[site] + way * (reach + half) for reach, way in options]
        places = [np.concatenate([centre - half, centre + half]) for centre in centres]
        costs = [
            _overlap(place, boxes) @ weights
            + 4 * reach
            + _CROSSING_COST * _sites_crossed(spots[named] - spots[site], reach * way)
            for place, (reach, way) in zip(places, options, strict=True)
        ]
        best = int(np.argmin(costs))
        boxes, weights = np.vstack([boxes, places[best]]), np.append(weights, 20.0)
        _write_name(ax, points[site], text, *options[best], color=colours[site], family=families)


def _overlap(box: Floats, boxes: Floats) -> Floats:
    extent = np.minimum(box[2:], boxes[:, 2:]) - np.maximum(box[:2], boxes[:, :2])
    return np.maximum(extent, 0).prod(axis=1)


def _sites_crossed(offsets: Floats, line: Floats) -> int:
    """How many other sites lie on the line to a name, and so would seem to bear it."""
    along = offsets @ line / (line @ line)
    aside = np.hypot(*(offsets - np.minimum(along, 1)[:, None] * line).T)
    return int(((along > 0) & (aside < 6)).sum())


def _write_name(ax: "Axes", point: Floats, text: str, reach: int, way: Any, **font: Any) -> None:
    line = {"arrowstyle": "-", "color": "#555555", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 3}
    ax.annotate(
        text,
        (point[0], point[1]),
        (reach * way[0], reach * way[1]),
        textcoords="offset points",
        ha=("center", "left", "right")[way[0]],
        va=("center", "bottom", "top")[way[1]],
        fontsize=_FONT_SIZE,
        parse_math=False,
        arrowprops=line if reach > _REACHES[0] else None,
        bbox={"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.8, "linewidth": 0},
        **font,
    )
