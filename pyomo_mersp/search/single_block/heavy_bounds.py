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
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.pair import backward_error
from pyomo_mersp.search.explorer import IN, OUT, Decision, Evaluation, Link, Subproblem
from pyomo_mersp.search.single_block.goal import Goal, positions, with_state
from pyomo_mersp.search.single_block.kernel.costs import enumeration_seconds, has_few_picks
from pyomo_mersp.search.single_block.reduction import Reduced

SHARE_FOR_LOSSES = 0.01
WINNING_GAP_RATIO = 0.7
NODES_PER_GAP = 2  # closing a gap g takes about this times e^g nodes
MAX_RACED = 300  # with more variables, one relaxation in the kernel costs more than a heavy one
KERNEL_ALLOWANCE, MOST_BYES = 2, 32
TOLERANCE = 0.01  # of the gap, or of the criterion's unit if that is less
MAX_PRICED_ROWS = 100


class HeavyHint(NamedTuple):
    """Marks the children of a node where this bound won."""

    method: str
    start: dict[str, Any]


class HeavyBounds:
    """Threads share one without a lock: what it learns only steers the search."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal
        self._methods = search_methods(goal.problem.criterion, goal.problem.regime)
        self._lost = 0.0
        self._winner: Method | None = None
        self._byes: Counter[int] = Counter()  # by size class: races that the kernel still sits out
        self._next_byes: Counter[int] = Counter()

    def due(self, subproblem: Subproblem, node: Reduced, effort: float) -> list[Method]:
        """The bounds to try on this subproblem, after so much effort in all."""
        m, problem = len(node.variables), self._goal.problem
        if not 0 < node.picks < m or has_few_picks(m, node.picks):
            return []
        methods = [
            method
            for method in self._methods
            if m <= method.largest and _beats_enumeration(method, node, 0.0)
        ]
        hint = subproblem.hint
        if isinstance(hint, HeavyHint):
            return [method for method in methods if method.name == hint.method]
        if self._winner in methods:
            return [self._winner]
        # With no more targets than picks, hNLP is so often as good that a try has to be earned.
        outright = not problem.criterion.conditional or problem.targets > node.picks
        affordable = self._lost + cost(methods, m) <= SHARE_FOR_LOSSES * effort
        return methods if (outright and self._lost == 0) or affordable or m > MAX_RACED else []

    def kernel_allowance(self, methods: list[Method], node: Reduced) -> float:
        """The effort that the kernel gets first, if any."""
        size_class = _size_class(node)
        if len(node.variables) > MAX_RACED or self._byes[size_class] > 0:
            self._byes[size_class] -= 1
            return 0.0
        return KERNEL_ALLOWANCE * cost(methods, len(node.variables))

    def note_race(self, node: Reduced, kernel_won: bool) -> None:
        size_class = _size_class(node)
        byes = self._byes[size_class] = 0 if kernel_won else self._next_byes[size_class]
        self._next_byes[size_class] = 0 if kernel_won else min(2 * byes + 1, MOST_BYES)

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
        pair, is_warm = node.pair, isinstance(hint, HeavyHint)
        if not node.invertible:  # conditioning has left its rounding error in place of zeros
            pair = pair.widened(backward_error(len(subproblem.state)))
        bounds = [
            method.compute(
                pair.first,
                pair.second,
                node.picks,
                linear=pair.linear,
                start=hint.start if is_warm else None,
                target=target if is_warm and not thorough else None,
                should_stop=link.should_stop,
                tolerance=TOLERANCE * max(min(unit, known_gap), 0.0),
                **self._rows_option(method, subproblem, node, link),
            )
            for method in methods
        ]
        method, bound = min(zip(methods, bounds, strict=True), key=lambda entry: entry[1].value)
        gap = bound.value - target
        is_narrower = gap < WINNING_GAP_RATIO * (rival - offset - target)
        if is_narrower and (m > MAX_RACED or _beats_enumeration(method, node, gap / unit)):
            self._winner = method
            return self._evaluation(method, bound, subproblem, node, target)
        if not is_warm:
            self._lost += cost(methods, m)
            self._winner = None
        return self._in_objective(bound.value, subproblem, node)

    @cached_property
    def _priced_rows(self) -> tuple[Floats, Floats]:
        """The longest ones, and last of all the objective where that is a row."""
        goal = self._goal
        chosen = np.sort(np.argsort(np.diff(goal.rows.indptr), kind="stable")[-MAX_PRICED_ROWS:])
        if goal.block.weight == 0:
            chosen[-1] = len(goal.limits) - 1
        return goal.rows[chosen].toarray(), goal.limits[chosen]

    def _rows_option(
        self, method: Method, subproblem: Subproblem, node: Reduced, link: Link
    ) -> dict[str, Any]:
        if not (method.prices_rows and len(self._goal.limits)):
            return {}
        rows, limits = self._priced_rows
        if self._goal.block.weight == 0:
            limits = np.append(limits[:-1], self._goal.objective_limit(link.cutoff()))
        spent = rows[:, positions(subproblem.state, IN)].sum(axis=1)
        return {"rows": (rows[:, node.variables], limits - spent)}

    def _in_objective(self, value: float, subproblem: Subproblem, node: Reduced) -> float:
        value += node.base + node.rounding
        return self._goal.to_objective(value, subproblem.state, subproblem.size)

    def _evaluation(
        self, method: Method, bound: Bound, subproblem: Subproblem, node: Reduced, target: float
    ) -> Evaluation:
        in_objective = partial(self._in_objective, subproblem=subproblem, node=node)
        if bound.value <= target:
            return Evaluation("pruned", in_objective(bound.value), method.label)
        assert bound.x is not None
        if_in, if_out = bound.plane.branches(node.picks)
        undecided = np.minimum(if_in, if_out) > target
        looseness = bound.parameters.get("looseness", bound.x * (1 - bound.x) * (0.5 + bound.x))
        i = int(np.argmax(np.where(undecided, looseness, -math.inf)))
        fixed_in, fixed_out = (
            node.variables[(side <= target) & (np.arange(len(side)) != i)]
            for side in (if_out, if_in)
        )
        state = with_state(with_state(subproblem.state, fixed_in, IN), fixed_out, OUT)
        undecided[i], variable = False, int(node.variables[i])
        hint = HeavyHint(method.name, restricted(bound.parameters, np.flatnonzero(undecided)))
        children = [
            (
                Decision(variable, value),
                Subproblem(
                    with_state(state, [variable], value),
                    in_objective(side[i]),
                    subproblem.size,
                    hint=hint,
                ),
            )
            for value, side in ((IN, if_in), (OUT, if_out))
        ]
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
    closing = NODES_PER_GAP * math.exp(min(gap, 500)) * cost([method], m)
    return closing < enumeration_seconds(m, node.picks)


def _size_class(node: Reduced) -> int:
    return math.comb(len(node.variables), node.picks).bit_length() // 2


def cost(methods: list[Method], m: int) -> float:
    """Nominal seconds."""
    return sum(method.cost(m) for method in methods)
