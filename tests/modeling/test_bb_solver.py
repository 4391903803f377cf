import io
import json
import math
import pickle
import subprocess
import sys
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError

from pyomo_mersp.errors import IllConditionedError, InputError, OptionError
from pyomo_mersp.modeling.solvers import bb_solver
from pyomo_mersp.search import solve as search
from tests.modeling.plugin_support import (
    COVARIANCE,
    N,
    best,
    hard_model,
    small_model,
    values,
)


@pytest.fixture
def searches(monkeypatch):
    """(settings, warm starts) of every search."""
    calls, solve = [], search.solve

    def spy(program, settings, warm_starts):
        calls.append((settings, warm_starts))
        return solve(program, settings, warm_starts)

    monkeypatch.setattr(search, "solve", spy)
    return calls


@pytest.mark.parametrize("size", [0, 1, 3, N])
def test_optimum_and_both_bounds(interface, size, capsys):
    m = small_model(size)
    answer = interface.solve(m)
    subset, entropy = best(size)
    assert (answer.status, m.sites.selected()) == ("optimal", subset)
    assert answer.objective == pytest.approx(entropy, abs=1e-9)
    assert answer.objective <= answer.bound <= entropy + 2e-6
    assert sum(count for _, count in answer.results.tree.nodes("count")) == answer.results.nodes
    assert not m.sites.x[0].stale
    assert capsys.readouterr().out == ""


def test_units_do_not_change_the_answer(interface):
    units = np.random.default_rng(0).permutation(np.geomspace(1e-6, 1e6, N + 3))
    m = small_model(covariance=COVARIANCE * np.outer(units, units))
    assert interface.solve(m).objective == pytest.approx(best(3)[1], abs=1e-9)
    assert m.sites.selected() == best(3)[0]


def test_a_smooth_kernel_without_a_nugget_gets_the_remedy(interface):
    points = np.linspace(0, 1, 30)
    m = small_model(covariance=np.exp(-((points[:, None] - points) ** 2) / 0.2), targets=[15])
    with pytest.raises(IllConditionedError, match="nugget"):
        interface.solve(m)


def test_loading_can_wait(interface):
    m = small_model()
    results = interface.solve(m, load_solutions=False).results
    assert all(variable.value is None for variable in m.sites.x.values())
    interface.load(m, results)
    assert m.sites.selected() == best(3)[0]


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"time_limit": 0.05}, "maxTimeLimit"),
        ({"node_limit": 3}, "maxIterations"),
        ({"callback": lambda progress: progress.incumbent > -math.inf}, "userInterrupt"),
    ],
)
def test_an_early_stop_gives_a_subset_and_a_bound(interface, options, status):
    m = hard_model()
    answer = interface.solve(m, **options)
    assert answer.status == status
    assert len(m.sites.selected()) == 30
    assert pyo.value(m.goal) == pytest.approx(answer.objective)
    assert answer.objective < answer.bound < math.inf


@pytest.mark.parametrize("gap", [{"abs_gap": 1e3}, {"rel_gap": 1e2}])
def test_a_wide_gap_ends_the_search_with_an_honest_bound(interface, gap):
    answer = interface.solve(hard_model(), node_limit=1000, **gap)
    assert answer.status == "optimal"
    assert answer.bound > answer.objective + 0.1


def test_a_limit_without_a_feasible_point(interface):
    m = hard_model()
    weights = np.random.default_rng(0).uniform(1, 2, 70)
    m.exact = pyo.Constraint(expr=sum(w * m.sites.x[j] for j, w in enumerate(weights)) == 45.1)
    answer = interface.solve(m, time_limit=0)
    assert (answer.status, answer.objective, answer.results.pool) == ("maxTimeLimit", None, [])
    assert m.sites.x[0].value is None


def test_unbounded_names_the_subset(interface):
    mix = np.vstack([np.eye(4), [0, 1, 0, 1]])
    m = small_model(2, covariance=mix @ mix.T, labels=list("abcdt"), targets=["t"])
    answer = interface.solve(m)
    assert (answer.status, answer.bound, answer.objective) == ("unbounded", math.inf, None)
    assert "['b', 'd'] determines a target exactly" in answer.message


def test_tee_and_logfile_get_the_same_log(interface, tmp_path, capsys):
    interface.solve(small_model(), tee=True, logfile=tmp_path / "run.log")
    log = capsys.readouterr().out
    assert "optimal" in log.lower()
    assert (tmp_path / "run.log").read_text(encoding="utf-8") == log


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"thread": 2}, "no option 'thread'. Did you mean 'threads'"),
        ({"threads": 0}, "'threads' must be"),
        ({"threads": 1.5}, "'threads' must be"),
        ({"threads": True}, "'threads' must be"),
        ({"time_limit": -1}, "'time_limit' must be"),
        ({"time_limit": math.nan}, "'time_limit' must be"),
        ({"abs_gap": math.inf}, "'abs_gap' must be"),
        ({"solutions": 0}, "'solutions' must be"),
        ({"node_limit": "many"}, "'node_limit' must be"),
        ({"method": "fast"}, "'auto' or 'hnlp'"),
        ({"hnlp_strategy": "trace"}, "only with method='hnlp'"),
        ({"executor": 4}, "'executor' must be"),
        ({"callback": 4}, "'callback' must be"),
        ({"checkpoint": 4}, "'checkpoint' must be"),
        ({"tee": "loud"}, "'tee'"),
        ({"logfile": "no/such/folder/run.log"}, "cannot be written"),
        ({"logfile": "run", "checkpoint": "./run"}, "same file"),
    ],
)
def test_bad_options_are_errors(interface, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for spelling in (options, {"options": options}, {"solver_options": options}):
        with pytest.raises(OptionError, match=message):
            interface.solve(small_model(), **spelling)
    assert interface.solve(small_model()).status == "optimal"


def test_no_option_leaks_into_the_next_solve(interface, searches):
    m = small_model()
    interface.solve(m)
    interface.solve(m, timelimit=50, tee=io.StringIO(), options={"solutions": 3, "threads": 1})
    interface.solve(m)
    first, second, third = (settings for settings, _ in searches)
    assert (second.solutions, second.threads) == (3, 1)
    assert len(second.log_streams) == len(third.log_streams) + 1
    assert len(third.log_streams) == len(first.log_streams)
    assert replace(third, log_streams=()) == replace(first, log_streams=())


def test_standing_options_persist_and_yield_to_the_call(interface, searches):
    interface.solver.config.abs_gap = 0.25
    interface.solver.config.solver_options["solutions"] = 2
    interface.solve(small_model(), options={"solutions": 4}, abs_gap=None, tree_limit=None)
    interface.solve(small_model())
    seen = [(s.solutions, s.abs_gap, s.tree_limit) for s, _ in searches]
    assert seen == [(4, 1e-6, None), (2, 0.25, 1000)]


def test_legacy_spellings_of_options(searches):
    solver = pyo.SolverFactory("mersp_bb", options={"threads": 1})
    solver.options["solutions"] = 2
    solver.set_options("tree_limit=None rel_gap=0.5")
    solver.solve(small_model(), keepfiles=False, symbolic_solver_labels=True, warmstart=True)
    settings = searches[0][0]
    assert (settings.threads, settings.solutions, settings.tree_limit) == (1, 2, None)
    assert settings.rel_gap == 0.5


def test_switches_of_the_published_method_reach_it(interface, searches):
    options = {"method": "hnlp", "hnlp_phi": None, "hnlp_fixing": False, "hnlp_subproblems": "C"}
    assert interface.solve(small_model(), **options).objective == pytest.approx(best(3)[1])
    hnlp = searches[0][0].hnlp
    assert (hnlp.phi, hnlp.fixing, hnlp.subproblems, hnlp.psi) == (None, False, "C", True)


def test_reading_counts_towards_the_time_limit(interface, searches, monkeypatch):
    clock, read = bb_solver.time.perf_counter, bb_solver.read_model

    def slow_read(model):
        monkeypatch.setattr(bb_solver.time, "perf_counter", lambda: clock() + 400)
        return read(model)

    monkeypatch.setattr(bb_solver, "read_model", slow_read)
    interface.solve(small_model(), time_limit=1000)
    assert 0 < searches[0][0].time_limit < 600


def test_present_values_are_the_warm_start(interface, searches):
    m = small_model()
    m.sites.x[5] = m.sites.x[6] = 1
    interface.solve(m)
    interface.solve(m, warmstart=False)
    assert [np.flatnonzero(start).tolist() for start in searches[0][1]] == [[5, 6]]
    assert searches[1][1] == []
    assert m.sites.selected() == best(3)[0]


def test_the_pool_holds_the_best_feasible_subsets_and_loads_them(interface):
    m = small_model((2, 3))
    m.apart = pyo.Constraint(expr=m.sites.x[0] + m.sites.x[1] + m.sites.x[2] == 1)
    feasible = {s: v for s, v in values(2, 3).items() if len({0, 1, 2} & set(s)) == 1}
    ranked = sorted(feasible, key=feasible.get, reverse=True)[:12]
    pool = interface.solve(m, solutions=12).results.pool
    assert [tuple(entry.selected) for entry in pool] == ranked
    for entry, subset in zip(pool, ranked, strict=True):
        entry.load()
        assert tuple(m.sites.selected()) == subset
        assert entry.objective == entry.entropy == pytest.approx(feasible[subset])


def test_an_entry_is_not_loaded_over_a_fixed_variable_or_into_a_stranger(interface):
    m = small_model()
    entry = interface.solve(m, load_solutions=False).results.pool[0]
    m.sites.x[entry.selected[-1]].fix(0)
    with pytest.raises(InputError, match="is fixed at 0"):
        entry.load()
    assert m.sites.x[entry.selected[0]].value is None
    with pytest.raises(InputError, match="has no variable"):
        entry.load(pyo.ConcreteModel())


def test_results_pickle_without_the_model(interface):
    m = small_model()
    m.note = lambda: "a model that cannot be pickled"
    answer = interface.solve(m, load_solutions=False, solutions=2, tee=True, callback=lambda _: 0)
    copy = pickle.loads(pickle.dumps(answer.results))
    assert copy.pool == answer.results.pool
    assert (copy.nodes, copy.statistics) == (answer.results.nodes, answer.results.statistics)
    assert list(copy.tree.edges) == list(answer.results.tree.edges)
    copy.pool[1].load(m)
    assert m.sites.selected() == copy.pool[1].selected


def test_a_solver_pickles_with_its_options(interface):
    interface.solver.config.solver_options["solutions"] = 2
    assert len(pickle.loads(pickle.dumps(interface.solver)).solve(small_model()).pool) == 2
    assert len(deepcopy(interface.solver).solve(small_model()).pool) == 2


def test_legacy_results_print_write_and_load_after_pickling(tmp_path):
    m = small_model()
    results = pyo.SolverFactory("mersp_bb").solve(m, load_solutions=False)
    results.write(filename=str(tmp_path / "results.json"))
    written = json.loads((tmp_path / "results.json").read_text())
    assert written["Problem"][0]["Lower bound"] == pytest.approx(best(3)[1])
    assert "Termination condition: optimal" in str(results)
    assert results.solver.time == results.solver.wallclock_time
    m.solutions.load_from(pickle.loads(pickle.dumps(results)))
    assert m.sites.selected() == best(3)[0]


def test_new_interface_loads_displays_and_switches_solutions():
    m, text = small_model(), io.StringIO()
    results = NewSolverFactory("mersp_bb", solutions=2).solve(m)
    assert m.sites.selected() == best(3)[0]
    results.display(ostream=text)
    assert "convergenceCriteriaSatisfied" in text.getvalue()
    results.solution_loader.solution(1).load_vars()
    assert m.sites.selected() == results.pool[1].selected


def test_new_interface_raises_by_default_but_keeps_the_results():
    solver = NewSolverFactory("mersp_bb")
    with pytest.raises(NoOptimalSolutionError, match="node limit") as caught:
        solver.solve(hard_model(), node_limit=1)
    assert len(caught.value.results.pool[0].selected) == 30
    m = small_model(0)
    m.sites.x[0].fix(1)
    with pytest.raises(NoFeasibleSolutionError, match="infeasible"):
        solver.solve(m, raise_exception_on_nonoptimal_result=False)


def test_pyomo_solve_command(tmp_path):
    (tmp_path / "plan.py").write_text(
        "import pyomo.environ as pyo\n"
        "from pyomo_mersp import MESP\n"
        "model = pyo.ConcreteModel()\n"
        "model.sites = MESP(covariance=[[1, 0], [0, 3]], labels=['low', 'high'], size=1)\n"
        "model.goal = pyo.Objective(expr=model.sites.entropy, sense=pyo.maximize)\n"
    )
    command = [sys.executable, "-m", "pyomo.scripting.pyomo_main", "solve", "plan.py"]
    flags = ["--solver=mersp_bb", "--solver-options=threads=1", "--save-results=out.json"]
    subprocess.run([*command, *flags], cwd=tmp_path, check=True, capture_output=True)
    solution = json.loads((tmp_path / "out.json").read_text())["Solution"][1]
    assert solution["Variable"] == {"sites.x[high]": {"Value": 1}}
    assert solution["Objective"]["goal"]["Value"] == pytest.approx(math.log(3))
