"""The explorer that runs the design search."""

import math
import threading
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mersp.numerics.jit.compilation import make_ready
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.search.core.costs import CYCLES_PER_CALL, CYCLES_PER_SECOND
from pyomo_mersp.search.design.heuristic import Heuristic
from pyomo_mersp.search.design.kernel.depth_first import advance
from pyomo_mersp.search.design.kernel.memory import SEARCH
from pyomo_mersp.search.design.model import CountModel
from pyomo_mersp.search.design.ranges import box_of
from pyomo_mersp.search.design.results import outcome_of
from pyomo_mersp.search.design.whitening import Whitened, whitened
from pyomo_mersp.search.design.workspace import Workspace
from pyomo_mersp.search.explorer import (
    FREE,
    Allowance,
    Evaluation,
    Link,
    Outcome,
    Subproblem,
    single_visit,
)

FIRST_ROUNDS, FIRST_EFFORT, HEURISTIC_SHARE = 4, 0.3, 0.03
# With more candidates a proof is unlikely, and the heuristic gets more rounds and half the effort.
MANY_CANDIDATES, ROUNDS_AMONG_MANY = 1000, 40
HIT_EFFORT = 3e-4


class DesignExplorer:
    name = "design"
    threaded = True
    proves_global = True
    most_hits = math.inf  # in one slice

    def __init__(self, model: CountModel) -> None:
        self._model, self._heuristic = model, Heuristic(model)
        self._local, self._heuristic_lock = threading.local(), threading.Lock()
        self._spare: list[Workspace] = []
        self._effort, self._best = 0.0, (-math.inf, model.lower)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model,)

    @cached_property
    def _whitened(self) -> Whitened | None:
        model = self._model
        is_empty = (model.lower > model.upper).any() or model.sizes[0] > model.sizes[1]
        return None if is_empty else whitened(model.parts, model.upper, model.sizes[1])

    @property
    def _space(self) -> Workspace:
        if not hasattr(self._local, "space"):
            assert self._whitened is not None
            try:
                self._local.space = self._spare.pop()
            except IndexError:
                self._local.space = Workspace(self._whitened, self._model)
        return self._local.space

    def prepare(self) -> float:
        return make_ready(advance)

    def start(self, warm_starts: Sequence[Floats], link: Link) -> Subproblem:
        model, heuristic, n = self._model, self._heuristic, self._model.counted
        if self._whitened is None:
            return Subproblem(bytes([FREE]) * n, -math.inf)
        for x in warm_starts:
            start = np.append(x, np.zeros(len(model.lower) - n)).clip(model.lower, model.upper)
            self._offer(start, link)
            self._improve(link, start)
        for _ in range(ROUNDS_AMONG_MANY if n > MANY_CANDIDATES else FIRST_ROUNDS):
            before = self._best[0]
            self._improve(link)
            is_proven = self._best[0] > before and self._space.proves(self._best[1], link.cutoff())
            if is_proven or heuristic.effort > FIRST_EFFORT or link.should_stop():
                break
        self._spare.append(vars(self._local).pop("space"))  # the search has other threads
        return Subproblem(bytes([FREE]) * n, math.inf)

    def explore(self, subproblem: Subproblem, allowance: Allowance, link: Link) -> Outcome:
        model = self._model
        lower, upper = box_of(subproblem, model.positions, model.lower, model.upper)
        # The kernel sees a singular node only by its low bound, which needs a threshold.
        is_blind = model.floor == -math.inf and (model.has_goal_row or link.cutoff() == -math.inf)
        if self._whitened is None or (is_blind and model.is_singular(upper)):
            return single_visit(subproblem, Evaluation("infeasible"), allowance, link)
        self._give_heuristic_its_share(link)
        space, control, (found, best) = self._space, self._space.control, self._best
        fresh = space.design.anchor if found == -math.inf or subproblem.depth else best
        space.load(lower, upper, *subproblem.hint or [fresh])
        head = space.work.heads[0]
        head["bound"] = (subproblem.bound - model.constant) / model.weight - space.shift
        head["depth"], head["share"] = subproblem.depth, subproblem.share
        control["recording"], control["node_limit"] = allowance.record, allowance.nodes
        more, hits, effort = True, 0, 0.0
        while more and not link.should_stop():
            space.set_cutoff(link.cutoff())
            left = (allowance.effort - effort) * CYCLES_PER_SECOND
            more = space.run(SEARCH, min(CYCLES_PER_CALL, left))
            if control["hit"]:
                self._settle(space.work.design[: space.count].round(), link)
                hits += 1
            effort = space.effort + HIT_EFFORT * hits
            more &= (effort < allowance.effort and hits < self.most_hits) or not control["nodes"]
        self._effort += effort
        outcome = outcome_of(space, subproblem, allowance.record, link.incumbent())
        outcome.effort = effort
        return outcome

    def _offer(self, v: Floats, link: Link) -> None:
        if (solution := self._model.solution(v)) is not None:
            link.offer(solution)
            if solution.objective > self._best[0]:
                self._best = solution.objective, v.copy()
                if self._model.has_goal_row:
                    self._shrink(v, link)

    def _shrink(self, v: Floats, link: Link) -> None:
        """Bisect for the fewest runs in these proportions. The search saves only one at a time."""
        model = self._model
        spare = (v - model.lower) * (np.arange(len(v)) < model.counted)
        short, enough = 0, (most := int(spare.max()))
        while enough - short > 1:
            middle = (short + enough) // 2 if enough < most else most - 1
            smaller = v - np.floor(spare * (most - middle) / most)
            if (solution := model.solution(smaller)) and solution.objective > self._best[0]:
                link.offer(solution)
                self._best, enough = (solution.objective, smaller), middle
            else:
                short = middle

    def _settle(self, v: Floats, link: Link) -> None:
        """The search will not come back to this point."""
        self._offer(v, link)

    def _improve(self, link: Link, start: Floats | None = None) -> None:
        self._space.set_cutoff(link.cutoff())
        if (found := self._heuristic.round(self._space, start)) is not None:
            self._offer(found, link)

    def _give_heuristic_its_share(self, link: Link) -> None:
        share = 1.0 if self._model.counted > MANY_CANDIDATES else HEURISTIC_SHARE
        if self._heuristic_lock.acquire(blocking=False):
            try:
                while self._heuristic.effort < share * self._effort and not link.should_stop():
                    self._improve(link)
            finally:
                self._heuristic_lock.release()
