"""Searching a presolved program on behalf of the original."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.program import Program, Solution
from pyomo_mersp.search.explorer import Allowance, Explorer, Link, Outcome, Subproblem
from pyomo_mersp.search.presolve.monotone import MonotoneObjective
from pyomo_mersp.search.presolve.rows import unit_rows

MAX_LISTED = 4
NO_ROW = -1


class Definitions(NamedTuple):
    """Each column is where one of the user's rows meets this side, or with NO_ROW at the side."""

    columns: Ints
    rows: Ints
    sides: Floats
    kind: str  # for the log


@dataclass(frozen=True, eq=False)
class Presolved:
    original: Program
    program: Program
    definitions: tuple[Definitions, ...]  # each needs the values of earlier ones only

    @cached_property
    def _defining_rows(self) -> list[tuple[sparse.csr_array, Floats]]:
        """With their pivots."""
        rows, found = self.original.rows, []
        for columns, own, _, _ in self.definitions:
            units = unit_rows(columns, rows.shape[1])
            matrix = units if own[0] == NO_ROW else rows[own]
            found.append((matrix, matrix.multiply(units) @ np.ones(rows.shape[1])))
        return found

    def restored(self, values: Floats) -> Floats:
        """A point of `program` as a point of the original, computed from the user's own rows."""
        original, values = self.original, values.copy()
        for step, (matrix, pivots) in zip(self.definitions, self._defining_rows, strict=True):
            columns = step.columns
            values[columns] = 0.0
            levels = (step.sides - matrix @ values) / pivots
            levels = np.where(original.integer[columns], levels.round(), levels)
            values[columns] = levels.clip(original.lower[columns], original.upper[columns])
        return values

    def summary(self) -> str:
        names: dict[str, list[str]] = {}
        for columns, _, _, kind in self.definitions:
            full = (self.original.column_names[column] for column in columns)
            names.setdefault(kind, []).extend(name.partition("[")[0] for name in full)
        parts = [f"{_listed(Counter(group))} ({kind})" for kind, group in names.items()]
        return f"presolve removed {'; '.join(parts) or 'nothing'}"


def _listed(counts: Counter[str]) -> str:
    shown = [name if count == 1 else f"{count:,} of {name}" for name, count in counts.items()]
    more = len(shown) - MAX_LISTED
    return ", ".join(shown[:MAX_LISTED]) + (f" and {more} more" if more > 0 else "")


class RestoringExplorer:
    """Speaks of the user's variables and objective, which the inner explorer may not know."""

    def __init__(self, inner: Explorer, presolved: Presolved, goal: MonotoneObjective | None):
        self._inner, self._is_monotone, self.restored = inner, goal is not None, presolved.restored
        self.at: Callable[[float], float] = goal.at if goal else float
        self.inverse: Callable[[float], float] = goal.inverse if goal else float
        self.name, self.prepare = inner.name, inner.prepare
        self.threaded, self.proves_global = inner.threaded, inner.proves_global

    def start(self, warm_starts: Sequence[Floats], link: Link) -> Subproblem:
        root = self._inner.start(warm_starts, _RestoringLink(link, self))
        return root._replace(bound=self.at(root.bound))

    def explore(self, subproblem: Subproblem, allowance: Allowance, link: Link) -> Outcome:
        if self._is_monotone:  # the driver caps the children's bounds by their parent's
            subproblem = subproblem._replace(bound=math.inf)
        outcome = self._inner.explore(subproblem, allowance, _RestoringLink(link, self))
        outcome.unfinished = [sub._replace(bound=self.at(sub.bound)) for sub in outcome.unfinished]
        outcome.records = [
            record._replace(bound=self.at(record.bound), incumbent=self.at(record.incumbent))
            for record in outcome.records
        ]
        return outcome


class _RestoringLink:
    def __init__(self, outer: Link, owner: RestoringExplorer) -> None:
        self._outer, self._owner, self.should_stop = outer, owner, outer.should_stop

    def cutoff(self) -> float:
        return self._owner.inverse(self._outer.cutoff())

    def incumbent(self) -> float:
        return self._owner.inverse(self._outer.incumbent())

    def offer(self, solution: Solution) -> None:
        owner = self._owner
        self._outer.offer(Solution(owner.at(solution.objective), owner.restored(solution.values)))

    def leave_unproven(self, bound: float, reason: str) -> None:
        self._outer.leave_unproven(self._owner.at(bound), reason)
