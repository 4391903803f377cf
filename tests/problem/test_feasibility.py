import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_mersp import MESP
from pyomo_mersp.modeling.reading.reader import read_model

SCALES = [1e-9, 1.0, 1e9]


def violation(program, values):
    return program.feasibility.violation(values)


def model(n=3):
    m = pyo.ConcreteModel()
    m.b = MESP(covariance=np.eye(n), size=(1, n))
    m.y = pyo.Var(bounds=(0, None))
    m.goal = pyo.Objective(expr=m.b.entropy - m.y, sense=pyo.maximize)
    return m


def at(m, chosen, y=0.0, entropy=0.0):
    program = read_model(m).program
    values = np.zeros(len(program.lower))
    values[program.choice_columns[chosen]] = 1
    values[program.selections[0].entropy_column] = entropy
    values[program.column_names.index("y")] = y
    return program, values


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("unit", SCALES)
@pytest.mark.parametrize("power", [1, 2])
def test_a_big_m_buys_no_slack_in_any_units(scale, unit, power):
    m = model()
    load = unit * m.y if power == 1 else (unit * m.y) ** 2
    m.c = pyo.Constraint(expr=scale * load <= scale * (1 + 1e9 * (1 - m.b.x[0])))
    assert violation(*at(m, [0], 1 / unit)) is None
    assert violation(*at(m, [0], 1.0001 / unit)) == "c"
    assert violation(*at(m, [1], 1.0001 / unit)) is None


def test_integers_count_as_rounded_and_noise_is_tidied_away():
    m = model()
    m.c = pyo.Constraint(expr=m.y <= 1e9 * m.b.x[0])
    program, values = at(m, [1], y=1e-17)
    values[program.choice_columns[0]] = 1e-9
    assert violation(program, values) == "c"
    assert (program.feasibility.tidied(values) == at(m, [1])[1]).all()
    m.y.setlb(0.5)
    assert program.feasibility.tidied(at(m, [])[1]) is None
    assert violation(*at(m, [0], y=0.4999)) == "y"


@pytest.mark.parametrize("n", [3, 1000])
def test_rounding_in_a_sum_breaks_no_row(n):
    m = model(n + 1)
    m.c = pyo.Constraint(expr=sum(0.1 * m.b.x[j] for j in range(n)) + 7 * m.b.x[n] == n / 10)
    assert violation(*at(m, range(n))) is None
    assert violation(*at(m, range(n - 1))) == "c"


def test_an_infinite_entropy_meets_a_floor_and_breaks_a_cap():
    m = model()
    m.floor = pyo.Constraint(expr=m.b.entropy >= 5 + m.y)
    assert violation(*at(m, [0], entropy=np.inf)) is None
    m.cap = pyo.Constraint(expr=m.b.entropy + m.y <= 50)
    assert violation(*at(m, [0], entropy=np.inf)) == "cap"


@pytest.mark.parametrize("scale", SCALES)
def test_a_constant_row_is_judged_by_the_size_of_its_terms(scale):
    m = model()
    for x, level in zip(m.b.x.values(), np.ones(3, dtype=bool), strict=True):
        x.fix(level)
    m.c = pyo.Constraint(expr=scale * (0.1 * m.b.x[0] + 0.2 * m.b.x[1] - 0.3 * m.b.x[2]) == 0)
    assert read_model(m).contradiction is None
    m.d = pyo.Constraint(expr=scale * m.b.x[0] <= 0.999 * scale)
    assert "'d'" in read_model(m).contradiction
