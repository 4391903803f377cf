"""Each path of the compiled search against brute force."""

import numpy as np
import pytest

from pyomo_mersp.errors import IllConditionedError
from tests.search.single_block.support import (
    PATHS,
    Case,
    assert_solves,
    assert_tree_is_sound,
    every_kind,
    every_path,
    force,
    generators,
    plain_case,
    smooth_kernel,
    with_side_terms,
)
from tests.support import random_covariance


@every_path
@every_kind
def test_optimum_on_each_path(monkeypatch, kind, path):
    force(monkeypatch, path)
    used = {"relaxations": 0, "enumerations": 0}
    for seed, rng in enumerate(generators(30, kind, path)):
        results = assert_solves(plain_case(rng, kind), threads=1 + seed % 2)
        used = {name: count + results.statistics.get(name, 0) for name, count in used.items()}
    if path != "adaptive":
        assert (used["relaxations"] > 0) == (path == "hnlp")
        assert (used["enumerations"] > 0) == (path == "enumeration")


@every_path
@every_kind
def test_side_terms_and_pools_on_each_path(monkeypatch, kind, path):
    force(monkeypatch, path)
    for seed, rng in enumerate(generators(30, "side", kind, path)):
        case = with_side_terms(rng, plain_case(rng, kind, int(rng.integers(5, 13))))
        assert_solves(case, solutions=(1, 1, 4)[seed % 3], threads=1 + seed % 2)


@every_kind
def test_with_the_heuristic(kind):
    for seed, rng in enumerate(generators(30, "whole", kind)):
        case = plain_case(rng, kind, int(rng.integers(5, 13)))
        assert_solves(with_side_terms(rng, case) if seed % 2 else case, solutions=1 + seed % 3)


@pytest.mark.parametrize("path", ["deletion", "hnlp"])
@every_kind
def test_every_bound_and_fixing_in_the_tree(monkeypatch, kind, path):
    force(monkeypatch, path)
    for seed, rng in enumerate(generators(12, "tree", kind, path)):
        case = plain_case(rng, kind, 11)
        case = with_side_terms(rng, case) if seed % 2 else case
        values = case.brute_force()
        results = assert_solves(case, values, solutions=40, tree_limit=None)
        cutoff = results.pool[-1].objective + 1e-6 if len(results.pool) == 40 else -np.inf
        assert_tree_is_sound(results.tree, values, cutoff)


@every_kind
def test_bound_is_valid_after_any_number_of_nodes(monkeypatch, kind):
    force(monkeypatch, "hnlp")
    for rng in generators(4, "limit", kind):
        case = with_side_terms(rng, plain_case(rng, kind, 12))
        best = max(case.brute_force().values(), default=-np.inf)
        for limit in (1, 2, 3, 5, 9, 20):
            results = case.solve(node_limit=limit)
            assert results.nodes <= limit
            assert results.problem.lower_bound - 1e-9 <= best <= results.problem.upper_bound + 1e-9


@every_path
@pytest.mark.parametrize("abs_gap", [1e-6, 0])
def test_ties(monkeypatch, path, abs_gap):
    force(monkeypatch, path)
    ring = np.minimum(np.arange(10), 10 - np.arange(10))
    circulant = 0.5 ** np.array([np.roll(ring, k) for k in range(10)])
    for case in (
        Case("MESP", 9, (np.eye(9),), 4),
        Case("MERSP", 8, (np.eye(10),), 4),
        Case("MERSP", 8, (0.6 * np.eye(10) + 0.4,), 3),
        Case("MESP", 10, (circulant,), 4),
        Case("MEDP", 10, (circulant, circulant), 5),
        Case("MEDP", 10, (np.eye(10), circulant), 6),
    ):
        assert_solves(case, abs_gap=abs_gap)
        assert_solves(case, abs_gap=abs_gap, solutions=12, threads=2)


@every_path
@every_kind
def test_ill_conditioned_input_that_is_accepted(monkeypatch, kind, path):
    force(monkeypatch, path)
    for rng in generators(10, "smooth", kind, path):
        order = 15 if kind == "MERSP" else 12
        matrices = tuple(smooth_kernel(rng, order, 10 ** rng.uniform(-7.7, -5)) for _ in range(2))
        assert_solves(Case(kind, 12, matrices, int(rng.integers(2, 11))), solutions=2)


@every_kind
def test_a_smooth_kernel_without_a_nugget_is_refused(kind):
    for rng in generators(10, "refused", kind):
        matrices = tuple(smooth_kernel(rng, 30, 0) for _ in range(2))
        with pytest.raises(IllConditionedError, match="nugget"):
            Case(kind, 28 if kind == "MERSP" else 30, matrices, 12).solve()


def test_units_do_not_change_the_answer():
    for rng in generators(20, "units"):
        covariance, units = random_covariance(rng, 17), 10 ** rng.uniform(-6, 6, 17)
        plain = Case("MERSP", 14, (covariance,), 6).solve().pool[0]
        rescaled = Case("MERSP", 14, (covariance * np.outer(units, units),), 6).solve().pool[0]
        assert rescaled.selected == plain.selected
        assert rescaled.objective == pytest.approx(plain.objective, abs=1e-9)


def test_a_huge_coefficient_hides_no_violation():
    case = plain_case(np.random.default_rng(0), "MERSP", 8)
    case.size, case.rows = (1, 8), [(None, np.array([1e10, *[1] * 7]), 2)]
    assert len(assert_solves(case).pool[0].selected) == 2


@every_kind
def test_paths_agree_beyond_brute_force(monkeypatch, kind):
    """Wider frames and deeper stacks than enumeration by NumPy can check."""
    for rng in generators(3, "wide", kind):
        case = plain_case(rng, kind, 24)
        case.size, optima = int(rng.integers(6, 19)), []
        for path in PATHS:
            force(monkeypatch, path)
            optima.append(case.solve().problem.lower_bound)
        assert np.ptp(optima) < 1.1e-6
