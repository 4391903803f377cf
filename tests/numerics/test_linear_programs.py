import itertools
import os

import highspy
import numpy as np
import pytest
from scipy import sparse

from pyomo_mersp.numerics import linear_programs
from pyomo_mersp.numerics.highs import Answer, Highs, LinearModel, Rows
from pyomo_mersp.numerics.linear_programs import LpGoal, implied_bounds
from pyomo_mersp.numerics.scaling import column_units
from pyomo_mersp.numerics.stopping import never
from pyomo_mersp.problem.smooth import SmoothSum


def linear(objective, lower, upper, matrix, sides):
    """Maximise subject to matrix @ v <= sides, with every typical size taken to be 1."""
    objective, lower, upper, sides = (np.array(a, float) for a in (objective, lower, upper, sides))
    rows = Rows(sparse.csr_array(np.array(matrix, float)), np.full(len(sides), -np.inf), sides)
    return LinearModel(objective, lower, upper, lower != lower, rows, np.ones(len(lower)))


def solve(model):
    return linear_programs.solve(model, LpGoal(), never)


def random_lp(seed):
    """With its feasible corners."""
    rng = np.random.default_rng(seed)
    matrix, sides = rng.normal(size=(5, 3)), rng.normal(0.3, 1, 5)
    normals, room = np.vstack([matrix, np.eye(3), -np.eye(3)]), np.append(sides, [2] * 6)
    triples = (list(t) for t in itertools.combinations(range(11), 3))
    corners = np.array(
        [np.linalg.solve(normals[t], room[t]) for t in triples if np.linalg.det(normals[t])]
    )
    model = linear(rng.normal(size=3), [-2] * 3, [2] * 3, matrix, sides)
    return model, corners[(corners @ normals.T <= room + 1e-9).all(axis=1)]


@pytest.mark.parametrize("size", [1e-12, 1e-6, 1.0, 1e9])
def test_the_answer_is_exact_although_the_typical_sizes_are_wrong(size):
    for seed in range(12):
        model, corners = random_lp(seed)
        rows = model.rows._replace(upper=size * model.rows.upper)
        found = solve(model._replace(lower=size * model.lower, upper=size * model.upper, rows=rows))
        best = (corners @ model.objective).max(initial=-np.inf)
        assert found.bound / size == pytest.approx(best, abs=1e-10)
        if len(corners):
            assert model.objective @ found.point / size == pytest.approx(best, abs=1e-10)


def test_implied_bounds_hold_every_corner():
    tightened = 0
    for model, corners in map(random_lp, range(12)):
        lower, upper = implied_bounds(model)
        assert ((lower - 1e-12 <= corners) & (corners <= upper + 1e-12)).all()
        tightened += (upper < model.upper).any()
    assert tightened


def test_a_cost_below_the_solvers_tolerance_is_not_lost():
    found = solve(linear([1, 1e-13, 1], [0] * 3, [1, np.inf, 1], [[0, 1, 1]], [1e12]))
    assert found.bound == pytest.approx(2.1, abs=1e-11)
    unbounded = solve(linear([1, 1e-13, 1], [0] * 3, [1, np.inf, 1], [[0, -1, 1]], [1]))
    assert unbounded.bound == np.inf and unbounded.ray[1] > 0


def test_rows_that_clash_by_rounding_alone_are_feasible():
    def capped(cap):  # y >= 0.3, and y <= cap + M (1 - x) at x = 1
        model = linear([1, 0], [0.3, 1], [np.inf, 1], [[1, 1e9]], [cap + 1e9])
        return solve(model._replace(integer=np.array([False, True])))

    assert capped(0.3).point[0] == pytest.approx(0.3, abs=1e-5)
    assert capped(0.2999).bound == -np.inf


@pytest.mark.parametrize("status", ["kOptimal", "kInfeasible", "kUnbounded"])
def test_nonsense_from_highs_gives_no_false_proof(status, monkeypatch):
    rng = np.random.default_rng(0)

    def nonsense(highs, _):
        point = rng.normal(size=len(highs._units)) if status == "kOptimal" else None
        return Answer(status, point, rng.normal(size=len(highs._row_sizes)))

    monkeypatch.setattr(Highs, "solve", nonsense)
    for model, corners in map(random_lp, range(5)):
        found = solve(model)
        assert found.bound >= (corners @ model.objective).max(initial=-np.inf)
        assert found.ray is None
        assert found.point is None or (model.rows.matrix @ found.point <= model.rows.upper).all()


def test_typical_sizes_follow_the_units_and_ignore_a_big_m():
    # Columns x, y and z, in y <= M x, y + z = 3 and z <= 2 y.
    matrix, units = np.array([[-1e9, 1, 0], [0, 1, 1], [0, -2, 1]]), np.array([1, 1e-8, 1e7])
    sides = np.array([-np.inf, 3, -np.inf]), np.array([0.0, 3, 0])
    bounds, natural = (np.zeros(3), np.array([1, np.inf, np.inf])), np.arange(3) == 0
    found = column_units(sparse.csr_array(matrix / units), sides, bounds, natural, SmoothSum(0, {}))
    assert abs(np.log2(found / units)).max() < 3


def test_the_sizes_of_a_decaying_stock_do_not_decay():
    # Each period's stock and purchases, in stock[t] = stock[t - 1] / 2 + 20 bought[t] + 1.
    matrix = sparse.csr_array(np.hstack([np.eye(200) - np.eye(200, k=-1) / 2, -20 * np.eye(200)]))
    sides, bounds = (np.ones(200), np.ones(200)), (np.zeros(400), np.full(400, np.inf))
    found = column_units(matrix, sides, bounds, np.zeros(400, bool), SmoothSum(0, {}))
    assert abs(np.log2(found)).max() < 16


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="counts threads as Linux does")
def test_highs_starts_no_thread_and_leaves_the_users_own_working():
    def users_solve():
        solver = highspy.Highs()
        solver.silent()
        solver.setOptionValue("threads", 3)
        solver.addCol(1, 0, 1, 0, [], [])
        return solver.run() == highspy.HighsStatus.kOk

    highspy.Highs.resetGlobalScheduler(True)
    before = len(os.listdir("/proc/self/task"))
    assert users_solve()
    assert solve(linear([1], [0], [5], [[1]], [2])).bound == 2
    assert len(os.listdir("/proc/self/task")) <= before
    assert users_solve()
    highspy.Highs.resetGlobalScheduler(True)
