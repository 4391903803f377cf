import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_mersp.errors import UnsupportedModelError
from pyomo_mersp.modeling.reading.smooth_expressions import smooth_sum
from pyomo_mersp.problem.elementary import UNARY_RULES, Power
from pyomo_mersp.problem.smooth import Composition
from tests.bounds.hnlp_support import assert_derivatives_match

POINT = np.array([0.3, 0.5, 0.7])


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.v = pyo.Var(range(3), initialize=dict(enumerate(POINT)))
    model.fixed = pyo.Var(initialize=2)
    model.fixed.fix()
    model.p = pyo.Param(initialize=1.5, mutable=True)
    model.named = pyo.Expression(expr=model.v[0] * model.v[2] + 1)
    model.external = pyo.ExternalFunction(lambda u: u)
    return model


def translated(expression):
    return smooth_sum(expression, "row", lambda v: None if v.fixed else v.index())


def check(expression):
    function = pickle.loads(pickle.dumps(Composition(Power(1), [translated(expression)])))
    x = POINT[function.columns]
    assert function(x, 0).value == pytest.approx(pyo.value(expression))
    assert_derivatives_match(function, x)


@pytest.mark.parametrize("name", UNARY_RULES)
def test_elementary_functions(m, name):
    check(getattr(pyo, name)(m.v[0] * m.v[1] + 0.2 * m.v[2] + int(name == "acosh")))


@pytest.mark.parametrize(
    "build",
    [
        lambda m: m.v[2] * m.v[2] * m.v[0] - m.named / (m.v[1] + m.named),
        lambda m: m.v[0] ** m.v[1] + m.fixed ** m.v[2] + (m.v[0] - 1) ** 3 + m.v[1] ** m.p,
        lambda m: -pyo.sqrt(sum(v**2 for v in m.v.values())) / m.p + np.float64(3) * m.v[1],
        lambda m: abs(-m.fixed) * m.v[0] + pyo.Expr_if(m.fixed >= 1, m.v[1] ** 2, m.v[2]),
    ],
)
def test_compositions(m, build):
    check(build(m))


def test_a_separable_sum_keeps_its_terms_apart(m):
    parts = translated(sum(v**2 for v in m.v.values()) + 2 * m.v[1] + m.fixed)
    assert [term.columns.tolist() for term in parts.terms] == [[0], [1], [2]]
    assert (parts.constant, parts.linear) == (2, {1: 2})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: abs(m.v[0]), "'row' uses 'abs'"),
        (lambda m: pyo.floor(m.v[0]), "'row' uses 'floor'"),
        (lambda m: pyo.Expr_if(m.v[0] >= 1, m.v[1], 0), "not twice differentiable"),
        (lambda m: m.external(m.v[0]), "external function 'external'"),
        (lambda m: m.v[0] / (m.fixed - 2), "divides by zero"),
        (lambda m: m.v[0] + pyo.log(-m.fixed), "undefined at the fixed values"),
    ],
)
def test_what_is_not_smooth_is_refused(m, build, message):
    with pytest.raises(UnsupportedModelError, match=message):
        translated(build(m))
