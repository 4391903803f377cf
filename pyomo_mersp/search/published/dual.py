"""A node's relaxation solved by IPOPT, and the closed-form dual of the point where it ended.

The tangent plane of the concave function, plus any non-negative multiples of the rows' slacks,
lies above the objective at every feasible subset. So nothing rests on IPOPT's convergence.
"""

from typing import NamedTuple

import numpy as np

from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.numerics import ipopt
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.smooth import SmoothSum
from pyomo_mersp.search.explorer import FREE, IN, OUT
from pyomo_mersp.search.published.relaxations import NodeFunction
from pyomo_mersp.search.single_block.model import SingleBlock

IPOPT_OPTIONS = {"tol": 1e-7, "max_iter": 100}  # the paper's tolerance
# One extra column pays this price to violate the rows, so that IPOPT always has a feasible
# problem. At an infeasible node, the multipliers then add up to a proof.
VIOLATION_PRICE = 1e3


class Dual(NamedTuple):
    """At each feasible subset, `objective` is at least its objective and `slack` at least 0."""

    x: Floats
    objective: Plane
    slack: Plane


def solve_node(
    block: SingleBlock, function: NodeFunction, state: Ints, size: int, should_stop: Stop
) -> Dual:
    n, free = len(state), state == FREE
    scale = max(block.weight, float(np.abs(block.profits).max())) or 1.0
    x = np.where(free, (size - (state == IN).sum()) / free.sum(), state)
    multipliers = np.zeros(len(block.limits) + 1)
    if not should_stop():
        nlp = _nlp(block, function, state, size, scale)
        result = ipopt.maximise(nlp, np.resize(x, len(nlp.lower)), IPOPT_OPTIONS, should_stop)
        x = np.clip(np.where(free, np.nan_to_num(result.x[:n]), state), 0.0, 1.0)
        multipliers = scale * np.maximum(np.nan_to_num(result.row_multipliers[1:]), 0.0)
    entropy = _tangent(function, x)
    if entropy is None:
        unknown = Plane(np.inf, np.zeros(n))
        return Dual(x, unknown, unknown)
    slack = _slack(block, entropy, multipliers)
    objective = Plane(
        block.constant + block.weight * entropy.intercept + slack.intercept,
        block.profits + block.weight * entropy.slopes + slack.slopes,
    ).rounded_up()
    return Dual(x, objective, slack)


def _nlp(
    block: SingleBlock, function: NodeFunction, state: Ints, size: int, scale: float
) -> ipopt.Nlp:
    """The rows are the size, the block's linear rows, and then any floor on the entropy."""
    n, term = len(state), function.term
    rows = [ipopt.Row(SmoothSum(0.0, dict.fromkeys(range(n), 1.0)), size, size)]
    for row, limit in enumerate(block.limits):
        entries = slice(*block.rows.indptr[row : row + 2])
        linear = dict(zip(block.rows.indices[entries], block.rows.data[entries], strict=True))
        rows.append(ipopt.Row(SmoothSum(0.0, {**linear, n: -1.0}), -np.inf, limit))
    if block.floor > -np.inf:
        goal = SmoothSum(0.0, {**dict(enumerate(block.slopes)), n: 1.0}, (term,))
        rows.append(ipopt.Row(goal.times(-1.0), -np.inf, -block.floor))
    profits = dict(enumerate(block.profits / scale))
    lower, upper = (state == IN) * 1.0, (state != OUT) * 1.0
    if len(rows) > 1:
        profits[n] = -VIOLATION_PRICE
        lower, upper = np.append(lower, 0.0), np.append(upper, np.inf)
    terms = (term._replace(weight=block.weight / scale),) if block.weight else ()
    return ipopt.Nlp(SmoothSum(0.0, profits, terms), rows, lower, upper)


def _tangent(function: NodeFunction, x: Floats) -> Plane | None:
    value, gradient, _ = function.term.at(x, 1)
    if not np.isfinite(value) or not np.isfinite(gradient).all():
        return None
    slopes = np.zeros(len(x))
    slopes[function.term.columns] = gradient
    return Plane(value - float(slopes @ x) + function.margin, slopes).rounded_up()


def _slack(block: SingleBlock, entropy: Plane, multipliers: Floats) -> Plane:
    prices = multipliers[: len(block.limits)]
    intercept, slopes = float(prices @ block.limits), -(block.rows.T @ prices)
    if block.floor > -np.inf:
        intercept += multipliers[-1] * (entropy.intercept - block.floor)
        slopes = slopes + multipliers[-1] * (entropy.slopes + block.slopes)
    return Plane(intercept, slopes).rounded_up()
