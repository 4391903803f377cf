"""The rank bound of a field, at psi = 1 and with the noise as D. See docs/fields.md.

A subset holds the information M = A' inv(R + D inv(X)) A about the modes, which is concave in x.
Only the members of a working set enter M, and a tangent to it gives every candidate a slope.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pyomo_mersp.bounds.descent import Descent
from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.bounds.rank.working_set import largest_multiple
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats, Ints, symmetrised
from pyomo_mersp.problem.field import FieldInstance
from pyomo_mersp.problem.modes import Modes
from pyomo_mersp.problem.pair import backward_error
from pyomo_mersp.problem.validation import MAX_VARIABLES
from pyomo_mersp.problem.variance import STRENGTH


def plain_plane(instance: FieldInstance) -> Plane:
    """One that needs no modes. It is infinite where nothing is known."""
    if instance.is_variance or not instance.is_noisy:
        return Plane(instance.ceiling, np.zeros(instance.n))
    left = instance.noise[instance.offered] if instance.kind == "MERSP" else 1.0
    return Plane(0.0, np.log(instance.variances / left) + 1e-12)


def with_noise(instance: FieldInstance, should_stop: Stop) -> FieldInstance:
    """A stored matrix, with nearly the largest share of its variances that can be called noise."""
    matrix, descent = instance.source.entries, Descent(0, 0.0, 0, should_stop=should_stop)
    if not instance.source.lazy and len(matrix) <= MAX_VARIABLES:
        with descent.stoppable():
            error, variances = backward_error(len(matrix)), matrix.diagonal()
            noise = largest_multiple(matrix, -error, variances, np.nan, descent) * variances
            instance = copy.copy(instance)
            instance.noise = noise
    return instance


class Tangent(NamedTuple):
    """The function of M is at most constant + tr(root' M root) + price * tail + toll * size."""

    constant: float
    root: Floats
    price: float
    toll: float
    pulls: Floats  # Z = inv(R + D inv(X)) A, on the members


class FieldFunction:
    """The relaxation on the `members` that were last given to `restrict`."""

    def __init__(self, modes: Modes) -> None:
        self._modes, instance = modes, modes.instance
        self._noise = noise = instance.noise[instance.offered]
        rest = (instance.variances - noise - np.einsum("ij,ij->i", modes.all, modes.all)).clip(0)
        # Leaving R out is always valid, if what the modes miss is counted as learnt.
        self._has_rest = instance.kind != "MESP" and bool((rest > 1e-9 * noise).any())
        self._tail, self._linear = np.zeros(instance.n), np.zeros(instance.n)
        self._missed = self._toll = 0.0
        self._sensitivity = modes.condition * float((instance.variances / noise).max())
        if instance.kind == "MESP":
            self._tail, self._linear = rest / noise, np.log(noise)
        elif instance.is_variance:
            # A chosen target loses its noise, and the error that this leaves in the rest of it.
            own = instance.weights[instance.offered] * noise * (2 - noise / instance.variances)
            self._linear, self._missed = STRENGTH * own, modes.missed
            self._has_rest &= modes.missed < 1e-11 * STRENGTH
            if self._has_rest:
                self._missed += 2 * STRENGTH * np.sqrt(modes.missed / STRENGTH + 1e-14)

    def restrict(self, members: Ints, x: Floats) -> None:
        """For a variance, also set the worth below which a mode does not earn one of the picks."""
        self._members, self._signal = members, self._modes.all[members]
        index = self._modes.instance.offered[members]
        if self._has_rest:
            self._rest = self._modes.noiseless(index, index) - self._signal @ self._signal.T
        if self._modes.instance.is_variance:
            information = self._signal.T @ self._solved(x, self._signal)
            learnt = 1 - np.linalg.inv(np.eye(len(information)) + information).diagonal()
            worth = np.append(self._modes.worth, 0.0)
            self._toll = float(np.interp(x.sum(), np.append(0.0, learnt.cumsum()), worth))

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """The gradient and about minus the Hessian."""
        members, signal = self._members, self._signal
        pulls = self._solved(x, signal)
        scale = self._noise[members, None] ** -0.5
        y, information = pulls / (scale * x[:, None]), symmetrised(signal.T @ pulls)
        if self._modes.instance.is_variance:
            tangent, left = self._trace_tangent(information, pulls)
            gram = _gram(y @ tangent.root)
            curvature = 2 * (y @ left @ y.T) * gram
        else:
            tangent, values, head = self._entropy_tangent(information, x, pulls)
            z, level = y @ tangent.root, 1 / tangent.price - 1
            gram = _gram(z[:, :head])
            curvature = gram**2
            if level > 0:
                # One eigenvalue stands for all of the tail.
                tail, gaps = _gram(z[:, head:]), (values[:head] - level / 2).clip(1e-300)
                curvature += 2 * tail * _gram(z[:, :head] * np.sqrt((values[:head] - level) / gaps))
                moved = tail.diagonal() + tangent.price * (self._tail[members] - level)
                curvature += np.outer(moved, moved / (x.sum() - head))
                gram += tail
        if self._has_rest:
            felt = self._rest - self._rest @ self._solved(x, self._rest)
            curvature += 2 * gram * felt * scale * scale.T
        return gram.diagonal() + self._own_slopes(tangent, members), curvature

    def tangent(self, x: Floats) -> Tangent:
        """Its constant is the intercept of a plane above every subset."""
        pulls = self._solved(x, self._signal)
        information = symmetrised(self._signal.T @ pulls)
        if self._modes.instance.is_variance:
            tangent = self._trace_tangent(information, pulls)[0]
        else:
            tangent = self._entropy_tangent(information, x, pulls)[0]
        pulls = pulls @ tangent.root
        constant = tangent.constant + (np.vdot(pulls, self._rest @ pulls) if self._has_rest else 0)
        # Rounding moves the covariance by this share of the noise, and so each term of the plane.
        error = backward_error(sum(self._signal.shape)) * self._sensitivity
        return tangent._replace(
            constant=float(constant + error * (abs(constant) + self._modes.instance.unit)),
            root=tangent.root * (1 + error),
            pulls=pulls * (1 + error),
            toll=tangent.toll + error * self._modes.instance.unit,
        )

    def directions(self, tangent: Tangent, positions: Ints) -> Floats:
        """A row for each candidate, whose squared length is the main part of its slope."""
        signal, offered = self._modes.all[positions], self._modes.instance.offered
        rows = signal @ tangent.root
        if self._has_rest:
            rows += signal @ (self._signal.T @ tangent.pulls)
            rows -= (
                self._modes.noiseless(offered[positions], offered[self._members]) @ tangent.pulls
            )
        return rows / np.sqrt(self._noise[positions, None])

    def slopes(self, tangent: Tangent, positions: Ints) -> Floats:
        rows = self.directions(tangent, positions)
        return np.einsum("ij,ij->i", rows, rows) + self._own_slopes(tangent, positions)

    def _own_slopes(self, tangent: Tangent, positions: Ints) -> Floats:
        return tangent.toll + tangent.price * self._tail[positions] + self._linear[positions]

    def _solved(self, x: Floats, right: Floats) -> Floats:
        precision = (x / self._noise[self._members])[:, None]
        if not self._has_rest:
            return precision * right
        root = np.sqrt(precision)
        factor = cho_factor(np.eye(len(x)) + root * self._rest * root.T, check_finite=False)
        return root * cho_solve(factor, root * right, check_finite=False)

    def _trace_tangent(self, information: Floats, pulls: Floats) -> tuple[Tangent, Floats]:
        """A pick explains at most one mode's worth, so each earns the toll and the modes less."""
        worth = (self._modes.worth - self._toll).clip(0)
        left: Any = np.linalg.inv(np.eye(len(worth)) + information)
        root = (left * np.sqrt(worth))[:, worth > 0]
        constant = worth.sum() - 2 * worth @ left.diagonal() + np.vdot(root, root) + self._missed
        return Tangent(float(constant), root, 0.0, self._toll, pulls), left

    def _entropy_tangent(
        self, information: Floats, x: Floats, pulls: Floats
    ) -> tuple[Tangent, Floats, int]:
        """With the eigenvalues in descending order, and how many of them are above the level."""
        values, vectors = np.linalg.eigh(information)
        values, size = np.append(values[::-1].clip(0), 0.0), float(x.sum())
        tails = values[::-1].cumsum()[::-1] + self._tail[self._members] @ x
        head = int(np.argmax(tails >= values * (size - np.arange(len(values)))))
        level = tails[head] / (size - head)
        prices = 1 / (1 + np.maximum(values, level))
        fees = prices - 1 - np.log(prices)
        root = vectors[:, ::-1] * np.sqrt(prices[:-1])
        return Tangent((fees - fees[-1]).sum(), root, prices[-1], fees[-1], pulls), values, head


def _gram(rows: Floats) -> Floats:
    return rows @ rows.T
