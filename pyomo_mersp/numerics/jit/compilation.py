"""How the kernels are compiled and cached."""

import gc
import hashlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from numba import njit, typeof, types
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: the bounds rely on NaN failing every comparison.
_INTERNAL: dict[str, Any] = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_COMPILING = threading.Lock()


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
    """Make `function(arrays, budget)` callable from Python, without the GIL, cached on disk.

    What it calls must lie in its own folder or in this one: an edit elsewhere goes unnoticed.
    """
    folders = Path(function.__code__.co_filename).parent, Path(__file__).parent
    sources = b"".join(path.read_bytes() for f in folders for path in sorted(f.glob("*.py")))
    return _cached(function, hashlib.sha256(sources).hexdigest())


def _cached(function: Any, digest: str) -> Any:
    # Numba notices edits to the entry point's own file only. The name decides the cache file,
    # so putting the digest there keeps an upgrade from running stale code.
    function.__qualname__ += f"_{digest[:12]}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder
        return njit(**options)(function)


class _Notice(event.Listener):
    def __init__(self, what: str) -> None:
        self.what = what
        self.compiled = False

    def on_start(self, _: Any) -> None:
        if not self.compiled:
            self.compiled = True
            print(f"pyomo_mersp: compiling {self.what} once; it is then cached", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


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
        started, notice = time.perf_counter(), _Notice(what)
        with event.install_listener("numba:compile", notice), _rare_garbage_collection():
            entry.compile((typeof(arrays), typeof(0)))
        return time.perf_counter() - started if notice.compiled else 0.0
