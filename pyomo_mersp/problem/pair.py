"""The one place that conditions, complements, scales by psi and regularises a matrix pair.

Conditioning, complementing and scaling change no subset's value. A ridge does, and every ridge
rests on one fact. Let second >= psi * first, which psi = 0 always satisfies, and let R be a
non-negative diagonal matrix. Then adding R to first and at most psi * R to second lowers no value:
along that path, the derivative is at least trace(R (inv(first) - psi inv(second))) >= 0 on every
subset. `Pair.widened` is the case psi = 0, and `Pair.ridged` that of equality.

Only `Pair.ordered` moves the other way, by no more than the rounding error that the matrices have
already, and it charges that to the margin.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, lapack

from pyomo_mersp.errors import IllConditionedError
from pyomo_mersp.problem.arrays import (
    Floats,
    Ints,
    correlation,
    deviations,
    scaled,
    submatrix,
    zero_eigenvalue,
)
from pyomo_mersp.problem.conditioning import (
    EPSILON,
    MAX_CONDITION_IF_SINGULAR,
    REGULARISATION_ADVICE,
    Conditioning,
    assess,
)
from pyomo_mersp.problem.instance import Instance

# Any ridge is valid, so these sizes, as shares of a variance, only trade strength for accuracy.
SMOOTHING_RIDGE = 1e-6  # keeps a relaxation finite on the boundary of the box
INVERTING_RIDGE = 1e-5  # for a pair that is to be inverted, which magnifies rounding errors
REVEALING_RIDGE = 1e-12  # taken off second, turns an exact dependence into a pivot below zero
LARGEST_RIDGE_PSI = 1e3  # a larger one would leave first with a ridge at rounding level


class Pair(NamedTuple):
    """The set function constant + linear(S) + ldet first[S,S] - ldet second[S,S].

    With `margin` added, it is at least the function that it was derived from.
    """

    first: Floats
    second: Floats
    linear: Floats
    constant: float = 0.0
    margin: float = 0.0

    @classmethod
    def of(cls, first: Floats, second: Floats, constant: float = 0.0) -> "Pair":
        return cls(first, second, np.zeros(len(first)), constant)

    def given(self, taken: Ints, free: Ints) -> "Pair":
        """On `free`, for the subsets that hold `taken`, where both matrices must be definite."""
        first, gained = _conditioned(self.first, taken, free)
        second, lost = _conditioned(self.second, taken, free)
        constant = self.constant + float(self.linear[taken].sum()) + gained - lost
        return Pair(first, second, self.linear[free], constant, self.margin)

    def complemented(self) -> "Pair":
        """The same values, as a function of the variables left out. Both must be definite."""
        first, gained = inverse_and_log_determinant(self.first)
        second, lost = inverse_and_log_determinant(self.second)
        constant = self.constant + gained - lost + float(self.linear.sum())
        return Pair(first, second, -self.linear, constant, self.margin)

    def scaled(self, psi: float, size: int | None = None) -> "Pair":
        """With psi * first. The linear term makes up for it, or at a fixed size the constant."""
        if size is None:
            return self._replace(first=psi * self.first, linear=self.linear - math.log(psi))
        return self._replace(first=psi * self.first, constant=self.constant - size * math.log(psi))

    def in_correlations(self) -> "Pair":
        """With the variances of both matrices moved to the linear term."""
        linear = self.linear + log_variance_ratios(self.first, self.second)
        return Pair(correlation(self.first), correlation(self.second), linear, *self[3:])

    def in_shared_units(self, usable: Ints) -> "Pair":
        """With the linear term levelled by scaling second. Two matrices that were normalised
        separately have a null space in common only then."""
        linear = self.linear.copy()
        linear[usable] = linear[usable].max(initial=-np.inf)
        second = scaled(self.second, np.exp((self.linear - linear) / 2))
        return self._replace(second=second, linear=linear)

    def widened(self, up: Floats | float = 0.0, down: Floats | float = 0.0) -> "Pair":
        """With the diagonal of first raised and that of second lowered."""
        return self._replace(first=_plus(self.first, up), second=_plus(self.second, -down))

    def ridged(self, psi: float, ridge: Floats) -> "Pair":
        """With `ridge` on the diagonal of second and of psi * first, which must not exceed it."""
        return self._replace(first=_plus(self.first, ridge / psi), second=_plus(self.second, ridge))

    def ratios(self) -> Floats:
        """The generalised eigenvalues, ascending, for a definite second. psi* is 1 / the last."""
        ratios = eigh(self.first, self.second, eigvals_only=True, check_finite=False)
        return np.maximum(ratios, 1e-300)

    def diagonalised(self, singular: bool) -> tuple[Floats, Floats]:
        """(ratios, G) with second = G G' and first = G Diag(ratios) G'. A `singular` second must
        vanish only where first does."""
        if singular:
            scale = deviations(self.second)
            variances, axes = np.linalg.eigh(scaled(self.second, scale))
            kept = variances > variances[-1] / (100 * MAX_CONDITION_IF_SINGULAR)
            root = scale[:, None] * axes[:, kept] * np.sqrt(variances[kept])
            whitener = axes[:, kept] / np.sqrt(variances[kept])
            whitened = whitener.T @ scaled(self.first, scale) @ whitener
        else:
            root = _factor(self.second)
            half = lapack.dtrtrs(root, self.first, lower=True)[0]
            whitened = lapack.dtrtrs(root, half.T, lower=True)[0]
        ratios, directions = np.linalg.eigh(whitened)
        return ratios, root @ directions

    def ordered(self, usable: Ints, units: Floats, targets: int) -> "tuple[Pair, float] | None":
        """A singular pair with its psi*, such that second >= psi * first on `usable` as stored.

        Zero is judged with each variable divided by its entry of `units`. None: no psi will do.
        """
        first, second = (scaled(submatrix(m, usable), units[usable]) for m in self[:2])
        values, vectors = np.linalg.eigh(second)
        zero = zero_eigenvalue(len(values) + targets)
        whitening = vectors[:, values > zero] / np.sqrt(values[values > zero])
        ratios = np.linalg.eigvalsh(whitening.T @ first @ whitening)
        psi = (1 - 1e-9 - self.margin) / ratios.max(initial=1e-9)
        shortfall = -np.linalg.eigvalsh(second - psi * first).min(initial=0)
        if shortfall > zero:
            return None
        # Once a dependent variable has only rounding error left in both matrices, chance decides
        # their order, and hNLP need not be concave. A ridge just above that error keeps the order.
        ridge = shortfall + 8 * EPSILON
        margin = self.margin + ridge * float((whitening**2).sum())
        return self._replace(second=_plus(self.second, ridge * units**2), margin=margin), psi


def definite_pair(
    instance: Instance, conditioning: Conditioning, usable: Ints, direction: int = 1
) -> Pair | None:
    """A pair that is positive definite on `usable`, and at least direction * entropy on its
    feasible subsets; None where there is none. `conditioning` is that of any superset."""
    if direction < 0 and not instance.criterion.exact:
        return None
    if conditioning.regime != "regular":
        with suppress(IllConditionedError):
            conditioning = assess(instance, usable)
    r1, r2, offsets = instance.normalised
    first, second = (r1, r2)[::direction]
    pair = Pair(first, second, direction * offsets, margin=conditioning.margin + 1e-12)
    if conditioning.regime == "regular":
        return pair
    if not _has_order(instance, conditioning, usable, direction):
        return None
    units = np.ones(instance.n)
    if instance.criterion.unrelated and is_singular(submatrix(second, usable)):
        pair = pair.in_shared_units(usable[first.diagonal()[usable] > 0])
        units = deviations(pair.second)
    ordered = pair.ordered(usable, units, len(instance.targets))
    if ordered is None:
        return None
    pair, psi = ordered[0], min(ordered[1], LARGEST_RIDGE_PSI)
    margin = pair.margin + 8 * EPSILON * len(usable) ** 2 * max(psi, 1) / INVERTING_RIDGE
    return pair.ridged(psi, INVERTING_RIDGE * units**2)._replace(margin=margin)


def _has_order(instance: Instance, known: Conditioning, usable: Ints, direction: int) -> bool:
    """Whether some multiple of the subtracted matrix dominates the other."""
    if direction > 0:
        return known.regime == "singular"
    if instance.criterion.conditional:
        return True
    swapped = Instance("MEDP", instance.labels, instance.c2, instance.c1)
    return assess(swapped, usable).regime != "degenerate"


def backward_error(order: int) -> float:
    """How far rounding moves a correlation matrix of this order, in the spectral norm."""
    return 8 * EPSILON * max(order, 5)


def rounding_proof(c1: Floats, c2: Floats) -> Pair:
    """In correlations, and widened so that a bound on it holds for every pair that a rounded
    factorisation is exact for. The price follows the trace of the inverses."""
    error = backward_error(len(c1))
    return Pair.of(c1, c2).in_correlations().widened(error, error)


def raised_spectrum(matrix: Floats) -> tuple[Floats, Floats]:
    """Positive eigenvalues, with their vectors, of a matrix just above this correlation matrix."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return np.maximum(eigenvalues, 0) + backward_error(len(matrix)), vectors


def log_variance_ratios(c1: Floats, c2: Floats) -> Floats:
    """What each chosen variable adds to the entropy of the two correlation matrices."""
    return 2 * (np.log(deviations(c1)) - np.log(deviations(c2)))


def is_singular(block: Floats, targets: int = 0) -> bool:
    """For a block of a normalised matrix, which may have been conditioned on so many targets."""
    return len(block) > 0 and np.linalg.eigvalsh(block)[0] <= zero_eigenvalue(len(block) + targets)


def inverse_and_log_determinant(matrix: Floats) -> tuple[Floats, float]:
    if not len(matrix):
        return matrix, 0.0
    factor = _factor(matrix)
    half = lapack.dtrtri(factor, lower=True)[0]
    return half.T @ half, 2 * float(np.log(factor.diagonal()).sum())


def _conditioned(matrix: Floats, taken: Ints, free: Ints) -> tuple[Floats, float]:
    """The Schur complement on `free`, and the log-determinant on `taken`."""
    rest = submatrix(matrix, free)
    if not len(taken):
        return rest, 0.0
    rows = matrix[taken]
    factor = _factor(rows[:, taken])
    if len(free):
        explained = lapack.dtrtrs(factor, rows[:, free], lower=True)[0]
        rest -= explained.T @ explained
    return rest, 2 * float(np.log(factor.diagonal()).sum())


def _factor(matrix: Floats) -> Floats:
    factor, failure = lapack.dpotrf(matrix, lower=True)
    if failure:
        raise IllConditionedError(
            f"A matrix that must be positive definite is singular. {REGULARISATION_ADVICE}"
        )
    return factor


def _plus(matrix: Floats, diagonal: Floats | float) -> Floats:
    if not np.any(diagonal):
        return matrix
    result = np.array(matrix, dtype=float, order="C")
    result.flat[:: len(result) + 1] += diagonal
    return result
