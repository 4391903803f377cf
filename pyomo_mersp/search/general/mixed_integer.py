"""The linear rest at a fixed x, solved exactly."""

from typing import Any, NamedTuple

import numpy as np

from pyomo_mersp.numerics.highs import (
    Rows,
    SubsolverError,
    column_values,
    new_solver,
    run,
    run_in_steps,
)
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Bools, Floats

QUICK_NODES = 20
# The dual simplex method sometimes ends an unbounded LP with the status "unknown".
ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"presolve": "off"},
    {"presolve": "off", "simplex_strategy": 4},  # primal
    {"solver": "ipm"},
)


class Rest(NamedTuple):
    """Maximise objective @ v. Only a value above `cutoff` is of interest."""

    objective: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    rows: Rows
    cutoff: float
    is_bounded: bool = False  # known to be


class Completed(NamedTuple):
    point: Floats | None = None  # the best feasible point found
    unbounded: bool = False
    proven: bool = True


def solve_linear(rest: Rest, should_stop: Stop, quick: bool = False) -> Completed:
    """With `quick`, or when stopped, the result may be unproven."""
    status, point = _run(rest, should_stop, quick)
    if status in ("kUnbounded", "kUnboundedOrInfeasible") and rest.objective.any():
        # HiGHS has seen only that the relaxation has a ray, and there may be no point.
        any_point = rest._replace(objective=0 * rest.objective, cutoff=-np.inf)
        found = solve_linear(any_point, should_stop, quick)
        return found._replace(unbounded=found.point is not None)
    if status in ("kInfeasible", "kObjectiveBound", "kUnboundedOrInfeasible"):
        return Completed()
    if status not in ("kOptimal", "kInterrupt", "kSolutionLimit"):
        raise SubsolverError(
            f"HiGHS failed ({status[1:]}) on the other variables at a fixed selection. "
            "Rescale the model so that its coefficients and bounds are of similar sizes."
        )
    point = None if point is None else _with_exact_integers(rest, point)
    return Completed(point, proven=status == "kOptimal")


def _run(rest: Rest, should_stop: Stop, quick: bool) -> tuple[str, Floats | None]:
    integer = rest.integer & (rest.lower < rest.upper)
    for options in ATTEMPTS[:3] if integer.any() else ATTEMPTS:  # "ipm" may drop integrality
        solver = new_solver(rest.objective, rest.lower, rest.upper, rest.rows, integer)
        for name, value in options.items():
            solver.setOptionValue(name, value)
        if integer.any():
            status = _run_integer(solver, rest.cutoff, should_stop, quick)
        else:
            status = run_in_steps(solver, should_stop)
        # Presolve can mistake an unbounded model for an infeasible one.
        doubtful = status == "kInfeasible" and not options and _may_be_unbounded(rest)
        if not (doubtful or "Error" in status or status in ("kUnknown", "kNotset")):
            break
    feasible = status == "kOptimal" or solver.getInfo().primal_solution_status == 2
    return status, column_values(solver) if feasible else None


def _may_be_unbounded(rest: Rest) -> bool:
    has_open_column = np.isinf(rest.upper - rest.lower).any()
    return bool(not rest.is_bounded and rest.objective.any() and has_open_column)


def _run_integer(solver: Any, cutoff: float, should_stop: Stop, quick: bool) -> str:
    def interrupt(event: Any) -> None:
        if should_stop():
            event.interrupt()

    for callback in solver.cbMipInterrupt, solver.cbSimplexInterrupt, solver.cbIpmInterrupt:
        callback.subscribe(interrupt)
    solver.setOptionValue("objective_bound", -cutoff)
    if quick:
        solver.setOptionValue("mip_max_nodes", QUICK_NODES)
    return run(solver)


def _with_exact_integers(rest: Rest, point: Floats) -> Floats:
    """Round the integers, and refit the continuous variables if that moves a row."""
    rounded = np.where(rest.integer, point.round() + 0.0, point).clip(rest.lower, rest.upper)
    if abs(rest.rows.matrix @ (rounded - point)).max(initial=0) <= 1e-8:
        return rounded
    lower, upper = (np.where(rest.integer, rounded, bound) for bound in (rest.lower, rest.upper))
    solver = new_solver(rest.objective, lower, upper, rest.rows)
    if run(solver) == "kOptimal":
        refitted = column_values(solver)
        if rest.objective @ (point - refitted) <= 1e-7 * (1 + abs(rest.objective) @ abs(point)):
            return refitted
    raise SubsolverError(
        "HiGHS's solution for the other variables holds only with integers that are slightly "
        "fractional. Use smaller big-M coefficients."
    )
