"""One thread's part in the general search: the kernel, with the LP and the rest where needed."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pyomo_mersp.numerics.highs import Stopped
from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.search.core.costs import CYCLES_PER_CALL, CYCLES_PER_SECOND, SECONDS_PER_SUBSET
from pyomo_mersp.search.core.heavy import WINNING_GAP_RATIO
from pyomo_mersp.search.core.transfer import record_open_node
from pyomo_mersp.search.explorer import (
    FREE,
    IN,
    OUT,
    Allowance,
    Decision,
    Evaluation,
    Link,
    Outcome,
    Subproblem,
    single_visit,
)
from pyomo_mersp.search.general import heuristics
from pyomo_mersp.search.general.completion import Completer
from pyomo_mersp.search.general.cut_pool import CutPool
from pyomo_mersp.search.general.entropy_bounds import EntropyBound, EntropyBounds
from pyomo_mersp.search.general.master import Master
from pyomo_mersp.search.general.propagation import Propagator
from pyomo_mersp.search.general.relaxation import NodeRelaxation, Relaxed
from pyomo_mersp.search.general.workspace import Workspace
from pyomo_mersp.search.rest.tangents import Tangents

RELAXATION = "LP with hNLP planes"
ROOT_ROUNDS = 10
# Shares of the effort so far, which is in nominal seconds.
SHARE_FOR_LP, SHARE_FOR_HEURISTIC = 0.08, 0.03
FIRST_HEAVY_BOUND, FIRST_NEIGHBOURHOODS, NODES_PER_NEIGHBOURHOOD = 0.03, 4, 100
LP_NODES_TO_CLOSE = 20  # about, for a subproblem that is worth an LP at all
HITS_PER_LOAD = 10
EXACT_SOLVE_COST = 5e-3


class NodeSolver:
    def __init__(self, master: Master, pool: CutPool, assume_convex: bool, convex: bool) -> None:
        self.master, self._model, self._pool = master, master.model, pool
        self._propagator, self._entropies = Propagator(self._model), EntropyBounds(master)
        tangents, self._workspace = Tangents(self._model, assume_convex), Workspace(master, pool)
        self.relaxation = NodeRelaxation(master, pool, tangents, self._workspace)
        self._completer = Completer(self._model, pool, tangents, convex)
        self._generator = np.random.default_rng(0)
        self._best: tuple[float, Bools | None] = -math.inf, None
        self._kernel_effort = self._lost = self._heuristic_effort = 0.0
        self._reported: Counter[str] = Counter()

    @property
    def effort(self) -> float:
        """Nominal seconds so far."""
        completer, relaxation = self._completer, self.relaxation
        valuing = completer.subsets * (relaxation.solve_cost / 3 if completer.lp else 2e-4)
        valuing += completer.exact_solves * (EXACT_SOLVE_COST + relaxation.solve_cost)
        return self._kernel_effort + relaxation.effort + valuing

    def start(self, warm_starts: Sequence[Floats], link: Link) -> Subproblem:
        """The root, which is valid at every stage. If it is infeasible, its visit will say so."""
        root = Subproblem(bytes([FREE]) * len(self._model.choices), math.inf)
        state = self._propagated(root.state)
        if state is None:
            return root
        root, bounds = root._replace(state=self._packed(state)), self._entropies.at(state)
        self._entropies.refuse_blind_search(state, bounds)
        sites = state[: self.master.sites]
        with suppress(Stopped):
            for start in warm_starts:
                self.try_subset(self._model.site_values(np.asarray(start)) > 0.5, link)
            count = self._model.open_total(sites)
            scores = heuristics.greedy(
                sites, [b for b in bounds if b], (count.start + count.stop) // 2
            )
            self.try_subset(heuristics.rounded(sites, scores, self._propagator), link)
            root = self.relax_root(root, link)
            for _ in range(FIRST_NEIGHBOURHOODS):
                while root.bound > link.cutoff() and self._improve(state, root, link):
                    pass
        return root

    def relax_root(self, root: Subproblem, link: Link) -> Subproblem:
        state = self._propagated(root.state)
        assert state is not None
        bounds = self._entropies.at(state)
        relaxed = self.relaxation.bound(state, bounds, root, link, ROOT_ROUNDS, FIRST_HEAVY_BOUND)
        with suppress(Stopped):
            self._round(state, relaxed, link)
        return root._replace(bound=min(root.bound, relaxed.bound), hint=relaxed.start)

    def explore(self, node: Subproblem, allowance: Allowance, link: Link) -> Outcome:
        before, state = self.effort, self._propagated(node.state)
        try:
            found = (
                Evaluation("infeasible")
                if state is None
                else self._search(state, node, allowance, link)
            )
        except Stopped:
            found = Evaluation("open", node.bound)
        if isinstance(found, Evaluation):
            found = single_visit(node, found, allowance, link)
        found.effort = max(found.effort, self.effort - before)
        found.counts.update(self._new_counts())
        return found

    def _search(
        self, state: Ints, node: Subproblem, allowance: Allowance, link: Link
    ) -> Outcome | Evaluation:
        if node.hint and self._heuristic_is_due():
            self._improve(state, node, link)
        if link.should_stop():
            raise Stopped
        bounds = self._entropies.at(state)
        if not self._workspace.fits(state):
            return self._branched(state, node, self._relax(state, bounds, node, link), link)
        cost, invited = self.relaxation.solve_cost, node.hint and node.hint.paid is not None
        if not (invited or self._lost + 2 * cost <= SHARE_FOR_LP * self.effort):
            return self._run_kernel(state, bounds, node, allowance, link)
        # The LP must beat what the kernel does with the same effort.
        trial, before = allowance._replace(effort=cost), self.effort
        outcome = self._run_kernel(state, bounds, node._replace(bound=math.inf), trial, link)
        if not outcome.unfinished or link.should_stop():
            return outcome
        relaxed = self._relax(state, bounds, node, link)
        gap = relaxed.bound - link.cutoff()
        rival = max(child.bound for child in outcome.unfinished) - link.cutoff()
        if relaxed.bound <= link.cutoff() or (
            gap < WINNING_GAP_RATIO * rival and self._is_vast(state)
        ):
            return self._branched(state, node, relaxed, link)
        self._lost += self.effort - before
        outcome.unfinished = [
            c._replace(bound=min(c.bound, relaxed.bound)) for c in outcome.unfinished
        ]
        return outcome

    def _is_vast(self, state: Ints) -> bool:
        """Whether the kernel would not soon be through with it, even with a weak bound."""
        subsets = 1
        for variables, _, most in self.master.quotas:
            free, left = (state[variables] == FREE).sum(), most - (state[variables] == IN).sum()
            subsets *= math.comb(free, max(min(left, free // 2), 0))
        return subsets > LP_NODES_TO_CLOSE * self.relaxation.solve_cost / SECONDS_PER_SUBSET

    def _relax(
        self, state: Ints, bounds: list[EntropyBound | None], node: Subproblem, link: Link
    ) -> Relaxed:
        allowed = max(FIRST_HEAVY_BOUND, SHARE_FOR_LP * self.effort / 4)
        rounds = 1 if node.hint and node.hint.paid is not None else 2
        relaxed = self.relaxation.bound(state, bounds, node, link, rounds, allowed)
        if self._heuristic_is_due():
            before = self.effort
            self._round(state, relaxed, link)
            self._heuristic_effort += self.effort - before + 1e-3
        return relaxed

    def _branched(self, state: Ints, node: Subproblem, relaxed: Relaxed, link: Link) -> Evaluation:
        if relaxed.bound <= link.cutoff():
            feasible = relaxed.bound > -math.inf
            return Evaluation("pruned" if feasible else "infeasible", relaxed.bound, RELAXATION)
        tightened = relaxed.tightened(state, link.cutoff())
        scores = np.where(tightened == FREE, relaxed.branching_scores(), -1.0 - (state != FREE))
        variable, hint = int(scores.argmax()), relaxed.start
        children = []
        for value in IN, OUT:
            tightened[variable] = value
            child = node._replace(state=self._packed(tightened), hint=hint)
            children.append((Decision(int(self.master.position_of[variable]), value), child))
        tightened[variable] = FREE
        now, before = self.master.positions(tightened), np.frombuffer(self._packed(state), np.int8)
        fixed_in, fixed_out = (
            tuple(np.flatnonzero((before == FREE) & (now == value)).tolist()) for value in (IN, OUT)
        )
        return Evaluation(
            "branched", relaxed.bound, RELAXATION, math.nan, fixed_in, fixed_out, children
        )

    def _run_kernel(
        self,
        state: Ints,
        bounds: list[EntropyBound | None],
        node: Subproblem,
        allowance: Allowance,
        link: Link,
    ) -> Outcome:
        workspace, control, before = self._workspace, self._workspace.control, self.effort
        workspace.load(state, bounds, node, allowance.record)
        more, hits = True, 0
        while more:
            left = allowance.effort - (self.effort - before) - workspace.effort
            pause = int(control["work"] + max(min(CYCLES_PER_CALL, left * CYCLES_PER_SECOND), 1))
            control["spread"] = float(link.incumbent()) - float(link.cutoff())
            more = workspace.advance(link.cutoff(), pause, allowance.nodes)
            if (hit := workspace.hit()) is not None:
                try:
                    self._settle(hit, link)
                except Stopped:
                    workspace.reopen()
                    break
                workspace.take_new_cuts()
                # Loading a node afresh gives a block that is decided its exact value.
                hits += len(self._model.families) > 1
            spent = self.effort - before + workspace.effort
            more &= spent < allowance.effort and control["nodes"] < allowance.nodes
            more = more and hits < HITS_PER_LOAD and not link.should_stop()
        self._kernel_effort += workspace.effort
        return self._outcome(node, allowance.record, link.incumbent())

    def _outcome(self, node: Subproblem, record: bool, incumbent: float) -> Outcome:
        workspace = self._workspace
        outcome = Outcome(int(workspace.control["nodes"]), counts=workspace.counts())
        if record:
            outcome.records = workspace.records(node.state, incumbent)
        for parent, decided, child in workspace.open_nodes():
            outcome.unfinished.append(child)
            if record:
                record_open_node(outcome, parent, decided, child, incumbent)
        return outcome

    def _settle(self, state: Ints, link: Link) -> None:
        """Value a state that the cuts let pass, and learn from it."""
        master, subset = self.master, state[: self.master.sites] == IN
        has_rest = master.components > 0
        if has_rest and (len(master.switches) or self._model.program.remainder):
            entropies = self._completer.entropies(subset)
            if np.isfinite(entropies).all():
                point = np.ones(self._model.width).clip(*master.box(state))
                point[self._model.entropies] = entropies
                self.relaxation.add_tangents(point, state)
                if len(master.switches) and self.relaxation.rules_out(state, entropies, link):
                    return
        if link.incumbent() == -math.inf:  # something to show, should the rest be hard
            self.try_subset(subset, link)
        self._note(subset, self._completer.complete(subset, link))

    def try_subset(self, subset: Bools | None, link: Link) -> None:
        if subset is not None:
            self._note(subset, self._completer.complete(subset, link, quick=True))

    def _note(self, subset: Bools, value: float) -> None:
        if value > self._best[0]:
            self._best = value, subset

    def _round(self, state: Ints, relaxed: Relaxed, link: Link) -> None:
        if relaxed.bound > link.cutoff():
            sites, x = state[: self.master.sites], relaxed.start.levels[: self.master.sites]
            self.try_subset(heuristics.rounded(sites, x, self._propagator), link)

    def _heuristic_is_due(self) -> bool:
        return self._heuristic_effort < SHARE_FOR_HEURISTIC * self.effort - 0.01

    def _improve(self, state: Ints, node: Subproblem, link: Link) -> bool:
        """Search a neighbourhood of the best subset; say whether that found a better one."""
        (value, best), before = self._best, self.effort
        if best is None or node.hint is None or link.should_stop():
            return False
        everything = self._propagated(b"".ljust(len(self._model.choices), bytes([FREE])))
        assert everything is not None
        near = heuristics.neighbourhood(everything, best, node.hint.levels, self._generator)
        state_near = self._propagated(self._packed(near))
        if state_near is not None and self._workspace.fits(state_near):
            allowance = Allowance(
                0.1 + 5 * self.relaxation.solve_cost, NODES_PER_NEIGHBOURHOOD, False
            )
            hint = node.hint._replace(levels=0.6 * node.hint.levels + 0.02)
            inside = Subproblem(b"", math.inf, depth=1, hint=hint)
            self._run_kernel(state_near, self._entropies.at(state_near), inside, allowance, link)
        self._heuristic_effort += self.effort - before + 1e-3
        return self._best[0] > value

    def _propagated(self, positions: bytes) -> Ints | None:
        model, state = self._model, self.master.state_of(positions)
        if state is None:
            return None
        sites = state[: self.master.sites]
        if not self._propagator.tighten(sites) or self._entropies.has_singular_choice(sites):
            return None
        counts = (model.open_count(family, sites) for family in model.families)
        return state if all(fewest <= most for fewest, most in counts) else None

    def _packed(self, state: Ints) -> bytes:
        return self.master.positions(state).tobytes()

    def _new_counts(self) -> Counter[str]:
        completer = self._completer
        totals = Counter(
            {
                "LP solves": self.relaxation.lp.solves
                + (completer.lp.solves if completer.lp else 0),
                "subsets valued": completer.subsets,
                "exact solves of the rest": completer.exact_solves,
                "IPOPT solves": completer.nonlinear.solves if completer.nonlinear else 0,
            }
        )
        new, self._reported = totals - self._reported, totals
        return new
