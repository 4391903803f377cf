"""The search from start to finish, for any explorer."""

from collections.abc import Sequence

from pyomo_mersp.bounds.registry import METHODS
from pyomo_mersp.errors import SubsolverError
from pyomo_mersp.numerics.blas import single_threaded_blas
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.program import Program
from pyomo_mersp.search.driver.checkpoint import Checkpoint
from pyomo_mersp.search.driver.conclusion import conclude
from pyomo_mersp.search.driver.executors import Dispatcher
from pyomo_mersp.search.driver.log import Log, plural
from pyomo_mersp.search.driver.result import SearchResult
from pyomo_mersp.search.driver.state import SearchState
from pyomo_mersp.search.driver.threads import Crew, Periodic, Supervisor
from pyomo_mersp.search.explorer import Explorer
from pyomo_mersp.search.settings import Settings
from pyomo_mersp.search.tree.graph import empty_graph

LOG_INTERVAL = 1.0
CALLBACK_INTERVAL = 0.1


def run_search(
    program: Program,
    settings: Settings,
    explorer: Explorer,
    warm_starts: Sequence[Floats] = (),
    notes: Sequence[str] = (),
) -> SearchResult:
    """Search until the proof is complete, or a limit, Ctrl-C or the callback ends the run.

    `notes` are lines for the opening of the log. An error that ends the run is raised with the
    result so far as its `search_result`. Only a subsolver's failure gives way to a solution.
    """
    run = _Run(program, settings, explorer)
    run.open(notes)
    error = None
    try:
        run.prepare()
        with single_threaded_blas():
            run.start(warm_starts)
            run.search()
    except KeyboardInterrupt:
        run.state.stop("ctrl_c")
    except Exception as failure:
        error = failure
    finally:
        run.close()
    return run.result(error)


class _Run:
    def __init__(self, program: Program, settings: Settings, explorer: Explorer):
        self.state = SearchState(program, settings)
        self._settings = settings
        self._graph = empty_graph(program)  # now, so that importing networkx cannot delay a stop
        self._explorer = explorer
        self.state.proves_global = self._explorer.proves_global
        self._crew = Crew(self._explorer, self.state)
        self._supervisor = Supervisor(self.state)
        self._log = Log(program, settings)
        self._checkpoint: Checkpoint | None = None
        self._statistics: dict[str, float] = {}
        self._duties: list[Periodic] = []

    def open(self, notes: Sequence[str]) -> None:
        settings = self._settings
        local = settings.executor is None
        self._log.opening(plural(self._crew.size, "thread") if local else "on an executor", notes)
        if settings.checkpoint is not None:
            self._checkpoint = Checkpoint(settings.checkpoint, self.state)
            self._log.write(f"  {self._checkpoint.open()}")
            self._duties.append(Periodic(self._checkpoint.save, settings.checkpoint_interval))
        if settings.log_streams:
            self._duties.append(Periodic(self._log_row, LOG_INTERVAL))
        if settings.callback is not None:
            self._duties.append(Periodic(self._call_back, CALLBACK_INTERVAL))

    def prepare(self) -> None:
        def job() -> None:
            self._explorer.prepare()
            # The clock would not stop while a worker compiles a bound on first use.
            for method in METHODS.values() if self._settings.executor is not None else ():
                method.prepare()

        if self._must_start():
            self._supervisor.run([job])
        self.state.enforce_time_limit()

    def start(self, warm_starts: Sequence[Floats]) -> None:
        """Find first solutions and the root. Runs even when the time is already up."""

        def job() -> None:
            self.state.set_root(self._explorer.start(warm_starts, self.state))

        if self._must_start():
            self._supervisor.run([job], self._duties)
            self._log_row()
            self._call_back()

    def search(self) -> None:
        if not self._has_work():
            return
        if self._settings.executor is None:
            self._statistics["workers"] = self._crew.size
            self._supervisor.run([self._crew.work] * self._crew.size, self._duties)
        else:
            dispatcher = Dispatcher(self._explorer, self.state)
            self._supervisor.run([dispatcher.work], self._duties)
            self._statistics.update(dispatcher.statistics)

    def close(self) -> None:
        self.state.close()
        if self._checkpoint is not None:
            self._checkpoint.save()

    def result(self, error: Exception | None) -> SearchResult:
        self._statistics["compilation_seconds"] = self.state.compilation_seconds
        result = conclude(self.state, self._graph, self._statistics, error)
        try:
            if error is not None and not (isinstance(error, SubsolverError) and result.pool):
                raise error
            self._call_back()
            if self._settings.log_streams:
                self._log.closing(result, self.state.progress())
        except Exception as failure:
            vars(failure)["search_result"] = result
            raise
        return result

    def _has_work(self) -> bool:
        return not self.state.finished and self.state.stop_reason is None

    def _must_start(self) -> bool:
        """The starting solutions also put a saved proof to the test."""
        is_suspect = self._checkpoint is not None and self._checkpoint.is_suspect
        return self._has_work() or (is_suspect and self.state.stop_reason is None)

    def _log_row(self) -> None:
        if self._settings.log_streams:
            self._log.row(self.state.progress())

    def _call_back(self) -> None:
        if self._settings.callback is None:
            return
        try:
            if self._settings.callback(self.state.progress()):
                self.state.stop("callback")
        except KeyboardInterrupt:
            self.state.stop("ctrl_c")
