"""Input at the edge of what double precision or propagation can take."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_mersp.errors import IllConditionedError
from pyomo_mersp.problem.conditioning import assess
from pyomo_mersp.problem.pair import definite_pair
from pyomo_mersp.problem.validation import medp_instance
from pyomo_mersp.search.single_block import infeasibility
from tests.search.single_block.support import (
    KINDS,
    Case,
    assert_solves,
    force,
    plain_case,
    with_side_terms,
)
from tests.support import mersp_pair, random_covariance


@pytest.mark.parametrize("path", ["deletion", "hnlp"])
def test_a_prohibitive_cost_does_not_blur_the_others(monkeypatch, path):
    force(monkeypatch, path)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        case = plain_case(rng, "MERSP", 10)
        case.size, case.profits = 5, np.append(rng.normal(size=9) / 100, -1e16)
        assert_solves(case, solutions=3)


def test_a_tiny_weight_loses_no_subset(monkeypatch):
    force(monkeypatch, "deletion")
    for seed in range(12):
        rng = np.random.default_rng(seed)
        case = plain_case(rng, KINDS[seed % 3], 5)
        case.weight, case.profits = 1e-17, 1e3 * rng.normal(size=5)
        assert_solves(case, solutions=10)


def test_a_near_duplicate_is_not_taken_for_a_copy(monkeypatch):
    """Candidates 0 and 1 differ by 3e-7 of a source that the target depends on."""
    force(monkeypatch, "deletion")
    sources = np.array([[1, 0, 0, 0], [1, 3e-7, 0, 0], [0, 0, 1, 0], [1, 0.02, 0, 0.02]])
    case = Case("MERSP", 3, (sources @ sources.T,), 2)
    assert assert_solves(case).pool[0].selected == [1, 2]


@pytest.mark.parametrize("seed", [322, 326, 788, 902])
def test_a_variance_that_is_only_rounding_error_does_not_spoil_the_bound(monkeypatch, seed):
    """Candidates 0 and 1 are close, so they determine three others with amplified error."""
    force(monkeypatch, "hnlp")
    rng = np.random.default_rng(seed)
    rank = int(rng.integers(5, 8))
    n = rank + int(rng.integers(4, 7))
    mixing = np.eye(n, rank + 3) * (np.arange(n) < rank)[:, None]
    mixing[1:3, 0] = 1
    mixing[1, 1], mixing[2, 2] = 10 ** -rng.uniform(1, 3.2), 10 ** -rng.uniform(0, 3)
    mixing[rank : rank + 3, :2] = rng.normal(size=(3, 2))
    mixing[rank + 3 :, :rank] = rng.normal(size=(n - rank - 3, rank))
    sources = np.vstack([mixing, rng.normal(size=(3, rank + 3))])
    sources = sources @ rng.normal(size=(rank + 3, rank + 8))
    case = Case("MERSP", n, (sources @ sources.T,), int(rng.integers(4, rank)), fixed={0: 1, 1: 1})
    case.profits = rng.normal(size=n) * 0.1
    assert_solves(case, solutions=int(rng.choice([1, 4])))


def test_nearly_dependent_targets_are_refused():
    sources = np.random.default_rng(0).normal(size=(12, 14))
    sources[11] = sources[10] + 6e-7 * sources[11]
    with pytest.raises(IllConditionedError, match="of the targets"):
        Case("MERSP", 10, (sources @ sources.T,), 3).solve()


@pytest.mark.parametrize("distance", [2e-6, 5e-7])  # at the second, only B_T looks singular
@pytest.mark.parametrize("search", ["compiled", "hnlp", "general"])
def test_a_best_subset_that_is_nearly_singular_is_refused(search, distance):
    if search == "hnlp":
        pytest.importorskip("cyipopt")
    sources = np.array([[1, 0, 0], [1, distance, 0], [0, 1, 0], [0, 1, 1]])
    model = Case("MERSP", 3, (sources @ sources.T,), 2, fixed={0: 1}).model()
    model.goal.expr += model.b.x[1]
    if search == "general":
        model.other = pyo.Var(bounds=(0, 1))
        model.goal.expr += model.other
    options = {"method": "hnlp" if search == "hnlp" else "auto"}
    with pytest.raises(IllConditionedError, match="looks best"):
        pyo.SolverFactory("mersp_bb").solve(model, options=options)


def test_a_small_variance_does_not_hide_a_different_null_space():
    c1 = np.array([[1e-20, 0, 0], [0, 1e-20, 0], [0, 0, 1]])
    c2 = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]])
    assert assess(medp_instance(c1, c2)).regime == "degenerate"
    assert assess(medp_instance(c2 * c1.diagonal(), c2)).regime == "singular"


def test_the_general_search_overestimates_a_singular_medp():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        mixing = np.vstack([np.eye(4)[:2], [[1, 1e-3, 0, 0]], np.eye(4)[2:]])
        instance = medp_instance(*mersp_pair(mixing @ random_covariance(rng, 4) @ mixing.T, 3))
        usable = np.arange(3)
        pair = definite_pair(instance, assess(instance), usable)
        for subset in map(list, itertools.combinations(usable, 2)):
            first, second = (np.linalg.slogdet(m[np.ix_(subset, subset)])[1] for m in pair[:2])
            estimate = first - second + pair.linear[subset].sum() + pair.margin
            assert estimate >= instance.value(subset)


@pytest.mark.parametrize("size", [30, (20, 40)])
def test_rows_that_contradict_only_together_are_proven_infeasible(size):
    rng = np.random.default_rng(0)
    case, rows = plain_case(rng, "MEDP", 60), rng.integers(-9, 10, (4, 60))
    case.size, case.rows = size, [(None, row, -1) for row in (*rows, -rows.sum(axis=0))]
    assert str(case.solve(node_limit=200_000).solver.termination_condition) == "infeasible"


def test_the_linear_program_cuts_off_nothing_feasible(monkeypatch):
    force(monkeypatch, "deletion")
    monkeypatch.setattr(infeasibility, "EFFORT_BEFORE_FIRST_TRY", -np.inf)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        assert_solves(with_side_terms(rng, plain_case(rng, "MESP", 8)), solutions=300)
