"""A continuous Pyomo model, relaxed blocks included, as an Nlp for IPOPT."""

import math
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import Constraint, Objective, Var, maximize

from pyomo_mersp.errors import UnsupportedModelError
from pyomo_mersp.modeling.blocks import parts
from pyomo_mersp.modeling.reading.columns import Columns, holds
from pyomo_mersp.modeling.reading.expressions import blaming
from pyomo_mersp.modeling.reading.reader import constraint_sides, selection_blocks
from pyomo_mersp.modeling.reading.smooth_expressions import smooth_sum
from pyomo_mersp.modeling.reading.supported import active_blocks, active_members
from pyomo_mersp.modeling.relaxation.callback import function_behind
from pyomo_mersp.numerics.ipopt import Nlp, Row
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.smooth import Smooth, SmoothSum


class NlpReading(NamedTuple):
    """The model's objective is `sign` times the Nlp's."""

    nlp: Nlp
    sign: int
    variables: list[Any]  # one per column
    constraints: list[Any]  # one per row
    constant_constraints: list[Any]
    contradiction: str | None
    has_objective: bool = True

    def start(self) -> Floats:
        """The present values. A variable without one starts mid-range, or at 0."""
        with np.errstate(invalid="ignore"):
            middle = np.nan_to_num((self.nlp.lower + self.nlp.upper) / 2, posinf=0, neginf=0)
        present = np.array([variable.value for variable in self.variables], dtype=float)
        return np.where(np.isfinite(present), present, middle)


def read_nlp(model: Any) -> NlpReading:
    blocks, columns = active_blocks(model), Columns()
    for block in selection_blocks(blocks):
        parts.size_range(block)  # a mutable size may have gone out of range
        if block.component("hnlp") is None:
            raise _not_relaxed(block)
    for variable in active_members(blocks, Var):
        if variable.fixed and variable.value is not None:
            columns.fixed_level(variable)
    objectives = active_members(blocks, Objective)
    objective, sign = SmoothSum(0.0, {}), 1
    if objectives or selection_blocks(blocks):  # a relaxation without one is surely a mistake
        objective, sign = _read_objective(objectives, columns)
    rows, constraints, constant_constraints = [], [], []
    for constraint in active_members(blocks, Constraint):
        lower, body, upper = constraint_sides(constraint, f"constraint '{constraint.name}'")
        row = Row(_translated(body, constraint.name, columns), lower, upper)
        is_constant = not row.body.linear and not row.body.terms
        if lower > upper or (is_constant and not holds(lower, row.body.constant, upper, body)):
            columns.contradictions.append(f"the constraint '{constraint.name}' cannot hold")
        if is_constant or (lower == -math.inf and upper == math.inf):
            constant_constraints.append(constraint)
        else:
            rows.append(row)
            constraints.append(constraint)
    nlp = Nlp(objective, rows, np.array(columns.lower), np.array(columns.upper))
    contradiction = next(iter(columns.contradictions), None)
    return NlpReading(
        nlp,
        sign,
        columns.variables,
        constraints,
        constant_constraints,
        contradiction,
        bool(objectives),
    )


def _read_objective(objectives: list[Any], columns: Columns) -> tuple[SmoothSum, int]:
    if len(objectives) != 1:
        names = "".join(f" '{objective.name}'" for objective in objectives[:8])
        raise UnsupportedModelError(
            f"mersp_ipopt needs one active objective, and the model has {len(objectives)}{names}. "
            "Add an Objective, or deactivate the others."
        )
    sign = 1 if objectives[0].sense == maximize else -1
    return _translated(objectives[0].expr, objectives[0].name, columns).times(sign), sign


def _translated(expression: Any, name: str, columns: Columns) -> SmoothSum:
    def column_of(variable: Any) -> int | None:
        if variable.fixed:
            columns.fixed_level(variable)
            return None
        if not variable.is_continuous():
            raise UnsupportedModelError(
                f"'{variable.name}' is discrete, and IPOPT solves continuous models. Fix it, or "
                "apply TransformationFactory('core.relax_integer_vars')."
            )
        return columns.of(variable)

    with blaming(f"component '{name}'"):
        return smooth_sum(expression, name, column_of, _external)


def _external(call: Any) -> Smooth | None:
    if (block := parts.block_called_by(call)) is not None:
        raise _not_relaxed(block)
    return function_behind(call)


def _not_relaxed(block: Any) -> UnsupportedModelError:
    parts.require_entropy(block, "mersp_ipopt")
    return UnsupportedModelError(
        f"The entropy of '{block.name}' is not relaxed. Use it as {block.name}.entropy and apply "
        "TransformationFactory('mersp.hnlp'), or solve the model with mersp_bb."
    )
