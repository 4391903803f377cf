"""One BLAS thread while any search runs in this process."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits = ExitStack()
_searches = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Searches may overlap; the last one to end restores the user's setting."""
    global _searches
    with _lock:
        if _searches == 0:
            _limits.enter_context(_blas_libraries(len(sys.modules)).limit(limits=1))
        _searches += 1
    try:
        yield
    finally:
        with _lock:
            _searches -= 1
            if _searches == 0:
                _limits.close()


@lru_cache(maxsize=1)
def _blas_libraries(modules_loaded: int) -> ThreadpoolController:
    """The scan is slow, and finds something new only after an import."""
    return ThreadpoolController().select(user_api="blas")
