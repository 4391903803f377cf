"""The answer does not depend on units, on big-Ms or on redundant rows."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import rescaling
from pyomo_mersp import MESP
from pyomo_mersp.numerics.highs import Answer, Highs
from pyomo_mersp.search.rest import mixed_integer


def three_sites():
    """One of them is chosen. Their entropies are 3, 2 and 1."""
    m = pyo.ConcreteModel()
    m.b = MESP(covariance=np.diag(np.exp([3.0, 2.0, 1.0])), size=1)
    m.y, m.z, m.rows = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None)), pyo.ConstraintList()
    return m


def solve(m, gain):
    m.goal = pyo.Objective(expr=m.b.entropy + gain, sense=pyo.maximize)
    results = pyo.SolverFactory("mersp_bb").solve(m, threads=1)
    return str(results.solver.termination_condition), results


def waived_floor(m):
    m.rows.add(m.b.entropy >= 3.0005 - 1e6 * m.b.x[1])
    return 0, 2


def big_m_implication(m):
    m.rows.add(m.b.x[0] <= 1e9 * m.b.x[2])
    return -m.y, 2


def small_nonlinear_row(m):
    m.rows.add(1e-9 * m.b.x[0] * (1 - m.b.x[1]) <= 0)
    return 0, 2


def flat_concave_term(m):
    return pyo.log(1 + m.y / 1e9) - 0.5e-9 * m.y, 2.5 + math.log(2)


def small_cost(m):
    m.y.domain = pyo.Integers
    m.rows.add(m.y + m.z <= 1e9)
    return 1e-9 * m.y, 4


def large_objective(m):
    m.y.setub(4e7)
    return 1e8 * m.y - m.y**2, 2.4e15


def ball_of_radius_zero(m):
    m.w = pyo.Var(range(6), bounds=(-5, 5))
    m.rows.add(sum((w - 1) ** 2 for w in m.w.values()) <= m.b.x[1])
    return sum(m.w.values()) - 2.6 * m.b.x[1], 9


def as_many_equalities_as_variables(m):
    m.rows.add(m.y + m.z == 4)
    m.rows.add(2 * m.y + 2 * m.z == 8)
    return -(m.y**2) - 3 * m.z**2, 3 - 12


def flat_ray(m):
    m.w = pyo.Var()
    m.rows.add(m.y <= m.z + m.b.x[1] / 2)
    return m.y - m.z - (m.w - 1) ** 2, 3


def log_of_a_negative(m):
    m.y.bounds = -3, -1
    return pyo.log10(m.y), None


@pytest.mark.parametrize(
    "build",
    [
        waived_floor,
        big_m_implication,
        small_nonlinear_row,
        flat_concave_term,
        small_cost,
        large_objective,
        ball_of_radius_zero,
        as_many_equalities_as_variables,
        flat_ray,
        log_of_a_negative,
    ],
)
def test_models_that_tempt_a_subsolver_into_a_wrong_answer(build):
    m = three_sites()
    gain, optimum = build(m)
    status, results = solve(m, gain)
    assert status == ("infeasible" if optimum is None else "optimal")
    if optimum is not None:
        assert pyo.value(m.goal) == pytest.approx(optimum, abs=1e-6, rel=1e-12)
        assert results.problem.upper_bound >= optimum


@pytest.mark.parametrize("seed", [*range(36), 128, 2042, 3941])
def test_rescaled_models_agree_with_brute_force(seed):
    outcome, details = rescaling.verdict(seed)
    assert outcome == "right", details


def schedule(m, big_m):
    """Four jobs on one machine. The shortest first is best: they start at 0, 1, 3 and 6."""
    m.start = pyo.Var(range(4), bounds=(0, None))
    m.after = pyo.Var(range(4), range(4), domain=pyo.Binary)
    for i in range(4):
        for j in range(i):
            m.rows.add(m.start[i] + (4 - i) <= m.start[j] + big_m * m.after[i, j])
            m.rows.add(m.start[j] + (4 - j) <= m.start[i] + big_m * (1 - m.after[i, j]))
    return -sum(m.start.values())


@pytest.mark.parametrize("big_m", [1e2, 1e9])
def test_highs_finishes_a_hard_rest_once_its_big_ms_are_cut_down(big_m, monkeypatch):
    for name, nodes in ("QUICK_NODES", 12), ("FIRST_NODES", 12), ("LAST_NODES", 0):
        monkeypatch.setattr(mixed_integer, name, nodes)
    m = three_sites()
    assert solve(m, schedule(m, big_m))[0] == "optimal"
    assert pyo.value(m.goal) == pytest.approx(3 - 10, abs=1e-6)


def test_highs_is_not_believed_on_a_rest_that_stays_badly_scaled(monkeypatch):
    for name in "QUICK_NODES", "FIRST_NODES":
        monkeypatch.setattr(mixed_integer, name, 1)
    monkeypatch.setattr(Highs, "solve_integer", lambda _, cutoff, *__: (None, cutoff))
    m = three_sites()
    assert solve(m, schedule(m, 1e9))[0] == "optimal"
    assert pyo.value(m.goal) == pytest.approx(3 - 10, abs=1e-6)


def test_without_multipliers_the_solution_is_kept_and_not_called_optimal(monkeypatch):
    honest = Highs.solve

    def blind(highs, should_stop):
        status, point, multipliers = honest(highs, should_stop)
        return Answer(status, point, None if multipliers is None else 0 * multipliers)

    monkeypatch.setattr(Highs, "solve", blind)
    m = three_sites()
    m.y.setub(5)
    m.z.setub(5)
    m.rows.add(m.y + 2 * m.z <= 3 + m.b.x[0])
    m.rows.add(2 * m.y + m.z <= 4 + m.b.x[0])
    status, results = solve(m, m.y + m.z)
    assert status != "optimal"
    assert "verified" in results.solver.termination_message
    assert results.problem.lower_bound == pytest.approx(6)
    assert 6 < results.problem.upper_bound < 13.1
