"""Against the other blocks, published results and ill-conditioned data."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import designs
from pyomo_mersp import MERSP, TargetVariance
from pyomo_mersp.data import inverse_problem_covariance
from tests.search.design.support import assert_best, model_of, random_case, solve, status
from tests.support import data_path, random_covariance


@pytest.mark.parametrize("criterion", ["entropy", "variance"])
@pytest.mark.parametrize("size", [2, 4, 5, 8])
def test_the_blocks_on_a_covariance_find_the_same(criterion, size):
    rng = np.random.default_rng(size)
    rows, goal = rng.normal(size=(18, 5)), rng.normal(size=(3, 5))
    data = {"prior": random_covariance(rng, 5), "noise": rng.uniform(0.1, 2, 18)}
    block, goal = (MERSP, None) if criterion == "entropy" else (TargetVariance, goal)
    joint, m = inverse_problem_covariance(rows, goal=goal, **data), pyo.ConcreteModel()
    m.b = block(covariance=joint, targets=joint.targets, size=size)
    own = model_of(regressors=rows, criterion=criterion, targets=goal, size=size, **data)
    for ours, theirs in zip(*(solve(model, solutions=4).pool for model in (own, m)), strict=True):
        assert [f"y{j}" for j in ours.selected] == theirs.selected
        assert ours.objective == pytest.approx(theirs.objective, rel=1e-9)


@pytest.mark.parametrize("seed", range(16))
def test_fewer_picks_than_parameters(seed):
    case = random_case(np.random.default_rng(seed), n=7, order=9, prior=True, simple=seed < 6)
    m = model_of(**case.arguments)
    m.goal = pyo.Objective(expr=case.sign * case.measure(m.b), sense=pyo.maximize)
    assert_best(m, case.sign * case.measures, solutions=3)


@pytest.mark.parametrize("centre", [0, 300, 3000])
def test_a_cubic_in_raw_kelvin(centre):
    """Shifting the factor changes no determinant, and squares of the columns reach 1e21."""
    kelvin = centre + np.arange(-20.0, 21, 4)
    found, shifted = (
        solve(model_of(regressors=np.vander(t, 4), size=6, repeats=2), solutions=5).pool
        for t in (kelvin, kelvin - centre)
    )
    assert [e.entropy for e in found] == pytest.approx([e.entropy for e in shifted], abs=1e-6)


def test_the_rotary_bed_is_no_worse_than_published():
    data_path("measurement_opt/rotary_Q.csv")
    results = solve(designs.rotary_bed(11000))
    assert status(results) == "optimal"
    assert results.pool[0].entropy >= designs.published_rotary_bed()[11000]


def test_no_exchange_improves_the_first_design_on_a_fine_mesh():
    rows = designs.plate_modes(100, 10, seed=1)
    chosen = solve(model_of(regressors=rows, size=15), node_limit=1).pool[0].selected
    solved = np.linalg.solve(rows[chosen].T @ rows[chosen], rows.T)
    leverages = (rows.T * solved).sum(axis=0)
    ratios = np.outer(1 - leverages[chosen], 1 + leverages) + (rows[chosen] @ solved) ** 2
    assert np.delete(ratios, chosen, axis=1).max() <= 1 + 1e-8
