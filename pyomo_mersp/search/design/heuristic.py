"""Good designs: the compiled exchanges, restarted from random changes to the best design."""

import math

import numpy as np

from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.search.core.costs import CYCLES_PER_CALL
from pyomo_mersp.search.design.kernel.memory import EXCHANGE, POINT
from pyomo_mersp.search.design.kernel.relaxation import LONG_LIST
from pyomo_mersp.search.design.model import CountModel
from pyomo_mersp.search.design.workspace import Workspace

PATIENCE = 6  # rounds without progress, before a fresh start
# Among many candidates, a fresh start settles on a sample first, and early rounds all start afresh.
SAMPLE, EARLY_EFFORT = 500, 1.5


class Heuristic:
    def __init__(self, model: CountModel) -> None:
        self._model, self._generator = model, np.random.default_rng(0)
        self._usable = np.flatnonzero((model.lower < model.upper)[: model.counted])
        self._empty = np.zeros(len(model.lower)).clip(model.lower, model.upper)
        self._current, self._score, self._failures = self._empty, (-math.inf, -math.inf), 0
        self.effort = 0.0

    def round(self, space: Workspace, start: Floats | None) -> Floats | None:
        """A design that is the best since the last fresh start, if this round finds one."""
        model = self._model
        is_long = len(self._usable) > LONG_LIST
        is_early = is_long and self.effort < EARLY_EFFORT
        if start is not None or self._failures >= PATIENCE or is_early:
            self._score, self._failures = (-math.inf, -math.inf), 0
        if start is None:
            start = self._changed() if self.effort and len(self._usable) else self._empty
            if is_long and self._score[0] == -math.inf:
                upper, sample = model.upper.copy(), self._generator.choice(self._usable, SAMPLE)
                upper[self._usable] = np.minimum(start, model.upper)[self._usable]
                upper[sample] = model.upper[sample]
                start = self._descend(space, start, upper)
        found = self._descend(space, start, model.upper)
        self._failures += 1
        score = -space.control["violation"], space.control["value"]
        if not score > (self._score[0], self._score[1] + 1e-9):
            return None
        self._current, self._score, self._failures = found, score, 0
        return self._current if score[0] == 0 else None

    def _descend(self, space: Workspace, start: Floats, upper: Floats) -> Floats:
        space.load(self._model.lower, upper, start.clip(self._model.lower, upper))
        space.run(EXCHANGE, 10 * CYCLES_PER_CALL)
        self.effort += space.effort
        return space.part(0, POINT).copy()

    def _changed(self) -> Floats:
        """Some runs give way to random ones: a few, or all for a fresh start."""
        model, generator, x = self._model, self._generator, self._current.copy()
        spare, order = (x - model.lower)[self._usable], model.parts[0].design.order
        used, total = np.flatnonzero(spare), int(spare.sum())
        count = min(total, int(generator.integers(2, 3 + order // 2)))
        if self._score[0] == -math.inf:
            x, count = self._empty.copy(), min(total, order)
        elif count:
            dropped = generator.multivariate_hypergeometric(spare[used].astype(int), count)
            x[self._usable[used]] -= dropped
        added = min(count, 1) if len(model.limits) else count  # more would break the rows
        np.add.at(x, generator.choice(self._usable, added), 1)
        return x
