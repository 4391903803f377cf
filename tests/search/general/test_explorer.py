import itertools
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

from pyomo_mersp import MEDP, MERSP, MESP
from pyomo_mersp.errors import InputError, MissingExtraError
from pyomo_mersp.modeling.reading.reader import read_model
from pyomo_mersp.search.explorer import Allowance
from pyomo_mersp.search.general import cut_pool, workspace
from pyomo_mersp.search.rest import lp
from pyomo_mersp.search.settings import Settings
from pyomo_mersp.search.solve import make_explorer
from tests.search.general.test_random_models import force
from tests.search.single_block.test_memory import Fences
from tests.support import mersp_pair, random_covariance, subset_values


def solve(model, **options):
    results = pyo.SolverFactory("mersp_bb").solve(model, options=options)
    return str(results.solver.termination_condition), results


def assert_best(model, values, count=3, **options):
    condition, results = solve(model, solutions=count, **options)
    assert condition == "optimal"
    expected = np.sort(values, axis=None)[::-1][:count]
    assert [entry.objective for entry in results.pool] == pytest.approx(expected, abs=2e-6)
    return results


def add_block(m, name, rng, n, size):
    """Returns its subsets, as rows of positions, and their entropies."""
    covariance = random_covariance(rng, n + 4)
    m.add_component(name, MERSP(covariance=covariance, targets=range(n, n + 4), size=size))
    values = subset_values(*mersp_pair(covariance, n), size)
    return np.array(list(values)), np.array(list(values.values()))


def facility(seed, weight, n=15, size=6, customers=8):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    subsets, entropies = add_block(m, "sites", rng, n, size)
    distance = rng.uniform(size=(customers, n))
    m.serve = pyo.Var(range(customers), range(n), bounds=(0, None))
    m.served = pyo.Constraint(range(customers), rule=lambda m, i: sum(m.serve[i, :]) == 1)
    m.opened = pyo.Constraint(
        m.serve.index_set(), rule=lambda m, i, j: m.serve[i, j] <= m.sites.x[j]
    )
    cost = sum(distance[index] * served for index, served in m.serve.items())
    m.goal = pyo.Objective(expr=weight * m.sites.entropy - cost, sense=pyo.maximize)
    return m, weight * entropies - distance[:, subsets].min(axis=2).sum(axis=0)


@pytest.mark.parametrize("weight", [-2, 0, 0.3, 3, 100])
def test_facility_location(weight, monkeypatch):
    force(monkeypatch, "enumeration")
    for seed in range(2):
        model, values = facility(seed, weight)
        results = assert_best(model, values)
        assert results.statistics["subsets valued"] < len(values) / 10


def test_abandoned_enumerations_and_full_stores_lose_nothing(monkeypatch):
    force(monkeypatch, "enumeration")
    monkeypatch.setattr(workspace, "FILTERED_SUBSETS", 2)
    monkeypatch.setattr(workspace, "ARENA_DOUBLES", 0)
    monkeypatch.setattr(cut_pool, "MAX_ENTRIES", 0)
    monkeypatch.setattr(cut_pool, "ENTRIES_PER_GROUP", 12)
    monkeypatch.setattr(lp, "MAX_SPARE_ROWS", 2)
    results = assert_best(*facility(2, 1.0, n=12), count=10)
    assert results.statistics["enumerations"] > 0


@pytest.mark.parametrize("worst", [False, True])
@pytest.mark.parametrize(("linked", "n", "size"), [(True, 14, 7), (False, 10, 4)])
def test_two_blocks(linked, n, size, worst, monkeypatch):
    force(monkeypatch, "families")
    rng, m = np.random.default_rng(n + worst), pyo.ConcreteModel()
    (subsets, first), (_, second) = (add_block(m, name, rng, n, size) for name in "ab")
    if linked:
        m.same = pyo.Constraint(range(n), rule=lambda m, j: m.a.x[j] == m.b.x[j])
        penalty = 0
    else:
        prices = rng.uniform(1, 3, n)
        costs, budget = prices[subsets].sum(axis=1), 1.8 * size * prices.mean()
        m.budget = pyo.Constraint(
            expr=sum(prices[j] * (m.a.x[j] + m.b.x[j]) for j in range(n)) <= budget
        )
        first, penalty = first[:, None], np.where(costs[:, None] + costs > budget, np.inf, 0)
    m.z = pyo.Var()
    m.below = pyo.Constraint([0, 1], rule=lambda m, k: m.z <= (m.a, m.b)[k].entropy)
    goal = m.z if worst else m.a.entropy + 2 * m.b.entropy
    m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
    assert_best(m, (np.minimum(first, second) if worst else first + 2 * second) - penalty)


def test_an_executor_and_a_resumed_run_reach_the_same_optimum(tmp_path, monkeypatch):
    force(monkeypatch, "relaxation")
    model, values = facility(3, 1.0, n=10, size=4)
    with ThreadPoolExecutor(2) as executor:
        assert_best(model, values, executor=executor)
    checkpoint = str(tmp_path / "run")
    condition, stopped = solve(model, solutions=3, node_limit=2, checkpoint=checkpoint)
    assert condition != "optimal"
    assert stopped.problem.upper_bound >= values.max()
    assert_best(model, values, checkpoint=checkpoint)


@pytest.mark.parametrize(("parity", "expected"), [(1, "infeasible"), (2, "unbounded")])
def test_an_unbounded_relaxation_decides_nothing(parity, expected):
    m = pyo.ConcreteModel()
    add_block(m, "sites", np.random.default_rng(0), 4, 2)
    m.free, m.k = pyo.Var(), pyo.Var(domain=pyo.Integers, bounds=(-5, 5))
    m.even = pyo.Constraint(expr=2 * m.k + 2 * m.sites.x[0] == parity)
    m.goal = pyo.Objective(expr=m.sites.entropy + m.free, sense=pyo.maximize)
    assert solve(m)[0] == expected


def few_observations(n, size, days):
    readings = np.random.default_rng(0).normal(size=(n + 1, days))
    m = pyo.ConcreteModel()
    m.sites = MERSP(covariance=readings @ readings.T, targets=[n], size=size)
    m.z = pyo.Var()
    m.below = pyo.Constraint(expr=m.z <= m.sites.entropy)
    m.goal = pyo.Objective(expr=m.z, sense=pyo.maximize)
    return m, mersp_pair(readings @ readings.T, n)


def test_an_instance_with_no_planes_is_enumerated_where_that_is_affordable():
    model, pair = few_observations(7, 3, days=5)
    assert_best(model, list(subset_values(*pair, 3).values()))
    with pytest.raises(InputError, match=r"'sites'.*too many.*nugget"):
        solve(few_observations(40, 10, days=20)[0])


def test_an_infinite_entropy_counts_only_where_the_model_lets_it():
    model, _ = few_observations(6, 4, days=4)
    assert solve(model)[0] == "unbounded"
    model.z.setub(7)
    assert_best(model, [7], count=1)
    model.cap = pyo.Constraint(expr=model.sites.entropy + model.z <= 50)
    assert solve(model)[0] == "infeasible"


def test_minimising_entropy_is_the_swapped_problem():
    rng = np.random.default_rng(0)
    c1, c2 = random_covariance(rng, 14), random_covariance(rng, 14)
    m = pyo.ConcreteModel()
    m.sites = MEDP(c1=c1, c2=c2, size=6)
    m.goal = pyo.Objective(expr=-m.sites.entropy, sense=pyo.maximize)
    results = assert_best(m, list(subset_values(c2, c1, 6).values()))
    assert results.statistics["subsets valued"] < 200


def test_a_size_above_the_rank_is_infeasible():
    factor = np.random.default_rng(0).normal(size=(30, 8))
    m = pyo.ConcreteModel()
    m.sites = MESP(covariance=factor @ factor.T, size=9)
    m.y = pyo.Var(bounds=(0, 1))
    m.goal = pyo.Objective(expr=m.sites.entropy + m.y, sense=pyo.maximize)
    assert solve(m, node_limit=50)[0] == "infeasible"


class ImpatientLink:
    """Asks to stop after a number of questions."""

    def __init__(self, questions):
        self._asked, self._questions, self.best = itertools.count(), questions, -np.inf

    def should_stop(self):
        return next(self._asked) >= self._questions

    def offer(self, solution):
        self.best = max(self.best, solution.objective)

    def leave_unproven(self, bound, reason):
        raise AssertionError(reason)

    def incumbent(self):
        return self.best

    def cutoff(self):
        return self.best + 1e-6


def market_split(rows=6, columns=50):
    """A rest that HiGHS needs hours to solve."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    add_block(m, "sites", rng, 5, 2)
    sizes = rng.integers(0, 100, (rows, columns))
    m.take = pyo.Var(range(columns), domain=pyo.Binary)
    m.miss = pyo.Var(range(rows), [1, -1], bounds=(0, None))
    m.half = pyo.ConstraintList()
    for i, row in enumerate(sizes):
        taken = sum(row[j] * m.take[j] for j in range(columns))
        m.half.add(taken + m.miss[i, 1] - m.miss[i, -1] == row.sum() // 2)
    m.goal = pyo.Objective(expr=m.sites.entropy - sum(m.miss.values()), sense=pyo.maximize)
    return m


def test_a_hard_rest_is_interrupted_and_its_node_stays_open():
    explorer = make_explorer(read_model(market_split()).program, Settings())
    root, link = explorer.start((), ImpatientLink(0)), ImpatientLink(30)
    outcome = explorer.explore(root, Allowance(np.inf, 10**6, record=False), link)
    assert -np.inf < link.best < max(node.bound for node in outcome.unfinished)


def test_stopping_at_any_moment_loses_nothing(monkeypatch):
    force(monkeypatch, "enumeration")
    model, values = facility(4, 1.0, n=9, size=4)
    program = read_model(model).program
    for questions in range(0, 24, 2):
        explorer, link = make_explorer(program, Settings()), ImpatientLink(questions)
        allowance = Allowance(np.inf, 10**6, record=False)
        unfinished = explorer.explore(explorer.start((), link), allowance, link).unfinished
        assert max([link.cutoff(), *(node.bound for node in unfinished)]) >= values.max()
        link._questions = np.inf
        while unfinished:
            unfinished += explorer.explore(unfinished.pop(), allowance, link).unfinished
        assert link.best == pytest.approx(values.max(), abs=2e-6)


def test_a_missing_highspy_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    with pytest.raises(MissingExtraError, match=r"several entropy blocks.*'highs' extra"):
        solve(facility(0, 1.0, n=4, size=2)[0])


def fixed_charges(seed, n=14, size=5, depots=4):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    subsets, entropies = add_block(m, "sites", rng, n, size)
    charges = rng.uniform(0.1, 1, depots) * entropies.std()
    m.depot = pyo.Var(range(depots), domain=pyo.Binary)
    m.served = pyo.Constraint(range(n), rule=lambda m, j: m.sites.x[j] <= m.depot[j % depots])
    paid = sum(charges[d] * m.depot[d] for d in range(depots))
    m.goal = pyo.Objective(expr=m.sites.entropy - paid, sense=pyo.maximize)
    used = (subsets[:, :, None] % depots == np.arange(depots)).any(axis=1)
    return m, entropies - used @ charges


@pytest.mark.parametrize("path", ["relaxation", "enumeration", "lp"])
def test_other_binaries_are_branched_on_and_named(path, monkeypatch):
    force(monkeypatch, path)
    decisions = set()
    for seed in range(3):
        tree = assert_best(*fixed_charges(seed, *(9, 4) * (path == "lp")), tree_limit=None).tree
        decisions |= {edge["label"] for *_, edge in tree.edges(data=True)}
    assert decisions & {f"depot[{d}]" for d in range(4)}


def test_a_run_that_has_branched_on_other_binaries_resumes(tmp_path, monkeypatch):
    force(monkeypatch, "relaxation")
    model, values = fixed_charges(0)
    options = {"checkpoint": str(tmp_path / "run"), "threads": 1}
    assert solve(model, solutions=3, node_limit=9, **options)[0] != "optimal"
    assert assert_best(model, values, **options).statistics["resumed_nodes"] > 0


def test_threads_share_their_cuts():
    for seed in range(3):
        assert assert_best(*facility(seed, 1.0), count=20, threads=3).statistics["workers"] == 3


@pytest.mark.parametrize(("plans", "seed"), [(range(2), 0), (range(3), 0), (range(3), 2)])
def test_a_disjunction_of_blocks_is_not_searched_pair_by_pair(plans, seed):
    rng, m, best = np.random.default_rng(seed), pyo.ConcreteModel(), []
    m.level, m.plan = pyo.Var(bounds=(0, 50)), Disjunct(plans)
    for k in plans:
        best.append(add_block(m.plan[k], "sites", rng, 14, 3 + k % 2)[1].max() - 0.1 * k)
        m.plan[k].reach = pyo.Constraint(expr=m.level <= m.plan[k].sites.entropy - 0.1 * k)
    m.choice = Disjunction(expr=list(m.plan.values()))
    m.goal = pyo.Objective(expr=m.level, sense=pyo.maximize)
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=100)
    assert_best(m, best, count=1, threads=1, node_limit=2000)


def test_the_kernel_writes_only_inside_its_areas(monkeypatch):
    fences = Fences()
    for name in "allocate", "_allocate":
        allocate = getattr(workspace, name)
        monkeypatch.setattr(workspace, name, lambda *a, f=allocate: fences.around(f(*a)))
    force(monkeypatch, "enumeration")
    for n in 4, 9, 12:
        assert_best(*facility(n, 1.0, n=n, size=n // 2, customers=400 if n == 9 else 5))
        assert_best(*fixed_charges(n, n=n, size=n // 2))
    assert fences and not fences.broken()


def test_a_stock_that_decays_for_long_is_proven():
    """Early periods have multipliers that are too faint for HiGHS."""
    rng, m, periods = np.random.default_rng(0), pyo.ConcreteModel(), range(400)
    subsets, entropies = add_block(m, "sites", rng, 5, 2)
    yields, demand = np.array([0.5, 0.9, 1.2, 1.6, 2.1]), rng.uniform(1, 4, len(periods))
    m.stock, m.balance = pyo.Var(periods, bounds=(0, None)), pyo.ConstraintList()
    supply, before = sum(yields[j] * m.sites.x[j] for j in range(5)), 10
    levels, lasts = 10, True
    for t in periods:
        m.balance.add(m.stock[t] <= 0.5 * before + supply - demand[t])
        before, levels = m.stock[t], 0.5 * levels + yields[subsets].sum(axis=1) - demand[t]
        lasts &= levels >= 0
    m.goal = pyo.Objective(expr=m.sites.entropy + before, sense=pyo.maximize)
    assert 0 < lasts.sum() < 3
    assert_best(m, (entropies + levels)[lasts], threads=1)
