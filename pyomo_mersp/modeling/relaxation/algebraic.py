"""The hNLP function as plain algebra, which any NL solver can read.

Each log-determinant ldet(I + (R - I) Y) is lifted to its Gaussian elimination:

    entry[i,j] = (R - I)[i,j] - sum over m < j of entry[i,m] * entry[j,m] * weight[m],   i >= j
    pivot[j] = 1 + y[j] * entry[j,j],        weight[j] * pivot[j] = y[j].

It equals sum(log pivot). No square root of y occurs, and x determines every new variable, so
a local maximum of the lifted model is a maximum of the concave function.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base import Block, Constraint, NonNegativeReals, Set, Var
from pyomo.core.expr import exp, log, value

from pyomo_mersp.problem.arrays import Floats

if TYPE_CHECKING:
    from pyomo_mersp.bounds.hnlp.function import HnlpFunction

SMALLEST_STARTING_PIVOT = 1e-12


def algebraic_entropy(block: Any, function: "HnlpFunction", x: list[Any]) -> Any:
    """Add the lifted variables and equations to `block`, consistent with the values of x."""
    z = [1 - variable if function.complement else variable for variable in x]
    y = list(map(_substituted, z, function.p.tolist(), function.log_gamma_d.tolist()))
    block.first, block.second = Block(), Block()
    first = _log_determinant(block.first, function.r1, y)
    second = _log_determinant(block.second, function.r1 + function.excess @ function.excess.T, y)
    return first - second - function.log_psi * sum(z) + float(function.constant)


def _substituted(z: Any, p: float, log_gamma_d: float) -> Any:
    power = z if p == 1 else z**p
    return power if abs(log_gamma_d) < 1e-14 else power * exp(log_gamma_d * (1 - z))


def _log_determinant(block: Any, matrix: Floats, y: list[Any]) -> Any:
    n = len(y)
    shifted = matrix - np.eye(n)
    entries, pivots, weights = _eliminated(shifted, np.array([value(level) for level in y]))
    block.columns = Set(initialize=range(n))
    block.triangle = Set(dimen=2, initialize=[(i, j) for i in range(n) for j in range(i + 1)])
    block.entry = entry = Var(block.triangle)
    block.pivot = pivot = Var(block.columns, domain=NonNegativeReals)
    block.weight = weight = Var(block.columns)
    block.elimination = Constraint(block.triangle)
    block.pivot_equation = Constraint(block.columns)
    block.weight_equation = Constraint(block.columns)
    for i, j in block.triangle:
        entry[i, j].value = float(entries[i, j])
        removed = sum(entry[i, m] * entry[j, m] * weight[m] for m in range(j))
        block.elimination[i, j] = entry[i, j] + removed == float(shifted[i, j])
    for j in block.columns:
        pivot[j].value, weight[j].value = float(pivots[j]), float(weights[j])
        block.pivot_equation[j] = pivot[j] == 1 + y[j] * entry[j, j]
        block.weight_equation[j] = weight[j] * pivot[j] == y[j]
    return sum(log(pivot[j]) for j in block.columns)


def _eliminated(shifted: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    entries, pivots = shifted.copy(), np.empty(len(y))
    for j in range(len(y)):
        pivots[j] = max(1 + y[j] * entries[j, j], SMALLEST_STARTING_PIVOT)
        column = entries[j + 1 :, j]
        entries[j + 1 :, j + 1 :] -= np.outer(column, column) * (y[j] / pivots[j])
    return entries, pivots, y / pivots
