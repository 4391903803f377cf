"""Programs that the design search takes: one design, and no other variables but integers."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.design import DesignInstance
from pyomo_mersp.problem.feasibility import ROUNDING, TOLERANCE
from pyomo_mersp.problem.program import Program, Solution
from pyomo_mersp.search.tree.naming import other_integers

LARGEST_INTEGER = 1e6


@dataclass(frozen=True, eq=False)
class SingleDesign:
    """Maximise constant + weight * goal, where the *goal* is the criterion + slopes @ v, subject to

        rows @ v <= limits,    goal >= floor,    lower <= v <= upper,    the block's size.

    v is the block's x, and then the other free integers. Where the objective leaves the criterion
    out, it is constant - weight * (the last row), and the search lowers that row's limit.
    """

    program: Program
    instance: DesignInstance
    columns: Ints
    positions: Ints  # in a subproblem's state
    lower: Floats
    upper: Floats
    weight: float
    constant: float
    slopes: Floats
    floor: float
    rows: sparse.csr_array  # the largest coefficient of each is 1
    limits: Floats
    has_goal_row: bool
    step: float  # of which the last row is always a multiple, or 0

    @property
    def sizes(self) -> tuple[int, int]:
        block = self.program.selections[0]
        return max(block.min_size, self.instance.fewest_runs), block.max_size

    def objective(self, level: float) -> float:
        return self.constant + self.weight * level

    def level_to_beat(self, cutoff: float) -> float:
        """The goal, or minus the last row, up to which a point is of no interest."""
        level = (cutoff - self.constant) / self.weight
        if self.step and math.isfinite(level):
            return self.step * (math.floor(level / self.step + 1e-9) + 1 - 1e-6)
        return level

    def solution(self, v: Floats) -> Solution | None:
        """The point valued from the original factors, or None where it is infeasible."""
        program, values = self.program, self.program.lower.copy()
        values[self.columns] = v
        value = values[program.selections[0].entropy_column] = self.instance.value_at(v)
        if value == -np.inf or program.feasibility.violation(values) is not None:
            return None
        return Solution(float(program.objective @ values) + program.constant, values)


def as_single_design(program: Program) -> SingleDesign | None:
    block = program.selections[0]
    if len(program.selections) > 1 or program.remainder is not None:
        return None
    own, weight = block.entropy_column, float(program.objective[block.entropy_column])
    others = program.lower != program.upper
    others[block.columns] = others[own] = False
    bounded = np.maximum(abs(program.lower), abs(program.upper)) <= LARGEST_INTEGER
    suits = (program.integer & bounded)[others].all() and program.upper[own] == np.inf
    if not (isinstance(block.instance, DesignInstance) and suits and weight >= 0):
        return None
    columns, n = np.append(block.columns, np.flatnonzero(others)), len(block.columns)
    lower, upper = (
        np.ceil(program.lower[columns] - TOLERANCE),
        np.floor(program.upper[columns] + TOLERANCE),
    )
    upper[:n] = upper[:n].clip(max=block.max_size)
    fixed = program.lower.copy()
    fixed[columns] = fixed[own] = 0

    sides = np.concatenate([program.feasibility.row_upper, -program.feasibility.row_lower])
    rows = sparse.csr_array(sparse.vstack([program.rows, -program.rows]))[sides < np.inf]
    limits, terms = sides[sides < np.inf] - rows @ fixed, rows[:, [own]].toarray().ravel()
    rows, profits = sparse.csr_array(rows[:, columns]), program.objective[columns]
    reach = np.maximum(abs(lower), abs(upper))
    limits += 4 * ROUNDING * (abs(rows) @ reach + abs(limits))  # the kernel's sums are rounded too

    floors = [(profits / weight, -np.inf)] if weight else []
    if program.lower[own] > -np.inf:
        floors.append((0 * profits, program.lower[own] - TOLERANCE))
    floors += [
        (rows[[r]].toarray()[0] / terms[r], limits[r] / terms[r]) for r in np.flatnonzero(terms)
    ]
    floors = floors or [(0 * profits, -np.inf)]
    if (terms > 0).any() or any((slopes != floors[0][0]).any() for slopes, _ in floors):
        return None
    can_bind = (terms == 0) & (rows.maximum(0) @ upper + rows.minimum(0) @ lower > limits)
    rows, limits = rows[can_bind], limits[can_bind]
    if not weight:
        rows = sparse.csr_array(sparse.vstack([rows, sparse.csr_array(-profits[None])]))
        limits = np.append(limits, np.inf)
    scales, steps = np.ones(len(limits)), np.zeros(len(limits))
    for r, entries in enumerate(np.split(abs(rows.data), rows.indptr[1:-1])[: len(limits)]):
        if entries.any():
            scales[r] = entries.max()
            steps[r] = _common_step(entries / scales[r])
    rows.data /= np.repeat(scales, np.diff(rows.indptr))
    limits /= scales
    # What a budget has beyond its last whole step would only weaken the relaxation.
    whole = np.flatnonzero(steps * np.isfinite(limits))
    noise = 1e-9 + 4 * ROUNDING * (abs(rows) @ reach)[whole]
    rounded = steps[whole] * np.floor((limits[whole] + noise) / steps[whole]) + noise
    limits[whole] = np.minimum(limits[whole], rounded)
    places = n + np.searchsorted(other_integers(program), columns[n:])
    return SingleDesign(
        program,
        block.instance,
        columns,
        np.append(np.arange(n), places),
        lower,
        upper,
        weight=weight or float(scales[-1]),
        constant=program.constant + float(program.objective @ fixed),
        slopes=floors[0][0],
        floor=float(max(floor for _, floor in floors)),
        rows=rows,
        limits=limits,
        has_goal_row=not weight,
        step=0.0 if weight else float(steps[-1]),
    )


def has_few_picks(program: Program, index: int = 0) -> bool:
    """Whether this design has a prior, and can afford fewer runs than it has parameters."""
    block = program.selections[index]
    instance, rows = block.instance, sparse.csr_array(sparse.vstack([program.rows, -program.rows]))
    if not (isinstance(instance, DesignInstance) and instance.has_prior):
        return False
    if block.max_size < instance.order:
        return True
    costs, limits = rows[:, block.columns], np.append(program.row_upper, -program.row_lower)
    budgets = np.flatnonzero((costs > 0).sum(axis=1) + instance.order > instance.n)
    runs = program.upper[block.columns].clip(0, instance.order).astype(np.int64)
    cheapest = (np.sort(costs[[r]].toarray()[0].repeat(runs))[: instance.order] for r in budgets)
    return any(0 < limits[r] < own.sum() for r, own in zip(budgets, cheapest, strict=True))


def _common_step(entries: Floats) -> float:
    """The largest number from 1e-4 up of which these, at most 1, are all multiples; or 0."""
    if entries.min() == 1:
        return 1.0
    from fractions import Fraction

    parts = 1
    for entry in np.unique(entries).tolist():
        parts = math.lcm(parts, (near := Fraction(entry).limit_denominator(10_000)).denominator)
        if parts > 10_000 or abs(near - entry) > ROUNDING * entry:
            return 0.0
    return 1 / parts
