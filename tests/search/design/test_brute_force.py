import numpy as np
import pyomo.environ as pyo
import pytest

from tests.search.design.support import assert_best, dot, model_of, random_case, solve


def with_rows(rng, m, case):
    """Adds rows of every sense, and fixes a count. Says which designs remain."""
    kept, n = np.ones(len(case.counts), dtype=bool), case.counts.shape[1]
    m.rows = pyo.ConstraintList()
    for _ in range(rng.integers(0, 4)):
        row = rng.integers(-1, 4, n) * rng.choice([0.25, 1, 1000])
        side, sense = row @ case.counts[rng.integers(len(kept))], rng.integers(5)
        if row.any():
            m.rows.add((side if sense < 2 else None, dot(row, m.b), side if sense else None))
            kept &= (case.counts @ row >= side) | (sense >= 2)
            kept &= (case.counts @ row <= side) | (sense == 0)
    if rng.random() < 0.3:
        m.b.x[0].fix(level := int(rng.integers(2)))
        kept &= case.counts[:, 0] == level
    return kept


@pytest.mark.parametrize("seed", range(150))
def test_the_best_designs_under_rows_costs_and_floors(seed):
    rng = np.random.default_rng(seed)
    case = random_case(rng)
    m = model_of(**case.arguments)
    kept = with_rows(rng, m, case)
    goal, goals = case.sign * case.measure(m.b), case.sign * case.measures
    costs = rng.uniform(-0.2, 1, case.counts.shape[1])
    costs = costs if seed % 2 else (4 * costs).round() / 4 + 1 / 8
    if seed % 3 == 2:  # the cheapest that is good enough
        floor = np.median(goals) - 1e-4
        m.floor, kept = pyo.Constraint(expr=goal >= floor), kept & (goals >= floor)
    weight, price = [(1, 0), (0.5, 0.3), (0, 1)][seed % 3]
    m.goal = pyo.Objective(expr=weight * goal - price * dot(costs, m.b), sense=pyo.maximize)
    values = (weight * goals - price * case.counts @ costs)[kept]
    assert_best(m, values, solutions=int(rng.choice([1, 1, 5])))


@pytest.mark.parametrize("seed", range(30))
def test_other_integers_with_fixed_charges(seed):
    rng = np.random.default_rng(seed)
    case = random_case(rng)
    m, n = model_of(**case.arguments), case.counts.shape[1]
    m.crates = pyo.Var(range(2), domain=pyo.Integers, bounds=(-1, 4))
    halves = np.array([np.arange(n) % 2 == k for k in range(2)])
    m.packed = pyo.Constraint(
        range(2), rule=lambda m, k: dot(halves[k], m.b) <= 2 * m.crates[k] + 2
    )
    goal = case.sign * case.measure(m.b) - 0.3 * sum(m.crates.values())
    m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
    crates = np.ceil(case.counts @ halves.T / 2) - 1
    assert_best(m, case.sign * case.measures - 0.3 * crates.sum(axis=1), 3, presolve=False)


@pytest.mark.parametrize("seed", range(20))
def test_the_bound_holds_wherever_the_search_stops(seed):
    rng = np.random.default_rng(seed)
    case = random_case(rng, n=9, order=4)
    m = model_of(**case.arguments)
    kept = with_rows(rng, m, case)
    m.goal = pyo.Objective(expr=case.sign * case.measure(m.b), sense=pyo.maximize)
    best = (case.sign * case.measures)[kept].max(initial=-np.inf)
    for nodes in 1, 2, 5:
        assert solve(m, node_limit=nodes).problem.upper_bound >= best - 1e-9
