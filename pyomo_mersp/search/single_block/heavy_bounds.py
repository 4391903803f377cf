"""The registry's bounds in the search. Each costs as much as hundreds of nodes of the kernel.

So one has to earn its place in a race. A subproblem first gets about that much of the kernel. If
it is still open, the heavy bound is computed, and *wins* if it leaves a much smaller gap than the
kernel did, and closing that gap looks cheaper than trying every subset. The node then branches on
the heavy relaxation. Wins are free; losses are paid from a small share of the whole effort.

Where the kernel keeps losing on subproblems of some size, it is asked less and less often.
"""

import math
from collections import Counter
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.bounds.descent import restricted
from pyomo_mersp.bounds.registry import Method, search_methods
from pyomo_mersp.problem.pair import backward_error
from pyomo_mersp.search.core.costs import enumeration_seconds
from pyomo_mersp.search.core.propagation import RowPropagator
from pyomo_mersp.search.explorer import FREE, IN, OUT, Decision, Evaluation, Link, Subproblem
from pyomo_mersp.search.single_block.goal import Goal, with_state
from pyomo_mersp.search.single_block.reduction import Reduced

SHARE_FOR_LOSSES, SHARE_WITH_MANY_TARGETS = 0.01, 0.04
COLD_COST = 5  # what more steps add without a warm start, in nodes with one
WINNING_GAP_RATIO = 0.7
# A bound that has lost before is on a par with the kernel, and narrow wins do not repay its cost.
RATIO_AFTER_A_LOSS = 0.4
MAX_RACED = 300  # with more variables, one relaxation in the kernel costs more than a heavy one
FIRST_BYES, MOST_BYES = 8, 32
TOLERANCE = 0.01  # of the gap, or of the criterion's unit if that is less
MAX_PRICED_ROWS = 60


class HeavyHint(NamedTuple):
    """Marks the children of a node where this bound won."""

    method: str
    start: dict[str, Any]
    multipliers: dict[int, float]  # by row of the goal


class HeavyBounds:
    """Threads share one without a lock: what it learns only steers the search."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal
        self._methods = search_methods(goal.problem.criterion, goal.problem.regime)
        self._lost = 0.0
        self._winner: Method | None = None
        self._byes: Counter[int] = Counter()  # by size class: races that the kernel still sits out
        self._last_byes: Counter[int] = Counter()

    def due(self, subproblem: Subproblem, node: Reduced, effort: float) -> list[Method]:
        """The bounds to try on this subproblem, after so much effort in all."""
        m, problem = len(node.variables), self._goal.problem
        if not 0 < node.picks < m:
            return []
        hint, enumerating = subproblem.hint, enumeration_seconds(m, node.picks)
        methods = [
            method
            for method in self._methods
            if m <= method.largest and cost([method], m, hint) < enumerating
        ]
        if hint is not None:
            return [method for method in methods if method.name == hint.method]
        if self._winner in methods:
            return [self._winner]
        # With few targets for each pick, hNLP is so often as good that a try has to be earned.
        crowding = problem.targets / node.picks if problem.criterion.conditional else math.inf
        share = SHARE_WITH_MANY_TARGETS if crowding > 1 else SHARE_FOR_LOSSES
        affordable = self._lost + cost(methods, m, None) <= share * effort
        return methods if affordable or (crowding > 2 and not self._lost) or m > MAX_RACED else []

    def kernel_allowance(
        self, methods: list[Method], node: Reduced, hint: HeavyHint | None
    ) -> float:
        """The effort that the kernel gets first, if any."""
        m, size_class = len(node.variables), _size_class(node)
        if m > MAX_RACED:
            return 0.0
        if hint is not None and self._byes[size_class] > 0:
            self._byes[size_class] -= 1
            return 0.0
        return 2 * cost(methods, m, hint)

    def note_race(self, node: Reduced, kernel_won: bool) -> None:
        size_class = _size_class(node)
        byes = 0 if kernel_won else min(2 * self._last_byes[size_class] + FIRST_BYES, MOST_BYES)
        self._byes[size_class] = self._last_byes[size_class] = byes

    def challenge(
        self,
        methods: list[Method],
        subproblem: Subproblem,
        node: Reduced,
        rival: float,
        link: Link,
        thorough: bool,
    ) -> Evaluation | float:
        """The node as the best of `methods` sees it, if that beats the kernel's bound `rival` on
        the goal, and otherwise just its bound. `node` is in the original form.

        Unless `thorough`, a warm start ends once it is clear whether the node will be pruned.
        """
        goal, hint, m = self._goal, subproblem.hint, len(node.variables)
        offset, unit = node.base + node.rounding, goal.block.instance.unit
        target = goal.threshold(link.cutoff(), subproblem.size) - offset
        known_gap = min(rival, goal.to_goal(subproblem.bound)) - offset - target
        pair, is_warm = node.pair, hint is not None
        if not node.invertible:  # conditioning has left its rounding error in place of zeros
            pair = pair.widened(backward_error(len(subproblem.state)))
        options: dict[str, Any] = {
            "linear": pair.linear,
            "start": hint.start if is_warm else None,
            "target": target if is_warm and not thorough else None,
            "should_stop": link.should_stop,
            "tolerance": TOLERANCE * max(min(unit, known_gap), 0.0),
        }
        priced, with_rows = self._pricing(methods, subproblem, node, link)
        bounds = [
            method.compute(
                *pair[:2], node.picks, **options | (with_rows if method.prices_rows else {})
            )
            for method in methods
        ]
        method, bound = min(zip(methods, bounds, strict=True), key=lambda entry: entry[1].value)
        gap = bound.value - target
        ratio = RATIO_AFTER_A_LOSS if self._lost and not is_warm else WINNING_GAP_RATIO
        is_narrower = gap < ratio * (rival - offset - target)
        if is_narrower and (m > MAX_RACED or _beats_enumeration(method, node, gap / unit)):
            self._winner = method
            return self._evaluation(method, bound, subproblem, node, target, priced)
        if not is_warm:
            self._lost += cost(methods, m, None)
            self._winner = None
        return self._in_objective(bound.value, subproblem, node)

    def _pricing(
        self, methods: list[Method], subproblem: Subproblem, node: Reduced, link: Link
    ) -> tuple[list[int], dict[str, Any]]:
        """The rows to price, and the options that say so. They are those that the parent priced,
        and then those that its point comes nearest to breaking."""
        goal, hint = self._goal, subproblem.hint
        if not (len(goal.limits) and any(method.prices_rows for method in methods)):
            return [], {}
        x = (np.frombuffer(subproblem.state, np.int8) == IN).astype(float)
        limits = goal.limits_at(link.cutoff()) - goal.rows @ x
        start, multipliers = (hint.start, hint.multipliers) if hint else ({}, {})
        x[:] = 0
        x[node.variables] = start.get("x", node.picks / len(node.variables))
        urgency = goal.rows @ x - limits
        urgency[list(multipliers)] = math.inf
        priced = np.argsort(-urgency, kind="stable")[:MAX_PRICED_ROWS]
        priced = priced[urgency[priced] > -len(x)].tolist()  # coefficients are at most 1
        start = start | {"multipliers": {k: multipliers.get(r, 0.0) for k, r in enumerate(priced)}}
        rows = goal.rows[priced].toarray()[:, node.variables]
        return priced, {"rows": (rows, limits[priced]), "start": start}

    @cached_property
    def _propagator(self) -> RowPropagator:
        return RowPropagator(self._goal.rows, self._goal.limits)

    def _in_objective(self, value: float, subproblem: Subproblem, node: Reduced) -> float:
        value += node.base + node.rounding
        return self._goal.to_objective(value, subproblem.state, subproblem.size)

    def _evaluation(
        self,
        method: Method,
        bound: Bound,
        subproblem: Subproblem,
        node: Reduced,
        target: float,
        priced: list[int],
    ) -> Evaluation:
        in_objective = partial(self._in_objective, subproblem=subproblem, node=node)
        if bound.value <= target:
            return Evaluation("pruned", in_objective(bound.value), method.label)
        assert bound.x is not None and bound.plane is not None
        if_in, if_out = bound.plane.branches(node.picks)
        undecided = np.minimum(if_in, if_out) > target
        looseness = bound.parameters.get("looseness", bound.x * (1 - bound.x) * (0.5 + bound.x))
        i = int(np.argmax(np.where(undecided, looseness, -math.inf)))
        fixed_in, fixed_out = (
            node.variables[(side <= target) & (np.arange(len(side)) != i)]
            for side in (if_out, if_in)
        )
        state = with_state(with_state(subproblem.state, fixed_in, IN), fixed_out, OUT)
        variable, children = int(node.variables[i]), []
        multipliers = {priced[k]: m for k, m in bound.parameters.get("multipliers", {}).items()}
        for value, side in ((IN, if_in), (OUT, if_out)):
            child = np.frombuffer(state, np.int8).copy()
            child[variable] = value
            is_feasible = not len(self._goal.limits) or self._propagator.tighten(child)
            start = restricted(bound.parameters, np.flatnonzero(child[node.variables] == FREE))
            below = Subproblem(
                child.tobytes(),
                in_objective(side[i] if is_feasible else -math.inf),
                subproblem.size,
                hint=HeavyHint(method.name, start, multipliers),
            )
            children.append((Decision(variable, value), below))
        return Evaluation(
            "branched",
            in_objective(bound.value),
            method.label,
            fixed_in=tuple(fixed_in.tolist()),
            fixed_out=tuple(fixed_out.tolist()),
            children=children,
        )


def _beats_enumeration(method: Method, node: Reduced, gap: float) -> bool:
    m = len(node.variables)
    log_nodes = gap * max(1.0, gap / method.easy_gap)
    closing = math.exp(min(log_nodes, 500)) * method.cost(m)
    return closing < enumeration_seconds(m, node.picks)


def _size_class(node: Reduced) -> int:
    return int(6 * math.log2(math.comb(len(node.variables), node.picks).bit_length()))


def cost(methods: list[Method], m: int, warm_start: object) -> float:
    """Nominal seconds."""
    return sum(
        method.cost(m) + (COLD_COST * method.cost(min(m, MAX_RACED)) if warm_start is None else 0)
        for method in methods
    )
