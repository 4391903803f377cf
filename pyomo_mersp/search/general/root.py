"""Before the search: the first bound and the first solutions."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from pyomo_mersp.errors import InputError
from pyomo_mersp.numerics.highs import Stopped
from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.problem.conditioning import REGULARISATION_ADVICE
from pyomo_mersp.problem.program import Program
from pyomo_mersp.search.explorer import FREE, Explorer, Link, Subproblem
from pyomo_mersp.search.general import heuristics
from pyomo_mersp.search.general.decomposition import (
    Decomposition,
    FamilyBound,
    cuts_on_one_family,
    family_bound,
)
from pyomo_mersp.search.general.nodes import NodeSolver
from pyomo_mersp.search.general.relaxation import Relaxed
from pyomo_mersp.search.general.screening import subset_count

MAX_SUBSETS_WITHOUT_BOUND = 200_000
DECOMPOSITION_ROUNDS = 10


class Root:
    """`subproblem` is valid at every stage. If it is infeasible, its evaluation says so."""

    def __init__(self, solver: NodeSolver, link: Link) -> None:
        self._solver, self._model, self._link = solver, solver.model, link
        self.subproblem = Subproblem(bytes([FREE]) * len(self._model.choices), np.inf)
        self.subsets = 0.0
        self._state = state = solver.propagated(self.subproblem.state)
        if state is not None:
            self.subproblem = self.subproblem._replace(state=self._model.positions(state))
            self.subsets = subset_count(int((state == FREE).sum()), self._model.open_total(state))
            self._sides = solver.sides.reduce(state)
            self._refuse_blind_search(state)

    def search(self, warm_starts: Sequence[Floats]) -> None:
        if self._state is None:
            return
        starts = [self._model.site_values(np.asarray(start)) > 0.5 for start in warm_starts]
        with suppress(Stopped):
            relaxed = self._relax(self._state)
            values = [self._solver.completer.complete(s, self._link, quick=True) for s in starts]
            if relaxed.bound > -np.inf:
                x = np.zeros(len(self._state)) if relaxed.x is None else relaxed.x
                count = round(float(x[self._state == FREE].sum()))
                for scores in heuristics.greedy(self._state, self._sides, relaxed.cut, count), x:
                    self._climb(heuristics.rounded(self._state, scores, self._solver.propagator))
            if max(values, default=-np.inf) > -np.inf:
                self._climb(starts[int(np.argmax(values))])

    def decompose(self, make_explorer: Callable[[Program], Explorer]) -> Decomposition:
        """Search each family at the LP's prices, and let the LP answer with new prices."""
        model, found = self._model, Decomposition([], [])
        with suppress(Stopped, InputError):  # a family too singular to be searched alone
            for _ in range(DECOMPOSITION_ROUNDS):
                prices, before = self.subproblem.hint, self.subproblem.bound
                settled = before <= self._link.cutoff() or self._link.should_stop()
                if self._state is None or prices is None or settled:
                    break
                bounds = [
                    family_bound(model, family, prices, make_explorer, self._link)
                    for family in model.families
                ]
                new = Decomposition(
                    [bound.plane for bound in bounds], cuts_on_one_family(model, prices, bounds)
                )
                self._solver.learn(new)
                found = Decomposition(found.planes + new.planes, found.cuts + new.cuts)
                self._relax(self._state)
                self._climb(self._combined(bounds))
                gap = min(self.subproblem.bound - self._link.cutoff(), 1.0)
                if not before - self.subproblem.bound > 0.02 * gap:
                    break
        return found

    def _relax(self, state: Ints) -> Relaxed:
        node = self.subproblem
        relaxed = self._solver.relaxation.bound(state, self._sides, node.hint, self._link)
        if relaxed.bound > -np.inf:
            self.subproblem = node._replace(bound=min(node.bound, relaxed.bound), hint=relaxed.cut)
        return relaxed

    def _climb(self, subset: Bools | None) -> None:
        solver = self._solver
        if subset is not None and self._state is not None:
            heuristics.climb(subset, self._state, solver.completer, solver.pool, self._link)

    def _combined(self, bounds: list[FamilyBound]) -> Bools | None:
        values = np.zeros(self._model.width)
        for bound in bounds:
            if bound.best is None:
                return None
            values[bound.plane.columns] = bound.best
        return self._model.site_values(values[self._model.choices]) > 0.5

    def _refuse_blind_search(self, state: Ints) -> None:
        model, sides = self._model, self._solver.sides
        for block, direction in sorted(set(sides.all) - {side.side for side in self._sides}):
            free = int((state[model.block_sites[block]] == FREE).sum())
            fewest, most = model.open_count(next(f for f in model.families if block in f), state)
            most = min(most, sides.conditioning[block].rank)
            subsets = subset_count(free, range(fewest, most + 1))
            if subsets > MAX_SUBSETS_WITHOUT_BOUND:
                raise InputError(
                    f"The matrices of '{model.program.selections[block].name}' are singular in a "
                    f"way that leaves its entropy with no {'upper' if direction > 0 else 'lower'} "
                    f"bound, and its {subsets:.3g} subsets are too many to try. "
                    f"{REGULARISATION_ADVICE}"
                )
