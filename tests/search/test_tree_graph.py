import dataclasses
import itertools
import math

import networkx as nx
import numpy as np
import pytest

from pyomo_mersp.problem.program import Solution
from pyomo_mersp.search.explorer import FREE, IN, SIZE_DECISION, Decision, Evaluation, Subproblem
from pyomo_mersp.search.tree.naming import Names
from pyomo_mersp.search.tree.schema import EDGE_ATTRIBUTES, NODE_ATTRIBUTES
from pyomo_mersp.trees import read_tree, write_tree
from tests.search.toy import ToyExplorer, assert_tree_adds_up, solve_toy, toy_program


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("node_limit", [None, 60])
@pytest.mark.parametrize("limit", [1, 2, 20, 61, 200, None])
def test_counts_add_up_within_the_limit(limit, node_limit, threads):
    result = solve_toy(tree_limit=limit, node_limit=node_limit, threads=threads)
    assert nx.is_arborescence(result.tree)
    assert limit is None or len(result.tree) <= limit
    assert result.tree.nodes[0]["finished"] == (node_limit is None)
    assert_tree_adds_up(result)


@pytest.mark.parametrize("node_limit", [None, 60])
def test_a_search_that_just_fits_is_recorded_whole(node_limit):
    nodes = solve_toy(node_limit=node_limit).nodes
    tree = solve_toy(node_limit=node_limit, tree_limit=nodes).tree
    assert sorted(order for _, order in tree.nodes(data="order")) == list(range(nodes))
    assert "folded" not in dict(tree.nodes(data="status")).values()


def test_a_folded_node_counts_its_real_subtree():
    whole, small = solve_toy(tree_limit=None).tree, solve_toy(tree_limit=15).tree
    sizes = {data["order"]: data["subtree_size"] for _, data in whole.nodes(data=True)}
    folded = [data for _, data in small.nodes(data=True) if data["status"] == "folded"]
    assert folded
    assert all(data["count"] == sizes[data["order"]] for data in folded)


def test_limit_zero_keeps_only_the_summary():
    result = solve_toy(tree_limit=0)
    assert len(result.tree) == 0
    assert result.tree.graph["total_nodes"] == result.nodes
    assert result.statistics["root_bound"] == solve_toy().tree.nodes[0]["bound"]


def test_paths_spell_the_subsets_in_the_users_labels_and_sense():
    labels = [("site", i) for i in range(8)]
    program = toy_program(n=8, size=4, labels=labels, sign=-1)
    result = solve_toy(program, tree_limit=None, threads=2)
    tree, instance = result.tree, program.selections[0].instance
    solved = [node for node, status in tree.nodes(data="status") if status == "solved"]
    assert solved
    for node in solved:
        edges = [tree.edges[e] for e in itertools.pairwise(nx.shortest_path(tree, 0, node))]
        chosen = [e["label"] for e in edges if e["value"]] + list(tree.nodes[node]["fixed_in"])
        value = instance.value([labels.index(label) for label in chosen])
        assert tree.nodes[node]["bound"] == pytest.approx(-value)
    for parent, node, edge in tree.edges(data=True):
        assert tree.nodes[parent]["bound"] <= tree.nodes[node]["bound"]
        assert tree.nodes[parent]["order"] < tree.nodes[node]["order"]
        assert (tuple(edge), tuple(tree.nodes[node])) == (EDGE_ATTRIBUTES, NODE_ATTRIBUTES)
    assert tree.graph["sense"] == "minimize"
    assert tree.graph["progress"][-1][1:] == (
        result.nodes,
        -result.pool[0].objective,
        -result.bound,
    )


def test_every_bound_in_the_history_is_valid():
    history = np.array(solve_toy(threads=2, node_limit=600).tree.graph["progress"])
    assert history[:, 3].min() >= ToyExplorer(toy_program()).values.max()
    assert len(set(history[:, 3])) > 5


def test_several_blocks_are_told_apart():
    program = toy_program(n=2, size=1, labels="ab")
    second = dataclasses.replace(program.selections[0], name="winter", columns=np.array([3, 4]))
    names = Names(dataclasses.replace(program, selections=(*program.selections, second)))
    assert names.labels([1, 2]) == (("sites", "b"), ("winter", "a"))
    assert names.edge(Decision(3, 0))["decision"] == "winter.x[b] = 0"
    assert names.edge(Decision(SIZE_DECISION, 2))["decision"] == "sites.size = 2"
    point = Solution(0.0, np.array([1.0, 0, 9, 0, 1]))
    assert names.selected(point) == {"sites": ["a"], "winter": ["b"]}


def test_decisions_on_other_binaries_go_by_name_and_read_back(tmp_path):
    class OnAnother(ToyExplorer):
        def evaluate(self, subproblem, link):
            if len(subproblem.state) > 10:
                return Evaluation("infeasible", fixed_out=(3, 10))
            child = Subproblem(subproblem.state + bytes([FREE, IN]), math.inf)
            return Evaluation("branched", children=[(Decision(11, IN), child)])

    plain = toy_program()
    program = dataclasses.replace(
        plain,
        column_names=(*plain.column_names, "open[a]", "open[b]"),
        integer=np.append(plain.integer, [True, True]),
        **{name: np.append(getattr(plain, name), [0, 0]) for name in ("lower", "objective")},
        upper=np.append(plain.upper, [1, 1]),
    )
    path = tmp_path / "run"
    solve_toy(program, OnAnother(program), checkpoint=path, node_limit=1)
    tree = solve_toy(program, OnAnother(program), checkpoint=path).tree
    edge = {"kind": "variable", "block": None, "label": "open[b]", "value": 1}
    assert tree.edges[0, 1] == {**edge, "decision": "open[b] = 1"}
    assert tree.nodes[1]["fixed_out"] == (3, "open[a]")
    for name in "tree.json", "tree.graphml":
        write_tree(tree, tmp_path / name)
        assert nx.utils.graphs_equal(read_tree(tmp_path / name), tree)
