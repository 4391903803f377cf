"""From the state of a search that has ended to its result."""

import math
from typing import TYPE_CHECKING

from pyomo_mersp.search.driver.log import plural
from pyomo_mersp.search.driver.pool import OUR_FAULT
from pyomo_mersp.search.driver.result import SearchResult, Termination
from pyomo_mersp.search.driver.state import SearchState
from pyomo_mersp.search.tree.graph import fill_graph
from pyomo_mersp.search.tree.record import ROOT

if TYPE_CHECKING:
    import networkx as nx

EARLY_ENDS: dict[str | None, tuple[Termination, str]] = {
    "time_limit": ("time_limit", "Stopped by the time limit"),
    "node_limit": ("node_limit", "Stopped by the node limit"),
    "ctrl_c": ("interrupted", "Stopped by Ctrl-C"),
    "callback": ("interrupted", "Stopped by the callback"),
    "error": ("error", "Stopped by an error"),
}


def conclude(
    state: SearchState, graph: "nx.DiGraph", statistics: dict[str, float], error: Exception | None
) -> SearchResult:
    termination, message = _termination(state)
    if error is not None and termination != "unbounded":
        termination, message = "error", f"Stopped by {type(error).__name__}: {error}"
    sign = state.program.sign
    open_nodes = (node.tree_node for node in state.open_nodes())
    fill_graph(graph, state.tree, state.program, state.settings.tree_limit, open_nodes)
    graph.graph.update(
        termination=termination,
        total_nodes=state.nodes,
        incumbent=sign * state.incumbent(),
        bound=sign * state.bound,
        progress=tuple(
            (m.seconds, m.nodes, sign * m.incumbent, sign * m.bound)
            for m in state.history.milestones
        ),
    )
    root_bound = float(state.tree.records[ROOT].bound) if state.proves_global else math.inf
    solutions = state.pool.solutions()
    return SearchResult(
        termination=termination,
        message=message,
        pool=solutions[:1] if termination == "unbounded" else solutions,
        bound=state.bound,
        nodes=state.nodes,
        seconds=state.seconds,
        statistics={
            **{name: int(count) for name, count in state.counts.items()},
            "root_bound": sign * max(root_bound, state.incumbent()),
            "resumed_nodes": state.resumed_nodes,
            **statistics,
        },
        tree=graph,
    )


def _termination(state: SearchState) -> tuple[Termination, str]:
    found, wanted = len(state.pool), state.settings.solutions
    if state.incumbent() == math.inf:
        return "unbounded", "The objective is unbounded."
    if state.unproven.reason == OUR_FAULT:
        unless = ", unless assume_convex is untrue" if state.settings.assume_convex else ""
        return "unproven", (
            f"Nothing is proven: {OUR_FAULT}. This is a fault of ours{unless}. Please report it. "
            "Try presolve=False. If this run resumed a checkpoint, the next one starts afresh."
        )
    outcome = "the proof is not complete" if found else "no solution was found"
    if not state.finished:
        termination, cause = EARLY_ENDS[state.stop_reason]
        return termination, f"{cause}: {outcome}."
    if state.unproven.bound > state.cutoff():
        reason = state.unproven.reason.rstrip(".")
        return "unproven", f"A part of the search was given up, and {outcome}: {reason}."
    if not state.proves_global:
        reason = "the nonlinear part is not known to be convex, and was solved locally"
        if found:
            return "locally_optimal", f"Locally optimal: {reason}."
        return "locally_infeasible", f"No solution was found: {reason}."
    if not found:
        return "infeasible", "Proven infeasible."
    if found < wanted:
        return "optimal", f"Proven optimal. The model has only {plural(found, 'feasible subset')}."
    if wanted > 1:
        return "optimal", f"Proven optimal, with the {wanted} best subsets."
    return "optimal", "Proven optimal."
