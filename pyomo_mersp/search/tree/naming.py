"""Positions of the search, in the user's labels."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mersp.problem.arrays import Ints
from pyomo_mersp.problem.program import Program, Solution
from pyomo_mersp.search.explorer import SIZE_DECISION, Decision


def other_integers(program: Program) -> Ints:
    """The columns that the positions after those of `choice_columns` stand for."""
    return np.setdiff1d(np.flatnonzero(program.integer), program.choice_columns)


class Names:
    def __init__(self, program: Program):
        self._program = program
        self._several = len(program.selections) > 1
        self._pairs = [
            (selection.name, label)
            for selection in program.selections
            for label in selection.instance.labels
        ]
        self._labels = [pair if self._several else pair[1] for pair in self._pairs]

    @cached_property
    def _others(self) -> list[str]:
        return [self._program.column_names[column] for column in other_integers(self._program)]

    def _label(self, position: int) -> Hashable:
        beyond = position - len(self._pairs)
        return self._labels[position] if beyond < 0 else self._others[beyond]

    def labels(self, positions: Iterable[int]) -> tuple[Hashable, ...]:
        """Labels, as (block name, label) if there are several blocks; other variables' names."""
        return tuple(map(self._label, positions))

    def selected(self, solution: Solution) -> list[Hashable] | dict[str, list[Hashable]]:
        """The chosen labels; by block name if there are several blocks."""
        chosen = {block.name: block.labels(solution.values) for block in self._program.selections}
        return chosen if self._several else next(iter(chosen.values()))

    def edge(self, decision: Decision) -> dict[str, Any]:
        """The attributes of the tree edge that takes this decision."""
        block: str | None
        if decision.position == SIZE_DECISION:
            kind, block, label, subject = "size", self._program.selections[0].name, None, "size"
        elif decision.position < len(self._pairs):
            kind, (block, label) = "x", self._pairs[decision.position]
            subject = f"x[{label}]"
        else:
            kind, block, label = "variable", None, self._label(decision.position)
            subject = str(label)
        prefix = f"{block}." if self._several and block else ""
        relation = ("<=", "=", ">=")[1 + decision.relation]
        return {
            "kind": kind,
            "block": block,
            "label": label,
            "value": int(decision.value),
            "decision": f"{prefix}{subject} {relation} {int(decision.value)}",
        }
