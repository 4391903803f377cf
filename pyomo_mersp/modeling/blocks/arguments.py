"""The arguments of a block may be plain data, or rules, dicts, Sets and Params that hold it."""

import math
from collections.abc import Hashable, Iterator, KeysView, Mapping, ValuesView
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base import Param, value
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.initializer import Initializer
from pyomo.core.expr.numvalue import NumericValue

from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats

MATRIX_ARGUMENTS = ("covariance", "c1", "c2")


@dataclass(frozen=True, eq=False)
class _LabelledMatrix:
    """As much of a DataFrame as validation looks at."""

    entries: Floats
    index: list[Hashable]
    columns: list[Hashable]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return self.entries


def storable(argument: Any) -> Any:
    """The argument in a form that can be read twice, cloned and pickled."""
    if isinstance(argument, Iterator | KeysView | ValuesView):
        return list(argument)
    return _unwrapped(argument)


def _unwrapped(argument: Any) -> Any:
    """The frame inside a result of read_data or estimate_covariance."""
    return argument._as_covariance() if hasattr(type(argument), "_as_covariance") else argument


def is_plain(argument: Any) -> bool:
    """Whether the argument can be read before the model is constructed."""
    return not (isinstance(argument, Mapping | ComponentBase | NumericValue) or callable(argument))


def resolved(name: str, argument: Any, block: Any) -> Any:
    """The plain data that `argument` holds for this member of a block."""
    if name in MATRIX_ARGUMENTS:
        return _unwrapped(_resolved_matrix(name, _called(argument, block), block))
    if name in ("weights", "noise", "repeats"):
        return _resolved_numbers(name, _called(argument, block), block)
    if name in ("regressors", "information"):
        return _resolved_candidates(name, _called(argument, block), block)
    if name == "prior":
        return _unwrapped(_resolved_prior(_without_param(name, _called(argument, block)), block))
    argument = _member(name, _called(argument, block), block)
    if getattr(argument, "ctype", None) is Param:
        _refuse_mutable(name, argument)
        return argument.value
    return argument


def resolved_size(size: Any, block: Any) -> Any:
    """None, one size or a pair of them. Mutable Params stay symbolic."""
    size = _member("size", _called(size, block), block)
    if isinstance(size, tuple | list):
        return tuple(_member("size", end, block) for end in size)
    return size


def size_ends(size: Any, n: int) -> tuple[Any, Any]:
    """(low, high), each a checked integer or an expression in mutable Params."""
    ends = tuple(size) if isinstance(size, tuple | list) else (size, size)
    if len(ends) != 2:
        raise InputError(f"size must be an integer, a pair (low, high) or None, not {size!r}.")
    low, high = _size_end(ends[0], 0, n), _size_end(ends[1], n, n)
    if isinstance(low, int) and isinstance(high, int):
        return checked_size_range(low, high, n)
    return low, high


def checked_size_range(low: Any, high: Any, n: int) -> tuple[int, int]:
    low, high = checked_size(low, n), checked_size(high, n)
    if low > high:
        raise InputError(f"size=({low}, {high}) is an empty range. Give it as (low, high).")
    return low, high


def checked_size(size: Any, n: int) -> int:
    if isinstance(size, NumericValue):
        number = value(size, exception=False)
        if number is None:
            raise InputError(f"The size, {size}, has no value. Set it before solving.")
        size = number
    if isinstance(size, bool) or not isinstance(size, Real) or not _is_whole(float(size)):
        raise InputError(f"size must be an integer, a pair (low, high) or None, not {size!r}.")
    count = round(float(size))
    if not 0 <= count <= n:
        raise InputError(
            f"size {count} is out of range: there are {n} candidates, counting any repeats, "
            f"so it must be from 0 to {n}."
        )
    return count


def _is_whole(number: float) -> bool:
    return math.isfinite(number) and number == round(number)


def _size_end(end: Any, default: int, n: int) -> Any:
    if end is None:
        return default
    if not isinstance(end, NumericValue) or end.is_constant():
        return checked_size(end, n)
    if end.is_potentially_variable():
        raise InputError(
            f"size cannot be a variable or a named Expression ({end}). "
            "Use size=None, and constrain the sum of x."
        )
    return end


def _called(argument: Any, block: Any) -> Any:
    if callable(argument) and not isinstance(argument, ComponentBase | NumericValue):
        return Initializer(argument)(block.parent_block(), block.index())
    return argument


def _is_indexed(argument: Any) -> bool:
    return isinstance(argument, Mapping) or (
        isinstance(argument, ComponentBase) and argument.is_indexed()
    )


def _member(name: str, argument: Any, block: Any) -> Any:
    if not _is_indexed(argument):
        return argument
    if block.index() not in argument:
        raise InputError(
            f"{name} has no entry for the block '{block.name}'. A dict or an indexed "
            "component must have the same index as the block."
        )
    return argument[block.index()]


def _without_param(name: str, argument: Any) -> Any:
    if getattr(argument, "ctype", None) is not Param:
        return argument
    _refuse_mutable(name, argument)
    return dict(argument.items()) if argument.is_indexed() else argument.value


def _resolved_numbers(name: str, argument: Any, block: Any) -> Any:
    """Numbers are keyed by label, or by (block index, label). Anything else is by block index."""
    weights = _without_param(name, argument)
    if not isinstance(weights, Mapping) or block.index() is None:
        return weights
    if not all(isinstance(weight, Real) for weight in weights.values()):
        return _without_param(name, _member(name, weights, block))
    start, keyed = len(_as_tuple(block.index())), {_as_tuple(k): w for k, w in weights.items()}
    indices = {_as_tuple(index) for index in block.parent_component().index_set()}
    if not all(len(key) > start and key[:start] in indices for key in keyed):
        return weights
    own = {key[start:]: w for key, w in keyed.items() if key[:start] == _as_tuple(block.index())}
    return {key[0] if len(key) == 1 else key: weight for key, weight in own.items()}


def _resolved_candidates(name: str, argument: Any, block: Any) -> Any:
    """A dict is by block index if it holds regressors, or several matrices under each key."""
    argument = _without_param(name, argument)
    if not isinstance(argument, Mapping) or not argument:
        return argument
    first = next(iter(argument.values()))
    if name == "regressors" and isinstance(first, Real):
        return _table_of_entries(name, argument)
    several = isinstance(first, Mapping) or np.asarray(first, dtype=object).ndim == 3
    if name == "regressors" or (several and block.index() is not None):
        return _member(name, argument, block)
    return argument


def _resolved_prior(prior: Any, block: Any) -> Any:
    """A dict is by block index, or holds a matrix's entries, or a variance for each parameter."""
    if not isinstance(prior, Mapping) or block.index() in prior:
        return _member("prior", prior, block)
    if any(isinstance(key, tuple) for key in prior):
        return _resolved_matrix("prior", prior, block)
    return _LabelledMatrix(np.diag(list(prior.values())), list(prior), list(prior))


def _table_of_entries(name: str, entries: Mapping) -> _LabelledMatrix:
    """Entries are keyed by the row's label, and then the column's."""
    keyed = {_as_tuple(key): entry for key, entry in entries.items()}
    rows, columns = (list(dict.fromkeys(key[part] for key in keyed)) for part in (slice(-1), -1))
    if len(keyed) != len(rows) * len(columns) or () in rows:
        raise InputError(
            f"{name} needs one entry for every (row, column) pair. Give a sparse Param a default."
        )
    table = np.array([[keyed[(*row, column)] for column in columns] for row in rows])
    return _LabelledMatrix(table, [row[0] if len(row) == 1 else row for row in rows], columns)


def _resolved_matrix(name: str, argument: Any, block: Any) -> Any:
    argument = _without_param(name, argument)
    if not isinstance(argument, Mapping):
        return argument
    if all(isinstance(entry, Real) for entry in argument.values()):
        return _matrix_of_entries(name, argument, _as_tuple(block.index()))
    member = _member(name, argument, block)
    return _matrix_of_entries(name, member, ()) if isinstance(member, Mapping) else member


def _refuse_mutable(name: str, param: Any) -> None:
    if param.parent_component().mutable:
        raise InputError(
            f"{name} is read once, when the block is built, so changes to the mutable Param "
            f"'{param.name}' would be lost. Declare it with mutable=False."
        )


def _as_tuple(index: Any) -> tuple[Any, ...]:
    if index is None:
        return ()
    return index if isinstance(index, tuple) else (index,)


def _matrix_of_entries(name: str, entries: Mapping, prefix: tuple[Any, ...]) -> _LabelledMatrix:
    """Entries are keyed by (row, column), or by (block index, row, column)."""
    keyed = {_as_tuple(key): entry for key, entry in entries.items()}
    if prefix and not _is_square_table(keyed):
        start = len(prefix)
        keyed = {key[start:]: entry for key, entry in keyed.items() if key[:start] == prefix}
    if not _is_square_table(keyed):
        raise InputError(
            f"The {name} matrix is not square: it needs one entry for every (row, column) pair "
            "of labels. Give a sparse Param a default."
        )
    rows = list(dict.fromkeys(key[: len(key) // 2] for key in keyed))
    table = np.array([[keyed[row + column] for column in rows] for row in rows])
    labels = [row[0] if len(row) == 1 else row for row in rows]
    return _LabelledMatrix(table, labels, labels)


def _is_square_table(keyed: Mapping[tuple[Any, ...], Any]) -> bool:
    rows = {key[: len(key) // 2] for key in keyed}
    columns = {key[len(key) // 2 :] for key in keyed}
    return bool(keyed) and rows == columns and len(keyed) == len(rows) ** 2
