"""What Pyomo's users expect of any solver, and of any block."""

import datetime

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError

from pyomo_mersp import MERSP, MESP, TargetVariance, size_sweep
from pyomo_mersp.errors import UnsupportedModelError
from tests.modeling.plugin_support import COVARIANCE, TARGETS, best, small_model


def near(number):
    return pytest.approx(number, abs=1e-6)


@pytest.fixture(params=["mersp_bb", "mersp_ipopt"])
def solver(request):
    if request.param == "mersp_ipopt":
        pytest.importorskip("cyipopt")
    return SolverFactory(request.param)


@pytest.fixture
def m(solver):
    """The lowest point above two lines, which is (1, 2) at first."""
    m = pyo.ConcreteModel()
    if solver.name == "mersp_bb":
        m.sites = MESP(covariance=np.eye(2), size=1)
    m.u, m.v, m.unused = pyo.Var(), pyo.Var(), pyo.Var(initialize=7)
    m.slope = pyo.Param(initialize=1.0, mutable=True)
    m.rising = pyo.Constraint(expr=m.v >= m.slope * m.u + np.float64(1))
    m.falling = pyo.Constraint(expr=m.v >= 3 - m.u)
    m.goal = pyo.Objective(expr=m.v)
    return m


def test_results_are_filled_in(solver, m):
    results = solver.solve(m)
    assert results.incumbent_objective == near(2)
    assert results.solver_name == solver.name and results.solver_version == solver.version()
    age = datetime.datetime.now(datetime.timezone.utc) - results.timing_info.start_timestamp
    assert 0 < results.timing_info.wall_time <= age.total_seconds() + 0.05
    assert "objective" in results.solver_log and results.solver_config.load_solutions
    assert results.solution_loader.get_number_of_solutions() == 1


def test_stale_flags_say_what_the_last_solve_has_loaded(solver, m):
    solver.solve(m)
    assert (m.u.stale, m.v.stale, m.unused.stale, m.unused.value) == (False, False, True, 7)
    results = solver.solve(m, load_solutions=False)
    assert m.u.stale and m.v.stale
    results.solution_loader.load_vars([m.v])
    assert m.u.stale and not m.v.stale
    assert results.solution_loader.get_vars([m.u])[m.u] == near(1)


def test_each_solve_sees_the_model_as_it_now_is(solver, m):
    changes = [
        (lambda: m.slope.set_value(3), 2.5),
        (lambda: m.u.fix(2), 7),
        (lambda: m.u.unfix(), 2.5),
        (lambda: m.u.setub(-1), 4),
        (lambda: m.falling.deactivate() or m.u.setlb(-2), -5),
        (lambda: setattr(m.v, "domain", pyo.NonNegativeReals), 0),
        (lambda: m.add_component("band", pyo.Constraint(expr=(1, m.v, 6))), 1),
        (lambda: m.goal.set_sense(pyo.maximize), 6),
        (lambda: m.goal.set_value(m.v - m.u + 1), 9),
    ]
    for change, objective in changes:
        change()
        assert solver.solve(m).incumbent_objective == near(objective) == pyo.value(m.goal)


def test_smooth_functions(solver, m):
    pytest.importorskip("cyipopt")
    m.goal.set_value(pyo.exp(m.u - 5) - m.u + (m.v - 9) ** 2)
    solver.solve(m)
    assert [m.u.value, m.v.value] == pytest.approx([5, 9], abs=1e-3)


def test_a_block_is_solved_with_the_variables_that_it_borrows(solver, m):
    m.part = pyo.Block()
    if solver.name == "mersp_bb":
        m.part.sites = MESP(covariance=np.eye(2), size=1)
    m.part.floor = pyo.Constraint(expr=m.v >= -4)
    m.part.goal = pyo.Objective(expr=m.v)
    assert solver.solve(m.part).incumbent_objective == near(-4) == m.v.value


def test_a_model_without_an_objective(solver, m):
    m.goal.deactivate()
    m.pinned = pyo.Constraint(expr=m.v == 2)
    results = solver.solve(m)
    assert m.u.value == near(1)
    assert (results.incumbent_objective is None) == (solver.name == "mersp_ipopt")


@pytest.mark.parametrize("fixed", [False, True])
def test_an_infeasible_model_loads_nothing(solver, m, fixed):
    m.low = pyo.Constraint(expr=m.v <= 1)
    if fixed:
        m.v.fix(5)
    with pytest.raises(NoOptimalSolutionError) as caught:
        solver.solve(m)
    results = caught.value.results
    assert "nfeasible" in results.termination_condition.name
    assert results.incumbent_objective is None and m.u.value is None
    with pytest.raises(NoSolutionError):
        results.solution_loader.load_vars()


def test_no_time_is_a_time_limit(solver, m):
    options = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}
    assert solver.solve(m, time_limit=0, **options).termination_condition.name == "maxTimeLimit"
    assert solver.config.time_limit is None


def test_duals_and_reduced_costs_are_stored_for_the_pyomo_command():
    pytest.importorskip("cyipopt")
    m = pyo.TransformationFactory("mersp.hnlp").create_using(small_model())
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    results = pyo.SolverFactory("mersp_ipopt").solve(m)
    m.solutions.store_to(results)
    stored = results.solution(0)
    assert stored.constraint["sites.cardinality"]["Dual"] == m.dual[m.sites.cardinality] > 0
    assert stored.variable["sites.x[0]"]["Rc"] == m.rc[m.sites.x[0]]


def indexed(block=MERSP):
    m = pyo.ConcreteModel()
    m.s = block([1, 2], covariance=COVARIANCE, targets=TARGETS, size={1: 2, 2: 3})
    return m


def test_a_clone_of_one_member_is_solved_alone(interface):
    member = indexed().s[2].clone()
    twin, outcome = member.clone(), interface.solve(member)
    assert outcome.objective == near(best(3)[1]) == size_sweep(member, [3])[0].objective
    outcome.results.pool[0].load(twin)
    assert member.selected() == twin.selected() == best(3)[0]
    member.late = pyo.Constraint(expr=member.x[best(3)[0][0]] == 0)  # Pyomo leaves it empty
    with pytest.raises(UnsupportedModelError, match="'late' is not constructed"):
        interface.solve(member)
    member.late.construct()
    assert interface.solve(member).objective < outcome.objective


@pytest.mark.parametrize("block", [MERSP, TargetVariance])
def test_a_clone_of_one_member_is_returned_from_a_rule(interface, block):
    source, m = indexed(block), pyo.ConcreteModel()
    m.b = pyo.Block(rule=lambda b: source.s[2].clone())
    expected = interface.solve(source.s[2]).objective
    assert interface.solve(m).objective == near(expected) == size_sweep(m, [3])[0].objective


def test_a_clone_of_one_member_is_relaxed():
    pytest.importorskip("cyipopt")
    m = pyo.ConcreteModel()
    m.b = pyo.Block(rule=lambda b: indexed().s[2].clone())
    values = []
    for model in m, indexed().s[2].clone(), small_model():
        pyo.TransformationFactory("mersp.hnlp").apply_to(model)
        values.append(SolverFactory("mersp_ipopt").solve(model).incumbent_objective)
    assert values[:2] == [near(values[2])] * 2


@pytest.mark.parametrize("rename", [True, False])
def test_a_scaled_model(interface, rename):
    m = small_model()
    m.y = pyo.Var(bounds=(0, 1000))
    m.link = pyo.Constraint(expr=m.y <= 1000 * m.sites.x[0])
    m.goal.set_value(m.sites.entropy + m.y / 100)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for component, factor in (m.y, 1e-3), (m.goal, 0.5), (m.sites.cardinality, 0.1):
        m.scaling_factor[component] = factor
    scaling = pyo.TransformationFactory("core.scale_model")
    scaled = scaling.create_using(m, rename=rename)
    subset, entropy = best(3, allowed=lambda subset: 0 in subset)
    assert interface.solve(scaled).objective == near(0.5 * (entropy + 10))
    assert size_sweep(scaled, [2])[0].status == "optimal"
    scaling.propagate_solution(scaled, m)
    assert m.sites.selected() == scaled.sites.selected() == subset and m.y.value == near(1000)


def test_a_scaled_x_is_refused(interface):
    m = small_model()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.sites.x] = 2
    with pytest.raises(UnsupportedModelError, match="leave x unscaled"):
        interface.solve(pyo.TransformationFactory("core.scale_model").create_using(m))
