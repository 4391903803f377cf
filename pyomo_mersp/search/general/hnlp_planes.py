"""The hNLP relaxation of a reduced side, and a good point for its tangent plane.

This is the Identity strategy of Ponte, Fampa and Lee, with psi* and a scaling Phi. For matrices
C1 <= C2 <= D, D diagonal, and E_k = I - D^-1/2 C_k D^-1/2,

    f(y) = ldet(I - Y E1) - ldet(I - Y E2)

is concave on the unit box and equals ldet C1[S,S] - ldet C2[S,S] at its corners, of every size.
"""

import numpy as np

from pyomo_mersp.bounds.hnlp.function import HnlpFunction
from pyomo_mersp.problem.arrays import Floats, scaled
from pyomo_mersp.problem.smooth import Derivatives
from pyomo_mersp.search.general.entropy_bounds import EntropyBound, largest_ratio
from pyomo_mersp.search.general.kernels import dominating_diagonal, maximise_quadratic

NEWTON_STEPS = 4


class HnlpEstimate:
    """A concave function of the free sites' x that is at least direction * entropy."""

    def __init__(self, reduced: EntropyBound, complement: bool) -> None:
        self.reduced, self.complement = reduced, complement
        constant, self._linear = reduced.base, reduced.linear
        if complement:  # y = 1 - x, on the inverses
            first, second = reduced.inverses
            constant += reduced.top
        else:
            factor = largest_ratio(reduced.larger, reduced.smaller) * (1 + reduced.margin)
            first, second = reduced.larger / factor, reduced.smaller
            self._linear = self._linear + np.log(factor)
        scale = np.sqrt(dominating_diagonal(second))
        scale *= np.sqrt(np.linalg.eigvalsh(scaled(second, scale))[-1] * (1 + 1e-12))
        r1 = scaled(first, scale)
        eigenvalues, vectors = np.linalg.eigh(scaled(second, scale) - r1)
        kept = eigenvalues > min(1e-13, eigenvalues[-1] / 2)  # dropping one can only raise f
        excess = vectors[:, kept] * np.sqrt(eigenvalues[kept].clip(min=0))
        ones = np.ones(len(scale))
        self._function = HnlpFunction(r1, excess, 0 * ones, ones, 0.0, complement, constant)

    def at(self, x: Floats, order: int) -> Derivatives:
        value, gradient, hessian = self._function(x, order)
        if not np.isfinite(value):
            raise np.linalg.LinAlgError("the relaxation is singular at this point")
        return Derivatives(value + float(self._linear @ x), gradient + self._linear, hessian)

    def plane(self, x: Floats) -> tuple[float, Floats]:
        """(intercept, slopes) of the tangent plane at x, raised to cover its rounding error."""
        value, gradient, _ = self.at(x, 1)
        error = self.reduced.margin * (1 + float(abs(gradient).sum()))
        return value - float(gradient @ x) + error, gradient


def tighter_form(reduced: EntropyBound, count: tuple[int, int]) -> bool:
    """Whether the complementary form gives the lower bound."""
    bounds = []
    for complement in False, True:
        surface = HnlpEstimate(reduced, complement)
        peak = highest_point([surface], np.ones(1), np.zeros(len(reduced.sites)), count)
        intercept, slopes = surface.plane(peak)
        sums = np.concatenate([[0], np.cumsum(np.sort(slopes)[::-1])])
        bounds.append(intercept + sums[count[0] : count[1] + 1].max())
    return bool(bounds[1] <= bounds[0])


def highest_point(
    surfaces: list[HnlpEstimate],
    weights: Floats,
    slopes: Floats,
    count: tuple[int, int],
    start: Floats | None = None,
) -> Floats:
    """Roughly maximise weights @ surfaces + slopes @ x with sum(x) within `count`."""

    def expand(x: Floats) -> Derivatives:
        value, gradient, hessian = float(slopes @ x), slopes, np.zeros((len(x), len(x)))
        for weight, surface in zip(weights, surfaces, strict=True):
            if weight > 0:
                part = surface.at(x, 2)
                value += weight * part.value
                gradient = gradient + weight * part.gradient
                hessian += weight * part.hessian
        return Derivatives(value, gradient, hessian)

    x = np.full(len(slopes), sum(count) / 2 / len(slopes)) if start is None else start
    here = expand(x)
    for _ in range(NEWTON_STEPS):
        step = maximise_quadratic(here.gradient, here.hessian, x, *count) - x
        if here.gradient @ step < 1e-3 * weights.sum():
            break
        for length in 1.0, 0.5, 0.1:
            trial = (x + length * step).clip(0, 1)
            there = expand(trial)
            if there.value > here.value:
                x, here = trial, there
                break
        else:
            break
    return x
