import io
import math
from collections import Counter
from types import SimpleNamespace

import pytest

from pyomo_mersp.errors import InputError
from pyomo_mersp.plots import plot_progress, plot_sweep, plot_tree
from tests.search.toy import solve_toy, toy_program


@pytest.fixture
def ax():
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    yield axes
    axes.figure.savefig(io.BytesIO(), format="png")


def drawn(ax):
    handles, labels = ax.get_legend_handles_labels()
    return {label.split(" (")[0]: handle for handle, label in zip(handles, labels, strict=True)}


@pytest.mark.parametrize("settings", [{}, {"tree_limit": 1}, {"tree_limit": 40, "node_limit": 90}])
def test_tree_shows_each_node_once_by_status(ax, settings):
    tree = solve_toy(**settings).tree
    groups = {status: dots.get_offsets() for status, dots in drawn(plot_tree(tree, ax)).items()}
    statuses = Counter(status for _, status in tree.nodes(data="status"))
    assert {status: len(points) for status, points in groups.items()} == statuses
    assert len({tuple(point) for points in groups.values() for point in points}) == len(tree)


def test_labels_are_not_read_as_mathematics(ax):
    tree = solve_toy(toy_program(n=3, size=1, labels=[r"$\oops$", "b", "c"])).tree
    assert r"x[$\oops$] = 1" in [text.get_text() for text in plot_tree(tree, ax).texts]


def test_an_empty_tree_names_the_remedy():
    with pytest.raises(InputError, match="tree_limit"):
        plot_tree(solve_toy(tree_limit=0).tree)


def test_progress_ends_at_the_result(ax):
    result = solve_toy(tree_limit=0, node_limit=200)
    lines = drawn(plot_progress(result.tree, ax))
    assert lines["bound"].get_ydata()[-1] == result.bound
    assert lines["incumbent"].get_ydata()[-1] == result.pool[0].objective


def test_progress_begins_at_the_first_event(ax):
    tree = solve_toy(tree_limit=0).tree
    tree.graph["progress"] = [(0, 0, -math.inf, math.inf), (9, 0, 1, math.inf), (10, 5, 2, 2)]
    assert plot_progress(tree, ax).get_xlim() == pytest.approx((9, 10), abs=0.1)


def test_progress_without_a_solution(ax):
    assert "incumbent" not in drawn(plot_progress(solve_toy(node_limit=0).tree, ax))


def test_sweep_tells_proven_sizes_from_the_others(ax):
    rows = [
        (3, 2.5, 2.9, "time_limit"),
        (1, 1.0, 1.0, "optimal"),
        (4, None, -math.inf, "infeasible"),
        (5, None, math.inf, "interrupted"),
    ]
    entries = [SimpleNamespace(size=s, objective=o, bound=b, status=t) for s, o, b, t in rows]
    lines = {
        name: line.get_xydata().tolist() for name, line in drawn(plot_sweep(entries, ax)).items()
    }
    assert lines.pop("infeasible")[0][0] == 4
    assert lines == {"proven optimal": [[1, 1.0]], "best found": [[3, 2.5]], "bound": [[3, 2.9]]}
