"""The branch-and-bound of Ponte, Fampa and Lee, `method="hnlp"`.

Each node chooses psi and Phi, solves its hNLP relaxation with IPOPT, fixes variables from the
dual solution, and branches by pseudo-costs. A range of sizes is first split into its sizes.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.errors import UnsupportedModelError
from pyomo_mersp.numerics.ipopt import cyipopt
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.conditioning import require_accuracy
from pyomo_mersp.problem.program import Program
from pyomo_mersp.search.driver.state import LONGEST_SLICE
from pyomo_mersp.search.explorer import (
    ANY_SIZE,
    FREE,
    IN,
    OUT,
    SIZE_DECISION,
    Decision,
    Evaluation,
    Link,
    NodeByNode,
    Subproblem,
)
from pyomo_mersp.search.published.dual import Dual, solve_node
from pyomo_mersp.search.published.pseudo_costs import Branch, PseudoCosts
from pyomo_mersp.search.published.relaxations import NodeRelaxations
from pyomo_mersp.search.settings import Settings
from pyomo_mersp.search.single_block.heuristic import Heuristic
from pyomo_mersp.search.single_block.model import as_single_block

BOUND_NAME = "hnlp"
FIXED_VARIABLES = "fixed variables"
NODES_WITH_LARGE_PSI = "nodes with psi > 1"
HEURISTIC_ROUNDS = 300
HEURISTIC_EFFORT = 0.5  # nominal seconds
BELOW_ZERO = -1e-300  # a slack of exactly zero is feasible


class PublishedExplorer(NodeByNode):
    name = "published"
    node_effort = LONGEST_SLICE  # one node a slice: best bound first throughout

    def __init__(self, program: Program, settings: Settings) -> None:
        block = as_single_block(program)
        if block is None:
            raise UnsupportedModelError("The published algorithm takes one block alone.")
        self.block, self.settings = block, settings.hnlp
        self.pseudo_costs = PseudoCosts(block.instance.n)

    @cached_property
    def relaxations(self) -> NodeRelaxations:
        return NodeRelaxations(self.block, self.settings)

    def prepare(self) -> float:
        cyipopt()
        return 0.0

    def start(self, warm_starts: Sequence[Floats], link: Link) -> Subproblem:
        root = self.block.state
        sizes = self._sizes(root)
        if not sizes:
            return Subproblem(root, -np.inf)
        for warm_start in warm_starts:
            self._offer(np.flatnonzero(warm_start > 0.5), link)
        heuristic = Heuristic(self.block, self._offer)
        heuristic.run(min(HEURISTIC_EFFORT, HEURISTIC_ROUNDS * heuristic.round_effort()), link)
        return Subproblem(root, max(self._bounds_by_size(root, sizes, link)))

    def evaluate(self, subproblem: Subproblem, link: Link) -> Evaluation:
        sizes = self._sizes(subproblem.state)
        if subproblem.size != ANY_SIZE:
            sizes = [size for size in sizes if size == subproblem.size]
        state = _unpacked(subproblem.state)
        if not sizes or self.block.instance.value(np.flatnonzero(state == IN)) == -np.inf:
            return Evaluation("infeasible")
        if len(sizes) > 1:
            return self._split_by_size(subproblem.state, sizes, link)
        if _only_subset(state, sizes[0]) is not None:
            return self._leaf(state, sizes[0], link)
        return self._relaxed(subproblem, state, sizes[0], link)

    def _sizes(self, state: bytes) -> list[int]:
        sizes = self.block.sizes(state)
        return [size for size in sizes if size <= self.relaxations.conditioning.rank]

    def _split_by_size(self, state: bytes, sizes: list[int], link: Link) -> Evaluation:
        bounds = self._bounds_by_size(state, sizes, link)
        children = [
            (Decision(SIZE_DECISION, size), Subproblem(state, bound, size))
            for bound, size in sorted(zip(bounds, sizes, strict=True), reverse=True)
        ]
        return Evaluation("branched", max(bounds), BOUND_NAME, children=children)

    def _bounds_by_size(self, packed: bytes, sizes: list[int], link: Link) -> list[float]:
        """One relaxation serves, because the hNLP function is exact at subsets of every size."""
        state = _unpacked(packed)
        several = [size for size in sizes if _only_subset(state, size) is None]
        if not several:
            return [self._leaf(state, size, link).bound for size in sizes]
        if self.block.instance.value(np.flatnonzero(state == IN)) == -np.inf:
            return [-np.inf] * len(sizes)
        plane = self._solve(state, several[len(several) // 2], link)[0].objective
        return [_maximum(plane, state, size) for size in sizes]

    def _solve(self, state: Ints, size: int, link: Link) -> tuple[Dual, float]:
        function = self.relaxations.at(state, size, link.should_stop)
        return solve_node(self.block, function, state, size, link.should_stop), function.psi

    def _relaxed(self, subproblem: Subproblem, state: Ints, size: int, link: Link) -> Evaluation:
        dual, psi = self._solve(state, size, link)
        bound = _maximum(dual.objective, state, size)
        if link.should_stop():
            return Evaluation("open", bound, BOUND_NAME)
        counts = {NODES_WITH_LARGE_PSI: int(psi > 1 + 1e-6), FIXED_VARIABLES: 0}
        node = Evaluation("pruned", bound, BOUND_NAME, psi, counts=counts)
        if _maximum(dual.slack, state, size) <= BELOW_ZERO:
            return replace(node, status="infeasible")
        if isinstance(subproblem.hint, Branch):
            self.pseudo_costs.observe(subproblem.hint, bound)
        self._offer(np.argsort(-np.where(state == FREE, dual.x, 3 * state - 1))[:size], link)
        cutoff = link.cutoff()
        if bound <= cutoff:
            return node
        if self.settings.fixing:
            free, picks = np.flatnonzero(state == FREE), size - int((state == IN).sum())
            forced = dual.objective.given(state == IN, free).forced(picks, cutoff)
            fixed_in, fixed_out = free[forced[0]], free[forced[1]]
            state[fixed_in], state[fixed_out] = IN, OUT
            counts[FIXED_VARIABLES] = len(fixed_in) + len(fixed_out)
            node = replace(node, fixed_in=_listed(fixed_in), fixed_out=_listed(fixed_out))
        if _only_subset(state, size) is not None:
            self._leaf(state, size, link)
            return replace(node, status="solved")
        children = self._children(subproblem, state, dual.x, bound)
        return replace(node, status="branched", children=children)

    def _children(
        self, parent: Subproblem, state: Ints, x: Floats, bound: float
    ) -> list[tuple[Decision, Subproblem]]:
        position = self.pseudo_costs.choose(x, np.flatnonzero(state == FREE))
        children = []
        for value in (IN, OUT) if x[position] >= 0.5 else (OUT, IN):
            state[position] = value
            branch = Branch(position, value, abs(value - float(x[position])), bound)
            child = Subproblem(state.astype(np.int8).tobytes(), bound, parent.size, hint=branch)
            children.append((Decision(position, value), child))
        return children

    def _leaf(self, state: Ints, size: int, link: Link) -> Evaluation:
        subset = _only_subset(state, size)
        objective = -np.inf if subset is None else self._offer(subset, link)
        return Evaluation("solved" if objective > -np.inf else "infeasible", objective, "exact")

    def _offer(self, subset: Ints, link: Link) -> float:
        solution = self.block.solution(np.sort(subset))
        if solution is None:
            return -np.inf
        if link.incumbent() < solution.objective:
            require_accuracy(self.block.instance, np.sort(subset))
        link.offer(solution)
        return solution.objective


def _unpacked(state: bytes) -> Ints:
    return np.frombuffer(state, dtype=np.int8).astype(np.int64)


def _maximum(plane: Plane, state: Ints, size: int) -> float:
    return plane.given(state == IN, state == FREE).maximum(size - int((state == IN).sum()))


def _listed(positions: Ints) -> tuple[int, ...]:
    return tuple(sorted(positions.tolist()))


def _only_subset(state: Ints, size: int) -> Ints | None:
    """The node's subset of this size, where there is just one."""
    for members in (state == IN, state != OUT):
        if members.sum() == size:
            return np.flatnonzero(members)
    return None
