"""The bounds that cost milliseconds: linx, factorisation and linx minus chain.

One of them costs as much as a thousand nodes of the kernel, so it has to earn its place. A
subproblem first gets that much of the kernel. If it is still open, the heavy bound is computed,
and *wins* if it leaves a much smaller gap than the kernel did, and closing that gap looks cheaper
than trying every subset. The node then branches on the heavy relaxation.
Wins are free; losses are paid from a small share of the whole effort.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.bounds.chain import linx_minus_chain_bound
from pyomo_mersp.bounds.factorisation import factorisation_bound
from pyomo_mersp.bounds.linx import linx_bound
from pyomo_mersp.bounds.progress import restricted
from pyomo_mersp.search.explorer import IN, OUT, Decision, Evaluation, Link, Subproblem
from pyomo_mersp.search.single_block.goal import Goal, with_state
from pyomo_mersp.search.single_block.kernel.costs import enumeration_seconds
from pyomo_mersp.search.single_block.reduction import Reduced

SHARE_FOR_LOSSES = 0.01
WINNING_GAP_RATIO = 0.7
NODES_PER_GAP = 5  # closing a gap g takes about this times e^g nodes
GAP_RATIO_FOR_BYES, BYES = 0.2, 4


class Method(NamedTuple):
    compute: Callable[..., Bound]
    largest: int  # order of matrix
    factorisations: int  # typical, for the cost


METHODS = {
    "linx": Method(linx_bound, 250, 30),
    "factorisation": Method(factorisation_bound, 500, 30),
    "linx minus chain": Method(linx_minus_chain_bound, 150, 200),
}


class HeavyHint(NamedTuple):
    """Marks the children of a node where this bound won."""

    method: str
    start: dict[str, Any]
    byes: int  # levels that need not race the kernel, as it was far behind


class HeavyBounds:
    def __init__(self, goal: Goal) -> None:
        self._goal = goal
        self._lost = 0.0
        self._winner: str | None = None
        problem = goal.problem
        if goal.block.weight == 0 or problem.regime == "degenerate":
            self._methods = []
        elif problem.criterion.single:
            self._methods = ["factorisation", "linx"]
        else:
            self._methods = ["linx minus chain"] if problem.regime == "regular" else []
        # With fewer targets than candidates, hNLP is so often better that a try has to be earned.
        self._outright = not problem.criterion.conditional or problem.targets >= len(problem.usable)

    def due(self, subproblem: Subproblem, node: Reduced, effort: float) -> list[str]:
        """The bounds to try on this subproblem, after so much effort in all."""
        m = len(node.variables)
        if not 2 < node.picks < m - 2:
            return []
        methods = [name for name in self._methods if m <= METHODS[name].largest]
        if not methods or not _beats_enumeration(methods[0], node, 0.0):
            return []
        if isinstance(subproblem.hint, HeavyHint):
            return [subproblem.hint.method]
        if self._winner in methods:
            return [self._winner]
        first_try = self._outright and self._lost == 0
        affordable = self._lost + cost(methods, m) <= SHARE_FOR_LOSSES * effort
        return methods if first_try or affordable else []

    def challenge(
        self, methods: list[str], subproblem: Subproblem, node: Reduced, rival: float, link: Link
    ) -> Evaluation | float:
        """The node as the best of `methods` sees it, if that beats the kernel's bound `rival`,
        and otherwise just its bound. `node` is in the original form."""
        goal = self._goal
        target = goal.threshold(link.cutoff(), subproblem.size) - node.base - node.rounding
        hint = subproblem.hint
        bounds = {
            name: METHODS[name].compute(
                node.first,
                node.second,
                node.picks,
                linear=node.linear,
                start=hint.start if isinstance(hint, HeavyHint) else None,
                should_stop=link.should_stop,
                tolerance=0.01,
            )
            for name in methods
        }
        name = min(bounds, key=lambda name: bounds[name].value)
        rival_gap = goal.to_goal(rival) - node.base - node.rounding - target
        gap = bounds[name].value - target
        if not (gap < WINNING_GAP_RATIO * rival_gap and _beats_enumeration(name, node, gap)):
            if not isinstance(hint, HeavyHint):
                self._lost += cost(methods, len(node.variables))
                self._winner = None
            return self._in_objective(bounds[name].value, subproblem, node)
        self._winner = name
        byes = (
            hint.byes - 1 if has_bye(subproblem) else BYES * (gap < GAP_RATIO_FOR_BYES * rival_gap)
        )
        return self._evaluation(name, bounds[name], subproblem, node, target, byes)

    def _in_objective(self, value: float, subproblem: Subproblem, node: Reduced) -> float:
        value += node.base + node.rounding
        return self._goal.to_objective(value, subproblem.state, subproblem.size)

    def _evaluation(
        self,
        name: str,
        bound: Bound,
        subproblem: Subproblem,
        node: Reduced,
        target: float,
        byes: int,
    ) -> Evaluation:
        in_objective = partial(self._in_objective, subproblem=subproblem, node=node)
        if bound.value <= target:
            return Evaluation("pruned", in_objective(bound.value), name)
        assert bound.slopes is not None and bound.x is not None
        first_out, last_in = np.sort(bound.slopes)[-node.picks - 1 :][:2]
        if_in = bound.value - np.maximum(last_in - bound.slopes, 0)
        if_out = bound.value - np.maximum(bound.slopes - first_out, 0)
        undecided = np.minimum(if_in, if_out) > target
        i = int(
            np.argmax(np.where(undecided, bound.x * (1 - bound.x) * (0.5 + bound.x), -math.inf))
        )
        fixed_in, fixed_out = (
            node.variables[(side <= target) & (np.arange(len(side)) != i)]
            for side in (if_out, if_in)
        )
        state = with_state(with_state(subproblem.state, fixed_in, IN), fixed_out, OUT)
        undecided[i], variable = False, int(node.variables[i])
        hint = HeavyHint(name, restricted(bound.parameters, np.flatnonzero(undecided)), byes)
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
            name,
            fixed_in=tuple(fixed_in.tolist()),
            fixed_out=tuple(fixed_out.tolist()),
            children=children,
        )


def _beats_enumeration(method: str, node: Reduced, gap: float) -> bool:
    m = len(node.variables)
    closing = NODES_PER_GAP * math.exp(min(gap, 500)) * cost([method], m)
    return closing < enumeration_seconds(m, node.picks)


def has_bye(subproblem: Subproblem) -> bool:
    return isinstance(subproblem.hint, HeavyHint) and subproblem.hint.byes > 0


def cost(methods: list[str], m: int) -> float:
    """Nominal seconds."""
    return sum(METHODS[name].factorisations for name in methods) * (8e-5 + 8e-10 * m**3)
