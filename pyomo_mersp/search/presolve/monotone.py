"""An objective such as sqrt(variance), searched as the variance itself.

It must never gain from a larger variance, as the reader proves. Its tangents would give no bound.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_mersp.problem.constraints import Selection
from pyomo_mersp.problem.program import Program

LOWEST = -1e100  # stands for a floor of -inf


class MonotoneObjective:
    """The objective as a function of the block's column, which it never falls with."""

    def __init__(self, program: Program, block: Selection) -> None:
        assert program.remainder is not None and program.remainder.objective is not None
        self._column, self._ceiling = block.entropy_column, block.instance.ceiling
        self._floor = block.instance.floor
        self._original, self._term = program, program.remainder.objective.body
        self._inverses: dict[float, float] = {}
        self.program = replace(
            program,
            objective=1.0 * (np.arange(len(program.lower)) == self._column),
            constant=0.0,
            remainder=replace(program.remainder, objective=None)
            if program.remainder.rows
            else None,
        )

    @classmethod
    def of(cls, program: Program, as_read: Program) -> "MonotoneObjective | None":
        """The reader's proof covers a presolved objective only if that rises no less steeply."""
        if program.remainder is None or program.remainder.objective is None:
            return None
        used = np.union1d(program.remainder.objective.body.columns(), program.objective.nonzero())
        for block in program.selections:
            column = block.entropy_column
            is_steeper = program.objective[column] >= as_read.objective[column]
            if list(used) == [column] and column in program.remainder.rising and is_steeper:
                objective = cls(program, block)
                ends = objective.at(max(block.instance.floor, LOWEST)), objective.at(math.inf)
                return None if np.isnan(ends).any() else objective  # it has a domain to keep to
        return None

    def at(self, level: float) -> float:
        if level < self._floor or level == -math.inf:
            return -math.inf
        point = np.zeros(len(self._original.lower))
        point[self._column] = level if level < self._ceiling else self._ceiling
        linear = self._original.constant + float(self._original.objective @ point)
        return linear + self._term.value(point)

    def inverse(self, value: float) -> float:
        """A level up to which the objective is no better than this value."""
        if value not in self._inverses:
            low, high = max(self._floor, -abs(self._ceiling)), self._ceiling + abs(self._ceiling)
            while low > max(self._floor, LOWEST) and self.at(low) > value > -math.inf:
                low *= 2
            for _ in range(60):
                middle = (low + high) / 2
                low, high = (middle, high) if self.at(middle) <= value else (low, middle)
            self._inverses[value] = low if self.at(low) <= value else -math.inf
        return self._inverses[value]
