"""A whole optimisation model, as the search sees it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.problem.feasibility import Feasibility
from pyomo_mersp.problem.instance import Instance

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from pyomo_mersp.problem.remainder import Remainder


@dataclass(frozen=True, eq=False)
class Selection:
    """One block: integer columns that choose a subset, and a column equal to its entropy."""

    name: str
    instance: Instance
    columns: Ints  # one per candidate, in candidate order
    entropy_column: int
    min_size: int
    max_size: int

    def labels(self, values: Floats) -> list[Hashable]:
        """Of the candidates chosen at this point, once for each repeat."""
        counts = values[self.columns].round().astype(np.int64)
        return [self.instance.labels[j] for j in np.repeat(np.arange(len(counts)), counts)]


@dataclass(frozen=True, eq=False)
class Program:
    """Maximise objective @ v + constant subject to row_lower <= rows @ v <= row_upper.

    A fixed `x` is a column with equal bounds. A model that minimises is stored negated, with
    `sign` -1: whatever a user sees is `sign` times the value used inside the search.
    """

    selections: tuple[Selection, ...]
    column_names: tuple[str, ...]
    lower: Floats
    upper: Floats
    integer: Bools
    objective: Floats
    constant: float
    rows: "csr_array"
    row_lower: Floats
    row_upper: Floats
    row_names: tuple[str, ...]
    sign: int = 1
    remainder: "Remainder | None" = None  # the smooth nonlinear part, if there is one
    row_steps: Floats | None = None  # after presolve: `Feasibility.steps` of the rows as written

    @cached_property
    def choice_columns(self) -> Ints:
        """The `x` columns of all selections. A *position* in the search indexes this array."""
        return np.concatenate([selection.columns for selection in self.selections])

    @cached_property
    def feasibility(self) -> Feasibility:
        return Feasibility(self)

    def with_rows(self, kept: Ints) -> "Program":
        return replace(
            self,
            rows=self.rows[kept],
            row_lower=self.row_lower[kept],
            row_upper=self.row_upper[kept],
            row_names=tuple(self.row_names[row] for row in kept),
            row_steps=None if self.row_steps is None else self.row_steps[kept],
        )

    def objective_terms(self, values: Floats) -> Floats:
        """The numbers whose sum is the objective at this point."""
        priced, term = self.objective != 0, self.remainder.objective if self.remainder else None
        curved = 0.0 if term is None else term.body.value(values)
        return np.append(self.objective[priced] * values[priced], [self.constant, curved])


class Solution(NamedTuple):
    """A feasible point, with entropies recomputed from the original matrices.

    An objective of +inf says that the program is unbounded, and `values` shows where.
    """

    objective: float
    values: Floats  # one per column
