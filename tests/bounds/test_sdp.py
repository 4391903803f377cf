import numpy as np
import pytest

from pyomo_mersp import upper_bound
from pyomo_mersp.bounds.hnlp import barrier_sdp, conic_sdp
from pyomo_mersp.errors import MissingExtraError
from tests.bounds.hnlp_support import random_mersp, singular_covariance
from tests.support import random_covariance

OBJECTIVES = {
    "least_trace_diagonal": lambda d: np.log(d.sum()),
    "least_volume_diagonal": lambda d: np.log(d).mean(),
}


def dominates(d, matrix):
    return np.linalg.eigvalsh(matrix / np.sqrt(np.outer(d, d)))[-1] <= 1


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("seed", range(4))
def test_barrier_and_clarabel_agree_and_are_feasible(name, seed):
    matrix = random_covariance(np.random.default_rng(seed), 9) if seed else singular_covariance(1)
    barrier = getattr(barrier_sdp, name)(matrix)
    conic = getattr(conic_sdp, name)(matrix, "clarabel")
    assert dominates(barrier, matrix)
    assert dominates(conic, matrix)
    assert OBJECTIVES[name](barrier) == pytest.approx(OBJECTIVES[name](conic), abs=1e-6)


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("steps", [0, 1, 5])
def test_a_stopped_barrier_method_is_feasible(name, steps):
    matrix = random_covariance(np.random.default_rng(5), 9)
    answers = iter([False] * steps + [True])
    assert dominates(getattr(barrier_sdp, name)(matrix, lambda: next(answers)), matrix)


@pytest.mark.parametrize("options", [{}, {"strategy": "trace", "phi": None, "gamma": 1.0}])
def test_the_route_does_not_change_the_bound(options):
    c1, c2, size = random_mersp(2)
    values = [upper_bound(c1, c2, size, sdp=sdp, **options).value for sdp in ("barrier", "conic")]
    assert values[0] == pytest.approx(values[1], abs=1e-3)


def test_mosek_is_preferred_only_when_licensed(monkeypatch):
    monkeypatch.setattr(conic_sdp, "_mosek_obstacle", lambda: "")
    assert [conic_sdp.solver_name(route) for route in ("conic", "mosek", "clarabel")] == [
        "MOSEK",
        "MOSEK",
        "CLARABEL",
    ]


def test_asking_for_mosek_without_a_licence_says_so():
    if conic_sdp.solver_name("conic") == "MOSEK":
        pytest.skip("MOSEK is licensed here")
    with pytest.raises(MissingExtraError, match=r"licence.*sdp='barrier'"):
        upper_bound(*random_mersp(0), sdp="mosek")
