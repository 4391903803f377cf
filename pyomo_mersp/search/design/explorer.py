"""The explorer that runs the design search."""

import math
import threading
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mersp.numerics.jit.compilation import make_ready
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.search.core.costs import CYCLES_PER_CALL, CYCLES_PER_SECOND
from pyomo_mersp.search.design.heuristic import Heuristic
from pyomo_mersp.search.design.kernel import memory
from pyomo_mersp.search.design.kernel.depth_first import advance
from pyomo_mersp.search.design.model import SingleDesign, has_few_picks
from pyomo_mersp.search.design.ranges import box_of, with_box
from pyomo_mersp.search.design.workspace import Whitened, Workspace, whitened
from pyomo_mersp.search.explorer import (
    FREE,
    IN,
    INHERITED_BOUND,
    OUT,
    Allowance,
    Decision,
    Evaluation,
    Link,
    NodeRecord,
    Outcome,
    Subproblem,
    single_visit,
)

RELAXATION = "continuous design"
FIRST_ROUNDS, FIRST_EFFORT, HEURISTIC_SHARE = 4, 0.3, 0.03
# With more candidates a proof is unlikely, and the heuristic gets more rounds and half the effort.
MANY_CANDIDATES, ROUNDS_AMONG_MANY = 1000, 40


class DesignExplorer:
    name = "design"
    threaded = True
    proves_global = True

    def __init__(self, design: SingleDesign) -> None:
        self._design, self._heuristic = design, Heuristic(design)
        self._local, self._heuristic_lock = threading.local(), threading.Lock()
        self._effort = 0.0
        self._best: tuple[float, Floats | None] = -math.inf, None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._design,)

    @cached_property
    def _whitened(self) -> Whitened | None:
        design, n = self._design, self._design.instance.n
        if (design.lower > design.upper).any():
            return None
        return whitened(design.instance, design.upper[:n], design.sizes[1], len(design.upper) - n)

    @property
    def _space(self) -> Workspace:
        if not hasattr(self._local, "space"):
            design, n, (fewest, most) = self._design, self._design.instance.n, self._design.sizes
            counted = 1.0 * (np.arange(len(design.lower)) < n)
            bare = len(design.limits) == 0 and len(counted) == n
            plain = bare and (fewest == most or not design.slopes.any())
            sides = [] if plain else [(1, most)] * bool(most < design.upper[:n].sum())
            sides += [] if plain else [(-1, fewest)] * bool(fewest > design.lower[:n].sum())
            sizes = sparse.csr_array(np.outer([sign for sign, _ in sides], counted))
            limits = np.append([sign * side for sign, side in sides], design.limits)
            assert self._whitened is not None
            space = Workspace(self._whitened, n, sparse.vstack([sizes, design.rows]), limits, plain)
            space.aim(design.slopes, design.sizes)
            space.control["goal_row"] = len(limits) - 1 if design.has_goal_row else -1
            space.control["few_picks"] = design.instance.aims is None and has_few_picks(
                design.program
            )
            self._local.space = space
        return self._local.space

    def prepare(self) -> float:
        return make_ready(advance)

    def start(self, warm_starts: Sequence[Floats], link: Link) -> Subproblem:
        design, heuristic, n = self._design, self._heuristic, self._design.instance.n
        root = Subproblem(bytes([FREE]) * n, -math.inf)
        if self._whitened is None or design.sizes[0] > design.sizes[1]:
            return root
        for x in warm_starts:
            start = np.append(x, np.zeros(len(design.lower) - n)).clip(design.lower, design.upper)
            self._offer(link, start)
            self._improve(link, start)
        rounds = heuristic.rounds + (ROUNDS_AMONG_MANY if n > MANY_CANDIDATES else FIRST_ROUNDS)
        self._improve(link)
        while (
            heuristic.rounds < rounds and heuristic.effort < FIRST_EFFORT and not link.should_stop()
        ):
            self._improve(link)
        if design.has_goal_row:
            return root._replace(bound=math.inf)
        most = design.instance.value_at(design.upper[:n])
        most += np.maximum(design.slopes * design.lower, design.slopes * design.upper).sum()
        margin = 1e-9 + 100 * design.instance.order * self._whitened.error
        return root._replace(bound=design.objective(most + margin * (1 + abs(most))))

    def explore(self, subproblem: Subproblem, allowance: Allowance, link: Link) -> Outcome:
        design, n = self._design, self._design.instance.n
        lower, upper = box_of(subproblem, design.positions, design.lower, design.upper)
        # The kernel sees a singular node only by its low bound, which needs a cutoff.
        blind = link.cutoff() == -math.inf or (design.has_goal_row and design.floor == -math.inf)
        if self._whitened is None or (blind and design.instance.root(upper[:n]) is None):
            return single_visit(subproblem, Evaluation("infeasible"), allowance, link)
        self._give_heuristic_its_share(link)
        space, control = self._space, self._space.control
        first = self._best[1] if subproblem.depth == 0 else None
        space.load(
            lower, upper, *subproblem.hint or [space.design.anchor if first is None else first]
        )
        head, shift = space.work.heads[0], 0.0 if design.has_goal_row else space.design.offset
        head["bound"] = (subproblem.bound - design.constant) / design.weight - shift
        head["depth"], head["share"] = subproblem.depth, subproblem.share
        control["recording"], control["node_limit"] = allowance.record, allowance.nodes
        more, hits, effort = True, 0, 0.0
        while more and not link.should_stop():
            self._set_cutoff(link)
            more = space.run(
                memory.SEARCH, min(CYCLES_PER_CALL, (allowance.effort - effort) * CYCLES_PER_SECOND)
            )
            if control["hit"]:
                self._offer(link, space.work.design[: space.count].round())
                hits += 1
            effort = space.effort + 3e-4 * hits
            more &= effort < allowance.effort or not control["nodes"]
        self._effort += effort
        outcome = self._outcome(subproblem, allowance.record, shift, link.incumbent())
        outcome.effort = effort
        return outcome

    def _set_cutoff(self, link: Link) -> None:
        design, space = self._design, self._space
        level, floor = design.level_to_beat(link.cutoff()), design.floor - space.design.offset
        if design.has_goal_row:
            loosest = abs(design.rows[[-1]]) @ np.maximum(-design.lower, design.upper) + 1
            space.work.problem.limits[-1] = min(-level + 1e-14 * loosest[0], loosest[0])
            space.control["cutoff"], space.control["threshold"] = level, floor
        else:
            space.control["cutoff"] = level - space.design.offset
            space.control["threshold"] = max(level - space.design.offset, floor)

    def _offer(self, link: Link, v: Floats) -> None:
        if (solution := self._design.solution(v)) is not None:
            link.offer(solution)
            if solution.objective > self._best[0]:
                self._best = solution.objective, v.copy()

    def _improve(self, link: Link, start: Floats | None = None) -> None:
        self._set_cutoff(link)
        self._heuristic.round(self._space, partial(self._offer, link), start)

    def _give_heuristic_its_share(self, link: Link) -> None:
        share = 1.0 if self._design.instance.n > MANY_CANDIDATES else HEURISTIC_SHARE
        if self._heuristic_lock.acquire(blocking=False):
            try:
                while self._heuristic.effort < share * self._effort and not link.should_stop():
                    self._improve(link)
            finally:
                self._heuristic_lock.release()

    def _outcome(self, loaded: Subproblem, record: bool, shift: float, incumbent: float) -> Outcome:
        design, space, control = self._design, self._space, self._space.control
        counts = {f"pruned by {RELAXATION}": "pruned", f"pruned by {INHERITED_BOUND}": "inherited"}
        counts |= {"fixed variables": "fixed", "Newton steps": "steps"}
        outcome = Outcome(int(control["nodes"]))
        outcome.counts = {name: int(control[key]) for name, key in counts.items() if control[key]}

        def decision(variable: int, relation: int, side: float) -> Decision | None:
            return (
                Decision(int(design.positions[variable]), int(side), relation)
                if variable >= 0
                else None
            )

        if record:
            rows = space.work.records[: control["records"]]
            fixed = self._fixed(loaded, rows)
            for order, (parent, v, relation, status, relaxed, side, bound) in enumerate(
                rows.tolist()
            ):
                outcome.records.append(
                    NodeRecord(
                        parent,
                        decision(v, relation, side),
                        memory.STATUS_NAMES[status],  # type: ignore[arg-type]
                        -math.inf
                        if status == memory.INFEASIBLE
                        else design.objective(bound + shift),
                        RELAXATION if relaxed else INHERITED_BOUND,
                        order,
                        incumbent,
                        math.nan,
                        tuple(fixed.get((order, IN), ())),
                        tuple(fixed.get((order, OUT), ())),
                    )
                )
        for level, head in enumerate(space.work.heads[: control["top"] + 1].tolist()):
            depth, parent, v, relation, _, side, bound, share = head
            lower, upper, *hint = (space.part(level, which).copy() for which in range(4))
            child = Subproblem(
                b"", design.objective(bound + shift), share=share, depth=depth, hint=hint
            )
            outcome.unfinished.append(
                with_box(child, design.positions, (lower, upper), (design.lower, design.upper))
            )
            if record:
                outcome.unfinished_records.append(len(outcome.records))
                edge = decision(v, relation, side)
                outcome.records.append(
                    NodeRecord(
                        parent, edge, "open", child.bound, INHERITED_BOUND, -1, incumbent, math.nan
                    )
                )
        return outcome

    def _fixed(self, loaded: Subproblem, rows: np.ndarray) -> dict[tuple[int, int], list[int]]:
        """By record and value, the positions that were fixed there without branching."""
        design, states = (
            self._design,
            self._space.work.record_states[: len(rows), : self._space.count],
        )
        before = states[rows["parent"]]
        start = loaded.state.ljust(design.positions[-1] + 1, bytes([FREE]))
        before[:1] = np.frombuffer(start, np.int8)[design.positions]
        changed = (states != before) & (states != FREE)
        changed &= (np.arange(states.shape[1]) != rows["variable"][:, None]) & (
            rows["status"] == memory.BRANCHED
        )[:, None]
        fixed: dict[tuple[int, int], list[int]] = {}
        records, variables = changed.nonzero()
        for record, position, value in zip(
            records.tolist(),
            design.positions[variables].tolist(),
            states[changed].tolist(),
            strict=True,
        ):
            fixed.setdefault((record, value), []).append(position)
        return fixed
