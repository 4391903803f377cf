"""The paper's claims about the hNLP function and its bound."""

import numpy as np
import pytest

from pyomo_mersp import upper_bound
from pyomo_mersp.bounds import dominance_delta, mersp_pair
from pyomo_mersp.bounds.hnlp.form import Form, complementary_form
from pyomo_mersp.bounds.hnlp.options import STRATEGIES, HnlpOptions
from pyomo_mersp.bounds.hnlp.relaxation import relax
from pyomo_mersp.numerics.capped_simplex import maximise
from pyomo_mersp.problem.smooth import Derivatives
from tests.bounds.hnlp_support import (
    assert_derivatives_match,
    indicator,
    random_mersp,
    random_pair,
)
from tests.support import subset_values


def relaxation(seed, strategy):
    """A relaxation in either form, with a random phi, psi and gamma."""
    c1, c2, size = random_pair(seed)
    rng = np.random.default_rng(seed)
    form = complementary_form(c1, c2) if seed % 2 else Form(c1, c2)
    psi, phi = form.psi_star * rng.choice([1, 0.6]), np.exp(rng.normal(0, 0.5, len(c1)))
    d = relax(form, size, HnlpOptions(strategy, psi, phi, gamma=1.0)).parameters.d
    options = HnlpOptions(strategy, psi, phi, gamma=1 / rng.choice(d))
    return c1, c2, relax(form, size, options)


def with_fixed(function, value):
    """The function of the other variables, where the first has this value."""

    def restricted(x, order):
        whole = function(np.append(value, x), 2)
        return Derivatives(whole.value, whole.gradient[1:], whole.hessian[1:, 1:])

    return restricted


def bounds_under_c_and_r(form, size, value, psi):
    """Both bounds, and both psi, once the first variable has this value."""
    n = len(form.c1)
    options = HnlpOptions(psi=psi, phi=None)
    whole = relax(form, size, options)
    constrained = maximise(with_fixed(whole.function, value), n - 1, size - value)
    reduced = relax(form.reduced(np.arange(1, n), np.arange(value)), size - value, options)
    return constrained.value, reduced.bound.value, whole.pair.psi, reduced.pair.psi


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("seed", range(6))
class TestFunction:
    def test_is_the_formula_of_the_paper(self, seed, strategy):
        *_, relaxed = relaxation(seed, strategy)
        form, psi, (phi, d, gamma, p) = relaxed.pair.form, relaxed.pair.psi, relaxed.parameters
        x = np.random.default_rng(seed).uniform(size=len(d))
        z = 1 - x if form.complement else x

        def term(matrix):
            inner = matrix * np.outer(phi, phi) - np.diag(d)
            half = z ** (p / 2)
            whole = np.diag((gamma * d) ** z) + gamma * inner * np.outer(half, half)
            return np.linalg.slogdet(whole)[1]

        expected = term(psi * form.c1) - z.sum() * np.log(psi) - term(form.c2) + form.constant
        assert relaxed.function(x, 0).value == pytest.approx(expected, abs=1e-9)

    def test_is_exact_at_binary_points_of_every_size(self, seed, strategy):
        c1, c2, relaxed = relaxation(seed, strategy)
        for size in range(len(c1) + 1):
            for subset, value in subset_values(c1, c2, size).items():
                at_subset = relaxed.function(indicator(subset, len(c1)), 0)
                assert at_subset.value == pytest.approx(value, abs=1e-8)

    def test_is_concave(self, seed, strategy):
        c1, _, relaxed = relaxation(seed, strategy)
        for x in np.random.default_rng(seed).beta(0.5, 0.5, size=(30, len(c1))):
            eigenvalues = np.linalg.eigvalsh(relaxed.function(x, 2).hessian)
            assert eigenvalues[-1] <= 1e-10 * max(1, -eigenvalues[0])

    def test_derivatives_match_finite_differences(self, seed, strategy):
        c1, _, relaxed = relaxation(seed, strategy)
        x = np.random.default_rng(seed).uniform(0.05, 0.95, len(c1))
        assert_derivatives_match(relaxed.function, x)


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_falls_as_psi_rises(seed):
    c1, c2, size = random_pair(seed)
    options = {"complement": bool(seed % 2), "phi": None}
    best = upper_bound(c1, c2, size, **options)
    shares = (0.1, 0.5, 0.9)
    bounds = [upper_bound(c1, c2, size, psi=s * best.parameters["psi"], **options) for s in shares]
    assert (np.diff([bound.value for bound in (*bounds, best)]) <= 1e-7).all()
    assert bounds[0].value > best.value + 1e-3


@pytest.mark.parametrize("t", [2, 6, 7, 9])
def test_psi_star_has_the_closed_forms(t):
    rng = np.random.default_rng(t)
    joint = np.cov(rng.normal(size=(7 + t, 40)))
    b, b_t = mersp_pair(joint, range(7, 7 + t))
    explained = np.linalg.solve(joint[7:, 7:], joint[7:, :7] @ np.linalg.solve(b, joint[:7, 7:]))
    original = upper_bound(b, b_t, 3, complement=False).parameters["psi"]
    complementary = upper_bound(b, b_t, 3, complement=True).parameters["psi"]
    assert original == pytest.approx(1 - np.linalg.eigvals(explained).real.max())
    assert complementary == pytest.approx(1 / np.linalg.eigvals(np.linalg.solve(b, b_t)).real.max())
    assert (complementary > 1 + 1e-9) == (t >= 7)


@pytest.mark.parametrize("seed", range(4))
def test_trace_equals_identity_under_the_sdp_phi(seed):
    c1, c2, size = random_mersp(seed)
    identity, trace = (
        upper_bound(c1, c2, size, strategy=strategy, complement=bool(seed % 2))
        for strategy in ("identity", "trace")
    )
    np.testing.assert_allclose(trace.parameters["d"], identity.parameters["d"], rtol=1e-3)
    assert trace.value == pytest.approx(identity.value, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_complementary_bound_dominates_the_spectral_one_when_t_is_at_most_s(seed):
    size = 2 + seed
    b, b_t, _ = random_mersp(seed, t=size - seed % 2)
    spectral = upper_bound(b, b_t, size, "spectral").value
    assert dominance_delta(b, b_t, size) <= 1e-8
    for strategy in STRATEGIES:
        plain = upper_bound(b, b_t, size, strategy=strategy, psi=1, phi=None, complement=True)
        assert plain.value <= spectral + 1e-7


@pytest.mark.parametrize("seed", range(15))
def test_strategy_r_is_at_least_as_strong_as_c(seed):
    b, b_t, _ = random_mersp(seed)
    form = Form(np.linalg.inv(b), np.linalg.inv(b_t))
    for value in (0, 1):
        constrained, reduced, psi_c, psi_r = bounds_under_c_and_r(form, 3, value, "optimal")
        best = max(v for s, v in subset_values(form.c1, form.c2, 3).items() if (0 in s) == value)
        assert best - 1e-9 <= reduced <= constrained + 1e-7
        assert psi_r >= psi_c - 1e-9


@pytest.mark.parametrize(
    ("value", "psi", "expected"),
    [
        (0, 1.0, (-0.24, -1.22, 1, 1)),
        (0, "optimal", (-0.41, -1.39, 1.1, 2.0)),
        (1, 1.0, (-0.16, -0.64, 1, 1)),
        (1, "optimal", (-0.25, -0.79, 1.1, 2.0)),
    ],
)
def test_the_papers_example_of_c_against_r(value, psi, expected):
    cross = np.diag([110**-0.5, 1, 1, 1])
    b, b_t = mersp_pair(
        np.block([[np.diag([0.1, 2, 2, 2]), cross], [cross, np.eye(4)]]), range(4, 8)
    )
    # The paper lists the complementary bound without its constant, in the complementary x.
    form = Form(np.linalg.inv(b), np.linalg.inv(b_t))
    assert bounds_under_c_and_r(form, 2, value, psi) == pytest.approx(expected, abs=0.005)
