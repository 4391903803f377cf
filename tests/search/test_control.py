"""The driver with the real searches, through the public interface."""

import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.cluster import loopback_cluster
from pyomo_mersp import MERSP
from pyomo_mersp.errors import CheckpointError
from pyomo_mersp.search.driver.checkpoint_format import decode
from pyomo_mersp.trees import read_tree, write_tree
from tests.search.single_block.support import force
from tests.search.toy import assert_tree_adds_up
from tests.support import mersp_pair, random_covariance, subset_values


def problem(seed, n=18, size=9, budget=False):
    """A model, and the values of its feasible subsets, best first."""
    rng = np.random.default_rng(seed)
    covariance = random_covariance(rng, n + 3)
    model = pyo.ConcreteModel()
    model.sites = MERSP(covariance=covariance, targets=range(n, n + 3), size=size)
    values = subset_values(*mersp_pair(covariance, n), size)
    if budget:
        costs = rng.integers(1, 9, n).tolist()
        limit = size * sum(costs) // n
        spent = sum(cost * model.sites.x[i] for i, cost in enumerate(costs))
        model.budget = pyo.Constraint(expr=spent <= limit)
        values = {s: value for s, value in values.items() if sum(costs[i] for i in s) <= limit}
    return model, dict(sorted(values.items(), key=lambda item: -item[1]))


def solve(model, **options):
    return pyo.SolverFactory("mersp_bb").solve(model, options=options, load_solutions=False)


def assert_pool_is_right(results, values, k):
    assert pyo.check_optimal_termination(results)
    best = pytest.approx(list(values.values())[:k], abs=1e-6)
    assert [entry.objective for entry in results.pool] == best
    assert [values[subset] for subset in {tuple(e.selected): 0 for e in results.pool}] == best
    assert_tree_adds_up(SimpleNamespace(tree=results.tree, nodes=results.nodes))


@pytest.mark.parametrize("budget", [False, True])
@pytest.mark.parametrize("threads", [1, 2])
def test_pool_agrees_with_brute_force(budget, threads):
    for seed in range(6):
        model, values = problem(seed, n=14, size=2 * seed + 2, budget=budget)
        assert_pool_is_right(solve(model, solutions=8, threads=threads, tree_limit=10), values, 8)


@pytest.mark.parametrize("budget", [False, True])
def test_a_search_resumed_every_few_nodes(tmp_path, monkeypatch, budget):
    force(monkeypatch, "hnlp")  # enumeration would end it in a few nodes
    model, values = problem(1, budget=budget)
    options = {"checkpoint": tmp_path / "run", "solutions": 20, "tree_limit": None, "threads": 2}
    nodes = 0
    while not pyo.check_optimal_termination(results := solve(model, node_limit=9, **options)):
        assert results.problem.upper_bound >= max(values.values()) - 1e-12  # it may be that value
        assert nodes < results.nodes <= nodes + 9
        nodes = results.nodes
    assert nodes > 0
    assert_pool_is_right(results, values, 20)
    assert len(results.tree) == results.nodes
    write_tree(results.tree, tmp_path / "tree.graphml")
    assert nx.utils.graphs_equal(read_tree(tmp_path / "tree.graphml"), results.tree)

    model.sites.x[0].fix(1)
    with pytest.raises(CheckpointError, match="another problem"):
        solve(model, **options)


def test_executor():
    model, values = problem(2, budget=True)
    with ThreadPoolExecutor(2) as executor:
        results = solve(model, executor=executor, solutions=20)
    assert results.statistics["tasks"] > 0
    assert_pool_is_right(results, values, 20)


def long_problem():
    """A second or so of search. Integer factors give every process the same matrix."""
    factor = np.random.default_rng(0).integers(-9, 10, size=(52, 104))
    model = pyo.ConcreteModel()
    model.sites = MERSP(covariance=factor @ factor.T, targets=range(40, 52), size=20)
    return model


@pytest.fixture(scope="module")
def undisturbed():
    return {tuple(e.selected): e.objective for e in solve(long_problem(), solutions=3).pool}


def saved_nodes(path):
    return decode(path.read_bytes())["nodes"] if path.exists() else 0


# The pause before each slice makes sure that the signal finds the search unfinished.
SLOWED_RUN = """
import signal, sys, time
from pyomo_mersp.search.single_block.explorer import SingleBlockExplorer
from tests.search.test_control import long_problem, solve

signal.signal(signal.SIGINT, signal.default_int_handler)
explore = SingleBlockExplorer.explore
SingleBlockExplorer.explore = lambda *arguments: time.sleep(0.03) or explore(*arguments)
options = {"checkpoint": sys.argv[1], "checkpoint_interval": 0, "solutions": 3, "threads": 2}
print(solve(long_problem(), **options).solver.termination_condition)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_resume_after_sigkill_and_ctrl_c_at_random_moments(tmp_path, undisturbed):
    path, rng = tmp_path / "run", np.random.default_rng(0)
    command, root = [sys.executable, "-c", SLOWED_RUN, str(path)], Path(__file__).parents[2]
    for ending in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        before = saved_nodes(path)
        with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as process:
            while saved_nodes(path) == before and process.poll() is None:
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 0.2))
            process.send_signal(ending)
            printed = process.stdout.read().strip()
        expected = (0, "userInterrupt") if ending == signal.SIGINT else (-ending, "")
        assert (process.returncode, printed) == expected
    results = solve(long_problem(), checkpoint=path, solutions=3)
    assert 0 < results.statistics["resumed_nodes"] < results.nodes
    assert_pool_is_right(results, undisturbed, 3)


def test_dask_cluster_that_loses_a_worker(undisturbed):
    pytest.importorskip("distributed")
    with loopback_cluster(2) as client:
        victim = client.cluster.workers[0].process.process
        killed_after = []

        def kill_a_worker(progress):
            if progress.nodes >= 1000 and not killed_after:
                killed_after.append(progress.nodes)
                victim.kill()

        results = solve(long_problem(), executor=client, solutions=3, callback=kill_a_worker)
        assert not victim.is_alive()
    assert killed_after[0] < results.nodes
    assert_pool_is_right(results, undisturbed, 3)
