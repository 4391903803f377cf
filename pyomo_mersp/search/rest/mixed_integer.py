"""The linear rest at a fixed x.

Our own branching on checked bounds comes first. What it cannot finish goes to HiGHS's integer
search, whose bound cannot be checked in full. That is believed only for a model which is well
scaled once its big-Ms have been cut down, and only if the solution bears it out.
"""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy import sparse

from pyomo_mersp.numerics.highs import Highs, LinearModel, Rows, Stopped
from pyomo_mersp.numerics.linear_programs import (
    LpGoal,
    Solved,
    implied_bounds,
    one_sided,
    solve,
    solve_again,
    without_fixed,
)
from pyomo_mersp.numerics.scaling import entry_rows, row_sizes, typical_size
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.feasibility import ROUNDING, TOLERANCE
from pyomo_mersp.search.rest.branching import Branching, Completed, Rest
from pyomo_mersp.search.rest.lp import loosened

QUICK_NODES = 20
FIRST_NODES = 320  # of our own, before HiGHS is asked
LAST_NODES = 50_000  # of our own, where HiGHS is not believed
# The range of scaled coefficients that HiGHS's tolerances of 1e-9 leave room for.
LARGEST, SMALLEST = 1e5, 1e-6


class LinearSolver:
    def __init__(self) -> None:
        self._kept: tuple[Rows, Highs] | None = None
        self._nodes = FIRST_NODES

    def solve(self, rest: Rest, should_stop: Stop, quick: bool = False) -> Completed:
        """With `quick`, a hard rest is left unsettled."""
        if self._kept is None or self._kept[0] is not rest.model.rows:
            self._kept = rest.model.rows, Highs(rest.model)
        search = Branching(rest, partial(_relax, self._kept[1]), should_stop)
        search.run(QUICK_NODES if quick else self._nodes)
        if search.is_over or not (rest.model.integer & (rest.model.lower < rest.model.upper)).any():
            return search.result()
        with suppress(Stopped):
            _ask_highs(rest, search, should_stop, QUICK_NODES if quick else None)
        if should_stop():
            return search.result()._replace(stopped=True)
        if quick:
            return search.result()._replace(cut_short=not search.is_over)
        if search.is_over:  # the next subset's rest will be as hard
            self._nodes = max(self._nodes // 2, QUICK_NODES)
        search.run(LAST_NODES)
        return search.result()


def _relax(highs: Highs, model: LinearModel, goal: LpGoal, should_stop: Stop) -> Solved:
    """Along a decaying recurrence the multipliers fade below what HiGHS can see. What they leave
    out does no harm in a finite box, so a failed proof is tried again in one that the rows imply.
    """
    found = solve_again(highs, model, goal, should_stop)
    if goal.is_met(model.objective, found) or found.ray is not None:
        return found
    box = loosened(model, TOLERANCE)
    for _ in model.lower:
        lower, upper = implied_bounds(box)
        if (lower > upper).any():
            return Solved(None, -np.inf)
        step = model.units / 1000
        if not ((lower > box.lower + step) | (upper < box.upper - step)).any():
            break
        if should_stop():
            raise Stopped
        box = box._replace(lower=lower, upper=upper)
    # With room to spare, so that no corner lies on the box.
    lower = np.maximum(model.lower, box.lower - abs(box.lower) - model.units)
    upper = np.minimum(model.upper, box.upper + abs(box.upper) + model.units)
    again = solve(model._replace(lower=lower, upper=upper), goal, should_stop)
    return again if again.bound < found.bound else found


def _ask_highs(rest: Rest, search: Branching, should_stop: Stop, nodes: int | None) -> None:
    """Pass HiGHS's solution to the search, and end that if HiGHS's bound can be believed."""
    model, free = rest.model, rest.model.lower < rest.model.upper
    offset = float(model.objective[~free] @ model.lower[~free])
    part, cutoff = without_fixed(model), search.level - offset
    if search.has_ray:  # any solution shows that the model is unbounded
        part, cutoff = part._replace(objective=0 * part.objective), -np.inf
    part, precision = _tightened(part, cutoff), rest.goal.precision
    found, bound = Highs(part).solve_integer(cutoff, precision / 2, should_stop, nodes)
    if found is not None:
        point = model.lower.copy()
        point[free] = found.clip(part.lower, part.upper)
        search.try_integers(point, search.has_ray)
    if bound > cutoff:
        if found is None or search.best is None or search.has_ray:
            return
        error = abs(model.objective @ search.best - offset - bound)
        if error > precision + TOLERANCE * abs(part.objective) @ abs(found):
            return
    # HiGHS's presolve can mistake an unbounded model for an infeasible one.
    if (search.has_ray or search.result().unsettled < np.inf) and _is_well_scaled(part, precision):
        search.close()


def _tightened(model: LinearModel, cutoff: float) -> LinearModel:
    """The model with no M larger than its row needs at the points that beat the cutoff."""
    wanted = Rows(sparse.csr_array(model.objective[None]), np.array([cutoff]), np.array([np.inf]))
    lower, upper = implied_bounds(model._replace(rows=model.rows.joined(wanted)))
    if (lower > upper).any():
        return model
    binary = model.integer & (model.lower == 0) & (model.upper == 1)
    lower, upper = np.where(binary, 0.0, lower), np.where(binary, 1.0, upper)
    equal = model.rows.lower == model.rows.upper
    matrix, below, sides = one_sided(model.rows.subset(~equal))
    row, column, given = entry_rows(matrix), matrix.indices, matrix.data
    most = given * np.where(given > 0, upper[column], lower[column])
    excess = np.bincount(row, most, len(sides)) - sides
    excess += ROUNDING * (np.bincount(row, abs(most), len(sides)) + abs(sides))
    # With such a binary at its better value, the row holds whatever the others do.
    needed = 2 * excess[row]
    large = binary[column] & (abs(given) > 2 * needed) & (needed > 0)
    matrix.data = np.where(large, np.copysign(needed, given), given)
    rising = large & (given > 0)
    sides = sides - np.bincount(row[rising], given[rising], len(sides))
    sides += np.bincount(row[rising], needed[rising], len(sides))
    rows = model.rows.subset(equal).joined(Rows(matrix, below, sides).subset(excess > 0))
    return model._replace(rows=rows)


def _is_well_scaled(model: LinearModel, precision: float) -> bool:
    """Whether no coefficient is too large for HiGHS, nor so small that it may wrongly ignore it."""
    matrix, units = model.rows.matrix, model.units
    lower, upper = implied_bounds(model)
    reach = np.maximum(abs(lower), abs(upper)) / units
    sizes = row_sizes(matrix, units, model.integer)[entry_rows(matrix)]
    entries = abs(matrix.data) * units[matrix.indices] / sizes
    faint = entries < SMALLEST
    costs = abs(model.objective) * units
    cheap = (costs > 0) & (costs < SMALLEST / 100 * typical_size(costs))
    return bool(
        entries.max(initial=0) <= LARGEST
        and (reach[matrix.indices[faint]] <= 1 / SMALLEST**0.5).all()
        and costs[cheap] @ reach[cheap] <= precision
    )
