"""The clock of time limits. It stands still while this process waits for the compiler."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

# The seconds of the pauses that are over, and when the present one began.
_pauses: tuple[float, float | None] = (0.0, None)


def now() -> float:
    paused, since = _pauses
    return (time.monotonic() if since is None else since) - paused


def paused_seconds() -> float:
    """In this process so far."""
    paused, since = _pauses
    return paused if since is None else paused + time.monotonic() - since


@contextmanager
def paused() -> Iterator[None]:
    """For one thread at a time."""
    global _pauses
    _pauses = _pauses[0], time.monotonic()
    try:
        yield
    finally:
        _pauses = paused_seconds(), None
