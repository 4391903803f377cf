"""What a point of a Program must satisfy."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyomo_mersp.problem.arrays import Bools, Floats, Ints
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraints:
    """row_lower <= rows @ v <= row_upper. A fixed `x` is a column with equal bounds."""

    selections: tuple[Selection, ...]
    column_names: tuple[str, ...]
    lower: Floats
    upper: Floats
    integer: Bools
    rows: "csr_array"
    row_lower: Floats
    row_upper: Floats
    row_names: tuple[str, ...]
    remainder: "Remainder | None" = None  # the smooth nonlinear part, if there is one
    row_steps: Floats | None = None  # after presolve: `Feasibility.steps` of the rows as written
