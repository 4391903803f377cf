import dataclasses
import io
import itertools
import math
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pyomo_mersp.problem.program import Solution
from pyomo_mersp.search.driver import run, state
from pyomo_mersp.search.driver.frontier import Frontier, OpenNode
from pyomo_mersp.search.driver.pool import Pool
from pyomo_mersp.search.driver.progress import HISTORY_LIMIT, History, Milestone
from pyomo_mersp.search.explorer import Evaluation, Subproblem
from pyomo_mersp.search.settings import Settings
from tests.search.toy import ToyExplorer, assert_best, solve_toy, toy_program


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("solutions", [1, 7])
def test_pool_agrees_with_brute_force(threads, solutions):
    for seed in range(8):
        program = toy_program(seed, n=9, size=seed + 1)
        explorer = ToyExplorer(program, slack=0.02 * seed)
        result = solve_toy(program, explorer, threads=threads, solutions=solutions)
        assert_best(result, explorer, solutions)
        assert len({solution.values.tobytes() for solution in result.pool}) == solutions


def test_pool_holds_every_subset_when_there_are_too_few():
    result = solve_toy(toy_program(n=4, size=2), solutions=10)
    assert (result.termination, len(result.pool)) == ("optimal", 6)
    assert "only 6 feasible" in result.message


def test_pool_keeps_the_best_point_of_each_subset_and_all_ties():
    pool = Pool(toy_program(n=2, size=1), Settings(solutions=2, abs_gap=0.1))
    for objective in (1.0, 3.0, 2.0, math.nan, -math.inf):
        pool.offer(Solution(objective, np.array([1.0, 0.0, objective])))
    assert [solution.objective for solution in pool.solutions()] == [3.0]
    assert pool.cutoff == -math.inf
    pool.offer(Solution(3.0, np.array([0.0, 1.0, 0.0])))
    assert len(pool) == 2
    assert pool.cutoff == pytest.approx(3.09)


@pytest.mark.parametrize("gap", [{"abs_gap": 0.3}, {"rel_gap": 0.25}])
def test_bound_covers_what_a_loose_gap_discards(gap):
    missed = 0
    for seed in range(12):
        program = toy_program(seed)
        explorer = ToyExplorer(program, slack=0.0)
        worst = np.argsort(explorer.values)[-3]
        settings = Settings(threads=1, **gap)
        result = run.run_search(program, settings, explorer, [explorer.choices[worst]])
        found = result.pool[0].objective
        assert explorer.values.max() <= result.bound
        assert result.bound - found <= max(settings.abs_gap, settings.rel_gap * found)
        missed += found < explorer.values.max()
    assert missed


@pytest.mark.parametrize("threads", [1, 4])
def test_node_limit_is_met_exactly_with_a_valid_bound(threads):
    explorer = ToyExplorer(toy_program())
    for limit in (0, 1, 2, 7, 100):
        result = solve_toy(node_limit=limit, threads=threads)
        assert (result.termination, result.nodes) == ("node_limit", limit)
        assert explorer.values.max() <= result.bound < math.inf


def test_a_search_that_ends_on_its_node_limit_is_optimal():
    assert solve_toy(node_limit=solve_toy().nodes).termination == "optimal"


def test_bound_falls_as_the_search_goes_on():
    bounds = [solve_toy(node_limit=limit).bound for limit in (1, 30, 120, 300)]
    assert all(later < earlier for earlier, later in itertools.pairwise(bounds))


def test_runs_on_one_thread_repeat_whatever_is_recorded():
    first, second = solve_toy(tree_limit=None), solve_toy(tree_limit=None)
    assert list(first.tree.nodes(data=True)) == list(second.tree.nodes(data=True))
    assert solve_toy(tree_limit=0).statistics == first.statistics


def test_frontier_stays_small_over_its_capacity(monkeypatch):
    sizes = []

    class Watched(Frontier):
        def pop(self):
            sizes.append(len(self))
            return super().pop()

    monkeypatch.setattr(state, "Frontier", Watched)
    monkeypatch.setattr(state, "LONGEST_SLICE", 0.0)
    monkeypatch.setattr(state, "frontier_capacity", lambda positions: 10)
    explorer = ToyExplorer(toy_program(), slack=5.0)
    assert_best(solve_toy(explorer=explorer), explorer)
    assert 10 < max(sizes) <= 10 + 10


def test_frontier_serves_the_best_bound_and_among_equals_the_newest():
    frontier = Frontier(capacity=3)
    frontier.extend(OpenNode(Subproblem(b"", b), i) for i, b in enumerate([2.0, 1.0, 2.0, 0.0]))
    assert [frontier.pop().tree_node for _ in range(4)] == [3, 2, 0, 1]


class Barren(ToyExplorer):
    def evaluate(self, subproblem, link):
        return Evaluation("infeasible")


class Unbounded(ToyExplorer):
    def solution(self, row):
        return super().solution(row)._replace(objective=math.inf if row == 3 else 0.0)


def test_infeasible():
    result = solve_toy(explorer=Barren(toy_program()))
    assert (result.termination, result.pool, result.bound) == ("infeasible", (), -math.inf)


def test_unbounded_shows_the_point():
    explorer = Unbounded(toy_program())
    result = solve_toy(explorer=explorer, solutions=3)
    assert (result.termination, result.bound) == ("unbounded", math.inf)
    assert [list(s.values[:-1]) for s in result.pool] == [list(explorer.choices[3])]


@pytest.mark.parametrize(
    ("kind", "ending"), [(ToyExplorer, "locally_optimal"), (Barren, "locally_infeasible")]
)
def test_a_local_search_claims_no_bound(kind, ending):
    explorer = kind(toy_program())
    explorer.proves_global = False
    result = solve_toy(explorer=explorer)
    assert result.termination == ending
    assert result.bound == result.statistics["root_bound"] == math.inf


def test_a_bound_of_nan_prunes_nothing():
    class Confused(ToyExplorer):
        def evaluate(self, subproblem, link):
            return dataclasses.replace(super().evaluate(subproblem, link), bound=math.nan)

    explorer = Confused(toy_program())
    assert_best(solve_toy(explorer=explorer), explorer)


def test_threads_make_progress_when_every_cut_loses_a_node():
    class Fragile(ToyExplorer):
        def evaluate(self, subproblem, link):
            time.sleep(0.0005)
            return Evaluation("open") if link.should_stop() else super().evaluate(subproblem, link)

    program = toy_program(n=7, size=3)
    explorer = Fragile(program)
    assert_best(solve_toy(program, explorer, threads=6, time_limit=30), explorer)


def test_an_explorer_that_is_not_threaded_gets_one_worker():
    explorer = ToyExplorer(toy_program(), threaded=False)
    assert solve_toy(explorer=explorer, threads=4).statistics["workers"] == 1


def blas_threads():
    return {entry["num_threads"] for entry in threadpool_info() if entry["user_api"] == "blas"}


@pytest.mark.parametrize("step", ["prepare", "start", "evaluate"])
def test_errors_reach_the_caller_and_blas_is_restored(step):
    seen = []

    def fail(*arguments):
        seen.append(blas_threads())
        raise ZeroDivisionError(step)

    explorer = ToyExplorer(toy_program())
    setattr(explorer, step, fail)
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with pytest.raises(ZeroDivisionError, match=step):
            solve_toy(explorer=explorer, threads=2)
        assert blas_threads() == before
    assert step == "prepare" or seen[0] <= {1}


def test_log_tells_the_problem_the_progress_and_what_pruned():
    stream = io.StringIO()
    result = solve_toy(log_streams=(stream,))
    text = stream.getvalue()
    assert "choose 5 of 10 candidates for 3 targets" in text
    assert "twice the mutual information in nats" in text
    last_row = [line for line in text.splitlines() if line.startswith("*")][-1].split()
    assert last_row[2:5] == [str(result.nodes), "0", f"{result.pool[0].objective:.6f}"]
    assert last_row[-1] == "100.0%"
    summary = next(line for line in text.splitlines() if "pruned by toy bound" in line)
    assert int(summary.split()[-2]) == result.statistics["pruned by toy bound"]


def test_log_survives_a_console_that_lacks_a_letter():
    program = toy_program()
    renamed = dataclasses.replace(program.selections[0], name="réseau")
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    solve_toy(dataclasses.replace(program, selections=(renamed,)), log_streams=(stream,))
    assert b"r\\xe9seau" in stream.buffer.getvalue()


def test_silent_without_a_log(capfd):
    solve_toy(threads=2)
    assert tuple(capfd.readouterr()) == ("", "")


def test_callback_sees_the_users_sense_and_labels():
    seen = []
    result = solve_toy(toy_program(labels="abcdefghij", sign=-1), callback=seen.append)
    assert (seen[0].nodes, seen[0].selected, seen[0].gap) == (0, None, math.inf)
    last = seen[-1]
    assert (last.incumbent, last.bound) == (-result.pool[0].objective, -result.bound)
    assert last.selected == list(itertools.compress("abcdefghij", result.pool[0].values))
    assert (last.nodes, last.share_done) == (result.nodes, 1.0)


def test_history_stays_small_and_keeps_both_ends():
    history = History()
    for step in range(20_000):
        history.add(Milestone(step / 100, step, 0.0, -step))
    steps = [milestone.nodes for milestone in history.milestones]
    assert HISTORY_LIMIT / 4 < len(steps) <= HISTORY_LIMIT
    assert steps == sorted(steps)
    assert (steps[0], steps[-1]) == (0, 19_999)
