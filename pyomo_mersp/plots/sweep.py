"""The best objective against the number of sites."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_mersp.errors import InputError
from pyomo_mersp.plots.canvas import BOUND_COLOUR, INCUMBENT_COLOUR, axes_for, say_empty

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_sweep(entries: Iterable[Any], ax: "Axes | None" = None) -> "Axes":
    """Draw the `entries` of size_sweep on `ax` or a new figure. An unproven size is hollow."""
    ordered = sorted(entries, key=lambda entry: entry.size)
    if not ordered:
        raise InputError("The sweep is empty. Pass what size_sweep returns for at least one size.")
    ax = axes_for(ax)
    from matplotlib.ticker import MaxNLocator

    sizes = np.array([entry.size for entry in ordered])
    values = _finite([entry.objective for entry in ordered])
    bounds = _finite([entry.bound for entry in ordered])
    statuses = np.array([entry.status for entry in ordered])
    proven = statuses == "optimal"
    unproven = ~proven & ~np.isnan(values)
    bounded = ~proven & ~np.isnan(bounds)

    ax.plot(sizes, values, color=INCUMBENT_COLOUR, linewidth=1)
    ax.vlines(sizes[unproven], values[unproven], bounds[unproven], BOUND_COLOUR, linewidth=1)
    _mark(ax, sizes[proven], values[proven], "proven optimal", "o", INCUMBENT_COLOUR)
    _mark(ax, sizes[unproven], values[unproven], "best found", "o", INCUMBENT_COLOUR, mfc="white")
    _mark(ax, sizes[bounded], bounds[bounded], "bound", "_", BOUND_COLOUR)
    for status, marker in (("infeasible", "x"), ("unbounded", "^")):
        these = sizes[statuses == status]
        along_the_axis = ax.get_xaxis_transform()
        _mark(ax, these, these * 0 + 0.03, status, marker, "#555555", transform=along_the_axis)

    ax.set(xlabel="size", ylabel="objective", title="Best objective for each size")
    ax.set_xlim(sizes[0] - 0.5, sizes[-1] + 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(color="#EEEEEE")
    ax.set_axisbelow(True)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    else:
        say_empty(ax, "no size was solved")
    return ax


def _finite(values: list[float | None]) -> np.ndarray:
    array = np.array(values, dtype=float)
    return np.where(np.isfinite(array), array, np.nan)


def _mark(
    ax: "Axes", x: np.ndarray, y: np.ndarray, label: str, marker: str, colour: str, **style: Any
) -> None:
    if len(x):
        ax.plot(x, y, marker, color=colour, label=label, **style)
