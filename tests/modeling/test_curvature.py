import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.environ import exp, log, sin, sqrt

from pyomo_mersp.modeling.reading.curvature import CurvatureRules, value_range

m = pyo.ConcreteModel()
m.u, m.v = pyo.Var(bounds=(-2, 2)), pyo.Var(bounds=(-2, 2))
m.p, m.n = pyo.Var(bounds=(0.1, 3)), pyo.Var(bounds=(-3, -0.1))
m.x = pyo.Var(domain=pyo.Binary)
m.weight = pyo.Param(initialize=-2, mutable=True)
u, v, p, n, x = m.u, m.v, m.p, m.n, m.x

KNOWN = {
    "convex": [
        u**2 + u * v + v**2 + exp(u),
        (u - v + 1) ** 4,
        exp(u**2 + p) / 3,
        p**3 + 1 / p + p**-0.5,
        n**-2,
        exp(0.0 * x + u),
        2**u + 0.5**v,
        3 * p * log(p),
        sqrt(u**2 + v**2 + 1),
        m.weight * log(p),
    ],
    "concave": [log(p + 1) + sqrt(p) - u**2, n**3, 1 / n, log(5 - u**2), m.weight * exp(u)],
    "unknown": [
        u * v,
        u**3,
        1 / u,
        sin(u),
        exp(-(u**2)),
        (u**2 - 1) ** 2,
        exp(u) + log(p),
        1e9 * u**2 - 1e-9 * v**2,
        x * exp(u),
    ],
}


@pytest.mark.parametrize("curvature", KNOWN)
def test_common_cases(curvature):
    for expression in KNOWN[curvature]:
        assert CurvatureRules().of(expression) == curvature, str(expression)


def test_held_variables_count_as_constants_of_known_sign():
    rules = CurvatureRules([x])
    assert rules.of(x * u + sin(x)) == "affine"
    assert rules.of(x * exp(u) + x * v + u**2) == "convex"
    assert rules.of((x - 1) * u**2) == "concave"
    assert rules.of((x - 0.5) * u**2) == "unknown"


def random_expression(rng, depth):
    if depth == 0:
        return [u, v, p, n, p + 1, u - 2 * v][rng.integers(6)]
    a, b = random_expression(rng, depth - 1), random_expression(rng, rng.integers(depth))
    power = rng.choice([-2, -1, -0.5, 0.5, 1.5, 2, 3, 4]).item()
    return [a + b, a - b, -2 * a, a * b, 2 / a, a**power, exp(a), log(a), sqrt(a)][rng.integers(9)]


def value_at(expression, point):
    for variable, level in zip((u, v, p, n), point.tolist(), strict=True):
        variable.value = level
    try:
        result = expression()
    except (ArithmeticError, TypeError, ValueError):
        return np.nan
    return np.nan if isinstance(result, complex) or abs(result) > 1e8 else result


def test_claims_hold_at_random_points():
    rng, compared = np.random.default_rng(0), 0
    for _ in range(800):
        expression = random_expression(rng, rng.integers(1, 4))
        sign = {"convex": 1, "concave": -1}.get(CurvatureRules().of(expression))
        lower, upper = value_range(expression)
        for a, b in rng.uniform([-2, -2, 0.1, -3], [2, 2, 3, -0.1], (8, 2, 4)):
            first, middle, last = (value_at(expression, point) for point in (a, (a + b) / 2, b))
            assert not (first < lower - 1e-6 or first > upper + 1e-6), str(expression)
            if sign and np.isfinite([first, middle, last]).all():
                compared += 1
                assert sign * (first + last - 2 * middle) >= -1e-7, str(expression)
    assert compared > 1000
