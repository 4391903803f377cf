"""The parameters d, gamma and p of the hNLP function, and the conditions for its concavity."""

from typing import NamedTuple

import numpy as np

from pyomo_mersp.bounds.hnlp.form import OrderedPair
from pyomo_mersp.bounds.hnlp.function import HnlpFunction
from pyomo_mersp.errors import InputError
from pyomo_mersp.numerics.linear_algebra import largest_eigenvalue
from pyomo_mersp.problem.arrays import Floats, scaled

GAMMA_POINTS = 50
ROUNDING = 1e-9


class Parameters(NamedTuple):
    phi: Floats
    d: Floats
    gamma: float
    p: Floats


def build_function(pair: OrderedPair, parameters: Parameters) -> HnlpFunction:
    scale = np.sqrt(parameters.d) / parameters.phi
    return HnlpFunction(
        r1=scaled(pair.lower, scale),
        excess=pair.excess / scale[:, None],
        log_gamma_d=np.log(parameters.gamma * parameters.d),
        p=parameters.p,
        log_psi=float(np.log(pair.psi)),
        complement=pair.form.complement,
        constant=pair.form.constant,
    )


def dominating(d: Floats, matrix: Floats) -> Floats:
    """The least multiple of d whose diagonal matrix is at least `matrix`, rounded up."""
    return d * largest_eigenvalue(scaled(matrix, np.sqrt(d))) * (1 + 1e-13)


def identity_parameters(pair: OrderedPair, phi: Floats) -> Parameters:
    ones = np.ones(len(phi))
    d = dominating(ones, scaled(pair.upper, 1 / phi))
    return Parameters(phi, d, float(1 / d[0]), ones)


def gamma_grid(d: Floats) -> Floats:
    if d.max() <= d.min() * (1 + ROUNDING):
        return np.array([1 / d.max()])
    return np.linspace(1 / d.max(), 1 / d.min(), GAMMA_POINTS)


def best_p(gamma: float, d: Floats) -> Floats:
    """The least exponents that keep the function concave. They give the least bound."""
    logarithm = np.log(gamma * d)
    return (1 + np.sqrt(1 + 4 * np.where(logarithm > 1e-15, logarithm, 0.0))) ** 2 / 4


def checked_d(d: Floats, matrix: Floats, rounding: float) -> Floats:
    """A user's d, raised by any rounding error that keeps it from dominating `matrix`."""
    least = dominating(d, matrix)
    if least[0] > d[0] * (1 + ROUNDING + rounding):
        raise InputError(
            "d breaks concavity: Diag(d) - Diag(phi) c2 Diag(phi) must be positive semidefinite "
            f"(c2 is inverted in the complementary form). Multiply d by {least[0] / d[0]:.9g}."
        )
    return np.maximum(d, least)


def checked_p(p: Floats, gamma: float, d: Floats) -> Floats:
    least = best_p(gamma, d)
    worst = int(np.argmax(least / p))
    if least[worst] > p[worst] * (1 + ROUNDING):
        raise InputError(
            "p breaks concavity, which needs p >= 1 and gamma * d <= exp(p - sqrt(p)): at "
            f"position {worst}, p is {p[worst]:g} and must be at least {least[worst]:.9g}. "
            "Raise p, lower gamma, or leave p out."
        )
    return np.maximum(p, least)
