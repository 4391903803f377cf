"""A small search on the integer variables of the rest, once x is fixed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_mersp.numerics.highs import LinearModel, Stopped
from pyomo_mersp.numerics.linear_programs import LpGoal, Solved, objective_size
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.feasibility import RESOLUTION

NEARLY_WHOLE = 1e-6
# Where a node's point suggests no branch, fixing a binary may still remove a troublesome big-M.
MAX_BLIND_BRANCHES, MAX_BLIND_RANGE = 50, 8

Relax = Callable[[LinearModel, LpGoal, Stop], Solved]


class Rest(NamedTuple):
    """What is left of the model. `accept` tidies a point, or gives None if it is infeasible."""

    model: LinearModel
    goal: LpGoal
    accept: Callable[[Floats], Floats | None]


class Completed(NamedTuple):
    point: Floats | None = None  # the best feasible point found
    unsettled: float = -np.inf  # a bound on the points that may beat both it and the cutoff
    unbounded: bool = False
    stopped: bool = False
    cut_short: bool = False  # a solve that is not quick might settle more


class Branching:
    """Depth first, on bounds that `relax` has checked. It can be run in several spells."""

    def __init__(self, rest: Rest, relax: Relax, should_stop: Stop) -> None:
        self._rest, self._relax, self._should_stop = rest, relax, should_stop
        self._stack = [(rest.model.lower, rest.model.upper, np.inf)]
        self._given_up, self._blind_branches = -np.inf, 0
        self._unbounded = self._stopped = False
        self.best: Floats | None = None
        self.level = rest.goal.cutoff  # only points above it are of interest
        self.has_ray = False

    def result(self) -> Completed:
        bound = max([self._given_up, *(bound for *_, bound in self._stack)])
        unsettled = bound if bound > self.level else -np.inf
        return Completed(self.best, unsettled, self._unbounded, self._stopped)

    @property
    def is_over(self) -> bool:
        return self._stopped or self.result().unsettled == -np.inf

    def run(self, nodes: float = np.inf) -> None:
        try:
            while self._stack and nodes > 0 and self.level < np.inf:
                self._stack[-1:] = self._children(*self._stack[-1])
                nodes -= 1
                if self._stack and self._should_stop():
                    raise Stopped
        except Stopped:
            self._stopped = True

    def close(self) -> None:
        """End the search, as nothing better is known to exist."""
        self._given_up, self._stack = -np.inf, []

    def try_integers(self, point: Floats, unbounded: bool = False) -> None:
        """Look for the best solution with the point's integers, rounded."""
        model, whole = self._rest.model, point.round() + 0.0
        lower, upper = (np.where(model.integer, whole, side) for side in (model.lower, model.upper))
        self._offer(self._relaxed(lower, upper).point, unbounded)

    def _relaxed(self, lower: Floats, upper: Floats) -> Solved:
        model = self._rest.model._replace(lower=lower, upper=upper)
        return self._relax(model, self._rest.goal._replace(cutoff=self.level), self._should_stop)

    def _offer(self, point: Floats | None, unbounded: bool) -> None:
        model, point = self._rest.model, None if point is None else self._rest.accept(point)
        if point is None:
            return
        if self.best is None or model.objective @ (point - self.best) > 0:
            self.best = point
            margin = max(self._rest.goal.precision, RESOLUTION * objective_size(model, point))
            self.level = max(self.level, float(model.objective @ point + margin))
        if unbounded:  # with rational data, the ray of the relaxation leads to ever better points
            self._unbounded, self.level = True, np.inf

    def _children(
        self, lower: Floats, upper: Floats, bound: float
    ) -> list[tuple[Floats, Floats, float]]:
        """Boxes that hold the integer points which may still be of interest, the nearer last."""
        if bound <= self.level:
            return []
        point, relaxed, ray = self._relaxed(lower, upper)
        bound, self.has_ray = min(bound, relaxed), self.has_ray or ray is not None
        undecided, distance = self._rest.model.integer & (lower < upper), np.zeros(len(lower))
        if point is not None and bound > self.level:
            distance = np.where(undecided, abs(point - point.round()), 0.0)
            if distance.max() < NEARLY_WHOLE:
                self._offer(point, ray is not None)
                if bound > self.level and undecided.any():
                    self.try_integers(point, ray is not None)
        if bound <= self.level:
            return []
        # A nearly whole value is branched on too: a big-M row may depend on the difference.
        if point is not None and distance.any():
            column = int(distance.argmax())
            value = point[column]
        else:
            self._blind_branches += 1
            undecided &= upper - lower < MAX_BLIND_RANGE
            if not undecided.any() or self._blind_branches > MAX_BLIND_BRANCHES:
                self._given_up = max(self._given_up, bound)
                return []
            column = int(undecided.argmax())
            value = (lower[column] + upper[column]) // 2 + 0.5
        below, above = upper.copy(), lower.copy()
        below[column], above[column] = np.floor(value), np.ceil(value)
        boxes = [(lower, below, bound), (above, upper, bound)]
        return boxes if value % 1 > 0.5 else boxes[::-1]
