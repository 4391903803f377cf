"""method="hnlp" against brute force."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.datasets import covariance
from benchmarks.paper_instances import leading, mersp_model, singular
from pyomo_mersp import MEDP, MESP
from pyomo_mersp.bounds import mersp_pair
from pyomo_mersp.errors import InputError, UnsupportedModelError
from pyomo_mersp.modeling.reading.reader import read_model
from pyomo_mersp.search.explorer import FREE, IN, OUT
from pyomo_mersp.search.published import explorer as published
from pyomo_mersp.search.published.dual import solve_node
from pyomo_mersp.search.settings import HnlpSettings, Settings
from tests.bounds.hnlp_support import (
    feasible_values,
    indicator,
    random_pair,
    singular_covariance,
    table_instance,
)
from tests.support import data_path, random_covariance

SWITCHES = [
    {},
    {"hnlp_subproblems": "C"},
    {"hnlp_psi": False, "hnlp_phi": None},
    {"hnlp_fixing": False},
]


@pytest.fixture(autouse=True)
def without_heuristic(monkeypatch):
    """On small instances the heuristic finds the optimum, which would hide a bad bound."""
    monkeypatch.setattr(published.Heuristic, "run", lambda *_: None)


def solve(m, **options):
    return pyo.SolverFactory("mersp_bb").solve(m, options={"method": "hnlp", **options})


def medp_model(c1, c2, size):
    m = pyo.ConcreteModel()
    m.sites = MEDP(c1=c1, c2=c2, size=size)
    return m


def assert_best(results, values):
    if not values:
        assert results.solver.termination_condition == "infeasible"
        return
    pyo.assert_optimal_termination(results)
    expected = sorted(values, reverse=True)[: len(results.pool)]
    assert [entry.objective for entry in results.pool] == pytest.approx(expected, abs=2e-6)
    assert results.problem.upper_bound >= expected[0] - 1e-9


@pytest.mark.parametrize("seed", range(24))
def test_each_kind_under_each_switch(seed):
    c1, c2, size = random_pair(seed)
    results = solve(medp_model(c1, c2, size), solutions=1 + seed // 12, **SWITCHES[seed % 4])
    assert len(results.pool) == 1 + seed // 12
    assert_best(results, feasible_values(c1, c2, size).values())


@pytest.mark.parametrize(
    "options", [{"hnlp_strategy": "diagonal"}, {"hnlp_strategy": "trace"}, {"hnlp_phi": "bfgs"}]
)
def test_the_other_strategies(options):
    c1, c2, _ = random_pair(3, n=5)
    assert_best(solve(medp_model(c1, c2, 2), **options), feasible_values(c1, c2, 2).values())


@pytest.mark.parametrize("seed", range(30))
def test_rows_costs_size_ranges_floors_and_fixed_x(seed):
    rng = np.random.default_rng(seed)
    joint = random_covariance(rng, 9) if seed % 5 else singular_covariance(seed)
    pair, low = mersp_pair(joint, [7, 8]), int(rng.integers(0, 4))
    sizes = range(low, low + int(rng.integers(1, 5)))
    entropies = {s: v for size in sizes for s, v in feasible_values(*pair, size).items()}
    m = mersp_model(joint, 7, (sizes[0], sizes[-1]))
    x = np.array(list(m.sites.x.values()))
    row, limit, costs = rng.integers(-2, 6, 7), int(rng.integers(-2, 9)), rng.normal(0.1, 0.2, 7)
    weight, floor = [1, 2.5, 0][seed % 3], -np.inf
    m.budget = pyo.Constraint(expr=row @ x <= limit)
    if seed % 2:
        m.together = pyo.Constraint(expr=x[1] == x[2])
    if seed % 4 == 0:
        x[0].fix(seed % 8 // 4)
    if weight == 0:
        floor = 0.7 * max(entropies.values())
        m.enough = pyo.Constraint(expr=m.sites.entropy >= floor)
    m.goal = pyo.Objective(expr=weight * m.sites.entropy - costs @ x + 3, sense=pyo.maximize)
    values = [
        weight * entropy - costs[list(s)].sum() + 3
        for s, entropy in entropies.items()
        if row[list(s)].sum() <= limit and entropy >= floor
        if (not seed % 2 or (1 in s) == (2 in s)) and (not x[0].fixed or (0 in s) == x[0].value)
    ]
    assert_best(solve(m, **SWITCHES[seed // 15]), values)


@pytest.mark.parametrize("seed", range(20))
def test_fixing_never_cuts_off_a_subset_that_beats_the_cutoff(seed):
    c1, c2, _ = random_pair(seed)
    settings = Settings(hnlp=HnlpSettings(subproblems="RC"[seed % 2]))
    explorer = published.PublishedExplorer(read_model(medp_model(c1, c2, 3)).program, settings)
    state = np.array([seed // 2 % 3, *[FREE] * 6])
    values = {
        s: v for s, v in feasible_values(c1, c2, 3).items() if state[0] in (FREE, int(0 in s))
    }
    for steps in (0, 2, 100):  # IPOPT's last iterate serves, converged or not
        function = explorer.relaxations.at(state, 3, lambda: False)
        stop = itertools.chain([False] * steps, itertools.repeat(True)).__next__
        plane = solve_node(explorer.block, function, state, 3, stop).objective
        for subset, value in values.items():
            assert plane.intercept + plane.slopes @ indicator(subset, 7) >= value
            free, picks = np.flatnonzero(state == FREE), 3 - (state[0] == 1)
            forced = plane.given(state == 1, free).forced(picks, value - 1e-9)
            fixed_in, fixed_out = free[forced[0]], free[forced[1]]
            assert set(fixed_in) <= set(subset)
            assert set(fixed_out).isdisjoint(subset)


def duplicates():
    return singular_covariance(0)


def combination():
    return singular_covariance(1)


def cut_from_data2000():
    data_path("benchmark/data2000.mat")
    return singular(10, 2, False)


def cut_from_ozone():
    """Two of the stations are listed twice."""
    data_path("midwest_ozone/observations.csv")
    chosen = [0, 1, 2, 3, 4, 5, 1, 4, 6, 7]
    return covariance("midwest_ozone")[np.ix_(chosen, chosen)]


@pytest.mark.parametrize("options", [{}, {"hnlp_subproblems": "C"}, {"method": "auto"}])
@pytest.mark.parametrize("build", [duplicates, combination, cut_from_data2000, cut_from_ozone])
def test_singular_instances(build, options):
    joint = build()
    n = len(joint) - 2
    pair, rank = mersp_pair(joint, [n, n + 1]), np.linalg.matrix_rank(joint[:n, :n])
    assert rank < n
    for size in (2, rank, rank + 1):
        values = feasible_values(*pair, size).values()
        assert_best(solve(mersp_model(joint, n, size), **options), values)


@pytest.mark.parametrize("size", [2, 5, 6])
def test_singular_mesp(size):
    matrix = singular_covariance(1)[:7, :7]
    m = pyo.ConcreteModel()
    m.sites = MESP(covariance=matrix, size=size)
    assert_best(solve(m), feasible_values(matrix, np.eye(7), size).values())


def test_where_the_papers_condition_fails_it_says_so():
    with pytest.raises(InputError, match="no hNLP bound"):
        solve(mersp_model(np.array([[1, 0, 1], [0, 1, 1], [1, 1, 2]]), 2, 1))


def test_its_switches_are_refused_where_they_would_do_nothing():
    m = medp_model(*random_pair(0))
    m.worst = pyo.Var()
    m.cap = pyo.Constraint(expr=m.worst <= m.sites.entropy)
    m.goal = pyo.Objective(expr=m.worst, sense=pyo.maximize)
    with pytest.raises(UnsupportedModelError, match="Remove the hnlp_ options"):
        solve(m, hnlp_fixing=False)
    pyo.assert_optimal_termination(solve(m))


def test_it_reports_the_columns_of_the_papers_table():
    joint, row = table_instance(5)
    results = solve(mersp_model(joint, 40, 20), node_limit=3)
    root = float(row["root_bound_identity_phi"])
    assert results.solver.termination_condition == "maxIterations"
    assert results.statistics["root_bound"] == pytest.approx(root, abs=1e-5)
    assert float(row["value"]) <= results.problem.upper_bound <= root + 1e-5
    small = mersp_model(leading("data124", 22), 10, 5)
    assert solve(small).statistics[published.FIXED_VARIABLES] > 0
    plain = solve(small, hnlp_fixing=False, hnlp_psi=False).statistics
    assert plain[published.FIXED_VARIABLES] == plain[published.NODES_WITH_LARGE_PSI] == 0
    assert solve(small).statistics[published.NODES_WITH_LARGE_PSI] > 0


def test_an_explorer_in_use_can_be_pickled():
    program = read_model(medp_model(*random_pair(0))).program
    explorer = published.PublishedExplorer(program, Settings())
    state = np.array([IN, OUT, *[FREE] * 5])
    before = explorer.relaxations.at(state, 3, lambda: False)
    assert pickle.loads(pickle.dumps(explorer)).relaxations.at(state, 3, bool).psi == before.psi
