"""Programs whose only decisions are one block's `x`: the ones the single-block search takes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_mersp.problem.arrays import Floats, Positions
from pyomo_mersp.problem.feasibility import TOLERANCE
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.problem.program import Program, Solution
from pyomo_mersp.search.explorer import FREE, IN, OUT


@dataclass(frozen=True, eq=False)
class SingleBlock:
    """Maximise weight * entropy + profits @ x + constant, with weight >= 0, subject to

        rows @ x <= limits,    entropy + slopes @ x >= floor,    min_size <= sum(x) <= max_size.

    Entropy has one role. Where weight > 0, slopes is profits / weight, so that the objective
    and the floor both speak of the *goal*, entropy + slopes @ x. Each row's largest coefficient
    is 1, and `limits` and `floor` include the feasibility tolerance.
    """

    program: Program
    weight: float
    profits: Floats
    constant: float
    slopes: Floats
    floor: float
    rows: csr_array
    limits: Floats

    @property
    def instance(self) -> Instance:
        return self.program.selections[0].instance

    @cached_property
    def state(self) -> bytes:
        """OUT, IN or FREE for each candidate, as the model fixes it."""
        columns = self.program.choice_columns
        lower, upper = self.program.lower[columns], self.program.upper[columns]
        return np.where(upper < 1, OUT, np.where(lower > 0, IN, FREE)).astype(np.int8).tobytes()

    def sizes(self, state: bytes) -> range:
        """The sizes that the model allows and `state` can reach; none if its bounds conflict."""
        selection, chosen = self.program.selections[0], state.count(IN)
        if not self._bounds_are_consistent:
            return range(0)
        most = min(selection.max_size, chosen + state.count(FREE))
        return range(max(selection.min_size, chosen), most + 1)

    @cached_property
    def _bounds_are_consistent(self) -> bool:
        program = self.program
        lower = np.where(program.integer, np.ceil(program.lower), program.lower)
        return bool((lower <= program.upper).all())

    def goal_to_beat(self, cutoff: float) -> float:
        """The goal that a subset must reach to be feasible and better than `cutoff`."""
        if self.weight == 0:
            return self.floor
        return max(self.floor, (cutoff - self.constant) / self.weight)

    def solution(self, subset: Positions) -> Solution | None:
        """The subset valued from the original matrices, or None where it is infeasible."""
        program, selection = self.program, self.program.selections[0]
        x = np.zeros(self.instance.n)
        x[np.asarray(subset, dtype=np.int64)] = 1
        if not (
            selection.min_size <= len(subset) <= selection.max_size
            and (x >= program.lower[selection.columns]).all()
            and (x <= program.upper[selection.columns]).all()
            and (len(self.limits) == 0 or (self.rows @ x <= self.limits).all())
            and self._bounds_are_consistent
        ):
            return None
        entropy = self.instance.value(subset)
        if entropy == -np.inf or entropy + self.slopes @ x < self.floor:
            return None
        values = program.lower.copy()
        values[selection.columns] = x
        values[selection.entropy_column] = entropy
        linear = float(self.profits @ x) + self.constant
        return Solution(linear + self.weight * entropy if self.weight else linear, values)


def as_single_block(program: Program) -> SingleBlock | None:
    """The program in single-block form, or None where it does not have that form."""
    if len(program.selections) != 1 or program.remainder is not None:
        return None
    if not program.selections[0].instance.criterion.paired:
        return None
    x, entropy = program.choice_columns, program.selections[0].entropy_column
    others = np.ones(len(program.lower), dtype=bool)
    others[x] = others[entropy] = False
    weight = float(program.objective[entropy])
    if weight < 0 or program.upper[entropy] < np.inf:
        return None
    if (program.lower[others] != program.upper[others]).any():
        return None
    fixed = np.where(others, program.lower, 0.0)
    rows, limits, entropy_terms = _upper_rows(program, fixed)
    if (entropy_terms > 0).any():
        return None

    profits = program.objective[x]
    floors = [(profits / weight, -np.inf)] if weight else []
    if program.lower[entropy] > -np.inf:
        floors.append((np.zeros(len(x)), program.lower[entropy] - TOLERANCE))
    for row in np.flatnonzero(entropy_terms):
        term = entropy_terms[row]
        floors.append((rows[[row]].toarray()[0] / term, limits[row] / term))
    if not floors or any(not np.array_equal(slopes, floors[0][0]) for slopes, _ in floors):
        return None
    if entropy_terms.any():
        linear = np.flatnonzero(entropy_terms == 0)
        rows, limits = rows[linear], limits[linear]
    return SingleBlock(
        program,
        weight,
        profits,
        constant=program.constant + float(program.objective @ fixed),
        slopes=floors[0][0],
        floor=float(max(floor for _, floor in floors)),
        rows=rows,
        limits=limits,
    )


def _upper_rows(program: Program, fixed: Floats) -> tuple[csr_array, Floats, Floats]:
    """Every finite side of every row as rows @ x + entropy_terms * entropy <= limits."""
    x, entropy = program.choice_columns, program.selections[0].entropy_column
    if len(program.row_names) == 0:
        return csr_array((0, len(x))), np.zeros(0), np.zeros(0)
    limits = np.concatenate([program.feasibility.row_upper, -program.feasibility.row_lower])
    finite = np.flatnonzero(limits < np.inf)
    rows = csr_array(vstack([program.rows, -program.rows]))[finite]
    limits = limits[finite] - rows @ fixed
    rows = csr_array(rows[:, np.append(x, entropy)], dtype=float)
    rows.eliminate_zeros()
    row_of_entry = np.repeat(np.arange(len(finite)), np.diff(rows.indptr))
    scale = np.zeros(len(finite))
    np.maximum.at(scale, row_of_entry, np.abs(rows.data))
    scale[scale == 0] = 1
    rows.data /= scale[row_of_entry]
    entropy_terms = rows[:, [len(x)]].toarray().ravel()
    return csr_array(rows[:, : len(x)]), limits / scale, entropy_terms
