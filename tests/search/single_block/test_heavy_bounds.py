"""The registry's bounds inside the search."""

import numpy as np
import pytest

from benchmarks.wide import Row
from pyomo_mersp.bounds.block.relaxation import block_bound
from pyomo_mersp.bounds.rank import relaxation, working_set
from pyomo_mersp.bounds.registry import METHODS
from pyomo_mersp.search.single_block import heavy_bounds, race
from tests.search.single_block.support import (
    Case,
    assert_solves,
    assert_tree_is_sound,
    every_kind,
    force,
    generators,
    mixed,
    plain_case,
    smooth_kernel,
    with_side_terms,
)
from tests.support import random_covariance


@pytest.fixture(params=["rank", "working set", "linx", "block"])
def only_heavy(request, monkeypatch):
    """The bound then branches at every node that has a choice. Returns its names."""
    runners, applicable = race.Race.runners, race.search_methods
    force(monkeypatch, "deletion")
    monkeypatch.setattr(race.Race, "runners", runners)
    monkeypatch.setattr(race, "MAX_RACED", 0)
    monkeypatch.setattr(race, "enumeration_seconds", lambda *_: np.inf)
    monkeypatch.setattr(race, "_entry_fee", lambda *_: 0.0)
    name = request.param.replace("working set", "rank")
    wanted = [m for m in METHODS.values() if m.name.startswith(name)]
    monkeypatch.setattr(
        race, "search_methods", lambda *a: [m for m in applicable(*a) if m in wanted]
    )
    if request.param == "block":  # one cluster would hold them all, and leave little to search
        monkeypatch.setitem(block_bound.__kwdefaults__, "cluster_size", 3)
    if request.param == "working set":
        monkeypatch.setattr(relaxation, "ALWAYS_DENSE", 0)
        monkeypatch.setattr(relaxation, "SOMETIMES_DENSE", 0)
        monkeypatch.setattr(working_set, "FEWEST_ADDED", 2)
    return {method.label for method in wanted}


def assert_all_sound(cases, labels):
    names = set()
    for case in cases:
        values = case.brute_force()
        results = assert_solves(case, values, tree_limit=None)
        if case.weight:
            assert_tree_is_sound(results.tree, values, results.problem.lower_bound + 1e-6)
        names |= {name for _, name in results.tree.nodes(data="bound_name")}
    assert names & labels


@every_kind
def test_one_bound_alone(only_heavy, kind):
    if (only_heavy, kind) == ({"block"}, "MESP"):
        kind = "MERSP"  # a diagonal c2 has no clusters
    cases = [plain_case(rng, kind, 9) for rng in generators(8, "heavy", kind)]
    for case, rng in zip(cases[2:], generators(6, "terms", kind), strict=True):
        with_side_terms(rng, case)
    assert_all_sound(cases, only_heavy)


def test_more_rows_than_are_priced(monkeypatch, only_heavy):
    monkeypatch.setattr(heavy_bounds, "MAX_PRICED_ROWS", 3)
    cases = []
    for seed, rng in enumerate(generators(4, "conflicts")):
        case = plain_case(rng, ("MERSP", "MESP")[seed % 2], 11)
        pairs = (np.isin(np.arange(11), rng.choice(11, 2, replace=False)) for _ in range(12))
        case.size, case.rows = 4, [(None, 1.0 * pair, 1) for pair in pairs]
        cases.append(case)
    assert_all_sound(cases, only_heavy)


def test_ill_conditioned_and_singular_input(only_heavy):
    cases = []
    for seed, rng in enumerate(generators(6, "hard")):
        smooth, size = smooth_kernel(rng, 16, 10 ** rng.uniform(-7.7, -5)), 2 + seed % 4
        singular = mixed(rng, ("duplicates", "sums", "low rank")[seed % 3], 10, 0)
        cases += [Case("MERSP", 8, (smooth,), size), Case("MESP", 8, (smooth[:8, :8],), size)]
        cases.append(Case("MESP", 10, (singular,), size))
    assert_all_sound(cases, only_heavy)


def test_heavy_bounds_leave_few_subsets_to_the_kernel():
    """They have much the smaller gap here, but enumeration is far cheaper."""
    covariance = random_covariance(np.random.default_rng(0), 90)
    results = Case("MERSP", 28, (covariance,), 9).solve()
    assert str(results.solver.termination_condition) == "optimal"
    assert results.statistics.get("heavy bounds", 0) <= 1


def test_the_search_finds_that_heavy_bounds_win_on_a_target_grid(monkeypatch):
    case = Case("MERSP", 50, (Row("grid", 50, 100, 10).covariance(0),), 10)
    results = case.solve()
    assert results.statistics["pruned by block"] > 0
    assert results.tree.nodes[0]["bound_name"] == "rank"
    monkeypatch.setattr(race.Race, "runners", lambda *_: [])
    assert case.solve().problem.lower_bound == pytest.approx(results.problem.lower_bound, abs=1e-6)
