"""The explorer that runs the compiled search."""

import math
import threading
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.conditioning import REGULARISATION_ADVICE
from pyomo_mersp.search.explorer import (
    ANY_SIZE,
    FREE,
    IN,
    OUT,
    SIZE_DECISION,
    Allowance,
    Decision,
    Evaluation,
    Link,
    Outcome,
    Subproblem,
    single_visit,
)
from pyomo_mersp.search.settings import Settings
from pyomo_mersp.search.single_block.goal import Goal, positions, with_state
from pyomo_mersp.search.single_block.heavy_bounds import HeavyBounds, cost, has_bye
from pyomo_mersp.search.single_block.heuristic import Heuristic
from pyomo_mersp.search.single_block.infeasibility import FeasibilityCheck
from pyomo_mersp.search.single_block.kernel.costs import MAX_ENUMERATED_SUBSETS
from pyomo_mersp.search.single_block.model import SingleBlock
from pyomo_mersp.search.single_block.quick_bound import quick_bounds
from pyomo_mersp.search.single_block.reduction import (
    Reduced,
    conditioned,
    dependent_variable,
)
from pyomo_mersp.search.single_block.slices import run_slice
from pyomo_mersp.search.single_block.workspace import Workspace

FEW_DEPENDENCIES = 3  # branching removes so many sooner than the original form's bound would
FIRST_HEURISTIC_ROUNDS = 5
THOROUGH_HEURISTIC_ROUNDS = 2000
HEURISTIC_SHARE = 0.025
MANY_CANDIDATES = 600  # with more, a proof is unlikely and the heuristic gets half the effort


class CompiledExplorer:
    threaded = True
    proves_global = True

    def __init__(self, block: SingleBlock, settings: Settings) -> None:
        self._block, self._settings = block, settings
        self._local = threading.local()
        self._heuristic_lock = threading.Lock()
        self._effort = 0.0
        self._feasibility = FeasibilityCheck(block)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._block, self._settings)

    @cached_property
    def _goal(self) -> Goal:
        return Goal(self._block)

    @cached_property
    def _heuristic(self) -> Heuristic:
        return Heuristic(self._block, self._goal.offer)

    @cached_property
    def _heavy_bounds(self) -> HeavyBounds:
        return HeavyBounds(self._goal)

    @property
    def _workspace(self) -> Workspace:
        if not hasattr(self._local, "workspace"):
            n = self._block.instance.n
            self._local.workspace = Workspace(n, self._goal.rows, self._goal.limits)
        return self._local.workspace

    def prepare(self) -> float:
        return self._heuristic.prepare() + self._workspace.prepare()

    def start(self, warm_starts: Sequence[Floats], link: Link) -> Subproblem:
        goal, heuristic = self._goal, self._heuristic
        state = goal.root_state(self._settings.solutions == 1)
        if state is None or not (sizes := goal.sizes(state)):
            return Subproblem(self._block.state, -math.inf)
        if link.should_stop():
            heuristic.offer_best_singles(link)
        bounds = quick_bounds(goal, state, sizes)
        bound = max(goal.to_objective(b, state, s) for b, s in zip(bounds, sizes, strict=True))
        for x in warm_starts:
            goal.offer(np.flatnonzero(np.asarray(x) > 0.5), link)
        one_round = heuristic.round_effort()
        # A fifth of a round builds a large subset, and more would only delay the search.
        longest = 0.2 + one_round / 5
        heuristic.run(min(FIRST_HEURISTIC_ROUNDS * one_round, longest), link)
        for x in warm_starts:
            heuristic.restart_from(x)
            heuristic.run(min(one_round, longest), link)
        if link.incumbent() == -math.inf:
            heuristic.offer_best_singles(link)
        if goal.problem.regime == "degenerate":
            self._require_few_subsets(state, sizes, link)
        return Subproblem(state, bound, sizes[0] if len(sizes) == 1 else ANY_SIZE)

    def explore(self, subproblem: Subproblem, allowance: Allowance, link: Link) -> Outcome:
        self._improve_incumbent(link)
        if link.should_stop():
            return single_visit(subproblem, Evaluation("open", subproblem.bound), allowance, link)
        outcome = self._search(subproblem, allowance, link)
        self._effort += outcome.effort
        return outcome

    def _search(self, subproblem: Subproblem, allowance: Allowance, link: Link) -> Outcome:
        goal, state = self._goal, subproblem.state
        if link.cutoff() == -math.inf and self._feasibility.rules_out(subproblem, self._effort):
            return single_visit(subproblem, Evaluation("infeasible"), allowance, link)
        if subproblem.size == ANY_SIZE:
            return single_visit(subproblem, self._branch_on_size(subproblem), allowance, link)
        node = None
        if subproblem.size in goal.sizes(state):
            chosen, free = positions(state, IN), positions(state, FREE)
            node = conditioned(goal.problem, goal.slopes, chosen, free, subproblem.size)
        if node is None:
            return single_visit(subproblem, Evaluation("infeasible"), allowance, link)
        if goal.problem.regime == "singular" and node.picks > FEW_DEPENDENCIES:
            variable = dependent_variable(node, FEW_DEPENDENCIES)
            if variable is not None:
                return single_visit(subproblem, _branch_on(variable, subproblem), allowance, link)
        if methods := self._heavy_bounds.due(subproblem, node, self._effort):
            return self._race(methods, node, subproblem, allowance, link)
        return run_slice(self._workspace, goal, node, subproblem, allowance, link)

    def _race(
        self,
        methods: list[str],
        node: Reduced,
        subproblem: Subproblem,
        allowance: Allowance,
        link: Link,
    ) -> Outcome:
        """Give the kernel and the heavy bounds the same effort, and go on with the better."""
        effort = cost(methods, len(node.variables))
        trial = allowance._replace(effort=0 if has_bye(subproblem) else effort)
        on_its_own = subproblem._replace(bound=math.inf)
        outcome = run_slice(self._workspace, self._goal, node, on_its_own, trial, link)
        if not outcome.unfinished or link.should_stop():
            return outcome
        rival = max(child.bound for child in outcome.unfinished)
        effort += outcome.effort
        verdict = self._heavy_bounds.challenge(methods, subproblem, node, rival, link)
        if isinstance(verdict, Evaluation):
            outcome = single_visit(subproblem, verdict, allowance, link)
        else:
            outcome.unfinished = [
                c._replace(bound=min(c.bound, verdict)) for c in outcome.unfinished
            ]
        outcome.effort = effort
        outcome.counts["heavy bounds"] = 1
        return outcome

    def _branch_on_size(self, subproblem: Subproblem) -> Evaluation:
        goal, state = self._goal, subproblem.state
        sizes = goal.sizes(state)
        children = [
            (
                Decision(SIZE_DECISION, size),
                Subproblem(state, goal.to_objective(b, state, size), size),
            )
            for size, b in zip(sizes, quick_bounds(goal, state, sizes), strict=True)
        ]
        return Evaluation("branched" if children else "infeasible", children=children)

    def _improve_incumbent(self, link: Link) -> None:
        """Give the heuristic its share of the effort so far. A long search earns a long one."""
        if not self._heuristic_lock.acquire(blocking=False):
            return
        try:
            heuristic = self._heuristic
            thorough = THOROUGH_HEURISTIC_ROUNDS * heuristic.round_effort()
            share = 1.0 if self._block.instance.n > MANY_CANDIDATES else HEURISTIC_SHARE
            due = min(share * self._effort, thorough + 0.005 * self._effort) - heuristic.effort
            if due > heuristic.round_effort():
                heuristic.run(due, link)
        finally:
            self._heuristic_lock.release()

    def _require_few_subsets(self, state: bytes, sizes: range, link: Link) -> None:
        free, chosen = state.count(FREE), state.count(IN)
        count = sum(math.comb(free, size - chosen) for size in sizes)
        if count <= MAX_ENUMERATED_SUBSETS or link.should_stop():
            return
        self._heuristic.run(0.2, link)  # one unbounded subset would settle it
        if link.incumbent() < math.inf:
            cause = self._goal.problem.criterion.unbounded_matrices
            raise InputError(
                f"No upper bound exists for this singular problem: {cause}. Its "
                f"10^{math.log10(count):.0f} subsets are too many to try one by one (the limit "
                f"is {MAX_ENUMERATED_SUBSETS:.0e}). {REGULARISATION_ADVICE}"
            )


def _branch_on(variable: int, subproblem: Subproblem) -> Evaluation:
    children = [
        (
            Decision(variable, value),
            subproblem._replace(state=with_state(subproblem.state, [variable], value)),
        )
        for value in (IN, OUT)
    ]
    return Evaluation("branched", children=children)
