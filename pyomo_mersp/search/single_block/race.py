"""Who treats a subproblem: the kernel, or one of the registry's bounds.

A subproblem stays with whoever made it. A heavy bound takes one over by leaving a much smaller
gap, and the kernel by finishing it at little more than a heavy node's cost. Every challenger has a
balance of nominal seconds, which wins raise and losses lower. It may try as long as its debt is a
small share of the whole effort. The kernel has a balance for each size of subproblem.
"""

import math
from collections import defaultdict
from functools import partial

from pyomo_mersp.bounds.registry import Method, search_methods
from pyomo_mersp.search.core.costs import enumeration_seconds
from pyomo_mersp.search.core.heavy import MAX_RACED, WINNING_GAP_RATIO, cost
from pyomo_mersp.search.explorer import (
    Allowance,
    Evaluation,
    Link,
    Outcome,
    Subproblem,
    single_visit,
)
from pyomo_mersp.search.single_block.goal import Goal
from pyomo_mersp.search.single_block.heavy_bounds import HeavyBounds, HeavyResult
from pyomo_mersp.search.single_block.reduction import Reduced
from pyomo_mersp.search.single_block.slices import run_slice
from pyomo_mersp.search.single_block.workspace import Workspace

SHARE_FOR_LOSSES = 0.01
PATIENCE = 1.5  # the cheaper runner first gets so many times the cost of the dearer one
# In heavy nodes: no challenge is made where enumeration costs less than the first number, and no
# subproblem is left to it where it costs more than the second.
FEWEST_NODES, MOST_NODES = 300, 3000
SHRUNK = 0.7  # the share of a large node's variables that is left when fixing has paid


class Race:
    """Threads share one without a lock: what it learns only steers the search."""

    def __init__(self, goal: Goal) -> None:
        self._goal, self._bounds = goal, HeavyBounds(goal)
        self._methods = search_methods(goal.problem.criterion, goal.problem.regime)
        self._balance: dict[str | int, float] = defaultdict(float)

    def run(
        self,
        workspace: Workspace,
        node: Reduced,
        subproblem: Subproblem,
        effort: float,
        allowance: Allowance,
        link: Link,
    ) -> Outcome:
        """One slice, after so much `effort` in all. `node` is in the original form."""
        run_kernel = partial(run_slice, workspace, self._goal, node, link=link)
        if not (runners := self.runners(subproblem, node, effort)):
            return run_kernel(subproblem, allowance)
        trial, rival, m = None, math.inf, len(node.variables)
        if patience := self._kernel_effort(runners, subproblem, node, effort):
            brief = allowance._replace(effort=patience)
            trial = run_kernel(subproblem._replace(bound=math.inf), brief)
            saved = 0.0 if trial.unfinished else patience
            self._balance[_size_class(node)] += saved - trial.effort
            if not trial.unfinished or link.should_stop():
                return trial
            rival, effort = workspace.open_bound() - node.base, effort + trial.effort
        runners = [method for method in runners if _entry_fee(method, subproblem, m) <= effort]
        results, leader = self._bound(runners, subproblem, node, rival, link)

        bound = min([subproblem.bound, *(result.in_objective for result in results)])
        bounded = subproblem._replace(bound=bound)
        if leader is not None:
            evaluation = self._bounds.evaluation(leader, subproblem, node)
            outcome = single_visit(subproblem, evaluation, allowance, link)
            outcome.effort = trial.effort if trial else 0.0
        elif trial is not None:
            outcome = trial
            outcome.unfinished = [c._replace(bound=min(c.bound, bound)) for c in trial.unfinished]
        elif link.should_stop():
            outcome = single_visit(bounded, Evaluation("open", bound), allowance, link)
        else:
            outcome = run_kernel(bounded, allowance)
        outcome.effort += sum(result.effort for result in results)
        if results:
            outcome.counts["heavy bounds"] = 1
        return outcome

    def runners(self, subproblem: Subproblem, node: Reduced, effort: float) -> list[Method]:
        """The bound that holds the subproblem, if any, and then those that may challenge."""
        m, problem, hint = len(node.variables), self._goal.problem, subproblem.hint
        if not 0 < node.picks < m:
            return []
        enumerating = enumeration_seconds(m, node.picks)
        # With few targets for each pick, the kernel's hNLP bound is as good as a plain one.
        is_crowded = not problem.criterion.conditional or problem.targets > 2 * subproblem.size
        holder, challengers = [], []
        for method in (method for method in self._methods if m <= method.largest):
            if hint is not None and method.name == hint.method:
                holder += [method] * (method.cost(m) < enumerating)
            elif m > MAX_RACED and not method.refines:
                challengers += [method] * (hint is None and cost(method, m, False) < enumerating)
            elif method.refines or (is_crowded and hint is None):
                is_worth = FEWEST_NODES * method.cost(m) < enumerating
                challengers += [method] * (is_worth and self._may_try(method.name, effort))
        return holder + challengers

    def _may_try(self, runner: str | int, effort: float) -> bool:
        return self._balance[runner] + SHARE_FOR_LOSSES * effort >= 0

    def _kernel_effort(
        self, runners: list[Method], subproblem: Subproblem, node: Reduced, effort: float
    ) -> float:
        """What it gets first. Where it holds the subproblem, that is at least one node."""
        m, is_held = len(node.variables), subproblem.hint is not None
        if m > MAX_RACED:
            return 0.0
        due = 0.0 if is_held else max(_entry_fee(runners[0], subproblem, m) - effort, 1e-9)
        if self._may_try(_size_class(node), effort):
            return max(due, PATIENCE * cost(runners[0], m, is_held))
        return due

    def _bound(
        self,
        runners: list[Method],
        subproblem: Subproblem,
        node: Reduced,
        rival: float,
        link: Link,
    ) -> tuple[list[HeavyResult], HeavyResult | None]:
        """Every result, and the one that takes the node unless the kernel does. `rival` is the
        kernel's bound, less the node's base."""
        results: list[HeavyResult] = []
        leader, m = None, len(node.variables)
        for method in runners:
            is_dear = method.refines and m > MAX_RACED
            if is_dear and leader and leader.survivors(node.picks) < SHRUNK * m:
                break  # it will cost far less on those
            known = min([rival, *(result.bound.value for result in results)])
            result = self._bounds.compute(method, subproblem, node, known, link)
            results.append(result)
            if leader is None:
                wins = result.gap < WINNING_GAP_RATIO * (rival - result.target)
            else:
                wins = result.gap < (WINNING_GAP_RATIO if method.refines else 1) * leader.gap
            if wins and (m > MAX_RACED or self._beats_enumeration(result, node)):
                leader = result
            if result.gap <= 0:
                break
        for result in results:
            if not result.is_warm:
                self._balance[result.method.name] += result.effort * (1 if result is leader else -1)
        return results, leader

    def _beats_enumeration(self, result: HeavyResult, node: Reduced) -> bool:
        """Closing a gap of g nats takes about 4^g nodes."""
        m, gap = len(node.variables), result.gap / self._goal.block.instance.unit
        nodes = min(4 ** min(gap, 50), MOST_NODES)
        return nodes * result.method.cost(m) < enumeration_seconds(m, node.picks)


def _entry_fee(method: Method, subproblem: Subproblem, m: int) -> float:
    """The effort that the kernel gets before a refining bound challenges, so that easy problems
    neither wait for it nor compile it."""
    holds = subproblem.hint is not None and subproblem.hint.method == method.name
    return cost(method, m, False) if method.refines and not holds and m <= MAX_RACED else 0.0


def _size_class(node: Reduced) -> int:
    return int(4 * math.log2(math.comb(len(node.variables), node.picks).bit_length()))
