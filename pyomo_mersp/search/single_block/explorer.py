"""The explorer that runs the single-block search."""

import math
import threading
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from pyomo_mersp.errors import InputError
from pyomo_mersp.numerics.jit.compilation import make_ready
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.conditioning import REGULARISATION_ADVICE
from pyomo_mersp.search.core.costs import MAX_ENUMERATED_SUBSETS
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
from pyomo_mersp.search.single_block.goal import Goal, offer, positions, with_state
from pyomo_mersp.search.single_block.heuristic import Heuristic
from pyomo_mersp.search.single_block.infeasibility import FeasibilityCheck
from pyomo_mersp.search.single_block.kernel.depth_first import advance
from pyomo_mersp.search.single_block.kernel.tabu import wander
from pyomo_mersp.search.single_block.model import SingleBlock
from pyomo_mersp.search.single_block.quick_bound import quick_bounds
from pyomo_mersp.search.single_block.race import Race
from pyomo_mersp.search.single_block.reduction import (
    conditioned,
    dependent_variable,
)
from pyomo_mersp.search.single_block.workspace import Workspace

FEW_DEPENDENCIES = 3  # branching removes so many sooner than the original form's bound would
FIRST_HEURISTIC_ROUNDS = 5
THOROUGH_HEURISTIC_ROUNDS = 2000
HEURISTIC_SHARE, SHORTEST_HEURISTIC_RUN = 0.025, 0.002
# A proof is unlikely with more free variables than the first number; or than the second, and a gap
# above one nat. The heuristic then gets half the effort, until it has long stopped improving.
MANY_CANDIDATES, MANY_WITH_A_WIDE_GAP = 600, 200
IDLE_ROUNDS, IDLE_FACTOR = 200, 4


class SingleBlockExplorer:
    name = "single-block"
    threaded = True
    proves_global = True

    def __init__(self, block: SingleBlock, settings: Settings) -> None:
        self._block, self._settings = block, settings
        self._local = threading.local()
        self._heuristic_lock = threading.Lock()
        self._effort = self._improved_at = 0.0  # the latter in the heuristic's effort
        self._feasibility = FeasibilityCheck(block)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._block, self._settings)

    @cached_property
    def _goal(self) -> Goal:
        return Goal(self._block)

    @cached_property
    def _heuristic(self) -> Heuristic:
        return Heuristic(self._block, partial(offer, self._block))

    @cached_property
    def _race(self) -> Race:
        return Race(self._goal)

    @property
    def _workspace(self) -> Workspace:
        if not hasattr(self._local, "workspace"):
            n = self._block.instance.n
            self._local.workspace = Workspace(n, self._goal.rows, self._goal.limits)
        return self._local.workspace

    def prepare(self) -> float:
        return make_ready(wander, advance)

    def start(self, warm_starts: Sequence[Floats], link: Link) -> Subproblem:
        heuristic, one_round = self._heuristic, self._heuristic.round_effort()
        # A fifth of a round builds a large subset, and more would only delay the search.
        longest = 0.2 + one_round / 5
        if self._block.instance.n > MANY_CANDIDATES:  # preparing the matrices takes cubic time
            heuristic.offer_best_singles(link)
            heuristic.run(min(one_round, longest), link)
        goal = self._goal
        state = goal.root_state(self._settings.solutions == 1)
        if state is None or not (sizes := goal.sizes(state)):
            return Subproblem(self._block.state, -math.inf)
        if link.should_stop():
            heuristic.offer_best_singles(link)
        bounds = quick_bounds(goal, state, sizes)
        bound = max(goal.to_objective(b, state, s) for b, s in zip(bounds, sizes, strict=True))
        for x in warm_starts:
            offer(self._block, np.flatnonzero(np.asarray(x) > 0.5), link)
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
        self._improve_incumbent(subproblem, link)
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
        # Only the kernel minds dependencies, and a hint says that a heavy bound is in charge.
        is_singular = goal.problem.regime == "singular" and subproblem.hint is None
        if is_singular and node.picks > FEW_DEPENDENCIES:
            variable = dependent_variable(node, FEW_DEPENDENCIES)
            if variable is not None:
                return single_visit(subproblem, _branch_on(variable, subproblem), allowance, link)
        return self._race.run(self._workspace, node, subproblem, self._effort, allowance, link)

    def _branch_on_size(self, subproblem: Subproblem) -> Evaluation:
        goal, state = self._goal, self._goal.without_unusable(subproblem.state)
        sizes = goal.sizes(state)
        children = [
            (
                Decision(SIZE_DECISION, size),
                Subproblem(state, goal.to_objective(b, state, size), size),
            )
            for size, b in zip(sizes, quick_bounds(goal, state, sizes), strict=True)
        ]
        return Evaluation("branched" if children else "infeasible", children=children)

    def _improve_incumbent(self, subproblem: Subproblem, link: Link) -> None:
        """Give the heuristic its share of the effort so far. A long search earns a long one."""
        if not self._heuristic_lock.acquire(blocking=False):
            return
        try:
            heuristic = self._heuristic
            thorough = THOROUGH_HEURISTIC_ROUNDS * heuristic.round_effort()
            gap = self._goal.to_goal(subproblem.bound) - self._block.goal_to_beat(link.cutoff())
            many = MANY_WITH_A_WIDE_GAP if gap > self._block.instance.unit else MANY_CANDIDATES
            patience = IDLE_FACTOR * self._improved_at + IDLE_ROUNDS * heuristic.round_effort()
            generous = min(self._effort, patience) * (subproblem.state.count(FREE) > many)
            share, before = max(generous, HEURISTIC_SHARE * self._effort), link.incumbent()
            due = min(share, thorough + 0.005 * self._effort) - heuristic.effort
            if due > max(heuristic.round_effort(), SHORTEST_HEURISTIC_RUN):
                heuristic.run(due, link)
            if link.incumbent() > before:
                self._improved_at = heuristic.effort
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
