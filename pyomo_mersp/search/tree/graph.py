"""The tree record as the graph that users see. docs/search-tree.md states the schema."""

import heapq
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from pyomo_mersp.problem.program import Program
from pyomo_mersp.search.tree.naming import Names
from pyomo_mersp.search.tree.record import ROOT, TreeRecord
from pyomo_mersp.search.tree.schema import EDGE_ATTRIBUTES, SCHEMA_VERSION

if TYPE_CHECKING:
    import networkx as nx


def empty_graph(program: Program) -> "nx.DiGraph":
    import networkx as nx

    sense = "maximize" if program.sign > 0 else "minimize"
    return nx.DiGraph(schema_version=SCHEMA_VERSION, sense=sense)


def fill_graph(
    graph: "nx.DiGraph",
    tree: TreeRecord,
    program: Program,
    limit: int | None,
    open_nodes: Iterable[int],
) -> None:
    """Add at most `limit` nodes. A node counts those of its descendants that are left out."""
    if limit == 0:
        return
    sizes = _subtree_sums(tree, tree.counts)
    open_below = _open_below(tree, open_nodes)
    shown = _nodes_to_show(tree, sizes, limit)
    counts = {node: sizes[node] for node in shown}
    for node in shown[1:]:
        counts[tree.records[node].parent] -= sizes[node]
    parents = {tree.records[node].parent for node in shown}
    numbers = {node: number for number, node in enumerate(shown)}
    depths = {-1: -1}
    names = Names(program)
    for node in shown:
        record = tree.records[node]
        depths[node] = depths[record.parent] + 1
        folded = node in tree.folded or (counts[node] > 1 and node not in parents)
        attributes: dict[str, Any] = {
            "status": "folded" if folded else record.status,
            "bound": program.sign * float(record.bound),
            "bound_name": record.bound_name,
            "depth": depths[node],
            "order": int(record.order) if record.order >= 0 else None,
            "incumbent": program.sign * float(record.incumbent),
            "psi": None if math.isnan(record.psi) else float(record.psi),
            "fixed_in": names.labels(record.fixed_in),
            "fixed_out": names.labels(record.fixed_out),
            "count": int(counts[node]),
            "subtree_size": int(sizes[node]),
            "finished": not open_below[node],
        }
        graph.add_node(numbers[node], **attributes)
        if node != ROOT:
            edge = (
                names.edge(record.decision) if record.decision else dict.fromkeys(EDGE_ATTRIBUTES)
            )
            graph.add_edge(numbers[record.parent], numbers[node], **edge)


def _subtree_sums(tree: TreeRecord, values: list[int]) -> list[int]:
    sums = list(values)
    for node in range(len(sums) - 1, ROOT, -1):
        sums[tree.records[node].parent] += sums[node]
    return sums


def _open_below(tree: TreeRecord, open_nodes: Iterable[int]) -> list[int]:
    marks = [0] * len(tree.records)
    for node in open_nodes:
        marks[node] = 1
    return _subtree_sums(tree, marks)


def _nodes_to_show(tree: TreeRecord, sizes: list[int], limit: int | None) -> list[int]:
    """Unfold the largest subtree until the limit is met. Unvisited nodes get what room is left."""
    if limit is None or len(sizes) <= limit:
        return list(range(len(sizes)))
    children: list[list[int]] = [[] for _ in sizes]
    for node in range(ROOT + 1, len(sizes)):
        children[tree.records[node].parent].append(node)
    shown, unvisited = [ROOT], []
    largest = [(-sizes[ROOT], ROOT)]
    while largest and len(shown) < limit:
        for child in sorted(children[heapq.heappop(largest)[1]], key=lambda c: -sizes[c]):
            if sizes[child]:
                shown.append(child)
                heapq.heappush(largest, (-sizes[child], child))
            else:
                unvisited.append(child)
    return sorted((shown + unvisited)[:limit])
