"""Worker threads that take and merge their own work, and the calling thread that watches them."""

import contextlib
import queue
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial

from pyomo_mersp.numerics.cores import usable_cores
from pyomo_mersp.search.driver.state import SHORTEST_SLICE, Claim, SearchState
from pyomo_mersp.search.driver.workers import Worker
from pyomo_mersp.search.explorer import Allowance, Explorer, Link


class Crew:
    """Each of `size` threads runs `work`."""

    def __init__(self, explorer: Explorer, state: SearchState):
        self.size = (state.settings.threads or usable_cores()) if explorer.threaded else 1
        self.idle = 0
        self._explorer = explorer
        self._state = state
        self._yielding_link = _YieldingLink(self, state)

    def work(self) -> None:
        while job := self._next_job():
            claim, allowance, link = job
            outcome = self._explorer.explore(claim.open_nodes[0].subproblem, allowance, link)
            self._state.merge(claim, [outcome])

    def _next_job(self) -> tuple[Claim, Allowance, Link] | None:
        state = self._state
        with state.lock:
            while not state.should_stop():
                if claim := state.claim(1, self.size):
                    return self._job(claim)
                if state.finished or state.should_stop():
                    break
                self.idle += 1
                state.changed.wait()
                self.idle -= 1
        return None

    def _job(self, claim: Claim) -> tuple[Claim, Allowance, Link]:
        state = self._state
        allowance = Allowance(state.slice_effort, claim.node_budget, claim.record[0])
        if not state.frontier and len(state.claims) < self.size:
            # Short, and never cut: cutting it before its first node would go on for ever.
            return claim, allowance._replace(effort=SHORTEST_SLICE), state
        if self._explorer.threaded and state.take_probe():
            return claim, allowance._replace(nodes=1), state
        return claim, allowance, self._yielding_link


class _YieldingLink:
    """Also ends a slice when another thread has nothing to do."""

    def __init__(self, crew: Crew, state: SearchState):
        self._crew = crew
        self._state = state
        self.cutoff = state.cutoff
        self.incumbent = state.incumbent
        self.offer = state.offer
        self.leave_unproven = state.leave_unproven

    def should_stop(self) -> bool:
        return self._state.should_stop() or (self._crew.idle > 0 and not self._state.frontier)


TICK = 0.05
GRACE = 0.25  # after a stop, a worker that takes longer than this is left to end by itself


class Periodic:
    def __init__(self, action: Callable[[], None], interval: float):
        self._action = action
        self._interval = interval
        self._due = time.monotonic() + interval

    def run_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self._action()
            self._due = time.monotonic() + self._interval


class Supervisor:
    """All explorer code runs on other threads, so nothing that it does can delay a stop."""

    def __init__(self, state: SearchState):
        self._state = state
        self._running: set[int] = set()
        self._wakeups: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._errors: list[BaseException] = []
        self._earlier_uncaught = getattr(sys, "last_value", None)

    def run(self, jobs: Sequence[Callable[[], None]], duties: Sequence[Periodic] = ()) -> None:
        """Run each job on a thread of its own, and the duties on this one. Raise any error."""
        try:
            for number, job in enumerate(jobs):
                self._running.add(number)
                Worker(number, partial(self._guard, number, job)).start()
            self._wait(duties)
        except BaseException as error:
            self._fail(error)
            self._wait(())
        if self._errors:
            raise self._errors[0]

    def _guard(self, number: int, job: Callable[[], None]) -> None:
        try:
            job()
        except BaseException as error:
            self._fail(error)
        finally:
            self._running.discard(number)
            self._wakeups.put(None)

    def _fail(self, error: BaseException) -> None:
        if isinstance(error, KeyboardInterrupt):
            self._state.stop("ctrl_c")
        else:
            self._errors.append(error)
            self._state.stop("error")

    def _wait(self, duties: Sequence[Periodic]) -> None:
        state = self._state
        while self._running and time.monotonic() < state.stopped_at + GRACE:
            with contextlib.suppress(queue.Empty):
                self._wakeups.get(timeout=TICK)
            if self._main_thread_was_interrupted():
                state.stop("ctrl_c")
            for duty in duties:
                if self._running and not state.should_stop():
                    duty.run_if_due()
            state.should_stop()

    def _main_thread_was_interrupted(self) -> bool:
        """Python delivers Ctrl-C to the main thread only, and notes it here if it goes uncaught."""
        uncaught = getattr(sys, "last_value", None)
        return uncaught is not self._earlier_uncaught and isinstance(uncaught, KeyboardInterrupt)
