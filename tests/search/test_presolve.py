"""Each way to spell a model is presolved to the single-block search, with the same answers."""

import io
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_mersp import MERSP
from tests.support import mersp_pair, random_covariance, subset_values

N, SIZE = 9, 4


def spent(m, cost, budget, unit):
    m.spent = pyo.Var(bounds=(0, budget * unit))
    m.account = pyo.Constraint(expr=m.spent == unit * cost(m.b.x))


def spent_in_parts(m, cost, budget, unit):
    m.part = pyo.Var(["capital", "running", "total"])
    m.total = pyo.Constraint(expr=m.part["total"] == m.part["capital"] + m.part["running"])
    m.capital = pyo.Constraint(expr=m.part["capital"] == 0.75 * unit * cost(m.b.x))
    m.running = pyo.Constraint(expr=3 * m.part["running"] == m.part["capital"])
    m.budget = pyo.Constraint(expr=m.part["total"] <= budget * unit)


def slack(m, cost, budget, unit):
    m.slack = pyo.Var(domain=pyo.NonNegativeReals)
    m.account = pyo.Constraint(expr=cost(m.b.x) + m.slack / unit == budget)


def large_offset(m, cost, budget, unit):
    m.balance = pyo.Var(bounds=(unit * (1e9 - budget), None))
    m.account = pyo.Constraint(expr=m.balance == unit * (1e9 - cost(m.b.x)))


def whole_spending(m, cost, budget, unit):
    m.spent = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.account = pyo.Constraint(expr=m.spent >= cost(m.b.x))
    m.budget = pyo.Constraint(expr=unit * m.spent <= unit * budget)


def own_binaries(m, cost, budget, unit):
    m.open = pyo.Var(range(N), domain=pyo.Binary)
    m.link = pyo.Constraint(range(N), rule=lambda m, i: unit * m.open[i] == unit * m.b.x[i])
    m.budget = pyo.Constraint(expr=cost(m.open) <= budget)
    m.b.cardinality.deactivate()
    m.count = pyo.Constraint(expr=unit * sum(m.open.values()) == unit * SIZE)


def closed_binaries(m, cost, budget, unit):
    m.shut = pyo.Var(range(N), domain=pyo.Binary)
    m.link = pyo.Constraint(range(N), rule=lambda m, i: m.shut[i] + m.b.x[i] <= 1)
    m.budget = pyo.Constraint(expr=unit * cost([1 - s for s in m.shut.values()]) <= unit * budget)


def epigraph(m, cost, budget, unit):
    spent(m, cost, budget, unit)
    m.level = pyo.Var(bounds=(0, 1000 * unit))
    m.under = pyo.Constraint(expr=m.level <= unit * m.b.entropy)
    m.goal.set_value(m.level / unit)


def independent_part(m, cost, budget, unit):
    slack(m, cost, budget, unit)
    m.take = pyo.Var(range(3), domain=pyo.Binary)
    m.room = pyo.Constraint(expr=unit * (3 * m.take[0] + 2 * m.take[1] + 2 * m.take[2]) <= 4 * unit)
    m.goal.set_value(m.b.entropy + 5 * m.take[0] + 3 * m.take[1] + 3 * m.take[2] - 6)


SPELLINGS = [
    spent,
    spent_in_parts,
    slack,
    large_offset,
    whole_spending,
    own_binaries,
    closed_binaries,
    epigraph,
    independent_part,
]


def network(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    covariance = random_covariance(rng, N + 2)
    m.b = MERSP(covariance=covariance, targets=[N, N + 1], size=SIZE)
    m.goal = pyo.Objective(expr=m.b.entropy, sense=pyo.maximize)
    return m, subset_values(*mersp_pair(covariance, N), SIZE), rng.integers(1, 9, N).tolist()


def solved(m, **options):
    log = io.StringIO()
    results = pyo.SolverFactory("mersp_bb").solve(m, threads=1, tee=log, **options)
    pyo.assert_optimal_termination(results)
    return results, log.getvalue()


@pytest.mark.parametrize(("spell", "unit"), list(itertools.product(SPELLINGS, [1, 1e-9, 3e8])))
def test_a_spelling_changes_neither_the_search_nor_the_answer(spell, unit):
    m, values, costs = network(SPELLINGS.index(spell))
    prices = {subset: sum(costs[i] for i in subset) for subset in values}
    budget = sorted(prices.values())[15]
    spell(m, lambda x: sum(cost * x[i] for i, cost in enumerate(costs)), budget, unit)
    results, log = solved(m, solutions=200)
    assert "the single-block search runs" in log and "presolve removed nothing" not in log
    expected = {subset: value for subset, value in values.items() if prices[subset] <= budget}
    assert {tuple(e.selected): e.objective for e in results.pool} == pytest.approx(expected)
    for entry in results.pool[::7]:
        entry.load()
        assert pyo.value(m.goal) == pytest.approx(entry.objective)
        for row in m.component_data_objects(pyo.Constraint, active=True):
            assert min(row.lslack(), row.uslack()) >= -1e-6 * max(unit, 1e-6), row.name


def test_the_log_names_what_was_removed():
    m, _, costs = network(0)
    own_binaries(m, lambda x: sum(cost * x[i] for i, cost in enumerate(costs)), 99, 1)
    assert "presolve removed 9 of open (defined by an equality)" in solved(m)[1]


def test_an_integer_is_not_removed_if_that_would_drop_its_integrality():
    m, values, _ = network(1)
    m.pairs = pyo.Var(domain=pyo.Integers)
    m.even = pyo.Constraint(expr=2 * m.pairs == sum(m.b.x[i] for i in range(4)))
    results, log = solved(m, solutions=200)
    assert "presolve removed nothing" in log and "the general search runs" in log
    even = {subset for subset in values if sum(i < 4 for i in subset) % 2 == 0}
    assert {tuple(entry.selected) for entry in results.pool} == even


def test_a_bound_that_can_bind_keeps_its_epigraph_variable():
    m, values, _ = network(2)
    cap = float(np.median(list(values.values())))
    m.level = pyo.Var(bounds=(None, cap))
    m.under = pyo.Constraint(expr=m.level <= m.b.entropy)
    m.goal.set_value(m.level)
    assert solved(m)[0].problem.lower_bound == pytest.approx(cap)


@pytest.mark.parametrize(("side", "expected"), [(-1, "infeasible"), (1, "unbounded")])
def test_an_independent_part_without_an_optimum_decides_the_model(side, expected):
    m = network(3)[0]
    m.y = pyo.Var(range(3), domain=pyo.NonNegativeReals)
    m.first = pyo.Constraint(expr=m.y[0] - m.y[1] - m.y[2] <= side)
    m.second = pyo.Constraint(expr=m.y[1] + m.y[2] - m.y[0] <= side)
    m.goal.set_value(m.b.entropy + sum(m.y.values()))
    results = pyo.SolverFactory("mersp_bb").solve(m)
    assert str(results.solver.termination_condition) == expected


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_a_redundant_equality_in_decimal_data_changes_nothing(order):
    m, values, _ = network(4)
    fee, net = np.random.default_rng(order).integers(1, 99999, (2, N))
    m.money = pyo.Var(range(3))
    m.accounts = pyo.ConstraintList()
    gross_, fee_, net_ = (m.money[k] for k in order)
    m.accounts.add(gross_ == fee_ + net_)
    for variable, base, cents in (gross_, 100.1, fee + net), (fee_, 0.1, fee), (net_, 100, net):
        m.accounts.add(variable == base + sum(c / 100 * m.b.x[i] for i, c in enumerate(cents)))
    assert len(solved(m, solutions=200)[0].pool) == len(values)


@pytest.mark.parametrize("reserve", [2.0, 250, 2500, 3000, 3900, 1e7])
def test_a_budget_that_is_met_exactly_holds(reserve):
    m, values, _ = network(5)
    costs = [0.1, 0.2, 0.3, 0.1, 0.2, 0.3, 0.4, 0.4, 0.5]
    m.left = pyo.Var(bounds=(reserve, None))
    spending = sum(cost * m.b.x[i] for i, cost in enumerate(costs))
    m.account = pyo.Constraint(expr=m.left == reserve + 0.7 - spending)
    affordable = {subset for subset in values if sum(costs[i] for i in subset) < 0.71}
    assert {tuple(entry.selected) for entry in solved(m, solutions=200)[0].pool} == affordable


def test_a_near_twin_that_is_fixed_out_does_not_stop_an_epigraph():
    covariance = random_covariance(np.random.default_rng(7), N + 2)
    mixing = np.eye(N + 2)
    mixing[1, :2] = 1, 1e-6
    m = pyo.ConcreteModel()
    m.b = MERSP(covariance=mixing @ covariance @ mixing.T, targets=[N, N + 1], size=SIZE)
    m.b.x[1].fix(0)
    m.level = pyo.Var(bounds=(0, 1000))
    m.under = pyo.Constraint(expr=m.level <= m.b.entropy)
    m.goal = pyo.Objective(expr=m.level, sense=pyo.maximize)
    values = subset_values(*mersp_pair(covariance, N), SIZE)
    best = max(value for subset, value in values.items() if 1 not in subset)
    assert solved(m)[0].problem.lower_bound == pytest.approx(best)
