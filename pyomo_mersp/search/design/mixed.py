"""The explorer for designs beside continuous variables, nonlinear parts or other blocks.

The general search's LP bounds a node. A design's criterion is concave, so its tangent planes hold
in every node. The planes of the other blocks are local. Below the node, the compiled search goes
on with the LP's multipliers for as long as they serve.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.errors import InputError
from pyomo_mersp.numerics.duality import Lagrangian
from pyomo_mersp.numerics.highs import Stopped, import_highs
from pyomo_mersp.numerics.ipopt import cyipopt
from pyomo_mersp.numerics.jit.compilation import make_ready
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.conditioning import LARGEST_VALUE_ERROR
from pyomo_mersp.problem.design import DesignInstance
from pyomo_mersp.problem.program import Program
from pyomo_mersp.search.design.kernel.depth_first import advance
from pyomo_mersp.search.design.model import CountModel, Part
from pyomo_mersp.search.design.ranges import Box, box_of, with_box
from pyomo_mersp.search.design.surrogate import Surrogate
from pyomo_mersp.search.design.whitening import whitened
from pyomo_mersp.search.design.workspace import Workspace
from pyomo_mersp.search.explorer import (
    FREE,
    IN,
    OUT,
    Allowance,
    Decision,
    Evaluation,
    Explorer,
    Link,
    Outcome,
    Subproblem,
    single_visit,
)
from pyomo_mersp.search.general.completion import Completer
from pyomo_mersp.search.general.decomposition import family_program, searched
from pyomo_mersp.search.general.entropy_bounds import EntropyBounds
from pyomo_mersp.search.general.heavy_planes import heavy_plane
from pyomo_mersp.search.general.master import Master
from pyomo_mersp.search.rest.lp import Halfspace, LinearProgram, LinearResult
from pyomo_mersp.search.rest.model import GeneralModel
from pyomo_mersp.search.rest.tangents import Tangents, inequalities
from pyomo_mersp.search.settings import Settings

RELAXATION = "LP with tangent planes"
ROOT_ROUNDS, NODE_ROUNDS, SEPARATE_ROUNDS, WHOLE = 60, 6, 4, 1e-6
NODE_EFFORT = 0.01  # nominal seconds for a node's LPs
BLIND_TRIES = 200  # designs that the kernel may list while it has no cutoff to prune by


class _Relaxed(NamedTuple):
    bound: float
    result: LinearResult
    centre: Floats  # of the LP's last points, which alone would jump from vertex to vertex


class _Hint(NamedTuple):
    centre: Floats
    priced: CountModel | None = None  # the surrogate of an ancestor, while it serves
    start: Any = None  # the kernel's own hint


class MixedExplorer:
    name = "mixed design"
    threaded = False

    def __init__(
        self,
        program: Program,
        settings: Settings,
        make_explorer: Callable[[Program, Settings], Explorer],
        lasting: Sequence[Halfspace] = (),
    ) -> None:
        import_highs()
        if program.remainder is not None:
            cyipopt()
        model = self._model = GeneralModel(program, settings.abs_gap)
        self._settings, self._make_explorer, self._lasting = settings, make_explorer, [*lasting]
        convex = all(side.convex_once_chosen for side in inequalities(model))
        self.proves_global = settings.assume_convex or convex
        master = self._master = Master(model)
        self._positions = np.append(range(len(model.choices)), master.position_of[master.sites :])
        self._root = model.lower[master.columns], model.upper[master.columns]
        self._tangents, self._pairs = Tangents(model, settings.assume_convex), EntropyBounds(master)
        self._completer = Completer(model, None, self._tangents, self.proves_global)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model.program, self._settings, self._make_explorer, self._lasting)

    @cached_property
    def _lp(self) -> LinearProgram:
        lp = LinearProgram(self._model, self._model.rows)
        for plane in self._lasting:
            lp.add(plane, local=False, permanent=True)
        return lp

    @cached_property
    def _designs(self) -> dict[int, DesignInstance]:
        """By block, those that the model would like to be better."""
        blocks = self._model.program.selections
        wanted = {k: blocks[k].instance for k, direction in self._master.entropies if direction > 0}
        return {k: design for k, design in wanted.items() if isinstance(design, DesignInstance)}

    @cached_property
    def _surrogate(self) -> Surrogate | None:
        return Surrogate(self._master, self._completer, self._designs) if self._designs else None

    @cached_property
    def _spaces(self) -> dict[int, Workspace]:
        """For the designs' planes."""
        spaces = {}
        for index, design in self._designs.items():
            block, n = self._model.program.selections[index], design.n
            parts, upper = (Part(design, np.arange(n)),), self._model.upper[block.columns]
            box = np.zeros(n), upper, (0, block.max_size), sparse.csr_array((0, n)), np.zeros(0)
            alone = CountModel(parts, n, np.arange(n), *box, np.ones(1), np.zeros(n))
            if white := whitened(parts, upper, block.max_size):
                spaces[index] = Workspace(white, alone)
        return spaces

    def prepare(self) -> float:
        return make_ready(advance)

    def start(self, warm_starts: Sequence[Floats], link: Link) -> Subproblem:
        root = Subproblem(bytes([FREE]) * len(self._model.choices), math.inf)
        if (box := self._box(root)) is None:
            return root
        with suppress(Stopped):
            for x in warm_starts:
                self._try(np.asarray(x), link)
            for _ in range(SEPARATE_ROUNDS):
                before, relaxed = root.bound, self._relax(root, box, link)
                root = root._replace(bound=min(before, relaxed.bound), hint=_Hint(relaxed.centre))
                self._try(relaxed.centre[self._model.choices], link)
                gap = root.bound - link.cutoff()
                if not (gap > 0 and before - root.bound >= 0.1 * gap) or link.should_stop():
                    break
                self._search_each_block(relaxed.result, link)
        return root

    def _search_each_block(self, result: LinearResult, link: Link) -> None:
        """Alone, at the LP's prices. That gives planes which know that x is whole, and a point."""
        model, master = self._model, self._master
        if result.point is None or model.width == len(model.block_sites[0]) + 1:
            return
        assert result.multipliers is not None
        worth = Lagrangian.of(model.rows, result.multipliers, model.objective).reduced
        for index, block in enumerate(model.program.selections):
            prices = np.append(np.zeros(master.count), worth[model.entropies])
            prices[model.block_sites[index]] = worth[block.columns]
            if worth[block.entropy_column] > 0 and not link.should_stop():
                program, columns = family_program(master, [index], prices)
                with suppress(InputError):  # too singular to be searched alone
                    explorer = self._make_explorer(program, self._settings)
                    bound, result.point[columns] = searched(explorer, program, link)
                    self._lasting.append(Halfspace(columns, program.objective, bound))
                    self._lp.add(self._lasting[-1], local=False, permanent=True)
                for sites, other in zip(model.block_sites, model.program.selections, strict=True):
                    if np.array_equal(sites, model.block_sites[index]):
                        result.point[other.columns] = result.point[block.columns]
                self._try(result.point[model.choices], link)

    def _try(self, x: Floats, link: Link) -> None:
        """Round each block's largest remainders up, and the others down."""
        model, counts = self._model, np.zeros(self._model.site_count, dtype=np.int64)
        for sites in model.block_sites:
            own, x = np.split(x, [len(sites)])
            counts[sites] = np.floor(own + WHOLE)
            lacking = max(int(own.sum() + WHOLE - counts[sites].sum()), 0)
            counts[sites[np.argsort(counts[sites] - own, kind="stable")[:lacking]]] += 1
        self._completer.complete(counts, link, quick=True)

    def _box(self, node: Subproblem) -> Box | None:
        """The bounds of all columns; None if they leave no design of full rank."""
        model, master = self._model, self._master
        low, high = box_of(node, self._positions, *self._root)
        least, most = np.zeros(master.count), np.full(master.count, np.inf)
        np.maximum.at(least, master.variable_of, low)
        np.minimum.at(most, master.variable_of, high)
        lower, upper = model.lower.copy(), model.upper.copy()
        lower[master.columns] = least[master.variable_of]
        upper[master.columns] = most[master.variable_of]
        for block in model.program.selections if (lower <= upper).all() else ():
            x, design = block.columns, block.instance
            if lower[x].sum() > block.max_size or upper[x].sum() < block.min_size:
                return None
            if isinstance(design, DesignInstance):
                best = design.value_at(upper[x], if_lost=design.ceiling)
                ends = np.array([design.value_at(lower[x], if_lost=-np.inf), best])
                if best == -np.inf:
                    return None
                errors = LARGEST_VALUE_ERROR * (design.order if design.aims is None else -ends)
                ends += errors * np.array([-1, 1])
                lower[block.entropy_column], upper[block.entropy_column] = ends
        return (lower, upper) if (lower <= upper).all() else None

    def explore(self, subproblem: Subproblem, allowance: Allowance, link: Link) -> Outcome:
        try:
            found = self._search(subproblem, allowance, link)
        except Stopped:
            found = Evaluation("open")
        if isinstance(found, Evaluation):
            found = single_visit(subproblem, found, allowance, link)
            found.effort += NODE_EFFORT
        return found

    def _search(self, node: Subproblem, allowance: Allowance, link: Link) -> Outcome | Evaluation:
        model, box = self._model, self._box(node)
        if box is None:
            return Evaluation("infeasible")
        if (box[0] == box[1])[model.choices].all():
            counts = model.site_values(box[0][model.choices])
            self._completer.complete(counts.astype(np.int64), link)
            return Evaluation("solved")
        if node.hint and node.hint.priced:
            return self._run_kernel(node, box, node.hint, allowance, link)
        bound, result, centre = relaxed = self._relax(node, box, link)
        if bound > link.cutoff() and result.point is not None:
            self._try(result.point[model.choices], link)
        if bound <= link.cutoff():
            return Evaluation("pruned" if bound > -math.inf else "infeasible", bound, RELAXATION)
        switches = centre[:0] if result.point is None else result.point[self._master.switches]
        is_useful = link.cutoff() > -math.inf or self._completer.subsets < BLIND_TRIES
        if self._surrogate and is_useful and (abs(switches - switches.round()) < WHOLE).all():
            hint = _Hint(centre, self._surrogate.priced(result, box))
            if hint.priced:
                node = node._replace(bound=min(node.bound, bound))
                return self._run_kernel(node, box, hint, allowance, link)
        children = self._children(node._replace(hint=_Hint(centre)), box, relaxed, link)
        return Evaluation("branched", bound, RELAXATION, children=children)

    def _run_kernel(
        self, node: Subproblem, box: Box, hint: _Hint, allowance: Allowance, link: Link
    ) -> Outcome:
        model, columns, before = self._model, self._master.columns, self._completer.subsets
        assert self._surrogate and hint.priced
        self._surrogate.aim(hint.priced)
        node = with_box(node, self._positions, (box[0][columns], box[1][columns]), self._root)
        start = hint.start or [model.site_values(hint.centre[model.choices])]
        outcome = self._surrogate.explore(node._replace(hint=start), allowance, link)
        is_stale = self._completer.subsets - before >= Surrogate.most_hits / 2
        is_stale |= link.cutoff() == -math.inf  # only the LP can then prune, by a floor
        for k, child in enumerate(outcome.unfinished):
            centre = hint.centre.copy()
            centre[model.choices] = child.hint[0][model.site_of]
            own = _Hint(centre) if is_stale else _Hint(centre, hint.priced, child.hint)
            outcome.unfinished[k] = child._replace(hint=own)
        outcome.effort += NODE_EFFORT * (hint.start is None)
        return outcome

    def _relax(self, node: Subproblem, box: Box, link: Link) -> _Relaxed:
        model, lp = self._model, self._lp
        lp.move_to(*box)
        even = np.zeros(model.width)
        for block in model.program.selections:
            low, high = (end[block.columns] for end in box)
            share = (block.max_size - low.sum()) / max((high - low).sum(), 1)
            even[block.columns] = low + min(share, 1) * (high - low)
        centre = even if node.hint is None else 0.99 * node.hint.centre.clip(*box) + 0.01 * even
        best = _Relaxed(math.inf, LinearResult(""), centre)
        for number in range(NODE_ROUNDS if node.depth else ROOT_ROUNDS):
            for index, space in self._spaces.items():
                x = model.program.selections[index].columns
                self._add(index, 1, space.tangent(centre[x]), local=False)
            if number < 2:
                self._add_planes_of_pairs(box, best.result, link)
            result = lp.solve(link.should_stop)
            for plane in self._tangents.valid_everywhere(
                centre.clip(*box) if result.point is None else result.point,
                -np.inf if result.point is None else 1e-7,
            ):
                lp.add(plane, local=False)
            before, bound = best.bound, result.maximum(*box)
            if result.point is not None:
                centre = 0.7 * centre + 0.3 * result.point.clip(*box)
            best = _Relaxed(bound, result, centre) if bound <= before else best
            gap = best.bound - link.cutoff()
            stalled = node.depth and number and not before - best.bound >= 0.2 * gap
            if not gap > 0 or stalled or link.should_stop():
                break
        return best

    def _add_planes_of_pairs(self, box: Box, last: LinearResult, link: Link) -> None:
        """The plain ones first, and once the LP has prices, those that touch there."""
        model, master = self._model, self._master
        low, high = (model.site_values(end[model.choices]) for end in box)
        state: Ints = np.where(low > 0, IN, np.where(high > 0, FREE, OUT))
        paid = master.projection.T @ last.priced[0][1] if last.priced else None
        for bound in filter(None, self._pairs.at(state)):
            (index, direction), plane = bound.entropy, bound.plain_plane()
            if paid is not None and (weight := direction * paid[master.count + index]) > 0:
                costs = paid[bound.sites] / weight
                found, _ = heavy_plane(bound, costs, None, np.inf, link.should_stop)
                plane = plane if found is None else found.plane
            slopes = np.bincount(bound.sites, plane.slopes, model.site_count).astype(float)
            plane = Plane(plane.intercept, slopes[model.block_sites[index]])
            self._add(index, direction, plane, local=True)

    def _add(self, index: int, direction: int, plane: Plane, local: bool) -> None:
        block, plane = self._model.program.selections[index], plane.rounded_up()
        columns = np.append(block.columns, block.entropy_column)
        self._lp.add(
            Halfspace(columns, np.append(-plane.slopes, direction), plane.intercept), local
        )

    def _children(
        self, node: Subproblem, box: Box, relaxed: _Relaxed, link: Link
    ) -> list[tuple[Decision, Subproblem]]:
        columns, result = self._master.columns, relaxed.result
        low, high = (end[columns] for end in box)
        x = (relaxed.centre if result.point is None else result.point)[columns].clip(low, high)
        cuts = np.minimum(np.floor(x + WHOLE), high - 1)
        share = (x - cuts).clip(0, 1)
        is_switch = np.arange(len(x)) >= len(self._model.choices)
        scores = share**2 * (1 - share) + 1e-9 * share
        scores[is_switch] = np.where(scores > WHOLE, 1 + scores, -1)[is_switch]
        j = int(np.where(low < high, scores, -2).argmax())
        if result.point is not None:  # cut each range down to what the gap can pay for
            slopes = result.priced[1][1][columns]
            with np.errstate(divide="ignore"):
                reach = np.floor((relaxed.bound - link.cutoff()) / abs(slopes) * (1 + 1e-9))
            reach[j] = np.inf
            low, high = (
                np.where(slopes > 0, np.maximum(low, high - reach), low),
                np.where(slopes < 0, np.minimum(high, low + reach), high),
            )
        above, below, position = low.copy(), high.copy(), int(self._positions[j])
        above[j], below[j] = cuts[j] + 1, cuts[j]
        up = Decision(position, int(above[j]), int(above[j] < high[j]))
        down = Decision(position, int(below[j]), -int(below[j] > low[j]))
        return [
            (decision, with_box(node, self._positions, part, self._root))
            for decision, part in ((up, (above, high)), (down, (low, below)))
        ]
