"""Anstreicher's linx bound, with ordinary, general (Chen, Fampa, Lee) or double scaling (Shen,
Kilinc-Karzan).

Let a_k be the 2n columns of [C, I] and q = (x, 1 - x). For any v in R^2n,

    f(x, v) = (ldet sum_k q_k exp(v_k) a_k a_k' - q @ v) / 2

equals ldet C[S,S] where x marks S. It is concave in x and convex in v. The three scalings differ
only in the directions along which v may move.
"""

import math
from typing import Any, Literal

import numpy as np
from scipy.linalg import lapack

from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.bounds.descent import Descent, Start, linear_term, require_diagonal, start_entry
from pyomo_mersp.errors import OptionError
from pyomo_mersp.numerics.saddle import Model, Subtracted, descend, inverse_cholesky, starting_point
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats, deviations
from pyomo_mersp.problem.conditioning import EPSILON
from pyomo_mersp.problem.pair import rounding_proof

Scaling = Literal["ordinary", "general", "double"]

LARGEST_LOG_SCALE = 150.0  # keeps fourth powers of the scale factors finite
POOR_START = 3.0  # a log-leverage beyond this puts a warm start in doubt


def linx_bound(
    c1: Floats,
    c2: Floats,
    size: int,
    *,
    scaling: Scaling = "double",
    linear: Floats | None = None,
    start: Start | None = None,
    target: float | None = None,
    should_stop: Stop | None = None,
    tolerance: float = 1e-5,
    max_iterations: int = 100,
) -> Bound:
    """Bound ldet c1[S,S] - ldet c2[S,S] + sum(linear[S]) for a diagonal c2."""
    require_diagonal(c2, "linx")
    descent = Descent(size, tolerance, max_iterations, target, should_stop)
    relaxation = Linx(c1, c2, linear, scaling, descent)
    with descent.stoppable():
        x = starting_point(start_entry(start, "x", (len(c1),)), len(c1), size)
        relaxation.minimise(x, start, Subtracted(len(c1)))
    return descent.result()


class Linx:
    """The relaxation of ldet c1[S,S] + sum(linear[S] - log diag(c2)[S]), in correlation units."""

    def __init__(
        self, c1: Floats, c2: Floats, linear: Floats | None, scaling: Scaling, descent: Descent
    ) -> None:
        if scaling not in ("ordinary", "general", "double"):
            raise OptionError(f"scaling is 'ordinary', 'general' or 'double', not {scaling!r}.")
        self.n, self.kind, self.descent = len(c1), scaling, descent
        pair = rounding_proof(c1, c2)
        self.columns = np.hstack([pair.first, np.eye(self.n)])
        self.free = slice({"double": 0, "general": self.n, "ordinary": 2 * self.n}[scaling], None)
        ratios = pair.linear
        self.linear = ratios + linear_term(linear, self.n)
        # The two narrower scalings are defined on c1 in the units of c2, not on correlations.
        self.origin = np.concatenate([ratios, -ratios]) * (scaling != "double")
        # Warm starts are in the units of c1, which conditioning on a variable leaves alone.
        log_variances = 2 * np.log(deviations(c1))
        self.units = np.concatenate([log_variances, -log_variances])

    def minimise(self, x: Floats, start: Start | None, subtracted: Subtracted) -> None:
        if self.descent.size == 0:
            self.descent.offer(x, 0.0, np.zeros(self.n))
        elif self.descent.size == self.n:
            self.descent.before_factorising()
            log_determinant = float(np.linalg.slogdet(self.columns[:, : self.n])[1])
            self.descent.offer(x, log_determinant, self.linear - subtracted.vector)
        else:
            descend(self, x, self._first_point(x, start), subtracted, self.descent)

    def at(self, x: Floats, scaling: Floats) -> "LinxPoint":
        self.descent.before_factorising()
        return LinxPoint(self, x, scaling)

    def log_scales(self, scaling: Floats) -> Floats:
        """v, from the free parameters of the scaling."""
        if self.kind == "double":
            v = scaling
        else:
            v = self.origin + np.concatenate([np.zeros(self.n), scaling * np.ones(self.n)])
        return np.clip(v, -LARGEST_LOG_SCALE, LARGEST_LOG_SCALE)

    def along_scaling(self, rows: Floats) -> Floats:
        """Derivatives by v, one in each row, as derivatives by the free parameters."""
        if self.kind == "double":
            return rows
        return rows[self.n :] if self.kind == "general" else rows[self.n :].sum(0, keepdims=True)

    def _first_point(self, x: Floats, start: Start | None) -> "LinxPoint":
        hint = start_entry(start, "scaling", (self.n, 2))
        if hint is None:
            return self.at(x, self._cold_scaling())
        warm = self.at(x, self._nearest_scaling(hint.T.ravel() + self.units))
        if warm.imbalance <= POOR_START:
            return warm
        return min(warm, self.at(x, self._cold_scaling()), key=lambda point: point.value)

    def _cold_scaling(self) -> Floats:
        """The best scaling if c1 were its eigenvalues on a diagonal: gamma = 1 / lambda_s^2."""
        self.descent.before_factorising()
        spread = np.exp(self.origin[: self.n].clip(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE) / 2)
        matrix = (self.columns[:, : self.n] * spread).T * spread
        eigenvalues = np.linalg.eigvalsh(matrix)[::-1]
        pivotal = eigenvalues[self.descent.size - 1 : self.descent.size + 1].mean()
        level = 2 * math.log(max(pivotal, EPSILON * np.diag(matrix).min()))
        return self._nearest_scaling(self.origin + np.repeat([0, level], self.n))

    def _nearest_scaling(self, v: Floats) -> Floats:
        # Adding one constant to all of v changes nothing.
        move = v - self.origin
        move = np.clip(move - move[: self.n].mean(), -LARGEST_LOG_SCALE, LARGEST_LOG_SCALE)
        return self.along_scaling(move) / self.along_scaling(np.ones(2 * self.n))


class LinxPoint:
    """f at one (x, v), with a plane that rests only on some triangular matrix T.

    For every S, ldet M(S) <= trace(T M(S) T') - n - 2 ldet T, and the right side is linear in x.
    T is the inverse factor of M(x), but an inaccurate one would only weaken the plane.
    """

    def __init__(self, linx: Linx, x: Floats, scaling: Floats) -> None:
        n, v = linx.n, linx.log_scales(scaling)
        self.linx, self.scaling, self.q = linx, scaling, np.concatenate([x, 1 - x])
        self.parameters: dict[str, Any] = {"scaling": (v - linx.units).reshape(2, n).T}
        scales = np.exp(v / 2)
        columns = linx.columns * scales
        whitener = _inverse_factor(columns * np.sqrt(self.q))
        self.whitened = whitener @ columns
        half_log_determinant = -float(np.log(np.abs(np.diag(whitener))).sum())

        product_error = n * EPSILON * np.linalg.norm(np.abs(whitener) @ np.abs(columns), axis=0)
        lengths = np.linalg.norm(self.whitened, axis=0)
        self.leverages = np.maximum(lengths**2, 1e-300)
        terms = (lengths + product_error) ** 2
        # Where v_k is free, its best value for this T gives the term of Hadamard's inequality.
        terms[linx.free] = 1 + np.log(terms[linx.free])
        self.intercept = half_log_determinant + float((terms[n:] - v[n:] - 1).sum()) / 2
        self.slopes = _by_x(terms - v) / 2 + linx.linear
        self.value = self.intercept + float(self.slopes @ x)

        self.weights = linx.along_scaling(self.q)
        self.shares = linx.along_scaling(self.q * self.leverages)
        self.residual = np.log(self.shares / self.weights)  # zero at the best scaling for x
        self.imbalance = float(np.abs(self.residual).max())

    def hessian(self) -> tuple[Floats, Floats, Floats]:
        """The second derivatives of f: by x twice, by the scaling and x, by the scaling twice."""
        q, fold = self.q, self.linx.along_scaling
        squares = (self.whitened.T @ self.whitened) ** 2
        weighted = q[:, None] * squares
        excess = self.leverages - 1
        excess[self.linx.free] = 0  # as it is at the best scaling; this steadies the steps there
        mixed = np.diag(excess) - weighted
        by_v = np.diag(q * self.leverages) - weighted * q
        return -_by_x(_by_x(squares).T) / 2, fold(_by_x(mixed.T).T) / 2, fold(fold(by_v).T) / 2

    def model(self, gap: float) -> Model:
        by_x, mixed, by_scaling = self.hessian()
        # f is flat along some scalings and nearly linear far from the best, hence the damping.
        damping = (min(gap / self.linx.n, 1.0) + 1e-9) * self.shares / 2
        self.linx.descent.before_factorising()
        root = inverse_cholesky(by_scaling + np.diag(damping))
        # Newton's method on the logarithm of the condition shares = weights reaches further.
        slope, coupling = root @ (self.shares * self.residual / 2), root @ mixed
        drift = -root.T @ slope
        is_near = np.abs(drift).max() <= 1 or slope @ slope <= 1e-8
        # Newton predicts a fall of slope @ slope / 2, and damping hides more where the gap is wide.
        possible_fall = 2 * float(slope @ slope) + gap / 4 if is_near else math.inf
        return Model(
            floor=self.value - possible_fall,
            gradient=self.slopes - coupling.T @ slope,
            curvature=coupling.T @ coupling - by_x,
            drift=drift,
            response=-root.T @ coupling,
        )


def _by_x(rows: Floats) -> Floats:
    """Derivatives by q = (x, 1 - x), one in each row, as derivatives by x."""
    n = len(rows) // 2
    return rows[:n] - rows[n:]


def _inverse_factor(wide: Floats) -> Floats:
    """A lower triangular T with T @ wide @ wide.T @ T.T = I. QR avoids squaring the condition."""
    n = len(wide)
    upper = np.triu(lapack.dgeqrf(wide.T, lwork=64 * n)[0][:n])
    inverse, failed = lapack.dtrtri(upper)
    if failed:
        raise np.linalg.LinAlgError("singular factor")
    return inverse.T
