"""The explorer for any Program."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pyomo_mersp.numerics.highs import Stopped, import_highs
from pyomo_mersp.numerics.ipopt import cyipopt
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.program import Program
from pyomo_mersp.search.explorer import Evaluation, Link, NodeByNode, Subproblem
from pyomo_mersp.search.general.decomposition import Decomposition, is_separable
from pyomo_mersp.search.general.enumeration import compile_sieve
from pyomo_mersp.search.general.kernels import compile_relaxation
from pyomo_mersp.search.general.model import GeneralModel
from pyomo_mersp.search.general.nodes import NodeSolver
from pyomo_mersp.search.general.root import Root
from pyomo_mersp.search.general.tangents import inequalities
from pyomo_mersp.search.settings import Settings


class GeneralExplorer(NodeByNode):
    """Branches on x, bounds by an LP with hNLP planes, and solves the rest once x is fixed."""

    node_effort = 0.05
    first_reach = 3e7  # subsets in a node at which enumeration is first tried; 0 is never

    def __init__(self, program: Program, settings: Settings) -> None:
        import_highs()
        if program.remainder is not None:
            cyipopt()
        self._model, self._assume_convex = GeneralModel(program), settings.assume_convex
        self.proves_global = settings.assume_convex or all(
            side.convex_once_chosen for side in inequalities(self._model)
        )
        self._decomposition = Decomposition([], [])
        self._idle: list[NodeSolver] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_idle": []}

    @contextmanager
    def _solver(self) -> Iterator[NodeSolver]:
        """A solver that no other thread is using: an executor may share one explorer."""
        try:
            solver = self._idle.pop()
        except IndexError:
            solver = NodeSolver(
                self._model, self._assume_convex, self.proves_global, self.first_reach
            )
            solver.learn(self._decomposition)
        yield solver
        self._idle.append(solver)

    def prepare(self) -> float:
        return compile_relaxation() + compile_sieve()

    def start(self, warm_starts: Sequence[Floats], link: Link) -> Subproblem:
        with self._solver() as solver:
            root = Root(solver, link)
            root.search(warm_starts)
            if is_separable(self._model) and root.subsets > self.first_reach:
                self._decomposition = root.decompose(lambda part: type(self)(part, Settings()))
            return root.subproblem

    def evaluate(self, subproblem: Subproblem, link: Link) -> Evaluation:
        with self._solver() as solver:
            try:
                evaluation = solver.evaluate(subproblem, link)
            except Stopped:
                evaluation = Evaluation("open")
            return replace(evaluation, counts=solver.new_counts())
