"""Early ends. The explorers here block until released, so a stop that waited for them fails."""

import math
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from pyomo_mersp.numerics import clock
from tests.search.toy import ToyExplorer, assert_best, assert_tree_adds_up, solve_toy, toy_program


class Stuck(ToyExplorer):
    """At one step it does something, and then ignores `should_stop`."""

    def __init__(self, step, action):
        super().__init__(toy_program())
        self.step, self.action = step, action
        self.release, self.returned = threading.Event(), threading.Event()
        self.visits = 0

    def reach(self, step):
        if step == self.step:
            self.action()
            self.release.wait(20)
            self.returned.set()

    def prepare(self):
        self.reach("prepare")
        return 0.0

    def start(self, warm_starts, link):
        link.offer(self.solution(0))
        self.reach("start")
        return super().start(warm_starts, link)

    def evaluate(self, subproblem, link):
        self.visits += 1
        if self.visits == 20:
            self.reach("evaluate")
        return super().evaluate(subproblem, link)

    def check(self, result, termination):
        assert not self.returned.is_set()
        self.release.set()
        assert result.termination == termination
        assert result.bound >= self.values.max()
        assert bool(result.pool) == (self.step != "prepare")
        assert math.isfinite(result.bound) == (self.step == "evaluate")
        assert_tree_adds_up(result)


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture
def default_ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("step", ["prepare", "start", "evaluate"])
def test_ctrl_c(step, default_ctrl_c):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread only")
    explorer = Stuck(step, press_ctrl_c)
    explorer.check(solve_toy(explorer=explorer, threads=2), "interrupted")


@pytest.mark.parametrize("step", ["start", "evaluate"])
def test_time_limit_off_the_main_thread(step):
    explorer = Stuck(step, lambda: None)
    with ThreadPoolExecutor(1) as background:
        result = background.submit(solve_toy, explorer=explorer, time_limit=0.4).result()
    explorer.check(result, "time_limit")


def test_ctrl_c_that_ends_the_main_thread_stops_a_background_solve(monkeypatch):
    def note_uncaught_ctrl_c():
        monkeypatch.setattr(sys, "last_value", KeyboardInterrupt(), raising=False)

    explorer = Stuck("evaluate", note_uncaught_ctrl_c)
    with ThreadPoolExecutor(1) as background:
        explorer.check(background.submit(solve_toy, explorer=explorer).result(), "interrupted")
    assert solve_toy().termination == "optimal"


def test_no_time_still_gives_the_starting_bound():
    result = solve_toy(time_limit=0)
    assert (result.termination, result.nodes) == ("time_limit", 0)
    assert ToyExplorer(toy_program()).values.max() <= result.bound < math.inf


def test_compilation_does_not_count_towards_the_limit():
    class Compiling(ToyExplorer):
        def prepare(self):
            with clock.paused():
                time.sleep(0.35)

        def start(self, *arguments):
            with clock.paused():  # as for a bound that is compiled on first use
                time.sleep(0.35)
            return super().start(*arguments)

    program = toy_program(n=4, size=2)
    explorer = Compiling(program)
    result = solve_toy(program, explorer, time_limit=0.3)
    assert_best(result, explorer)
    assert result.statistics["compilation_seconds"] >= 0.6


@pytest.mark.parametrize("after", [0, 5])
def test_callback_stops_the_run(after):
    explorer = ToyExplorer(toy_program(), pause=0.01)
    result = solve_toy(explorer=explorer, callback=lambda progress: progress.nodes >= after)
    assert result.termination == "interrupted"
    assert "callback" in result.message
    assert (result.nodes > 0) == (after > 0)
    assert result.bound >= explorer.values.max()


def test_an_error_in_the_callback_reaches_the_caller():
    explorer = ToyExplorer(toy_program(), pause=0.01)
    with pytest.raises(ZeroDivisionError):
        solve_toy(explorer=explorer, callback=lambda progress: progress.nodes and 1 / 0)
