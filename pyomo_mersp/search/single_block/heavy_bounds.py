"""One of the registry's bounds at a node: pricing its rows, fixing by it and branching on it."""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.bounds.descent import restricted
from pyomo_mersp.bounds.registry import Method
from pyomo_mersp.problem.pair import backward_error
from pyomo_mersp.search.core.heavy import cost
from pyomo_mersp.search.core.propagation import RowPropagator
from pyomo_mersp.search.explorer import FREE, IN, OUT, Decision, Evaluation, Link, Subproblem
from pyomo_mersp.search.single_block.goal import Goal, with_state
from pyomo_mersp.search.single_block.reduction import Reduced

TOLERANCE = 0.01  # of the gap, or of the criterion's unit if that is less
MAX_PRICED_ROWS = 60


class HeavyHint(NamedTuple):
    """Marks the children of a node where this bound won."""

    method: str
    start: dict[str, Any]
    multipliers: dict[int, float]  # by row of the goal


class HeavyResult(NamedTuple):
    method: Method
    bound: Bound  # on the node's pair, without its constant
    target: float  # likewise: a bound that is no higher prunes
    in_objective: float
    priced: list[int]  # rows of the goal
    is_warm: bool
    effort: float

    @property
    def gap(self) -> float:
        return self.bound.value - self.target

    def survivors(self, picks: int) -> int:
        """The variables that it does not fix."""
        return int((np.minimum(*self.bound.branches(picks)) > self.target).sum())


class HeavyBounds:
    def __init__(self, goal: Goal) -> None:
        self._goal = goal

    def compute(
        self,
        method: Method,
        subproblem: Subproblem,
        node: Reduced,
        known: float,
        link: Link,
    ) -> HeavyResult:
        """`node` is in the original form, and `known` is another bound on its pair."""
        goal, hint, offset = self._goal, subproblem.hint, node.base + node.rounding
        target = goal.threshold(link.cutoff(), subproblem.size) - offset
        known_gap = min(known, goal.to_goal(subproblem.bound) - offset) - target
        pair, is_warm = node.pair, hint is not None and hint.method == method.name
        if hint is not None and hint.method not in (method.name, method.refines):
            hint = None
        if not node.invertible:  # conditioning has left its rounding error in place of zeros
            pair = pair.widened(backward_error(len(subproblem.state)))
        options: dict[str, Any] = {
            "linear": pair.linear,
            "start": hint.start if hint else None,
            "target": target if is_warm or method.refines else None,
            "should_stop": link.should_stop,
            "tolerance": TOLERANCE * max(min(goal.block.instance.unit, known_gap), 0.0),
        }
        priced: list[int] = []
        if len(goal.limits) and method.prices_rows:
            priced, with_rows = self._pricing(hint, subproblem, node, link)
            options |= with_rows
        bound = method.compute(*pair[:2], node.picks, **options)
        in_objective = self._in_objective(bound.value, subproblem, node)
        effort = cost(method, len(node.variables), is_warm)
        return HeavyResult(method, bound, target, in_objective, priced, is_warm, effort)

    def _pricing(
        self, hint: HeavyHint | None, subproblem: Subproblem, node: Reduced, link: Link
    ) -> tuple[list[int], dict[str, Any]]:
        """The rows to price, and the options that say so. They are those that the parent priced,
        and then those that its point comes nearest to breaking."""
        goal = self._goal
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

    def evaluation(self, result: HeavyResult, subproblem: Subproblem, node: Reduced) -> Evaluation:
        method, bound, target, _, priced, *_ = result
        in_objective = partial(self._in_objective, subproblem=subproblem, node=node)
        if bound.value <= target:
            return Evaluation("pruned", in_objective(bound.value), method.label)
        if_in, if_out = bound.branches(node.picks)
        undecided = np.minimum(if_in, if_out) > target
        i = int(np.argmax(np.where(undecided, bound.looseness, -math.inf)))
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
