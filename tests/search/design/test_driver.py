"""The driver's features, on searches that branch on counts."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.designs import quadratic
from pyomo_mersp import size_sweep
from pyomo_mersp.errors import CheckpointError
from pyomo_mersp.search.design import workspace
from pyomo_mersp.search.design.heuristic import Heuristic
from tests.search.design.support import dot, model_of, random_case, solve, status
from tests.search.single_block.test_memory import Fences


def plain(**change):
    return model_of(**{"regressors": quadratic(3, 2), "size": 9, "repeats": 3} | change)


def mixed():
    m = plain(regressors=quadratic(5, 1), size=8)
    m.over = pyo.Var(domain=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=dot(range(5), m.b) <= 13 + m.over)
    m.goal = pyo.Objective(expr=m.b.entropy - 0.05 * m.over, sense=pyo.maximize)
    return m


def few_picks():
    rows = np.random.default_rng(0).normal(size=(14, 9)) * np.geomspace(0.1, 2, 14)[:, None]
    return plain(regressors=rows, size=7, prior=0.1, repeats=3, criterion="variance")


every_search = pytest.mark.parametrize("build", [plain, mixed, few_picks])


def values(results):
    assert status(results) == "optimal"
    return pytest.approx([entry.objective for entry in results.pool], abs=2e-6)


class Pickling(ThreadPoolExecutor):
    def submit(self, function, task):
        return super().submit(function, pickle.loads(pickle.dumps(task)))


@every_search
def test_threads_and_executors_find_the_same(build):
    expected = values(solve(build(), solutions=6))
    assert values(solve(build(), solutions=6, threads=2)).expected == expected
    with Pickling(2) as executor:
        results = pyo.SolverFactory("mersp_bb").solve(build(), solutions=6, executor=executor)
    assert values(results).expected == expected


def test_dask():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "inproc://", "dashboard_address": None}
    with distributed.Client(n_workers=1, threads_per_worker=2, **options) as client:
        results = pyo.SolverFactory("mersp_bb").solve(plain(), solutions=6, executor=client)
    assert values(results).expected == values(solve(plain(), solutions=6))


@every_search
def test_a_checkpoint_keeps_the_ranges_of_counts(build, tmp_path):
    path, ranges = tmp_path / "search", 0
    while (
        status(results := solve(build(), solutions=6, node_limit=25, checkpoint=path)) != "optimal"
    ):
        ranges += sum(len(node) > 6 for node in json.loads(path.read_text().split("\n")[1])["open"])
    assert ranges
    assert values(results).expected == values(solve(build(), solutions=6))
    with pytest.raises(CheckpointError, match="another problem"):
        solve(plain(noise=2), checkpoint=path)


@every_search
def test_the_tree_shows_decisions_on_counts(build):
    results = solve(build(), solutions=6, tree_limit=None)
    tree = results.tree
    assert sum(count for _, count in tree.nodes(data="count")) == results.nodes
    assert {text.split()[1] for *_, text in tree.edges(data="decision")} == {"<=", "=", ">="}


def test_a_sweep_counts_repeats():
    entries = size_sweep(plain(regressors=quadratic(5, 1), size=3), [2, 3, 6, 9], threads=1)
    assert [entry.status for entry in entries] == ["infeasible"] + ["optimal"] * 3
    assert [entry.entropy for entry in entries[1:]] == pytest.approx(np.log([4, 32, 108]))


def test_a_time_limit_leaves_a_design_and_a_bound():
    results = solve(plain(regressors=quadratic(11, 3), size=14), time_limit=0.3)
    assert 18.5 < results.pool[0].entropy < 18.7 < results.problem.upper_bound


@pytest.mark.parametrize("seed", range(12))
def test_nothing_is_written_outside_its_area(monkeypatch, seed):
    fences, build, rng = Fences(), workspace.allocate, np.random.default_rng(seed)
    monkeypatch.setattr(workspace, "allocate", lambda *a: fences.around(build(*a)))
    monkeypatch.setattr(workspace, "ARENA_DOUBLES", 100)
    arguments = random_case(rng, order=[1, 3, 4][seed % 3]).arguments
    if seed < 4:
        arguments = {"regressors": rng.normal(size=(1100 + seed, 7 + seed)), "size": 12}
    m = model_of(**arguments)
    if seed % 2:
        m.row = pyo.Constraint(expr=dot(rng.random(len(m.b.x)), m.b) <= 3)
    solve(m, solutions=3, node_limit=40)
    assert fences
    assert not fences.broken()


def test_the_heuristic_stops_at_a_design_that_its_own_plane_proves(monkeypatch):
    rounds, real = [], Heuristic.round
    monkeypatch.setattr(Heuristic, "round", lambda *a: rounds.append(1) or real(*a))
    results = solve(plain(regressors=quadratic(21, 1), size=9, repeats=9))
    assert (status(results), results.nodes, len(rounds)) == ("optimal", 1, 1)
