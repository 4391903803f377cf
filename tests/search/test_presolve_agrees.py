"""Presolve on and off give the values that each subset has when it is worked out by hand.

A family adds its rows to a list, which is shuffled, and returns the objective and that value.
"""

import itertools
import math
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint, milp

from pyomo_mersp import MESP, TargetVariance
from pyomo_mersp.errors import UnsupportedModelError
from tests.support import random_covariance

N, SIZE = 6, 3
SUBSETS = [list(subset) for subset in itertools.combinations(range(N), SIZE)]


def entropies(m, rng):
    covariance = random_covariance(rng, N)
    m.b = MESP(covariance=covariance, size=SIZE)
    return np.array([np.linalg.slogdet(covariance[np.ix_(s, s)])[1] for s in SUBSETS])


def variances(m, rng):
    c, targets = random_covariance(rng, N + 2), [N, N + 1]
    m.b = TargetVariance(covariance=c, targets=targets, size=SIZE)
    left = [
        [c[t, t] - c[t, s] @ np.linalg.solve(c[np.ix_(s, s)], c[s, t]) for t in targets]
        for s in SUBSETS
    ]
    return np.mean(left, axis=1)


def weighted(m, weights):
    """The sum over x, and its value at each subset."""
    total = sum(float(weight) * m.b.x[j] for j, weight in enumerate(weights))
    return total, np.array([sum(weights[j] for j in subset) for subset in SUBSETS])


def recurrence(m, rng, rows):
    values, (start, level) = entropies(m, rng), weighted(m, rng.integers(1, 7, N))
    periods, rate = int(rng.choice([2, 4, 7, 52, 200])), rng.choice([0.5, 0.9, 1.0, 1.02, 1.05])
    m.level = pyo.Var(range(periods + 1), bounds=(rng.choice([0, None]), None))
    m.flow = pyo.Var(range(periods))
    rows.append(m.level[0] == start)
    total, through_flows = level, rng.random() < 0.5
    for t in range(periods):
        if through_flows:
            rows.append(m.flow[t] == (2 - rate) * m.level[t])
            rows.append(m.level[t + 1] == 2 * m.level[t] - m.flow[t] + 1.3)
        else:
            rows.append(m.level[t + 1] == rate * m.level[t] + 1.3)
        level = rate * level + 1.3
        total = total + level
    if rate >= 1 and rng.random() < 0.5:
        floor = np.median(level) * (1 - 1e-6)
        rows.append(m.level[periods] >= floor)
        values = np.where(level >= floor, values, -np.inf)
    price = rng.choice([-1, 1]) / total.std()
    return m.b.entropy + price * sum(m.level.values()), values + price * total


def decimal_margin(m, rng, rows):
    """Some subsets reach the margin exactly, in decimals."""
    values, (most, units) = entropies(m, rng), weighted(m, 100 * rng.integers(1, 9, N))
    cost, gain = (Fraction(int(cents), 100) for cents in rng.integers(1, [99999, 40]))
    offset, needed = Fraction(int(rng.choice([0, 7, 10**8 + 1])), 10), int(rng.choice(units))
    m.n, m.money = pyo.Var(domain=pyo.NonNegativeIntegers), pyo.Var(range(2))
    rows.append(m.n == most if rng.random() < 0.5 else m.n <= most)
    rows.append(m.money[0] == float(cost + gain) * m.n + float(offset))
    rows.append(m.money[1] == float(cost) * m.n)
    rows.append(m.money[0] - m.money[1] >= float(gain * needed + offset))
    return m.b.entropy, np.where(units >= needed, values, -np.inf)


def many_small_costs(m, rng, rows):
    cents, count = rng.integers(1, 99, N), int(rng.choice([3, 100, 1000]))
    values, (spent, _) = entropies(m, rng), weighted(m, cents / 100)
    prices, least = weighted(m, cents)[1], int(rng.integers(1, 30))
    budget = int(rng.choice(prices))
    m.fee = pyo.Var(range(count), bounds=(least / 100, None))
    rows.append(spent + sum(m.fee.values()) <= (budget + count * least) / 100)
    return m.b.entropy, np.where(prices <= budget, values, -np.inf)


def big_m(m, rng, rows):
    values, (big, least) = entropies(m, rng), [(1e9, 1e-3), (1e6, 1e-6), (1e9, 7)][rng.integers(3)]
    switch, on = weighted(m, np.arange(N) < rng.choice([1, 2, N]))
    if on.max() == 1 and rng.random() < 0.5:
        switch, on = 1 - switch, 1 - on
    m.flow, m.room = pyo.Var(bounds=(least, None)), pyo.Var()
    factor = rng.choice([1, 0.3])
    if rng.random() < 0.5:
        rows += [factor * m.flow <= big * switch]
    else:
        rows += [m.flow <= m.room, factor * m.room == big * switch]
    return m.b.entropy, np.where(on > 0, values, -np.inf)


def function_of_a_measure(m, rng, rows):
    is_variance = rng.random() < 0.7
    values = variances(m, rng) if is_variance else entropies(m, rng)
    measure, middle = m.b.variance if is_variance else m.b.entropy, float(np.median(values))
    m.y, m.above = pyo.Var(range(2)), pyo.Var()
    rows += [m.y[0] == 2 * measure + 1, 2 * m.y[1] == m.y[0] - 1]
    functions = [
        lambda v, y: pyo.exp(v) + y,
        lambda v, y: v**2 - 2 * middle * y,
        lambda v, y: (y - middle) ** 2,
        lambda v, y: v**3,
        lambda v, y: pyo.sqrt(v) + 0.1 * y,
        lambda v, y: pyo.log(v) - y / middle,
        lambda v, y: 1 / (middle - v),
        lambda v, y: pyo.atan(1 / (middle - v)),
    ]
    function = functions[rng.integers(8 if is_variance else 4)]
    loss, values = function(measure, m.y[1]), -np.array([function(v, v) for v in values.tolist()])
    if rng.random() < 0.5:
        return -loss, values
    rows.append(m.above >= loss)
    return -m.above, values


def few_short_rows(m, rng, rows):
    """Any pattern of bounds, costs and sides, so that the steps of presolve meet each other."""
    values, width, height = entropies(m, rng), rng.integers(1, 6), rng.integers(1, 5)
    whole, costs = rng.random(width) < 0.3, rng.choice([0, 0, 1, -1, 0.3], width)
    lower, upper = rng.choice([-np.inf, -9, 0], width), rng.choice([np.inf, 2, 9], width)
    lower[whole], upper[whole] = lower[whole].clip(-30), upper[whole].clip(max=30)
    m.y = pyo.Var(range(width), bounds=lambda m, j: (lower[j], upper[j]))
    for j in np.flatnonzero(whole):
        m.y[j].domain = pyo.Integers
    matrix = rng.choice([1, -1, 2, -0.5], (height, width)) * (rng.random((height, width)) < 0.3)
    matrix[np.arange(height), rng.integers(width, size=height)] = rng.choice([1, -1], height)
    ranges, sides = rng.choice([[0, 0], [0, np.inf], [-np.inf, 0], [0, 3]], height), []
    for factors, (low, high) in zip(matrix, ranges, strict=True):
        side, levels = weighted(m, rng.integers(-2, 4, N) * (rng.random(N) < 0.5))
        if rng.random() < 0.2:
            side, levels = side + m.b.entropy, levels + values
        rows.append((low, sum(a * m.y[j] for j, a in enumerate(factors) if a) - side, high))
        sides.append(levels)

    def best(levels, costs):
        limits = LinearConstraint(matrix, *(ranges.T + levels))
        options = {"presolve": False, "mip_rel_gap": 0}
        found = milp(
            -costs, constraints=limits, integrality=whole, bounds=(lower, upper), options=options
        )
        if found.success or not costs.any():
            return -found.fun if found.success else -np.inf
        return np.inf if best(levels, 0 * costs) == 0 else -np.inf

    goal = m.b.entropy + sum(cost * m.y[j] for j, cost in enumerate(costs) if cost)
    return goal, values + [best(levels, costs) for levels in np.transpose(sides)]


FAMILIES = [
    recurrence,
    decimal_margin,
    many_small_costs,
    big_m,
    function_of_a_measure,
    few_short_rows,
]


def outcome(m, values, count, presolve):
    solver = pyo.SolverFactory("mersp_bb")
    results = solver.solve(m, threads=1, solutions=count, presolve=presolve)
    expected = [value for value in sorted(values, reverse=True)[:count] if value > -math.inf]
    condition = str(results.solver.termination_condition)
    if not expected or expected[0] == math.inf:
        assert condition == ("unbounded" if expected else "infeasible")
        return condition
    assert condition == "optimal", results.solver.message
    assert [entry.objective for entry in results.pool] == pytest.approx(expected, abs=2e-6)
    assert pyo.value(m.goal) == pytest.approx(expected[0], abs=2e-6)
    assert results.problem.upper_bound >= expected[0] - 1e-7
    return condition


def check(family, seed):
    print("seed", seed)
    rng, m, rows = np.random.default_rng(seed), pyo.ConcreteModel(), []
    goal, values = family(m, rng, rows)
    m.goal, m.rows = pyo.Objective(expr=goal, sense=pyo.maximize), pyo.ConstraintList()
    for index in rng.permutation(len(rows)):
        m.rows.add(rows[index])
    count = int(rng.choice([1, 1, 5]))
    try:
        with_presolve = outcome(m.clone(), values, count, True)
    except UnsupportedModelError:
        assert family is function_of_a_measure
        return "refused"
    assert outcome(m, values, count, False) == with_presolve
    return with_presolve


@pytest.mark.parametrize("family", FAMILIES)
def test_presolve_does_not_change_the_answer(family):
    assert [check(family, seed) for seed in range(12)].count("optimal") >= 6


@pytest.mark.parametrize("seed", [63, 83])
def test_the_exponential_of_a_large_variance_is_scaled_within_its_range(seed):
    assert check(function_of_a_measure, seed) == "optimal"
