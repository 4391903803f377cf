"""The solver `mersp_bb`, in both of Pyomo's solver interfaces."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timezone
from typing import Any

from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import (
    NoFeasibleSolutionError,
    NoOptimalSolutionError,
    NoSolutionError,
)

from pyomo_mersp.errors import OptionError
from pyomo_mersp.modeling.reading.reader import Reading, read_model
from pyomo_mersp.modeling.solvers import legacy_results, run
from pyomo_mersp.modeling.solvers.options import (
    MerspConfig,
    as_options,
    configured,
    search_settings,
)
from pyomo_mersp.modeling.solvers.results import MerspResults, new_results
from pyomo_mersp.version import __version__

# Legacy keywords about the files that Pyomo exchanges with a solver. There are no such files.
FILE_KEYWORDS = ("keepfiles", "file_determinism", "solver_io", "solnfile")


class NothingToLoadError(NoFeasibleSolutionError, NoSolutionError):
    """Pyomo's own solvers raise one or the other."""


class MerspSolver(SolverBase):
    """Branch-and-bound for models that hold MERSP, MEDP or MESP blocks."""

    CONFIG = MerspConfig()
    config: MerspConfig

    def __init__(self, **options: Any) -> None:
        super().__init__(name=options.pop("name", "mersp_bb"))
        if options:
            self.config = configured(self.config, options)

    def __getstate__(self) -> dict[str, Any]:
        self.config.value()  # pickle refuses an option that was never read
        return dict(vars(self))

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in re.findall(r"\d+", __version__)[:3])

    def solve(self, model: Any, **options: Any) -> MerspResults:
        timestamp, started = datetime.now(timezone.utc), time.perf_counter()
        config = configured(self.config, options)
        _, report = _solve(model, config, started)
        results = new_results(report)
        results.solver_name, results.solver_version = self.name, self.version()
        results.timing_info.start_timestamp = timestamp
        results.timing_info.wall_time = time.perf_counter() - started
        results.timing_info.timer = config.timer
        # Streams, functions and executors would keep the results from being pickled.
        config.tee, config.callback, config.executor = False, None, None
        results.solver_config = config
        _raise_if_wanting(report, config, results)
        if config.load_solutions:
            results.solution_loader.load_solution()
        return results


class LegacyMerspSolver(LegacySolverWrapper, MerspSolver):
    """Branch-and-bound for models that hold MERSP, MEDP or MESP blocks."""

    # Pyomo would put this on the instance, where it breaks deepcopy, and on Python 3.10 pickle.
    _capabilities = LegacySolverWrapper._all_true()

    def __init__(self, **options: Any) -> None:
        # Pyomo's factory hides an error raised here, so options are checked by solve().
        super().__init__(name=options.pop("name", "mersp_bb"))
        options.pop("solver_io", None)
        for name in ("solver_options", "options"):
            self.set_options(options.pop(name, None))
        self.set_options(options)

    def set_options(self, options: Any) -> None:
        for name, value in as_options(options).items():
            self.options[name] = value

    def warm_start_capable(self) -> bool:
        return True

    def solve(self, model: Any, **options: Any) -> Any:
        started = time.perf_counter()
        report_timing = options.pop("report_timing", False)
        if options.pop("suffixes", None):
            raise OptionError("mersp_bb has no duals or other suffixes. Leave suffixes= out.")
        for name in FILE_KEYWORDS:
            options.pop(name, None)
        config = configured(self.config, options)
        reading, report = _solve(model, config, started)
        seconds = time.perf_counter() - started
        results = legacy_results.legacy_results(report, reading, self.name, seconds)
        results.problem.name = model.name
        if report.pool and config.load_solutions:
            legacy_results.load_solution(results, model)
        elif report.pool:
            legacy_results.attach_solution(results)
        if report_timing:
            print(config.timer)
        return results


def _solve(model: Any, config: MerspConfig, started: float) -> tuple[Reading, run.Report]:
    if config.timer is None:
        config.timer = HierarchicalTimer()
    with _timed(config.timer, "read"):
        reading = read_model(model)
    warm_starts = reading.warm_starts() if config.warmstart else []
    with search_settings(config) as settings, _timed(config.timer, "search"):
        result = run.search(reading, settings, warm_starts, started)
    return reading, run.report(reading, result)


@contextmanager
def _timed(timer: HierarchicalTimer, step: str) -> Iterator[None]:
    timer.start(step)
    try:
        yield
    finally:
        timer.stop(step)


def _raise_if_wanting(report: run.Report, config: MerspConfig, results: MerspResults) -> None:
    """The new interface raises by default. The error keeps the results, and so the work done."""
    converged = report.termination in ("optimal", "locally_optimal")
    if config.raise_exception_on_nonoptimal_result and not converged:
        error = NoOptimalSolutionError(f"{report.message} {NoOptimalSolutionError.default_message}")
    elif config.load_solutions and not report.pool:
        error = NothingToLoadError(f"{report.message} {NoFeasibleSolutionError.default_message}")
    else:
        return
    error.results = results
    raise error


SolverFactory.register("mersp_bb", doc="Branch-and-bound for MERSP, MEDP and MESP blocks")(
    MerspSolver, LegacyMerspSolver
)
