"""The block bound against brute force in rational arithmetic, with no tolerance."""

import itertools

import numpy as np
import pytest

from pyomo_mersp.bounds import upper_bound
from pyomo_mersp.bounds.block.relaxation import block_bound
from pyomo_mersp.bounds.descent import restricted
from pyomo_mersp.errors import InputError, OptionError
from tests.bounds.extra_support import exact_values
from tests.bounds.test_rank import FAMILIES, N, every_family, field, nearly_equal
from tests.search.single_block.support import Case, generators, smooth_kernel
from tests.support import mersp_pair, random_covariance


def assert_above(bound, values, size):
    if_in, if_out = bound.branches(size)
    for subset, value in values.items():
        chosen = np.isin(np.arange(len(if_in)), subset)
        assert value <= min(bound.value, np.where(chosen, if_in, if_out).min())
        assert value <= bound.intercept + bound.slopes[chosen].sum()


@every_family
def test_every_iterate_bounds_every_branch(family):
    for seed, rng in enumerate(generators(5, "block", family)):
        pair, size = FAMILIES[family](rng), int(rng.integers(1, N))
        linear = rng.normal(size=N) * 10 ** rng.uniform(-2, 2) * (seed % 2)
        if family == "singular":  # where rounding alone decides whether a subset is feasible
            values = Case("MEDP", N, pair, size, profits=linear).brute_force()
        else:
            values = exact_values(*pair, size, linear)
        foreign = block_bound(*FAMILIES["unrelated"](rng), 4, cluster_size=5).parameters
        for most, start, steps in itertools.product((1, 2, 4, 9), (None, foreign), (0, 2, 20)):
            options = {"cluster_size": most, "start": start, "max_iterations": steps}
            bound = block_bound(*pair, size, linear=linear, **options)
            if values and bound.value < np.inf:
                assert_above(bound, values, size)


def test_ill_conditioned_pairs_where_the_bound_is_tight():
    """One target and one cluster leave hardly any slack to hide a rounding error in."""
    gaps = []
    for rng in generators(30, "tight"):
        n, size = 6, int(rng.integers(1, 6))
        pair = mersp_pair(smooth_kernel(rng, n + 1, 10 ** rng.uniform(-11, -3)), n)
        values, bound = exact_values(*pair, size), block_bound(*pair, size, tolerance=0)
        assert_above(bound, values, size)
        gaps.append(bound.value - max(values.values()))
    assert np.median(gaps) < 0.02


def test_the_largest_clusters():
    for rng, t in zip(generators(2, "largest"), (2, 30), strict=True):
        pair = mersp_pair(random_covariance(rng, 18 + t), 18)
        bound = block_bound(*pair, 15, cluster_size=16)
        assert np.bincount(bound.parameters["cluster"]).max() > 13
        assert_above(bound, Case("MEDP", 18, pair, 15).brute_force(), 15)


@pytest.mark.parametrize("family", ["few targets", "many targets", "unrelated"])
def test_rows_are_priced(family):
    gains = []
    for seed, rng in enumerate(generators(10, "rows", family)):
        pair, size = FAMILIES[family](rng), int(rng.integers(3, 7))
        rows = rng.uniform(-0.3, 1, size=(2, N))
        limits = rows @ (rng.permutation(N) < size)
        if seed % 2:
            rows, limits = np.vstack([rows, -rows[0]]), np.append(limits, -limits[0])
        sides = [(None, row, limit) for row, limit in zip(rows, limits, strict=True)]
        values = Case("MEDP", N, pair, size, rows=sides).brute_force()
        for steps in (1, 50):
            options = {"rows": (rows, limits + 1e-6), "max_iterations": steps}
            bound = block_bound(*pair, size, cluster_size=4, **options)
            assert_above(bound, values, size)
        gains.append(block_bound(*pair, size, cluster_size=4).value - bound.value)
    assert np.mean(gains) > 0.05


@pytest.mark.parametrize("pair", [field(16, 3), field(16, 60), nearly_equal(field(16, 1)[0])])
def test_clusters_narrow_the_rank_bounds_gap(pair):
    best = max(Case("MEDP", 16, pair, 4).brute_force().values())
    options = {"tolerance": 1e-5 * best}
    rank = upper_bound(*pair, 4, "rank", **options).value - best
    gaps = [upper_bound(*pair, 4, "block", cluster_size=k, **options).value - best for k in (1, 8)]
    assert 0 < gaps[1] < 0.7 * rank and gaps[1] < gaps[0] < 1.1 * rank


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("digits", [5, 120])
def test_units_do_not_matter(digits):
    (c1, c2), units = field(20, 5), 10 ** np.random.default_rng(0).uniform(-digits, digits, 20)
    rescaled = block_bound(c1 * np.outer(units, units), c2 * np.outer(units, units), 6)
    assert rescaled.value == pytest.approx(block_bound(c1, c2, 6).value, abs=1e-3)


def test_a_warm_start_saves_iterations():
    c1, c2 = field(40, 60)
    parent, pair = block_bound(c1, c2, 8), (c1[1:, 1:], c2[1:, 1:])
    target = block_bound(*pair, 8).value + 0.1
    start = restricted(parent.parameters, np.arange(1, 40))
    warm, cold = (block_bound(*pair, 8, start=s, target=target) for s in (start, None))
    assert warm.value <= target
    assert warm.parameters["iterations"] < cold.parameters["iterations"]


@pytest.mark.parametrize("name", ["rank", "block"])
def test_a_foreign_or_damaged_start_only_costs_steps(name):
    pair, rows = field(8, 3), ([np.arange(8.0)], [100.0])
    best, cold = max(exact_values(*pair, 3).values()), upper_bound(*pair, 3, name)
    starts = [upper_bound(*pair, 3, other).parameters for other in ("rank", "block")]
    for key in cold.parameters:
        starts.append({k: value for k, value in cold.parameters.items() if k != key})
        starts += [cold.parameters | {key: bad} for bad in (None, "a", np.nan, -np.ones(8))]
    starts.append(cold.parameters | {"log_psi": 1e300})
    for start in starts:
        assert best <= upper_bound(*pair, 3, name, start=start, rows=rows).value < cold.value + 0.02


def test_branches_are_refused_where_there_are_none():
    pair = field(6, 2)
    for name, size, options in ("pencil", 2, {}), ("block", 6, {"linear": np.arange(6)}):
        with pytest.raises(InputError, match="branches needs"):
            upper_bound(*pair, size, name, **options).branches(size)


def test_a_stop_leaves_a_valid_bound():
    pair = FAMILIES["many targets"](np.random.default_rng(1))
    best, bounds = max(exact_values(*pair, 4).values()), []
    for calls in range(9):
        answers = iter([False] * calls)
        bounds.append(block_bound(*pair, 4, should_stop=lambda a=answers: next(a, True)).value)
    assert bounds[0] == np.inf and best <= min(bounds) < bounds[2]


def test_bad_options_are_named():
    pair = field(6, 2)
    for size in (0, 17, 2.5, "4"):
        with pytest.raises(OptionError, match="cluster_size"):
            upper_bound(*pair, 2, "block", cluster_size=size)
    for option, value in ("start", block_bound(*pair, 2)), ("should_stop", 3), ("linear", "a"):
        with pytest.raises((InputError, OptionError), match=f"{option} must"):
            upper_bound(*pair, 2, "block", **{option: value})
    with pytest.raises(InputError, match="Restrict the start"):
        upper_bound(*pair, 2, "block", start=block_bound(*field(7, 2), 2).parameters)
