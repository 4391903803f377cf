import itertools
import pickle
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy.optimize import minimize_scalar

from pyomo_mersp import MERSP
from pyomo_mersp.errors import UnsupportedModelError
from pyomo_mersp.modeling.reading.reader import read_model
from pyomo_mersp.numerics import ipopt
from pyomo_mersp.search.settings import Settings
from pyomo_mersp.search.solve import make_explorer
from tests.search.general.test_random_models import force
from tests.support import mersp_pair, random_covariance, subset_values


class Case:
    """A block, a variable y, and a load that depends on the selection."""

    def __init__(self, seed=0, n=6, size=3, bounds=(0, None)):
        rng = np.random.default_rng(seed)
        covariance = random_covariance(rng, n + 2)
        self.entropies = subset_values(*mersp_pair(covariance, n), size)
        self.loads = rng.uniform(0.1, 1, n)
        m = self.model = pyo.ConcreteModel()
        m.sites = MERSP(covariance=covariance, targets=[n, n + 1], size=size)
        m.y = pyo.Var(bounds=bounds)
        m.demand = pyo.Expression(expr=sum(self.loads[j] * m.sites.x[j] for j in range(n)))

    def solve(self, goal, **options):
        self.model.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
        self.results = pyo.SolverFactory("mersp_bb").solve(self.model, options=options)
        return str(self.results.solver.termination_condition)

    def assert_best(self, value_of):
        """`value_of(entropy, load)` is the best objective of a subset, worked out by hand."""
        values = [value_of(e, self.loads[list(s)].sum()) for s, e in self.entropies.items()]
        found = [entry.objective for entry in self.results.pool]
        assert found == pytest.approx(sorted(values, reverse=True)[: len(found)], abs=2e-6)
        assert pyo.value(self.model.goal) == pytest.approx(found[0], abs=1e-7)


def quadratic_cost(m):
    m.cover = pyo.Constraint(expr=m.y >= m.demand)
    return m.sites.entropy - 0.3 * m.y**2, lambda e, load: e - 0.3 * load**2


def logarithmic_benefit(m):
    m.budget = pyo.Constraint(expr=m.y + m.demand <= 3.1)
    return m.sites.entropy + pyo.log(
        m.y + 0.0 * m.sites.x[0]
    ), lambda e, load: e + np.log(3.1 - load)


def implicit_domain(m):
    goal = m.sites.entropy + pyo.log(m.y - 10 * m.demand) - m.y
    return goal, lambda e, load: e - 10 * load - 1


def disc(m):
    m.z = pyo.Var()
    m.disc = pyo.Constraint(expr=m.y**2 + m.z**2 <= m.demand - 1.2)
    return (
        m.sites.entropy + m.y - m.z,
        lambda e, load: e + np.sqrt(2 * (load - 1.2)) if load >= 1.2 else -np.inf,
    )


def saturating_entropy(m):
    m.fixed = pyo.Constraint(expr=m.y == 1)
    goal = m.y - pyo.exp(-m.sites.entropy) - 0.2 * m.demand
    return goal, lambda e, load: 1 - np.exp(-e) - 0.2 * load


def convex_once_chosen(m):
    goal = m.sites.entropy + m.demand * m.y - m.y**2
    return goal, lambda e, load: e + load**2 / 4


def product_of_choices(m):
    return m.sites.entropy * m.demand, lambda e, load: e * load


def integer_batches(m):
    m.k = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.cover = pyo.Constraint(expr=m.y + 0.5 * m.k >= m.demand)
    return (
        m.sites.entropy - 0.2 * m.k - m.y**2,
        lambda e, load: max(e - 0.2 * k - max(load - 0.5 * k, 0) ** 2 for k in range(8)),
    )


def disjunction(m):
    m.y.setub(3)
    m.mode = Disjunction(expr=[[m.y**2 <= m.demand], [m.y <= 2, m.demand <= 1.3]])
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    return m.sites.entropy + m.y, lambda e, load: e + max(np.sqrt(load), 2 * (load <= 1.3))


CONVEX = [
    quadratic_cost,
    logarithmic_benefit,
    implicit_domain,
    disc,
    saturating_entropy,
    convex_once_chosen,
    product_of_choices,
    integer_batches,
    disjunction,
]


@pytest.mark.parametrize(("build", "seed"), list(itertools.product(CONVEX, range(2))))
def test_convex_remainders_are_solved_globally(build, seed, monkeypatch):
    if seed % 2:
        force(monkeypatch, "lp")
    case = Case(seed, n=5)
    goal, value_of = build(case.model)
    assert case.solve(goal, solutions=1 + seed % 2) == "optimal"
    case.assert_best(value_of)


def test_tangents_spare_most_subsets_an_ipopt_solve():
    case = Case(n=14, size=5)
    goal, value_of = quadratic_cost(case.model)
    assert case.solve(goal) == "optimal"
    case.assert_best(value_of)
    assert case.results.statistics["IPOPT solves"] < len(case.entropies) / 50


@pytest.mark.parametrize(("declared", "status"), [(False, "locallyOptimal"), (True, "optimal")])
def test_unrecognised_convexity_is_local_unless_declared(declared, status):
    case = Case(n=4, bounds=(-3, 3))
    m = case.model
    goal = m.sites.entropy - pyo.cosh(m.y - m.demand) - m.y
    assert case.solve(goal, assume_convex=declared) == status
    inner = minimize_scalar(lambda u: np.cosh(u) + u).fun
    case.assert_best(lambda e, load: e - inner - load)


def test_a_nonconvex_remainder_is_not_left_at_a_stationary_start():
    case = Case(n=4, bounds=(-1, 1))
    assert case.solve(case.model.sites.entropy + case.model.y**2) == "locallyOptimal"
    case.assert_best(lambda e, _: e + 1)


def test_a_convex_contradiction_is_proven():
    case = Case(n=4)
    case.model.small = pyo.Constraint(expr=pyo.exp(case.model.y) + case.model.demand <= 1.1)
    assert case.solve(case.model.sites.entropy) == "infeasible"


def test_a_nonconvex_contradiction_is_not_called_proven():
    case = Case(n=4)
    case.model.large = pyo.Constraint(expr=pyo.sin(case.model.y) >= 2)
    case.solve(case.model.sites.entropy)
    assert not case.results.pool
    assert "local" in case.results.solver.termination_message.lower()


def test_an_unbounded_remainder():
    case = Case(n=4)
    case.model.z = pyo.Var()
    case.model.cup = pyo.Constraint(expr=pyo.exp(-case.model.y) <= case.model.z)
    assert case.solve(case.model.sites.entropy + case.model.y - case.model.z) == "unbounded"


def test_a_supremum_that_ipopt_mistakes_for_an_optimum_is_not_reported():
    case = Case(n=4, bounds=(1, None))
    assert case.solve(case.model.sites.entropy + pyo.log(case.model.y)) not in (
        "optimal",
        "unbounded",
    )
    assert case.results.pool
    assert case.results.problem.upper_bound == np.inf
    assert re.search("'goal'.*finite bounds", case.results.solver.termination_message)


@pytest.mark.parametrize("claim", ["optimal", "infeasible", "error"])
def test_wrong_answers_from_ipopt_do_not_change_the_result(claim, monkeypatch):
    def give_up(nlp, start, *_):
        return ipopt.NlpResult(claim, "", start.clip(nlp.lower, nlp.upper), 0.0, None, None, 0)

    monkeypatch.setattr(ipopt, "maximise", give_up)
    case = Case(n=4)
    goal, value_of = quadratic_cost(case.model)
    assert case.solve(goal) == "optimal"
    case.assert_best(value_of)


@pytest.mark.parametrize("shape", ["separable", "norm"])
def test_many_free_variables_are_bounded_over_their_whole_domain(shape):
    case, n = Case(n=4), 16
    m = case.model
    m.w = pyo.Var(range(n))
    m.total = pyo.Constraint(expr=sum(m.w.values()) >= n + m.demand)
    squares = sum((w - 1) ** 2 for w in m.w.values())
    m.above = pyo.Constraint(expr=(squares if shape == "separable" else pyo.sqrt(squares)) <= m.y)
    assert case.solve(m.sites.entropy - m.y) == "optimal"
    case.assert_best(lambda e, load: e - (load**2 / n if shape == "separable" else load / 4))


def test_a_kink_is_refused_by_name():
    case = Case()
    case.model.kink = pyo.Constraint(expr=abs(case.model.y - 1) <= case.model.demand)
    with pytest.raises(UnsupportedModelError, match="'kink'"):
        case.solve(case.model.sites.entropy)


def program_with(radius, power=2):
    m = Case().model
    m.radius = pyo.Param(initialize=radius, mutable=True)
    m.disc = pyo.Constraint(expr=m.radius * m.y**power <= m.demand)
    return read_model(m).program


def test_the_fingerprint_follows_the_functions_and_survives_pickling():
    explorer = make_explorer(program_with(1.0), Settings())
    copy = pickle.loads(pickle.dumps(explorer))._model.program
    assert copy.remainder.fingerprint() == program_with(1.0).remainder.fingerprint()
    assert copy.remainder.fingerprint() != program_with(1.0 + 1e-12).remainder.fingerprint()
    assert copy.remainder.fingerprint() != program_with(1.0, power=4).remainder.fingerprint()


def test_a_variable_that_the_selection_defines_is_a_constant_to_convexity():
    case = Case(bounds=(None, None))
    m = case.model
    m.gain, m.net = pyo.Var(), pyo.Var()
    m.gained = pyo.Constraint(expr=m.gain == m.sites.entropy)
    m.netted = pyo.Constraint(expr=2 * m.net == m.gain - m.demand)
    assert case.solve(m.gain**3 + m.net * m.y - m.y**2, solutions=3) == "optimal"
    case.assert_best(lambda e, load: e**3 + (e - load) ** 2 / 16)


def test_a_variable_that_the_selection_leaves_free_is_not():
    case = Case(bounds=(0, 1))
    m = case.model
    m.other = pyo.Var(bounds=(0, 5))
    m.shared = pyo.Constraint(expr=m.y + m.other == m.demand)
    assert case.solve(m.sites.entropy + m.y**3) == "locallyOptimal"


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("sign", [1, -1])
def test_decimals_that_cancel_leave_a_variable_at_zero(domain, sign):
    case = Case(bounds=(0, None))
    m, tenths = case.model, np.array([1, 2, -3, 7, -4, 3])
    m.y.domain = domain
    m.balance = pyo.Constraint(
        expr=0.1 * m.y == sum(sign * k / 10 * m.sites.x[j] for j, k in enumerate(tenths))
    )
    m.level = pyo.Constraint(expr=m.y**2 <= 0)
    assert case.solve(m.sites.entropy + pyo.sqrt(m.y), solutions=5) == "optimal"
    expected = [e for s, e in case.entropies.items() if tenths[list(s)].sum() == 0]
    assert sorted(entry.objective for entry in case.results.pool) == pytest.approx(sorted(expected))
