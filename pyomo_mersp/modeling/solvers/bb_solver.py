"""The solver `mersp_bb`, in both of Pyomo's solver interfaces."""

import io
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.staleflag import StaleFlagManager

from pyomo_mersp.errors import OptionError
from pyomo_mersp.modeling.reading.reader import Reading, read_model
from pyomo_mersp.modeling.solvers import legacy_results, run
from pyomo_mersp.modeling.solvers.options import SEARCH, MerspConfig, search_settings
from pyomo_mersp.modeling.solvers.plugin import FILE_KEYWORDS, LegacyPlugin, Plugin, deliver
from pyomo_mersp.modeling.solvers.results import MerspResults, new_results
from pyomo_mersp.search.driver.result import SearchResult
from pyomo_mersp.version import __version__


class MerspSolver(Plugin):
    """Branch-and-bound for models that hold pyomo_mersp's blocks, such as MERSP."""

    vocabulary, CONFIG = SEARCH, SEARCH.defaults

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in re.findall(r"\d+", __version__)[:3])

    def solve(self, model: Any, **options: Any) -> MerspResults:
        started, config, log = time.perf_counter(), self._configured(options), io.StringIO()

        def present(_: Reading, report: run.Report) -> MerspResults:
            results = new_results(report)
            self._sign(results, config, started, log.getvalue())
            results.timing_info.timer = config.timer
            return results

        results = _solve(model, config, started, present, log)
        return deliver(results, results.message)


class LegacyMerspSolver(LegacyPlugin, MerspSolver):
    """Branch-and-bound for models that hold pyomo_mersp's blocks, such as MERSP."""

    def __init__(self, **options: Any) -> None:
        # Pyomo's factory hides an error raised here, so options are checked by solve().
        super().__init__(name=options.pop("name", SEARCH.solver))
        options.pop("solver_io", None)
        for name in ("solver_options", "options"):
            self.set_options(options.pop(name, None))
        self.set_options(options)

    def warm_start_capable(self) -> bool:
        return True

    def solve(self, model: Any, **options: Any) -> Any:
        started = time.perf_counter()
        report_timing = options.pop("report_timing", False)
        if options.pop("suffixes", None):
            raise OptionError("mersp_bb has no duals or other suffixes. Leave suffixes= out.")
        for name in FILE_KEYWORDS:
            options.pop(name, None)
        config = self._configured(options)

        def present(reading: Reading, report: run.Report) -> legacy_results.LegacyResults:
            seconds = time.perf_counter() - started
            results = legacy_results.legacy_results(report, reading, self.name, seconds)
            results.problem.name = model.name
            return results

        try:
            results = _solve(model, config, started, present)
        except Exception as error:
            if isinstance(kept := getattr(error, "results", None), legacy_results.LegacyResults):
                legacy_results.attach_solution(kept)
            raise
        if results.pool and config.load_solutions:
            legacy_results.load_solution(results, model)
        else:
            legacy_results.attach_solution(results)
        if report_timing:
            print(config.timer)
        return results


def _solve(
    model: Any,
    config: MerspConfig,
    started: float,
    present: Callable[[Reading, run.Report], Any],
    *logs: TextIO,
) -> Any:
    """`present` makes the results of one interface, also for an error to carry."""
    if config.timer is None:
        config.timer = HierarchicalTimer()
    with _timed(config.timer, "read"):
        reading = read_model(model)
    warm_starts = reading.warm_starts() if config.warmstart else []

    def results_of(result: SearchResult) -> Any:
        return present(reading, run.report(reading, result))

    with (
        run.keeping_work(results_of),
        search_settings(config, *logs) as settings,
        _timed(config.timer, "search"),
    ):
        result = run.search(reading, settings, warm_starts, started)
    StaleFlagManager.mark_all_as_stale()
    return results_of(result)


@contextmanager
def _timed(timer: HierarchicalTimer, step: str) -> Iterator[None]:
    timer.start(step)
    try:
        yield
    finally:
        timer.stop(step)


SolverFactory.register("mersp_bb", doc="Branch-and-bound for pyomo_mersp's selection blocks")(
    MerspSolver, LegacyMerspSolver
)
