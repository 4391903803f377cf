"""A positive semidefinite covariance from readings with gaps.

The EM algorithm for a multivariate normal (Dempster, Laird and Rubin, 1977) replaces each gap by
its expectation given the rest of its row, and adds the covariance that remains. With long gaps it
creeps, so Anderson's method extrapolates it, on the matrix logarithm, where every point is a
covariance. A guess that fits worse is dropped. The result is always that of a plain step, so the
iteration may stop anywhere.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_mersp.data.patterns import Patterns, inverse
from pyomo_mersp.data.shrinkage import shrunk
from pyomo_mersp.problem.arrays import Bools, Floats, symmetrised

MAX_STEPS = 1000
TOLERANCE = 1e-6  # on the largest change of a correlation
# Counted in floating-point operations, not seconds, so that an estimate is repeatable.
MAX_WORK = 5e12
_MIN_STEPS = 5
_RIDGE = 1e-8  # keeps the regression on duplicated stations defined
_LOG_OFFSET = 1e-5  # keeps the rounding error in zero eigenvalues from steering
_REMEMBERED_STEPS = 20
_REMEMBERED_ENTRIES = 30_000_000
_SLACK = 1e-7  # for rounding error in the misfit
_LONGEST_JUMP = 1.0  # in any entry of the logarithm

Progress = Callable[[str], None]


class Fit(NamedTuple):
    mean: Floats
    covariance: Floats  # with the divisor n
    shrinkage: float
    steps: int
    settled: bool


def fit_normal(
    scores: Floats, missing: Bools, weight_for: Callable[[Floats], float], progress: Progress | None
) -> Fit:
    """`scores` has columns of mean 0 and mean square 1, with 0 wherever `missing`. Each step's
    covariance is shrunk by its `weight_for`."""
    rows, order = scores.shape
    mean, sample = np.zeros(order), scores.T @ scores / rows
    weight = weight_for(sample)
    covariance = shrunk(sample, weight)
    fit = Fit(mean, covariance, weight, 0, not missing.any())
    if fit.settled:
        return fit
    # Undo the scaling that made up for the zeros, now that the gaps get values.
    scores = scores * np.sqrt(1 - missing.mean(axis=0))
    patterns, anderson = Patterns(missing), _Anderson(order * order)
    affordable = int(MAX_WORK / (patterns.work + 45.0 * order**3))
    point, guess = np.append(mean, _logarithm(covariance)[0]), (mean, covariance)
    to_beat: _Misfit | None = None  # set while the guess is an extrapolation
    for step in range(1, min(MAX_STEPS, max(affordable, _MIN_STEPS)) + 1):
        mean, sample, misfit = _step(scores, patterns, *guess)
        if to_beat and misfit.after(fit) > to_beat.after(fit) + _SLACK:
            point, guess, to_beat = anderson.restart(), (fit.mean, fit.covariance), None
            continue
        weight = weight_for(sample)
        logarithm, covariance = _logarithm(shrunk(sample, weight))
        change = np.abs(covariance - guess[1]).max()
        fit = Fit(mean, covariance, weight, step, bool(change < TOLERANCE))
        if progress:
            progress(f"Filling gaps: step {step}, change {change:.1e}, settled at {TOLERANCE:.0e}")
        if fit.settled:
            break
        point = anderson.next_point(point, np.append(mean, logarithm))
        guess, to_beat = (point[:order], _exponential(point[order:].reshape(order, order))), misfit
    return fit


class _Misfit(NamedTuple):
    """What a plain step lowers: minus twice a row's log likelihood, plus the penalty that its
    shrinkage amounts to."""

    deviance: float
    log_determinant: float
    precisions: Floats

    def after(self, fit: Fit) -> float:
        penalty = self.log_determinant + float(self.precisions @ fit.covariance.diagonal())
        return (1 - fit.shrinkage) * self.deviance + fit.shrinkage * penalty


def _step(
    scores: Floats, patterns: Patterns, mean: Floats, covariance: Floats
) -> tuple[Floats, Floats, _Misfit]:
    """The next mean and covariance, and the misfit of these."""
    rows, covariance = len(scores), shrunk(covariance, _RIDGE)
    centred = np.where(patterns.missing, 0.0, scores - mean)
    given = patterns.condition(covariance, centred)
    deviance = (given.log_determinant + float(np.vdot(given.solved, centred))) / rows
    precision, log_determinant = inverse(covariance)
    filled = given.solved @ covariance
    shift = filled.mean(axis=0)
    filled -= shift
    explained = covariance @ given.precision @ covariance
    sample = symmetrised(covariance + (filled.T @ filled - explained) / rows)
    return mean + shift, sample, _Misfit(deviance, log_determinant, precision.diagonal())


def _logarithm(covariance: Floats) -> tuple[Floats, Floats]:
    """With the covariance itself, rid of any negative eigenvalue that rounding left."""
    values, vectors = np.linalg.eigh(covariance)
    negative = values < 0
    excess = (vectors[:, negative] * values[negative]) @ vectors[:, negative].T
    return (vectors * np.log(values.clip(0) + _LOG_OFFSET)) @ vectors.T, covariance - excess


def _exponential(logarithm: Floats) -> Floats:
    values, vectors = np.linalg.eigh(logarithm)
    root = vectors * np.sqrt((np.exp(values) - _LOG_OFFSET).clip(_RIDGE**2))
    return root @ root.T


class _Anderson:
    """Mixes a map's recent images with the weights that would best cancel their residuals."""

    def __init__(self, size: int) -> None:
        self._depth = max(min(_REMEMBERED_STEPS, _REMEMBERED_ENTRIES // size), 2)
        self._images: list[Floats] = []
        self._residuals: list[Floats] = []

    def next_point(self, point: Floats, image: Floats) -> Floats:
        residual = image - point
        self._images = [*self._images, image][-self._depth :]
        self._residuals = [*self._residuals, residual][-self._depth :]
        stacked = np.array(self._residuals)
        gram = stacked @ stacked.T
        weights = np.linalg.solve(shrunk(gram, 1e-10), np.ones(len(gram)))
        jump = weights / weights.sum() @ np.array(self._images) - image
        return image + jump / max(np.abs(jump).max() / _LONGEST_JUMP, 1.0)

    def restart(self) -> Floats:
        """Forget everything, and return the last image."""
        image, self._images, self._residuals = self._images[-1], [], []
        return image
