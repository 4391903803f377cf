"""Pyomo expressions as functions with exact gradients and Hessians.

Pyomo's symbolic differentiation takes an external function for a constant, so the expression
is translated here into compositions of Smooth functions, which no longer refer to the model.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_potentially_variable, value
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_mersp.errors import UnsupportedModelError
from pyomo_mersp.problem.elementary import UNARY_RULES, Power, Unary, product
from pyomo_mersp.problem.smooth import Composition, Smooth, SmoothSum, Term

ColumnOf = Callable[[Any], int | None]
External = Callable[[Any], Smooth | SmoothSum | None]


def smooth_sum(
    expression: Any, name: str, column_of: ColumnOf, external: External | None = None
) -> SmoothSum:
    """Translate the expression of the component called `name`.

    `column_of(variable)` is its column, or None to take its present value as a constant.
    `external(node)` says what a call of an external function stands for: a Smooth function of
    the call's arguments, a SmoothSum that replaces the call, or None to refuse it.
    """
    return _Translator(name, column_of, external).walk_expression(expression)


class _Translator(StreamBasedExpressionVisitor):
    def __init__(self, name: str, column_of: ColumnOf, external: External | None) -> None:
        super().__init__()
        self.name, self.column_of, self.external = name, column_of, external

    def initializeWalker(self, expression: Any) -> tuple[bool, SmoothSum | None]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, SmoothSum | None]:
        if not is_potentially_variable(child):
            return False, self._constant(child)
        if child.is_variable_type():
            column = self.column_of(child)
            return False, self._constant(child) if column is None else SmoothSum(0.0, {column: 1.0})
        if isinstance(child, nodes.ExternalFunctionExpression):
            return False, self._external_call(child)
        return True, None

    def exitNode(self, node: Any, arguments: list[SmoothSum]) -> SmoothSum:
        if node.is_named_expression_type():
            return arguments[0]
        if all(map(_is_constant, arguments)):
            return self._evaluated(node, [argument.constant for argument in arguments])
        if isinstance(node, nodes.SumExpression):
            return _added(arguments)
        if isinstance(node, nodes.NegationExpression):
            return arguments[0].times(-1.0)
        if isinstance(node, nodes.ProductExpression):
            return _multiplied(*arguments)
        if isinstance(node, nodes.DivisionExpression):
            return _multiplied(arguments[0], self._power(arguments[1], SmoothSum(-1.0, {})))
        if isinstance(node, nodes.PowExpression):
            return self._power(*arguments)
        if isinstance(node, nodes.Expr_ifExpression) and _is_constant(arguments[0]):
            return arguments[1] if arguments[0].constant else arguments[2]
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in UNARY_RULES:
            return _applied(Unary(node.getname()), arguments)
        operation = node.getname() if node.is_numeric_type() else node
        raise UnsupportedModelError(
            f"'{self.name}' uses '{operation}', which is not twice differentiable. "
            "Rewrite it with smooth functions or with auxiliary variables."
        )

    def _constant(self, leaf: Any) -> SmoothSum:
        number = value(leaf, exception=False)
        if not isinstance(number, int | float | np.number) or not np.isfinite(number):
            raise UnsupportedModelError(
                f"'{self.name}' uses '{leaf}', which has no finite value. Give it one."
            )
        return SmoothSum(float(number), {})

    def _evaluated(self, node: Any, numbers: list[float]) -> SmoothSum:
        try:
            return SmoothSum(float(node._apply_operation(numbers)), {})
        except (ArithmeticError, TypeError, ValueError) as error:
            raise UnsupportedModelError(
                f"'{self.name}' holds '{node}', which is undefined at the fixed values ({error})."
            ) from error

    def _power(self, base: SmoothSum, exponent: SmoothSum) -> SmoothSum:
        if _is_constant(exponent):
            if _is_constant(base) and base.constant == 0:
                raise UnsupportedModelError(f"'{self.name}' divides by zero.")
            return _applied(Power(exponent.constant), [base])
        if _is_constant(base) and base.constant <= 0:
            raise UnsupportedModelError(
                f"'{self.name}' raises {base.constant:g} to a variable power. Use a positive base."
            )
        return _applied(Unary("exp"), [_multiplied(exponent, _applied(Unary("log"), [base]))])

    def _external_call(self, call: Any) -> SmoothSum:
        meaning = self.external(call) if self.external else None
        if meaning is None:
            raise UnsupportedModelError(
                f"'{self.name}' calls the external function '{call.getname()}', whose derivatives "
                "are unknown. Write it as an algebraic expression."
            )
        if isinstance(meaning, SmoothSum):
            return meaning
        # Pyomo appends the callback's id to the arguments.
        arguments = [
            smooth_sum(argument, self.name, self.column_of, self.external)
            for argument in call.args[:-1]
        ]
        return _applied(meaning, arguments)


def _is_constant(part: SmoothSum) -> bool:
    return not part.linear and not part.terms


def _added(parts: Sequence[SmoothSum]) -> SmoothSum:
    linear: dict[int, float] = defaultdict(float)
    for part in parts:
        for column, coefficient in part.linear.items():
            linear[column] += coefficient
    terms = tuple(term for part in parts for term in part.terms)
    return SmoothSum(sum(part.constant for part in parts), dict(linear), terms)


def _multiplied(left: SmoothSum, right: SmoothSum) -> SmoothSum:
    for factor, other in ((left, right), (right, left)):
        if _is_constant(factor):
            return other.times(factor.constant) if factor.constant != 0 else factor
    return _applied(product, [left, right])


def _applied(outer: Smooth, arguments: Sequence[SmoothSum]) -> SmoothSum:
    if all(map(_is_constant, arguments)):
        return SmoothSum(outer(np.array([a.constant for a in arguments]), 0).value, {})
    composition = Composition(outer, arguments)
    return SmoothSum(0.0, {}, (Term(composition, composition.columns),))
