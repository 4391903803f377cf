"""The matrices and covariances of a linear model, as users give them: labelled or not."""

from typing import Any

import numpy as np

from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats, submatrix
from pyomo_mersp.problem.labels import Labels, checked_labels, positions_of
from pyomo_mersp.problem.validation import checked_matrix

_ENTRIES_PER_BLOCK = 4_000_000


class Covariance:
    """A matrix, a kernel's covariance or independent variances, in the order of `labels`."""

    def __init__(self, given: Any, order: int, labels: Labels | None, name: str, per: str) -> None:
        self.lazy = given if hasattr(type(given), "block") else None
        self.matrix: Floats | None = None
        shape = shape_of(given, name)
        if shape not in ((), (order,), (order, order)):
            raise InputError(
                f"The {name} has the shape {shape}, for {order:,} {per}s. Give one "
                f"variance, one for each {per}, or their covariance matrix."
            )
        self.order = order_of(labels, own_labels(given, "index"), order, name)
        if self.lazy is not None:
            self.variances = given.diagonal()[self.order]
        elif len(shape) == 2:
            self.matrix = submatrix(checked_matrix(given, name=name)[0], self.order)
            self.variances = self.matrix.diagonal()
        else:
            self.variances = np.broadcast_to(real_numbers(given, name), order)[self.order]
            if (self.variances < 0).any():
                raise InputError(f"The {name} is a variance, so it cannot be negative.")

    def after(self, rows: Floats) -> Floats:
        """The product of `rows` and this covariance."""
        if self.lazy is None:
            return rows * self.variances if self.matrix is None else rows @ self.matrix
        pieces = np.array_split(self.order, 1 + len(self.order) ** 2 // _ENTRIES_PER_BLOCK)
        return np.hstack([rows @ self.lazy.block(self.order, piece) for piece in pieces])


def shape_of(given: Any, name: str) -> tuple[int, ...]:
    return given.shape if hasattr(given, "shape") else real_numbers(given, name).shape


def real_numbers(given: Any, name: str, finite: bool = True) -> Floats:
    try:
        if np.iscomplexobj(given):
            raise TypeError("give real and imaginary parts as rows of their own")
        numbers: Floats = np.asarray(np.ma.asarray(given, dtype=float).filled(np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} must hold real numbers ({error}).") from None
    if finite and not np.isfinite(numbers).all():
        raise InputError(f"The {name} holds NaN or infinity.")
    return numbers


def own_labels(given: Any, axis: str) -> Labels | None:
    """A DataFrame's or Series's labels, unless they are only positions."""
    labels = getattr(given, axis, None)
    if labels is None or callable(labels) or tuple(labels) == tuple(range(len(labels))):
        return None
    return checked_labels(labels, len(labels))


def order_of(labels: Labels | None, own: Labels | None, count: int, name: str) -> list[int]:
    if labels is None or own is None:
        return list(range(count))
    return positions_of(list(labels), own, f"labels that the {name} must have")
