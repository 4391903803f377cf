"""Incumbent and bound against time."""

from typing import TYPE_CHECKING

import numpy as np

from pyomo_mersp.plots.canvas import (
    BOUND_COLOUR,
    INCUMBENT_COLOUR,
    axes_for,
    legend_below,
    say_empty,
)
from pyomo_mersp.search.tree.schema import check_tree

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes


def plot_progress(tree: "nx.DiGraph", ax: "Axes | None" = None) -> "Axes":
    """Draw the history in `tree`, a `results.tree` of any tree_limit, on `ax` or a new figure."""
    check_tree(tree)
    ax = axes_for(ax)
    history = np.array(tree.graph["progress"], dtype=float)
    events = np.flatnonzero(np.isfinite(history[:, 2:]).any(axis=1))
    history = history[events[0] if len(events) else 0 :]  # start-up has nothing to show
    seconds, _, incumbent, bound = np.where(np.isfinite(history), history, np.nan).T
    ax.fill_between(seconds, incumbent, bound, step="post", color="#EEEEEE", label="gap")
    for name, values, colour in (
        ("bound", bound, BOUND_COLOUR),
        ("incumbent", incumbent, INCUMBENT_COLOUR),
    ):
        if not np.isnan(values[-1]):
            label = f"{name} ({values[-1]:.6g})"
            ax.step(seconds, values, "o-", where="post", markevery=[-1], color=colour, label=label)
    if len(events) == 0:
        say_empty(ax, "no finite incumbent or bound")
    ending = tree.graph["termination"].replace("_", " ")
    ax.set(xlabel="seconds", ylabel="objective", title=f"Progress of the search ({ending})")
    ax.ticklabel_format(useOffset=False)
    legend_below(ax)
    return ax
