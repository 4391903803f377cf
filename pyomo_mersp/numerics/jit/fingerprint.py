"""What compiled code was made from. Numba itself notices edits to the entry point's file only."""

import hashlib
import sys
from collections.abc import Iterable, Iterator
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types


def fingerprint(function: FunctionType, signature: Iterable[Any], options_file: Path) -> str:
    """A hash of the package's files that hold the functions and classes in reach of `function`,
    and of the constants that those functions read, which Numba freezes into the code."""
    package = function.__module__.partition(".")[0]
    modules: set[str] = set()
    constants: set[str] = set()
    seen: set[Any] = set()
    waiting = [("", root) for root in (function, *_classes_in(signature))]
    while waiting:
        name, item = waiting.pop()
        item = getattr(item, "py_func", None) or getattr(item, "_defn", item)  # jitted, intrinsic
        if isinstance(item, tuple):
            waiting += [(f"{name}[{index}]", part) for index, part in enumerate(item)]
        elif isinstance(item, np.ndarray):
            constants.add(f"{name} = {item.dtype} {item.tolist()}")
        elif isinstance(item, Number | str | np.generic | np.dtype | types.Type):
            constants.add(f"{name} = {item}")
        elif isinstance(item, FunctionType | type) and item not in seen:
            seen.add(item)
            if item.__module__.partition(".")[0] == package:
                modules.add(item.__module__)
                waiting += _used_by(item) if isinstance(item, FunctionType) else ()
    digest = hashlib.sha256("\n".join(sorted(constants)).encode() + options_file.read_bytes())
    for module in sorted(modules):
        digest.update(Path(str(sys.modules[module].__file__)).read_bytes())
    return digest.hexdigest()


def _classes_in(signature: Iterable[Any]) -> Iterator[type]:
    """The named tuples among Numba's types. The order of their fields is compiled in."""
    for kind in signature:
        if hasattr(kind, "instance_class"):
            yield kind.instance_class
        yield from _classes_in(getattr(kind, "types", ()))


def _used_by(function: FunctionType) -> Iterator[tuple[str, Any]]:
    names = set(_names(function.__code__))
    for name in names & function.__globals__.keys():
        item = function.__globals__[name]
        yield f"{function.__module__}.{name}", item
        if isinstance(item, ModuleType):
            yield from ((f"{item.__name__}.{n}", vars(item)[n]) for n in names & vars(item).keys())
    enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    yield function.__qualname__, (enclosed, function.__defaults__)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
