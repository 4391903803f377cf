"""Singular covariances in the compiled search."""

import numpy as np
import pytest

from benchmarks.datasets import covariance
from pyomo_mersp.errors import InputError
from tests.search.single_block.support import (
    PATHS,
    Case,
    assert_solves,
    force,
    mixed,
    with_side_terms,
)
from tests.support import data_path, mersp_pair, random_covariance


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("family", ["duplicates", "sums", "low rank"])
def test_under_the_papers_condition(monkeypatch, family, path):
    force(monkeypatch, path)
    for seed in range(24):
        rng = np.random.default_rng([seed, len(family), len(path)])
        joint, kind = mixed(rng, family, 10, 2), ("MERSP", "MESP", "MERSP", "MEDP")[seed % 4]
        other = mersp_pair(joint, 10)[1] if seed % 8 == 3 else random_covariance(rng, 10)
        matrices = (joint,) if kind == "MERSP" else (joint[:10, :10], other)
        case = Case(kind, 10, matrices, int(rng.integers(1, 8)))
        case = with_side_terms(rng, case) if seed % 3 == 0 else case
        assert_solves(case, solutions=1 + 2 * (seed % 5 == 0))


@pytest.mark.parametrize("path", ["adaptive", "deletion", "enumeration"])
def test_fewer_observations_than_sites(monkeypatch, path):
    force(monkeypatch, path)
    endings = set()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        readings = rng.normal(size=(8, 12))  # rank 7: sizes 6 and 7 are unbounded
        case = Case(
            "MERSP", 10, (np.cov(readings, rowvar=False),), int(rng.choice([2, 3, 4, 6, 8]))
        )
        results = assert_solves(with_side_terms(rng, case) if seed % 2 else case)
        endings.add(str(results.solver.termination_condition))
    assert endings >= {"optimal", "unbounded", "infeasible"}


def test_the_papers_example_without_the_condition():
    matrix = np.array([[1.0, 0, 1], [0, 1, 1], [1, 1, 2]])
    assert Case("MERSP", 2, (matrix,), 1).solve().pool[0].objective == pytest.approx(np.log(2))
    assert str(Case("MERSP", 2, (matrix,), 2).solve().solver.termination_condition) == "unbounded"


@pytest.mark.parametrize("path", ["deletion", "enumeration"])
def test_one_costly_unbounded_subset_is_found(monkeypatch, path):
    force(monkeypatch, path)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        culprits = np.sort(rng.choice(11, 2 + seed % 3, replace=False))
        mixing = np.vstack([np.eye(11), np.isin(np.arange(11), culprits)])
        case = Case("MERSP", 11, (mixing @ random_covariance(rng, 11) @ mixing.T,), 4)
        case.profits = -1000.0 * mixing[-1] * (seed % 2)
        results = assert_solves(case)
        assert "determines a target exactly" in results.solver.message


def test_too_many_subsets_without_a_bound_gets_advice():
    readings = np.random.default_rng(0).normal(size=(40, 82))
    with pytest.raises(InputError, match=r"fewer observations than sites.*shrink"):
        Case("MERSP", 80, (np.cov(readings, rowvar=False),), 15).solve()


def test_a_duplicate_of_a_target_is_reported_among_many_subsets():
    index = [*range(81), 80]
    matrix = random_covariance(np.random.default_rng(0), 81)[np.ix_(index, index)]
    assert str(Case("MERSP", 81, (matrix,), 20).solve().solver.termination_condition) == "unbounded"


def test_many_duplicates_with_their_own_costs():
    rng = np.random.default_rng(1)
    matrix, costs = random_covariance(rng, 23), rng.uniform(0, 0.05, (2, 20))
    index = [*range(20), *range(23)]
    doubled = Case("MERSP", 40, (matrix[np.ix_(index, index)],), 8, profits=-costs.ravel())
    merged = Case("MERSP", 20, (matrix,), 8, profits=-costs.min(axis=0))
    assert doubled.solve().pool[0].objective == pytest.approx(max(merged.brute_force().values()))


def test_cuts_from_data2000():
    data_path("benchmark/data2000.mat")
    whole, singular = covariance("data2000"), 0
    varying = np.flatnonzero(np.diag(whole) > 0)
    scale = np.sqrt(np.diag(whole)[varying])
    twins = np.argwhere(
        np.triu(whole[np.ix_(varying, varying)] / np.outer(scale, scale), 1) > 1 - 1e-14
    )
    for seed in range(8):
        rng = np.random.default_rng(seed)
        pairs = varying[rng.choice(twins, 2)].ravel()
        index = list(dict.fromkeys([*pairs, *rng.choice(2000, 7), *rng.choice(varying, 2)]))
        matrix = whole[np.ix_(index, index)]
        singular += np.linalg.matrix_rank(matrix) < len(index)
        assert_solves(Case("MERSP", len(index) - 2, (matrix,), 4))
        assert_solves(Case("MESP", len(index), (matrix,), 4))
    assert singular == 8


def test_cuts_from_midwest_ozone():
    readings = np.genfromtxt(
        data_path("midwest_ozone/observations.csv"), delimiter=",", skip_header=1
    )
    complete = readings[:, ~np.isnan(readings).any(axis=0)]
    for seed in range(6):
        sites = np.random.default_rng(seed).choice(complete.shape[1], 14, replace=False)
        short = np.cov(complete[10 * seed : 10 * seed + 10, sites], rowvar=False)
        repeated = np.cov(complete[:, [*sites[:3], *sites[:11]]], rowvar=False)
        for matrix in (short, repeated):
            assert_solves(Case("MERSP", 12, (matrix,), (3, 5, 8)[seed % 3]))
