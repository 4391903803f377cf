"""How far a search has come: now, and over time."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

HISTORY_LIMIT = 600


@dataclass(frozen=True)
class Progress:
    """What a callback sees. Values are in the sense of the user's objective."""

    seconds: float
    nodes: int
    open_subproblems: int
    incumbent: float  # infinite until there is a solution
    bound: float
    share_done: float  # a rough estimate, from 0 to 1
    selected: list[Hashable] | dict[str, list[Hashable]] | None  # as in a pool entry

    @property
    def gap(self) -> float:
        return 0.0 if self.bound == self.incumbent else abs(self.bound - self.incumbent)


class Milestone(NamedTuple):
    seconds: float
    nodes: int
    incumbent: float
    bound: float


class History:
    """Changes of the incumbent and the bound, thinned to stay within HISTORY_LIMIT."""

    def __init__(self) -> None:
        self.milestones: list[Milestone] = []

    def add(self, milestone: Milestone) -> None:
        self.milestones.append(milestone)
        if len(self.milestones) > HISTORY_LIMIT:
            self._thin()

    def _thin(self) -> None:
        """Keep the last change in each cell of a grid that is finer early in the run."""
        first, *rest = self.milestones
        span = max(rest[-1].seconds, 1e-9)
        cells = {int(HISTORY_LIMIT // 2 * math.sqrt(m.seconds / span)): m for m in rest}
        self.milestones = [first, *cells.values()]
