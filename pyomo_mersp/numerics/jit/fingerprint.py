"""What compiled code is made from, in terms that no version of Python or Numba changes."""

import hashlib
import sys
from collections.abc import Iterator
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

# These define operators and options, which no name leads to.
_COMPILER = "compilation", "lapack", "object_code", "pointers", "simd"


class Sources(NamedTuple):
    fingerprint: str
    functions: int  # that Numba compiles one by one


def sources(function: Any, layout: str) -> Sources:
    """The fingerprint covers the package's files that hold the functions and classes in reach of
    `function`, the constants that those read, and the `layout` of its memory."""
    package = function.__module__.partition(".")[0]
    modules, constants, functions = set(), {layout}, 0
    seen: set[Any] = set()
    waiting = [("", function)]
    while waiting:
        name, found = waiting.pop()
        item = getattr(found, "__wrapped__", found) if callable(found) else found
        if isinstance(item, tuple):
            waiting += [(f"{name}[{index}]", part) for index, part in enumerate(item)]
        elif isinstance(item, np.ndarray | np.generic):
            constants.add(f"{name} = {item.dtype.descr} {item.tolist()}")
        elif isinstance(item, Number | str):
            constants.add(f"{name} = {item}")
        elif isinstance(item, FunctionType | type) and item not in seen:
            seen.add(item)
            if item.__module__.partition(".")[0] == package:
                modules.add(item.__module__)
                waiting += _used_by(item) if isinstance(item, FunctionType) else ()
                functions += "no_cfunc_wrapper" in getattr(found, "targetoptions", ())
    files = [Path(__file__).with_name(f"{name}.py") for name in _COMPILER]
    files += [Path(str(sys.modules[module].__file__)) for module in sorted(modules)]
    content = "\n".join(sorted(constants)).encode() + b"".join(map(Path.read_bytes, files))
    return Sources(hashlib.sha256(content).hexdigest()[:20], functions)


def _used_by(function: FunctionType) -> Iterator[tuple[str, Any]]:
    names = set(_names(function.__code__))
    for name in names & function.__globals__.keys():
        item = function.__globals__[name]
        yield f"{function.__module__}.{name}", item
        if isinstance(item, ModuleType):
            yield from ((f"{item.__name__}.{n}", vars(item)[n]) for n in names & vars(item).keys())
    enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    yield function.__name__, (enclosed, function.__defaults__)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
