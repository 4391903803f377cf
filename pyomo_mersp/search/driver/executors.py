"""Searching through an executor, in time-sliced tasks. It does the scheduling and retries."""

import math
import pickle
import threading
import time
import uuid
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo_mersp.errors import ExecutorClosedError
from pyomo_mersp.numerics import clock
from pyomo_mersp.numerics.blas import single_threaded_blas
from pyomo_mersp.numerics.cores import usable_cores
from pyomo_mersp.problem.program import Program, Solution
from pyomo_mersp.search.driver.pool import Pool, admitted
from pyomo_mersp.search.driver.state import Claim, SearchState
from pyomo_mersp.search.explorer import Allowance, Explorer, Outcome, Subproblem, Unproven

TASKS_PER_WORKER = 2  # one running and one queued, which hides the round trip
SHORTEST_TASK = 0.01
LARGEST_BUNDLE = 512
DASK_RETRIES = 2
RECOUNT_INTERVAL = 2.0
STOP_LATENCY = 0.05
LAST_CALL = 0.1
EXPLORERS_KEPT = 4


@dataclass(frozen=True, repr=False)
class Task:
    """Not a tuple, which Dask would search for futures on every submission."""

    token: str  # names the explorer in the worker's cache
    explorer: bytes | None  # pickled with the program; left out once the workers seem to have it
    pool: bytes  # pickled, so that a worker in this process gets a copy too
    subproblems: list[Subproblem]
    record: list[bool]
    effort: float
    node_budget: int
    seconds_left: float


class TaskResult(NamedTuple):
    outcomes: list[Outcome]  # for the first subproblems; the others were not reached
    solutions: list[Solution]
    unproven: list[Unproven]
    seconds: float


class Dispatcher:
    """Keeps an executor's workers supplied with bundles of subproblems."""

    def __init__(self, explorer: Explorer, state: SearchState):
        self._explorer = explorer
        self._state = state
        self._token = uuid.uuid4().hex
        self._pending: dict[Future[TaskResult | None], Claim] = {}
        self._workers = 1
        self._counted_at = -math.inf
        self._pickled_explorer = b""
        self._explorers_owed = 0
        self._bundle = 1.0
        self.statistics: dict[str, float] = dict.fromkeys(
            [
                "workers",
                "tasks",
                "task_subproblems",
                "task_seconds",
                "longest_task_seconds",
                "dispatch_seconds",
                "unused_worker_seconds",
                "explorer_transfers",
            ],
            0,
        )

    def work(self) -> None:
        executor = _standard_executor(self._state.settings.executor)
        self._pickled_explorer = pickle.dumps((self._explorer, self._state.program))
        try:
            self._keep_busy(executor)
        except Exception as error:
            if not isinstance(error, CancelledError) and not _is_closed(
                self._state.settings.executor
            ):
                raise
            raise ExecutorClosedError(
                "The executor was closed, or cancelled the search's tasks. Keep it open until "
                "solve returns. With a checkpoint, a rerun goes on from here."
            ) from error
        finally:
            running = [future for future in self._pending if not future.cancel()]
        for future in wait(running, LAST_CALL).done:
            if not future.cancelled() and future.exception() is None:
                self._collect(future)

    def _keep_busy(self, executor: Any) -> None:
        state = self._state
        while not state.finished and not state.should_stop():
            started, processor_started = time.monotonic(), time.thread_time()
            self._count_workers()
            self._submit_tasks(executor)
            done = wait(self._pending, STOP_LATENCY, FIRST_COMPLETED).done
            # `wait` overlooks a future that was cancelled by an executor that then shut down.
            for future in done or [future for future in self._pending if future.cancelled()]:
                if not state.should_stop():  # Ctrl-C breaks a process pool too
                    self._collect(future)
            self.statistics["dispatch_seconds"] += time.thread_time() - processor_started
            self.statistics["unused_worker_seconds"] += self._workers * (time.monotonic() - started)

    def _count_workers(self) -> None:
        if time.monotonic() - self._counted_at < RECOUNT_INTERVAL:
            return
        settings = self._state.settings
        self._workers = _worker_count(settings.executor) or settings.threads or usable_cores()
        self._counted_at = time.monotonic()
        if self._workers > self.statistics["workers"]:
            self._explorers_owed = TASKS_PER_WORKER * self._workers
            self.statistics["workers"] = self._workers

    def _submit_tasks(self, executor: Any) -> None:
        state = self._state
        slots = TASKS_PER_WORKER * self._workers
        while len(self._pending) < slots:
            fair_share = math.ceil(len(state.frontier) / slots)
            claim = state.claim(min(math.ceil(2 * self._bundle), fair_share), slots)
            if claim is None:
                return
            starving = len(state.frontier) + len(state.claims) < slots
            effort = SHORTEST_TASK if starving else max(state.slice_effort, SHORTEST_TASK)
            self._pending[executor.submit(run_task, self._task(claim, effort))] = claim

    def _task(self, claim: Claim, effort: float) -> Task:
        with_explorer = self._explorers_owed > 0
        self._explorers_owed -= with_explorer
        self.statistics["explorer_transfers"] += with_explorer
        return Task(
            token=self._token,
            explorer=self._pickled_explorer if with_explorer else None,
            pool=pickle.dumps(self._state.pool),
            subproblems=[node.subproblem for node in claim.open_nodes],
            record=claim.record,
            effort=effort,
            node_budget=claim.node_budget,
            seconds_left=self._state.deadline - clock.now(),
        )

    def _collect(self, future: "Future[TaskResult | None]") -> None:
        claim = self._pending.pop(future)
        result = future.result()
        if result is None:
            self._explorers_owed = TASKS_PER_WORKER * self._workers
            self._state.merge(claim, [])
            return
        for solution in result.solutions:  # first, since they justify what the task discarded
            self._state.offer(solution)
        for part in result.unproven:
            self._state.leave_unproven(*part)
        self._state.merge(claim, result.outcomes)
        self._note(result, len(claim.open_nodes))

    def _note(self, result: TaskResult, sent: int) -> None:
        reached = len(result.outcomes)
        if reached == sent and not result.outcomes[-1].unfinished:
            self._bundle = min(max(self._bundle, 2 * sent), LARGEST_BUNDLE / 2)
        else:
            self._bundle += 0.25 * (reached - self._bundle)
        statistics = self.statistics
        statistics["tasks"] += 1
        statistics["task_subproblems"] += reached
        statistics["task_seconds"] += result.seconds
        statistics["unused_worker_seconds"] -= result.seconds
        statistics["longest_task_seconds"] = max(statistics["longest_task_seconds"], result.seconds)


def _standard_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False, retries=DASK_RETRIES)
    return executor


def _client(executor: Any) -> Any:
    return getattr(executor, "_client", executor)  # behind the result of Client.get_executor()


def _is_closed(executor: Any) -> bool:
    """A Dask client that is being closed fails in many ways, depending on the moment."""
    return getattr(_client(executor), "status", None) in ("closing", "closed")


def _worker_count(executor: Any) -> int | None:
    """concurrent.futures has no public way to ask; None where the private ones fail."""
    client = _client(executor)
    if hasattr(client, "nthreads"):
        return max(sum(client.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None)


class _Prepared(NamedTuple):
    explorer: Explorer
    program: Program
    turn: AbstractContextManager[object]


_prepared: dict[str, _Prepared] = {}  # the most recently used comes last
_prepared_lock = threading.Lock()


def run_task(task: Task) -> TaskResult | None:
    """None says that this worker lacks the explorer. A task may safely run twice."""
    prepared = _prepared_explorer(task)
    if prepared is None:
        return None
    with prepared.turn, single_threaded_blas():
        started = clock.now()
        link = _TaskLink(prepared.program, pickle.loads(task.pool), started + task.seconds_left)
        outcomes = []
        effort, nodes = task.effort, task.node_budget
        for subproblem, record in zip(task.subproblems, task.record, strict=True):
            outcome = prepared.explorer.explore(subproblem, Allowance(effort, nodes, record), link)
            outcomes.append(outcome)
            effort = min(effort - outcome.effort, task.effort - (clock.now() - started))
            nodes -= outcome.nodes
            if outcome.unfinished or effort <= 0 or nodes <= 0 or link.should_stop():
                break
        return TaskResult(outcomes, link.found, link.unproven, clock.now() - started)


def _prepared_explorer(task: Task) -> _Prepared | None:
    with _prepared_lock:
        prepared = _prepared.pop(task.token, None)
        if prepared is None:
            if task.explorer is None:
                return None
            explorer, program = pickle.loads(task.explorer)
            explorer.prepare()
            turn = nullcontext() if explorer.threaded else threading.Lock()
            prepared = _Prepared(explorer, program, turn)
        _prepared[task.token] = prepared
        if len(_prepared) > EXPLORERS_KEPT:
            del _prepared[next(iter(_prepared))]
        return prepared


class _TaskLink:
    """A copy of the driver's pool, which notes what it gains."""

    def __init__(self, program: Program, pool: Pool, deadline: float):
        self.found: list[Solution] = []
        self.unproven: list[Unproven] = []
        self._program = program
        self._pool = pool
        self._deadline = deadline

    def cutoff(self) -> float:
        return self._pool.cutoff

    def incumbent(self) -> float:
        return self._pool.incumbent

    def offer(self, solution: Solution) -> None:
        point = admitted(solution, self._program, self._pool, self)
        if point is not None and self._pool.offer(point):
            self.found.append(Solution(point.objective, point.values.copy()))

    def leave_unproven(self, bound: float, reason: str) -> None:
        self.unproven.append(Unproven(bound, reason))

    def should_stop(self) -> bool:
        return self._pool.incumbent == float("inf") or clock.now() >= self._deadline
