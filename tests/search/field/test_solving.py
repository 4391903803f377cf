import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_mersp import MERSP, MESP, TargetVariance
from pyomo_mersp.data import MaternKernel, inverse_problem_covariance
from pyomo_mersp.errors import CheckpointError, InputError, UnsupportedModelError
from pyomo_mersp.modeling.blocks.parts import keep_apart
from pyomo_mersp.problem import field
from pyomo_mersp.problem.field import FieldInstance
from tests.search.field.support import KINDS, shrink_limits, solve

KERNEL = MaternKernel(0.3, nugget=0.05)
POINTS = np.random.default_rng(0).uniform(size=(6000, 2))


def model_of(kind, covariance, size=3):
    model = pyo.ConcreteModel()
    roles = {} if kind is MESP else {"targets": range(3)}
    model.sites = kind(covariance=covariance, size=size, **roles)
    return model


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_putting_off_the_matrices_changes_no_result(monkeypatch, kind, stored):
    covariance = KERNEL.covariance(POINTS[: 40 if kind is MESP else 150])
    covariance = np.asarray(covariance) if stored else covariance
    dense = model_of(kind, covariance)
    monkeypatch.setattr(field, "BUILT_AT_ONCE", 0)
    late = model_of(kind, covariance)
    instance = late.sites.instance
    assert isinstance(instance, FieldInstance)
    # Checkpoints know their instance by these.
    numbers = zip(instance.defining_numbers, dense.sites.instance.defining_numbers, strict=True)
    assert all(np.array_equal(*pair) for pair in numbers)
    results, expected = solve(late), solve(dense)
    assert "whole" not in vars(instance)
    assert results.solver.termination_condition == "optimal"
    assert results.pool[0].objective == pytest.approx(expected.pool[0].objective, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_general_search_gets_its_matrices_on_demand(monkeypatch, kind):
    objectives = []
    for limit in (100, 0):
        monkeypatch.setattr(field, "BUILT_AT_ONCE", limit)
        model = model_of(kind, KERNEL.covariance(POINTS[:14]))
        x, sites = model.sites.x, model.sites
        model.y = pyo.Var(domain=pyo.Binary)
        model.opened = pyo.Constraint(expr=sum(x[j] for j in range(3, 10)) <= 3 * model.y + x[12])
        gain = -sites.variance if kind is TargetVariance else sites.entropy
        model.goal = pyo.Objective(expr=gain - 0.01 * model.y, sense=pyo.maximize)
        objectives.append(solve(model, presolve=False).pool[0].objective)
    assert objectives[1] == pytest.approx(objectives[0], abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_an_indefinite_matrix_is_refused_by_the_solve(monkeypatch, kind):
    monkeypatch.setattr(field, "BUILT_AT_ONCE", 0)
    matrix = np.asarray(KERNEL.covariance(POINTS[:30]))
    matrix[20, 21] = matrix[21, 20] = 2.0
    model = model_of(kind, matrix)
    with pytest.raises(InputError, match="semidefinite"):
        solve(model)


def test_a_field_is_proven_where_few_survive():
    model = pickle.loads(pickle.dumps(model_of(MERSP, KERNEL.covariance(POINTS))))
    results = solve(model, threads=2)
    assert results.solver.termination_condition == "optimal"
    used = [*model.sites.selected(), 0, 1, 2]
    joint = np.asarray(KERNEL.covariance(POINTS[used]))
    first, second, both = (np.linalg.slogdet(m)[1] for m in (joint[:3, :3], joint[3:, 3:], joint))
    assert pyo.value(model.sites.entropy) == pytest.approx(first + second - both)


def test_no_time_still_gives_a_subset_and_a_bound():
    results = solve(model_of(MERSP, KERNEL.covariance(POINTS)), time_limit=0)
    assert len(results.pool[0].selected) == 3
    assert results.pool[0].objective < results.problem.upper_bound < np.inf


def test_an_inverse_problem_in_factors_agrees_with_the_information_form():
    rng = np.random.default_rng(1)
    forward, noise = rng.normal(size=(5100, 3)), rng.uniform(1, 2, 5100)
    prior = np.array([[2, 1e3, 0], [1e3, 1e6, 0], [0, 0, 0.5]])
    joint = inverse_problem_covariance(forward / np.sqrt(prior.diagonal()), prior, noise)
    model = pyo.ConcreteModel()
    model.sites = MERSP(covariance=joint, targets=joint.targets, size=4)
    assert solve(model).solver.termination_condition == "optimal"
    chosen = [int(label[1:]) for label in model.sites.selected()]
    rows = forward[chosen] / np.sqrt(prior.diagonal() * noise[chosen, None])
    expected = np.linalg.slogdet(np.eye(4) + rows @ prior @ rows.T)[1]
    assert pyo.value(model.sites.entropy) == pytest.approx(expected)


@pytest.mark.parametrize("way", ["checkpoint", "executor", "epigraph"])
def test_other_ways_to_solve_reach_the_same_optimum(monkeypatch, tmp_path, way):
    covariance = KERNEL.covariance(POINTS[:40])
    expected = solve(model_of(MESP, covariance, 5)).pool[0].objective
    shrink_limits(monkeypatch)
    model = model_of(MESP, covariance, 5)
    if way == "checkpoint":
        assert solve(model, checkpoint=tmp_path / "run", node_limit=2).solver.status != "ok"
        results = solve(model, checkpoint=tmp_path / "run")
        assert results.statistics["resumed_nodes"] > 0
    elif way == "executor":
        with ThreadPoolExecutor(1) as executor:
            results = solve(model, executor=executor, threads=None)
    else:
        model.level = pyo.Var()
        model.below = pyo.Constraint(expr=model.level <= model.sites.entropy)
        model.goal = pyo.Objective(expr=model.level, sense=pyo.maximize)
        results = solve(model)
    assert results.solver.termination_condition == "optimal"
    assert results.pool[0].objective == pytest.approx(expected, abs=1e-6)


def test_a_checkpoint_knows_sites_that_are_far_from_the_first(monkeypatch, tmp_path):
    shrink_limits(monkeypatch)
    kernel, points = MaternKernel(1.0, smoothness=np.inf, nugget=0.1), POINTS[:30].copy()
    points[10:] += 100
    solve(model_of(MESP, kernel.covariance(points)), checkpoint=tmp_path / "run", node_limit=1)
    points[-1] += 5
    with pytest.raises(CheckpointError, match="another problem"):
        solve(model_of(MESP, kernel.covariance(points)), checkpoint=tmp_path / "run")


def test_what_the_size_rules_out_is_refused_by_name():
    model = model_of(MERSP, KERNEL.covariance(POINTS))
    with pytest.raises(UnsupportedModelError, match="6,000 variables rules out method='hnlp'"):
        solve(model, method="hnlp")
    with pytest.raises(UnsupportedModelError, match="hNLP relaxation"):
        pyo.TransformationFactory("mersp.hnlp").apply_to(model)
    model.enough = pyo.Constraint(expr=model.sites.entropy >= 1)
    model.cost = pyo.Objective(expr=model.sites.x[5])
    with pytest.raises(UnsupportedModelError, match="an objective without its entropy"):
        solve(model)
    model.other = MESP(covariance=np.eye(3), size=1)
    with pytest.raises(UnsupportedModelError, match="other variables or blocks"):
        solve(model)
    with pytest.raises(UnsupportedModelError, match="as constraints"):
        keep_apart(model.other, POINTS[:3], 0.1)
    with pytest.raises(InputError, match="Add a nugget"):
        MESP(covariance=MaternKernel(0.3).covariance(POINTS))
    with pytest.raises(InputError, match="at most 1,000 targets"):
        MERSP(covariance=KERNEL.covariance(POINTS), targets=range(1001))
    with pytest.raises(InputError, match="limit of 200,000"):
        MESP(covariance=KERNEL.covariance(np.zeros((200_001, 2))))
