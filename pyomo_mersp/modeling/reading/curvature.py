"""Recognising convex and concave Pyomo expressions. "unknown" is always a safe answer."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.errors import PyomoException
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.compare import compare_expressions
from pyomo.core.expr.numvalue import is_potentially_variable, polynomial_degree, value
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from pyomo_mersp.problem.arrays import Floats, correlation, zero_eigenvalue
from pyomo_mersp.problem.remainder import Curvature

OPPOSITE: dict[Curvature, Curvature] = {
    "affine": "affine",
    "convex": "concave",
    "concave": "convex",
    "unknown": "unknown",
}


def _is_number(node: Any) -> bool:
    # Pyomo's is_fixed is also true of 0 * y, which has no value until y has one.
    return next(identify_variables(node, include_fixed=False), None) is None


def restricted_arguments(expression: Any) -> Iterator[Any]:
    """The arguments of logarithms and roots, which cannot be negative."""
    stack = [expression]
    while stack:
        node = stack.pop()
        if not is_potentially_variable(node) or node.is_variable_type():
            continue
        if not isinstance(node, nodes.Expr_ifExpression):  # only one branch is evaluated
            stack.extend(node.args)
        if isinstance(node, nodes.UnaryFunctionExpression):
            if node.getname() in ("log", "log10", "sqrt"):
                yield node.args[0]
        elif isinstance(node, nodes.PowExpression):
            base, exponent = node.args
            if _is_number(exponent) and value(exponent) % 1:
                yield base


def value_range(expression: Any) -> tuple[float, float]:
    """An interval that holds the expression, given its variables' bounds."""
    if _is_number(expression):
        return (float(value(expression)),) * 2
    try:
        with np.errstate(all="ignore"):  # Pyomo takes 0 * inf for unknown
            lower, upper = np.array(compute_bounds_on_expr(expression), float).tolist()
    except (PyomoException, ArithmeticError, ValueError, KeyError):  # KeyError: no rule for it
        return -np.inf, np.inf
    # An expression that is defined nowhere comes back as an interval at infinity.
    return lower if np.isfinite(lower) else -np.inf, upper if np.isfinite(upper) else np.inf


class CurvatureRules:
    """The composition rules of convex analysis, with the variables in `held` as constants."""

    def __init__(self, held: Iterable[Any] = ()) -> None:
        self._held = ComponentSet(held)

    def of(self, node: Any) -> Curvature:
        if self._is_constant(node) or polynomial_degree(node) in (0, 1):
            return "affine"
        if node.is_named_expression_type():
            return self.of(node.expr)
        if polynomial_degree(node) == 2:
            return _of_matrix(self._quadratic_form(node)[1:, 1:])
        if isinstance(node, nodes.SumExpression):
            return self._of_sum(node.args)
        if isinstance(node, nodes.NegationExpression):
            return OPPOSITE[self.of(node.args[0])]
        if isinstance(node, nodes.ProductExpression):
            return self._of_product(*node.args)
        if isinstance(node, nodes.DivisionExpression):
            return self._of_quotient(*node.args)
        if isinstance(node, nodes.PowExpression):
            return self._of_power(*node.args)
        if isinstance(node, nodes.UnaryFunctionExpression):
            return self._of_function(node.getname(), node.args[0])
        return "unknown"

    def _is_constant(self, node: Any) -> bool:
        variables = identify_variables(node, include_fixed=False)
        return all(variable in self._held for variable in variables)

    def _quadratic_form(self, node: Any) -> Floats:
        """M with node = (1, v)' M (1, v), apart from terms with a held variable."""
        repn = generate_standard_repn(node, quadratic=True)
        linear = [(None, variable) for variable in repn.linear_vars]
        index = ComponentMap([(None, 0)])
        entries = [(0, 0, repn.constant)]
        pairs = [*linear, *repn.quadratic_vars]
        for pair, factor in zip(pairs, [*repn.linear_coefs, *repn.quadratic_coefs], strict=True):
            if not any(variable in self._held for variable in pair):
                row, column = (index.setdefault(variable, len(index)) for variable in pair)
                entries.append((row, column, factor))
        if repn.nonlinear_expr is not None:
            return np.full((2, 2), np.nan)
        matrix = np.zeros((len(index), len(index)))
        for row, column, factor in entries:
            matrix[row, column] += factor / 2
        return matrix + matrix.T

    def _of_sum(self, terms: Iterable[Any]) -> Curvature:
        quadratic, found = [], set()
        for term in terms:
            if polynomial_degree(term) == 2:
                quadratic.append(term)  # x*y is convex only together with the squares
            else:
                found.add(self.of(term))
        found.add(self.of(sum(quadratic)))
        found.discard("affine")
        return "unknown" if len(found) > 1 else next(iter(found), "affine")

    def _of_product(self, left: Any, right: Any) -> Curvature:
        for factor, other in (left, right), (right, left):
            if self._is_constant(factor):
                return _times(self.of(other), factor)
            if _is_logarithm(other) and self.of(other.args[0]) == "affine":
                return _of_multiple_times_log(factor, other.args[0])
        return "unknown"

    def _of_quotient(self, numerator: Any, denominator: Any) -> Curvature:
        if self._is_constant(denominator):
            return _times(self.of(numerator), denominator)
        if self._is_constant(numerator):
            return _times(self._of_power(denominator, -1), numerator)
        return "unknown"

    def _of_power(self, base: Any, exponent: Any) -> Curvature:
        if _is_number(base):
            inner = self.of(exponent)
            return _rising("convex", inner if value(base) >= 1 else OPPOSITE[inner])
        if not _is_number(exponent):
            return "unknown"
        power, inner, (lower, upper) = float(value(exponent)), self.of(base), value_range(base)
        if power in (0, 1):
            return inner if power else "affine"
        if 0 < power < 1:
            return _rising("concave", inner)
        # A fractional power is defined only where its base is nonnegative.
        if lower >= 0 or (power % 1 and (power < 0 or inner == "affine")):
            return _rising("convex", inner if power > 0 else OPPOSITE[inner])
        if upper <= 0 and power % 1 == 0:
            mirrored = _rising("convex", OPPOSITE[inner] if power > 0 else inner)
            return OPPOSITE[mirrored] if power % 2 else mirrored
        return "convex" if power > 0 and power % 2 == 0 and inner == "affine" else "unknown"

    def _of_function(self, name: str, argument: Any) -> Curvature:
        if name == "sqrt" and self._is_squared_norm(argument):
            return "convex"
        if name in ("log", "log10", "sqrt"):
            return _rising("concave", self.of(argument))
        return _rising("convex", self.of(argument)) if name == "exp" else "unknown"

    def _is_squared_norm(self, node: Any) -> bool:
        return (
            polynomial_degree(node) == 2
            and _of_matrix(CurvatureRules()._quadratic_form(node)) == "convex"
        )


def _rising(outer: Curvature, inner: Curvature) -> Curvature:
    """The curvature of a nondecreasing function of `inner`."""
    return outer if inner in ("affine", outer) else "unknown"


def _times(curvature: Curvature, factor: Any) -> Curvature:
    lower, upper = value_range(factor)
    if curvature == "affine" or lower >= 0:
        return curvature
    return OPPOSITE[curvature] if upper <= 0 else "unknown"


def _is_logarithm(node: Any) -> bool:
    return isinstance(node, nodes.UnaryFunctionExpression) and node.getname() == "log"


def _of_multiple_times_log(factor: Any, argument: Any) -> Curvature:
    """u * log(u) is convex, and Pyomo moves the c of c * u * log(u) into the first factor."""
    if compare_expressions(factor, argument):
        return "convex"
    if isinstance(factor, nodes.MonomialTermExpression) and factor.args[1] is argument:
        return _times("convex", factor.args[0])
    return "unknown"


def _of_matrix(matrix: Floats) -> Curvature:
    if not matrix.any():
        return "affine"
    if _is_semidefinite(matrix):
        return "convex"
    return "concave" if _is_semidefinite(-matrix) else "unknown"


def _is_semidefinite(matrix: Floats) -> bool:
    """Judged free of units, so that a small negative square is not taken for rounding error."""
    if not np.isfinite(matrix).all() or matrix[np.diag(matrix) <= 0].any():
        return False
    return bool(np.linalg.eigvalsh(correlation(matrix))[0] >= -zero_eigenvalue(len(matrix)))
