"""OptimalDesign as a Pyomo block, and its errors."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from benchmarks.designs import quadratic
from pyomo_mersp import MERSP, OptimalDesign, TargetVariance
from pyomo_mersp.data import inverse_problem_covariance
from pyomo_mersp.errors import IllConditionedError, InputError, UnsupportedModelError
from tests.search.design.support import model_of, solve, status

LINE = quadratic(5, 1)  # 1, t and t^2 at -1, -0.5, 0, 0.5 and 1
FRAME = pd.DataFrame(LINE, index=list("abcde"), columns=["level", "slope", "bend"])
MATRICES = {label: np.outer(row, row) for label, row in zip("abcde", LINE, strict=True)}
ENTRIES = FRAME.stack().to_dict()


@pytest.mark.parametrize(
    "data",
    [
        {"regressors": FRAME},
        {"regressors": ENTRIES},
        {"regressors": LINE.tolist(), "labels": list("abcde")},
        {"regressors": np.vstack([LINE, LINE]), "groups": list("abcde") * 2, "noise": 2},
        {"regressors": lambda m: 3 * FRAME, "noise": dict.fromkeys("edcba", 9)},
        {"information": MATRICES},
        {"information": np.array(list(MATRICES.values())), "labels": list("abcde")},
    ],
)
def test_every_form_gives_the_textbook_design(data):
    m = model_of(**data, size=6, repeats=6)
    results = solve(m)
    assert m.b.selected() == results.pool[0].selected == list("aaccee")
    assert pyo.value(m.b.entropy) == pytest.approx(np.log(32))
    assert m.b.x["a"].value == 2


@pytest.mark.parametrize("targets", [None, FRAME.iloc[::2, ::-1]])
def test_a_and_i_optimality(targets):
    m = model_of(regressors=FRAME, size=12, repeats=12, criterion="variance", targets=targets)
    found = solve(m).pool[0]
    counts, variance = ([3, 6, 3], 2 / 9) if targets is None else ([4, 4, 4], 1 / 4)
    assert [found.selected.count(label) for label in "ace"] == counts
    assert found.variance == pytest.approx(variance) == pyo.value(m.b.variance)


@pytest.mark.parametrize(
    "prior",
    [
        [1, 4, 9],
        np.diag([1, 4, 9]),
        {"bend": 9, "level": 1, "slope": 4},
        pd.Series({"bend": 9, "level": 1, "slope": 4}),
    ],
)
def test_forms_of_the_prior(prior):
    found = solve(model_of(regressors=FRAME, prior=prior, size=1)).pool[0]
    assert found.entropy == pytest.approx(np.log(15))


def test_runs_already_made_and_repeats_by_label():
    m = model_of(information=MATRICES, repeats={"a": 1, "b": 1, "c": 0, "d": 3, "e": 1}, size=5)
    m.b.x["b"].fix(1)
    solve(m)
    assert m.b.selected() == list("abdde")


def test_groups_and_their_noise_are_matched_to_the_rows_by_label():
    groups = pd.Series({"e": "ends", "c": "ends", "b": "inner", "d": "inner", "a": "ends"})
    noise = pd.Series({"b": 7, "d": 7, "a": 1, "c": 2, "e": 4})
    found = solve(model_of(regressors=FRAME, groups=groups, noise=noise, size=1)).pool[0]
    assert found.selected == ["ends"]
    assert found.entropy == pytest.approx(np.log(4 / 8))


@pytest.mark.parametrize(
    ("rows", "ceiling", "runs"), [([[1]], 1 / 900_000.5, 900_001), (LINE, 1e-4, 26_667)]
)
def test_the_fewest_runs_that_are_accurate_enough(rows, ceiling, runs):
    """The best variance of N runs on the line is 8 / (3 N)."""
    m = model_of(regressors=rows, repeats=10**6, criterion="variance")
    m.accurate = pyo.Constraint(expr=m.b.variance <= ceiling)
    m.runs = pyo.Objective(expr=sum(m.b.x.values()))
    assert status(solve(m, node_limit=200)) == "optimal"
    assert pyo.value(m.runs) == runs


def test_a_prior_lost_in_rounding_is_refused_only_where_it_matters():
    data = {"regressors": LINE + 0.1, "criterion": "variance", "targets": LINE[1] + 0.1}
    assert solve(model_of(**data, prior=1e18, size=1)).pool[0].variance == pytest.approx(1)
    with pytest.raises(IllConditionedError, match="prior is too wide"):
        solve(model_of(**data, prior=1e40, size=1))
    found = solve(model_of(regressors=LINE, prior=1e40, size=3)).pool[0]
    assert found.entropy == pytest.approx(np.log(4e120))


@pytest.mark.parametrize("seed", range(3))
def test_a_root_whose_steps_never_converge_is_branched(seed):
    rng = np.random.default_rng(seed)
    rows, costs = rng.normal(size=(8, 6)), rng.uniform(1, 2, 8)
    m = model_of(regressors=rows, prior=1e19, size=2)
    m.budget = pyo.Constraint(expr=costs @ list(m.b.x.values()) <= 3)
    results = solve(m, time_limit=20)
    pairs = [[i, j] for i in range(8) for j in range(i) if costs[i] + costs[j] <= 3]
    best = max(np.linalg.slogdet(1e19 * rows[pair] @ rows[pair].T)[1] for pair in pairs)
    assert status(results) == "optimal"
    assert results.pool[0].entropy == pytest.approx(best)


def test_an_indexed_block_in_an_abstract_model():
    m = pyo.AbstractModel()
    m.runs = pyo.Param(["few", "many"], initialize={"few": 3, "many": 6}, mutable=True)
    information = {"few": MATRICES, "many": {k: 2 * f for k, f in MATRICES.items()}}
    m.b = OptimalDesign(["few", "many"], information=information, size=m.runs, repeats=3)
    m.goal = pyo.Objective(rule=lambda m: -m.b["few"].entropy - m.b["many"].entropy)
    m = m.create_instance()
    assert solve(m).pool[0].entropy == pytest.approx({"b[few]": np.log(4), "b[many]": np.log(256)})
    m.runs["many"] = 9
    assert solve(m).pool[0].selected == {"b[few]": list("ace"), "b[many]": list("aaaccceee")}


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_is_solved_on_its_own(copy):
    m = model_of(regressors=FRAME, size=6, repeats=2)
    other = copy(m)
    pickle.loads(pickle.dumps(solve(other))).pool[0].load(other)
    assert other.b.selected() == list("aaccee")
    assert m.b.x["a"].value is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": 2}, "No design of size 2 has full rank.*at least 3 runs"),
        ({"regressors": FRAME.assign(twin=2 * FRAME.slope)}, "'slope', 'twin' cannot be told"),
        ({"regressors": FRAME.assign(idle=0)}, "nothing depends on the parameter 'idle'"),
        ({"regressors": FRAME.replace(0.5, np.nan)}, r"nan \(row 'd', column 'slope'\)"),
        ({"regressors": LINE[0]}, "must be a matrix"),
        ({"regressors": None}, "needs regressors= or information="),
        ({"regressors": None, "information": {"a": np.diag([1, -1])}}, "'a' is not positive semi"),
        ({"regressors": None, "information": [[[1, 0], [1, 1]]]}, "0 is not symmetric"),
        ({"regressors": None, "information": [np.eye(2), np.eye(3)]}, r"shape \(3, 3\)"),
        ({"regressors": None, "information": np.array(1.0)}, "must be a dict or a list"),
        ({"regressors": None, "information": [np.ones((2, 2))]}, "told apart.*regressors= may"),
        (
            {"regressors": np.vstack([LINE, 0.3 * LINE]), "groups": list("abcde") * 2, "size": 2},
            "No design of size 2 has full rank.*at least 3 runs",
        ),
        ({"groups": [1, 2]}, "one for each of 5 rows"),
        ({"regressors": 1e-170 * LINE, "criterion": "variance"}, "Rescale the parameters"),
        ({"repeats": np.inf}, "For no limit, give the size"),
        ({"noise": np.inf}, "positive and finite"),
        ({"noise": 0}, "must be positive"),
        ({"noise": [1, 2]}, "one for each row"),
        ({"repeats": 1.5}, "whole numbers"),
        ({"repeats": {"a": 1}}, "no entry for 'b'"),
        ({"size": 6}, "from 0 to 5"),
        ({"prior": [1, 1]}, "3 parameters"),
        ({"prior": -1}, "cannot be negative"),
        ({"criterion": "D"}, "'entropy' .D-optimality."),
        ({"targets": LINE}, "for criterion='variance'"),
        ({"criterion": "variance", "targets": np.eye(2)}, "2 columns, for 3 parameters"),
        ({"repeat": 2}, "Did you mean 'repeats'"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        model_of(**{"regressors": FRAME, "size": 3} | change)


def test_what_cannot_be_honoured_is_refused():
    m = model_of(regressors=FRAME, size=4, repeats=2, criterion="variance")
    with pytest.raises(InputError, match="cannot be assigned"):
        m.b.prior = 2
    with pytest.raises(UnsupportedModelError, match="is an OptimalDesign"):
        solve(m, method="hnlp")
    m.floor = pyo.Constraint(expr=m.b.variance >= 1)
    with pytest.raises(UnsupportedModelError, match="floor"):
        solve(m)
    m.b.x["a"].setub(3)
    with pytest.raises(UnsupportedModelError, match="more repeats"):
        solve(m)


def test_rules_that_leave_only_singular_designs_are_infeasible():
    m = model_of(regressors=FRAME, size=4, repeats=4)
    m.only_the_ends = pyo.Constraint(expr=m.b.x["a"] + m.b.x["e"] == 4)
    assert status(solve(m)) == "infeasible"


@pytest.mark.filterwarnings("ignore:This covariance may be ill-conditioned")
@pytest.mark.parametrize("block", [MERSP, TargetVariance])
@pytest.mark.parametrize("prior", [1e2, 1e4, 1e8])
def test_a_wide_prior_never_gets_a_nugget(block, prior):
    rows = np.random.default_rng(0).uniform(size=(12, 3)) * [1, 3, 2000]
    joint, m = inverse_problem_covariance(rows, prior, noise=1), pyo.ConcreteModel()
    try:
        m.b = block(covariance=joint, targets=joint.targets, size=5)
        results = solve(m)
        message = "OptimalDesign" if status(results) == "optimal" else str(results.solver.message)
    except InputError as error:
        message = str(error)
    assert "OptimalDesign" in message
    assert "nugget" not in message
    assert status(solve(model_of(regressors=rows, prior=prior, size=5))) == "optimal"


def test_a_wide_prior_is_pointed_out_and_a_bare_matrix_gets_both_remedies():
    with pytest.warns(UserWarning, match="Use OptimalDesign"):
        joint = inverse_problem_covariance(LINE, prior=1e10, noise=1)
    m = pyo.ConcreteModel()
    m.b = MERSP(covariance=joint.matrix, targets=[5, 6, 7], size=3)
    with pytest.raises(IllConditionedError, match="wide prior, use OptimalDesign"):
        solve(m)


def test_masked_entries_are_not_used():
    jacobian = np.ma.masked_equal([[1.0, 0.0], [1.0, 1.0], [1.0, -999.0]], -999.0)
    with pytest.raises(InputError, match="NaN"):
        pyo.ConcreteModel().plan = OptimalDesign(regressors=jacobian, size=2)
