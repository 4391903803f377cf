import math

import pyomo.environ as pyo
import pytest


def solve(m):
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.assert_optimal_termination(pyo.SolverFactory("mersp_ipopt").solve(m))


@pytest.mark.parametrize("copies", [1, 2, 3])
def test_redundant_equalities_leave_the_optimum_alone(copies):
    m = pyo.ConcreteModel()
    m.y, m.z = pyo.Var(), pyo.Var()
    m.total = pyo.Constraint(range(copies), rule=lambda m, _: m.y + m.z == 4)
    m.goal = pyo.Objective(expr=m.y**2 + 3 * m.z**2)
    solve(m)
    assert (m.y.value, m.z.value) == pytest.approx((3, 1))
    assert sum(m.dual.values()) == pytest.approx(6)


def test_a_gain_that_only_flattens_is_not_called_optimal():
    m = pyo.ConcreteModel()
    m.y = pyo.Var(bounds=(0, None))
    m.goal = pyo.Objective(expr=pyo.sqrt(m.y), sense=pyo.maximize)
    assert not pyo.check_optimal_termination(pyo.SolverFactory("mersp_ipopt").solve(m))


def test_a_variable_with_equal_bounds_has_its_whole_slope_as_reduced_cost():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 1)), pyo.Var()
    m.above = pyo.Constraint(expr=m.y >= 2 * m.x**2)
    m.goal = pyo.Objective(expr=m.x**2 + 3 * m.x + (m.y - 1) ** 2)
    solve(m)
    assert m.rc[m.x] == pytest.approx(2 + 3 + 2 * 4)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("row", [1e-9, 1e9])
@pytest.mark.parametrize("worth", [1e-9, 1e9])
def test_values_and_prices_follow_the_units(unit, row, worth):
    m = pyo.ConcreteModel()
    m.y, m.z, m.idle = (pyo.Var(bounds=(0, None)) for _ in range(3))
    y, z = unit * m.y, m.z / unit
    m.disc = pyo.Constraint(expr=row * z**2 <= row * 4)
    m.goal = pyo.Objective(expr=worth * (pyo.log(1 + y) - y / 2 + z - m.idle), sense=pyo.maximize)
    solve(m)
    assert pyo.value(m.goal) / worth == pytest.approx(math.log(2) + 1.5, abs=1e-6)
    assert m.dual[m.disc] * row / worth == pytest.approx(0.25, abs=1e-5)
    assert m.rc[m.idle] / worth == pytest.approx(-1, abs=1e-4)
