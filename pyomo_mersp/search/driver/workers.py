"""Threads that a stop need not wait for, but the end of the process must.

Python ends a daemon thread by unwinding its stack, which aborts the process from inside HiGHS or
IPOPT, and BLAS frees its buffers under a thread that still uses them.
"""

import atexit
import ctypes
import threading
import time
from collections.abc import Callable

LONGEST_WAIT = 120.0


class Worker(threading.Thread):
    def __init__(self, number: int, job: Callable[[], None]) -> None:
        super().__init__(None, job, f"mersp-worker-{number}", daemon=True)


@atexit.register
def end_workers() -> None:
    """Each ends as soon as it is back in Python code, even in the middle of a compilation."""
    deadline = time.monotonic() + LONGEST_WAIT
    for worker in [thread for thread in threading.enumerate() if isinstance(thread, Worker)]:
        # A library may swallow the exception, so it is raised until the thread is gone.
        while worker.is_alive() and time.monotonic() < deadline:
            thread, ending = ctypes.c_ulong(worker.ident or 0), ctypes.py_object(SystemExit)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ending)
            worker.join(0.5)
