"""An explorer that gives up on a part of the search."""

import io
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

from pyomo_mersp.search.driver.run import run_search
from pyomo_mersp.search.explorer import Evaluation
from pyomo_mersp.search.settings import Settings
from tests.search.toy import ToyExplorer, assert_best, solve_toy, toy_program


class GivesUp(ToyExplorer):
    """Abandons every node whose first position is `side`."""

    def __init__(self, program, on_best=True, sides=None):
        super().__init__(program)
        best = int(self.choices[self.values.argmax(), 0])
        self.sides = sides or [best if on_best else 1 - best]

    def evaluate(self, subproblem, link):
        if subproblem.state[0] not in self.sides:
            return super().evaluate(subproblem, link)
        bound = self.values[self.choices[:, 0] == subproblem.state[0]].max()
        link.leave_unproven(bound, "the oracle is away")
        return Evaluation("solved", bound)


def assert_unproven(result, explorer):
    assert result.termination == "unproven"
    assert "the oracle is away" in result.message
    assert result.bound == explorer.values.max()


@pytest.mark.parametrize("where", ["one thread", "threads", "executor"])
def test_the_bound_covers_the_part_that_was_given_up(where):
    explorer = GivesUp(toy_program())
    with ThreadPoolExecutor(2) as executor:
        options = {"one thread": {}, "threads": {"threads": 3}, "executor": {"executor": executor}}
        result = solve_toy(explorer=explorer, **options[where])
    assert_unproven(result, explorer)
    others = explorer.choices[:, 0] != explorer.sides[0]
    assert result.pool[0].objective == explorer.values[others].max()


def test_a_part_that_the_cutoff_overtakes_does_not_matter():
    explorer = GivesUp(toy_program(), on_best=False)
    assert_best(solve_toy(explorer=explorer), explorer)


def test_giving_up_everywhere_is_not_infeasibility():
    explorer = GivesUp(toy_program(), sides=[0, 1])
    result = solve_toy(explorer=explorer)
    assert_unproven(result, explorer)
    assert not result.pool and math.isfinite(result.bound)


def test_a_checkpoint_remembers_it(tmp_path):
    explorer, path = GivesUp(toy_program()), str(tmp_path / "run")
    while solve_toy(explorer=explorer, checkpoint=path, node_limit=7).termination == "node_limit":
        pass
    assert_unproven(solve_toy(checkpoint=path), explorer)


def test_notes_reach_the_log():
    program, log = toy_program(), io.StringIO()
    run_search(program, Settings(log_streams=(log,)), ToyExplorer(program), notes=["a remark"])
    assert "\n  a remark\n" in log.getvalue()


def test_pickled_settings_lose_only_what_belongs_to_this_process():
    local = {"callback": lambda _: None, "executor": ThreadPoolExecutor(), "log_streams": (io,)}
    copy = pickle.loads(pickle.dumps(Settings(solutions=3, assume_convex=True, **local)))
    assert copy == Settings(solutions=3, assume_convex=True)
