"""Compiling entry points side by side, each in a process of its own, with a line of progress."""

import ctypes
import gc
import importlib
import os
import pickle
import shutil
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numba.core import codegen, event

from pyomo_mersp.numerics.cores import usable_cores

if TYPE_CHECKING:
    from pyomo_mersp.numerics.jit.compilation import EntryPoint

# The package's __init__ is skipped, as it imports Pyomo.
_CHILD = """
import pickle, sys, types
package = sys.modules["pyomo_mersp"] = types.ModuleType("pyomo_mersp")
sys.path[:], package.__path__, *job = pickle.load(sys.stdin.buffer)
from pyomo_mersp.numerics.jit.compilers import serve
serve(*job)
"""
# Numba would optimise each function together with all that it calls. Once, at the end, is enough.
_ENVIRONMENT = {"NUMBA_OPT": "0", "NUMBA_DISABLE_INTEL_SVML": "1"}
_STEP, _RESULT = b"step\n", b"result\n"
_LAST_STEP = 0.25  # the share of the time that follows the last of the inner functions


def say(news: str) -> None:
    print(f"pyomo_mersp: {news}", file=sys.stderr)


def compile_side_by_side(
    entries: Sequence["EntryPoint"], levels: Sequence[str]
) -> dict[str, bytes]:
    """Object files by name."""
    jobs = [_Job(entry, levels) for entry in sorted(entries, key=lambda e: -e.sources.functions)]
    say(f"compiling once, for the cache: {', '.join(job.entry.what for job in jobs)}")
    threads = ThreadPoolExecutor(usable_cores())
    try:
        results = [threads.submit(job.run) for job in jobs]
        while wait(results, timeout=0.2).not_done:
            _show(", ".join(f"{job.entry.what} {job.share_done:.0%}" for job in jobs))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for job in jobs:
            job.stop()
        _show("")
    files: dict[str, bytes] = {}
    for job, result in zip(jobs, results, strict=True):
        # Where no other process could do it, or the source has since changed, this one compiles.
        is_sound = job.entry.file_name(levels[0]) in result.result()
        files |= result.result() if is_sound else job.entry.compile(levels)
    return files


def _show(line: str) -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        width = shutil.get_terminal_size().columns - 1
        print(f"\r{line[:width]:{width}}\r", end="", file=sys.stderr, flush=True)


class _Job:
    def __init__(self, entry: "EntryPoint", levels: Sequence[str]) -> None:
        self.entry, self._levels, self.share_done = entry, levels, 0.0
        self._child: Any = None

    def run(self) -> dict[str, bytes]:
        """Empty after any failure. An embedding program's `sys.executable` is not started."""
        if not Path(sys.executable or "").name.lower().startswith("python"):
            return {}
        function, package = self.entry.function, list(sys.modules["pyomo_mersp"].__path__)
        request = sys.path, package, function.__module__, function.__name__, self._levels
        command, pipe = [sys.executable, "-c", _CHILD], subprocess.PIPE
        streams: dict[str, Any] = {"stdin": pipe, "stdout": pipe, "stderr": subprocess.DEVNULL}
        with (
            suppress(OSError, EOFError, pickle.UnpicklingError),
            subprocess.Popen(command, env=os.environ | _ENVIRONMENT, **streams) as self._child,
        ):
            self._child.stdin.write(pickle.dumps(request))
            self._child.stdin.close()
            for line in self._child.stdout:
                if line == _RESULT:
                    self.share_done = 1.0
                    return pickle.load(self._child.stdout)
                step = (1 - _LAST_STEP) / max(self.entry.sources.functions, 1)
                self.share_done = min(self.share_done + step, 0.95)
        return {}

    def stop(self) -> None:
        if self._child is not None:
            self._child.kill()


class _Steps(event.Listener):
    def on_start(self, _: Any) -> None:
        pass

    def on_end(self, _: Any) -> None:
        os.write(sys.stdout.fileno(), _STEP)


def _stop_generating_code() -> None:
    """Numba makes machine code of each inner function, with all that it calls. A child runs none
    of that, so a spare word can stand for every address."""
    engine: Any = codegen.JitEngine
    word = ctypes.c_void_p()
    engine.finalize_object = lambda _: None
    engine.get_function_address = lambda *_: ctypes.addressof(word)
    engine.get_global_value_address = engine.get_function_address


def serve(module: str, name: str, levels: Sequence[str]) -> None:
    """The work of a child process."""
    gc.disable()  # Numba makes millions of objects, and Python would keep searching them for cycles
    entry = getattr(importlib.import_module(module), name)
    _stop_generating_code()
    event.register("numba:compile", _Steps())
    sys.stdout.buffer.write(_RESULT + pickle.dumps(entry.compile(levels)))
    sys.stdout.flush()
    os._exit(0)  # without freeing those objects


# Python maps and unmaps memory whenever its stack crosses the end of a 16 kB chunk, as Numba's deep
# recursion does all the time. A frame of just over 1 MB gets a chunk of 2 MB, with room for that.
serve.__code__ = serve.__code__.replace(co_stacksize=140_000)
