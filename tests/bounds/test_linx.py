import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.datasets import covariance, table
from pyomo_mersp.bounds.linx.relaxation import linx_bound, linx_minus_chain_bound
from pyomo_mersp.errors import OptionError
from tests.support import data_path, random_covariance

N = 5
PARAMETERS = {"ordinary": 1, "general": N, "double": 2 * N}


def by_definition(c, x, scaling):
    """linx as published: the scaling weighs the identity part, or both parts if it is double."""
    inside, outside = scaling.reshape(2, N) if len(scaling) == 2 * N else (np.zeros(N), scaling)
    matrix = c @ np.diag(x * np.exp(inside)) @ c + np.diag((1 - x) * np.exp(outside))
    return (np.linalg.slogdet(matrix)[1] - x @ inside - ((1 - x) * outside).sum()) / 2


@pytest.mark.parametrize("kind", PARAMETERS)
def test_reaches_the_saddle_value_of_the_definition_in_few_steps(kind):
    c = np.corrcoef(np.random.default_rng(1).normal(size=(N, 8)))
    bound = linx_bound(c, np.eye(N), 2, scaling=kind, tolerance=1e-7)
    floor = minimize(lambda v: by_definition(c, bound.x, v), np.zeros(PARAMETERS[kind]), tol=1e-9)
    assert floor.fun <= bound.value <= floor.fun + 1e-5
    assert bound.parameters["iterations"] <= 15


def test_the_loosest_variable_is_a_good_one_to_branch_on():
    """The middle two are close to duplicates, and the others are independent."""
    c = np.diag([3.0, 2.0, 2.0, 0.1])
    c[1, 2] = c[2, 1] = 1.9
    assert linx_bound(c, np.eye(4), 2).parameters["looseness"].argmax() in (1, 2)
    bound = linx_minus_chain_bound(np.eye(4), c, 1, max_iterations=0)
    assert bound.parameters["looseness"].argmax() in (1, 2)


@pytest.mark.parametrize("seed", range(8))
def test_each_wider_scaling_is_at_least_as_strong(seed):
    c = random_covariance(np.random.default_rng(seed), 12)
    ordinary, general, double = (
        linx_bound(c, np.eye(12), 2 + seed, scaling=kind).value for kind in PARAMETERS
    )
    assert double - 2e-4 <= general - 1e-4 <= ordinary


@pytest.mark.parametrize("kind", ["ordinary", "double"])
def test_equals_the_bound_of_the_complement(kind):
    c = random_covariance(np.random.default_rng(2), 12)
    complementary = linx_bound(np.linalg.inv(c), np.eye(12), 8, scaling=kind).value
    expected = complementary + np.linalg.slogdet(c)[1]
    assert linx_bound(c, np.eye(12), 4, scaling=kind).value == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("n", [63, 90, 124])
def test_against_the_published_values(n):
    data_path("mesp_values.csv")
    c = covariance(f"data{n}")
    for row in [row for row in table("mesp_values.csv") if int(row["n"]) == n][::30]:
        size, published = int(row["s"]), float(row["linx_bound"])
        ordinary = linx_bound(c, np.eye(n), size, scaling="ordinary")
        assert ordinary.value == pytest.approx(published, abs=1e-3)
        assert ordinary.parameters["iterations"] <= 15
        default = linx_bound(c, np.eye(n), size).value
        assert float(row["heuristic_value"]) - 1e-6 <= default <= published + 1e-3


def test_an_unknown_scaling_is_refused():
    with pytest.raises(OptionError, match="'ordinary', 'general' or 'double'"):
        linx_bound(np.eye(3), np.eye(3), 1, scaling="best")
