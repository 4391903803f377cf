"""Ordinary models that once got a false proof, or none, each with its right value."""

import numpy as np
import pyomo.environ as pyo
import pytest

from tests.search.test_presolve_agrees import entropies, variances, weighted

FIRST = np.arange(6) == 0


def stock_that_stays_the_same(m, rng):
    values, (start, stock) = entropies(m, rng), weighted(m, 4 * FIRST)
    m.stock, m.inflow, m.outflow = (pyo.Var(range(53)) for _ in range(3))
    m.rows.add(m.stock[0] == start)
    for t in range(52):
        m.rows.add(m.inflow[t] == 0.5 * m.stock[t])
        m.rows.add(m.outflow[t] == 0.5 * m.stock[t])
        m.rows.add(m.stock[t + 1] == m.stock[t] + m.inflow[t] - m.outflow[t])
    return m.b.entropy + m.stock[52], values + stock


def stock_with_a_floor(m, rng):
    values = stock_that_stays_the_same(m, rng)[1]
    m.rows.add(m.stock[52] >= 1)
    return m.b.entropy, values[weighted(m, FIRST)[1] > 0] - 4


def stock_with_a_slow_leak(m, rng):
    values, (start, stock) = entropies(m, rng), weighted(m, [5, 1, 4, 2, 6, 3])
    m.stock, m.leak = pyo.Var(range(121), domain=pyo.NonNegativeReals), pyo.Var(range(120))
    m.rows.add(m.stock[0] == start)
    for t in range(120):
        m.rows.add(m.leak[t] == 0.001 * m.stock[t])
        m.rows.add(m.stock[t + 1] == m.stock[t] - m.leak[t])
    return m.b.entropy - 0.1 * m.stock[120], values - 0.1 * 0.999**120 * stock


def decay_with_its_start_last(m, rng):
    values, (start, level) = entropies(m, rng), weighted(m, [5, 1, 4, 2, 6, 3])
    m.level = pyo.Var(range(366), domain=pyo.NonNegativeReals)
    for t in range(365):
        m.rows.add(m.level[t + 1] == 0.9 * m.level[t] + 1.3)
    m.rows.add(m.level[0] == start)
    for _ in m.level:
        values, level = values + 0.1 * level, 0.9 * level + 1.3
    return m.b.entropy + 0.1 * sum(m.level.values()), values


def margin_met_exactly_in_decimals(m, rng):
    values, (most, units) = entropies(m, rng), weighted(m, [1000, 500, 0, 0, 0, 0])
    m.n, m.revenue, m.cost = pyo.Var(domain=pyo.Integers, bounds=(0, 1000)), pyo.Var(), pyo.Var()
    m.rows.add(m.revenue == 19.99 * m.n)
    m.rows.add(m.cost == 19.89 * m.n)
    m.rows.add(m.revenue - m.cost >= 100)
    m.rows.add(m.n <= most)
    return m.b.entropy, values[units >= 1000]


def supplies_that_are_rounded_thirds(m, rng):
    values, m.supply, m.demand = entropies(m, rng), pyo.Var(range(3)), pyo.Var()
    for supply in m.supply.values():
        m.rows.add(supply == 33.3333333333)
    m.rows.add(m.demand == 100)
    m.rows.add(sum(m.supply.values()) >= m.demand)
    return m.b.entropy, values


def costs_that_are_rounded_thirds(m, rng):
    values, (cost, costs) = entropies(m, rng), weighted(m, 33.33333333334 + FIRST)
    m.spent = pyo.Var(bounds=(0, 100))
    m.rows.add(m.spent == cost)
    return m.b.entropy, values[costs < 100.5]


def least_flow_under_a_big_m(m, rng):
    values, (room, allowed) = entropies(m, rng), weighted(m, 1e9 * FIRST)
    m.flow = pyo.Var(bounds=(1e-3, None))
    m.rows.add(m.flow <= room)
    return m.b.entropy - 9 * m.b.x[0], values[allowed > 0] - 9


def parabola_through_an_equality(m, rng):
    values, m.y = variances(m, rng), pyo.Var()
    m.rows.add(m.y == m.b.variance)
    middle = float(np.median(values))
    return 2 * middle * m.y - m.b.variance**2, 2 * middle * values - values**2


def cube_of_a_variance(m, rng):
    values, m.y = variances(m, rng), pyo.Var()
    m.rows.add(m.y >= m.b.variance**3)
    return -m.y, -(values**3)


def square_within_vast_whole_bounds(m, rng):
    values, m.y = entropies(m, rng), pyo.Var(bounds=(0, 10**10))
    m.rows.add(m.y >= m.b.entropy + 10)
    return 20 * m.b.entropy - m.y**2, 20 * values - (values + 10) ** 2


def many_small_rewards(m, rng):
    values, m.covered = entropies(m, rng), pyo.Var(range(64), domain=pyo.Binary)
    goal = m.b.entropy
    for covered in m.covered.values():
        (near, count), reward = weighted(m, rng.permutation(6) < 3), 1e-3 * rng.random()
        m.rows.add(covered <= near)
        goal, values = goal + reward * covered, values + reward * (count > 0)
    return goal, values


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize(
    "build",
    [
        stock_that_stays_the_same,
        stock_with_a_floor,
        stock_with_a_slow_leak,
        decay_with_its_start_last,
        margin_met_exactly_in_decimals,
        supplies_that_are_rounded_thirds,
        costs_that_are_rounded_thirds,
        least_flow_under_a_big_m,
        parabola_through_an_equality,
        cube_of_a_variance,
        square_within_vast_whole_bounds,
        many_small_rewards,
    ],
)
def test_the_best_subsets_are_proven_in_few_nodes(build, count):
    m = pyo.ConcreteModel()
    m.rows = pyo.ConstraintList()
    goal, values = build(m, np.random.default_rng(1))
    m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
    results = pyo.SolverFactory("mersp_bb").solve(m, threads=1, solutions=count, node_limit=100)
    pyo.assert_optimal_termination(results)
    expected = sorted(values, reverse=True)[:count]
    assert [entry.objective for entry in results.pool] == pytest.approx(expected, abs=2e-6)
    assert pyo.value(m.goal) == pytest.approx(expected[0], abs=2e-6)
