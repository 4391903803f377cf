import numpy as np
import pytest

from pyomo_mersp.bounds.descent import Descent
from pyomo_mersp.bounds.factorisation import Factorisation, factorisation_bound
from pyomo_mersp.errors import OptionError
from pyomo_mersp.problem.pair import raised_spectrum
from tests.support import random_covariance, subset_values


@pytest.mark.parametrize("complement", [False, True])
@pytest.mark.parametrize("size", [1, 3, 5, 7])
def test_derivatives_match_finite_differences(complement, size):
    rng = np.random.default_rng(size)
    spectrum = raised_spectrum(np.corrcoef(rng.normal(size=(8, 11))))
    relaxation = Factorisation(spectrum, rng.normal(size=8), complement, Descent(size, 0, 0))
    x = size / 8 + rng.uniform(-0.1, 0.1, 8)
    point = relaxation.at(x)
    pairs = [(relaxation.at(x + h), relaxation.at(x - h)) for h in 1e-6 * np.eye(8)]
    gradient = np.array([up.value - down.value for up, down in pairs]) / 2e-6
    hessian = np.array([up.gradient - down.gradient for up, down in pairs]) / 2e-6
    assert point.gradient == pytest.approx(gradient, abs=1e-6)
    assert relaxation.hessian(point) == pytest.approx(hessian, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_forms_mirror_each_other_and_the_default_is_the_lower(seed):
    c, size = random_covariance(np.random.default_rng(seed), 10), 2 + seed
    original, complementary, default = (
        factorisation_bound(c, np.eye(10), size, complement=form).value
        for form in (False, True, None)
    )
    mirrored = factorisation_bound(np.linalg.inv(c), np.eye(10), 10 - size, complement=False)
    assert complementary == pytest.approx(mirrored.value + np.linalg.slogdet(c)[1], abs=1e-5)
    assert default == pytest.approx(min(original, complementary), abs=1e-5)
    assert original <= np.log(np.linalg.eigvalsh(c)[-size:]).sum() + 1e-5


def test_is_exact_for_one_variable_chosen_or_left_out():
    c = random_covariance(np.random.default_rng(0), 9)
    for size in (1, 8):
        best = max(subset_values(c, np.eye(9), size).values())
        assert factorisation_bound(c, np.eye(9), size).value == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_a_singular_matrix_meets_nikolovs_guarantee(size):
    factor = np.random.default_rng(size).normal(size=(10, 4))
    c = factor @ factor.T
    best = max(subset_values(c, np.eye(10), size).values())
    assert best <= factorisation_bound(c, np.eye(10), size, complement=False).value <= best + size


def test_an_unknown_form_is_refused():
    with pytest.raises(OptionError, match="complement"):
        factorisation_bound(np.eye(3), np.eye(3), 1, complement="yes")
