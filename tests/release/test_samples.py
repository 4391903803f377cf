"""What users stored with release 0.1.0 opens whole. make_samples.py wrote the archive."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_mersp.trees import write_tree


def content(name):
    with zipfile.ZipFile(Path(__file__).with_name("samples_0.1.0.zip")) as archive:
        return archive.read(name)


def stored(name):
    """After a second trip through pickle, as what was loaded may be saved again."""
    if name.endswith(("mersp_ipopt", "relaxed", "algebraic")):
        pytest.importorskip("cyipopt")
    return pickle.loads(pickle.dumps(pickle.loads(content(f"{name}.pickle"))))


def expected(name):
    return pytest.approx(json.loads(content("expected.json"))[name], abs=2e-6)


@pytest.mark.parametrize("name", ["plain", "indexed", "abstract", "relaxed", "algebraic"])
def test_a_model_is_solved(name):
    model = stored(f"model {name}")
    model = model.create_instance() if name == "abstract" else model.clone()
    solver = "mersp_ipopt" if name in ("relaxed", "algebraic") else "mersp_bb"
    assert SolverFactory(solver).solve(model).incumbent_objective == expected(name)


def test_a_model_keeps_its_members_and_its_mutable_size():
    model = stored("model plain")
    model.size = 2
    pyo.SolverFactory("mersp_bb").solve(model)
    assert len(model.sites.selected()) == 2
    assert pyo.value(model.sites.entropy) == pytest.approx(stored("sweep")[0].entropy)


@pytest.mark.parametrize("kind", ["legacy", "new"])
def test_a_solver_keeps_its_options(kind):
    assert len(stored(f"{kind} mersp_bb").solve(stored("model plain"), timelimit=60).pool) == 3
    options = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}
    results = stored(f"{kind} mersp_ipopt").solve(stored("model relaxed"), **options)
    ending = (results.solver if kind == "legacy" else results).termination_condition
    assert ending.name in ("maxIterations", "iterationLimit")


@pytest.mark.parametrize("kind", ["legacy", "new"])
def test_results_of_a_search(kind, tmp_path):
    results, model = stored(f"{kind} mersp_bb results"), stored("model plain")
    best = results.pool[0]
    assert best.objective == best.entropy == expected("plain") and best.variance is None
    results.pool[2].load(model)
    assert model.sites.selected() == results.pool[2].selected and "entropy=" in repr(best)
    assert results.tree.graph["total_nodes"] == results.nodes and "root_bound" in results.statistics
    write_tree(results.tree, tmp_path / "tree.json")
    if kind == "legacy":
        results.write(ostream=io.StringIO())
        model.solutions.load_from(results)
        assert model.sites.selected() == best.selected
    else:
        results.display(ostream=io.StringIO())
        assert results.objective_bound == expected("plain")
        assert results.solver_config.solutions == 3


def test_results_of_a_relaxation():
    legacy, model = stored("legacy mersp_ipopt results"), stored("model relaxed")
    assert legacy.problem.upper_bound == expected("relaxed")
    assert len(legacy.solution(0).variable) == len(model.sites.x)
    new = stored("new mersp_ipopt results")
    assert new.incumbent_objective == expected("relaxed")
    assert sum(new.solution_loader.get_vars().values()) == pytest.approx(3)
    assert max(new.solution_loader.get_duals().values()) > 0


def test_a_sweep():
    two, three = stored("sweep")
    assert (two.size, three.status, three.variance) == (2, "optimal", None)
    assert three.pool[0].objective == three.objective == expected("plain")


def test_bounds():
    bounds = stored("bounds")
    assert [float(bound) for bound in bounds] == expected("bounds")
    assert bounds[0].x.sum() == pytest.approx(3) and "psi" in bounds[0].parameters


@pytest.mark.parametrize("name", ["simple", "rich"])
def test_a_checkpoint_of_the_general_search_resumes(name, tmp_path):
    path = tmp_path / "run"
    path.write_bytes(content(f"{name}.checkpoint"))
    results = SolverFactory("mersp_bb").solve(stored(f"model {name}"), checkpoint=path)
    assert results.statistics["resumed_nodes"] == 2 < results.nodes
    assert results.incumbent_objective == expected(name) and results.objective_bound == expected(
        name
    )
