"""How the kernels are compiled."""

import gc
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from numba import config, njit, typeof, types

from pyomo_mersp.errors import OptionError
from pyomo_mersp.numerics.jit.cache import DiskCache

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: the bounds rely on NaN failing every comparison.
_INTERNAL: dict[str, Any] = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_COMPILING = threading.Lock()

if config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise OptionError(
        "NUMBA_DISABLE_JIT is set, but pyomo_mersp's searches run only as compiled code. "
        "Unset that environment variable."
    )


def kernel(function: Function, **options: Any) -> Function:
    """A compiled function that only other compiled functions call."""
    compiled = njit(**_INTERNAL, **options)(function)
    # Numba would otherwise compile it afresh for each constant that it is called with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: template(tuple(map(types.unliteral, args)), kws)
    return compiled


def inlined(function: Function) -> Function:
    return kernel(function, forceinline=True)


def merged(function: Function) -> Function:
    """Compiled only as part of its one caller. Each level of calls recompiles all below it."""
    return njit(inline="always", **_INTERNAL)(function)


def entry_point(function: Callable[[Any, int], int]) -> Any:
    """Make `function(arrays, budget)` callable from Python, without the GIL, cached on disk."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled: Any = njit(**options)(function)
    compiled._cache = DiskCache(function, Path(__file__))
    return compiled


@contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """Numba makes millions of objects, and Python would keep searching them for cycles."""
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def make_ready(entry: Any, arrays: Any, what: str) -> float:
    """Load or compile an entry point for these arrays; return the seconds spent compiling."""
    with _COMPILING:
        if entry.signatures:
            return 0.0
        started, entry._cache.what = time.perf_counter(), what
        with _rare_garbage_collection():
            entry.compile((typeof(arrays), typeof(0)))
        return time.perf_counter() - started if entry.stats.cache_misses else 0.0
