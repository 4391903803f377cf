"""Results in the form of Pyomo's new solver interface, `pyomo.contrib.solver`."""

from collections.abc import Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import DEVELOPER_OPTION, ConfigValue
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError

from pyomo_mersp.errors import InputError
from pyomo_mersp.modeling.solvers.pool import PoolEntry
from pyomo_mersp.modeling.solvers.run import Report

_CONDITIONS = {
    "optimal": TerminationCondition.convergenceCriteriaSatisfied,
    "locally_optimal": TerminationCondition.convergenceCriteriaSatisfied,
    "infeasible": TerminationCondition.provenInfeasible,
    "locally_infeasible": TerminationCondition.locallyInfeasible,
    "unbounded": TerminationCondition.unbounded,
    "unproven": TerminationCondition.unknown,
    "time_limit": TerminationCondition.maxTimeLimit,
    "node_limit": TerminationCondition.iterationLimit,
    "interrupted": TerminationCondition.interrupted,
    "error": TerminationCondition.error,
}


class PicklableResults(Results):
    def __getstate__(self) -> Any:
        # An entry that was never read changes its class on the way, which pickle refuses.
        self.value()
        if self.solver_config is not None:
            self.solver_config.value()
        return super().__getstate__()


class MerspResults(PicklableResults):
    """Pyomo's Results, with `message`, `nodes`, `statistics`, `pool` and `tree`."""

    def __init__(
        self,
        description: str | None = None,
        doc: str | None = None,
        implicit: bool = False,
        implicit_domain: Any = None,
        visibility: int = 0,
    ) -> None:
        super().__init__(description, doc, implicit, implicit_domain, visibility)
        for name in ("message", "nodes", "statistics"):
            self.declare(name, ConfigValue())
        for name in ("pool", "tree"):  # too long for display()
            self.declare(name, ConfigValue(visibility=DEVELOPER_OPTION))


class PoolLoader(SolutionLoader):
    """A solution's id is its position in the pool."""

    def __init__(self, pool: list[PoolEntry]) -> None:
        self._pool = pool
        self._solution_id: int | None = None

    def get_number_of_solutions(self) -> int:
        return len(self._pool)

    def get_solution_ids(self) -> list[int]:
        return list(range(len(self._pool)))

    def _set_solution_id(self, solution_id: int | None) -> int | None:
        if solution_id is not None and solution_id not in self.get_solution_ids():
            raise InputError(f"There is no solution {solution_id!r}. See get_solution_ids().")
        previous, self._solution_id = self._solution_id, solution_id
        return previous

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        levels = ComponentMap(self._entry()._assignments())
        if vars_to_load is None:
            return levels
        # Variables that are fixed, or that the model does not use, keep their values.
        return ComponentMap((wanted, levels.get(wanted, wanted.value)) for wanted in vars_to_load)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        if vars_to_load is None:
            self._entry().load()
        else:
            super().load_vars(vars_to_load)

    def get_duals(self, cons_to_load: Any = None) -> Any:
        raise NoDualsError("mersp_bb solves integer programs, which have no duals.")

    def get_reduced_costs(self, vars_to_load: Any = None) -> Any:
        raise NoReducedCostsError("mersp_bb solves integer programs, which have no reduced costs.")

    def load_import_suffixes(self) -> None:
        """There are none to load."""

    def _entry(self) -> PoolEntry:
        if not self._pool:
            raise NoSolutionError()
        return self._pool[self._solution_id or 0]


def new_results(report: Report) -> MerspResults:
    results = MerspResults()
    results.termination_condition = _CONDITIONS[report.termination]
    if report.termination == "optimal":
        results.solution_status = SolutionStatus.optimal
    elif report.pool:
        results.solution_status = SolutionStatus.feasible
    results.incumbent_objective = report.objective
    results.objective_bound = report.bound
    results.solution_loader = PoolLoader(report.pool)
    results.message = report.message
    results.nodes = report.nodes
    results.statistics = report.statistics
    results.pool = report.pool
    results.tree = report.tree
    return results
