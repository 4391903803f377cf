import multiprocessing
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import pytest

from pyomo_mersp.search.driver import executors
from tests.search.toy import ToyExplorer, assert_best, assert_tree_adds_up, solve_toy, toy_program

EXPLORER = ToyExplorer(toy_program())


class Counting(ToyExplorer):
    preparations = 0

    def prepare(self):
        Counting.preparations += 1
        return 0.0


class Failing(ToyExplorer):
    def evaluate(self, subproblem, link):
        raise ZeroDivisionError("on the worker")


class Forgetful(Executor):
    """Runs each task twice, on a worker that is replaced now and then."""

    tasks = 0

    def submit(self, function, task):
        self.tasks += 1
        if self.tasks % 7 == 0:
            executors._prepared.clear()
        function(task)
        future = Future()
        future.set_result(function(task))
        return future


@pytest.fixture
def threads():
    with ThreadPoolExecutor(3) as executor:
        yield executor


@pytest.mark.parametrize("tree_limit", [25, None])
def test_pool_and_tree_on_a_thread_pool(threads, tree_limit):
    result = solve_toy(executor=threads, solutions=5, tree_limit=tree_limit)
    assert_best(result, EXPLORER, 5)
    assert_tree_adds_up(result)
    assert len(result.tree) == (tree_limit or result.nodes)
    assert result.statistics["workers"] == 3


def test_process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        result = solve_toy(executor=executor, solutions=2)
    assert_best(result, EXPLORER, 2)
    assert_tree_adds_up(result)


def test_explorer_is_sent_and_prepared_once_and_small_subproblems_travel_together():
    program = toy_program(n=12, size=6)
    Counting.preparations = 0
    with ThreadPoolExecutor(1) as executor:
        statistics = solve_toy(program, Counting(program), executor=executor).statistics
    assert Counting.preparations == 2  # by the driver, and by the worker
    assert statistics["explorer_transfers"] == 2 < statistics["tasks"]
    assert statistics["task_subproblems"] > statistics["tasks"]


def test_replaced_workers_and_repeated_tasks():
    explorer = ToyExplorer(toy_program(), pause=0.0003)
    explorer.node_effort = 0.01  # many tasks
    result = solve_toy(explorer=explorer, executor=Forgetful(), solutions=3)
    assert result.statistics["explorer_transfers"] > 2
    assert_best(result, explorer, 3)
    assert_tree_adds_up(result)


def test_limits_and_resume(threads, tmp_path):
    options = {"executor": threads, "checkpoint": tmp_path / "run"}
    stopped = solve_toy(node_limit=57, **options)
    assert (stopped.termination, stopped.nodes) == ("node_limit", 57)
    stopped = solve_toy(explorer=ToyExplorer(toy_program(), pause=0.02), time_limit=0.1, **options)
    assert stopped.termination == "time_limit"
    assert stopped.bound >= EXPLORER.values.max()
    result = solve_toy(**options)
    assert_best(result, EXPLORER)
    assert_tree_adds_up(result)


def test_an_error_on_a_worker_reaches_the_caller(threads):
    with pytest.raises(ZeroDivisionError, match="on the worker"):
        solve_toy(explorer=Failing(toy_program()), executor=threads)
