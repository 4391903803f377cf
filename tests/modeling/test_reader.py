"""What commonly trips solver plugins, through both interfaces."""

import io
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from pyomo_mersp import MERSP, MESP
from pyomo_mersp.errors import InputError, UnsupportedModelError
from pyomo_mersp.modeling.reading.reader import read_model
from tests.modeling.plugin_support import COVARIANCE, TARGETS, N, best, small_model, values

BEST, BEST_ENTROPY = best(3)
FAVOURITE = BEST[0]
OUTSIDER = min(set(range(N)) - set(BEST))
COST = np.array([4, 7, 2, 9, 5, 3, 8, 6])


def spending(m):
    return sum(COST[j] * m.sites.x[j] for j in m.sites.candidates)


def cost(subset):
    return COST[list(subset)].sum()


def test_fix_solve_unfix_solve(interface):
    m = small_model()
    m.sites.x[FAVOURITE].fix(0)
    m.sites.x[OUTSIDER].fix(1)
    interface.solve(m)
    assert m.sites.selected() == best(3, allowed=lambda s: FAVOURITE not in s and OUTSIDER in s)[0]
    m.sites.x.unfix()
    interface.solve(m)
    assert m.sites.selected() == BEST


def test_bounds_on_x_act_like_fixing(interface):
    m = small_model()
    m.sites.x[FAVOURITE].setub(0.5)
    m.sites.x[OUTSIDER].setlb(1)
    interface.solve(m)
    assert m.sites.selected() == best(3, allowed=lambda s: FAVOURITE not in s and OUTSIDER in s)[0]


@pytest.mark.parametrize("noise", [0, 1e-6, -1e-6])
def test_every_x_fixed_at_another_solvers_values(interface, noise):
    m = small_model()
    for j in range(N):
        m.sites.x[j].fix((j < 3) + noise, skip_validation=True)
    m.exact = pyo.Constraint(expr=spending(m) == cost([0, 1, 2]))
    assert interface.solve(m).objective == pytest.approx(values(3)[0, 1, 2])


def test_changed_mutable_params(interface):
    m = pyo.ConcreteModel()
    m.count = pyo.Param(initialize=2, mutable=True)
    m.limit = pyo.Param(initialize=99, mutable=True)
    m.sites = MERSP(covariance=COVARIANCE, targets=TARGETS, size=(m.count - 1, m.count))
    m.budget = pyo.Constraint(expr=spending(m) <= m.limit)
    assert interface.solve(m).objective == pytest.approx(best(2)[1])
    m.count, m.limit = 4, 15
    interface.solve(m)
    assert m.sites.selected() == best(3, 4, allowed=lambda s: cost(s) <= 15)[0]
    m.count = N + 1
    with pytest.raises(InputError, match="out of range"):
        interface.solve(m)


@pytest.mark.parametrize("level", [2, -1, 0.5])
def test_x_fixed_outside_its_domain_is_infeasible(interface, level):
    m = small_model()
    m.sites.x[1].fix(level, skip_validation=True)
    answer = interface.solve(m)
    assert (answer.status, answer.objective, answer.bound) == ("infeasible", None, -math.inf)
    assert "'sites.x[1]' is fixed" in answer.message


@pytest.mark.parametrize("used", [True, False])
def test_another_variable_fixed_outside_its_bounds_is_infeasible(interface, used):
    m = small_model()
    m.other = pyo.Block()
    m.other.y = pyo.Var(bounds=(0, 1))
    m.other.y.fix(3, skip_validation=True)
    if used:
        m.other.deactivate()
        m.goal.expr += m.other.y
    answer = interface.solve(m)
    assert answer.status == "infeasible"
    assert "'other.y' is fixed at 3" in answer.message


@pytest.mark.parametrize(("level", "status"), [(0, "optimal"), (1, "infeasible")])
def test_a_constraint_made_constant_by_fixing(interface, level, status):
    m = small_model()
    m.apart = pyo.Constraint(expr=m.sites.x[0] + m.sites.x[1] <= 1)
    m.sites.x[0].fix(1)
    m.sites.x[1].fix(level)
    answer = interface.solve(m)
    assert answer.status == status
    assert ("'apart'" in answer.message) == (status == "infeasible")


@pytest.mark.parametrize(
    "rule",
    [
        lambda m: pyo.Constraint.Infeasible,
        lambda m: sum(m.sites.x.values()) >= 4,
        lambda m: 2 * sum(m.sites.x.values()) == 5,
        lambda m: (m.two, m.sites.x[0], 1),
        lambda m: m.sites.x[0] - m.sites.x[0] >= 1,
        lambda m: spending(m) <= 8,
        lambda m: m.sites.entropy >= BEST_ENTROPY + 0.01,
    ],
)
def test_infeasible_models_keep_their_values(interface, rule):
    m = small_model()
    m.two = pyo.Param(initialize=2, mutable=True)
    m.impossible = pyo.Constraint(rule=rule)
    assert interface.solve(m).status == "infeasible"
    assert all(variable.value is None for variable in m.sites.x.values())


def test_a_row_that_counts_x_becomes_the_size():
    m = small_model(None)
    m.sites.x[0].fix(1)
    m.count = pyo.Constraint(expr=(-9, -2 * sum(m.sites.x.values()), -3))
    program = read_model(m).program
    assert (program.selections[0].min_size, program.selections[0].max_size) == (2, 4)
    assert program.row_names == ()


def test_deactivated_parts_do_not_count(interface):
    m = small_model()
    m.barred = pyo.Constraint(range(N), rule=lambda m, j: m.sites.x[j] == 0)
    m.barred.deactivate()
    m.extra = pyo.Block()
    m.extra.barred = pyo.Constraint(expr=m.sites.x[FAVOURITE] == 0)
    m.extra.goal = pyo.Objective(expr=spending(m))
    m.extra.one = pyo.SOSConstraint(var=m.sites.x, sos=1)
    m.spare = MESP(covariance=COVARIANCE, size=2)
    m.extra.deactivate()
    m.spare.deactivate()
    assert interface.solve(m).results.pool[0].selected == BEST
    assert m.spare.x[0].value is None
    m.barred[FAVOURITE].activate()
    interface.solve(m)
    assert m.sites.selected() == best(3, allowed=lambda s: FAVOURITE not in s)[0]


def test_a_deactivated_cardinality_frees_the_size(interface):
    m = small_model()
    m.sites.cardinality.deactivate()
    assert interface.solve(m).objective == pytest.approx(best(N)[1])


def test_variables_outside_the_solved_block(interface):
    m = pyo.ConcreteModel()
    m.spent, m.unused = pyo.Var(), pyo.Var(initialize=7)
    m.part = small_model()
    m.part.account = pyo.Constraint(expr=m.spent == spending(m.part))
    m.part.goal.expr -= 0.05 * m.spent
    m.elsewhere = pyo.Constraint(expr=m.spent <= 0)
    answer = interface.solve(m.part)
    assert answer.objective == pytest.approx(max(v - 0.05 * cost(s) for s, v in values(3).items()))
    assert m.spent.value == pytest.approx(cost(m.part.sites.selected()))
    assert m.unused.value == 7


def test_a_variable_with_a_zero_coefficient_gets_a_value(interface):
    m = small_model()
    m.y = pyo.Var(bounds=(2, 3))
    m.price = pyo.Param(initialize=0, mutable=True)
    m.goal.expr -= m.price * m.y
    interface.solve(m)
    assert (m.y.value, pyo.value(m.goal)) == (2, pytest.approx(BEST_ENTROPY))


def test_numpy_scalars_and_a_constant_in_a_minimised_objective(interface):
    m = small_model(np.int64(3))
    m.budget = pyo.Constraint(expr=np.float32(0.5) * spending(m) <= np.float64(7))
    m.goal.set_value(np.int32(10) - np.float64(2) * m.sites.entropy)
    m.goal.sense = pyo.minimize
    answer = interface.solve(m)
    expected = 10 - 2 * best(3, allowed=lambda s: cost(s) <= 14)[1]
    assert answer.objective == pytest.approx(expected) == pyo.value(m.goal)
    assert expected - 1e-5 <= answer.bound <= answer.objective


def test_entropy_is_found_inside_named_expressions_and_without_its_name(interface):
    m = small_model()
    m.half = pyo.Expression(expr=m.sites.entropy / 2)
    m.goal.set_value(m.half + m.half + m.sites.entropy.expr)
    assert interface.solve(m).objective == pytest.approx(2 * BEST_ENTROPY)


def test_minimising_entropy_is_solved(interface):
    m = small_model()
    m.goal.sense = pyo.minimize
    assert interface.solve(m).objective == pytest.approx(min(values(3).values()))


def test_an_unbounded_variable(interface):
    m = small_model()
    m.y = pyo.Var(domain=pyo.NonNegativeReals)
    m.goal.expr += m.y
    answer = interface.solve(m)
    assert (answer.status, answer.bound) == ("unbounded", math.inf)


def test_a_convex_nonlinear_term(interface):
    m = small_model()
    m.y = pyo.Var(bounds=(-50, 50))
    m.link = pyo.Constraint(expr=m.y == spending(m) - 12)
    m.goal.expr -= 0.02 * m.y**2
    answer = interface.solve(m)
    expected = max(v - 0.02 * (cost(s) - 12) ** 2 for s, v in values(3).items())
    assert (answer.status, answer.objective) == ("optimal", pytest.approx(expected, abs=1e-5))


def test_a_nonconvex_term_is_only_locally_optimal(interface):
    m = small_model()
    m.y = pyo.Var(bounds=(0, 10), initialize=1)
    m.goal.expr += pyo.sin(m.y)
    assert interface.solve(m).status == "locallyOptimal"


def either_end(m):
    m.either = Disjunction(expr=[[m.sites.x[FAVOURITE] == 0], [m.sites.x[OUTSIDER] == 1]])


def test_a_model_transformed_by_bigm(interface):
    m = small_model()
    either_end(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    interface.load(m, interface.solve(m, load_solutions=False).results)
    assert m.sites.selected() == best(3, allowed=lambda s: FAVOURITE not in s or OUTSIDER in s)[0]
    assert sum(disjunct.indicator_var.value for disjunct in m.either.disjuncts) == 1


def test_solving_changes_nothing_but_values(interface):
    def printed():
        for variable in m.component_data_objects(pyo.Var):
            if not variable.fixed:
                variable.value = None
            variable.stale = True
        text = io.StringIO()
        m.pprint(ostream=text)
        return text.getvalue()

    m = small_model((2, 4))
    m.y = pyo.Var(domain=pyo.Integers, bounds=(0, 20.5))
    m.useful = pyo.Expression(expr=2 * m.sites.entropy)
    m.budget = pyo.Constraint(expr=spending(m) - m.useful <= m.y)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.dual[m.budget] = 1.5
    m.sites.x[2].fix(1)
    before = printed()
    assert interface.solve(m).status == "optimal"
    assert printed() == before


def second_objective(m):
    m.thrift = pyo.Objective(expr=spending(m))


def two_blocks_without_objective(m):
    m.goal.deactivate()
    m.more = MESP(covariance=COVARIANCE, size=2)


def special_ordered_set(m):
    m.one = pyo.SOSConstraint(var=m.sites.x, sos=1)


def special_ordered_suffix(m):
    m.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.sosno[m.sites.x[0]] = 1


def logical_constraint(m):
    m.on = pyo.BooleanVar()
    m.logic = pyo.LogicalConstraint(expr=~m.on)


def foreign_function(m):
    m.magic = pyo.ExternalFunction(function=abs)
    m.limit = pyo.Constraint(expr=m.magic(m.sites.x[0]) <= 0)


def entropy_of_other_variables(m):
    m.y = pyo.Var(range(N))
    m.goal.set_value(m.sites.entropy_function(*m.y.values()))


def odd_domain(m):
    m.y = pyo.Var(domain=[1, 2, 5])
    m.goal.expr += m.y


def even_domain(m):
    m.y = pyo.Var(domain=pyo.RangeSet(0, 8, 2))
    m.goal.expr += m.y


def relaxed_x(m):
    m.sites.x[3].domain = pyo.UnitInterval


def no_block(m):
    m.goal.deactivate()
    m.sites.deactivate()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (second_objective, "2 active objectives \\('goal', 'thrift'\\)"),
        (two_blocks_without_objective, "'sites', 'more'.*no active objective"),
        (special_ordered_set, "SOSConstraint 'one'"),
        (special_ordered_suffix, "Suffix 'sosno'"),
        (either_end, "'either.*gdp\\.bigm"),
        (logical_constraint, "LogicalConstraint 'logic'"),
        (foreign_function, "constraint 'limit' calls the external function 'magic'"),
        (entropy_of_other_variables, "objective 'goal'.*other variables"),
        (odd_domain, "domain of 'y'"),
        (even_domain, "domain of 'y'"),
        (relaxed_x, "'sites.x\\[3\\]' must be binary"),
        (no_block, "no active MERSP"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(interface, spoil, message, tmp_path):
    m, log = small_model(), tmp_path / "earlier.log"
    log.write_text("kept")
    spoil(m)
    with pytest.raises(UnsupportedModelError, match=message):
        interface.solve(m, logfile=log)
    assert log.read_text() == "kept"


def test_an_abstract_model_is_refused(interface):
    with pytest.raises(UnsupportedModelError, match="create_instance"):
        interface.solve(pyo.AbstractModel())


@pytest.mark.parametrize("price", [math.nan, math.inf, None])
@pytest.mark.parametrize("rule", [lambda x, p: p * x <= 1, lambda x, p: x >= p])
def test_an_unusable_param_names_its_constraint(interface, rule, price):
    m = small_model()
    m.price = pyo.Param(mutable=True, domain=pyo.Any)
    m.budget = pyo.Constraint(expr=rule(m.sites.x[0], m.price))
    if price is not None:
        m.price = price
    with pytest.raises(InputError, match="constraint 'budget'"):
        interface.solve(m)
