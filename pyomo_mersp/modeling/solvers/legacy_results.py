"""Results in the form that `pyomo.environ.SolverFactory` users know."""

import copy
import math
from collections.abc import Iterable
from typing import Any

from pyomo.core.base import maximize, minimize
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt.results import (
    Solution,
    SolutionStatus,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from pyomo_mersp.modeling.garbage import uncollected
from pyomo_mersp.modeling.reading.reader import Reading
from pyomo_mersp.modeling.solvers.pool import PoolEntry
from pyomo_mersp.modeling.solvers.run import Report

_CONDITIONS = {
    "optimal": (TerminationCondition.optimal, SolverStatus.ok),
    "locally_optimal": (TerminationCondition.locallyOptimal, SolverStatus.ok),
    "infeasible": (TerminationCondition.infeasible, SolverStatus.warning),
    "locally_infeasible": (TerminationCondition.infeasible, SolverStatus.warning),
    "unbounded": (TerminationCondition.unbounded, SolverStatus.warning),
    "unproven": (TerminationCondition.other, SolverStatus.warning),
    "time_limit": (TerminationCondition.maxTimeLimit, SolverStatus.aborted),
    "node_limit": (TerminationCondition.maxIterations, SolverStatus.aborted),
    "interrupted": (TerminationCondition.userInterrupt, SolverStatus.aborted),
    "error": (TerminationCondition.error, SolverStatus.warning),  # Pyomo loads no "error" status
}
_SOLUTION_STATUSES = {
    "optimal": SolutionStatus.optimal,
    "locally_optimal": SolutionStatus.locallyOptimal,
    "unproven": SolutionStatus.feasible,
    "error": SolutionStatus.feasible,
}


class LegacyResults(SolverResults):
    """Pyomo's SolverResults, with `nodes`, `statistics`, `pool` and `tree`."""

    _report: Report

    @property
    def nodes(self) -> int:
        return self._report.nodes

    @property
    def statistics(self) -> dict[str, float]:
        return self._report.statistics

    @property
    def pool(self) -> list[PoolEntry]:
        return self._report.pool

    @property
    def tree(self) -> Any:
        return self._report.tree

    def json_repn(self, options: Any = None) -> Any:
        # Writing JSON deletes the zeros, and a later load_from would keep old values for them.
        return copy.deepcopy(super().json_repn(options))

    def __getstate__(self) -> dict[str, Any]:
        # The symbol map would drag the model along. Without it, load_from goes by name.
        return {**self.__dict__, "_smap": None}


def report_of(results: LegacyResults) -> Report:
    return results._report


def legacy_results(report: Report, reading: Reading, name: str, seconds: float) -> LegacyResults:
    results = LegacyResults()
    results._report = report
    results._smap = results._smap_id = None
    _describe_problem(results.problem, report, reading)
    solver = results.solver
    solver.name = name
    solver.termination_condition, solver.status = _CONDITIONS[report.termination]
    solver.message = solver.termination_message = report.message
    solver.time = solver.wallclock_time = seconds
    solver.statistics.branch_and_bound.number_of_bounded_subproblems = report.nodes
    return results


def attach_solution(results: LegacyResults) -> None:
    """Prepare for model.solutions.load_from(results)."""
    if results.pool and not len(results.solution):
        solution, results._smap = _best_solution(results._report)
        results.solution.insert(solution)


@uncollected()
def load_solution(results: LegacyResults, model: Any) -> None:
    """Load the best solution, and record it in model.solutions, where `pyomo solve` looks.

    Pyomo's load_from would also clear the user's suffixes, and log a warning after a limit.
    """
    results.pool[0].load()
    record_solution(model, *_best_solution(results._report))


def record_solution(model: Any, solution: Solution, symbols: SymbolMap) -> None:
    """Note a loaded solution in model.solutions, for `store_to`."""
    solutions: Any = getattr(model, "solutions", None)
    if not isinstance(solutions, ModelSolutions):  # a Block has none
        return
    solutions.clear(clear_symbol_maps=False)
    solutions.add_symbol_map(symbols)
    solutions.index = solutions.add_solution(solution, id(symbols))


def _best_solution(report: Report) -> tuple[Solution, SymbolMap]:
    best = report.pool[0]
    solution = Solution()
    solution.status = _SOLUTION_STATUSES.get(report.termination, SolutionStatus.stoppedByLimit)
    solution.gap = abs(report.bound - best.objective)
    return with_levels(solution, best._variables.names, best._assignments())


def with_levels(
    solution: Solution, names: Iterable[str], assignments: Iterable[tuple[Any, float]]
) -> tuple[Solution, SymbolMap]:
    solution._cuid = False
    levels, symbols = solution.variable, SymbolMap()
    for name, (variable, level) in zip(names, assignments, strict=True):
        symbols.addSymbol(variable, name)
        levels[name] = {"Value": level}
    return solution, symbols


def _describe_problem(problem: Any, report: Report, reading: Reading) -> None:
    program = reading.program
    attained = -program.sign * math.inf if report.objective is None else report.objective
    if program.sign > 0:
        problem.sense, problem.lower_bound, problem.upper_bound = maximize, attained, report.bound
    else:
        problem.sense, problem.lower_bound, problem.upper_bound = minimize, report.bound, attained
    variables = len(program.lower) - len(program.selections)
    problem.number_of_objectives = 1
    problem.number_of_constraints = reading.constraint_count
    problem.number_of_variables = variables
    problem.number_of_integer_variables = int(program.integer.sum())
    problem.number_of_continuous_variables = variables - int(program.integer.sum())
