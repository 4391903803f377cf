import dataclasses
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_mersp.errors import CheckpointError
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.search.driver.checkpoint_format import fingerprint
from tests.search.toy import (
    ToyExplorer,
    assert_best,
    assert_tree_adds_up,
    program_of,
    solve_toy,
    toy_program,
)

VERSION_1 = Path(__file__).parent / "fixtures" / "version_1.checkpoint"
EXPLORER = ToyExplorer(toy_program())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


def exact_program():
    """Its entries are the same on every machine."""
    spread = np.arange(6)
    covariance = 0.5 ** np.abs(spread[:, None] - spread) + np.diag(spread % 4 / 8)
    return program_of(Instance("MESP", tuple("abcdef"), covariance, np.eye(6)), 3)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("tree_limit", [30, None])
def test_many_short_runs_make_one_proof(path, threads, tree_limit):
    options = {"threads": threads, "tree_limit": tree_limit, "solutions": 3, "node_limit": 70}
    nodes, bound = 0, np.inf
    while (result := solve_toy(checkpoint=path, **options)).termination == "node_limit":
        assert (result.statistics["resumed_nodes"], result.nodes) == (nodes, nodes + 70)
        assert EXPLORER.values.max() <= result.bound <= bound
        assert_tree_adds_up(result)
        nodes, bound = result.nodes, result.bound
    assert nodes > 0
    assert_best(result, EXPLORER, 3)
    assert_tree_adds_up(result)
    assert len(result.tree) == (tree_limit or result.nodes)
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def test_a_finished_search_is_not_repeated(path):
    first = solve_toy(checkpoint=path)
    again = solve_toy(checkpoint=path, node_limit=0)
    assert_best(again, EXPLORER)
    assert list(again.tree.nodes(data=True)) == list(first.tree.nodes(data=True))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"abs_gap": 5.0}, {}),
        ({"rel_gap": 1.0, "node_limit": 20}, {}),
        ({}, {"solutions": 20}),
        ({"assume_convex": True}, {}),
    ],
)
def test_a_more_demanding_run_does_not_trust_the_old_proof(path, before, after):
    explorer = ToyExplorer(toy_program(), slack=0.01)
    first = solve_toy(explorer=explorer, checkpoint=path, **before)
    content = path.read_bytes()
    result = solve_toy(explorer=explorer, checkpoint=path, **after)
    assert result.statistics["resumed_nodes"] == 0
    assert_best(result, explorer, after.get("solutions", 1))
    if first.termination != "optimal":
        assert Path(f"{path}.previous").read_bytes() == content


def test_a_local_search_does_not_become_a_global_proof(path):
    local = ToyExplorer(toy_program())
    local.proves_global = False
    assert solve_toy(explorer=local, checkpoint=path).termination == "locally_optimal"
    assert solve_toy(checkpoint=path, node_limit=5).termination == "node_limit"


def test_a_less_demanding_run_or_another_method_continues(path):
    solve_toy(checkpoint=path, solutions=4, node_limit=100)
    result = solve_toy(checkpoint=path, solutions=2, method="hnlp")
    assert result.statistics["resumed_nodes"] == 100
    assert_best(result, EXPLORER, 2)


def test_an_error_still_saves_the_work(path):
    class Failing(ToyExplorer):
        def evaluate(self, subproblem, link):
            if subproblem.depth == 5:
                raise MemoryError
            return super().evaluate(subproblem, link)

    with pytest.raises(MemoryError):
        solve_toy(explorer=Failing(toy_program()), checkpoint=path, node_limit=60)  # short slices
    result = solve_toy(checkpoint=path)
    assert result.statistics["resumed_nodes"] > 0
    assert_best(result, EXPLORER)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: b"", "damaged"),
        (lambda content: content[: len(content) // 2], "checksum"),
        (lambda content: content.replace(b'"nodes":50', b'"nodes":51'), "checksum"),
        (lambda content: content.replace(b'"version": 3', b'"version": 4'), "version 4"),
        (lambda content: b"\x80\x04\xff\xfe", "not a checkpoint"),
        (lambda content: b"[1, 2]\n", "not a checkpoint"),
    ],
)
def test_a_damaged_file_is_refused_and_left_alone(path, damage, message):
    solve_toy(checkpoint=path, node_limit=50)
    content = damage(path.read_bytes())
    path.write_bytes(content)
    with pytest.raises(CheckpointError, match=message):
        solve_toy(checkpoint=path)
    assert path.read_bytes() == content


def test_another_problems_file_is_refused_and_left_alone(path):
    solve_toy(checkpoint=path, node_limit=50)
    content = path.read_bytes()
    with pytest.raises(CheckpointError, match="another problem"):
        solve_toy(toy_program(seed=1), checkpoint=path)
    assert path.read_bytes() == content


def test_every_number_of_a_program_is_in_its_fingerprint():
    row = {"rows": csr_array(np.eye(1, 11)), "row_lower": np.zeros(1), "row_upper": np.ones(1)}
    base = dataclasses.replace(toy_program(), **row)
    changes = [
        {"selections": toy_program(size=4).selections},
        {"selections": toy_program(seed=1).selections},
        {"lower": base.lower + np.eye(11)[0]},
        {"upper": base.upper - np.eye(11)[0]},
        {"integer": ~base.integer},
        {"objective": 2 * base.objective},
        {"constant": 1.0},
        {"sign": -1},
        {"rows": 2 * base.rows},
        {"rows": csr_array(np.eye(1, 11, 1))},
        {"row_lower": np.ones(1)},
        {"row_upper": np.zeros(1)},
        {"remainder": SimpleNamespace(fingerprint=lambda: "one")},
        {"remainder": SimpleNamespace(fingerprint=lambda: "two")},
        {},
    ]
    assert len({fingerprint(dataclasses.replace(base, **c)) for c in changes}) == len(changes)


@pytest.mark.parametrize("name", ["missing/run.checkpoint", "."])
def test_an_unusable_path_is_refused_before_the_search(tmp_path, name):
    calls = []
    with pytest.raises(CheckpointError, match="cannot be used"):
        solve_toy(checkpoint=tmp_path / name, callback=calls.append)
    assert not calls


def test_losing_the_folder_does_not_lose_the_result(tmp_path):
    folder = tmp_path / "gone"
    folder.mkdir()
    with pytest.warns(RuntimeWarning, match="not updated"):
        result = solve_toy(
            checkpoint=folder / "run", callback=lambda _: shutil.rmtree(folder, ignore_errors=True)
        )
    assert_best(result, EXPLORER)


def test_a_file_of_version_1_still_resumes(path):
    shutil.copy(VERSION_1, path)
    result = solve_toy(exact_program(), checkpoint=path, solutions=2)
    assert result.statistics["resumed_nodes"] == 12
    assert_best(result, ToyExplorer(exact_program()), 2)
    assert_tree_adds_up(result)
