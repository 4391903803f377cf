"""Anstreicher's linx bound, with ordinary, general (Chen, Fampa, Lee) or double scaling (Shen,
Kilinc-Karzan), and the linx-minus-chain bound: from their options to a run of the compiled core.
"""

import math
from typing import Literal

import numpy as np

from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.bounds.descent import (
    Descent,
    Start,
    linear_term,
    require_diagonal,
    start_entry,
    starting_point,
)
from pyomo_mersp.bounds.linx import memory
from pyomo_mersp.bounds.linx.newton import LARGEST_LOG_SCALE, advance
from pyomo_mersp.errors import OptionError
from pyomo_mersp.numerics.jit.compilation import make_ready
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats, deviations
from pyomo_mersp.problem.conditioning import EPSILON
from pyomo_mersp.problem.pair import Pair, rounding_proof

Scaling = Literal["ordinary", "general", "double"]

POOR_START = 3.0  # a log-leverage beyond this puts a warm start in doubt
CUBES_PER_POLL = 3e6  # steps times the cube of the order, between two calls of should_stop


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
    return Linx(c1, c2, linear, scaling, descent, with_chains=False).minimise(start)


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
    """Bound ldet c1[S,S] - ldet c2[S,S] + sum(linear[S]). The bound is inf if c2 is singular."""
    descent = Descent(size, tolerance, max_iterations, target, should_stop)
    return Linx(c1, c2, linear, scaling, descent, with_chains=True).minimise(start)


def prepare() -> float:
    """Load or compile the core; return the seconds spent compiling."""
    return make_ready(advance)


class Linx:
    """One run, on the correlation matrices of c1 and c2."""

    def __init__(
        self,
        c1: Floats,
        c2: Floats,
        linear: Floats | None,
        scaling: Scaling,
        descent: Descent,
        with_chains: bool,
    ) -> None:
        if scaling not in ("ordinary", "general", "double"):
            raise OptionError(f"scaling is 'ordinary', 'general' or 'double', not {scaling!r}.")
        n, pair = len(c1), rounding_proof(c1, c2)
        self.n, self.scaling, self.descent, self.with_chains = n, scaling, descent, with_chains
        self.pair = pair._replace(linear=pair.linear + linear_term(linear, n))
        # The two narrower scalings are defined on c1 in the units of c2, not on correlations.
        self.origin = np.concatenate([pair.linear, -pair.linear]) * (scaling != "double")
        # Warm starts are in the units of c1, which conditioning on a variable leaves alone.
        log_variances = 2 * np.log(deviations(c1))
        self.units = np.concatenate([log_variances, -log_variances])
        self.chain_units = log_variances - pair.linear
        self.arrays = memory.allocate(pair.first, pair.second, with_chains)
        self.control, self.vectors = self.arrays.control[0], self.arrays.vectors

    def minimise(self, start: Start | None) -> Bound:
        n, descent = self.n, self.descent
        x = starting_point(start_entry(start, "x", (n,)), n, descent.size)
        if descent.size in (0, n):
            return _only_subset(self.pair, x, descent)
        self._load(x, start)
        more = not descent.is_stopped() and self._begin(start_entry(start, "scaling", (n, 2)))
        while more and not descent.is_stopped():
            left = descent.max_iterations - int(self.control["iterations"])
            steps = min(left, math.ceil(CUBES_PER_POLL / n**3))
            more = steps > 0 and advance(self.arrays, steps) > 0
        return self._result()

    def _load(self, x: Floats, start: Start | None) -> None:
        n, control, descent = self.n, self.control, self.descent
        control["size"], control["tolerance"] = descent.size, descent.tolerance
        control["target"] = math.nan if descent.target is None else descent.target
        control["first_scaled"] = 0 if self.scaling == "double" else n
        control["first_free"] = {"double": 0, "general": n, "ordinary": 2 * n}[self.scaling]
        control["best_value"] = math.inf
        self.vectors[memory.LINEAR, :n] = self.pair.linear
        self.vectors[memory.Q] = np.concatenate([x, 1 - x])
        if self.with_chains:
            ranks, weights = _starting_orders(x, start)
            control["chains"] = count = len(weights)
            self.arrays.chains[:count, memory.WEIGHT] = weights
            self.arrays.chains[:count, memory.CHAIN_HEAD : memory.CHAIN_HEAD + n] = ranks.T

    def _begin(self, hint: Floats | None) -> bool:
        """Evaluate at the better of the hinted and the cold scaling. False once finished."""
        if hint is None:
            return self._evaluate(self._cold_scaling())
        warm, control = hint.T.ravel() + self.units, self.control
        more = self._evaluate(warm)
        is_near = more and control["imbalance"] <= POOR_START
        if is_near or control["best_value"] <= control["target"]:
            return more
        warm_value = control["value"] if more else math.inf
        if self._evaluate(self._cold_scaling()) and control["value"] <= warm_value:
            return True
        return self._evaluate(warm)

    def _evaluate(self, v: Floats) -> bool:
        """At the scaling of this run's kind that is nearest to v."""
        n, move = self.n, v - self.origin
        move -= move[:n].sum() / n  # adding one constant to all of v changes nothing
        if self.scaling != "double":
            move[:n] = 0
        if self.scaling == "ordinary":
            move[n:] = move[n:].mean()
        self.vectors[memory.V] = (self.origin + move).clip(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE)
        return bool(advance(self.arrays, 0))

    def _cold_scaling(self) -> Floats:
        """The best scaling if c1 were its eigenvalues on a diagonal: gamma = 1 / lambda_s^2."""
        spread = np.exp(self.origin[: self.n].clip(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE) / 2)
        matrix = (self.pair.first * spread).T * spread
        eigenvalues = np.linalg.eigvalsh(matrix)[::-1]
        self.descent.factorisations += 1
        pivotal = eigenvalues[self.descent.size - 1 : self.descent.size + 1].mean()
        level = 2 * math.log(max(pivotal, EPSILON * np.diag(matrix).min()))
        return self.origin + np.repeat([0, level], self.n)

    def _result(self) -> Bound:
        n, control, vectors, descent = self.n, self.control, self.vectors, self.descent
        descent.iterations = int(control["iterations"])
        descent.factorisations += int(control["factorisations"])
        if control["best_value"] == math.inf:
            return descent.result()
        x, slopes = vectors[memory.BEST_Q, :n].copy(), vectors[memory.BEST_SLOPES, :n].copy()
        parameters = {"x": x, "scaling": (vectors[memory.BEST_V] - self.units).reshape(2, n).T}
        parameters["looseness"] = vectors[memory.LOOSENESS, :n].copy()
        if self.with_chains:
            chains = self.arrays.best_chains[: control["best_chains"]]
            chains = chains[chains[:, memory.WEIGHT] > 0]
            parameters["chain"] = vectors[memory.BEST_CHAIN, :n] + self.chain_units
            parameters["ranks"] = chains[:, memory.CHAIN_HEAD :].T.astype(np.int64)
            parameters["ranks_weights"] = np.tile(chains[:, memory.WEIGHT], (n, 1))
        value, intercept = float(control["best_value"]), float(control["best_intercept"])
        descent.best = Bound(value, x, intercept, slopes, parameters)
        return descent.result()


def _only_subset(pair: Pair, x: Floats, descent: Descent) -> Bound:
    with descent.stoppable():
        intercept = 0.0
        if descent.size:
            descent.before_factorising()
            factor = np.linalg.cholesky(pair.second)
            intercept = np.linalg.slogdet(pair.first)[1] - 2 * np.log(factor.diagonal()).sum()
        descent.offer(x, float(intercept), pair.linear * (descent.size > 0))
    return descent.result()


def _starting_orders(x: Floats, start: Start | None) -> tuple[Floats, Floats]:
    """Up to n columns of ranks, and their weights. A chain vector stops being valid once c2 is
    conditioned on a variable, so a warm start gives only the orders behind it."""
    n, ranks = len(x), start_entry(start, "ranks", (len(x),))
    ranks = (-x if ranks is None or not ranks.size else ranks).reshape(n, -1)
    hint = start_entry(start, "ranks_weights", (n,))
    if hint is None or hint.shape != ranks.shape or not (hint[0] > 0).any():
        hint = np.ones(ranks.shape)
    kept = np.argsort(-hint[0])[: min(n, np.count_nonzero(hint[0] > 0))]
    return ranks[:, kept], hint[0, kept] / hint[0].max()
