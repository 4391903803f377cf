"""The nonlinear rest at a fixed x: continuous problems, under a search on any other integers."""

import dataclasses
from collections import deque
from functools import cached_property, partial

import numpy as np

from pyomo_mersp.numerics import linear_programs
from pyomo_mersp.numerics.highs import LinearModel, Rows
from pyomo_mersp.numerics.linear_programs import LpGoal, Solved, implied_bounds
from pyomo_mersp.numerics.scaling import row_sizes
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.feasibility import ROUNDING, TOLERANCE, Feasibility, smooth_row_holds
from pyomo_mersp.search.rest.branching import Branching, Completed, Relax, Rest
from pyomo_mersp.search.rest.continuous import Continuous
from pyomo_mersp.search.rest.lp import Halfspace, loosened, with_planes
from pyomo_mersp.search.rest.mixed_integer import LinearSolver
from pyomo_mersp.search.rest.model import GeneralModel
from pyomo_mersp.search.rest.tangents import Inequality, inequalities

KEPT_PLANES = 200


class NonlinearSolver:
    """Points have one entry per column of the model, the objective term's column included."""

    def __init__(self, model: GeneralModel, convex: bool) -> None:
        assert model.program.remainder is not None
        self._model, self._remainder, self._convex = model, model.program.remainder, convex
        self._inequalities = inequalities(model)
        self._linear = LinearSolver()
        self.solves = 0

    def solve(self, rest: Rest, should_stop: Stop, quick: bool) -> Completed:
        point = np.where(rest.model.lower < rest.model.upper, 0.0, rest.model.lower)
        sides = self._sides_given(point, rest.model)
        if sides is None:
            return Completed()
        if not any(side.body.terms for side in sides):  # the selection has left them linear
            planes = [plane for side in sides if (plane := side.tangent(point))]
            linear = rest._replace(model=with_planes(rest.model, planes))
            return self._linear.solve(linear, should_stop, quick)
        relax: Relax = partial(self._relax, rest)
        if self._convex and (rest.model.integer & (rest.model.lower < rest.model.upper)).any():
            relax = partial(_relax_by_planes, relax, sides, deque(maxlen=KEPT_PLANES))
        search = Branching(rest, relax, should_stop)
        search.run()
        return search.result()

    def _sides_given(self, point: Floats, model: LinearModel) -> list[Inequality] | None:
        """The inequalities in the free columns. None if the fixed ones break or undefine any."""
        program, free = self._model.program, model.lower < model.upper
        leeway = program.feasibility.leeway(point[: len(program.lower)])
        with np.errstate(all="ignore"):
            sides = [side.given(point, free) for side in self._inequalities]
            hold = all(
                smooth_row_holds(row.body, row.lower, row.upper, point, leeway)
                for row in self._remainder.rows
                if not free[row.body.columns()].any()
            )
        sides = [side for side in sides if len(side.columns)]
        return sides if hold and all(side.upper > -np.inf for side in sides) else None

    @property
    def excuse(self) -> str:
        names = ", ".join(sorted({f"'{side.name}'" for side in self._inequalities})[:5])
        return (
            f"no bound on the nonlinear part ({names}) could be verified at some selection. Its "
            "optimum may not be attained: give its variables finite bounds, and starting values "
            "at which every function is defined"
        )

    @cached_property
    def _relaxed_test(self) -> Feasibility:
        program = self._model.program
        integer = program.integer & ~self._model.is_rest[: len(program.lower)]
        return dataclasses.replace(program, integer=integer).feasibility

    def _relax(self, rest: Rest, linear: LinearModel, goal: LpGoal, stop: Stop) -> Solved:
        if (linear.integer & (linear.lower < linear.upper)).any():
            rest = rest._replace(accept=partial(self._model.tidied, test=self._relaxed_test))
            lower, upper = implied_bounds(loosened(linear, TOLERANCE))
            lower = np.where(linear.integer, np.ceil(lower), linear.lower)
            upper = np.where(linear.integer, np.floor(upper), linear.upper)
            if (lower > upper).any():
                return Solved(None, -np.inf)
            linear = linear._replace(lower=lower, upper=upper)
        deepest = _deepest(linear, self._model.domain, stop)
        if deepest.point is None:
            return deepest
        # Rows such as y + z <= 10 x at x = 0 would leave IPOPT no interior.
        lower, upper = implied_bounds(linear)
        pinned = np.isclose(lower, upper, rtol=1e-13, atol=0) | (lower > upper)
        pinned[list(self._remainder.defined)] = True  # convexity was shown with these constant
        pinned[len(self._model.program.lower) :] = False
        # Those bounds can miss the 0 of 0.1 + 0.2 - 0.3, which gets no slack.
        lower, upper = implied_bounds(loosened(linear, ROUNDING / 4))
        inside, pinned = deepest.point[:-1], pinned | (lower > upper)
        is_zero = (lower <= 0) & (upper >= 0) & (abs(inside) < TOLERANCE * linear.units)
        inside = np.where(pinned & is_zero, 0.0, inside)
        lower, upper = (np.where(pinned, inside, bound) for bound in (lower, upper))
        inside = inside.clip(lower, upper)
        rest = Rest(linear._replace(lower=lower, upper=upper), goal, rest.accept)
        sides = self._sides_given(inside, rest.model)
        if sides is None:
            return Solved(None, -np.inf)
        problem = Continuous(self._model, rest, sides, inside, stop)
        with np.errstate(all="ignore"):
            found = problem.solve(self._convex)
        self.solves += problem.ipopt_solves
        return found


def _relax_by_planes(
    exactly: Relax,
    sides: list[Inequality],
    planes: deque[Halfspace],
    model: LinearModel,
    goal: LpGoal,
    should_stop: Stop,
) -> Solved:
    """Spare IPOPT the nodes that the tangents from earlier ones can prune or branch."""
    outer = with_planes(model, list(planes))
    found = linear_programs.solve(outer, goal, should_stop) if planes else Solved()
    if found.bound <= goal.cutoff:
        return found
    if found.point is None or found.bound == np.inf or not (found.point[model.integer] % 1).any():
        found = exactly(model, goal, should_stop)
    if found.point is not None:
        planes.extend(plane for side in sides if (plane := side.tangent(found.point)))
    return found


def _deepest(model: LinearModel, domain: Rows, should_stop: Stop) -> Solved:
    """A point that satisfies the linear rows, as deep in the domain as they allow."""
    domain = domain.subset(domain.term_sizes((model.lower < model.upper).astype(float)) > 0)
    sizes, width = row_sizes(domain.matrix, model.units, model.integer), len(model.lower)
    one = np.ones(1)
    deep = model._replace(objective=0 * model.objective).widened(one, 0 * one, one, one)
    deep = deep._replace(rows=model.rows.joined(domain.extended(width, -sizes, width + 1)))
    found = linear_programs.solve(deep, LpGoal(precision=0.01), should_stop)
    return found if found.point is not None or found.bound == -np.inf else Solved()
