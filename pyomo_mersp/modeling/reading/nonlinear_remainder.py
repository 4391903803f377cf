"""The nonlinear constraints and objective term of a Pyomo model, as a Remainder."""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.numvalue import is_potentially_variable, value

from pyomo_mersp.modeling.reading.curvature import CurvatureRules, restricted_arguments, value_range
from pyomo_mersp.modeling.reading.smooth_expressions import smooth_sum
from pyomo_mersp.problem.program import Program
from pyomo_mersp.problem.remainder import NonlinearRow, Remainder
from pyomo_mersp.problem.smooth import SmoothSum

LONGEST_DEFINITION = 5  # equalities in a chain; a longer one could magnify their rounding error


class NonlinearPart(NamedTuple):
    """lower <= expression <= upper, with a stand-in variable for each entropy."""

    name: str
    expression: Any
    lower: float = -np.inf
    upper: float = np.inf


def build_remainder(
    program: Program,
    variables: Sequence[Any],
    rows: Sequence[NonlinearPart],
    objective: NonlinearPart | None,
) -> Remainder:
    """`variables` has one entry per column. `objective` is in the user's sense."""
    columns = ComponentMap((var, column) for column, var in enumerate(variables) if not var.fixed)
    chosen = [*program.choice_columns, *(block.entropy_column for block in program.selections)]
    defined = _defined_by(program, chosen)
    jointly, once_chosen = CurvatureRules(), CurvatureRules(variables[j] for j in chosen + defined)
    domain: list[SmoothSum] = []
    digest = hashlib.sha256()

    def translate(part: NonlinearPart, role: str) -> NonlinearRow:
        name, expression, lower, upper = part
        body = smooth_sum(expression, name, columns.get)
        digest.update(repr((role, float(lower), float(upper), _tokens(part, columns))).encode())
        arguments = (smooth_sum(u, name, columns.get) for u in restricted_arguments(expression))
        domain.extend(argument for argument in arguments if argument.linear and not argument.terms)
        curvatures = jointly.of(expression), once_chosen.of(expression)
        return NonlinearRow(name, body, lower, upper, *curvatures)

    translated = tuple(translate(row, "row") for row in rows)
    term = None
    if objective is not None:
        expression = program.sign * objective.expression
        smooth_sum(expression, objective.name, columns.get)  # refuses before Pyomo's intervals do
        part = NonlinearPart(objective.name, expression, *value_range(expression))
        term = translate(part, "objective")
    start = np.array([np.nan if var.value is None else var.value for var in variables], float)
    return Remainder(translated, term, tuple(domain), start, digest.hexdigest(), tuple(defined))


def _defined_by(program: Program, chosen: list[int]) -> list[int]:
    """The continuous columns that linear equalities leave one value, once these are fixed."""
    unknown = program.lower < program.upper
    unknown[chosen] = False
    equalities = 1 * (program.rows[np.flatnonzero(program.row_lower == program.row_upper)] != 0)
    left = unknown.copy()
    for _ in range(LONGEST_DEFINITION):
        left &= program.integer | (equalities.T @ (equalities @ left == 1) == 0)
    return np.flatnonzero(unknown & ~left).tolist()


def _tokens(part: NonlinearPart, columns: ComponentMap) -> list[Any]:
    """The expression in prefix form, with columns for variables and numbers for constants."""
    tokens: list[Any] = []
    stack = [part.expression]
    while stack:
        node = stack.pop()
        if not is_potentially_variable(node) or (node.is_variable_type() and node.fixed):
            tokens.append(float(value(node)))
        elif node.is_variable_type():
            tokens.append(("column", columns[node]))
        else:
            if not node.is_named_expression_type():
                tokens.append((node.getname(), node.nargs()))
            stack.extend(node.args)
    return tokens
