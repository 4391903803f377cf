"""TargetVariance against brute force, through both searches."""

import io
import itertools
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from examples import accurate_enough
from pyomo_mersp import MERSP, TargetVariance, size_sweep
from pyomo_mersp.data import MaternKernel, demo_network
from pyomo_mersp.errors import (
    CheckpointError,
    IllConditionedError,
    InputError,
    UnsupportedModelError,
)
from pyomo_mersp.problem.variance import variance_instance
from tests.support import random_covariance

N = 9
C = random_covariance(np.random.default_rng(1), N + 3)
TARGETS = [N, N + 1, N + 2]
KINDS = ["plain", "overlap", "field", "singular targets", "copies", "low rank", "constant"]


def remaining(covariance, subset, targets, weights=None):
    """By least squares on a square root, which shares nothing with the product's formula."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.where(values > 1e-13 * values[-1], values, 0))
    root[covariance.diagonal() == 0] = 0
    design, wanted = root[list(subset)].T, root[list(targets)].T
    if len(subset):
        wanted = wanted - design @ np.linalg.lstsq(design, wanted, rcond=1e-9)[0]
    return float(np.average((wanted**2).sum(axis=0), weights=weights))


def case(kind, seed):
    """The block's arguments, and the variance of each subset of up to four candidates."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    root = np.linalg.cholesky(random_covariance(rng, N + 3))
    targets = {"overlap": [0, 4, N, N + 1], "field": list(range(N + 3))}.get(kind, TARGETS)
    if kind == "singular targets":
        root[N + 2] = root[N] - 2 * root[N + 1]
    elif kind == "copies":
        root[[1, 5]], root[7] = np.outer([1, -3], root[0]), root[N]
    elif kind == "low rank":
        root = rng.normal(size=(N + 3, 3 + seed % 4))
        root[2], root[3] = root[0] + root[1], root[4]
    elif kind == "constant":
        root[[2, N]] = 0
    covariance, weights = root @ root.T, rng.uniform(size=len(targets)) if seed % 2 else None
    subsets = (s for size in range(5) for s in itertools.combinations(range(N), size))
    table = {subset: remaining(covariance, subset, targets, weights) for subset in subsets}
    return dict(covariance=covariance, targets=targets, candidates=range(N), weights=weights), table


def model(size=3, **arguments):
    m = pyo.ConcreteModel()
    m.sites = TargetVariance(**{"covariance": C, "targets": TARGETS, **arguments}, size=size)
    return m


def solve(m, **options):
    results = pyo.SolverFactory("mersp_bb").solve(m, **{"threads": 1, **options})
    pyo.assert_optimal_termination(results)
    return results


def least(size, covariance=C, targets=TARGETS, weights=None):
    subsets = itertools.combinations(range(N), size)
    return min(remaining(covariance, subset, targets, weights) for subset in subsets)


@pytest.mark.parametrize("kind", KINDS)
def test_the_value_is_exact_and_the_pair_is_above_it(kind):
    for seed in range(2):
        arguments, table = case(kind, seed)
        instance = variance_instance(**arguments)
        for subset, variance in table.items():
            value, block = instance.value(subset), np.ix_(subset, subset)
            assert instance.measured(value) == pytest.approx(variance, abs=1e-9 * table[()])
            first, second = (np.linalg.slogdet(m[block]) for m in (instance.c1, instance.c2))
            assert first[0] == second[0] == 1
            assert first[1] - second[1] >= value - 1e-12 and value <= instance.ceiling


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_the_pool_agrees_with_brute_force(kind, seed):
    arguments, table = case(kind, seed)
    size = 2 + seed
    m = model(size, **arguments)
    m.apart = pyo.Constraint(expr=m.sites.x[0] == m.sites.x[1])
    results = solve(m, solutions=4)
    best = sorted(v for s, v in table.items() if len(s) == size and (0 in s) == (1 in s))[:4]
    assert [entry.variance for entry in results.pool] == pytest.approx(best, abs=1e-6)
    assert results.problem.lower_bound <= best[0] + 1e-9
    assert pyo.value(m.sites.variance) == pytest.approx(table[tuple(m.sites.selected())], abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_the_cheapest_network_under_a_ceiling(kind):
    arguments, table = case(kind, 3)
    costs = np.random.default_rng(0).uniform(1, 2, N)
    ceiling = float(np.quantile(list(table.values()), 0.3)) + 1e-4
    m = model((0, 4), **arguments)
    m.enough = pyo.Constraint(expr=(0, m.sites.variance, ceiling))
    m.cost = pyo.Objective(expr=sum(costs[j] * m.sites.x[j] for j in range(N)))
    solve(m)
    cheapest = min(costs[list(s)].sum() for s, v in table.items() if v <= ceiling)
    assert pyo.value(m.cost) == pytest.approx(cheapest)


@pytest.mark.parametrize("kind", KINDS)
def test_variance_traded_against_cost(kind):
    arguments, table = case(kind, 4)
    costs = np.random.default_rng(0).uniform(0, table[()] / 6, N)
    m = model((0, 4), **arguments)
    m.goal = pyo.Objective(expr=m.sites.variance + sum(costs[j] * m.sites.x[j] for j in range(N)))
    best = min(v + costs[list(s)].sum() for s, v in table.items())
    assert solve(m).pool[0].objective == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_general_search_agrees_with_brute_force(kind):
    arguments, table = case(kind, 5)
    loads = np.random.default_rng(1).uniform(size=(2, N)) * table[()] / 8
    m = model((1, 4), **arguments)
    m.peak = pyo.Var()
    m.loads = pyo.Constraint(
        range(2), rule=lambda m, k: m.peak >= sum(loads[k, j] * m.sites.x[j] for j in range(N))
    )
    m.goal = pyo.Objective(expr=m.sites.variance + m.peak)
    solve(m)
    best = min(v + loads[:, list(s)].sum(axis=1).max() for s, v in table.items() if s)
    assert pyo.value(m.goal) == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e9])
@pytest.mark.parametrize("use", ["objective", "ceiling", "worst season"])
def test_the_unit_does_not_matter(use, unit):
    other = random_covariance(np.random.default_rng(2), N + 3)

    def answer(unit):
        m = model(None if use == "ceiling" else 4, covariance=C * unit**2)
        if use == "ceiling":
            m.enough = pyo.Constraint(expr=m.sites.variance <= 1.0001 * least(3) * unit**2)
            m.cost = pyo.Objective(expr=sum(m.sites.x.values()))
        elif use == "worst season":
            m.winter = TargetVariance(covariance=other * unit**2, targets=TARGETS)
            m.same = pyo.Constraint(range(N), rule=lambda m, j: m.sites.x[j] == m.winter.x[j])
            m.worst = pyo.Var()
            m.above = pyo.ConstraintList()
            for block in m.sites, m.winter:
                m.above.add(m.worst >= block.variance)
            m.goal = pyo.Objective(expr=m.worst)
        for j, x in m.sites.x.items():
            x.value = int(j < 4)  # a poor start, which a wide gap would accept
        results = solve(m)
        gap = results.problem.upper_bound - results.problem.lower_bound
        assert gap <= 1e-5 * results.problem.upper_bound
        return m.sites.selected()

    assert answer(unit) == answer(1.0)


@pytest.mark.parametrize("function", [pyo.sqrt, pyo.log, lambda v: v**2, lambda v: -1 / (1 + v)])
def test_an_increasing_function_is_minimised(function):
    pytest.importorskip("cyipopt")
    m = model()
    m.goal = pyo.Objective(expr=function(m.sites.variance))
    solve(m)
    assert pyo.value(m.sites.variance) == pytest.approx(least(3))


def test_a_variable_may_be_defined_as_the_variance():
    m = model()
    m.error = pyo.Var()
    m.definition = pyo.Constraint(expr=m.error == m.sites.variance)
    m.goal = pyo.Objective(expr=m.error)
    solve(m)
    assert m.error.value == pytest.approx(least(3))


@pytest.mark.parametrize(
    "use",
    [
        lambda v: pyo.Objective(expr=v, sense=pyo.maximize),
        lambda v: pyo.Objective(expr=(v - least(1)) ** 2),
        lambda v: pyo.Objective(expr=1 / v),
        lambda v: pyo.Constraint(expr=v >= least(1)),
        lambda v: pyo.Constraint(expr=-v <= -least(1)),
        lambda v: pyo.Constraint(expr=v == least(1)),
        lambda v: pyo.Constraint(expr=pyo.sqrt(v) >= least(1) ** 0.5),
    ],
)
def test_a_use_that_needs_the_other_bound_is_refused_by_name(use):
    m = model()
    m.culprit = use(m.sites.variance)
    with pytest.raises(UnsupportedModelError, match=r"'culprit'.*'sites.variance'"):
        solve(m)


def test_hnlp_is_refused_by_name():
    m = model()
    with pytest.raises(UnsupportedModelError, match=r"mersp.hnlp.*'sites' is a TargetVariance"):
        pyo.TransformationFactory("mersp.hnlp").apply_to(m)
    with pytest.raises(UnsupportedModelError, match=r"method='hnlp'.*'sites'"):
        solve(m, method="hnlp")


def test_ties_at_no_variance_end_the_search():
    covariance = random_covariance(np.random.default_rng(0), 60)
    m = model(12, covariance=covariance, targets=[3, 7], candidates=range(60))
    results = solve(m, node_limit=100)
    assert {3, 7} <= set(m.sites.selected()) and results.problem.lower_bound > -1e-8


def test_sweeps_the_log_and_the_tree_are_in_the_users_units():
    m, log = model(), io.StringIO()
    entries = size_sweep(m, range(4), threads=1)
    assert [entry.variance for entry in entries] == pytest.approx([least(s) for s in range(4)])
    assert all(entry.objective == pytest.approx(entry.variance) for entry in entries)
    assert entries[1].entropy is None
    tree = solve(m, tee=log).tree
    assert tree.graph["sense"] == "minimize" and tree.graph["incumbent"] == pytest.approx(least(3))
    assert 0 <= tree.nodes[0]["bound"] <= least(3)
    assert f"objective {least(3):.6f}" in log.getvalue() and "entropy" not in log.getvalue()


def test_beside_an_entropy_each_block_reports_its_own_member():
    m = model()
    m.other = MERSP(covariance=C, targets=TARGETS, size=2)
    m.goal = pyo.Objective(expr=m.sites.variance - m.other.entropy)
    best = solve(m).pool[0]
    assert best.variance == {"sites": pytest.approx(least(3))}
    assert best.entropy == {"other": pytest.approx(pyo.value(m.other.entropy))}


def test_checkpoints_executors_and_pickles(tmp_path):
    path = tmp_path / "run"
    pyo.SolverFactory("mersp_bb").solve(model(), checkpoint=path, node_limit=0)
    with ThreadPoolExecutor(2) as executor:
        copy = pickle.loads(pickle.dumps(model().clone()))
        results = solve(copy, checkpoint=path, executor=executor)
    assert pickle.loads(pickle.dumps(results)).pool[0].variance == pytest.approx(least(3))
    flipped = C.copy()  # the same candidates and prior, so only the cross-covariances differ
    flipped[:N, N:] *= 0.9
    flipped[N:, :N] *= 0.9
    with pytest.raises(CheckpointError, match="another problem"):
        solve(model(covariance=flipped), checkpoint=path)


def test_roles_by_default():
    field = model(targets=None).sites
    assert list(field.candidates) == list(field.instance.targets) == list(range(N + 3))
    assert list(model().sites.candidates) == list(range(N))
    assert len(model(targets=None, candidates=range(N)).sites.instance.targets) == N + 3


def test_weights_in_every_form():
    by_label = {N + 2: 0.0, N: 3.0, N + 1: 1.0}
    m = pyo.ConcreteModel()
    m.w = pyo.Param(TARGETS, initialize=by_label)
    m.ws = pyo.Param(["a"], TARGETS, initialize=lambda m, _, t: by_label[t])
    forms = [[3, 1, 0], by_label, pd.Series(by_label), pd.Series([3, 1, 0]), m.w]
    for number, weights in enumerate([*forms, m.ws, {"a": by_label}, {"a": [6, 2, 0]}]):
        m.b = TargetVariance(["a"], covariance=C, targets=TARGETS, weights=weights)
        for j, x in m.b["a"].x.items():
            x.value = int(j < 2)
        expected = remaining(C, [0, 1], TARGETS, [3, 1, 0])
        assert pyo.value(m.b["a"].variance) == pytest.approx(expected), number
        m.del_component(m.b)
    reordered = model(targets=[1, 0], weights=pd.Series({0: 1.0, 1: 0.0}))
    assert reordered.sites.instance.prior == C[0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": [1, 2]}, "3 targets"),
        ({"weights": [1, -2, np.nan]}, "those of 10, 11"),
        ({"weights": [0, 0, 0]}, "All weights"),
        ({"weights": ["a", "b", "c"]}, "must be numbers"),
        ({"weights": {N: 1, N + 1: 1}}, "no entry for 11"),
        ({"weights": {99: 1}}, "Unknown label"),
        ({"weights": [1, 2, 3], "targets": set(TARGETS)}, "no order"),
        ({"targets": []}, "targets is empty"),
        ({"covariance": C - np.eye(N + 3)}, "indefinite"),
        ({"covariance": np.diag([1.0] * N + [0.0] * 3)}, "no variance to reduce"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        model(**arguments)


class Lazy:
    def __init__(self, matrix):
        self.labels, self.diagonal = range(len(matrix)), matrix.diagonal
        self.block = lambda rows, columns: matrix[np.ix_(rows, columns)]


def test_a_lazy_covariance_is_checked_as_far_as_it_is_read():
    m = model(covariance=Lazy(C))
    assert solve(m).pool[0].variance == pytest.approx(least(3))
    inflated, holed = C.copy(), C.copy()
    inflated[N:, :N] *= 50
    holed[N, 2] = np.nan
    for matrix, message in (inflated, "not positive semidefinite"), (holed, r"\(9, 2\) is nan"):
        with pytest.raises(InputError, match=message):
            model(covariance=Lazy(matrix))


def test_a_region_is_never_stored_whole():
    rng, n, t = np.random.default_rng(0), 300, 40_000
    covariance = MaternKernel(0.3, nugget=0.01).covariance(rng.uniform(size=(n + t, 2)))
    tracemalloc.start()
    m = model(2, covariance=covariance, targets=range(n, n + t))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    chosen = solve(m).pool[0].selected
    cross = covariance.block(chosen, range(n, n + t))
    explained = (cross * np.linalg.solve(covariance.block(chosen, chosen), cross)).sum(axis=0)
    assert pyo.value(m.sites.variance) == pytest.approx(1.01 - explained.mean())


def test_the_example_agrees_with_brute_force(capsys):
    network = demo_network()
    costs = np.array([network.costs[site] for site in network.candidates])
    targets = range(len(costs), len(network.labels))
    subsets = (s for size in (1, 2) for s in itertools.combinations(range(len(costs)), size))
    errors = {subset: remaining(network.covariance, subset, targets) ** 0.5 for subset in subsets}
    allowed = float(np.quantile(list(errors.values()), 0.3)) + 1e-6
    cheapest = min(costs[list(s)].sum() for s, error in errors.items() if error <= allowed)
    assert cheapest <= np.sort(costs)[:3].sum(), "a larger subset might be cheaper"
    assert solve(accurate_enough.build_model(allowed)).pool[0].objective == cheapest
    accurate_enough.main()
    assert float(capsys.readouterr().out.split()[-1]) <= 1.4


def least_variance(covariance, goal=lambda variance: variance, barred=(), options=None, **block):
    m = pyo.ConcreteModel()
    m.b = TargetVariance(covariance=covariance, **block)
    m.goal = pyo.Objective(expr=goal(m.b.variance))
    for site in barred:
        m.b.x[site].fix(0)
    results = pyo.SolverFactory("mersp_bb").solve(m, threads=1, **(options or {}))
    return m, results


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1, 1e6])
@pytest.mark.parametrize("goal", [pyo.sqrt, pyo.log, lambda v: v**2, lambda v: 3 + v + v**2])
def test_an_increasing_function_has_the_best_networks_of_the_variance(goal, unit):
    factor = np.random.default_rng(0).normal(size=(24, 30))
    block = {"targets": range(20, 24), "candidates": range(20), "size": 5}
    plain = least_variance(factor @ factor.T, options={"solutions": 3}, **block)[1]
    options = {"solutions": 3, "node_limit": 3000}
    m, results = least_variance(unit * factor @ factor.T, goal, options=options, **block)
    pyo.assert_optimal_termination(results)
    assert [entry.selected for entry in results.pool] == [entry.selected for entry in plain.pool]
    assert results.problem.upper_bound == pytest.approx(pyo.value(m.goal), rel=1e-12)
    stopped = least_variance(unit * factor @ factor.T, goal, options={"node_limit": 1}, **block)[1]
    assert -np.inf < stopped.problem.lower_bound <= pyo.value(m.goal)


def test_nearly_dependent_sites_are_refused():
    loadings = [[3, 1, 0, 0], [3, 1, 2.0**-18, 0], [0, 0, 1, 1], [1, 0, 0, 1], [0, 1, 0, 2]]
    factor = np.block([[np.array(loadings), np.zeros((5, 1))], [np.array([1, 0, 3, 0, 1])]])
    with pytest.raises(IllConditionedError, match=r"0, 1 are too nearly dependent.*nugget"):
        least_variance(factor @ factor.T, targets=[5], candidates=range(5), size=2)


def test_the_overestimate_does_not_keep_ties_open():
    line = np.exp(-abs(np.arange(40)[:, None] - np.arange(40)) / 10)
    candidates = [j for j in range(40) if j not in (10, 25)]
    block = {"targets": [10, 25], "candidates": candidates, "size": 10}
    m, results = least_variance(line, barred=[9], options={"node_limit": 5}, **block)
    pyo.assert_optimal_termination(results)
    assert {8, 11, 24, 26} <= set(m.b.selected())


def test_one_well_predicted_target_has_the_network_of_mersp():
    points = np.random.default_rng(1).random((25, 2))
    smooth = np.exp(-((points[:, None] - points) ** 2).sum(axis=2)) + 1e-6 * np.eye(25)
    block = {"targets": [24], "candidates": range(24), "size": 10}
    m, results = least_variance(smooth, options={"node_limit": 20_000}, **block)
    pyo.assert_optimal_termination(results)
    other = pyo.ConcreteModel()
    other.b = MERSP(covariance=smooth, **block)
    entropy = pyo.SolverFactory("mersp_bb").solve(other).problem.lower_bound
    assert pyo.value(m.goal) == pytest.approx(smooth[24, 24] * np.exp(-entropy), abs=2e-9)
