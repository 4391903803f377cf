"""The state of a search, shared by its workers under one lock."""

import math
import threading
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pyomo_mersp.numerics import clock
from pyomo_mersp.problem.program import Program, Solution
from pyomo_mersp.search.driver.frontier import Frontier, OpenNode, frontier_capacity
from pyomo_mersp.search.driver.pool import OUR_FAULT, Pool, admitted
from pyomo_mersp.search.driver.progress import History, Milestone, Progress
from pyomo_mersp.search.explorer import FREE, INHERITED_BOUND, Outcome, Subproblem, Unproven
from pyomo_mersp.search.settings import Settings
from pyomo_mersp.search.tree.naming import Names
from pyomo_mersp.search.tree.record import ROOT, TreeRecord

StopReason = Literal["time_limit", "node_limit", "ctrl_c", "callback", "unbounded", "error"]

NO_NODE_LIMIT = 2**62
SHORTEST_SLICE, FIRST_SLICE, LONGEST_SLICE = 0.0005, 0.03, 0.25
FEWEST_SLICES = 30  # within a limit, so that the bound falls in a short run too
SECONDS_PER_PROBE = 0.1


@dataclass(eq=False)
class Claim:
    """Subproblems that a worker is searching. They stay open until the claim is merged."""

    open_nodes: list[OpenNode]
    record: list[bool]
    node_budget: int
    bound: float


class SearchState:
    """Also the explorers' Link. Every value is in the maximising sense."""

    def __init__(self, program: Program, settings: Settings):
        self.program = program
        self.settings = settings
        self.lock = threading.RLock()
        self.changed = threading.Condition(self.lock)
        positions = len(program.choice_columns)
        self.pool = Pool(program, settings)
        self.frontier = Frontier(frontier_capacity(positions))
        self.frontier.extend([OpenNode(Subproblem(bytes([FREE]) * positions, math.inf), ROOT)])
        self.claims: set[Claim] = set()
        self.tree = TreeRecord(settings.tree_limit)
        self.history = History()
        self.counts: Counter[str] = Counter()
        self.proves_global = True
        self.proven_bound = math.inf
        self.unproven = Unproven()  # the best of the parts that explorers gave up on
        self.nodes = self.resumed_nodes = 0
        self.effort = self.share_done = self.resumed_seconds = 0.0
        self.stop_reason: StopReason | None = None
        self.stopped_at = math.inf
        self.deadline = math.inf
        self._started_at = clock.now()
        self._paused_before = clock.paused_seconds()
        self._closed = False
        self._probes = 0

    def cutoff(self) -> float:
        return self.pool.cutoff

    def incumbent(self) -> float:
        return self.pool.incumbent

    def offer(self, solution: Solution) -> None:
        with self.lock:
            previous, bound = self.pool.incumbent, self.bound
            point = None if self._closed else admitted(solution, self.program, self.pool, self)
            if point is None or not self.pool.offer(point):
                return
            self._check_bound(bound)
            if self.pool.incumbent == math.inf:
                self.stop("unbounded")
            elif self.pool.incumbent > previous:
                self._add_milestone()

    def leave_unproven(self, bound: float, reason: str) -> None:
        with self.lock:
            if reason == OUR_FAULT and not self._closed:
                self._withdraw_bounds()
            # The part is still open, so the bound that is proven so far holds for it too.
            bound = float(bound) if bound <= self.proven_bound else self.proven_bound
            if not self._closed and bound > self.unproven.bound:
                self.unproven = Unproven(bound, reason)

    def _check_bound(self, bound: float) -> None:
        """The last line of defence: no solution that we hold may beat a bound."""
        best = self.pool.best() if self.proves_global else None
        if best and best.objective - bound > self.pool.honest_error(self.program, best):
            self._withdraw_bounds()

    def _withdraw_bounds(self) -> None:
        """For good, as nobody knows which of them is false. The search goes on for solutions."""
        self.proven_bound, self.unproven = math.inf, Unproven(math.inf, OUR_FAULT)
        self.tree.records = [record._replace(bound=math.inf) for record in self.tree.records]
        self.history.milestones = [m._replace(bound=math.inf) for m in self.history.milestones]

    def should_stop(self) -> bool:
        if self.stop_reason is None and clock.now() >= self.deadline:
            self.stop("time_limit")
        return self.stop_reason is not None

    def stop(self, reason: StopReason) -> None:
        with self.lock:
            if self.stop_reason is None:
                self.stopped_at = time.monotonic()
                self.stop_reason = reason
            self.changed.notify_all()

    def enforce_time_limit(self) -> None:
        if self.settings.time_limit is not None:
            self.deadline = self._started_at + self.settings.time_limit

    @property
    def seconds(self) -> float:
        return clock.now() - self._started_at

    @property
    def compilation_seconds(self) -> float:
        return clock.paused_seconds() - self._paused_before

    @property
    def finished(self) -> bool:
        return not self.frontier and not self.claims

    @property
    def bound(self) -> float:
        return max(self.proven_bound, self.pool.incumbent)

    @property
    def slice_effort(self) -> float:
        """Each slice leaves subproblems that must be loaded afresh, so slices soon grow long."""
        share_of_limit = (self.settings.time_limit or math.inf) / FEWEST_SLICES
        return min(max(self.effort, FIRST_SLICE), LONGEST_SLICE, share_of_limit)

    def take_probe(self) -> bool:
        """Whether the next slice should be a single node. Splitting the subproblem with the best
        bound now and then lowers the reported bound much sooner than long slices alone."""
        due = self.effort >= (self._probes + 1) * SECONDS_PER_PROBE
        self._probes += due
        return due

    def open_nodes(self) -> list[OpenNode]:
        return [*self.frontier, *(node for claim in self.claims for node in claim.open_nodes)]

    def set_root(self, root: Subproblem) -> None:
        """Take the explorer's root, unless a resumed search is already past it."""
        with self.lock:
            if self._closed or self.nodes:
                return
            root = _capped(root, _ceiling(self.program))
            self._check_bound(root.bound)
            if self.unproven.reason == OUR_FAULT:
                root = root._replace(bound=math.inf)
            self.frontier.clear()
            self.frontier.extend([OpenNode(root, ROOT)])
            self.tree.set_root_bound(root.bound)
            self._tighten_bound()

    def claim(self, most: int, workers: int) -> Claim | None:
        """Up to `most` subproblems, or None if none can be handed out just now."""
        with self.lock:
            nodes: list[OpenNode] = []
            while self.frontier and len(nodes) < min(most, self._spare_nodes()):
                node = self.frontier.pop()
                if node.subproblem.bound > self.pool.cutoff:
                    nodes.append(node)
                else:
                    self._discard(node)
            if not nodes:
                self._notice_end()
                return None
            share_of_limit = (self.settings.node_limit or NO_NODE_LIMIT) // FEWEST_SLICES
            claim = Claim(
                nodes,
                record=[self.tree.wants_records(node.tree_node) for node in nodes],
                node_budget=max(min(self._spare_nodes() // workers, share_of_limit), 1),
                bound=max(node.subproblem.bound for node in nodes),
            )
            self.claims.add(claim)
            return claim

    def merge(self, claim: Claim, outcomes: Sequence[Outcome]) -> None:
        """Enter the outcomes of the claim's first subproblems, and put the others back."""
        with self.lock:
            if self._closed:
                return
            self.frontier.extend(reversed(claim.open_nodes[len(outcomes) :]))
            for node, outcome in zip(claim.open_nodes, outcomes, strict=False):
                self._enter(node, outcome)
            self.claims.remove(claim)
            self._tighten_bound()
            self.changed.notify_all()

    def close(self) -> None:
        """Freeze the state. Slices that are still running stay open, and are ignored."""
        with self.lock:
            self.stop("error")
            self._closed = True
            if self.unproven.reason == OUR_FAULT:  # later slices have brought bounds of their own
                self._withdraw_bounds()
            self._tighten_bound()
            self._add_milestone()

    def progress(self) -> Progress:
        with self.lock:
            best = self.pool.best()
            return Progress(
                seconds=self.seconds,
                nodes=self.nodes,
                open_subproblems=len(self.frontier) + sum(len(c.open_nodes) for c in self.claims),
                incumbent=self.program.sign * self.pool.incumbent,
                bound=self.program.sign * self.bound,
                share_done=1.0 if self.finished else min(max(self.share_done, 0.0), 0.999),
                selected=Names(self.program).selected(best) if best else None,
            )

    def _spare_nodes(self) -> int:
        if self._closed:
            return 0
        if self.settings.node_limit is None:
            return NO_NODE_LIMIT
        promised = sum(claim.node_budget for claim in self.claims)
        limit = min(self.settings.node_limit, NO_NODE_LIMIT)
        return limit - (self.nodes - self.resumed_nodes) - promised

    def _notice_end(self) -> None:
        if self.finished:
            self.changed.notify_all()
        elif not self.claims:
            self.stop("node_limit")

    def _discard(self, node: OpenNode) -> None:
        self.tree.add_discard(node.tree_node, self.nodes, self.pool.incumbent)
        if node.subproblem.bound > -math.inf:
            self.counts[f"pruned by {INHERITED_BOUND}"] += 1
        self.nodes += 1
        self.share_done += node.subproblem.share

    def _enter(self, node: OpenNode, outcome: Outcome) -> None:
        places = self.tree.add_slice(node.tree_node, outcome, self.nodes, self.pool.incumbent)
        children = [
            OpenNode(_capped(child, node.subproblem.bound), place)
            for child, place in zip(outcome.unfinished, places, strict=True)
        ]
        self.frontier.extend(sorted(children, key=lambda child: child.subproblem.depth))
        self.nodes += int(outcome.nodes)
        self.effort += outcome.effort
        self.share_done += node.subproblem.share - sum(c.share for c in outcome.unfinished)
        self.counts.update(outcome.counts)

    def _tighten_bound(self) -> None:
        # The cutoff never falls, so it covers every point discarded so far.
        claimed = (claim.bound for claim in self.claims)
        bound = max(self.pool.cutoff, self.unproven.bound, self.frontier.bound, *claimed)
        if self.proves_global and bound < self.proven_bound:
            self.proven_bound = float(bound)
            self._add_milestone()

    def _add_milestone(self) -> None:
        seconds = self.resumed_seconds + self.seconds
        self.history.add(Milestone(seconds, self.nodes, self.pool.incumbent, self.bound))


def _ceiling(program: Program) -> float:
    """The objective with every column at its best. Where many subsets reach a block's ceiling,
    as when every target can be measured, no other bound is exact enough to end the search."""
    if program.remainder is not None and program.remainder.objective is not None:
        return math.inf
    upper, used = program.upper.astype(float), program.objective != 0
    for block in program.selections:
        upper[block.entropy_column] = block.instance.ceiling_among(
            np.flatnonzero(upper[block.columns])
        )
    best = np.where(program.objective > 0, upper, program.lower)
    return program.constant + float(program.objective[used] @ best[used])


def _capped(subproblem: Subproblem, bound: float) -> Subproblem:
    """Also replaces a bound of NaN."""
    return subproblem if subproblem.bound <= bound else subproblem._replace(bound=bound)
