"""Incumbent and bound against time."""

from typing import TYPE_CHECKING

import numpy as np

from pyomo_mersp.plots.canvas import BOUND_COLOUR, INCUMBENT_COLOUR, axes_for, say_empty
from pyomo_mersp.search.tree.schema import check_tree

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes


def plot_progress(tree: "nx.DiGraph", ax: "Axes | None" = None) -> "Axes":
    """Draw the history that `results.tree` carries, whatever its tree_limit."""
    check_tree(tree)
    ax = axes_for(ax)
    history = np.array(tree.graph["progress"], dtype=float)
    seconds, _, incumbent, bound = np.where(np.isfinite(history), history, np.nan).T
    ax.fill_between(seconds, incumbent, bound, step="post", color="#EEEEEE", label="gap")
    for name, values, colour in (
        ("bound", bound, BOUND_COLOUR),
        ("incumbent", incumbent, INCUMBENT_COLOUR),
    ):
        if not np.isnan(values[-1]):
            label = f"{name} ({values[-1]:.6g})"
            ax.step(seconds, values, "o-", where="post", markevery=[-1], color=colour, label=label)
    if not np.isfinite(history[:, 2:]).any():
        say_empty(ax, "no finite incumbent or bound")
    ending = tree.graph["termination"].replace("_", " ")
    ax.set(xlabel="seconds", ylabel="objective", title=f"Progress of the search ({ending})")
    ax.set_xlim(left=0)
    ax.legend(frameon=False)
    return ax
