import itertools
import math

import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks.datasets import covariance, table
from pyomo_mersp.bounds.linx.relaxation import linx_bound, linx_minus_chain_bound
from tests.bounds.extra_support import awkward_covariance
from tests.support import data_path, mersp_pair, random_covariance, subset_values


def test_is_linx_for_a_diagonal_c2():
    rng = np.random.default_rng(0)
    c1, c2 = random_covariance(rng, 12), np.diag(rng.uniform(0.1, 5, 12))
    expected = linx_bound(c1, c2, 5).value
    assert linx_minus_chain_bound(c1, c2, 5).value == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_chain_vector_lies_below_c2_and_explains_the_bound(seed):
    c1, c2 = mersp_pair(random_covariance(np.random.default_rng(seed), 14), 8)
    bound = linx_minus_chain_bound(c1, c2, 4)
    chain = bound.parameters["chain"]
    for size in range(1, 9):
        for subset, value in subset_values(c2, np.eye(8), size).items():
            assert chain[list(subset)].sum() <= value
    expected = linx_bound(c1, np.eye(8), 4, linear=-chain).value
    assert bound.value == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_finds_the_best_average_of_all_chains(seed):
    """With c1 = I, linx is exact, and what remains is a linear program over all 120 orders."""
    c2 = random_covariance(np.random.default_rng(seed), 5)
    chains = np.empty((120, 5))
    for row, order in zip(chains, itertools.permutations(range(5)), strict=True):
        row[list(order)] = 2 * np.log(np.diag(np.linalg.cholesky(c2[np.ix_(order, order)])))
    program = linprog(
        [0, 0, 0, 0, 0, 1],
        A_ub=np.column_stack([chains, -np.ones(120)]),
        b_ub=np.zeros(120),
        A_eq=[[1, 1, 1, 1, 1, 0]],
        b_eq=[2],
        bounds=[(0, 1)] * 5 + [(None, None)],
    )
    bound = linx_minus_chain_bound(np.eye(5), c2, 2, tolerance=1e-5)
    assert bound.value == pytest.approx(-program.fun, abs=1e-4)


def test_is_infinite_for_a_singular_c2():
    start = linx_minus_chain_bound(np.eye(3), np.eye(3), 2).parameters
    for size, hint in itertools.product((2, 3), (None, start)):
        bound = linx_minus_chain_bound(np.eye(3), np.ones((3, 3)), size, start=hint)
        assert bound.value == math.inf


def test_root_gap_with_many_targets():
    data_path("reference.csv")
    (row,) = [row for row in table("reference.csv") if row["t"] == "84"]
    bound = linx_minus_chain_bound(*mersp_pair(covariance("data124"), 40), 20)
    assert 0 < bound.value - float(row["value"]) <= 11


@pytest.mark.parametrize("seed", range(12))
def test_does_not_give_up_on_a_target_that_it_can_reach(seed):
    """Smooth kernels put the best scaling far from the first one."""
    rng = np.random.default_rng(seed)
    c1, c2 = (awkward_covariance(rng, 14, "smooth") for _ in range(2))
    target = linx_minus_chain_bound(c1, c2, 3).value + 0.01
    assert linx_minus_chain_bound(c1, c2, 3, target=target).value <= target
