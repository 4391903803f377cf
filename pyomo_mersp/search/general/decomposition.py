"""Bounds for separate selections, from searching each family of blocks on its own.

Without them the search would try every subset of one family against every subset of another.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_mersp.errors import InputError
from pyomo_mersp.numerics.highs import Stopped
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.program import Program, Solution
from pyomo_mersp.search.explorer import Allowance, Explorer, Link, Subproblem
from pyomo_mersp.search.general.master import Master
from pyomo_mersp.search.general.nodes import NodeSolver
from pyomo_mersp.search.rest.lp import Halfspace
from pyomo_mersp.search.rest.model import GeneralModel

ROUNDS = 10
FIRST_EFFORT = 0.5  # nominal seconds, for each family in each round
FEW_SUBSETS = 1e7  # the kernel needs no help with these
GAP = 1e-8


class _OwnLink:
    def __init__(self, outer: Link, scale: float) -> None:
        self.should_stop, self._scale = outer.should_stop, scale
        self.best: Solution | None = None
        self.unproven = -math.inf

    def incumbent(self) -> float:
        return self.best.objective if self.best else -math.inf

    def cutoff(self) -> float:
        return self.incumbent() + GAP * self._scale

    def leave_unproven(self, bound: float, reason: str) -> None:
        self.unproven = max(self.unproven, math.inf if math.isnan(bound) else bound)

    def offer(self, solution: Solution) -> None:
        if solution.objective > self.incumbent():
            self.best = solution


def decompose(
    solver: NodeSolver,
    root: Subproblem,
    make_explorer: Callable[[Program], Explorer],
    link: Link,
) -> tuple[Subproblem, list[Halfspace]]:
    """Search each family at the LP's prices, and let the LP answer with new prices.

    Returns the root with its new bound, and the planes, which are valid everywhere.
    """
    master, model, planes = solver.master, solver.master.model, []
    with suppress(Stopped, InputError):  # a family too singular to be searched alone
        for _ in range(ROUNDS if _is_worth_separating(model) else 0):
            paid = root.hint and root.hint.paid
            if paid is None or root.bound <= link.cutoff() or link.should_stop():
                break
            point = np.zeros(model.width)
            for family in model.families:
                program, columns = family_program(master, family, paid)
                if program.objective[-len(family) :].any():
                    bound, point[columns] = searched(make_explorer(program), program, link)
                    if bound == -math.inf:
                        return root._replace(bound=bound), []
                    planes.append(Halfspace(columns, program.objective, bound))
                    solver.relaxation.add_for_good(planes[-1])
            solver.try_subset(master.levels(point)[: master.sites] > 0.5, link)
            before, root = root.bound, solver.relax_root(root, link)
            if not before - root.bound > 0.05 * (root.bound - link.cutoff()):
                break
    return root, planes


def _is_worth_separating(model: GeneralModel) -> bool:
    blocks = (model.program.selections[family[0]] for family in model.families)
    counts = [
        sum(math.comb(b.instance.n, k) for k in range(b.min_size, b.max_size + 1)) for b in blocks
    ]
    return len(counts) > 1 and model.families_are_disjoint and math.prod(counts) > FEW_SUBSETS


def searched(explorer: Explorer, program: Program, link: Link) -> tuple[float, Floats | float]:
    """A bound that is valid wherever the search stops, and the best point."""
    explorer.prepare()
    own, effort = (
        _OwnLink(
            link,
            float(abs(program.objective).max()) * min(s.instance.unit for s in program.selections),
        ),
        0.0,
    )
    waiting = [explorer.start((), own)]
    while waiting and effort < FIRST_EFFORT and not link.should_stop():
        waiting.sort(key=lambda node: node.bound)
        if waiting[-1].bound <= own.cutoff():
            break
        outcome = explorer.explore(waiting.pop(), Allowance(FIRST_EFFORT / 5, 2**62, False), own)
        waiting, effort = waiting + outcome.unfinished, effort + outcome.effort
    bounds = (math.inf if math.isnan(node.bound) else node.bound for node in waiting)
    return max([own.cutoff(), own.unproven, *bounds]), own.best.values if own.best else 0.0


def family_program(master: Master, family: list[int], prices: Floats) -> tuple[Program, Ints]:
    """The family's blocks, with the rows that mention nothing else, and their former columns."""
    model, whole = master.model, master.model.program
    blocks = [whole.selections[block] for block in family]
    columns = np.concatenate([*(block.columns for block in blocks), model.entropies[family]])
    place = np.full(len(whole.lower), -1)
    place[columns] = np.arange(len(columns))
    objective = np.zeros(len(columns))
    objective[place[blocks[0].columns]] = prices[model.block_sites[family[0]]]
    objective[place[model.entropies[family]]] = prices[master.count :][family]
    inside = whole.with_rows(np.flatnonzero(abs(whole.rows) @ (place < 0).astype(float) == 0))
    return replace(
        inside,
        selections=tuple(
            replace(b, columns=place[b.columns], entropy_column=int(place[b.entropy_column]))
            for b in blocks
        ),
        column_names=tuple(whole.column_names[column] for column in columns),
        lower=whole.lower[columns],
        upper=whole.upper[columns],
        integer=whole.integer[columns],
        objective=objective,
        constant=0.0,
        rows=inside.rows[:, columns],
        remainder=None,
    ), columns
