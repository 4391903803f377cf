"""The decorators of compiled code, and how Python calls it."""

import ctypes
import platform
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np
from numba import config, from_dtype, types

from pyomo_mersp.errors import OptionError
from pyomo_mersp.numerics import clock
from pyomo_mersp.numerics.jit import cache, object_code
from pyomo_mersp.numerics.jit.compilers import compile_side_by_side, say
from pyomo_mersp.numerics.jit.fingerprint import Sources, sources
from pyomo_mersp.numerics.jit.pointers import PointerType

Function = TypeVar("Function", bound=Callable[..., Any])
_COMPILING = threading.Lock()

if config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise OptionError(
        "NUMBA_DISABLE_JIT is set, but pyomo_mersp's searches run only as compiled code. "
        "Unset that environment variable."
    )


def kernel(function: Function, **options: Any) -> Function:
    """A compiled function that only other compiled functions call."""
    compiled = object_code.inner_function(function, **options)
    # Numba would otherwise compile it afresh for each constant that it is called with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: template(tuple(map(types.unliteral, args)), kws)
    return compiled


def inlined(function: Function) -> Function:
    return kernel(function, forceinline=True)


class EntryPoint:
    """`function(work, budget) -> int`, called from Python and run without the GIL.

    `work` is a NamedTuple, named by its annotation. Each field is annotated with the dtype of the
    array that Python puts there, or is such a tuple itself. The function gets pointers instead.
    """

    def __init__(self, function: Callable[[Any, int], int], what: str) -> None:
        self.function, self.what = function, what
        self._memory = next(iter(get_type_hints(function).values()))
        self._fields = list(_fields(self._memory))
        self._table = ctypes.c_void_p * len(self._fields)
        self.code: Callable[[Any, int], int] | None = None

    def __call__(self, work: Any, budget: int) -> int:
        addresses = []
        for array, (name, dtype) in zip(_arrays(work), self._fields, strict=True):
            if array.dtype != dtype or not array.flags.c_contiguous:
                raise TypeError(f"{self.what} needs a contiguous array of {dtype} as its {name}.")
            addresses.append(array.ctypes.data)
        make_ready(self)
        result = self.code(self._table(*addresses), budget)  # type: ignore[misc]
        if result == object_code.FAILED:
            raise RuntimeError(f"The compiled code of {self.what} raised an error.")
        return result

    @cached_property
    def sources(self) -> Sources:
        layout = [(name, dtype.descr) for name, dtype in self._fields]
        return sources(self.function, repr(layout))

    def file_name(self, level: str) -> str:
        system = f"{sys.platform}-{platform.machine()}-{level}"
        return f"{self.function.__name__}-{self.sources.fingerprint}-{system}.o"

    def compile(self, levels: Sequence[str]) -> dict[str, bytes]:
        """Object files by name."""
        codes = object_code.compile_objects(self.function, _numba_type(self._memory), levels)
        return dict(zip(map(self.file_name, levels), codes, strict=True))


def entry_point(what: str) -> Callable[[Callable[[Any, int], int]], EntryPoint]:
    """`what` names the code to a user who waits for it."""
    return lambda function: EntryPoint(function, what)


def make_ready(*entries: EntryPoint) -> float:
    """Load the entry points, and compile those not found; return the seconds spent compiling."""
    if all(entry.code for entry in entries):
        return 0.0
    with _COMPILING:
        before, level = clock.paused_seconds(), object_code.processor_level()
        waiting = [entry for entry in entries if entry.code is None]
        files = object_files(waiting, [level])
        for entry in waiting:
            entry.code = object_code.load(files[entry.file_name(level)])
        return clock.paused_seconds() - before


def object_files(entries: Sequence[EntryPoint], levels: Sequence[str]) -> dict[str, bytes]:
    """By name. Those that are not on disk are compiled, and kept there."""
    names = {entry: [entry.file_name(level) for level in levels] for entry in entries}
    files = {name: code for own in names.values() for name in own if (code := cache.find(name))}
    if missing := [entry for entry in entries if not files.keys() >= set(names[entry])]:
        with clock.paused():
            compiled = compile_side_by_side(missing, levels)
        if failure := max(cache.keep(*file) or "" for file in compiled.items()):
            say(f"{failure}. Set NUMBA_CACHE_DIR to a folder that you may write to.")
        files |= compiled
    return files


def _fields(memory: type) -> Iterator[tuple[str, np.dtype]]:
    for name, hint in get_type_hints(memory, include_extras=True).items():
        if get_args(hint):
            yield name, np.dtype(get_args(hint)[1])
        else:
            yield from ((f"{name}.{inner}", dtype) for inner, dtype in _fields(hint))


def _arrays(work: tuple[Any, ...]) -> Iterator[np.ndarray]:
    for item in work:
        if isinstance(item, tuple):
            yield from _arrays(item)
        else:
            yield item


def _numba_type(hint: Any) -> Any:
    if get_args(hint):
        return PointerType(from_dtype(np.dtype(get_args(hint)[1])))
    fields = get_type_hints(hint, include_extras=True).values()
    return types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)
