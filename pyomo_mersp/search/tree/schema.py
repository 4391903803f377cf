"""The attributes of `results.tree`, which docs/search-tree.md explains."""

from typing import Any

from pyomo_mersp.errors import InputError

SCHEMA_VERSION = 1

NODE_ATTRIBUTES = (
    "status",
    "bound",
    "bound_name",
    "depth",
    "order",
    "incumbent",
    "psi",
    "fixed_in",
    "fixed_out",
    "count",
    "subtree_size",
    "finished",
)
EDGE_ATTRIBUTES = ("kind", "block", "label", "value", "decision")

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
STATUS_COLOURS = {
    "branched": "#999999",
    "pruned": "#D55E00",
    "infeasible": "#CC79A7",
    "folded": "#56B4E9",
    "open": "#E69F00",
    "solved": "#009E73",
}


def check_tree(tree: Any) -> None:
    attributes = getattr(tree, "graph", None)
    if not isinstance(attributes, dict) or attributes.get("schema_version") != SCHEMA_VERSION:
        raise InputError(
            f"This {type(tree).__name__} is not a search tree. Pass results.tree from mersp_bb, "
            "or what pyomo_mersp.trees.read_tree returns."
        )
