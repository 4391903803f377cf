"""The solver `mersp_ipopt`: IPOPT on a relaxed model, in both of Pyomo's solver interfaces."""

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from datetime import datetime, timezone
from functools import partial
from typing import Any, TextIO

import numpy as np
from pyomo.common.config import ConfigValue, Path
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

from pyomo_mersp.errors import MissingExtraError, OptionError
from pyomo_mersp.modeling.reading.nlp_reader import NlpReading, read_nlp
from pyomo_mersp.modeling.solvers.bb_solver import FILE_KEYWORDS, NothingToLoadError
from pyomo_mersp.modeling.solvers.ipopt_results import ipopt_results
from pyomo_mersp.modeling.solvers.legacy_results import record_solution, with_levels
from pyomo_mersp.modeling.solvers.options import as_options, opened_log
from pyomo_mersp.numerics import ipopt

_OPTION_LAYERS = ("solver_options", "options", "options_string")


class IpoptSolver(SolverBase):
    """IPOPT with exact derivatives. `solver_options` (or `options`) are IPOPT's own."""

    CONFIG = SolverConfig()
    CONFIG.declare("logfile", ConfigValue(None, Path(), "Write the log here."))
    config: SolverConfig

    def __init__(self, **keywords: Any) -> None:
        super().__init__(name=keywords.pop("name", "mersp_ipopt"))
        if keywords:
            self.config = _configured(self.config, keywords)

    def available(self) -> Availability:
        try:
            ipopt.cyipopt()
        except MissingExtraError:
            return Availability.NotFound
        return Availability.FullLicense

    def version(self) -> tuple[int, ...] | None:
        return tuple(ipopt.cyipopt().IPOPT_VERSION) if IpoptSolver.available(self) else None

    def solve(self, model: Any, **keywords: Any) -> Results:
        config = _configured(self.config, keywords)
        results = self._results(model, config)
        message = results.extra_info.message
        optimal = results.solution_status == SolutionStatus.optimal
        if config.raise_exception_on_nonoptimal_result and not optimal:
            raise NoOptimalSolutionError(f"{message} {NoOptimalSolutionError.default_message}")
        if config.load_solutions:
            if results.incumbent_objective is None:
                raise NothingToLoadError(f"{message} {NothingToLoadError.default_message}")
            results.solution_loader.load_solution()
        return results

    def _results(self, model: Any, config: SolverConfig) -> Results:
        timestamp, started = datetime.now(timezone.utc), time.perf_counter()
        reading = read_nlp(model)
        deadline = started + (np.inf if config.time_limit is None else config.time_limit)
        with ExitStack() as files:
            streams = list(config.tee or ())
            if config.logfile:
                streams.append(files.enter_context(opened_log(config.logfile)))
            result = _run(reading, config.solver_options.value(), deadline, streams)
            _log(streams, result.message)
        results = ipopt_results(model, reading, result)
        results.solver_name, results.solver_version = self.name, self.version()
        config.tee = False  # streams would keep the results from being pickled
        results.solver_config = config
        results.timing_info.start_timestamp = timestamp
        results.timing_info.wall_time = time.perf_counter() - started
        return results


class LegacyIpoptSolver(LegacySolverWrapper, IpoptSolver):
    """IPOPT with exact derivatives. Pyomo's stock wrapper would keep one solve's options."""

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

    def set_options(self, options: Any) -> None:
        for name, value in as_options(options).items():
            self.options[name] = value

    def solve(self, model: Any, **keywords: Any) -> Any:
        # Duals are loaded into whichever import suffixes the model declares.
        for name in (*FILE_KEYWORDS, "suffixes", "warmstart"):
            keywords.pop(name, None)
        report_timing = keywords.pop("report_timing", False)
        config = _configured(self.config, keywords)
        results = self._results(model, config)
        legacy, solution = self._map_results(model, results)
        legacy.solver.name = self.name
        legacy.solver.message = legacy.solver.termination_message = results.extra_info.message
        legacy.solver.time = legacy.solver.wallclock_time = results.timing_info.wall_time
        load = config.load_solutions and results.incumbent_objective is not None
        if load:
            results.solution_loader.load_vars()
            levels = results.solution_loader.get_vars()
            names = [variable.name for variable in levels]
            record_solution(model, *with_levels(solution, names, levels.items()))
        if report_timing:
            print(f"mersp_ipopt took {results.timing_info.wall_time:.3f} s")
        return self._solution_handler(load, model, results, legacy, solution)


def _configured(base: SolverConfig, keywords: Mapping[str, Any]) -> SolverConfig:
    """A copy of `base` for one solve."""
    config = base(preserve_implicit=True)
    for layer in _OPTION_LAYERS:
        for option, setting in as_options(keywords.get(layer)).items():
            config.solver_options[option] = setting
    direct = [item for item in keywords.items() if item[0] not in _OPTION_LAYERS]
    if "timelimit" in config.solver_options:  # `pyomo solve` always puts it there
        direct.insert(0, ("timelimit", config.solver_options["timelimit"]))
        del config.solver_options["timelimit"]
    for name, value in direct:
        name = "time_limit" if name == "timelimit" else name
        if name not in config:
            raise OptionError(
                f"mersp_ipopt has no keyword {name!r}. IPOPT's own options go in options={{...}}."
            )
        if value is not None:
            try:
                config[name] = value
            except ValueError as error:
                raise OptionError(f"The keyword '{name}' cannot be {value!r}: {error}") from None
    return config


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
    _log(streams, f"IPOPT on {len(start)} variables and {len(nlp.rows)} constraints")
    _log(streams, f"{'iter':>5} {'objective':>17} {'inf_pr':>9} {'inf_du':>9}")
    observe = partial(_log_iteration, streams, reading.sign)
    return ipopt.maximise(nlp, start, options, lambda: time.perf_counter() >= deadline, observe)


def _log_iteration(streams: Sequence[TextIO], sign: int, step: ipopt.Iteration) -> None:
    infeasibilities = f"{step.primal_infeasibility:9.2e} {step.dual_infeasibility:9.2e}"
    _log(streams, f"{step.number:5d} {sign * step.objective:17.9g} {infeasibilities}")


def _log(streams: Sequence[TextIO], line: str) -> None:
    for stream in streams:
        stream.write(line + "\n")
        stream.flush()


SolverFactory.register("mersp_ipopt", doc="IPOPT for hNLP relaxations")(
    IpoptSolver, LegacyIpoptSolver
)
