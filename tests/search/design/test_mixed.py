"""Designs beside continuous variables, nonlinear parts and other blocks."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_mersp import MESP, OptimalDesign
from tests.search.design.support import assert_best, dot, model_of, random_case, solve
from tests.support import random_covariance, subset_values


def maximise(m, goal):
    m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)


@pytest.mark.parametrize("seed", range(12))
def test_a_penalty_for_overspending(seed):
    rng = np.random.default_rng(seed)
    case = random_case(rng)
    m, costs = model_of(**case.arguments), rng.uniform(0, 2, case.counts.shape[1])
    m.over = pyo.Var(domain=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=dot(costs, m.b) <= 3 + m.over)
    maximise(m, case.sign * case.measure(m.b) - 0.7 * m.over)
    values = case.sign * case.measures - 0.7 * (case.counts @ costs - 3).clip(0)
    assert_best(m, values, solutions=1 + seed % 3)


@pytest.mark.parametrize("seed", range(12))
def test_two_designs_share_a_budget(seed):
    rng = np.random.default_rng(seed)
    first, second = random_case(rng, n=4), random_case(rng, n=5)
    m, costs = model_of(**first.arguments), rng.uniform(1, 2, 9)
    m.c = OptimalDesign(**second.arguments)
    spent = np.add.outer(first.counts @ costs[:4], second.counts @ costs[4:])
    budget = np.median(spent) + 1e-3
    m.budget = pyo.Constraint(expr=dot(costs[:4], m.b) + dot(costs[4:], m.c) <= budget)
    maximise(m, first.sign * first.measure(m.b) + 2 * second.sign * second.measure(m.c))
    values = np.add.outer(first.sign * first.measures, 2 * second.sign * second.measures)
    assert_best(m, values[spent <= budget], solutions=1 + seed % 2)


@pytest.mark.parametrize("worst_case", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_one_design_for_several_scenarios(seed, worst_case):
    rows, m = np.random.default_rng(seed).normal(size=(3, 6, 3)), pyo.ConcreteModel()
    m.b = OptimalDesign(range(3), regressors=dict(enumerate(rows)), repeats=2, size=5)
    m.same = pyo.Constraint([1, 2], range(6), rule=lambda m, k, j: m.b[k].x[j] == m.b[0].x[j])
    counts = np.indices([3] * 6).reshape(6, -1).T
    counts = counts[(counts.sum(axis=1) == 5) & ((counts > 0).sum(axis=1) >= 3)]
    values = np.linalg.slogdet(np.einsum("dj,kja,kjb->dkab", counts, rows, rows))[1]
    if worst_case:
        m.least = pyo.Var()
        m.below = pyo.Constraint(range(3), rule=lambda m, k: m.least <= m.b[k].entropy)
    maximise(m, m.least if worst_case else sum(block.entropy for block in m.b.values()))
    assert_best(m, values.min(axis=1) if worst_case else values.sum(axis=1), solutions=2)


@pytest.mark.parametrize("seed", range(8))
def test_beside_a_block_of_another_kind(seed):
    rng = np.random.default_rng(seed)
    case, covariance = random_case(rng, n=7, order=4, simple=True), random_covariance(rng, 7)
    m, size = model_of(**case.arguments), case.arguments["size"][1]
    m.sites = MESP(covariance=covariance, size=size)
    m.same = pyo.Constraint(range(7), rule=lambda m, j: m.sites.x[j] == m.b.x[j])
    sign, entropies = (-1) ** seed, subset_values(covariance, np.eye(7), size)
    maximise(m, case.sign * case.measure(m.b) + sign * m.sites.entropy)
    values = [
        case.sign * measure + sign * entropies[tuple(np.flatnonzero(counts))]
        for counts, measure in zip(case.counts, case.measures, strict=True)
        if counts.sum() == size
    ]
    assert_best(m, values, solutions=2)


@pytest.mark.parametrize("seed", range(4))
def test_the_worst_design(seed):
    case = random_case(np.random.default_rng(seed), n=5, criterion="entropy")
    m = model_of(**case.arguments)
    maximise(m, -m.b.entropy)
    assert_best(m, -case.measures)


@pytest.mark.parametrize("function", ["log", "sqrt"])
@pytest.mark.parametrize("seed", range(4))
def test_an_increasing_function_of_the_variance(seed, function):
    case = random_case(np.random.default_rng(seed), criterion="variance")
    m = model_of(**case.arguments)
    maximise(m, -getattr(pyo, function)(m.b.variance))
    assert_best(m, -getattr(np, function)(case.measures), solutions=2)


@pytest.mark.parametrize("seed", range(3))
def test_a_convex_cost(seed):
    rng = np.random.default_rng(seed)
    case = random_case(rng, n=5)
    m, costs = model_of(**case.arguments), rng.uniform(0, 1, 5)
    m.strain = pyo.Var(bounds=(0, 50))
    m.needed = pyo.Constraint(expr=m.strain >= dot(costs, m.b))
    maximise(m, case.sign * case.measure(m.b) - 0.1 * m.strain**2)
    assert_best(m, case.sign * case.measures - 0.1 * (case.counts @ costs) ** 2)


def test_a_floor_just_out_of_reach_is_refuted_without_enumeration():
    rng = np.random.default_rng(0)
    m = model_of(regressors=rng.normal(size=(30, 5)), size=9, repeats=2)
    m.floor = pyo.Constraint(expr=m.b.entropy >= solve(m).pool[0].objective + 1e-3)
    m.goal = pyo.Objective(expr=m.b.entropy - dot(2 * rng.random(30), m.b), sense=pyo.maximize)
    assert_best(m, [], node_limit=1000)
