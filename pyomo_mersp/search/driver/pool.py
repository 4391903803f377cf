"""The best solutions so far, and the cutoff that they justify."""

import bisect
import math

from pyomo_mersp.problem.arrays import Ints
from pyomo_mersp.problem.program import Solution

# The rest of the gap absorbs rounding, so that a finished run is strictly within tolerance.
GAP_SHARE = 0.9


class Pool:
    """The `capacity` best solutions that differ in their choice columns. Not thread-safe."""

    def __init__(self, choice_columns: Ints, capacity: int, abs_gap: float, rel_gap: float):
        self.choice_columns = choice_columns
        self.capacity = capacity
        self.abs_gap = abs_gap
        self.rel_gap = rel_gap
        self.cutoff = -math.inf
        self.incumbent = -math.inf
        self._ranking: list[tuple[float, bytes]] = []  # (-objective, choice), best first
        self._solutions: dict[bytes, Solution] = {}

    def __len__(self) -> int:
        return len(self._ranking)

    def best(self) -> Solution | None:
        return self._solutions[self._ranking[0][1]] if self._ranking else None

    def solutions(self) -> tuple[Solution, ...]:
        return tuple(self._solutions[choice] for _, choice in self._ranking)

    def offer(self, solution: Solution) -> bool:
        """Keep the solution if it is among the best; say whether it was kept."""
        objective = float(solution.objective)
        if not objective > self._entry_level():
            return False
        choice = (solution.values[self.choice_columns] > 0.5).tobytes()
        if known := self._solutions.get(choice):
            if objective <= known.objective:
                return False
            self._ranking.remove((-known.objective, choice))
        self._solutions[choice] = Solution(objective, solution.values.copy())
        bisect.insort(self._ranking, (-objective, choice))
        if len(self) > self.capacity:
            del self._solutions[self._ranking.pop()[1]]
        self.incumbent = max(self.incumbent, objective)
        self._raise_cutoff()
        return True

    def _entry_level(self) -> float:
        return -self._ranking[-1][0] if len(self) == self.capacity else -math.inf

    def _raise_cutoff(self) -> None:
        level = self._entry_level()
        if math.isfinite(level):
            relative = self.rel_gap * abs(level) if level else 0.0
            self.cutoff = max(self.cutoff, level + GAP_SHARE * max(self.abs_gap, relative))
