"""Positions of the search, in the user's labels."""

from collections.abc import Hashable, Iterable
from itertools import compress
from typing import Any

from pyomo_mersp.problem.program import Program, Solution
from pyomo_mersp.search.explorer import SIZE_DECISION, Decision


class Names:
    def __init__(self, program: Program):
        self._program = program
        self._several = len(program.selections) > 1
        self._pairs = [
            (selection.name, label)
            for selection in program.selections
            for label in selection.instance.labels
        ]

    def labels(self, positions: Iterable[int]) -> tuple[Hashable, ...]:
        """Plain labels for one block; (block name, label) pairs for several."""
        return tuple(self._pairs[p] if self._several else self._pairs[p][1] for p in positions)

    def selected(self, solution: Solution) -> list[Hashable] | dict[str, list[Hashable]]:
        """The chosen labels; by block name if there are several blocks."""
        chosen = {
            block.name: list(compress(block.instance.labels, solution.values[block.columns] > 0.5))
            for block in self._program.selections
        }
        return chosen if self._several else next(iter(chosen.values()))

    def edge(self, decision: Decision) -> dict[str, Any]:
        """The attributes of the tree edge that takes this decision."""
        on_size = decision.position == SIZE_DECISION
        block, label = (
            (self._program.selections[0].name, None) if on_size else self._pairs[decision.position]
        )
        prefix = f"{block}." if self._several else ""
        subject = "size" if on_size else f"x[{label}]"
        return {
            "kind": "size" if on_size else "x",
            "block": block,
            "label": label,
            "value": int(decision.value),
            "decision": f"{prefix}{subject} = {int(decision.value)}",
        }
