"""An objective such as sqrt(variance), searched as the variance itself.

It must never gain from a larger variance, as the reader proves. Its tangents would give no bound.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.program import Program, Selection, Solution
from pyomo_mersp.search.explorer import Allowance, Explorer, Link, Outcome, Subproblem


class MonotoneObjective:
    """The objective as a function of the block's column, which it never falls with."""

    def __init__(self, program: Program, block: Selection) -> None:
        assert program.remainder is not None and program.remainder.objective is not None
        self._column, self._ceiling = block.entropy_column, block.instance.ceiling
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
                ends = objective.at(0.0), objective.at(math.inf)
                return None if np.isnan(ends).any() else objective  # it has a domain to keep to
        return None

    def at(self, level: float) -> float:
        if level < 0:
            return -math.inf
        point = np.zeros(len(self._original.lower))
        point[self._column] = level if level < self._ceiling else self._ceiling
        linear = self._original.constant + float(self._original.objective @ point)
        return linear + self._term.value(point)

    def inverse(self, value: float) -> float:
        """A level up to which the objective is no better than this value."""
        if value not in self._inverses:
            low, high = 0.0, 2 * self._ceiling
            for _ in range(60):
                middle = (low + high) / 2
                low, high = (middle, high) if self.at(middle) <= value else (low, middle)
            self._inverses[value] = low if self.at(low) <= value else -math.inf
        return self._inverses[value]


class MonotoneExplorer:
    """Speaks of the objective, while the inner explorer speaks of the column."""

    def __init__(self, inner: Explorer, objective: MonotoneObjective) -> None:
        self._inner, self._objective = inner, objective
        self.name = inner.name
        self.threaded, self.proves_global = inner.threaded, inner.proves_global

    def prepare(self) -> float:
        return self._inner.prepare()

    def start(self, warm_starts: Sequence[Floats], link: Link) -> Subproblem:
        root = self._inner.start(warm_starts, _ColumnLink(link, self._objective))
        return root._replace(bound=self._objective.at(root.bound))

    def explore(self, subproblem: Subproblem, allowance: Allowance, link: Link) -> Outcome:
        # The driver caps the children's bounds by their parent's.
        unbounded, at = subproblem._replace(bound=math.inf), self._objective.at
        outcome = self._inner.explore(unbounded, allowance, _ColumnLink(link, self._objective))
        outcome.unfinished = [node._replace(bound=at(node.bound)) for node in outcome.unfinished]
        outcome.records = [
            record._replace(bound=at(record.bound), incumbent=at(record.incumbent))
            for record in outcome.records
        ]
        return outcome


class _ColumnLink:
    def __init__(self, outer: Link, objective: MonotoneObjective) -> None:
        self._outer, self._objective, self.should_stop = outer, objective, outer.should_stop

    def cutoff(self) -> float:
        return self._objective.inverse(self._outer.cutoff())

    def incumbent(self) -> float:
        return self._objective.inverse(self._outer.incumbent())

    def offer(self, solution: Solution) -> None:
        self._outer.offer(solution._replace(objective=self._objective.at(solution.objective)))

    def leave_unproven(self, bound: float, reason: str) -> None:
        self._outer.leave_unproven(self._objective.at(bound), reason)
