"""Twice differentiable functions, and their composition by the chain rule. All are picklable."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_mersp.problem.arrays import Floats, Ints

NOT_COMPUTED: Floats = np.empty(0)


class Derivatives(NamedTuple):
    """A value that is not finite marks a point outside the function's domain."""

    value: float
    gradient: Floats = NOT_COMPUTED
    hessian: Floats = NOT_COMPUTED  # dense


class Smooth(Protocol):
    def __call__(self, x: Floats, order: int, /) -> Derivatives:
        """The value, with the gradient if order >= 1 and the Hessian if order == 2."""


class Term(NamedTuple):
    """weight * function(point[columns]). The columns are distinct."""

    function: Smooth
    columns: Ints
    weight: float = 1.0

    def at(self, point: Floats, order: int) -> Derivatives:
        """The derivatives with respect to `columns`."""
        value, gradient, hessian = self.function(point[self.columns], order)
        return Derivatives(self.weight * value, self.weight * gradient, self.weight * hessian)


class SmoothSum(NamedTuple):
    """constant + sum(linear[j] * point[j]) + the terms. Each term has its own small Hessian."""

    constant: float
    linear: dict[int, float]
    terms: tuple[Term, ...] = ()

    def columns(self) -> Ints:
        used = {int(j) for term in self.terms for j in term.columns}.union(self.linear)
        return np.array(sorted(used), dtype=np.int64)

    def value(self, point: Floats) -> float:
        linear = sum(coefficient * point[j] for j, coefficient in self.linear.items())
        return float(self.constant + linear + sum(term.at(point, 0).value for term in self.terms))

    def gradient(self, point: Floats) -> Floats:
        """By column of the point. NaN in the columns of a term that is undefined there."""
        gradient = np.zeros(len(point))
        gradient[list(self.linear)] = list(self.linear.values())
        for term in self.terms:
            part = term.at(point, 1)
            gradient[term.columns] += part.gradient if np.isfinite(part.value) else np.nan
        return gradient

    def times(self, factor: float) -> "SmoothSum":
        return SmoothSum(
            factor * self.constant,
            {j: factor * coefficient for j, coefficient in self.linear.items()},
            tuple(term._replace(weight=factor * term.weight) for term in self.terms),
        )


class Composition:
    """outer(arguments[0], arguments[1], ...) as a Smooth function of point[self.columns]."""

    def __init__(self, outer: Smooth, arguments: Sequence[SmoothSum]) -> None:
        self.outer = outer
        self.columns: Ints = np.unique(np.concatenate([a.columns() for a in arguments]))
        self._constants = np.array([argument.constant for argument in arguments], dtype=float)
        self._linear = np.zeros((len(arguments), len(self.columns)))
        self._terms: list[tuple[int, Term]] = []
        for row, argument in enumerate(arguments):
            local = np.searchsorted(self.columns, list(argument.linear))
            self._linear[row, local] = list(argument.linear.values())
            self._terms += [
                (row, term._replace(columns=np.searchsorted(self.columns, term.columns)))
                for term in argument.terms
            ]

    @property
    def has_affine_arguments(self) -> bool:
        return not self._terms

    def __call__(self, x: Floats, order: int) -> Derivatives:
        inner = [(row, term.columns, term.at(x, order)) for row, term in self._terms]
        arguments = self._constants + self._linear @ x
        for row, _, part in inner:
            arguments[row] += part.value
        if not np.isfinite(arguments).all():
            return Derivatives(np.nan)
        outer = self.outer(arguments, order)
        if order == 0 or not np.isfinite(outer.value):
            return Derivatives(outer.value)
        jacobian = self._linear.copy()
        for row, columns, part in inner:
            jacobian[row, columns] += part.gradient
        if order == 1:
            return Derivatives(outer.value, outer.gradient @ jacobian)
        hessian = jacobian.T @ outer.hessian @ jacobian
        for row, columns, part in inner:
            hessian[columns[:, None], columns] += outer.gradient[row] * part.hessian
        return Derivatives(outer.value, outer.gradient @ jacobian, hessian)
