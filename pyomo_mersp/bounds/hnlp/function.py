"""The objective of the hNLP relaxation (Ponte, Fampa and Lee), with its derivatives.

With z = x in the original form and z = 1 - x in the complementary one, put

    y = z^p (gamma d)^(1 - z),    R_k = D^-1/2 E_k D^-1/2,    L_k = I - Y + Y^1/2 R_k Y^1/2,

where E_1 = psi Phi C_1 Phi and E_2 = Phi C_2 Phi. The paper's f is then
ldet L_1 - ldet L_2 - sum(z) log psi. Writing R_2 = R_1 + F F' turns the difference of the two
log-determinants into -ldet(I + F' Y^1/2 inv(L_1) Y^1/2 F), in which nothing large cancels.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_mersp.numerics.linear_algebra import cholesky, solve_lower
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.smooth import Derivatives

NEARLY_ZERO = 1e-30


@dataclass(frozen=True, eq=False)
class HnlpFunction:
    """A concave function on [0, 1]^n that equals the entropy at binary points of every size.

    It takes the original x and includes every constant, in either form.
    """

    r1: Floats
    excess: Floats  # F
    log_gamma_d: Floats
    p: Floats
    log_psi: float
    complement: bool
    constant: float

    def __call__(self, x: Floats, order: int) -> Derivatives:
        z = np.clip(1 - x if self.complement else x, 0.0, 1.0)
        y, slope, bend = self._substitution(z)
        inner = self._in_y(y, order)
        value = inner.value - self.log_psi * float(z.sum()) + self.constant
        if order == 0 or not np.isfinite(value):
            return Derivatives(value)
        gradient = (inner.gradient * slope - self.log_psi) * (-1 if self.complement else 1)
        if order == 1:
            return Derivatives(value, gradient)
        hessian = inner.hessian * slope * slope[:, None] + np.diag(inner.gradient * bend)
        return Derivatives(value, gradient, hessian)

    def _substitution(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """y and its first two derivatives. For 1 < p < 2 the second is infinite at z = 0."""
        c, p = self.log_gamma_d, self.p
        common = z ** (p - 1) * np.exp(c * (1 - z))
        singular = p * (p - 1) * np.maximum(z, NEARLY_ZERO) ** (p - 2) * np.exp(c * (1 - z))
        y = np.minimum(common * z, 1.0)
        return y, common * (p - c * z), singular + common * c * (c * z - 2 * p)

    def _in_y(self, y: Floats, order: int) -> Derivatives:
        root = np.sqrt(y)[:, None]
        first = cholesky(root * self.r1 * root.T + np.diag(1 - y))
        if first is None:
            return Derivatives(-np.inf)
        whitened = solve_lower(first, root * self.excess)
        second = cholesky(np.eye(whitened.shape[1]) + whitened.T @ whitened)
        if second is None:
            return Derivatives(-np.inf)
        value = -2 * float(np.log(second.diagonal()).sum())
        if order == 0:
            return Derivatives(value)
        slack = np.eye(len(y)) - self.r1
        half = solve_lower(first, root * slack)
        losses = solve_lower(second, self.excess.T + whitened.T @ half)
        gradient = -(losses**2).sum(axis=0)
        if order == 1:
            return Derivatives(value, gradient)
        # With W_k = inv(I - (I - R_k) Y) (I - R_k), the Hessian is W_2^2 - W_1^2 entry by entry.
        w1, difference = slack + half.T @ half, losses.T @ losses
        return Derivatives(value, gradient, difference * (difference - 2 * w1))
