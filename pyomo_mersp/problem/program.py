"""A whole optimisation model, as the search sees it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.constraints import Constraints
from pyomo_mersp.problem.feasibility import Feasibility


@dataclass(frozen=True, eq=False, kw_only=True)
class Program(Constraints):
    """Maximise objective @ v + constant."""

    objective: Floats
    constant: float
    sign: int = 1  # a user sees this times each value: a model that minimises is stored negated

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
