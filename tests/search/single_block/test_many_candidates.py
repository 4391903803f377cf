"""The paths that the compiled search takes for hundreds of candidates."""

from benchmarks.instances import Row
from pyomo_mersp.search.single_block import reduction, workspace
from pyomo_mersp.search.single_block.kernel import costs
from tests.search.single_block.support import (
    Case,
    assert_solves,
    every_kind,
    every_path,
    force,
    generators,
    mixed,
    plain_case,
    with_side_terms,
)


@every_kind
def test_the_paths_for_very_large_problems(monkeypatch, kind):
    """No inverse, and an arena with room for two frames."""
    force(monkeypatch, "adaptive")
    monkeypatch.setattr(reduction, "MAX_RELAXED", 6)
    monkeypatch.setattr(workspace, "ARENA_DOUBLES", 0)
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


def test_three_of_many_take_one_enumeration():
    results = Case("MERSP", 450, (Row("matern", 450, 10, 3).matrix(),), 3).solve(node_limit=1)
    assert str(results.solver.termination_condition) == "optimal"
