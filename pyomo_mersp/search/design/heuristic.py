"""Good designs: the compiled exchanges, restarted from random changes to the best design."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.search.core.costs import CYCLES_PER_CALL
from pyomo_mersp.search.design.kernel.memory import EXCHANGE, POINT
from pyomo_mersp.search.design.model import SingleDesign
from pyomo_mersp.search.design.workspace import Workspace

PATIENCE = 6  # rounds without progress, before a fresh start


class Heuristic:
    def __init__(self, design: SingleDesign) -> None:
        self._design, self._generator = design, np.random.default_rng(0)
        self._usable = np.flatnonzero((design.lower < design.upper)[: design.instance.n])
        self._empty = np.zeros(len(design.lower)).clip(design.lower, design.upper)
        self._current, self._score, self._failures = self._empty, (-math.inf, -math.inf), 0
        self.effort, self.rounds = 0.0, 0

    def round(
        self, space: Workspace, offer: Callable[[Floats], None], start: Floats | None
    ) -> None:
        """Without a `start`, it goes on from its last ones."""
        design = self._design
        if start is not None or self._failures >= PATIENCE:
            self._score, self._failures = (-math.inf, -math.inf), 0
        if start is None:
            start = self._changed() if self.rounds and len(self._usable) else self._empty
        space.load(design.lower, design.upper, start.clip(design.lower, design.upper))
        space.run(EXCHANGE, 10 * CYCLES_PER_CALL)
        self.effort, self.rounds = self.effort + space.effort, self.rounds + 1
        score = -space.control["violation"], space.control["value"]
        self._failures += 1
        if score > (self._score[0], self._score[1] + 1e-9):
            self._current, self._score, self._failures = space.part(0, POINT).copy(), score, 0
            if score[0] == 0:
                offer(self._current)

    def _changed(self) -> Floats:
        """Some runs give way to random ones: a few, or all for a fresh start."""
        design, generator, x = self._design, self._generator, self._current.copy()
        spare = (x - design.lower)[self._usable]
        used, total = np.flatnonzero(spare), int(spare.sum())
        count = min(total, int(generator.integers(2, 3 + design.instance.order // 2)))
        if self._score[0] == -math.inf:
            x, count = self._empty.copy(), min(total, design.instance.order)
        elif count:
            dropped = generator.multivariate_hypergeometric(spare[used].astype(int), count)
            x[self._usable[used]] -= dropped
        np.add.at(
            x, generator.choice(self._usable, min(count, 1) if len(design.limits) else count), 1
        )
        return x
