"""Whatever ends a run, the best solution so far reaches the user."""

import pickle
import subprocess
import sys
from concurrent.futures import CancelledError, Executor, Future

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_mersp import size_sweep
from pyomo_mersp.errors import ExecutorClosedError, SubsolverError
from pyomo_mersp.search.single_block.explorer import SingleBlockExplorer
from tests.modeling.plugin_support import best, hard_model, small_model


def explore_by(monkeypatch, action):
    monkeypatch.setattr(SingleBlockExplorer, "explore", lambda *arguments: action(arguments[-1]))


def raising(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize("source", ["explorer", "callback", "last callback"])
def test_an_error_carries_the_incumbent_and_leaves_the_model(interface, monkeypatch, source):
    m, fail = small_model(), raising(MemoryError("no room"))
    options = {
        "explorer": {},
        "callback": {"callback": fail},
        "last callback": {"callback": lambda progress: progress.share_done == 1 and fail()},
    }
    if source == "explorer":
        explore_by(monkeypatch, fail)
    with pytest.raises(MemoryError) as caught:
        interface.solve(m, **options[source])
    assert m.sites.x[0].value is None
    results = caught.value.results
    assert pickle.loads(pickle.dumps(results)).pool[0].selected == best(3)[0]
    interface.load(m, results)
    assert m.sites.selected() == best(3)[0]


@pytest.mark.parametrize("how", ["raises", "gives up"])
def test_a_failed_subsolver_costs_only_the_proof(interface, monkeypatch, how):
    explore = SingleBlockExplorer.explore

    def give_up(explorer, subproblem, allowance, link):
        link.leave_unproven(subproblem.bound, "HiGHS failed")
        return explore(explorer, subproblem, allowance, link)

    failing = raising(SubsolverError("HiGHS failed")) if how == "raises" else give_up
    monkeypatch.setattr(SingleBlockExplorer, "explore", failing)
    m = small_model()
    outcome = interface.solve(m)
    assert outcome.status in (["error"] if how == "raises" else ["other", "unknown"])
    assert "HiGHS failed" in outcome.message
    assert m.sites.selected() == best(3)[0] and outcome.bound > outcome.objective + 1e-3
    assert size_sweep(m, [3])[0].status == ("error" if how == "raises" else "unproven")


def test_a_sweep_keeps_the_sizes_that_it_has_solved():
    def fail_at_three(progress):
        return len(progress.selected) == 3 and 1 / 0

    with pytest.raises(ZeroDivisionError) as caught:
        size_sweep(small_model(), [2, 3, 4], callback=fail_at_three)
    two, three, four = caught.value.results
    assert (two.status, three.status, four.status) == ("optimal", "error", "interrupted")
    assert three.selected == best(3)[0] and "ZeroDivisionError" in three.message


class Closing(Executor):
    def submit(self, *_):
        future = Future()
        future.cancel()
        return future


def test_cancelled_tasks_are_explained():
    with pytest.raises(ExecutorClosedError, match="Keep it open") as caught:
        SolverFactory("mersp_bb").solve(small_model(), executor=Closing())
    assert isinstance(caught.value, CancelledError)
    assert caught.value.results.incumbent_objective == pytest.approx(best(3)[1])


def test_a_dask_client_that_is_closed_in_mid_run():
    distributed = pytest.importorskip("distributed")
    client = distributed.Client(
        processes=False,
        n_workers=1,
        threads_per_worker=1,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
    )

    def close(progress):
        if progress.nodes:
            client.close()

    with client, pytest.raises(ExecutorClosedError, match="closed") as caught:
        pyo.SolverFactory("mersp_bb").solve(hard_model(), executor=client, callback=close)
    problem = caught.value.results.problem
    assert 0 < problem.lower_bound < problem.upper_bound < float("inf")
    with pytest.raises(ExecutorClosedError):
        pyo.SolverFactory("mersp_bb").solve(hard_model(), executor=client)


LEAVES_A_THREAD_IN_HIGHS = """
import threading
import highspy, numpy as np
from tests.search.toy import ToyExplorer, solve_toy, toy_program

rng, solver = np.random.default_rng(0), highspy.Highs()
solver.setOptionValue("output_flag", False)
x = [solver.addBinary() for _ in range(50)]
for weights in rng.integers(100, size=(6, 50)).tolist():  # a market split, which takes hours
    solver.addConstr(sum(w * v for w, v in zip(weights, x)) == sum(weights) // 2)
inside = threading.Event()
solver.cbMipInterrupt.subscribe(lambda _: inside.set())

class Deaf(ToyExplorer):
    def evaluate(self, subproblem, link):
        solver.run()

result = solve_toy(explorer=Deaf(toy_program()), callback=lambda _: inside.is_set())
assert result.termination == "interrupted" and threading.active_count() == 2
"""


def test_a_thread_that_is_left_in_highs_does_not_abort_the_process():
    pytest.importorskip("highspy")
    command = [sys.executable, "-c", LEAVES_A_THREAD_IN_HIGHS]
    child = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert (child.returncode, child.stderr) == (0, "")
