"""The search tree, coloured by outcome."""

import math
from typing import TYPE_CHECKING

import numpy as np

from pyomo_mersp.errors import InputError
from pyomo_mersp.plots.canvas import axes_for
from pyomo_mersp.plots.fonts import families_for
from pyomo_mersp.search.tree.schema import STATUS_COLOURS, check_tree

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes

Places = dict[int, tuple[float, int]]

MARKERS = {"pruned": "X", "infeasible": "s", "folded": "^", "open": "D", "solved": "*"}
MOST_LABELLED_NODES = 60
LONGEST_LABEL = 28
LEGEND_MARKER_AREA = 50


def plot_tree(tree: "nx.DiGraph", ax: "Axes | None" = None) -> "Axes":
    """Draw `tree`, a `results.tree`, on `ax` or a new figure. A small one shows its decisions."""
    check_tree(tree)
    if len(tree) == 0:
        raise InputError("The tree is empty. Solve with a tree_limit above 0 to draw it.")
    ax = axes_for(ax, (11.0, 6.0))
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator

    places = _layout(tree)
    width = float(np.clip(8 / math.sqrt(len(tree)), 0.25, 1.0))
    segments = [(places[parent], places[node]) for parent, node in tree.edges]
    colours = [STATUS_COLOURS[tree.nodes[node]["status"]] for _, node in tree.edges]
    ax.add_collection(LineCollection(segments, colors=colours, linewidths=width, alpha=0.6))
    _draw_nodes(ax, tree, places)
    if len(tree) <= MOST_LABELLED_NODES:
        _label(ax, tree, places)
    ax.set_ylim(max(depth for _, depth in places.values()) + 0.6, -0.5)
    ax.set(xticks=[], ylabel="depth", title=_title(tree))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    return ax


def _layout(tree: "nx.DiGraph") -> Places:
    """Leaves stand side by side, and a parent above the middle of its children."""
    import networkx as nx

    places: Places = {}
    leaves = 0
    for node in nx.dfs_postorder_nodes(tree):
        below = [places[child][0] for child in tree.successors(node)]
        x = (min(below) + max(below)) / 2 if below else leaves
        leaves += not below
        places[node] = x, tree.nodes[node]["depth"]
    return places


def _draw_nodes(ax: "Axes", tree: "nx.DiGraph", places: Places) -> None:
    area = float(np.clip(700 / len(tree) ** 0.6, 3, 90))
    for status, colour in STATUS_COLOURS.items():
        nodes = [node for node, its_status in tree.nodes(data="status") if its_status == status]
        if not nodes:
            continue
        counts = np.array([max(tree.nodes[node]["count"], 1) for node in nodes])
        x, y = zip(*(places[node] for node in nodes), strict=True)
        holding = f", holding {counts.sum():,}" if status == "folded" else ""
        ax.scatter(
            x,
            y,
            s=area * (2.5 if status == "solved" else 1 + np.log10(counts)),
            color=colour,
            marker=MARKERS.get(status, "o"),
            linewidths=0,
            zorder=3,
            label=f"{status} ({len(nodes):,}{holding})",
        )
    legend = ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)
    for handle in legend.legend_handles:
        handle.set_sizes([LEGEND_MARKER_AREA])  # type: ignore[union-attr]


def _label(ax: "Axes", tree: "nx.DiGraph", places: Places) -> None:
    families = families_for(decision or "" for *_, decision in tree.edges(data="decision"))
    for parent, node, decision in tree.edges(data="decision"):
        text = decision or ""
        if len(text) > LONGEST_LABEL:
            text = f"{text[: LONGEST_LABEL - 7]}…{text[-6:]}"
        (x0, y0), (x1, y1) = places[parent], places[node]
        crowded = tree.out_degree(parent) > 2
        along = 0.7 if x1 < x0 else 0.45  # siblings at different heights cannot overlap
        ax.text(
            x1 if crowded else x0 + along * (x1 - x0),
            y1 - 0.08 if crowded else y0 + along,
            text,
            fontsize=7,
            family=families,
            ha="center",
            va="bottom" if crowded else "center",
            rotation=90 if crowded else 0,
            parse_math=False,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5},
        )


def _title(tree: "nx.DiGraph") -> str:
    ending = tree.graph["termination"].replace("_", " ")
    return f"Search tree ({ending}); nodes visited: {tree.graph['total_nodes']:,}"
