"""A small explorer whose bounds come from brute force, for testing the driver on its own."""

import time

import numpy as np
from scipy.sparse import csr_array

from pyomo_mersp.problem.constraints import Selection
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.problem.program import Program, Solution
from pyomo_mersp.search.driver.run import run_search
from pyomo_mersp.search.explorer import FREE, IN, OUT, Decision, Evaluation, NodeByNode, Subproblem
from pyomo_mersp.search.settings import Settings
from tests.support import mersp_pair, random_covariance, subset_values


def program_of(instance, size, sign=1):
    n = instance.n
    return Program(
        selections=(Selection("sites", instance, np.arange(n), n, size, size),),
        column_names=(*(f"x[{label}]" for label in instance.labels), "entropy"),
        lower=np.append(np.zeros(n), -np.inf),
        upper=np.append(np.ones(n), np.inf),
        integer=np.arange(n + 1) < n,
        objective=np.append(np.zeros(n), 1.0),
        constant=0.0,
        rows=csr_array((0, n + 1)),
        row_lower=np.empty(0),
        row_upper=np.empty(0),
        row_names=(),
        sign=sign,
    )


def toy_program(seed=0, n=10, size=5, labels=None, sign=1):
    covariance = random_covariance(np.random.default_rng(seed), n + 3)
    labels = tuple(range(n) if labels is None else labels)
    instance = Instance("MERSP", labels, *mersp_pair(covariance, n), ("u", "v", "w"), covariance)
    return program_of(instance, size, sign)


class ToyExplorer(NodeByNode):
    """Its bound is the true best below a node, plus `slack` for each free variable."""

    node_effort = 1e-4

    def __init__(self, program, slack=0.2, pause=0.0, threaded=True):
        selection = program.selections[0]
        instance = selection.instance
        table = subset_values(instance.c1, instance.c2, selection.min_size)
        self.values = self._entropies = np.array(list(table.values()))
        self.choices = np.array([np.isin(range(instance.n), subset) for subset in table])
        self.slack, self.pause, self.threaded = slack, pause, threaded

    def ranking(self):
        return sorted(self.values, reverse=True)

    def solution(self, row):
        return Solution(self.values[row], np.append(self.choices[row], self._entropies[row]))

    def start(self, warm_starts, link):
        for start in warm_starts:
            for row in np.flatnonzero((self.choices == start).all(axis=1)):
                link.offer(self.solution(row))
        n = self.choices.shape[1]
        return Subproblem(bytes([FREE]) * n, self.values.max() + self.slack * (n + 1))

    def evaluate(self, subproblem, link):
        if self.pause:
            time.sleep(self.pause)
        state = np.frombuffer(subproblem.state, dtype=np.uint8)
        rows = np.flatnonzero(((self.choices == state) | (state == FREE)).all(axis=1))
        if len(rows) == 0:
            return Evaluation("infeasible")
        if len(rows) == 1:
            link.offer(self.solution(rows[0]))
            forced = np.flatnonzero((state == FREE) & self.choices[rows[0]])
            return Evaluation("solved", self.values[rows[0]], "value", fixed_in=tuple(forced))
        free = np.flatnonzero(state == FREE)
        bound = self.values[rows].max() + self.slack * len(free)
        children = []
        for value in (IN, OUT):
            child = bytearray(subproblem.state)
            child[free[0]] = value
            children.append((Decision(free[0], value), Subproblem(bytes(child), np.inf)))
        return Evaluation(
            "branched", bound, "toy bound", psi=1.5, children=children, counts={"branchings": 1}
        )


def solve_toy(program=None, explorer=None, **settings):
    program = program or toy_program()
    settings.setdefault("threads", 1)
    return run_search(program, Settings(**settings), explorer or ToyExplorer(program))


def assert_best(result, explorer, k=1):
    assert result.termination == "optimal"
    found = [solution.objective for solution in result.pool]
    np.testing.assert_allclose(found, explorer.ranking()[:k], rtol=0, atol=1e-6)
    assert explorer.values.max() <= result.bound <= found[0] + 1e-6


def assert_tree_adds_up(result):
    tree = result.tree
    assert sum(count for _, count in tree.nodes(data="count")) == result.nodes
    assert tree.number_of_edges() == len(tree) - 1
    for node, attributes in tree.nodes(data=True):
        below = [tree.nodes[child] for child in tree.successors(node)]
        sizes = sum(child["subtree_size"] for child in below)
        assert attributes["subtree_size"] == attributes["count"] + sizes
        assert all(child["depth"] == attributes["depth"] + 1 for child in below)
