"""What IPOPT found, as Pyomo's Results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader, SolutionLoader

from pyomo_mersp.modeling.reading.nlp_reader import NlpReading
from pyomo_mersp.modeling.solvers.results import PicklableResults
from pyomo_mersp.numerics.ipopt import Nlp, NlpResult
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.feasibility import smooth_row_holds
from pyomo_mersp.problem.smooth import Composition, Smooth

# IPOPT stays off its bounds, so a column may also move by this much of its typical size.
LEEWAY = 1e-7
_CONDITIONS = {
    "optimal": TerminationCondition.convergenceCriteriaSatisfied,
    "infeasible": TerminationCondition.locallyInfeasible,
    "unbounded": TerminationCondition.unbounded,
    "iteration_limit": TerminationCondition.iterationLimit,
    "time_limit": TerminationCondition.maxTimeLimit,
    "stopped": TerminationCondition.maxTimeLimit,
    "error": TerminationCondition.error,
}


class IpoptLoader(SolutionLoader):
    """A dual or a reduced cost is the objective's rise per unit rise of the active bound."""

    def __init__(self, model: Any, reading: NlpReading, result: NlpResult) -> None:
        self._pyomo_model, self._reading, self._result = model, reading, result

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        levels = ComponentMap(zip(self._reading.variables, self._result.x.tolist(), strict=True))
        if vars_to_load is None:
            return levels
        return ComponentMap((wanted, levels.get(wanted, wanted.value)) for wanted in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        prices = (self._reading.sign * self._result.row_multipliers).tolist()
        duals = dict.fromkeys(self._reading.constant_constraints, 0.0)
        duals.update(zip(self._reading.constraints, prices, strict=True))
        return duals if cons_to_load is None else {row: duals[row] for row in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        prices = (self._reading.sign * self._result.column_multipliers).tolist()
        costs = ComponentMap(zip(self._reading.variables, prices, strict=True))
        if vars_to_load is None:
            return costs
        return ComponentMap((wanted, costs.get(wanted, 0.0)) for wanted in vars_to_load)


def ipopt_results(model: Any, reading: NlpReading, result: NlpResult) -> Results:
    """A point is a solution only if it is feasible."""
    results = PicklableResults()
    results.termination_condition = _CONDITIONS[result.status]
    results.extra_info.message = result.message
    results.extra_info.iteration_count = result.iterations
    results.solution_loader = NoSolutionSolutionLoader(model, result.message)
    if reading.contradiction:
        results.termination_condition = TerminationCondition.provenInfeasible
    if result.status in ("infeasible", "unbounded") or not np.isfinite(result.objective):
        return results
    bound = _dual_bound(reading.nlp, result)
    results.objective_bound = None if bound is None else reading.sign * bound
    if result.status == "optimal" or _is_feasible(reading.nlp, result.x):
        optimal = result.status == "optimal"
        results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
        results.incumbent_objective = reading.sign * result.objective
        results.solution_loader = IpoptLoader(model, reading, result)
    return results


def _is_feasible(nlp: Nlp, x: Floats) -> bool:
    leeway = LEEWAY * np.maximum(abs(x), nlp.units())
    return all(smooth_row_holds(*row, x, leeway) for row in nlp.rows)


def _dual_bound(nlp: Nlp, result: NlpResult) -> float | None:
    """The Lagrangian's tangent plane, maximised over the box, where the Lagrangian is known to
    be concave: its only nonlinear terms are hNLP functions with non-negative weights."""
    x, parts, value = result.x, [nlp.objective], 0.0
    for row, price in zip(nlp.rows, result.row_multipliers, strict=True):
        side = row.upper if price > 0 else row.lower
        if np.isfinite(side):
            parts.append(row.body.times(-price))
            value += price * side
    slopes = np.zeros(len(x))
    for part in parts:
        value += part.value(x)
        if any(term.weight < 0 or not _is_hnlp(term.function) for term in part.terms):
            return None
        slopes += part.gradient(x)
    moving = slopes != 0
    value += slopes[moving] @ (np.where(slopes > 0, nlp.upper, nlp.lower) - x)[moving]
    return float(value) if np.isfinite(value) else None


def _is_hnlp(function: Smooth) -> bool:
    from pyomo_mersp.bounds.hnlp.function import HnlpFunction

    if not isinstance(function, Composition):
        return False
    return function.has_affine_arguments and isinstance(function.outer, HnlpFunction)
