"""What mersp_bb and mersp_ipopt have in common as Pyomo solvers."""

import time
from datetime import datetime, timedelta, timezone
from typing import Any

from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import Results, TerminationCondition
from pyomo.contrib.solver.common.util import (
    NoFeasibleSolutionError,
    NoOptimalSolutionError,
    NoSolutionError,
)

from pyomo_mersp.modeling.solvers.options import Vocabulary, as_options

# Legacy keywords about the files that Pyomo exchanges with a solver. There are no such files.
FILE_KEYWORDS = ("keepfiles", "file_determinism", "solver_io", "solnfile")


class NothingToLoadError(NoFeasibleSolutionError, NoSolutionError):
    """Pyomo's own solvers raise one or the other."""


class Plugin(SolverBase):
    vocabulary: Vocabulary

    def __init__(self, **keywords: Any) -> None:
        super().__init__(name=keywords.pop("name", self.vocabulary.solver))
        if keywords:
            self.config = self._configured(keywords)

    def __getstate__(self) -> dict[str, Any]:
        self.config.value()  # pickle refuses an option that was never read
        return dict(vars(self))

    def _configured(self, keywords: dict[str, Any]) -> Any:
        return self.vocabulary.configured(keywords, self.config)

    def _sign(self, results: Results, config: Any, started: float, log: str) -> None:
        """Note who solved, how and when. `started` is a time.perf_counter()."""
        seconds = time.perf_counter() - started
        results.solver_name, results.solver_version = self.name, self.version()
        results.timing_info.start_timestamp = datetime.now(timezone.utc) - timedelta(0, seconds)
        results.timing_info.wall_time = seconds
        results.solver_log = log
        for name in ("tee", "callback", "executor"):  # they would keep the results from pickling
            if name in config:
                config[name] = self.CONFIG[name]
        results.solver_config = config


class LegacyPlugin(LegacySolverWrapper):
    """Pyomo's stock wrapper would keep one solve's options for the next."""

    # Pyomo would put this on the instance, where it breaks deepcopy, and on Python 3.10 pickle.
    _capabilities = LegacySolverWrapper._all_true()

    def set_options(self, options: Any) -> None:
        for name, value in as_options(options).items():
            self.options[name] = value


def deliver(results: Results, message: str) -> Results:
    """Load the solution, or raise, as the new interface does by default. The error keeps the
    results, and so the work done."""
    config, loader = results.solver_config, results.solution_loader
    converged = results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied
    if config.raise_exception_on_nonoptimal_result and not converged:
        error = NoOptimalSolutionError(f"{message} {NoOptimalSolutionError.default_message}")
    elif config.load_solutions and not loader.get_number_of_solutions():
        error = NothingToLoadError(f"{message} {NoFeasibleSolutionError.default_message}")
    else:
        if config.load_solutions:
            loader.load_solution()
        return results
    error.results = results
    raise error
