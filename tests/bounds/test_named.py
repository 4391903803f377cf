import itertools
import subprocess
import sys

import numpy as np
import pytest

from pyomo_mersp import upper_bound
from pyomo_mersp.bounds import dominance_delta, mersp_pair
from pyomo_mersp.bounds.registry import METHODS
from pyomo_mersp.errors import IllConditionedError, InputError, OptionError
from tests.bounds.hnlp_support import (
    feasible_values,
    random_mersp,
    random_pair,
    singular_covariance,
    table_instance,
)
from tests.support import random_covariance, subset_values

SETTINGS = list(itertools.product(["identity", "diagonal", "trace"], [None, "sdp"], [True, False]))


def assert_valid(bound, values):
    assert np.isfinite(bound.value)
    assert bound.value >= max(values.values())
    for subset, value in values.items():
        assert bound.intercept + bound.slopes[list(subset)].sum() >= value - 1e-12


@pytest.mark.parametrize("seed", range(12))
def test_each_strategy_gives_a_valid_bound_and_plane(seed):
    c1, c2, size = random_pair(seed + seed // 3)
    strategy, phi, complement = SETTINGS[seed]
    bound = upper_bound(c1, c2, size, strategy=strategy, phi=phi, complement=complement)
    assert_valid(bound, subset_values(c1, c2, size))
    assert bound.x.sum() == pytest.approx(size)
    assert bound.value == pytest.approx(bound.intercept + bound.slopes @ bound.x, abs=1e-6)
    assert upper_bound(c1, c2, size, **bound.parameters).value == pytest.approx(bound.value)


@pytest.mark.parametrize("seed", range(30))
def test_hnlp_is_valid_for_badly_scaled_and_conditioned_input(seed):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(9, 9)))[0]
    joint = axes * np.logspace(0, -rng.uniform(2, 8), 9) @ axes.T
    units, size = 10 ** rng.uniform(-6, 6, 9), int(rng.integers(1, 7))
    values = subset_values(*mersp_pair(joint, [7, 8]), size)
    pair = mersp_pair(joint * np.outer(units, units), [7, 8])
    for phi in (None, "sdp"):
        assert_valid(upper_bound(*pair, size, phi=phi, complement=bool(seed % 2)), values)
    unscaled = upper_bound(*mersp_pair(joint, [7, 8]), size)
    assert upper_bound(*pair, size).value == pytest.approx(unscaled.value, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_without_a_choice_the_lower_form_is_taken(seed):
    c1, c2, size = random_pair(seed)
    both = [upper_bound(c1, c2, size, complement=choice).value for choice in (True, False)]
    assert upper_bound(c1, c2, size).value == pytest.approx(min(both))


def test_gamma_is_the_best_of_fifty_points():
    c1, c2, size = random_mersp(1)
    options = {"strategy": "diagonal", "phi": None, "complement": True}
    best = upper_bound(c1, c2, size, **options)
    d = best.parameters["d"]
    grid = np.linspace(1 / d.max(), 1 / d.min(), 50)
    values = [upper_bound(c1, c2, size, gamma=gamma, **options).value for gamma in grid]
    assert best.value == pytest.approx(min(values), abs=1e-8)
    assert max(values) > best.value + 1e-3
    larger_p = upper_bound(c1, c2, size, **{**best.parameters, "p": best.parameters["p"] + 0.5})
    assert larger_p.value > best.value + 1e-3


def test_bfgs_improves_on_the_sdp_scaling():
    joint, row = table_instance(5)
    refined = upper_bound(*mersp_pair(joint, range(40, 45)), 20, phi="bfgs", complement=True)
    assert float(row["value"]) < refined.value < float(row["root_bound_identity_phi"]) - 0.01


@pytest.mark.parametrize("seed", range(3))
def test_bfgs_is_valid_and_never_worse(seed):
    c1, c2, size = random_pair(seed, n=6)
    refined = upper_bound(c1, c2, size, phi="bfgs", complement=True)
    assert_valid(refined, subset_values(c1, c2, size))
    assert refined.value <= upper_bound(c1, c2, size, complement=True).value + 1e-8


@pytest.mark.parametrize("seed", range(12))
def test_singular_pairs_are_bounded_in_the_original_form(seed):
    b, b_t = mersp_pair(singular_covariance(seed), [7, 8])
    size = 1 + seed % 5
    strategy = {0: "trace", 1: "diagonal"}.get(seed, "identity")
    bound = upper_bound(b, b_t, size, strategy=strategy, phi="bfgs" if seed == 2 else "sdp")
    assert not bound.parameters["complement"]
    assert_valid(bound, feasible_values(b, b_t, size))
    assert_valid(upper_bound(b, None, size), feasible_values(b, np.eye(7), size))
    assert upper_bound(b, b_t, 6).value == -np.inf


def test_psi_star_of_a_singular_covariance_has_the_closed_form():
    joint = singular_covariance(3)
    explained = joint[7:, :7] @ np.linalg.pinv(joint[:7, :7], 1e-12) @ joint[:7, 7:]
    expected = 1 - np.linalg.eigvals(np.linalg.solve(joint[7:, 7:], explained)).real.max()
    assert upper_bound(*mersp_pair(joint, [7, 8]), 3).parameters["psi"] == pytest.approx(expected)


def test_what_has_no_bound_is_refused_with_the_remedy():
    singular = mersp_pair(singular_covariance(0), [7, 8])
    with pytest.raises(InputError, match="complement=False"):
        upper_bound(*singular, 2, complement=True)
    with pytest.raises(InputError, match="positive definite c2"):
        upper_bound(*singular, 2, "spectral")
    with pytest.raises(InputError, match="Delta needs"):
        dominance_delta(*singular, 2)
    with pytest.raises(InputError, match=r"no psi > 0.*shrink"):
        upper_bound(*mersp_pair([[1, 0, 1], [0, 1, 1], [1, 1, 2]], [2]), 1)
    points = np.linspace(0, 1, 12)
    with pytest.raises(IllConditionedError, match="nugget"):
        upper_bound(np.exp(-((points[:, None] - points) ** 2)), None, 3)


@pytest.mark.parametrize("seed", range(6))
def test_the_spectral_bound_is_valid_and_least_over_eta(seed):
    c1, c2, size = random_pair(seed)

    def v(eta):
        scale = np.exp((eta[:, None] + eta) / 2)
        first, second = (np.log(np.linalg.eigvalsh(c * scale)) for c in (c1, c2))
        return first[-size:].sum() - second[:size].sum(), first[:-size].sum() - second[size:].sum()

    bound = upper_bound(c1, c2, size, "spectral")
    eta = bound.parameters["eta"]
    assert bound.value >= max(subset_values(c1, c2, size).values())
    assert (bound.value, dominance_delta(c1, c2, size)) == pytest.approx(v(eta), abs=1e-7)
    for move in np.random.default_rng(seed).normal(0, 0.03, size=(50, len(c1))):
        assert v(eta + move)[0] >= bound.value - 1e-5


@pytest.mark.parametrize("name", METHODS)
def test_every_name_bounds_every_size(name):
    matrix = random_covariance(np.random.default_rng(0), 5)
    for size in range(6):
        best = max(subset_values(matrix, np.eye(5), size).values())
        bound = float(upper_bound(matrix.tolist(), None, size, name))
        assert best <= bound <= best + (1e-8 if size in (0, 5) else 5)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bound": "nlp"}, OptionError, "'hnlp' or 'spectral'"),
        ({"bound": "spectral", "psi": 1}, OptionError, "takes none"),
        ({"stratgy": "trace"}, OptionError, "strategy, psi"),
        ({"strategy": "Trace"}, OptionError, "strategy must be"),
        ({"psi": 0}, OptionError, "psi must be"),
        ({"psi": True}, OptionError, "psi must be"),
        ({"psi": "best"}, OptionError, "psi must be"),
        ({"phi": [1, 2]}, OptionError, "7 positive"),
        ({"phi": [1] * 6 + [np.nan]}, OptionError, "7 positive"),
        ({"complement": "yes"}, OptionError, "complement must be"),
        ({"sdp": "scs"}, OptionError, "sdp must be"),
        ({"size": 8}, InputError, "from 0 to 7"),
        ({"size": 2.5}, InputError, "whole number"),
        ({"psi": 1, "complement": False}, InputError, "psi=1 breaks concavity"),
        ({"psi": 50}, InputError, "psi=50 breaks concavity"),
        ({"d": [1e-3] * 7}, InputError, "d breaks concavity"),
        ({"p": [0.9] * 7}, InputError, "p breaks concavity"),
        ({"p": [1] * 7, "gamma": 1e3}, InputError, "p breaks concavity"),
    ],
)
def test_bad_arguments_are_refused(options, error, message):
    c1, c2, _ = random_mersp(0, t=2)
    with pytest.raises(error, match=message):
        upper_bound(c1, c2, **{"size": 3, **options})


def test_the_bounds_need_no_optional_package():
    code = (
        "import sys; sys.modules.update(cyipopt=None, cvxpy=None); import pyomo_mersp as m; "
        "print(round(m.upper_bound([[2, 0], [0, 1]], None, 1, strategy='trace').value, 4))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "0.6931"
