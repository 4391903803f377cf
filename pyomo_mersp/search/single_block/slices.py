"""One slice of the single-block search, from a loaded node to an Outcome."""

import math

from pyomo_mersp.search.core.costs import CYCLES_PER_CALL, CYCLES_PER_SECOND
from pyomo_mersp.search.core.transfer import (
    record_open_node,
)
from pyomo_mersp.search.explorer import (
    Allowance,
    Link,
    Outcome,
    Subproblem,
)
from pyomo_mersp.search.single_block.goal import Goal, offer
from pyomo_mersp.search.single_block.reduction import Reduced, in_best_form
from pyomo_mersp.search.single_block.workspace import Workspace


def run_slice(
    workspace: Workspace,
    goal: Goal,
    node: Reduced,
    subproblem: Subproblem,
    allowance: Allowance,
    link: Link,
) -> Outcome:
    node = in_best_form(goal.problem, node)
    size, control, outcome = subproblem.size, workspace.control, Outcome()
    # Inside the kernel, a bound is as computed. The margin for rounding is added on the way out.
    inside = subproblem._replace(bound=goal.to_goal(subproblem.bound) - node.rounding)
    workspace.load(node, inside, goal.problem.criterion.single, allowance.record)

    def outside(bound: float, state: bytes = subproblem.state) -> float:
        return min(goal.to_objective(bound + node.rounding, state, size), subproblem.bound)

    work_limit, more = max(1, int(allowance.effort * CYCLES_PER_SECOND)), True
    while more:
        cutoff, incumbent = link.cutoff(), link.incumbent()
        if goal.block.weight == 0:
            workspace.arrays.row_limits[:] = goal.limits_at(cutoff)
        pause = min(work_limit, int(control["work"]) + CYCLES_PER_CALL)
        more = workspace.advance(
            goal.threshold(cutoff, size) - node.rounding, pause, allowance.nodes
        )
        for value, subset in workspace.hits():
            if not value + node.rounding <= goal.threshold(link.cutoff(), size):
                offer(goal.block, subset, link)
        if allowance.record:
            known = len(outcome.records)
            outcome.records += workspace.records(known, subproblem.state, incumbent, outside)
        more = more and control["work"] < work_limit and control["nodes"] < allowance.nodes
        more = more and not link.should_stop()

    for parent, decided, child in workspace.open_nodes(size):
        feasible = size in goal.sizes(child.state)
        bound = outside(child.bound, child.state) if feasible else -math.inf
        outcome.unfinished.append(child._replace(bound=bound))
        if allowance.record:
            record_open_node(outcome, parent, decided, outcome.unfinished[-1], incumbent)
    outcome.nodes = int(control["nodes"])
    loading = 6e5 + 60 * len(node.variables) ** 2
    outcome.effort = (int(control["work"]) + loading) / CYCLES_PER_SECOND
    outcome.counts = workspace.counts()
    return outcome
