"""The linx-minus-chain bound, for any c1 and any positive definite c2.

List the variables in some order, and let w_j be the log variance of j in c2 given all before it.
Conditioning on fewer variables leaves more variance, so ldet c2[S,S] >= sum(w[S]) for every S.
The same holds for any average of such chain vectors. That leaves a MESP with the linear term -w,
which linx bounds. The best w for a given x lists the variables by decreasing x (Edmonds).
"""

from typing import Any

import numpy as np
from scipy.optimize import nnls

from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.bounds.descent import Descent, Start, start_entry
from pyomo_mersp.bounds.linx import Linx, Scaling
from pyomo_mersp.numerics.linear_algebra import cholesky, solve_lower
from pyomo_mersp.numerics.saddle import Subtracted, starting_point
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats, Ints, deviations, submatrix
from pyomo_mersp.problem.pair import rounding_proof

NEW_CHAINS_PER_STEP = 10


def linx_minus_chain_bound(
    c1: Floats,
    c2: Floats,
    size: int,
    *,
    scaling: Scaling = "double",
    linear: Floats | None = None,
    start: Start | None = None,
    target: float | None = None,
    should_stop: Stop | None = None,
    tolerance: float = 1e-3,
    max_iterations: int = 100,
) -> Bound:
    """Bound ldet c1[S,S] - ldet c2[S,S] + sum(linear[S]). The bound is inf if c2 is singular.

    A chain vector stops being valid once c2 is conditioned on a variable. So a warm start gives
    only the orders behind it (`ranks`, `ranks_weights`), and the vector is computed afresh.
    """
    n = len(c1)
    descent = Descent(size, tolerance, max_iterations, target, should_stop)
    relaxation = Linx(c1, c2, linear, scaling, descent)
    with descent.stoppable():
        x = starting_point(start_entry(start, "x", (n,)), n, size)
        chains = ChainAverage(c2, x, start, descent) if size else Subtracted(n)
        relaxation.minimise(x, start, chains)
    return descent.result()


class ChainAverage(Subtracted):
    """A weighted average of chain vectors of the correlation matrix of c2."""

    def __init__(self, c2: Floats, x: Floats, start: Start | None, descent: Descent) -> None:
        self.matrix, self.descent = rounding_proof(c2, c2).second, descent
        self.log_variances = 2 * np.log(deviations(c2))
        self.orders: list[Ints] = []
        self.chains = np.empty((0, len(x)))
        self.weights = np.empty(0)
        ranks = start_entry(start, "ranks", (len(x),))
        if ranks is None or not ranks.size:
            ranks = -x
        for column in ranks.reshape(len(x), -1).T:
            self._add(column)
        self._reweigh(self._starting_weights(start))

    def parameters(self) -> dict[str, Any]:
        used = np.flatnonzero(self.weights)
        return {
            "chain": self.vector + self.log_variances,
            "ranks": np.argsort(np.array(self.orders)[used], axis=1).T,
            "ranks_weights": np.broadcast_to(self.weights[used], (len(self.vector), len(used))),
        }

    def value(self, x: Floats) -> float:
        return float(self._add(-x) @ x)

    def improve(self, x: Floats, ascent: Floats, root: Floats, accuracy: float) -> None:
        """Wolfe's method: find the best weights, add the chain that suits their step, repeat."""
        for remaining in range(NEW_CHAINS_PER_STEP, -1, -1):
            self.descent.before_factorising()
            offsets = self.chains - self.vector
            images, residual = offsets @ root.T, root @ (ascent - self.vector)
            self._reweigh(_best_weights(images, images @ residual + offsets @ x))
            reached = x + root.T @ (root @ (ascent - self.vector))
            if not remaining or (self._add(-reached) - self.vector) @ reached <= accuracy:
                return

    def _add(self, ranks: Floats) -> Floats:
        """Add, with no weight, the chain vector that lists the variables by increasing rank."""
        self.descent.before_factorising()
        order = np.argsort(ranks, kind="stable")
        factor = cholesky(submatrix(self.matrix, order))
        if factor is None:
            raise np.linalg.LinAlgError("c2 is singular")
        chain = np.empty(len(order))
        chain[order] = 2 * np.log(np.diag(factor))
        self.orders.append(order)
        self.chains = np.vstack([self.chains, chain])
        self.weights = np.append(self.weights, 0.0)
        return chain

    def _reweigh(self, weights: Floats) -> None:
        kept = np.flatnonzero(weights > 0)
        self.orders = [self.orders[k] for k in kept]
        self.chains, self.weights = self.chains[kept], weights[kept] / weights[kept].sum()
        self.vector = self.weights @ self.chains

    def _starting_weights(self, start: Start | None) -> Floats:
        count, n = self.chains.shape
        hint = start_entry(start, "ranks_weights", (n,))
        if hint is None or hint.shape != (n, count) or not (hint[0] > 0).any():
            return np.ones(count)
        return hint[0] / hint[0].max()


def _best_weights(images: Floats, gains: Floats) -> Floats:
    """The weights a >= 0 with sum 1 that minimise |a @ images|^2 / 2 - a @ gains."""
    gram = images @ images.T
    scale = max(float(np.diag(gram).max()), float(np.ptp(gains)), 1e-300)
    # On the simplex the added constant changes nothing, and the small ridge next to nothing.
    factor = np.linalg.cholesky(gram / scale + 1 + 1e-11 * np.eye(len(gram))).astype(float)
    centre = solve_lower(factor, (gains - gains.max()) / scale)
    # The point of a hull nearest the origin solves a non-negative least-squares problem.
    points = factor.T - centre[:, None]
    system = np.vstack([points / np.abs(points).max(), np.ones(len(gram))])
    try:
        return nnls(system, np.eye(len(system))[-1], maxiter=30 * len(gram))[0]
    except RuntimeError as error:
        raise np.linalg.LinAlgError("the weights did not converge") from error
