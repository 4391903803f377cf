"""The rank bound against brute force, on all variables at once and on a working set."""

import itertools

import numpy as np
import pytest

from pyomo_mersp.bounds import upper_bound
from pyomo_mersp.bounds.descent import restricted
from pyomo_mersp.bounds.rank import relaxation, working_set
from pyomo_mersp.bounds.rank.relaxation import rank_bound
from pyomo_mersp.errors import InputError, OptionError
from tests.search.single_block.support import Case, generators, mixed, smooth_kernel
from tests.support import mersp_pair, random_covariance

N = 9
FAMILIES = {
    "few targets": lambda rng: mersp_pair(random_covariance(rng, N + 2), N),
    "many targets": lambda rng: mersp_pair(random_covariance(rng, 3 * N), N),
    "unrelated": lambda rng: (random_covariance(rng, N), random_covariance(rng, N)),
    "single": lambda rng: (random_covariance(rng, N), np.eye(N)),
    "smooth": lambda rng: mersp_pair(smooth_kernel(rng, 2 * N, 10 ** rng.uniform(-7.7, -5)), N),
    "smooth single": lambda rng: (smooth_kernel(rng, N, 10 ** rng.uniform(-8, -5)), np.eye(N)),
    "singular single": lambda rng: (mixed(rng, "sums", N, 0), np.eye(N)),
    "singular first": lambda rng: (mixed(rng, "low rank", N, 0), random_covariance(rng, N)),
    "singular": lambda rng: mersp_pair(mixed(rng, "duplicates", N, 3), N),
    "nearly equal": lambda rng: nearly_equal(random_covariance(rng, N)),
}
every_family = pytest.mark.parametrize("family", FAMILIES)


def nearly_equal(b):
    k = b @ b / np.trace(b)
    return b + 0.005 * k, b - 0.005 * k


@pytest.fixture(params=["dense", "working set"])
def mode(request, monkeypatch):
    if request.param == "working set":
        monkeypatch.setattr(relaxation, "ALWAYS_DENSE", 0)
        monkeypatch.setattr(relaxation, "DENSE_SHARE", 1)
        monkeypatch.setattr(working_set, "FEWEST_ADDED", 1)
    return request.param


def assert_above(bound, values, slack=1e-9):
    for subset, value in values.items():
        assert value <= bound.intercept + bound.slopes[list(subset)].sum() + slack
        assert value <= bound.value + slack


@every_family
def test_every_plane_lies_above_every_subset(mode, family):
    for seed, rng in enumerate(generators(6, family)):
        pair, size = FAMILIES[family](rng), int(rng.integers(1, N))
        linear = rng.normal(size=N) * 10 ** rng.uniform(-2, 2) * (seed % 2)
        values = Case("MEDP", N, pair, size, profits=linear).brute_force()
        wild = {"x": rng.random(N) ** 8, "log_psi": 3 * rng.normal(), "minorant": rng.random()}
        for complement, (start, iterations) in itertools.product(
            (None, False, True), ((None, 0), (None, 2), (None, 12), (wild, 0), (wild, 3))
        ):
            options = {"complement": complement, "start": start, "max_iterations": iterations}
            bound = rank_bound(*pair, size, linear=linear, **options)
            if values:
                # Brute force has rounding errors of its own.
                assert_above(bound, values, 1e-6 if "smooth" in family else 1e-9)


@pytest.mark.parametrize("family", ["many targets", "single", "unrelated"])
def test_rows_are_priced(mode, family):
    gains = []
    for seed, rng in enumerate(generators(10, "rows", family)):
        pair, size = FAMILIES[family](rng), int(rng.integers(3, 7))
        rows = rng.uniform(-0.3, 1, size=(2, N))
        limits = rows @ (rng.permutation(N) < size)
        if seed % 2:
            rows, limits = np.vstack([rows, -rows[0]]), np.append(limits, -limits[0])
        sides = [(None, row, limit) for row, limit in zip(rows, limits, strict=True)]
        values = Case("MEDP", N, pair, size, rows=sides).brute_force()
        for complement, iterations in itertools.product((False, True, None), (1, 50)):
            options = {"complement": complement, "max_iterations": iterations}
            bound = rank_bound(*pair, size, rows=(rows, limits), **options)
            assert_above(bound, values)
        gains.append(rank_bound(*pair, size).value - bound.value)
    assert min(gains) > -0.03 and np.mean(gains) > 0.1


def test_rows_that_nothing_meets_drive_the_bound_down(mode):
    pair = FAMILIES["many targets"](np.random.default_rng(0))
    assert rank_bound(*pair, 4, rows=([np.arange(N)], [5]), target=-100).value <= -100


def test_it_contains_hnlp_and_the_factorisation_bound():
    for rng in generators(5, "contains"):
        size = int(rng.integers(2, 8))
        pair, single = FAMILIES["few targets"](rng), FAMILIES["single"](rng)
        assert rank_bound(*pair, size).value <= upper_bound(*pair, size, "hnlp").value + 0.02
        assert (
            rank_bound(*single, size).value
            <= upper_bound(*single, size, "factorisation").value + 1e-3
        )


def field(n, t):
    points = np.random.default_rng(0).uniform(size=(n + t, 2))
    z = np.linalg.norm(points[:, None] - points, axis=2) / 0.2
    return mersp_pair((1 + z) * np.exp(-z) + 0.05 * np.eye(n + t), n)


def test_many_targets_leave_less_than_half_of_hnlps_gap():
    pair = field(16, 60)
    best = max(Case("MEDP", 16, pair, 4).brute_force().values())
    gaps = [upper_bound(*pair, 4, name).value - best for name in ("rank", "hnlp")]
    assert 0 < gaps[0] < gaps[1] / 2


def test_a_working_set_comes_close_with_few_variables(monkeypatch):
    pair = field(150, 3)
    dense = rank_bound(*pair, 6, complement=False)
    monkeypatch.setattr(relaxation, "ALWAYS_DENSE", 0)
    bound = rank_bound(*pair, 6, complement=False)
    assert np.count_nonzero(bound.x) < 75
    assert abs(bound.value - dense.value) < 0.03


def test_units_do_not_matter(mode):
    for family, rng in zip(("many targets", "single"), generators(2, "units"), strict=True):
        (c1, c2), units = FAMILIES[family](rng), 10 ** rng.uniform(-5, 5, N)
        rescaled = rank_bound(c1 * np.outer(units, units), c2 * np.outer(units, units), 4)
        assert rescaled.value == pytest.approx(rank_bound(c1, c2, 4).value, abs=1e-3)


def test_a_multiple_of_c1_only_shifts_the_bound(mode):
    c1, c2 = FAMILIES["unrelated"](np.random.default_rng(0))
    shifted = rank_bound(1e6 * c1, c2, 4, complement=False).value - 4 * np.log(1e6)
    assert shifted == pytest.approx(rank_bound(c1, c2, 4, complement=False).value, abs=0.1)


def test_psi_moves_on_the_scale_of_a_nearly_equal_pair():
    pair = nearly_equal(field(14, 1)[0])
    best = max(Case("MEDP", 14, pair, 3).brute_force().values())
    first, last = (rank_bound(*pair, 3, tolerance=0, max_iterations=k) for k in (0, 30))
    assert 0 < last.value - best < 0.5 * (first.value - best)
    assert 0 < last.parameters["log_psi"] < 0.01


def test_a_warm_start_saves_iterations():
    c1, c2 = field(40, 60)
    parent, rest = rank_bound(c1, c2, 8), np.arange(1, 40)
    pair = c1[1:, 1:], c2[1:, 1:]
    cold = rank_bound(*pair, 8, complement=False)
    start = restricted(parent.parameters, rest)
    warm = rank_bound(*pair, 8, start=start, target=cold.value + 0.3)
    early = rank_bound(*pair, 8, complement=False, target=cold.value + 0.3)
    assert warm.value <= cold.value + 0.3
    assert warm.parameters["iterations"] < early.parameters["iterations"]


def test_a_stop_leaves_a_valid_bound(mode):
    pair = FAMILIES["many targets"](np.random.default_rng(1))
    best = max(Case("MEDP", N, pair, 4).brute_force().values())
    bounds = []
    for calls in range(9):
        answers = iter([False] * calls)
        bounds.append(rank_bound(*pair, 4, should_stop=lambda a=answers: next(a, True)).value)
    assert bounds[0] == np.inf and best <= min(bounds) < np.inf


def test_bad_options_are_named():
    c1 = np.eye(4)
    with pytest.raises(OptionError, match="complement"):
        upper_bound(c1, None, 2, "rank", complement="yes")
    for rows in (np.ones((1, 4)), (np.ones((1, 3)), [1]), (np.ones((1, 4)), [np.nan])):
        with pytest.raises(InputError, match="rows must be"):
            upper_bound(c1, None, 2, "rank", rows=rows)
