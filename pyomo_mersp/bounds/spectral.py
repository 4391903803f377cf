"""The spectral bound of Anstreicher, Fampa, Lee and Williams.

By interlacing, ldet c1[S,S] is at most the sum of the logarithms of c1's s largest eigenvalues,
and ldet c2[S,S] is at least the same for c2's s smallest. Scaling row and column j of both
matrices by exp(eta_j / 2) changes no subset's value, so every eta gives a bound v(eta).
"""

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit

from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats, deviations, scaled
from pyomo_mersp.problem.conditioning import EPSILON, REGULARISATION_ADVICE, assess
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.problem.pair import inverse_and_log_determinant

# v has kinks where the s-th eigenvalue is multiple. BFGS sees it smoothed, less at each stage.
TEMPERATURES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6)
ITERATIONS = 100
LONGEST_MOVE = 40.0


def spectral_bound(c1: Floats, c2: Floats, size: int) -> Bound:
    """The least v(eta) found, for 0 < size < n and a positive definite c2."""
    labels = tuple(range(len(c1)))
    if assess(Instance("MESP", labels, np.array(c2, float), np.eye(len(c1)))).regime != "regular":
        raise InputError(
            "The spectral bound needs a positive definite c2. Use the hNLP bound, or regularise. "
            f"{REGULARISATION_ADVICE}"
        )
    margin = assess(Instance("MEDP", labels, np.array(c1, float), np.array(c2, float))).margin
    scale = np.sqrt(deviations(c1)) * np.sqrt(deviations(c2))
    spectra = _Spectra(scaled(c1, scale), scaled(c2, scale), size)
    eta = np.zeros(len(c1))
    for temperature in TEMPERATURES:
        limits = {"maxiter": ITERATIONS, "gtol": 1e-7}
        eta = minimize(spectra.smoothed, eta, (temperature,), "BFGS", True, options=limits).x
    return Bound(spectra.least + margin, parameters={"eta": spectra.best_eta - 2 * np.log(scale)})


class _Spectra:
    """v(eta), and the least value met. Small eigenvalues of c2 are large ones of its inverse."""

    def __init__(self, c1: Floats, c2: Floats, size: int) -> None:
        self.c1, self.inverse2, self.size = c1, inverse_and_log_determinant(c2)[0], size
        self.least, self.best_eta = np.inf, np.zeros(len(c1))

    def smoothed(self, eta: Floats, temperature: float) -> tuple[float, Floats]:
        eta = np.clip(eta, -LONGEST_MOVE, LONGEST_MOVE)
        first = _largest_logs(scaled(self.c1, np.exp(-eta / 2)), self.size, temperature)
        second = _largest_logs(scaled(self.inverse2, np.exp(eta / 2)), self.size, temperature)
        if first[0] + second[0] < self.least:
            self.least, self.best_eta = first[0] + second[0], eta
        return first[1] + second[1], first[2] - second[2]


def _largest_logs(matrix: Floats, count: int, temperature: float) -> tuple[float, float, Floats]:
    """The sum of the `count` largest log-eigenvalues, its smoothing, and the latter's gradient."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    error = len(matrix) * EPSILON * eigenvalues[-1]
    logs = np.log(np.maximum(eigenvalues, 0.0) + error)
    level = brentq(
        lambda level: expit((logs - level) / temperature).sum() - count,
        logs[-count - 1] - 50 * temperature,
        logs[-count] + 50 * temperature,
        xtol=1e-15,
        disp=False,
    )
    heights = (logs - level) / temperature
    smooth = count * level + temperature * np.logaddexp(0.0, heights).sum()
    return float(logs[-count:].sum()), float(smooth), vectors**2 @ expit(heights)
