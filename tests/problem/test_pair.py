import itertools

import numpy as np
import pytest

from pyomo_mersp.problem.arrays import submatrix
from pyomo_mersp.problem.conditioning import assess
from pyomo_mersp.problem.pair import Pair, definite_pair
from pyomo_mersp.problem.validation import medp_instance, mersp_instance, mesp_instance
from tests.support import random_covariance

N = 6
ALL = np.arange(N)
SUBSETS = [list(s) for size in range(N + 1) for s in itertools.combinations(range(N), size)]


def value(pair, subset):
    first, second = (np.linalg.slogdet(submatrix(m, subset))[1] for m in pair[:2])
    return pair.constant + pair.linear[subset].sum() + first - second


def random_pair(seed):
    rng = np.random.default_rng(seed)
    return Pair(random_covariance(rng, N), random_covariance(rng, N), rng.normal(size=N), 0.7)


def with_duplicate(rng, order):
    copies = [0, 0, *range(1, order - 1)]
    return submatrix(random_covariance(rng, order - 1), copies)


@pytest.mark.parametrize("seed", range(3))
def test_changes_of_form_keep_every_value(seed):
    pair = random_pair(seed)
    taken, free = np.array([4, 1]), np.array([0, 2, 5])
    for subset in SUBSETS:
        expected = pytest.approx(value(pair, subset))
        assert value(pair.complemented(), np.delete(ALL, subset)) == expected
        assert value(pair.scaled(0.3), subset) == expected
        assert value(pair.scaled(0.3, len(subset)), subset) == expected
        assert value(pair.in_correlations(), subset) == expected
        assert value(pair.in_shared_units(ALL[1:]), subset) == expected
        if set(taken) <= set(subset) and 3 not in subset:
            assert value(pair.given(taken, free), np.flatnonzero(np.isin(free, subset))) == expected


@pytest.mark.parametrize("seed", range(3))
def test_a_ridge_lowers_no_value_up_to_psi_star_and_some_beyond(seed):
    pair = random_pair(seed)
    psi, ridge = 1 / pair.ratios()[-1], np.random.default_rng(seed).uniform(0, 0.01, N)

    def least_rise(other):
        return min(value(other, subset) - value(pair, subset) for subset in SUBSETS[1:])

    assert least_rise(pair.ridged(psi, ridge)) > 0
    assert least_rise(pair.widened(ridge, ridge / 10)) > 0
    assert least_rise(pair.ridged(1 / pair.ratios()[0], ridge)) < 0


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("kind", ["MERSP", "MEDP", "MESP", "close"])
@pytest.mark.parametrize("seed", range(4))
def test_a_definite_pair_lies_just_above_a_singular_one(seed, kind, direction):
    rng = np.random.default_rng(seed)
    b, k = with_duplicate(rng, N), with_duplicate(rng, N)
    instance = {
        "MERSP": mersp_instance(with_duplicate(rng, N + 2), [N, N + 1], None, None),
        "MEDP": medp_instance(b, k),
        "MESP": mesp_instance(b),
        "close": medp_instance(b + 1e-5 * k, b - 1e-5 * k),
    }[kind]
    pair = definite_pair(instance, assess(instance), ALL, direction)
    if (kind, direction) == ("MESP", -1):
        assert pair is None
        return
    assert min(np.linalg.eigvalsh(m)[0] for m in pair[:2]) > 1e-9
    for subset in SUBSETS:
        if instance.value(subset) > -np.inf:
            excess = value(pair, subset) + pair.margin - direction * instance.value(subset)
            assert 0 <= excess < (1e-5 if kind == "close" else 0.1)
    if kind == "close":  # the duplicates together must not look much better than any subset
        assert value(pair, [0, 1]) < 2e-3
