"""The factorisation bound for MESP (Nikolov; Li and Xie; Chen, Fampa and Lee).

Write C = F F'. The eigenvalues of C[S,S] are the nonzero ones of F' Diag(x) F where x marks S.
The relaxation keeps the logarithms of the leading eigenvalues and spreads the sum of the others
evenly over the remaining places, which is concave in x. It needs no inverse, so C may be singular.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.bounds.descent import (
    Descent,
    Finished,
    Start,
    linear_term,
    require_diagonal,
    start_entry,
    starting_point,
)
from pyomo_mersp.errors import OptionError
from pyomo_mersp.numerics.capped_simplex import maximise
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats, correlation
from pyomo_mersp.problem.conditioning import EPSILON
from pyomo_mersp.problem.pair import log_variance_ratios, raised_spectrum
from pyomo_mersp.problem.smooth import Derivatives

# Log variances further than this from the pivotal one stay outside the matrix, as a linear term.
LARGEST_LOG_VARIANCE = 15.0


def factorisation_bound(
    c1: Floats,
    c2: Floats,
    size: int,
    *,
    complement: bool | None = None,
    linear: Floats | None = None,
    start: Start | None = None,
    target: float | None = None,
    should_stop: Stop | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 100,
) -> Bound:
    """Bound ldet c1[S,S] - ldet c2[S,S] + sum(linear[S]) for a diagonal c2.

    `complement=None` gives the lower of the original and the complementary bound.
    """
    require_diagonal(c2, "factorisation")
    if complement not in (None, False, True):
        raise OptionError(f"complement is True, False or None, not {complement!r}.")
    n = len(c1)
    descent = Descent(size, tolerance, max_iterations, target, should_stop)
    gains = log_variance_ratios(c1, c2) + linear_term(linear, n)
    x = starting_point(start_entry(start, "x", (n,)), n, size)
    with descent.stoppable():
        descent.before_factorising()
        spectrum = raised_spectrum(correlation(c1))
        if size in (0, n):
            descent.offer(x, float(np.log(spectrum[0]).sum()) if size else 0.0, gains)
            raise Finished
        likelier = bool((start or {}).get("complement", 2 * size > n))
        for form in (likelier, not likelier) if complement is None else (bool(complement),):
            if not descent.reached_target():
                Factorisation(spectrum, gains, form, descent).minimise(x)
    return descent.result()


class _Point(NamedTuple):
    x: Floats
    value: float
    gradient: Floats
    eigenvalues: Floats  # of F' Diag(x) F, decreasing
    levels: Floats  # the same, with all but the leading ones replaced by their even share
    leading: int
    rotated: Floats  # F in the eigenvector basis


class Factorisation:
    """One form of the relaxation, as a concave function of the original x.

    The linear term goes into the matrix as a scaling of the variables. So the bound is the same
    however a caller divides the units between c1, c2 and `linear`.
    """

    def __init__(
        self, spectrum: tuple[Floats, Floats], gains: Floats, complement: bool, descent: Descent
    ) -> None:
        eigenvalues, vectors = spectrum
        n = len(gains)
        self.complement, self.descent = complement, descent
        self.sign = -1 if complement else 1
        self.count = n - descent.size if complement else descent.size
        self.constant = float(np.log(eigenvalues).sum() + gains.sum()) if complement else 0.0
        gains = self.sign * gains
        inside = np.clip(
            gains - np.sort(gains)[-self.count], -LARGEST_LOG_VARIANCE, LARGEST_LOG_VARIANCE
        )
        self.outside = gains - inside
        self.factor = np.exp(inside / 2)[:, None] * vectors * eigenvalues ** (self.sign / 2)
        self.latest: _Point | None = None

    def minimise(self, x: Floats) -> None:
        descent = self.descent
        with suppress(_Settled):
            maximise(
                self,
                len(x),
                descent.size,
                start=x,
                tolerance=descent.tolerance,
                iterations=descent.max_iterations,
            )

    def __call__(self, x: Floats, order: int) -> Derivatives:
        if self.latest is None or not np.array_equal(x, self.latest.x):
            self.descent.iterations += self.latest is not None
            self.latest = self.at(x)
            if self.descent.reached_target() or self.descent.is_settled(self.latest.value):
                raise _Settled
        if order < 2:
            return Derivatives(self.latest.value, self.latest.gradient)
        return Derivatives(self.latest.value, self.latest.gradient, self.hessian(self.latest))

    def at(self, x: Floats) -> _Point:
        """Evaluate, and offer the plane of T = U Diag(1 / levels) U'.

        For any T > 0, ldet C[S,S] <= sum over S of F_j T F_j' - s - (the s least log eigenvalues
        of T). So the plane needs U to be orthogonal, but not to hold accurate eigenvectors.
        """
        self.descent.before_factorising()
        n, y = len(x), 1 - x if self.complement else x
        _, singular_values, basis = np.linalg.svd(np.sqrt(y)[:, None] * self.factor)
        eigenvalues = singular_values**2
        leading, levels = _levels(eigenvalues, self.count)
        rotated = self.factor @ basis.T
        product_error = n * EPSILON * (np.abs(self.factor) @ np.abs(basis.T))
        slopes = (np.abs(rotated) + product_error) ** 2 @ (1 / levels) + self.outside
        intercept = self.constant + float(np.log(levels[: self.count]).sum()) - self.count
        intercept += 8 * EPSILON * n * n  # for two bases that are not quite orthogonal
        if self.complement:
            intercept, slopes = intercept + float(slopes.sum()), -slopes
        self.descent.offer(x, intercept, slopes, complement=self.complement)
        value = intercept + float(slopes @ x)
        return _Point(x, value, slopes, eigenvalues, levels, leading, rotated)

    def hessian(self, point: _Point) -> Floats:
        self.descent.before_factorising()  # the Newton system that follows
        k, share = point.leading, point.levels[-1]
        head = point.rotated[:, :k] / np.sqrt(point.eigenvalues[:k])
        tail = point.rotated[:, k:] / np.sqrt(share)
        lengths = (tail**2).sum(axis=1)
        curvature = (head @ head.T) ** 2 + np.outer(lengths, lengths) / (self.count - k)
        if k:
            # Each pair of a leading and a trailing eigenvalue adds a term. Their coefficients
            # form a matrix of low numerical rank, so a few products stand for all the pairs.
            self.descent.before_factorising()
            top = point.eigenvalues[:k, None]
            pairs = (top - share) / np.maximum(top - point.eigenvalues[k:], EPSILON * top)
            left, sizes, right = np.linalg.svd(pairs, full_matrices=False)
            for r in np.flatnonzero(sizes > 1e-9 * sizes[0]):
                across = ((head * left[:, r]) @ head.T) * ((tail * right[r]) @ tail.T)
                curvature += 2 * sizes[r] * across
        return -curvature


class _Settled(Exception):
    """This form has reached the target, or cannot improve on the best bound."""


def _levels(eigenvalues: Floats, count: int) -> tuple[int, Floats]:
    """Nikolov's index k, and the eigenvalues with those after the first k evened out."""
    shares = np.cumsum(eigenvalues[::-1])[::-1][:count] / np.arange(count, 0, -1)
    leading = int(np.argmax(shares >= eigenvalues[:count]))
    levels = eigenvalues.copy()
    levels[leading:] = shares[leading]
    return leading, levels
