"""What every plot shares."""

from typing import TYPE_CHECKING

from pyomo_mersp.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INCUMBENT_COLOUR = "#0072B2"
BOUND_COLOUR = "#D55E00"


def axes_for(ax: "Axes | None", size: tuple[float, float] = (7.0, 4.5)) -> "Axes":
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def say_empty(ax: "Axes", reason: str) -> None:
    ax.text(0.5, 0.5, reason, ha="center", va="center", transform=ax.transAxes)


def legend_below(ax: "Axes") -> None:
    """The padding clears the axis label, whatever the height of the axes."""
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.2, ncols=3, frameon=False
    )
