import pickle
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

from pyomo_mersp.errors import MissingExtraError, OptionError, UnsupportedModelError
from tests.modeling.test_hnlp_transformation import HNLP, maximum, model


@pytest.fixture
def m():
    return HNLP.create_using(model())


def solve(m, **keywords):
    return pyo.SolverFactory("mersp_ipopt").solve(m, **keywords)


def levels(m):
    return [variable.value for variable in m.component_data_objects(pyo.Var)]


def constrained():
    m = model()
    m.spend = pyo.Var(bounds=(0, None))
    m.budget = pyo.Constraint(
        expr=sum(j * x for j, x in m.b.x.items()) <= 5 + pyo.sqrt(1 + m.spend)
    )
    m.spread = pyo.Constraint(expr=sum(x**2 for x in m.b.x.values()) <= 2)
    m.goal = pyo.Objective(expr=pyo.log(1 + m.b.entropy) - 0.01 * m.spend**2, sense="maximize")
    return m


def test_nonlinear_constraints_agree_with_an_nl_solver():
    m = HNLP.create_using(constrained())
    assert maximum(m) == pytest.approx(
        maximum(HNLP.create_using(constrained(), form="algebraic"), "pounce"), abs=1e-6
    )
    assert m.spread.uslack() > -1e-7
    assert m.budget.uslack() == pytest.approx(0, abs=1e-6)


def test_ipopt_finds_no_fault_in_the_derivatives(capfd):
    m = HNLP.create_using(constrained(), strategy="diagonal", phi=None)
    options = {"derivative_test": "second-order", "point_perturbation_radius": 0.1}
    solve(m, options={**options, "print_level": 4, "max_iter": 0})
    assert "No errors detected by derivative checker" in capfd.readouterr().out


@pytest.mark.parametrize("sign", [1, -1])
def test_duals_are_derivatives_of_the_objective(sign):
    m = model()
    m.limit = pyo.Param(initialize=6.4, mutable=True)
    m.budget = pyo.Constraint(expr=sum(j * x for j, x in m.b.x.items()) <= m.limit)
    m.bonus = pyo.Var(bounds=(0, 1))
    m.goal = pyo.Objective(expr=sign * (m.b.entropy + 2 * m.bonus), sense=-sign)
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    HNLP.apply_to(m)
    before, dual = maximum(m), m.dual[m.budget]
    m.limit = 6.401
    assert dual == pytest.approx((maximum(m) - before) / 0.001, rel=0.01)
    assert sign * dual > 1e-3
    assert m.rc[m.bonus] == pytest.approx(2 * sign)


def test_a_limit_gives_a_valid_bound_and_does_not_leak(m):
    solver, best = pyo.SolverFactory("mersp_ipopt"), maximum(m.clone())
    for keywords, condition in [
        ({"options": {"max_iter": 2}}, "maxIterations"),
        ({"options": "max_iter=2 tol=1e-9"}, "maxIterations"),
        ({"timelimit": 0}, "maxTimeLimit"),
    ]:
        results = solver.solve(m.clone(), **keywords)
        assert results.solver.termination_condition == condition
        assert results.problem.lower_bound < best < results.problem.upper_bound
    results = solver.solve(m)
    assert pyo.check_optimal_termination(results)
    assert results.problem.upper_bound == pytest.approx(best, abs=1e-6)
    solver.options["max_iter"] = 1
    stopped = pickle.loads(pickle.dumps(solver)).solve(m)
    assert stopped.solver.termination_condition == "maxIterations"


def test_no_bound_is_claimed_without_concavity(m):
    m.b.hnlp.objective.sense = pyo.minimize
    assert solve(m).problem.lower_bound is None


def test_load_solutions_false(m):
    before = levels(m)
    results = solve(m, load_solutions=False)
    assert levels(m) == before
    m.solutions.load_from(results)
    assert pyo.value(m.b.entropy) == pytest.approx(results.problem.lower_bound)


def test_the_new_interface(m):
    solver = SolverFactory("mersp_ipopt")
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(m, solver_options={"max_iter": 1})
    results = solver.solve(m)
    assert results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied
    assert results.incumbent_objective == pytest.approx(pyo.value(m.b.entropy))
    assert solver.available() and solver.version() >= (3,)


def test_it_is_silent_unless_asked(m, capfd, tmp_path):
    solve(m)
    assert capfd.readouterr() == ("", "")
    solve(m, tee=True, logfile=tmp_path / "log")
    assert "inf_pr" in (tmp_path / "log").read_text() == capfd.readouterr().out


@pytest.mark.parametrize("fixed", [False, True])
def test_an_infeasible_model_keeps_its_values(m, fixed):
    m.impossible = pyo.Constraint(expr=m.b.x[0] + m.b.x[1] >= 2.5)
    if fixed:
        m.b.x[0].fix(1)
        m.b.x[1].fix(1)
    before = levels(m)
    assert solve(m).solver.termination_condition == "infeasible"
    assert levels(m) == before


def test_an_unbounded_model(m):
    m.free = pyo.Var()
    m.b.hnlp.objective.expr += m.free
    results = solve(m, options={"diverging_iterates_tol": 1e6})
    assert results.solver.termination_condition == "unbounded"


def test_refusals(m):
    with pytest.raises(UnsupportedModelError, match=r"mersp\.hnlp"):
        solve(model())
    with pytest.raises(OptionError, match="no option 'tol'"):
        solve(m, tol=1e-3)
    with pytest.raises(OptionError, match="tolerance=1"):
        solve(m, options={"tolerance": 1})
    m.second = pyo.Objective(expr=m.b.x[0])
    with pytest.raises(UnsupportedModelError, match="'second'"):
        solve(m)
    m.second.deactivate()
    m.open = pyo.Var(domain=pyo.Binary)
    m.link = pyo.Constraint(expr=m.b.x[0] <= m.open)
    with pytest.raises(UnsupportedModelError, match="'open' is discrete"):
        solve(m)
    m.open.fix(0)
    solve(m)
    assert np.isclose(m.b.x[0].value, 0, atol=1e-7)


def test_without_cyipopt_the_extra_is_named(m, monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    assert not pyo.SolverFactory("mersp_ipopt").available(exception_flag=False)
    with pytest.raises(MissingExtraError, match="'ipopt' extra"):
        solve(m)


def test_the_calls_that_pyomo_solve_makes(m):
    solver = pyo.SolverFactory("mersp_ipopt")
    solver.set_options({"timelimit": None})
    results = solver.solve(m, timelimit=None)
    m.solutions.store_to(results)
    assert results.solution(0).variable["b.x[0]"]["Value"] == m.b.x[0].value
    assert results.solver.time == results.solver.wallclock_time
    solver.set_options("timelimit=0")
    assert solver.solve(m).solver.termination_condition == "maxTimeLimit"


def test_new_results_pickle(m):
    results = SolverFactory("mersp_ipopt").solve(m, tee=True)
    assert pickle.loads(pickle.dumps(results)).objective_bound == results.objective_bound


def test_available_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(ApplicationError, match=r"\[ipopt\]"):
        pyo.SolverFactory("mersp_ipopt").available()
