import inspect
import itertools
import json
import pickle
import re
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_mersp import choose_network
from pyomo_mersp.cli.text import as_json
from pyomo_mersp.data import (
    DataWarning,
    demo_network,
    estimate_covariance,
    linear_predictor,
    read_data,
    read_stations,
)
from pyomo_mersp.errors import InputError
from pyomo_mersp_cli.parser import build_parser

TARGETS = ["Raven Crag", "Tansy Fen"]


def typed(name, value):
    flag = "--" + name.replace("_", "-")
    if value is True:
        return [flag]
    if isinstance(value, dict):
        return [f"{flag}={key}={item}" for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [f"{flag}={('-' if name == 'size' else ',').join(map(str, value))}"]
    return [f"{flag}={value}"]


def random_options(rng, sites):
    a, b, c = rng.permutation(sites).tolist()[:3]
    problems = [
        {"targets": TARGETS},
        {"mesp": True},
        {"criterion": "variance"},
        {"criterion": "variance", "targets": TARGETS, "max_error": 3.0},
        {"criterion": "variance", "fit_kernel": True, "smoothness": 1.5, "grid": (4, 3)},
        {"targets": TARGETS, "shrinkage": 0.1, "validate": True, "folds": 2, "resamples": 1},
    ]
    extras = {
        "include": [a],
        "exclude": [b, c],
        "budget": int(rng.integers(15, 60)),
        "min_distance": 25,
        "max_per_group": 2,
        "min_per_group": {"south-east": 1},
        "solutions": 2,
        "nugget": 0.02,
        "anomalies": True,
        "average": "week",
    }
    size = [3, (2, 4)][rng.integers(2)]
    return [
        {**problem, "size": size, **{k: v for k, v in extras.items() if rng.random() < 0.35}}
        for problem in problems
    ]


@pytest.mark.filterwarnings("ignore::pyomo_mersp.data.DataWarning")
@pytest.mark.parametrize("seed", range(2))
def test_the_call_and_the_command_agree(cli, files, seed):
    for options in random_options(np.random.default_rng(seed), list(files[0].columns[:8])):
        words = [word for item in options.items() for word in typed(*item)]
        run = cli("solve readings.csv --stations stations.csv --json", *words)
        assert run.out, run.err
        printed = run.json
        network = choose_network("readings.csv", stations="stations.csv", **options)
        answer = json.loads(as_json(network.answer))
        for field in ("notes", "warnings"):
            assert len(answer.pop(field)) == len(printed.pop(field))
        assert "--" not in answer["message"]
        for field in ("seconds", "message"):
            del answer[field], printed[field]
        assert answer == printed, options
        assert network.sites.to_dict("records") == printed["sites"]


def test_every_option_of_the_command_is_a_described_keyword():
    flags = set(vars(build_parser().parse_args(["solve", "x"])))
    keywords = set(inspect.signature(choose_network).parameters)
    outputs = {"json", "quiet", "save", "plot", "plot_tree", "plot_progress", "tree"}
    assert flags - keywords == {"command", "file", *outputs}
    assert keywords - flags == {"data", "rules", "tee"}
    assert keywords <= set(re.findall(r"\w+", choose_network.__doc__))
    with pytest.raises(TypeError, match=r"no argument 'budgit'\. Did you mean 'budget'"):
        choose_network("x", budgit=3)


def test_every_form_of_data_gives_one_network_and_prints_nothing(files, capsys):
    readings, stations = files
    data = read_data("readings.csv")
    estimate = estimate_covariance(data)
    forms = ["readings.csv", readings, readings.reset_index(), data, estimate, estimate.covariance]
    lists = itertools.cycle([stations, stations.set_index("id"), read_stations("stations.csv")])
    networks = [
        choose_network(form, stations=listed, targets=set(TARGETS), budget=np.int64(40))
        for form, listed in zip(forms, lists, strict=False)
    ]
    assert len({(tuple(n.selected), round(n.entropy, 7), n.status) for n in networks}) == 1
    assert tuple(capsys.readouterr()) == ("", "")
    choose_network(estimate, targets="Raven Crag", size=range(1, 3), tee=True)
    assert "optimal" in capsys.readouterr().out


def test_a_frame_keeps_its_own_labels(files):
    readings = files[0].set_axis(range(100, 112), axis=1)
    network = choose_network(readings, targets=111, include=np.array([100]), exclude=[], size=2)
    assert network.selected[0] == 100 and list(network.predict(readings)) == [111]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": None}, "with size=, or set a budget="),
        ({"budget": 5}, "budget= needs the stations' costs. Give stations= a"),
        ({"include": "--size"}, "include: there is no station '--size'"),
        ({"max_error": 1}, "max_error= does not apply without criterion='variance'"),
        ({"mesp": True}, "targets= does not apply with mesp=True"),
        ({"budget": "70"}, "budget= must be a number"),
        ({"min_distance": float("nan")}, "min_distance= must be a number"),
        ({"size": 2.5}, "size= must be a whole number"),
        ({"criterion": "varience"}, "criterion= must be 'entropy' or 'variance'"),
        ({"max_per_group": [1]}, "dict of them by group"),
        ({"targets": []}, "targets= is empty"),
        ({"rules": lambda m: m.goal.deactivate()}, "needs the objective as it is"),
    ],
)
def test_messages_name_keywords(files, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        choose_network("readings.csv", **{"targets": TARGETS, "size": 2, **options})


def test_a_doubt_is_one_warning_at_the_callers_line(files):
    with pytest.warns(DataWarning) as caught:
        network = choose_network(
            files[0].head(8),
            targets=TARGETS,
            size=2,
            shrinkage="none",
            nugget=0,
            node_limit=0,
            candidates=files[0].columns[:6],
        )
    assert [str(w.message) for w in caught] == network.warnings
    assert {w.filename for w in caught} == {__file__}
    assert "shrinkage=" in network.warnings[0] and "--" not in network.warnings[0]


def test_rules_add_any_constraint():
    free = choose_network(demo_network(), size=3)
    a, b, _ = free.selected

    def apart(model):
        model.apart = pyo.Constraint(expr=model.sites.x[a] + model.sites.x[b] <= 1)

    added = choose_network(demo_network(), size=3, rules=apart)
    returned = choose_network(
        demo_network(), size=3, rules=lambda m: m.sites.x[a] + m.sites.x[b] <= 1
    )
    assert added.selected == returned.selected == added.model.sites.selected()
    assert not {a, b} <= set(added.selected) and added.entropy < free.entropy
    none = choose_network(
        demo_network(), size=1, rules=lambda m: [m.sites.x[k] >= 1 for k in (a, b)]
    )
    assert (none.status, none.selected, len(none.sites)) == ("infeasible", None, 0)
    assert "a size of 1 and rules= together" in repr(none)
    with pytest.raises(InputError, match="no network to predict from"):
        none.predict(pd.DataFrame())


def test_it_predicts_scores_plots_and_pickles(files):
    past, later = files[0][:200], files[0][200:]
    later.to_csv("later.csv")
    rules = {"min_distance": 20, "max_per_group": 2, "stations": "stations.csv"}
    network = pickle.loads(pickle.dumps(choose_network(past, targets=TARGETS, size=3, **rules)))
    predictor = linear_predictor(estimate_covariance(past), network.selected, TARGETS)
    expected = predictor.predict(later)
    pd.testing.assert_frame_equal(network.predict(later[network.selected]), expected, atol=1e-5)
    error = np.sqrt(np.nanmean((expected - later[TARGETS]) ** 2))
    assert [network.score(later), network.score("later.csv")] == pytest.approx([error] * 2, 1e-5)
    assert network.targets["sd_after"].tolist() == pytest.approx(list(predictor.deviations), 1e-5)
    assert network.model.sites.selected() == network.results.pool[0].selected == network.selected
    assert "Proven optimal" in network.plot().get_title()
    with pytest.raises(InputError, match="readings at some of the targets"):
        network.score(later[network.selected])


def test_a_fitted_kernel_predicts_readings_where_there_were_none(files):
    readings, stations = files
    options = {"fit_kernel": True, "smoothness": 1.5, "targets": TARGETS, "size": 3}
    network = choose_network(readings.drop(columns=TARGETS), stations=stations, **options)
    assert network.predict(readings).mean().tolist() == pytest.approx([20, 20], abs=0.5)


def test_a_model_that_cannot_be_pickled_does_not_cost_the_network():
    def rules(model):
        model.one = pyo.Constraint(rule=lambda m: m.sites.x["Jetmere"] == 1)

    with pytest.warns(UserWarning, match="without its model"):
        stored = pickle.dumps(choose_network(demo_network(), size=2, rules=rules))
    assert "Jetmere" in pickle.loads(stored).selected


def test_the_report_is_the_commands_and_escapes_names(cli, files):
    name = "<b>A & B</b>"
    files[0].rename(columns={"Raven Crag": name}).to_csv("readings.csv")
    network = choose_network("readings.csv", targets=name, size=2)
    assert f"{network}\n" == cli("solve readings.csv --size 2 --targets", name).out
    html = network._repr_html_()
    assert "&lt;b&gt;A &amp; B" in html and "<b>" not in html and html.count("<table>") == 2


def test_weights_decide_the_variance(files):
    readings, stations = files
    weights = np.array([0, 0, 9, 0, 1, 0, 0, 30, 0, 1, 0, 2])
    matrix = estimate_covariance(readings).covariance.to_numpy()

    def left(pair):
        rows = matrix[list(pair)]
        explained = (rows * np.linalg.solve(rows[:, list(pair)], rows)).sum(axis=0)
        return np.average(matrix.diagonal() - explained, weights=weights)

    best = min(itertools.combinations(range(12), 2), key=left)
    question = {"criterion": "variance", "size": 2}
    network = choose_network(readings, stations=stations.assign(weight=weights), **question)
    assert network.selected == list(readings.columns[list(best)])
    assert (network.variance, network.bound) == pytest.approx((left(best),) * 2, rel=1e-4)
    assert network.sites["gain"].sum() == pytest.approx(left(()) - left(best))
    assert network.score(readings) == pytest.approx(network.error, rel=0.25)
    with pytest.warns(DataWarning, match="weights are not used"):
        patchy = stations.assign(weight=[None, *weights[1:]])
        unweighted = choose_network(readings, stations=patchy, **question)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        assert unweighted.variance == choose_network(readings, **question).variance


def test_importing_the_package_leaves_the_workflow_and_the_workflow_the_command_line():
    code = """
import sys, pyomo_mersp
assert not {"pandas", "pyomo_mersp.data", "pyomo_mersp.network"} & set(sys.modules)
assert "choose_network" in dir(pyomo_mersp) and pyomo_mersp.choose_network
assert not {"pandas", "pyomo_mersp.cli", "pyomo_mersp_cli"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
