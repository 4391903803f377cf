"""The generalised scaling Phi: from its semidefinite program, and refined by BFGS."""

import numpy as np

from pyomo_mersp.bounds.hnlp import barrier_sdp, conic_sdp
from pyomo_mersp.bounds.hnlp.form import OrderedPair
from pyomo_mersp.bounds.hnlp.parameters import Parameters, build_function, identity_parameters
from pyomo_mersp.numerics.capped_simplex import maximise
from pyomo_mersp.numerics.stopping import Stop, never
from pyomo_mersp.problem.arrays import Floats, scaled

SHARPNESS = (3e2, 3e3, 3e4)
BFGS_ITERATIONS = 25
LONGEST_MOVE = 10.0  # in log(phi)


def sdp_phi(c2: Floats, route: str = "barrier", should_stop: Stop = never) -> Floats:
    """The phi of geometric mean 1 that makes the largest eigenvalue of Phi c2 Phi least."""
    if route == "barrier":
        d = barrier_sdp.least_volume_diagonal(c2, should_stop)
    else:
        d = conic_sdp.least_volume_diagonal(c2, route)
    return _normalised(-0.5 * np.log(d))


def refined_phi(pair: OrderedPair, size: int, phi: Floats, should_stop: Stop = never) -> Floats:
    """Lower the hNLP-Id bound by BFGS over log(phi). The result is never worse than `phi`.

    The largest eigenvalue of Phi c2 Phi is multiple at the SDP's solution, where a line search
    fails at once. So BFGS sees a norm of all eigenvalues instead, in ever sharper stages.
    """
    from scipy.optimize import minimize

    def halt(_: Floats) -> None:
        if should_stop():
            raise StopIteration

    def bound(candidate: Floats) -> float:
        function = build_function(pair, identity_parameters(pair, candidate))
        return maximise(function, len(phi), size, should_stop=should_stop).value

    def objective(move: Floats, sharpness: float) -> tuple[float, Floats]:
        return _smoothed_bound(pair, size, moved(move), sharpness, should_stop)

    def moved(move: Floats) -> Floats:
        return _normalised(np.log(phi) + np.clip(move, -LONGEST_MOVE, LONGEST_MOVE))

    move, candidates = np.zeros(len(phi)), [phi]
    for sharpness in SHARPNESS:
        if should_stop():
            break
        limits = {"maxiter": BFGS_ITERATIONS}
        move = minimize(
            objective, move, (sharpness,), "BFGS", True, callback=halt, options=limits
        ).x
        candidates.append(moved(move))
    return min(candidates, key=bound)


def _smoothed_bound(
    pair: OrderedPair, size: int, phi: Floats, sharpness: float, should_stop: Stop
) -> tuple[float, Floats]:
    """The bound, and its gradient in log(phi) with the maximiser held fixed."""
    eigenvalues, vectors = np.linalg.eigh(scaled(pair.upper, 1 / phi))
    weights = np.maximum(eigenvalues / eigenvalues[-1], 0.0) ** sharpness
    norm, ones = eigenvalues[-1] * weights.sum() ** (1 / sharpness), np.ones(len(phi))
    function = build_function(pair, Parameters(phi, norm * ones, 1 / norm, ones))
    bound = maximise(function, len(phi), size, should_stop=should_stop)
    if bound.slopes is None:
        return bound.value, 0 * ones
    in_z = (-bound.slopes if function.complement else bound.slopes) + function.log_psi
    direct = 2 * bound.x * (1 - bound.x) * in_z
    return bound.value, direct - direct.sum() * (vectors**2 @ weights) / weights.sum()


def _normalised(log_phi: Floats) -> Floats:
    return np.exp(log_phi - log_phi.mean())
