"""The solver `mersp_ipopt`: IPOPT on a relaxed model, in both of Pyomo's solver interfaces."""

import io
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TextIO

import numpy as np
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.staleflag import StaleFlagManager

from pyomo_mersp.errors import MissingExtraError
from pyomo_mersp.modeling.reading.nlp_reader import NlpReading, read_nlp
from pyomo_mersp.modeling.solvers.ipopt_results import ipopt_results
from pyomo_mersp.modeling.solvers.legacy_results import record_solution, with_levels
from pyomo_mersp.modeling.solvers.options import IPOPT, log_streams
from pyomo_mersp.modeling.solvers.plugin import FILE_KEYWORDS, LegacyPlugin, Plugin, deliver
from pyomo_mersp.numerics import ipopt
from pyomo_mersp.search.driver.log import write_lines


class IpoptSolver(Plugin):
    """IPOPT with exact derivatives. `solver_options` (or `options`) are IPOPT's own."""

    vocabulary, CONFIG = IPOPT, IPOPT.defaults

    def available(self) -> Availability:
        try:
            ipopt.cyipopt()
        except MissingExtraError:
            return Availability.NotFound
        return Availability.FullLicense

    def version(self) -> tuple[int, ...] | None:
        return tuple(ipopt.cyipopt().IPOPT_VERSION) if IpoptSolver.available(self) else None

    def solve(self, model: Any, **keywords: Any) -> Results:
        results = self._results(model, self._configured(keywords))
        return deliver(results, results.extra_info.message)

    def _results(self, model: Any, config: SolverConfig) -> Results:
        started, log = time.perf_counter(), io.StringIO()
        reading = read_nlp(model)
        deadline = started + (np.inf if config.time_limit is None else config.time_limit)
        with log_streams(config) as streams:
            streams.append(log)
            result = _run(reading, config.solver_options.value(), deadline, streams)
            write_lines(streams, result.message)
        StaleFlagManager.mark_all_as_stale()
        results = ipopt_results(model, reading, result)
        if not reading.has_objective:
            results.incumbent_objective = results.objective_bound = None
        self._sign(results, config, started, log.getvalue())
        return results


class LegacyIpoptSolver(LegacyPlugin, IpoptSolver):
    """IPOPT with exact derivatives."""

    def __init__(self, **keywords: Any) -> None:
        keywords.pop("solver_io", None)
        super().__init__(**keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        # Pyomo gives `options` a class that cannot be pickled.
        return partial(type(self), name=self.name, **self.config.value()), ()

    def available(self, exception_flag: bool = True) -> bool:
        try:
            ipopt.cyipopt()
        except MissingExtraError as error:
            if exception_flag:
                raise ApplicationError(f'Solver "{self.name}" is not available. {error}') from error
            return False
        return True

    def solve(self, model: Any, **keywords: Any) -> Any:
        # Duals are loaded into whichever import suffixes the model declares.
        for name in (*FILE_KEYWORDS, "suffixes", "warmstart"):
            keywords.pop(name, None)
        report_timing = keywords.pop("report_timing", False)
        config = self._configured(keywords)
        results = self._results(model, config)
        legacy, solution = self._map_results(model, results)
        legacy.solver.name = self.name
        legacy.solver.message = legacy.solver.termination_message = results.extra_info.message
        legacy.solver.time = legacy.solver.wallclock_time = results.timing_info.wall_time
        found = results.solution_loader.get_number_of_solutions() > 0
        if found and config.load_solutions:
            results.solution_loader.load_vars()
            _record(model, results.solution_loader, solution)
        elif found and results.incumbent_objective is None:
            results.incumbent_objective = 0.0  # or Pyomo would not attach the solution
        if report_timing:
            print(f"mersp_ipopt took {results.timing_info.wall_time:.3f} s")
        return self._solution_handler(
            found and config.load_solutions, model, results, legacy, solution
        )


def _record(model: Any, loader: Any, solution: Any) -> None:
    """For `store_to`, through which `pyomo solve` writes its results."""
    levels = loader.get_vars()
    _, symbols = with_levels(solution, [variable.name for variable in levels], levels.items())
    wanted = dict(active_import_suffix_generator(model))
    for constraint, dual in loader.get_duals().items() if "dual" in wanted else ():
        symbols.addSymbol(constraint, constraint.name)
        solution.constraint[constraint.name] = {"Dual": dual}
    for variable, cost in loader.get_reduced_costs().items() if "rc" in wanted else ():
        solution.variable[symbols.byObject[id(variable)]]["Rc"] = cost
    record_solution(model, solution, symbols)


def _run(
    reading: NlpReading, options: Mapping[str, Any], deadline: float, streams: Sequence[TextIO]
) -> ipopt.NlpResult:
    nlp, start = reading.nlp, reading.start()
    if reading.contradiction or not reading.variables:
        duals = np.zeros(len(nlp.rows)), np.zeros(len(start))
        if reading.contradiction:
            message = f"The model is infeasible: {reading.contradiction}."
            return ipopt.NlpResult("infeasible", message, start, np.nan, *duals, 0)
        if not np.isfinite(nlp.objective.constant):
            message = "The objective is undefined at the fixed values."
            return ipopt.NlpResult("error", message, start, np.nan, *duals, 0)
        message = "Every variable is fixed."
        return ipopt.NlpResult("optimal", message, start, nlp.objective.constant, *duals, 0)
    write_lines(streams, f"IPOPT on {len(start)} variables and {len(nlp.rows)} constraints")
    write_lines(streams, f"{'iter':>5} {'objective':>17} {'inf_pr':>9} {'inf_du':>9}")
    observe = partial(_log_iteration, streams, reading.sign)
    return ipopt.maximise(nlp, start, options, lambda: time.perf_counter() >= deadline, observe)


def _log_iteration(streams: Sequence[TextIO], sign: int, step: ipopt.Iteration) -> None:
    infeasibilities = f"{step.primal_infeasibility:9.2e} {step.dual_infeasibility:9.2e}"
    write_lines(streams, f"{step.number:5d} {sign * step.objective:17.9g} {infeasibilities}")


SolverFactory.register("mersp_ipopt", doc="IPOPT for hNLP relaxations")(
    IpoptSolver, LegacyIpoptSolver
)
