"""Solutions in the user's terms, and loading them into a model."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.base import Block, Var
from pyomo.core.staleflag import StaleFlagManager

from pyomo_mersp.errors import InputError
from pyomo_mersp.modeling.blocks import parts
from pyomo_mersp.modeling.blocks.selection import INTEGRALITY_TOLERANCE
from pyomo_mersp.modeling.reading.reader import Reading
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.program import Program, Solution

Subset = list[Hashable]
Measure = float | dict[str, float] | None


class ModelVariables:
    """The variables that a solve gave values to. A pickle keeps their names, not the model."""

    def __init__(self, reading: Reading) -> None:
        program = reading.program
        entropies = [selection.entropy_column for selection in program.selections]
        self.columns = np.delete(np.arange(len(reading.variables)), entropies)
        self.names = [program.column_names[column] for column in self.columns]
        self._solved: list[Any] | None = [reading.variables[column] for column in self.columns]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solved": None}

    def within(self, model: Any = None) -> list[Any]:
        """The variables of the same names in `model`; by default, those that were solved."""
        if model is None:
            if self._solved is None:
                raise InputError("Copied or unpickled results have no model. Call load(model).")
            return self._solved
        from pyomo.gdp import Disjunct

        members = parts.top(model).component_data_objects(Var, descend_into=(Block, Disjunct))
        by_name = {variable.name: variable for variable in members}
        for name in self.names:
            if name not in by_name:
                raise InputError(
                    f"The model '{model.name}' has no variable '{name}'. "
                    "Load the solution into the model that was solved, or a copy of it."
                )
        return [by_name[name] for name in self.names]


@dataclass(frozen=True)
class PoolEntry:
    """A feasible solution. With several blocks, `selected`, `entropy` and `variance` are dicts by
    block name. One that no block has is None.

    For MERSP, `entropy` is twice the mutual information with the targets, in nats.
    """

    selected: Subset | dict[str, Subset]
    objective: float
    entropy: Measure
    _variables: ModelVariables = field(repr=False, compare=False)
    _levels: Floats = field(repr=False, compare=False)
    variance: Measure = None

    def load(self, model: Any = None) -> None:
        """Give the variables these values, in the solved model or in a copy of it."""
        pairs = self._assignments(model)
        for variable, level in pairs:
            if variable.fixed and not _agrees(variable.value, level):
                raise InputError(
                    f"'{variable.name}' is fixed at {variable.value}, but this solution has it at "
                    f"{level:g}. Unfix it before loading."
                )
        StaleFlagManager.mark_all_as_stale()
        for variable, level in pairs:
            if not variable.fixed:
                variable.set_value(level, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def _assignments(self, model: Any = None) -> list[tuple[Any, float]]:
        return list(zip(self._variables.within(model), self._levels.tolist(), strict=True))


def pool_entries(reading: Reading, solutions: Sequence[Solution]) -> list[PoolEntry]:
    variables = ModelVariables(reading)
    return [_entry(reading.program, solution, variables) for solution in solutions]


def _entry(program: Program, solution: Solution, variables: ModelVariables) -> PoolEntry:
    # Adding 0.0 turns -0.0 into 0.0.
    levels = np.where(program.integer, np.round(solution.values), solution.values) + 0.0
    selected = {block.name: block.labels(solution.values) for block in program.selections}
    return PoolEntry(
        selected if len(selected) > 1 else next(iter(selected.values())),
        float(program.sign * solution.objective) + 0.0,
        _measure(program, levels, "entropy"),
        variables,
        levels[variables.columns],
        _measure(program, levels, "variance"),
    )


def _measure(program: Program, levels: Floats, member: str) -> Measure:
    by_name = {
        block.name: float(block.instance.measured(levels[block.entropy_column]))
        for block in program.selections
        if block.instance.criterion.member == member
    }
    return (
        by_name if by_name and len(program.selections) > 1 else next(iter(by_name.values()), None)
    )


def _agrees(fixed: float | None, level: float) -> bool:
    return fixed is not None and abs(fixed - level) <= INTEGRALITY_TOLERANCE
