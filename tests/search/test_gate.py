"""No point enters a pool before it has passed the test of feasibility."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_mersp.problem.program import Solution
from pyomo_mersp.search.driver import checkpoint_format
from pyomo_mersp.search.driver.state import SearchState
from pyomo_mersp.search.settings import Settings
from tests.search.toy import ToyExplorer, assert_best, solve_toy, toy_program


def with_row(program, coefficients, upper):
    return dataclasses.replace(
        program,
        rows=csr_array(np.array([coefficients], dtype=float)),
        row_lower=np.array([-np.inf]),
        row_upper=np.array([upper]),
        row_names=("rule",),
    )


@pytest.mark.parametrize("remote", [False, True])
def test_an_explorer_that_overlooks_a_row_proves_nothing(remote):
    explorer = ToyExplorer(toy_program())
    banned = explorer.choices[explorer.values.argmax()]
    program = with_row(toy_program(), [*banned, 0], 4)
    with ThreadPoolExecutor(2) as executor:
        result = solve_toy(program, explorer, executor=executor if remote else None)
    assert result.termination == "unproven" and "'rule'" in result.message
    assert result.pool[0].objective == explorer.ranking()[1]


def test_rounding_noise_is_removed_and_the_objective_follows():
    small = toy_program(n=2, size=1)
    program = dataclasses.replace(
        with_row(small, [-1e6, 0, 0, 1], 0),
        column_names=(*small.column_names, "y"),
        lower=np.append(small.lower, 0),
        upper=np.append(small.upper, 1e6),
        integer=np.append(small.integer, False),
        objective=np.append(small.objective, 2),
    )
    for y, proves in (1e-12, True), (0.25, False):
        state = SearchState(program, Settings())
        state.offer(Solution(1 + 2 * y, np.array([0, 1, 1, y])))
        assert state.pool.best().values[3] == 0
        assert state.incumbent() == pytest.approx(1, abs=1e-15)
        assert (state.unproven.bound < state.cutoff()) == proves


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("error", [-0.5, 0.5])
def test_a_wrong_value_is_corrected_and_proves_nothing(error, remote):
    program, explorer = toy_program(), ToyExplorer(toy_program())
    with ThreadPoolExecutor(2) as executor:
        shifted = dataclasses.replace(program, constant=error)
        result = solve_toy(shifted, explorer, executor=executor if remote else None)
    assert result.termination == "unproven" and "a fault of ours" in result.message
    assert result.pool[0].objective == result.pool[0].values[-1] + error
    assert result.bound == result.statistics["root_bound"] == np.inf


@pytest.mark.parametrize(("error", "termination"), [(1e-9, "optimal"), (1e-3, "unproven")])
def test_a_root_bound_below_a_solution_is_never_reported(error, termination):
    class Mistaken(ToyExplorer):
        def start(self, warm_starts, link):
            link.offer(self.solution(self.values.argmax()))
            return super().start(warm_starts, link)._replace(bound=self.values.max() - error)

    result = solve_toy(explorer=Mistaken(toy_program()))
    assert result.termination == termination and result.bound >= result.pool[0].objective


def test_a_false_saved_bound_is_withdrawn_and_the_next_run_starts_afresh(tmp_path):
    path, explorer = tmp_path / "run", ToyExplorer(toy_program())
    solve_toy(checkpoint=path, node_limit=1)
    snapshot = checkpoint_format.decode(path.read_bytes())
    snapshot.update(bound=explorer.values.min() - 1)
    path.write_bytes(checkpoint_format.encode(snapshot))
    result = solve_toy(checkpoint=path)
    assert result.termination == "unproven" and result.bound == np.inf
    assert {bound for *_, bound in result.tree.graph["progress"]} == {np.inf}
    assert_best(solve_toy(checkpoint=path), explorer)


def test_a_checkpoint_with_an_infeasible_solution_is_searched_again(tmp_path):
    path = tmp_path / "run"
    solve_toy(checkpoint=path)
    snapshot = checkpoint_format.decode(path.read_bytes())
    snapshot.update(solutions=[(99.0, [1.0] * 10 + [99.0])], cutoff=99.1, bound=99.1)
    path.write_bytes(checkpoint_format.encode(snapshot))
    assert_best(solve_toy(checkpoint=path), ToyExplorer(toy_program()))


@pytest.mark.parametrize("unit", [1e-9, 1e-4])
def test_the_default_gap_follows_a_small_objective(unit):
    plain = toy_program()
    program = dataclasses.replace(plain, objective=unit * plain.objective)
    explorer = ToyExplorer(program, slack=0.2 * unit)
    explorer.values = unit * explorer.values
    assert solve_toy(program, explorer).pool[0].objective == explorer.values.max()
