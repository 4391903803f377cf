"""What users stored with a release opens whole. make_samples.py wrote the archives."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_mersp import TargetVariance
from pyomo_mersp.data import estimate_covariance, linear_predictor
from pyomo_mersp.trees import read_tree, write_tree


class Release:
    def __init__(self, version):
        self.archive = Path(__file__).with_name(f"samples_{version}.zip")

    def content(self, name):
        with zipfile.ZipFile(self.archive) as archive:
            return archive.read(name)

    def stored(self, name):
        """After a second trip through pickle, as what was loaded may be saved again."""
        if name.endswith(("mersp_ipopt", "relaxed", "algebraic")):
            pytest.importorskip("cyipopt")
        return pickle.loads(pickle.dumps(pickle.loads(self.content(f"{name}.pickle"))))

    def expected(self, name):
        return pytest.approx(json.loads(self.content("expected.json"))[name], abs=2e-6)


@pytest.fixture(params=["0.1.0", "0.2.0"])
def release(request):
    return Release(request.param)


@pytest.mark.parametrize("name", ["plain", "indexed", "abstract", "relaxed", "algebraic"])
def test_a_model_is_solved(release, name):
    model = release.stored(f"model {name}")
    model = model.create_instance() if name == "abstract" else model.clone()
    solver = "mersp_ipopt" if name in ("relaxed", "algebraic") else "mersp_bb"
    assert SolverFactory(solver).solve(model).incumbent_objective == release.expected(name)


def test_a_model_keeps_its_members_and_its_mutable_size(release):
    model = release.stored("model plain")
    model.size = 2
    pyo.SolverFactory("mersp_bb").solve(model)
    assert len(model.sites.selected()) == 2
    assert pyo.value(model.sites.entropy) == pytest.approx(release.stored("sweep")[0].entropy)


@pytest.mark.parametrize("kind", ["legacy", "new"])
def test_a_solver_keeps_its_options(release, kind):
    assert (
        len(
            release.stored(f"{kind} mersp_bb")
            .solve(release.stored("model plain"), timelimit=60)
            .pool
        )
        == 3
    )
    options = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}
    results = release.stored(f"{kind} mersp_ipopt").solve(
        release.stored("model relaxed"), **options
    )
    ending = (results.solver if kind == "legacy" else results).termination_condition
    assert ending.name in ("maxIterations", "iterationLimit")


@pytest.mark.parametrize("kind", ["legacy", "new"])
def test_results_of_a_search(release, kind, tmp_path):
    results, model = release.stored(f"{kind} mersp_bb results"), release.stored("model plain")
    best = results.pool[0]
    assert best.objective == best.entropy == release.expected("plain") and best.variance is None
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
        assert results.objective_bound == release.expected("plain")
        assert results.solver_config.solutions == 3


def test_results_of_a_relaxation(release):
    legacy, model = release.stored("legacy mersp_ipopt results"), release.stored("model relaxed")
    assert legacy.problem.upper_bound == release.expected("relaxed")
    assert len(legacy.solution(0).variable) == len(model.sites.x)
    new = release.stored("new mersp_ipopt results")
    assert new.incumbent_objective == release.expected("relaxed")
    assert sum(new.solution_loader.get_vars().values()) == pytest.approx(3)
    assert max(new.solution_loader.get_duals().values()) > 0


def test_a_sweep(release):
    two, three = release.stored("sweep")
    assert (two.size, three.status, three.variance) == (2, "optimal", None)
    assert three.pool[0].objective == three.objective == release.expected("plain")


def test_bounds(release):
    bounds = release.stored("bounds")
    assert [float(bound) for bound in bounds] == release.expected("bounds")
    assert bounds[0].x.sum() == pytest.approx(3) and "psi" in bounds[0].parameters


@pytest.mark.parametrize(
    ("version", "name"),
    [("0.1.0", "simple"), ("0.1.0", "rich")]
    + [("0.2.0", name) for name in ("simple", "rich", "entropy", "variance")],
)
def test_a_checkpoint_resumes(version, name, tmp_path):
    release = Release(version)
    path = tmp_path / "run"
    path.write_bytes(release.content(f"{name}.checkpoint"))
    results = SolverFactory("mersp_bb").solve(release.stored(f"model {name}"), checkpoint=path)
    assert results.statistics["resumed_nodes"] == 2 < results.nodes
    assert results.incumbent_objective == release.expected(
        name
    ) and results.objective_bound == release.expected(name)


def test_an_exported_tree(tmp_path):
    release = Release("0.2.0")
    (tmp_path / "tree.json").write_bytes(release.content("tree.json"))
    tree = release.stored("new mersp_bb results").tree
    assert list(read_tree(tmp_path / "tree.json").edges) == list(tree.edges)


def test_readings_and_what_was_made_from_them():
    release = Release("0.2.0")
    readings, estimate = release.stored("readings"), release.stored("estimate")
    again = estimate_covariance(readings, anomalies=True)
    assert again.covariance.to_numpy() == pytest.approx(estimate.covariance.to_numpy())
    for predictor in release.stored("predictor"), linear_predictor(estimate, ["A", "B"]):
        assert predictor.predict(readings).iloc[-1].tolist() == release.expected("prediction")
    assert release.stored("validation").networks == [["A", "B"]] * 2
    assert release.stored("joint").matrix.shape == (8, 8)
    assert len(release.stored("demo").labels) == 34


def test_kernels():
    release = Release("0.2.0")
    field, places = release.stored("field"), release.stored("stations").coordinates
    assert field.block([0], range(6))[0].tolist() == release.expected("field entries")
    fitted = release.stored("fit").kernel.covariance(places)
    assert fitted.block([0], range(6)) == pytest.approx(field.block([0], range(6)), abs=0.15)
    rebuilt = pyo.ConcreteModel()
    rebuilt.sites = TargetVariance(covariance=field, size=2)
    rebuilt.goal = pyo.Objective(expr=rebuilt.sites.variance)
    for model in release.stored("model field"), rebuilt:
        results = SolverFactory("mersp_bb").solve(model)
        assert results.incumbent_objective == release.expected("field")
