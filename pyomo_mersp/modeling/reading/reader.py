"""Reading a Pyomo model into a Program. Reading never changes the model."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import Constraint, Objective, Var, maximize

from pyomo_mersp.errors import InputError, UnsupportedModelError
from pyomo_mersp.modeling.blocks import parts
from pyomo_mersp.modeling.garbage import uncollected
from pyomo_mersp.modeling.reading.columns import Columns, holds, whole_range
from pyomo_mersp.modeling.reading.expressions import Split, blaming, split
from pyomo_mersp.modeling.reading.one_sided import checked_uses
from pyomo_mersp.modeling.reading.supported import active_blocks, active_members
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.constraints import Selection
from pyomo_mersp.problem.program import Program


@dataclass(frozen=True)
class Reading:
    program: Program
    blocks: tuple[Any, ...]  # one per selection
    variables: tuple[Any, ...]  # one per column
    constraint_count: int
    contradiction: str | None  # why the model is infeasible, where reading alone shows it

    def warm_starts(self) -> list[Floats]:
        """The present values of `x`, if it has any."""
        levels = [self.variables[column].value for column in self.program.choice_columns]
        if all(level is None for level in levels):
            return []
        counts = np.nan_to_num(np.array(levels, dtype=float))
        most = np.concatenate([block.instance.repeats for block in self.program.selections])
        return [counts.round().clip(0, most)]


class _Row(NamedTuple):
    name: str
    coefficients: dict[int, float]
    lower: float
    upper: float


class _NonlinearRow(NamedTuple):
    name: str
    body: Any
    lower: float
    upper: float


def selection_blocks(blocks: list[Any]) -> list[Any]:
    return [block for block in blocks if parts.is_selection(block)]


@uncollected()
def read_model(model: Any, free_size_of: Any = None) -> Reading:
    """`free_size_of` is a block whose declared size is to be left out."""
    blocks = active_blocks(model)
    columns = Columns()
    for block in selection_blocks(blocks):
        columns.entropy_variable(block)
        if block is not free_size_of:
            parts.size_range(block)  # a mutable size may have gone out of range
    _check_fixed_variables(blocks, columns)

    objective_name, objective, sign = _read_objective(blocks, columns)
    left_out = None if free_size_of is None else parts.part(free_size_of, "cardinality")
    constraints = [row for row in active_members(blocks, Constraint) if row is not left_out]
    rows, nonlinear_rows = _read_constraints(constraints, columns)
    if not columns.blocks:
        raise UnsupportedModelError(
            f"The model '{model.name}' has no active MERSP, MEDP, MESP, TargetVariance or "
            "OptimalDesign block, so there is nothing for mersp_bb to select. "
            "Add one, or use another solver."
        )
    columns.pin_idle_variables()
    selections = []
    for block in columns.blocks:
        selection, rows = _selection(block, rows, columns)
        selections.append(selection)

    program = _program(selections, columns, objective, sign, rows)
    if nonlinear_rows or objective.nonlinear is not None:
        program = _with_remainder(program, columns, nonlinear_rows, objective_name, objective)
    nonlinear_goal = None if objective.nonlinear is None else objective.whole
    program = checked_uses(
        program, columns.variables, (objective_name, nonlinear_goal), nonlinear_rows
    )
    contradiction = next(iter(columns.contradictions), None)
    return Reading(
        program, tuple(columns.blocks), tuple(columns.variables), len(constraints), contradiction
    )


def _check_fixed_variables(blocks: list[Any], columns: Columns) -> None:
    for variable in active_members(blocks, Var):
        if variable.fixed and variable.value is not None:
            columns.fixed_level(variable)


def _read_objective(blocks: list[Any], columns: Columns) -> tuple[str, Split, int]:
    objectives = active_members(blocks, Objective)
    if len(objectives) > 1:
        raise UnsupportedModelError(
            f"The model has {len(objectives)} active objectives ({_names(objectives)}), and "
            "mersp_bb takes one. Deactivate the others, or maximise a weighted sum."
        )
    if objectives:
        goal = objectives[0]
        sign = 1 if goal.sense == maximize else -1
        return goal.name, split(goal, f"objective '{goal.name}'", columns), sign
    if len(columns.blocks) > 1:
        raise UnsupportedModelError(
            f"The model has several blocks ({_names(columns.blocks)}) and no active objective. "
            "Add an Objective that says how each of them counts."
        )
    if not columns.blocks:
        return "", Split({}, 0.0, None, 0.0), 1
    measure, instance = parts.measure(columns.blocks[0]), parts.instance_of(columns.blocks[0])
    sign = 1 if instance.measured(1.0) > instance.measured(0.0) else -1
    return measure.name, split(measure, f"expression '{measure.name}'", columns), sign


def _names(components: list[Any]) -> str:
    shown = ", ".join(f"'{component.name}'" for component in components[:8])
    return shown if len(components) <= 8 else f"{shown}, ..."


def _read_constraints(
    constraints: list[Any], columns: Columns
) -> tuple[list[_Row], list[_NonlinearRow]]:
    rows, nonlinear_rows = [], []
    for constraint in constraints:
        name = constraint.name
        owner = f"constraint '{name}'"
        lower, body, upper = constraint_sides(constraint, owner)
        if lower == -math.inf and upper == math.inf:
            continue
        terms = split(body, owner, columns)
        if lower > upper and not holds(lower, upper, upper):
            columns.contradictions.append(f"the lower side of the {owner} exceeds its upper side")
        elif terms.nonlinear is not None:
            nonlinear_rows.append(_NonlinearRow(name, terms.whole, min(lower, upper), upper))
        elif terms.coefficients:
            lower, upper = min(lower, upper) - terms.constant, upper - terms.constant
            rows.append(_Row(name, terms.coefficients, lower, upper))
        elif not holds(lower, terms.constant, upper, terms.whole):
            columns.contradictions.append(
                f"the {owner} has no free variable, and its value {terms.constant:g} is outside "
                f"[{lower:g}, {upper:g}]"
            )
    return rows, nonlinear_rows


def constraint_sides(constraint: Any, owner: str) -> tuple[float, Any, float]:
    with blaming(owner):
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        lower = -math.inf if lower is None else float(lower)
        upper = math.inf if upper is None else float(upper)
    if math.isnan(lower) or math.isnan(upper):
        raise InputError(f"A side of the {owner} is NaN. Correct it.")
    return lower, body, upper


def _selection(block: Any, rows: list[_Row], columns: Columns) -> tuple[Selection, list[_Row]]:
    """The block's selection, and the rows that say more than a range for its size.

    The block's own `cardinality` is such a range, as is any row of the user's that counts `x`.
    """
    x = [columns.of(variable) for variable in parts.choice_variables(block)]
    unfixed = {column for column in x if not columns.variables[column].fixed}
    fixed_in = sum(columns.lower[column] for column in x if column not in unfixed)
    low, high = sum(columns.lower[j] for j in x), sum(columns.upper[j] for j in x)
    other_rows = []
    for row in rows:
        if row.coefficients.keys() != unfixed or len(set(row.coefficients.values())) > 1:
            other_rows.append(row)
            continue
        weight = next(iter(row.coefficients.values()))
        fewest, most = whole_range(*sorted((row.lower / weight, row.upper / weight)))
        if max(low, fixed_in + fewest) <= min(high, fixed_in + most):
            low, high = max(low, fixed_in + fewest), min(high, fixed_in + most)
        else:
            columns.contradictions.append(
                f"the constraint '{row.name}' cannot hold, as fixed variables and other "
                f"constraints leave '{block.name}' a size from {low:g} to {high:g}"
            )
    entropy = columns.of(columns.entropy_variable(block))
    positions = np.array(x, dtype=np.int64)
    selection = Selection(
        block.name, parts.instance_of(block), positions, entropy, int(low), int(high)
    )
    return selection, other_rows


def _program(
    selections: list[Selection], columns: Columns, objective: Split, sign: int, rows: list[_Row]
) -> Program:
    gains = np.zeros(len(columns.variables))
    for column, coefficient in objective.coefficients.items():
        gains[column] = sign * coefficient
    return Program(
        selections=tuple(selections),
        column_names=tuple(columns.names),
        lower=np.array(columns.lower),
        upper=np.array(columns.upper),
        integer=np.array(columns.integer),
        objective=gains,
        constant=sign * objective.constant,
        rows=_matrix(rows, len(gains)),
        row_lower=np.array([row.lower for row in rows], dtype=float),
        row_upper=np.array([row.upper for row in rows], dtype=float),
        row_names=tuple(row.name for row in rows),
        sign=sign,
    )


def _matrix(rows: list[_Row], width: int) -> Any:
    from scipy.sparse import csr_array

    entries = [entry for row in rows for entry in sorted(row.coefficients.items())]
    values = np.array([coefficient for _, coefficient in entries], dtype=float)
    indices = np.array([column for column, _ in entries], dtype=np.int32)
    starts = np.cumsum([0] + [len(row.coefficients) for row in rows], dtype=np.int32)
    return csr_array((values, indices, starts), shape=(len(rows), width))


def _with_remainder(
    program: Program, columns: Columns, rows: list[_NonlinearRow], name: str, objective: Split
) -> Program:
    from pyomo_mersp.modeling.reading.nonlinear_remainder import NonlinearPart, build_remainder

    goal = None if objective.nonlinear is None else NonlinearPart(name, objective.nonlinear)
    parts = [NonlinearPart(*row) for row in rows]
    remainder = build_remainder(program, columns.variables, parts, goal)
    return dataclasses.replace(program, remainder=remainder)
