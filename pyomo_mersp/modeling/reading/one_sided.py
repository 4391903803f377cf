"""A variance is bounded from below only, so a model must not gain from a larger one.

Its column falls as it rises. An equality that defines another variable is let through: the search
stays right without the other bound, and that variable is nearly always pushed down too.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from pyomo_mersp.errors import UnsupportedModelError
from pyomo_mersp.problem.constraints import Selection
from pyomo_mersp.problem.program import Program

EDGE = 1e-9


def checked_uses(
    program: Program,
    variables: Sequence[Any],
    objective: tuple[str, Any],
    nonlinear_rows: Sequence[tuple[str, Any, float, float]],
) -> Program:
    """The program without the floors that no variance can break. `objective` is its name and
    its whole expression if that is nonlinear."""
    for block in program.selections:
        if block.instance.criterion.exact:
            continue
        program = _without_idle_floors(program, block)
        stand_in, column = variables[block.entropy_column], block.entropy_column
        name, expression = objective
        slopes = [program.objective[column]]
        if expression is not None:
            slopes = _slope_range(program.sign * expression, stand_in)
        if min(slopes) < 0:
            _refuse(f"objective '{name}' may reward a larger", program, block)
        if expression is not None and program.remainder is not None:
            # A slope's sign says nothing across a pole. One at an end, as of a log, is no harm.
            ends = stand_in.bounds
            edge = EDGE * abs(block.instance.ceiling)
            stand_in.bounds = block.instance.floor + edge, block.instance.ceiling - edge
            if np.isfinite(_slope_range(expression, stand_in)).all():
                rising = (*program.remainder.rising, column)
                program = replace(program, remainder=replace(program.remainder, rising=rising))
            stand_in.bounds = ends

        entries = program.rows[:, [column]].tocoo()
        for row, slope in zip(entries.row, entries.data, strict=True):
            lower, upper = program.row_lower[row], program.row_upper[row]
            if lower == upper and _has_other_variable(program, program.rows[[row]].indices):
                continue
            _check_row(program.row_names[row], lower, [slope], upper, program, block)
        rows = program.remainder.rows if program.remainder else ()
        for (name, body, lower, upper), translated in zip(nonlinear_rows, rows, strict=True):
            columns = translated.body.columns()
            if column in columns and not (lower == upper and _has_other_variable(program, columns)):
                _check_row(name, lower, _slope_range(body, stand_in), upper, program, block)
    return program


def _without_idle_floors(program: Program, block: Selection) -> Program:
    """Such as the 0 in 0 <= variance <= 2."""
    lower, upper, rows = program.row_lower.copy(), program.row_upper.copy(), program.rows
    for row in np.flatnonzero(np.diff(rows.indptr) == 1):
        if rows.indices[rows.indptr[row]] == block.entropy_column:
            slope = rows.data[rows.indptr[row]]
            if slope > 0 and upper[row] >= slope * block.instance.ceiling:
                upper[row] = math.inf
            elif slope < 0 and lower[row] <= slope * block.instance.ceiling:
                lower[row] = -math.inf
    return replace(program, row_lower=lower, row_upper=upper)


def _has_other_variable(program: Program, columns: Any) -> bool:
    own = [*program.choice_columns, *(block.entropy_column for block in program.selections)]
    return len(np.setdiff1d(columns, own)) > 0


def _check_row(
    name: str,
    lower: float,
    slopes: Sequence[float],
    upper: float,
    program: Program,
    block: Selection,
) -> None:
    if (lower > -math.inf and min(slopes) < 0) or (upper < math.inf and max(slopes) > 0):
        _refuse(f"constraint '{name}' may put a floor under", program, block)


def _slope_range(expression: Any, variable: Any) -> list[Any]:
    """Bounds on the derivative. They are infinite where nothing is known."""
    from pyomo.core.expr.calculus.derivatives import Modes, differentiate
    from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException

    from pyomo_mersp.modeling.reading.curvature import value_range

    try:
        return list(
            value_range(differentiate(expression, wrt=variable, mode=Modes.reverse_symbolic))
        )
    except (DifferentiationException, ArithmeticError, ValueError):
        return [-math.inf, math.inf]


def _refuse(fault: str, program: Program, block: Selection) -> NoReturn:
    raise UnsupportedModelError(
        f"The {fault} '{program.column_names[block.entropy_column]}', which mersp_bb cannot bound "
        "from above. Minimise the variance or an increasing function of it, or give it a ceiling."
    )
