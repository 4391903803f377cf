"""Splitting a Pyomo expression into columns with coefficients, a constant and the rest."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import (
    ExternalFunctionExpression,
    LinearExpression,
    MonomialTermExpression,
)
from pyomo.core.expr.numvalue import native_numeric_types, native_types
from pyomo.core.expr.visitor import identify_variables, replace_expressions
from pyomo.repn.standard_repn import generate_standard_repn

from pyomo_mersp.errors import InputError, MerspError, UnsupportedModelError
from pyomo_mersp.modeling.blocks import parts
from pyomo_mersp.modeling.reading.columns import Columns


class Split(NamedTuple):
    coefficients: dict[int, float]  # by column
    constant: float
    nonlinear: Any  # None where the expression is linear
    whole: Any  # the expression, with stand-in variables for its entropies


@contextmanager
def blaming(owner: str) -> Iterator[None]:
    """Pyomo's evaluation errors do not always say which component they arose in."""
    try:
        yield
    except MerspError:
        raise
    except (ValueError, TypeError, ArithmeticError) as error:
        raise InputError(
            f"The {owner} cannot be evaluated. Check its Params and fixed variables. {error}"
        ) from error


def split(expression: Any, owner: str, columns: Columns) -> Split:
    """`owner` names the constraint or objective, for messages."""
    if (plain := _plain_sum(expression)) is not None:
        return Split({columns.of(v): number for v, number in plain.values()}, 0.0, None, expression)
    with blaming(owner):
        stand_ins = _scan(expression, owner, columns)
        whole = replace_expressions(expression, stand_ins) if stand_ins else expression
        terms = generate_standard_repn(whole, compute_values=True, quadratic=False)
        numbers = [float(number) for number in (terms.constant, *terms.linear_coefs)]
    if not all(map(math.isfinite, numbers)):
        raise InputError(f"The {owner} has a coefficient that is NaN or infinite. Correct it.")
    coefficients = {
        columns.of(variable): number
        for variable, number in zip(terms.linear_vars, numbers[1:], strict=True)
        if number != 0
    }
    if terms.nonlinear_expr is not None:
        for variable in identify_variables(whole, include_fixed=False):
            columns.of(variable)
    return Split(coefficients, numbers[0], terms.nonlinear_expr, whole)


def _plain_sum(expression: Any) -> dict[int, tuple[Any, float]] | None:
    """The terms of a sum of numbers times distinct free variables, as most rows of a large model
    are. It needs no walk."""
    if type(expression) is not LinearExpression:
        return None
    terms = {}
    for term in expression.args:
        number, variable = term.args if type(term) is MonomialTermExpression else (1, term)
        if type(number) not in native_numeric_types or not isinstance(variable, VarData):
            return None
        if variable.fixed or id(variable) in terms or not 0 < abs(number) < math.inf:
            return None
        terms[id(variable)] = variable, float(number)
    return terms


def _scan(expression: Any, owner: str, columns: Columns) -> dict[int, Any]:
    """By id, the stand-ins for entropy calls and for fixed integers that need rounding."""
    stand_ins = {}
    named_expressions = set()
    pending = [expression]
    while pending:
        node = pending.pop()
        if type(node) in native_types:
            continue
        if not node.is_expression_type():
            if node.is_variable_type() and not node.fixed:
                columns.mention(node)
            elif node.is_variable_type() and (level := columns.fixed_level(node)) != node.value:
                stand_ins[id(node)] = level
        elif isinstance(node, ExternalFunctionExpression) and not _is_foreign_constant(node):
            stand_ins[id(node)] = _stand_in(_block_of(node, owner), columns)
        elif not node.is_named_expression_type():
            pending.extend(node.args)
        elif id(node) not in named_expressions:
            if node.expr is None:
                raise InputError(f"The {owner} uses the Expression '{node.name}', which is empty.")
            named_expressions.add(id(node))
            pending.append(node.expr)
    return stand_ins


def _stand_in(block: Any, columns: Columns) -> Any:
    instance, variable = parts.instance_of(block), columns.entropy_variable(block)
    if not instance.criterion.exact:  # for the rules of curvature and monotonicity
        variable.bounds = instance.floor, instance.ceiling
    return instance.measured(variable)


def _is_foreign_constant(call: Any) -> bool:
    return parts.block_called_by(call) is None and call.is_fixed()


def _block_of(call: Any, owner: str) -> Any:
    block = parts.block_called_by(call)
    if block is None:
        raise UnsupportedModelError(
            f"The {owner} calls the external function '{call._fcn.name}', which mersp_bb cannot "
            "bound. Write it as an algebraic expression."
        )
    # Pyomo appends one argument of its own.
    if list(map(id, call.args[:-1])) != list(map(id, parts.choice_variables(block))):
        raise UnsupportedModelError(
            f"The {owner} takes '{parts.measure(block).name}' at other variables than the block's "
            "x. If gdp.hull did that, use gdp.bigm instead; if core.scale_model, leave x unscaled."
        )
    return block
