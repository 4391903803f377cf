"""The explorer for any Program."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyomo_mersp.numerics.highs import import_highs
from pyomo_mersp.numerics.ipopt import cyipopt
from pyomo_mersp.numerics.jit.compilation import make_ready
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.program import Program
from pyomo_mersp.search.explorer import Allowance, Explorer, Link, Outcome, Subproblem
from pyomo_mersp.search.general.cut_pool import CutPool
from pyomo_mersp.search.general.decomposition import decompose
from pyomo_mersp.search.general.kernel.depth_first import advance
from pyomo_mersp.search.general.master import Master
from pyomo_mersp.search.general.nodes import NodeSolver
from pyomo_mersp.search.rest.lp import Halfspace
from pyomo_mersp.search.rest.model import GeneralModel
from pyomo_mersp.search.rest.tangents import inequalities
from pyomo_mersp.search.settings import Settings


class GeneralExplorer:
    """Branches on x in compiled code, where cuts stand for the rest of the model."""

    name = "general"

    def __init__(
        self,
        program: Program,
        settings: Settings,
        make_explorer: Callable[[Program, Settings], Explorer],
    ) -> None:
        """`make_explorer` serves the searches of single families."""
        import_highs()
        if program.remainder is not None:
            cyipopt()
        self._model, self._settings, self._make_explorer = (
            GeneralModel(program, settings.abs_gap),
            settings,
            make_explorer,
        )
        self.threaded = program.remainder is None  # IPOPT's linear solver is not thread-safe
        self.proves_global = settings.assume_convex or all(
            inequality.convex_once_chosen for inequality in inequalities(self._model)
        )
        self._family_planes: list[Halfspace] = []
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None, "_idle": None, "_shared": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._lock = threading.Lock()
        self._idle: list[NodeSolver] = []
        self._shared: tuple[Master, CutPool] | None = None

    @contextmanager
    def _solver(self) -> Iterator[NodeSolver]:
        """A solver that no other thread is using."""
        with self._lock:
            solver = self._idle.pop() if self._idle else self._new_solver()
        yield solver
        self._idle.append(solver)

    def _new_solver(self) -> NodeSolver:
        if self._shared is None:
            master = Master(self._model)
            self._shared = master, CutPool(master)
        solver = NodeSolver(*self._shared, self._settings.assume_convex, self.proves_global)
        for plane in self._family_planes:
            solver.relaxation.add_for_good(plane)
        return solver

    def prepare(self) -> float:
        return make_ready(advance)

    def _family_explorer(self, program: Program) -> Explorer:
        return self._make_explorer(program, self._settings)

    def start(self, warm_starts: Sequence[Floats], link: Link) -> Subproblem:
        with self._solver() as solver:
            root = solver.start(warm_starts, link)
            root, self._family_planes = decompose(solver, root, self._family_explorer, link)
            return root

    def explore(self, subproblem: Subproblem, allowance: Allowance, link: Link) -> Outcome:
        with self._solver() as solver:
            return solver.explore(subproblem, allowance, link)
