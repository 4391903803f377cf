"""The tabu search on its own."""

import numpy as np
import pytest

from benchmarks.heuristic import best_found
from tests.search.single_block.support import KINDS, plain_case, with_side_terms


@pytest.mark.parametrize("kind", KINDS)
def test_finds_the_optimum_of_small_constrained_models(kind):
    found = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        case = with_side_terms(rng, plain_case(rng, kind, 11))
        best = max(case.brute_force().values(), default=-np.inf)
        value = best_found(case.model(), 0.01)
        assert value <= best + 1e-9
        found.append(value >= best - 1e-6)
    assert sum(found) >= 28
