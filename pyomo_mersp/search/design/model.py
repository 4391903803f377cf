"""What the design search takes: one design, and no other variables but bounded integers."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.design import DesignInstance
from pyomo_mersp.problem.feasibility import ROUNDING, TOLERANCE
from pyomo_mersp.problem.program import Program, Solution
from pyomo_mersp.search.tree.naming import other_integers

LARGEST_INTEGER = 1e6


class Part(NamedTuple):
    design: DesignInstance
    variables: Ints  # of its candidates


@dataclass(frozen=True, eq=False)
class CountModel:
    """Maximise constant + weight * goal, for the *goal* shares @ criteria + slopes @ v, subject to

        rows @ v <= limits,    goal >= floor,    lower <= v <= upper,

    where v is whole, and its first `counted` entries add up to one of the `sizes`. With a goal row,
    the objective is constant - weight * (the last row), and the search lowers that row's limit.
    """

    parts: tuple[Part, ...]  # all with the same criterion
    counted: int
    positions: Ints  # in a subproblem's state
    lower: Floats
    upper: Floats
    sizes: tuple[int, int]
    rows: sparse.csr_array  # the largest coefficient of each is 1
    limits: Floats
    shares: Floats  # from 0 to 1
    slopes: Floats
    weight: float = 1.0
    constant: float = 0.0
    floor: float = -math.inf
    has_goal_row: bool = False
    has_few_picks: bool = False
    origin: tuple[Program, Ints] | None = None  # with the columns of v

    def objective(self, level: float) -> float:
        return self.constant + self.weight * level

    def level_to_beat(self, cutoff: float) -> float:
        """The goal, or minus the goal row, up to which a point is of no interest."""
        level = (cutoff - self.constant) / self.weight
        if self.has_goal_row and self._goal_step and math.isfinite(level):
            return self._goal_step * (math.floor(level / self._goal_step + 1e-9) + 1 - 1e-6)
        return level

    @cached_property
    def _goal_step(self) -> float:
        return _common_step(self.rows[[-1]].data) if self.goal_row_reach < 1e7 else 0.0

    @cached_property
    def goal_row_reach(self) -> float:
        return float((abs(self.rows[[-1]]) @ np.maximum(-self.lower, self.upper))[0]) + 1

    def is_singular(self, v: Floats) -> bool:
        return any(design.root(v[variables]) is None for design, variables in self.parts)

    def solution(self, v: Floats) -> Solution | None:
        """The point valued from the original factors, or None where it is infeasible."""
        assert self.origin is not None
        program, columns = self.origin
        values = program.lower.copy()
        values[columns] = v
        value = values[program.selections[0].entropy_column] = self.parts[0].design.value_at(v)
        if value == -np.inf or program.feasibility.violation(values) is not None:
            return None
        return Solution(float(program.objective @ values) + program.constant, values)


def as_count_model(program: Program) -> CountModel | None:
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
    lower = np.ceil(program.lower[columns] - TOLERANCE)
    upper = np.floor(program.upper[columns] + TOLERANCE)
    upper[:n] = upper[:n].clip(max=block.max_size)
    fixed = program.lower.copy()
    fixed[columns] = fixed[own] = 0

    rows = sparse.csr_array(sparse.vstack([program.rows, -program.rows]))
    limits = np.append(program.feasibility.row_upper, -program.feasibility.row_lower) - rows @ fixed
    terms = rows[:, [own]].toarray().ravel() * (limits < np.inf)
    rows, profits = sparse.csr_array(rows[:, columns]), program.objective[columns]
    floors = [(profits / weight, -np.inf)] if weight else []
    if program.lower[own] > -np.inf:
        floors.append((0 * profits, program.lower[own] - TOLERANCE))
    for r in np.flatnonzero(terms):
        floors.append((rows[[r]].toarray()[0] / terms[r], limits[r] / terms[r]))
    slopes = floors[0][0] if floors else 0 * profits
    if (terms > 0).any() or any((other != slopes).any() for other, _ in floors):
        return None

    sizes = max(block.min_size, block.instance.fewest_runs), block.max_size
    rows, limits = binding_rows(rows, np.where(terms, np.inf, limits), lower, upper, n, sizes)
    scale = float(abs(profits).max()) or 1.0
    if not weight:
        rows = sparse.csr_array(sparse.vstack([rows, sparse.csr_array(-profits[None] / scale)]))
        limits = np.append(limits, np.inf)
    positions = np.append(np.arange(n), n + np.searchsorted(other_integers(program), columns[n:]))
    return CountModel(
        *((Part(block.instance, np.arange(n)),), n, positions, lower, upper, sizes, rows, limits),
        shares=np.ones(1),
        slopes=slopes,
        weight=weight or scale,
        constant=program.constant + float(program.objective @ fixed),
        floor=float(max((floor for _, floor in floors), default=-np.inf)),
        has_goal_row=not weight,
        has_few_picks=has_few_picks(program),
        origin=(program, columns),
    )


def binding_rows(
    rows: sparse.csr_array,
    limits: Floats,
    lower: Floats,
    upper: Floats,
    counted: int,
    sizes: tuple[int, int],
) -> tuple[sparse.csr_array, Floats]:
    """Those of rows @ v <= limits that the box and the size do not imply, scaled and rounded."""
    noise = 4 * ROUNDING * (abs(rows) @ np.maximum(-lower, upper) + abs(limits))  # of any sum
    kept = rows.maximum(0) @ upper + rows.minimum(0) @ lower > limits + noise
    rows, limits, noise = rows[kept], limits[kept] + noise[kept], noise[kept]
    rows.eliminate_zeros()
    for r in range(len(limits)):
        span = slice(*rows.indptr[r : r + 2])
        if len(entries := rows.data[span]):
            scale = abs(entries).max()
            entries /= scale
            limits[r], doubt = limits[r] / scale, 1e-9 + noise[r] / scale
            # What a budget has beyond its last whole step would only weaken the relaxation.
            if step := _common_step(entries):
                limits[r] = min(limits[r], step * math.floor((limits[r] + doubt) / step) + doubt)
            counts_all = len(entries) == counted > rows.indices[span].max() and not np.ptp(entries)
            if counts_all and max(entries[0] * size for size in sizes) <= limits[r]:
                limits[r] = np.inf
    return rows[limits < np.inf], limits[limits < np.inf]


def has_few_picks(program: Program, index: int = 0) -> bool:
    """Whether this design has a prior, and can afford fewer runs than it has parameters."""
    block = program.selections[index]
    if not (isinstance(instance := block.instance, DesignInstance) and instance.has_prior):
        return False
    if block.max_size < instance.order:
        return True
    rows = sparse.csr_array(sparse.vstack([program.rows, -program.rows]))
    costs, limits = rows[:, block.columns], np.append(program.row_upper, -program.row_lower)
    budgets = np.flatnonzero((costs > 0).sum(axis=1) + instance.order > instance.n)
    runs = program.upper[block.columns].clip(0, instance.order).astype(np.int64)
    cheapest = (np.sort(costs[[r]].toarray()[0].repeat(runs))[: instance.order] for r in budgets)
    return any(0 < limits[r] < own.sum() for r, own in zip(budgets, cheapest, strict=True))


def _common_step(entries: Floats) -> float:
    """The largest number from 1e-4 up of which these, at most 1, are all multiples; or 0."""
    parts = 1
    for entry in set(abs(entries).tolist()) - {1.0}:
        parts = math.lcm(parts, (near := Fraction(entry).limit_denominator(10_000)).denominator)
        if parts > 10_000 or abs(near - entry) > ROUNDING * entry:
            return 0.0
    return 1 / parts
