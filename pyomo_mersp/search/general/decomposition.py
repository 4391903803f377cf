"""Bounds for separate selections, from searching each family of blocks on its own.

Without them the search would try every subset of one family against every subset of another.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.program import Program, Solution
from pyomo_mersp.search.explorer import Allowance, Explorer, Link
from pyomo_mersp.search.general.cuts import Cut
from pyomo_mersp.search.general.lp import Plane
from pyomo_mersp.search.general.model import GeneralModel

MAX_NODES = 200
GAP = 1e-8


class FamilyBound(NamedTuple):
    plane: Plane  # on the family's x and entropies; valid everywhere
    best: Floats | None  # the values of those columns that come closest to it


class Decomposition(NamedTuple):
    planes: list[Plane]
    cuts: list[Cut]


class _OwnLink:
    def __init__(self, outer: Link) -> None:
        self.should_stop = outer.should_stop
        self.best: Solution | None = None

    def incumbent(self) -> float:
        return self.best.objective if self.best else -math.inf

    def cutoff(self) -> float:
        return self.incumbent() + GAP

    def offer(self, solution: Solution) -> None:
        if solution.objective > self.incumbent():
            self.best = solution


def is_separable(model: GeneralModel) -> bool:
    return len(model.families) > 1 and model.families_are_disjoint


def family_bound(
    model: GeneralModel,
    family: list[int],
    prices: Cut,
    make_explorer: Callable[[Program], Explorer],
    link: Link,
) -> FamilyBound:
    """The most that the family's part of `prices` can be, valid wherever the search stops."""
    program, columns = _family_program(model, family, prices)
    explorer, own = make_explorer(program), _OwnLink(link)
    root = explorer.start((), own)
    outcome = explorer.explore(root, Allowance(math.inf, MAX_NODES, record=False), own)
    bound = max([own.cutoff(), *(node.bound for node in outcome.unfinished)])
    best = own.best.values if own.best else None
    return FamilyBound(Plane(columns, program.objective, bound), best)


def cuts_on_one_family(model: GeneralModel, prices: Cut, bounds: list[FamilyBound]) -> list[Cut]:
    """For each family, `prices` with every other family's part replaced by its bound."""
    cuts = []
    for index, family in enumerate(model.families):
        others = sum(bound.plane.upper for bound in bounds[:index] + bounds[index + 1 :])
        slopes, weights = 0 * prices.slopes, 0 * prices.weights
        sites = model.block_sites[family[0]]
        slopes[sites], weights[family] = prices.slopes[sites], prices.weights[family]
        if math.isfinite(others):
            cuts.append(Cut(prices.constant + others, slopes, weights, prices.on_objective))
    return cuts


def _family_program(model: GeneralModel, family: list[int], prices: Cut) -> tuple[Program, Ints]:
    """The family's blocks, with the rows that mention nothing else, and their former columns."""
    whole = model.program
    blocks = [whole.selections[block] for block in family]
    columns = np.concatenate([*(block.columns for block in blocks), model.entropies[family]])
    place = np.full(len(whole.lower), -1)
    place[columns] = np.arange(len(columns))
    objective = np.zeros(len(columns))
    objective[place[blocks[0].columns]] = prices.slopes[model.block_sites[family[0]]]
    objective[place[model.entropies[family]]] = prices.weights[family]
    inside = np.flatnonzero(abs(whole.rows) @ (place < 0).astype(float) == 0)
    program = Program(
        tuple(
            replace(b, columns=place[b.columns], entropy_column=int(place[b.entropy_column]))
            for b in blocks
        ),
        tuple(whole.column_names[column] for column in columns),
        whole.lower[columns],
        whole.upper[columns],
        whole.integer[columns],
        objective,
        0.0,
        sparse.csr_array(whole.rows[inside][:, columns]),
        whole.row_lower[inside],
        whole.row_upper[inside],
        tuple(whole.row_names[row] for row in inside),
    )
    return program, columns
