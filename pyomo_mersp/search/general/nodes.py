"""The work done at one node of the general search."""

from collections import Counter
from typing import Any

import numpy as np

from pyomo_mersp.problem.arrays import Ints
from pyomo_mersp.search.explorer import FREE, IN, OUT, Decision, Evaluation, Link, Subproblem
from pyomo_mersp.search.general import heuristics
from pyomo_mersp.search.general.completion import Completer
from pyomo_mersp.search.general.cuts import CutPool
from pyomo_mersp.search.general.decomposition import Decomposition
from pyomo_mersp.search.general.entropy_bounds import EntropyBounds
from pyomo_mersp.search.general.enumeration import OverBudget, Sieve, Visited
from pyomo_mersp.search.general.model import GeneralModel
from pyomo_mersp.search.general.propagation import Propagator
from pyomo_mersp.search.general.relaxation import NodeRelaxation, Relaxed
from pyomo_mersp.search.general.screening import NodeScreen, subset_count
from pyomo_mersp.search.general.tangents import Tangents

SIEVE_BUDGET = 300e6  # in the sieve's units of work
WORK_PER_SUBSET, WORK_PER_VIEW, WORK_PER_EXACT_SOLVE = 100_000, 500_000, 5_000_000
RELAXATION = "LP with hNLP planes"


class NodeSolver:
    """Holds the LPs and cuts of one thread."""

    def __init__(
        self, model: GeneralModel, assume_convex: bool, convex: bool, reach: float
    ) -> None:
        self.model, self.propagator, self.sides = model, Propagator(model), EntropyBounds(model)
        self.pool, tangents = CutPool(model), Tangents(model, assume_convex)
        self.relaxation = NodeRelaxation(model, self.pool, tangents)
        self.completer = Completer(model, self.pool, tangents, convex)
        self._reach = reach  # the sieve is tried on nodes with at most this many subsets
        self._sieves = self._abandoned = 0
        self._reported: Counter[str] = Counter()

    def new_counts(self) -> Counter[str]:
        """The work done since the last call."""
        totals = Counter(self._totals())
        new, self._reported = totals - self._reported, totals
        return new

    def _totals(self) -> dict[str, int]:
        completer = self.completer
        return {
            "LP solves": self.relaxation.lp.solves + (completer.lp.solves if completer.lp else 0),
            "subsets valued": completer.subsets,
            "exact solves of the rest": completer.exact_solves,
            "IPOPT solves": completer.nonlinear.solves if completer.nonlinear else 0,
            "enumerations": self._sieves,
            "enumerations abandoned": self._abandoned,
        }

    def learn(self, decomposition: Decomposition) -> None:
        for plane in decomposition.planes:
            self.relaxation.lp.add(plane, local=False, permanent=True)
        for cut in decomposition.cuts:
            self.pool.add(cut, permanent=True)

    def evaluate(self, subproblem: Subproblem, link: Link) -> Evaluation:
        state = self.propagated(subproblem.state)
        if state is None:
            return Evaluation("infeasible")
        relaxed = Relaxed(subproblem.bound, cut=subproblem.hint)
        while (state == FREE).any():
            view = NodeScreen(self.model, self.pool, state, self.sides.reduce(state))
            if not view.screen(link.cutoff()).counts:
                return _discarded(link, "deletion bound")
            if relaxed.x is None:
                relaxed = self.relaxation.bound(state, view.all_sides, relaxed.cut, link)
                if relaxed.bound == -np.inf:
                    return Evaluation("infeasible")
                if relaxed.bound <= link.cutoff():
                    return Evaluation("pruned", relaxed.bound, RELAXATION)
                self._round(state, relaxed, link)
            counts, must_keep = view.screen(link.cutoff())
            tightened = state.copy()
            relaxed.fix_by_reduced_cost(tightened, link.cutoff())
            contradictory = not counts or (tightened[must_keep] == OUT).any()
            tightened[must_keep] = IN
            if contradictory or not self._is_consistent(tightened):
                return _discarded(link, "variable fixing")
            if (tightened == state).all():
                order = _by_promise(view, relaxed)
                if self._enumerate(view, order, counts, link):
                    break
                return self._branched(subproblem, state, order[0], relaxed)
            state, relaxed.local_cut = tightened, None
        else:
            self.completer.complete(state == IN, link)
        bound = max(link.incumbent(), link.cutoff())
        if bound == -np.inf:
            return Evaluation("infeasible")
        return Evaluation("solved", bound, "enumeration", **self._fixings(subproblem, state))

    def propagated(self, positions: bytes) -> Ints | None:
        state = self.model.state_of(positions)
        return state if state is not None and self._is_consistent(state) else None

    def _is_consistent(self, state: Ints) -> bool:
        if not self.propagator.tighten(state) or self.sides.has_singular_choice(state):
            return False
        counts = (self.model.open_count(family, state) for family in self.model.families)
        return all(fewest <= most for fewest, most in counts)

    def _round(self, state: Ints, relaxed: Relaxed, link: Link) -> None:
        subset = (
            None if relaxed.x is None else heuristics.rounded(state, relaxed.x, self.propagator)
        )
        if subset is None:
            return
        entropies = self.completer.entropies(subset).clip(-1e6, 1e6)
        if self.pool.ceilings(subset[None], entropies[None])[0] > link.cutoff():
            self.completer.complete(subset, link, quick=True)

    def _enumerate(self, view: NodeScreen, order: Ints, counts: list[int], link: Link) -> bool:
        """Try the sieve. Its reach follows how much work the last attempts took."""
        subsets, sieve = subset_count(len(order), counts), self._sieve(view, order, link)
        if subsets > self._reach or not sieve.fits(counts[-1]):
            self._reach = min(self._reach * (1.03 if self._abandoned else 1.5), 1e18)
            return False
        self._sieves += 1
        try:
            sieve.run(counts, SIEVE_BUDGET)
        except OverBudget:
            self._abandoned += 1
            self._reach = max(subsets / 4, 1.0)
            return False
        spare = SIEVE_BUDGET / 2 / (sieve.work + 1)
        self._reach = max(self._reach, subsets * min(spare, 8))
        return True

    def _sieve(self, view: NodeScreen, order: Ints, link: Link) -> Sieve:
        return Sieve(view, order, lambda state, budget: self._visit(state, budget, link), link)

    def _visit(self, state: Ints, budget: float, link: Link) -> Visited:
        """Settle a state that has passed the sieve: value it, or sieve its next family."""
        if (state == FREE).any() and not self._is_consistent(state):
            return Visited(WORK_PER_SUBSET)
        if not (state == FREE).any():
            before = self.completer.exact_solves
            self.completer.complete(state == IN, link)
            exact = WORK_PER_EXACT_SOLVE * (self.completer.exact_solves - before)
            return Visited(WORK_PER_SUBSET + exact, self.completer.new_cut)
        view = NodeScreen(self.model, self.pool, state, self.sides.reduce(state))
        counts = view.screen(link.cutoff()).counts
        sieve = self._sieve(view, _by_promise(view, Relaxed()), link)
        if counts and not sieve.fits(counts[-1]):
            raise OverBudget
        sieve.run(counts, budget)
        return Visited(WORK_PER_VIEW + sieve.work)

    def _branched(self, node: Subproblem, state: Ints, site: int, relaxed: Relaxed) -> Evaluation:
        position, children = int(np.argmax(self.model.site_of == site)), []
        for value in IN, OUT:
            child = state.copy()
            child[site] = value
            below = node._replace(state=self.model.positions(child), hint=relaxed.cut)
            children.append((Decision(position, value), below))
        fixings = self._fixings(node, state)
        return Evaluation("branched", relaxed.bound, RELAXATION, children=children, **fixings)

    def _fixings(self, node: Subproblem, state: Ints) -> dict[str, Any]:
        was_free = np.frombuffer(node.state, dtype=np.uint8) == FREE
        now = state[self.model.site_of]
        return {
            "fixed_in": tuple(np.flatnonzero(was_free & (now == IN)).tolist()),
            "fixed_out": tuple(np.flatnonzero(was_free & (now == OUT)).tolist()),
        }


def _discarded(link: Link, reason: str) -> Evaluation:
    if link.cutoff() == -np.inf:
        return Evaluation("infeasible")
    return Evaluation("pruned", link.cutoff(), reason)


def _by_promise(view: NodeScreen, relaxed: Relaxed) -> Ints:
    """The free sites, first those whose absence would cost most."""
    score = np.array([side.side.price(relaxed.cut) for side in view.sides]) @ view.losses
    if relaxed.x is not None:
        score = score / (score.max() + 1e-12) + relaxed.x
    return view.free[np.argsort(-score[view.free], kind="stable")]
