"""Inequalities in x and the entropies alone, which sum up what the rest of the model allows."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_mersp.numerics.highs import Rows
from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.search.general.model import GeneralModel

if TYPE_CHECKING:
    from pyomo_mersp.search.general.lp import LinearResult

CAPACITY = 4000
NO_LIMIT = 1e100  # finite, for the compiled enumeration


class Cut(NamedTuple):
    """constant + slopes @ sites + weights @ entropies, a Benders cut.

    At every feasible point it is at least the objective if `on_objective`, and otherwise at
    least zero.
    """

    constant: float
    slopes: Floats
    weights: Floats
    on_objective: bool


def cut_from(
    model: GeneralModel, constant: float, reduced: Floats, on_objective: bool
) -> Cut | None:
    """The cut that follows from constant + reduced @ v with the rest at its best bounds."""
    rest = np.flatnonzero(model.is_rest & (reduced != 0))
    best = np.where(reduced[rest] > 0, model.upper[rest], model.lower[rest])
    constant += float(reduced[rest] @ best)
    if not np.isfinite(constant):
        return None
    return Cut(constant, model.by_site(reduced), reduced[model.entropies], on_objective)


class CutPool:
    """The cuts that have lately been of most use. `uses` counts the subsets each has rejected."""

    def __init__(self, model: GeneralModel) -> None:
        self.size = 0
        self._constants = np.zeros(CAPACITY)
        self._slopes = np.zeros((CAPACITY, model.site_count))
        self._weights = np.zeros((CAPACITY, len(model.entropies)))
        self._on_objective = np.zeros(CAPACITY, dtype=bool)
        self._permanent = np.zeros(CAPACITY, dtype=bool)
        self.uses = np.zeros(CAPACITY)
        self.add(cut_from(model, model.program.constant, model.objective, True))
        rows = model.selection_rows
        for index in range(min(len(rows.lower), CAPACITY // 4)):
            row = rows.matrix[[index]].toarray().ravel()
            for sign, side in (1, rows.lower[index]), (-1, rows.upper[index]):
                cut = cut_from(model, -sign * side, sign * row, False)
                if cut and (cut.weights.any() or cut.constant + cut.slopes.clip(max=0).sum() < 0):
                    self.add(cut)
        self._permanent[: self.size] = True

    def add(self, cut: Cut | None, permanent: bool = False) -> int | None:
        """Store a cut, if need be in place of the least used, and return its index."""
        if cut is None:
            return None
        if self.size < CAPACITY:
            index = self.size
            self.size += 1
        else:
            index = int(np.where(self._permanent, np.inf, self.uses).argmin())
        self._permanent[index] = permanent
        self._constants[index], self._slopes[index] = cut.constant, cut.slopes
        self._weights[index], self._on_objective[index] = cut.weights, cut.on_objective
        self.uses[index] = 1 + self.uses[: self.size].mean()
        return index

    def learn(self, result: "LinearResult", rows: Rows) -> int | None:
        return self.add(result.cut)

    def most_used(self, count: int = CAPACITY) -> Ints:
        return np.argsort(-self.uses[: self.size], kind="stable")[:count]

    def tests(self, which: Ints | slice, cutoff: float) -> tuple[Floats, Floats, Floats]:
        """(constants, slopes, weights) of sums that are negative only at points to discard."""
        levels = self._on_objective[which] * max(cutoff, -NO_LIMIT)
        return self._constants[which] - levels, self._slopes[which], self._weights[which]

    def ceilings(self, subsets: Bools, entropies: Floats) -> Floats:
        """For each subset, a bound on its objective: -inf where a cut shows it infeasible."""
        used = slice(self.size)
        values = subsets @ self._slopes[used].T + entropies @ self._weights[used].T
        values += self._constants[used]
        feasibility = np.where(values < 0, -np.inf, np.inf)
        return np.where(self._on_objective[used], values, feasibility).min(axis=1, initial=np.inf)
