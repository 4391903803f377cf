"""The paths that the compiled search takes for hundreds of candidates."""

import numpy as np
import pytest

from benchmarks.instances import Row
from pyomo_mersp.errors import IllConditionedError
from pyomo_mersp.problem import conditioning
from pyomo_mersp.problem.validation import mesp_instance
from pyomo_mersp.search.core import allocation, costs
from pyomo_mersp.search.single_block import explorer, goal, quick_bound, reduction
from tests.search.single_block.support import (
    Case,
    assert_solves,
    every_kind,
    every_path,
    force,
    generators,
    mixed,
    plain_case,
    smooth_kernel,
    with_side_terms,
)


@every_kind
def test_the_paths_for_very_large_problems(monkeypatch, kind):
    """No inverse, and an arena with room for two frames."""
    force(monkeypatch, "adaptive")
    monkeypatch.setattr(quick_bound, "MAX_FACTORISED", 6)
    monkeypatch.setattr(reduction, "MAX_RELAXED", 6)
    monkeypatch.setattr(allocation, "ARENA_DOUBLES", 0)
    for seed, rng in enumerate(generators(10, "large", kind)):
        case = plain_case(rng, kind, 11)
        assert_solves(with_side_terms(rng, case) if seed % 2 else case)


@every_path
@every_kind
def test_few_picks_stay_in_the_original_form(monkeypatch, kind, path):
    force(monkeypatch, path)
    monkeypatch.setattr(costs, "MANY_VARIABLES", 4)
    for seed, rng in enumerate(generators(12, "few", kind, path)):
        case = plain_case(rng, kind, 10)
        case.size = int(rng.integers(1, 6))
        if seed % 3 == 0:
            joint = mixed(rng, ("duplicates", "sums", "low rank")[seed // 3 % 3], 10, 2)
            first = joint if kind == "MERSP" else joint[:10, :10]
            case.matrices = (first, *case.matrices[1:])
        assert_solves(with_side_terms(rng, case) if seed % 2 else case)


@every_kind
def test_large_relaxations_against_brute_force(monkeypatch, kind):
    force(monkeypatch, "hnlp")
    monkeypatch.setattr(costs, "FEW_PICKS", 0)
    joint = Row("matern", 270, 2, 2).matrix()
    matrices = (joint,) if kind == "MERSP" else Case("MERSP", 270, (joint,), 2).pair()
    results = assert_solves(Case(kind, 270, matrices, 2), solutions=2)
    assert results.statistics["relaxations"] > 0


def test_the_root_of_a_large_network_is_relaxed():
    """The pencil bound alone leaves a gap of 1.6."""
    results = Case("MERSP", 300, (Row("matern", 300, 10, 20).matrix(),), 20).solve(node_limit=1)
    assert 0 < results.problem.upper_bound - results.problem.lower_bound < 0.3


def test_more_candidates_than_the_kernel_relaxes():
    results = Case("MERSP", 1100, (Row("matern", 1100, 3, 10).matrix(),), 10).solve(node_limit=1)
    root = results.tree.nodes[0]
    assert root["bound_name"] == "rank" and len(root["fixed_out"]) > 550
    assert 0 < results.problem.upper_bound - results.problem.lower_bound < 0.1


def test_a_subset_comes_before_presolve(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(goal, "prepared_matrices", interrupted)
    monkeypatch.setattr(explorer, "MANY_CANDIDATES", 8)
    case = plain_case(np.random.default_rng(0), "MERSP", 9)
    offered = [entry.objective for entry in case.solve().pool]
    assert offered == pytest.approx([max(case.brute_force().values())])


@pytest.mark.parametrize("nugget", [1e-2, 1e-5, 1e-7, 1e-9, 0])
def test_a_large_matrix_is_judged_as_its_eigenvalues_would(monkeypatch, nugget):
    def verdict():
        try:
            return conditioning.assess(mesp_instance(matrix))
        except IllConditionedError:
            return "refused", 0, 0

    rng = np.random.default_rng(0)
    matrix = smooth_kernel(rng, 60, nugget) if nugget else mixed(rng, "low rank", 60, 0)
    exact = verdict()
    monkeypatch.setattr(conditioning, "LARGE_ORDER", 0)
    assert verdict()[:2] == exact[:2]
    assert verdict()[2] == pytest.approx(exact[2], rel=0.5)


def test_three_of_many_take_one_enumeration():
    results = Case("MERSP", 450, (Row("matern", 450, 10, 3).matrix(),), 3).solve(node_limit=1)
    assert str(results.solver.termination_condition) == "optimal"
