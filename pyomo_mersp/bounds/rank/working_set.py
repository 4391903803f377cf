"""The rank bound on thousands of variables, of which few have a positive x.

The function depends only on those few, so the ascent runs on them alone. Its eigenvectors then
give a slope to every variable, and the steepest join in. That step needs first >= psi * second,
so psi is at most the paper's psi*. Proving that, and D, is the only work of cubic cost.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas, eigh, lapack

from pyomo_mersp.bounds.descent import Descent, Finished
from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.bounds.rank.dense import Ascent, Iterate, Problem
from pyomo_mersp.problem.arrays import Floats, Ints, submatrix
from pyomo_mersp.problem.conditioning import EPSILON
from pyomo_mersp.problem.pair import Pair, backward_error

FEWEST_ADDED, MOST_MEMBERS = 20, 1200
NEGLIGIBLE = 0.01  # a member with a smaller x leaves, unless it is among the steepest
STEPS_PER_ROUND, KRYLOV_STEPS, CORNER = 20, 12, 100
MOST_IDLE = 5  # rounds in a row that gain less than the tolerance


class WorkingSet:
    """D is a multiple of the variances until `fit_minorant` finds a better one."""

    def __init__(self, problem: Problem, descent: Descent, start: Iterate, share: float) -> None:
        """`share` is a guess at that multiple. It and the psi of `start` may be NaN."""
        self._problem, self._descent, self.share = problem, descent, share
        self._error = error = backward_error(len(problem.first))
        self._variances, self._minorant = problem.second.diagonal(), np.zeros(0)
        guess = _guess_psi(problem) if math.isnan(start.psi) else start.psi
        psi = largest_multiple(problem.first, error, problem.second, guess, descent)
        self.iterate = start._replace(psi=psi)

    def fit_minorant(self) -> None:
        """Suit D to the present x, which costs an inversion."""
        self._descent.before_factorising()
        ascent = Ascent(self._problem, self.iterate)
        if (minorant := ascent.minorant()) is not None:
            self._minorant = minorant
            self.iterate = self.iterate._replace(factor=ascent.iterate.factor)

    def rounds(self, tolerance: float) -> Iterator[Plane]:
        """A plane for all the variables after each round, until no better one is to be had."""
        descent, size = self._descent, self._problem.size
        x, psi, multipliers, factor = self.iterate
        if len(self._minorant) == 0:
            self._minorant = self._plain_minorant()
        members = np.argsort(-x)[: max(np.count_nonzero(x > NEGLIGIBLE), size + 1)]
        bounds, gap, has_left = [math.inf], 1e3 * tolerance, np.zeros(len(x), bool)
        for _ in range(descent.max_iterations + 1):
            inset = 0.1 * min(size / len(members), 0.3)
            start = Iterate(x[members].clip(inset, 1 - inset), psi, multipliers)
            ascent = Ascent(self._restricted(members), start, self._minorant[members])
            steps = min(descent.max_iterations, STEPS_PER_ROUND)
            if not ascent.run(descent, max(0.5 * tolerance, 0.03 * gap), steps):
                return
            x, multipliers = np.zeros(len(x)), ascent.iterate.multipliers
            x[members] = ascent.iterate.x
            self.iterate = Iterate(x, psi, multipliers, factor)
            yield (plane := self._plane(members, ascent))

            floor = float(ascent.control["primal"])
            bounds.append(min(bounds[-1], plane.maximum(size)))
            gap = bounds[-1] - floor
            is_idle = len(bounds) > MOST_IDLE and bounds[-MOST_IDLE - 1] - bounds[-1] <= tolerance
            out_of_reach = descent.target is not None and gap < floor - descent.target
            if ascent.control["violation"] < 0.01 and (gap <= tolerance or out_of_reach or is_idle):
                return
            is_steep = plane.slopes > np.average(plane.slopes, weights=x * (1 - x))
            # To leave only once rules out cycles.
            stays = (x > NEGLIGIBLE) | ((x > 0) & (is_steep | has_left))
            has_left |= (x > 0) & ~stays
            staying, others = np.flatnonzero(stays), np.flatnonzero(~stays)
            if len(staying) > max(MOST_MEMBERS, 2 * size):
                return
            added = max(FEWEST_ADDED, min(np.count_nonzero(is_steep[others]), len(staying) // 2))
            members = np.append(staying, others[np.argsort(-plane.slopes[others])[:added]])

    def _plain_minorant(self) -> Floats:
        """Noise keeps its share of a variance before conditioning, which the larger one is."""
        first, second = self._problem[:2]
        if self._problem.is_diagonal:
            return np.full(len(second), 1 - 2 * self._error)
        shape = first.diagonal() if (first.diagonal() >= self._variances).all() else self._variances
        self.share = largest_multiple(second, -self._error, shape, self.share, self._descent)
        return self.share * shape / self._variances

    def _restricted(self, members: Ints) -> Problem:
        problem = self._problem
        first = submatrix(problem.first, members)
        first.flat[:: len(members) + 1] *= 1 + 2 * self._error
        return problem._replace(
            first=first,
            second=submatrix(problem.second, members),
            linear=problem.linear[members],
            rows=problem.rows[:, members],
        )

    def _plane(self, members: Ints, ascent: Ascent) -> Plane:
        """signal = first - psi * second is G G' for the eigenvectors found, plus a semidefinite
        rest. That rest is priced like the tail, for which its diagonal is enough."""
        problem, psi = self._problem, self.iterate.psi
        error, variances = self._error, self._variances
        values, vectors = ascent.spectrum()
        level, own = float(ascent.control["level"]), (np.arange(len(members)), members)
        evened = np.maximum(values, level)
        top = evened[-problem.size :]
        intercept = float((np.log(psi + top) - top / (psi + top)).sum())
        kept = values > 1e-7 * (psi + level)
        values, vectors, prices = values[kept], vectors[kept], 1 / (psi + evened[kept])

        raised = problem.first.diagonal() * (1 + 2 * error)
        signal, rest = problem.first[members], problem.second[members]
        signal[own] = raised[members]
        signal -= psi * rest
        rest[own] -= self._minorant[members] * variances[members]
        roots = np.sqrt(values)[:, None]
        columns, explained = (vectors / roots) @ signal, (vectors * roots) @ rest
        intercept += float(prices @ (explained[:, members] * vectors * roots).sum(axis=1))
        left = np.maximum(raised - psi * variances - (columns**2).sum(axis=0), 0)
        # `blur` and `relative` cover the rounding errors of the two products.
        lengths = vectors**2 @ raised[members]
        blur = len(members) * EPSILON * math.sqrt(float((lengths / values).sum()))
        relative = error / self._minorant.min()
        slopes = prices @ (columns - explained) ** 2
        slopes += (left + (4 * blur + error) * raised) / (psi + level)
        slopes *= (1 + relative) / (self._minorant * variances)

        multipliers = ascent.iterate.multipliers
        intercept += relative * problem.size + float(multipliers @ problem.limits)
        intercept += error * float(multipliers @ (abs(problem.limits) + abs(problem.rows).sum(1)))
        return Plane(intercept, slopes + problem.linear - multipliers @ problem.rows)


def greedy_point(problem: Problem) -> Floats:
    """A start on a few more variables than the size, chosen by a Cholesky factorisation of both
    matrices with the best gain as the pivot."""
    pair, x = (problem.first, problem.second), np.zeros(len(problem.first))
    count = min(problem.size + 1 + problem.size // 4, len(x))
    left = np.array([matrix.diagonal() for matrix in pair])
    floor, linear = 1e-12 * abs(left) + 1e-300, problem.linear.copy()
    factors = np.zeros((2, count, len(linear)))
    for k in range(count):
        j = np.argmax(np.log(np.maximum(left[0], floor[0])) - np.log(left[1]) + linear)
        x[j], linear[j] = problem.size / count, -np.inf
        for matrix, factor, variances, least in zip(pair, factors, left, floor, strict=True):
            if variances[j] > 100 * least[j]:
                factor[k] = (matrix[j] - factor[:k, j] @ factor[:k]) / math.sqrt(variances[j])
                np.maximum(variances - factor[k] ** 2, least, out=variances)
    return x


def _guess_psi(problem: Problem) -> float:
    """In MERSP psi* is exactly 1, and an estimate would spoil the low rank of the signal. A corner
    of the matrices shows where psi* may be well above that."""
    if problem.is_diagonal:
        return math.nan
    corner = Pair.of(problem.first[:CORNER, :CORNER], problem.second[:CORNER, :CORNER])
    return 1.0 if corner.ratios()[0] < 1.5 else math.nan


def largest_multiple(
    upper: Floats, ridge: float, lower: Floats, guess: float, descent: Descent
) -> float:
    """Nearly the largest t for which upper, with its diagonal raised by the share `ridge`, is at
    least t * lower. A vector stands for a diagonal. A `guess` that holds is kept."""
    n, diagonal = len(upper), upper.diagonal()
    room = np.empty((n, n))

    def is_below(t: float) -> bool:
        descent.before_factorising()
        if lower.ndim == 1:
            room[:] = upper
        else:
            np.add(np.multiply(lower, -t, out=room), upper, out=room)
        room.flat[:: n + 1] += ridge * diagonal - (t * lower if lower.ndim == 1 else 0) + 1e-300
        return lapack.dpotrf(room.T, lower=True, clean=False, overwrite_a=True)[1] == 0

    if guess > 0 and is_below(guess):
        return guess
    if not is_below(0.0):
        raise Finished
    # Rayleigh and Ritz on a Krylov space of inv(L) lower inv(L'), for the factor L in `room`.
    basis = np.random.default_rng(0).normal(size=(min(KRYLOV_STEPS, n), n))
    images = np.zeros_like(basis)
    for k in range(len(basis)):
        basis[: k + 1] = np.linalg.qr(basis[: k + 1].T)[0].T
        v = blas.dtrsv(room.T, basis[k], lower=True, trans=True)
        images[k] = blas.dtrsv(room.T, lower * v if lower.ndim == 1 else lower @ v, lower=True)
        basis[k + 1 : k + 2] = images[k]
    estimate = 1 / eigh(basis @ images.T, eigvals_only=True, check_finite=False)[-1]
    for share in (0.98, 0.9, 0.5, 0.1, 1e-3):
        if is_below(share * estimate):
            return float(share * estimate)
    raise Finished
