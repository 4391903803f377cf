"""The best solutions so far, and the cutoff that they justify."""

import bisect
import math

import numpy as np

from pyomo_mersp.problem.feasibility import RESOLUTION
from pyomo_mersp.problem.program import Program, Solution
from pyomo_mersp.search.explorer import Link
from pyomo_mersp.search.settings import Settings

# The rest of the gap absorbs rounding, so that a finished run is strictly within tolerance.
GAP_SHARE = 0.9
FINEST_VARIANCE = 1e-3  # of the prior variance: the gap of a smaller one shrinks no further
# Of the objective's unit and terms. Rounding and the feasibility tolerance explain far less.
CONTRADICTION = 1e-6
OUR_FAULT = "a solution contradicts the search's own bound or value"


class Pool:
    """The `capacity` best solutions that differ in their choice columns. Not thread-safe."""

    def __init__(self, program: Program, settings: Settings):
        self.choice_columns = program.choice_columns
        self.capacity = settings.solutions
        self.abs_gap = settings.abs_gap
        self.rel_gap = settings.rel_gap
        self._constant = program.constant
        # The default gap, or a finer one, asks for the optimum, in whatever unit that comes.
        self._least_scale = _objective_unit(program) if self.abs_gap <= Settings.abs_gap else 1.0
        self.cutoff = -math.inf
        self.incumbent = -math.inf
        self._ranking: list[tuple[float, bytes]] = []  # (-objective, choice), best first
        self._solutions: dict[bytes, Solution] = {}

    def __len__(self) -> int:
        return len(self._ranking)

    def best(self) -> Solution | None:
        return self._solutions[self._ranking[0][1]] if self._ranking else None

    def solutions(self) -> tuple[Solution, ...]:
        return tuple(self._solutions[choice] for _, choice in self._ranking)

    def offer(self, solution: Solution) -> bool:
        """Keep the solution if it is among the best; say whether it was kept."""
        objective = float(solution.objective)
        if not objective > self.entry_level():
            return False
        choice = solution.values[self.choice_columns].round().astype(np.int32).tobytes()
        if known := self._solutions.get(choice):
            if objective <= known.objective:
                return False
            self._ranking.remove((-known.objective, choice))
        self._solutions[choice] = Solution(objective, solution.values.copy())
        bisect.insort(self._ranking, (-objective, choice))
        if len(self) > self.capacity:
            del self._solutions[self._ranking.pop()[1]]
        self.incumbent = max(self.incumbent, objective)
        self._raise_cutoff()
        return True

    def entry_level(self) -> float:
        return -self._ranking[-1][0] if len(self) == self.capacity else -math.inf

    def gap(self, level: float) -> float:
        """By how much a point may beat this finite objective, and still be overlooked."""
        scale = max(min(abs(level), abs(level - self._constant), 1.0), self._least_scale)
        return max(self.abs_gap * scale, self.rel_gap * abs(level) if level else 0.0)

    def honest_error(self, program: Program, solution: Solution) -> float:
        """By how much the solution may beat a bound or a value that is right."""
        size = float(abs(program.objective_terms(solution.values)).sum())
        return CONTRADICTION * (size + (self._least_scale or FINEST_VARIANCE))

    def _raise_cutoff(self) -> None:
        level = self.entry_level()
        if math.isfinite(level):
            self.cutoff = max(self.cutoff, level + GAP_SHARE * self.gap(level))


def admitted(solution: Solution, program: Program, pool: Pool, link: Link) -> Solution | None:
    """The gate of every pool: the solution, valued on the user's objective, if it is good enough
    and passes the test of feasibility, at least once its rounding noise is gone.

    An explorer takes a point that it has offered for settled, so what is lost here is unproven.
    """
    claimed, point = solution.objective, _valued(solution, program)
    if abs(point.objective - claimed) > pool.honest_error(program, solution):
        link.leave_unproven(math.inf, OUR_FAULT)
    if not max(claimed, point.objective) > pool.entry_level():
        return None
    reason = "a point that looked better lost its value to rounding"
    if (broken := program.feasibility.violation(point.values)) is not None:
        reason = f"a point that looked better violates '{broken}'"
        if (values := program.feasibility.tidied(point.values)) is None:
            link.leave_unproven(claimed, reason)
            return None
        point = _valued(Solution(claimed, values), program)
    if claimed - point.objective > (1 - GAP_SHARE) * pool.gap(claimed):
        link.leave_unproven(claimed, reason)
    return point


def _valued(solution: Solution, program: Program) -> Solution:
    """An explorer's value stands where the two differ by rounding: large terms may have cancelled
    in its own objective."""
    if not math.isfinite(solution.objective):
        return solution
    terms = program.objective_terms(solution.values)
    value = float(terms.sum())
    agrees = abs(value - solution.objective) <= RESOLUTION * abs(terms).sum() < math.inf
    return solution if agrees else solution._replace(objective=value)


def _objective_unit(program: Program) -> float:
    """How large a step of the objective is, up to 1. Its value cannot tell, as it may be 0."""
    moves, unit = 1.0 * (program.integer & (program.lower < program.upper)), 1.0
    for block in program.selections:
        moves[block.entropy_column] = (instance := block.instance).unit
        if not instance.criterion.exact:
            if program.remainder is not None:
                return 0.0  # a function of a variance has any unit, so the gap is relative
            moves[block.entropy_column] *= FINEST_VARIANCE
            # The objective may hold it through another variable.
            unit = min(unit, FINEST_VARIANCE * instance.measured(0.0))
    if step := float((abs(program.objective) * moves).max()):
        return min(unit, step)
    # The coefficient of a continuous variable says nothing without that variable's unit.
    from pyomo_mersp.search.rest.model import GeneralModel

    return min(unit, GeneralModel(program).worth)
