"""The names of variables: checking them, finding them and showing them."""

import difflib
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from pyomo_mersp.errors import InputError

Labels = tuple[Hashable, ...]


def checked_labels(labels: Any, order: int, name: str = "labels", distinct: bool = True) -> Labels:
    """One label for each of `order` variables; 0-based positions if there are none."""
    if labels is None:
        return tuple(range(order))
    if isinstance(labels, set | frozenset) or not _is_collection(labels):
        raise InputError(
            f"The {name} must be a list with one label per variable, in the order of the matrix, "
            f"not a value of type {type(labels).__name__}."
        )
    result = tuple(_plain(label, name) for label in labels)
    if len(result) != order:
        raise InputError(
            f"There are {len(result)} {name} for a matrix of order {order}. Give one per variable."
        )
    if distinct:
        _refuse_duplicates(result, name)
    return result


class _Name(str):
    alias: Hashable


class _Number(int):
    alias: Hashable


def with_alias(label: str | int, alias: Hashable) -> Any:
    """The label, which also answers to what another release called its column."""
    if label == alias:
        return label
    known = _Name(label) if isinstance(label, str) else _Number(label)
    known.alias = alias
    return known


def positions_of(wanted: Any, labels: Labels, role: str) -> list[int]:
    """Where the `wanted` labels stand in `labels`. A lone label counts as a list of one."""
    position = {getattr(label, "alias", label): index for index, label in enumerate(labels)}
    position |= {label: index for index, label in enumerate(labels)}
    lone = not _is_collection(wanted) or (
        isinstance(wanted, tuple) and _plain(wanted, role) in position
    )
    names = [_plain(label, role) for label in ([wanted] if lone else wanted)]
    if any(isinstance(label, bool) for label in names):
        raise InputError(f"The {role} must be labels, not a mask of True and False.")
    unknown = [label for label in names if label not in position]
    if unknown:
        raise InputError(
            f"Unknown label{'s' * (len(unknown) > 1)} among the {role}: {listed(unknown)}. "
            f"{suggestion(unknown[0], labels)}"
        )
    positions = [position[label] for label in names]
    _refuse_duplicates([labels[index] for index in positions], role)
    # Python's order of a set of strings differs from run to run.
    return sorted(positions) if isinstance(wanted, set | frozenset) else positions


def nearest_names(unknown: Hashable, known: Iterable[Hashable], count: int = 3) -> list[Hashable]:
    """The labels that are spelled most like `unknown`, nearest first."""
    by_spelling = {str(label).casefold(): label for label in known}
    matches = difflib.get_close_matches(str(unknown).casefold(), by_spelling, n=count)
    return [by_spelling[match] for match in matches]


def suggestion(unknown: Hashable, known: Sequence[Hashable]) -> str:
    """A sentence that helps to correct a mistyped label."""
    if tuple(known) == tuple(range(len(known))):
        return f"The labels are the 0-based positions 0 to {len(known) - 1}."
    nearest = nearest_names(unknown, known)
    if nearest:
        return f"Did you mean {' or '.join(map(repr, nearest))}?"
    return f"The labels are {listed(known)}."


def listed(labels: Sequence[Hashable], limit: int = 8) -> str:
    shown = ", ".join(map(repr, labels[:limit]))
    return shown if len(labels) <= limit else f"{shown} and {len(labels) - limit} more"


def _is_collection(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _plain(label: Any, role: str) -> Hashable:
    """The label as built-in Python values, so that it prints and serialises as users expect."""
    if type(label) in (int, str):
        return label
    if isinstance(label, tuple | list):
        return tuple(_plain(part, role) for part in label)
    if isinstance(label, np.number | np.str_ | np.bool_):
        label = label.item()
    if label is None or not isinstance(label, Hashable) or _is_nan(label):
        raise InputError(
            f"The {role} include {label!r}, which cannot be a label. "
            "Use strings, integers or tuples of them."
        )
    return label


def _is_nan(label: Any) -> bool:
    return isinstance(label, float) and np.isnan(label)


def _refuse_duplicates(labels: Sequence[Hashable], role: str) -> None:
    repeated = [label for label, count in Counter(labels).items() if count > 1]
    if repeated:
        raise InputError(
            f"The {role} hold a duplicate label: {listed(repeated)}. Name each variable once."
        )
