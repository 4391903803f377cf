"""From a choice of sites to the best point of the whole program with that choice."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_mersp.errors import InputError
from pyomo_mersp.numerics.highs import Stopped
from pyomo_mersp.numerics.linear_programs import LpGoal
from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.problem.conditioning import REGULARISATION_ADVICE, require_accuracy
from pyomo_mersp.problem.feasibility import RESOLUTION
from pyomo_mersp.problem.program import Solution
from pyomo_mersp.search.explorer import Link
from pyomo_mersp.search.general.cut_pool import CutPool
from pyomo_mersp.search.rest.branching import Completed, Rest
from pyomo_mersp.search.rest.lp import LinearProgram, LinearResult
from pyomo_mersp.search.rest.mixed_integer import LinearSolver
from pyomo_mersp.search.rest.model import GeneralModel
from pyomo_mersp.search.rest.remainder import NonlinearSolver
from pyomo_mersp.search.rest.tangents import Tangents

MAX_REMEMBERED = 100_000
MAX_REMEMBERED_VALUES = 5_000_000
UNDEFINED = (
    "Some subset determines a target exactly, so its entropy is infinite, and the model has no "
    f"value there. {REGULARISATION_ADVICE}"
)
UNSETTLED = (
    "no bound on the other variables could be verified at some selection. Use smaller big-M "
    "coefficients, and give those variables finite bounds"
)


class _Known(NamedTuple):
    solution: Solution | None
    cutoff: float  # without a solution, the subset does not beat this
    unsettled: float  # a bound on what it may reach even so


class Completer:
    """Values subsets, offers the good ones, and feeds the pool with what the others teach."""

    def __init__(
        self, model: GeneralModel, pool: CutPool | None, tangents: Tangents, convex: bool
    ) -> None:
        self._model, self._pool, self._tangents = model, pool, tangents
        self.lp = LinearProgram(model, model.rest_rows) if model.has_rest else None
        self._linear = LinearSolver()
        self.nonlinear = NonlinearSolver(model, convex) if model.program.remainder else None
        self._known: dict[bytes, _Known] = {}
        self._capacity = min(MAX_REMEMBERED, 1 + MAX_REMEMBERED_VALUES // model.width)
        self.subsets = self.exact_solves = 0

    def entropies(self, subset: Bools | Ints) -> Floats:
        blocks = zip(self._model.program.selections, self._model.block_sites, strict=True)
        return np.array([b.instance.value(_chosen(subset[sites])) for b, sites in blocks])

    def complete(self, subset: Bools | Ints, link: Link, quick: bool = False) -> float:
        """Offer the subset's best point and return its objective, or -inf below the cutoff.

        With `quick`, a hard rest is not solved to the end, and nothing is proven.
        """
        cutoff, known, stopped = link.cutoff(), self._known.get(subset.tobytes()), False
        if known is None or (known.solution is None and known.cutoff > cutoff):
            self.subsets += 1
            entropies = self.entropies(subset)
            found = self._solve(subset, entropies, link, cutoff, quick)
            solution, stopped = self._solution(found, entropies), found.stopped
            # Below the cutoff, the solvers stop before they have the subset's best point.
            solution = solution if solution and solution.objective > cutoff else None
            known = _Known(solution, cutoff, found.unsettled + self._model.program.constant)
            if len(self._known) >= self._capacity:
                del self._known[next(iter(self._known))]
            if not (stopped or found.cut_short):
                self._known[subset.tobytes()] = known
        if known.solution is not None:
            if link.incumbent() < known.solution.objective:
                self._require_accuracy(subset)
            link.offer(known.solution)
        if known.unsettled > -np.inf and not quick:
            if stopped:
                raise Stopped
            reason = self.nonlinear.excuse if self.nonlinear else UNSETTLED
            link.leave_unproven(known.unsettled, reason)
        return -np.inf if known.solution is None else known.solution.objective

    def _require_accuracy(self, subset: Bools | Ints) -> None:
        model = self._model
        for block, sites in zip(model.program.selections, model.block_sites, strict=True):
            require_accuracy(block.instance, _chosen(subset[sites]))

    def _solve(
        self, subset: Bools | Ints, entropies: Floats, link: Link, cutoff: float, quick: bool
    ) -> Completed:
        model = self._model
        lower, upper = model.lower.copy(), model.upper.copy()
        lower[model.choices] = upper[model.choices] = subset[model.site_of]
        lower[model.entropies] = upper[model.entropies] = entropies
        if not self._allows(lower, upper):
            return Completed()
        if self.lp is None:
            return Completed(lower)
        rest = Rest(
            model.linear(model.rest_rows)._replace(lower=lower, upper=upper),
            LpGoal(cutoff - model.program.constant, model.precision),
            partial(self._accept, entropies),
        )
        if np.isfinite(entropies).all():
            relaxed = self._relax(rest, link)
            return self._by_lp(rest, relaxed) or self._exactly(rest, link, quick)
        finite = self._with_infinite_entropy(rest)
        found = self._exactly(finite, link, quick) if finite else Completed()
        if found.unsettled > -np.inf and model.objective[lower == np.inf].any():
            return found._replace(unsettled=np.inf)
        return found

    def _accept(self, entropies: Floats, point: Floats) -> Floats | None:
        """The solvers hold an infinite entropy at 0, and the test is on the program's own rows."""
        model, actual = self._model, point.copy()
        actual[model.entropies] = entropies
        accepted = model.tidied(actual)
        if accepted is not None:
            accepted[model.entropies] = point[model.entropies]
        return accepted

    def _allows(self, lower: Floats, upper: Floats) -> bool:
        """Whether the rows and bounds on x and the entropies alone hold."""
        model, rows = self._model, self._model.selection_rows
        if (lower < model.lower).any() or (upper > model.upper).any():
            return False
        if (lower[model.entropies] == -np.inf).any():
            return False
        activity = _defined(rows.matrix @ lower)
        return bool(((rows.lower <= activity) & (activity <= rows.upper)).all())

    def _by_lp(self, rest: Rest, result: LinearResult) -> Completed | None:
        """The answer, where the LP relaxation of the rest settles it."""
        model, goal = rest.model, rest.goal
        ceiling = result.maximum(model.lower, model.upper) - self._model.program.constant
        if ceiling <= goal.cutoff:
            return Completed()
        if result.point is None or not ceiling < np.inf:
            return None
        point = result.point.clip(model.lower, model.upper)
        if self.nonlinear is not None or (point[model.integer] % 1).any():
            return None
        accepted = rest.accept(point)
        if accepted is None:
            return None
        allowed = max(goal.precision, RESOLUTION * abs(ceiling))
        return Completed(accepted) if abs(ceiling - model.objective @ accepted) <= allowed else None

    def _relax(self, rest: Rest, link: Link) -> LinearResult:
        assert self.lp is not None
        self.lp.move_to(rest.model.lower, rest.model.upper)
        result = self.lp.solve(link.should_stop)
        if self._pool is not None:
            self._pool.learn(result, self.lp.rows)
        return result

    def _exactly(self, rest: Rest, link: Link, quick: bool) -> Completed:
        self.exact_solves += 1
        if self.nonlinear is None:
            return self._linear.solve(rest, link.should_stop, quick)
        found = self.nonlinear.solve(rest, link.should_stop, quick)
        usual = rest.model.rows is self._model.rest_rows
        if self.lp and found.point is not None and not found.stopped and usual:
            planes = self._tangents.valid_everywhere(found.point, least_excess=-1e-3)
            for plane in planes:
                self.lp.add(plane, local=False)
            if planes:
                self._relax(rest, link)
        return found

    def _with_infinite_entropy(self, rest: Rest) -> Rest | None:
        """Drop the rows that an infinite entropy satisfies; None if it violates one."""
        model, rows = rest.model, rest.model.rows
        infinite = model.lower == np.inf
        if any(infinite[side.columns].any() for side in self._tangents.inequalities):
            raise InputError(UNDEFINED)
        shift = _defined(rows.matrix @ np.where(infinite, np.inf, 0.0))
        if ((shift != 0) & ((shift < rows.lower) | (shift > rows.upper))).any():
            return None
        lower, upper = (np.where(infinite, 0.0, bound) for bound in (model.lower, model.upper))
        rest = rest._replace(
            model=model._replace(lower=lower, upper=upper, rows=rows.subset(shift == 0))
        )
        if model.objective[infinite].any():
            return rest._replace(goal=rest.goal._replace(cutoff=-np.inf))
        return rest

    def _solution(self, found: Completed, entropies: Floats) -> Solution | None:
        if found.point is None:
            return None
        model, point = self._model, found.point.copy()
        point[model.entropies] = entropies
        priced = model.objective != 0
        with np.errstate(invalid="ignore"):
            objective = float(_defined(model.objective[priced] @ point[priced]))
        if objective == -np.inf:
            return None
        objective = np.inf if found.unbounded else objective + model.program.constant
        return Solution(objective, point[: len(model.program.lower)])


def _chosen(counts: Bools | Ints) -> Ints:
    return np.repeat(np.arange(len(counts)), counts)


def _defined(values: Floats) -> Floats:
    if np.isnan(values).any():
        raise InputError(UNDEFINED)
    return values
