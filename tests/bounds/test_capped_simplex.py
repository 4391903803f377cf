import numpy as np
import pytest

from pyomo_mersp.numerics.capped_simplex import maximise
from pyomo_mersp.problem.smooth import Derivatives

CENTRE = np.array([1.7, 0.6, 0.4, -0.5, -2.0])
NEAREST = np.array([1.0, 0.6, 0.4, 0.0, 0.0])
MAXIMUM = -((NEAREST - CENTRE) ** 2).sum()


def closeness(x, order):
    return Derivatives(-((x - CENTRE) ** 2).sum(), 2 * (CENTRE - x), -2 * np.eye(len(x)))


@pytest.mark.parametrize(
    "function", [closeness, lambda x, order: Derivatives(*closeness(x, 1)[:2])]
)
def test_finds_the_maximum_with_and_without_a_hessian(function):
    bound = maximise(function, 5, 2, start=np.array([0.0, 0, 0, 1, 1]))
    assert MAXIMUM <= bound.value <= MAXIMUM + 1e-7
    np.testing.assert_allclose(bound.x, NEAREST, atol=1e-6)


def test_is_a_bound_wherever_it_stops():
    values = [maximise(closeness, 5, 2, iterations=count).value for count in range(8)]
    assert values == sorted(values, reverse=True)
    assert values[0] == maximise(closeness, 5, 2, should_stop=lambda: True).value
    assert values[0] > values[-1] >= MAXIMUM


def test_an_undefined_function_gives_no_bound():
    assert maximise(lambda x, order: Derivatives(-np.inf), 5, 2).value == np.inf
