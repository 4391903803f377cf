"""The rank bound for any pair: its two forms, and whether to relax all variables at once."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.bounds.descent import (
    Descent,
    Start,
    linear_term,
    start_entry,
    start_multipliers,
    start_number,
    start_psi,
)
from pyomo_mersp.bounds.pencil import pencil_bound
from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.bounds.rank.dense import Ascent, Iterate, Problem, prepare
from pyomo_mersp.bounds.rank.working_set import WorkingSet, greedy_point
from pyomo_mersp.errors import IllConditionedError, InputError, OptionError
from pyomo_mersp.numerics.jit.simd import LANES
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.pair import Pair, backward_error, log_variance_ratios

__all__ = ["prepare", "rank_bound"]

# Up to the first order all variables are relaxed at once, which lets psi and D move. Up to the
# second they are where the working set passes this share of them.
ALWAYS_DENSE, SOMETIMES_DENSE, DENSE_SHARE = 300, 1000, 0.3
BOTH_FORMS = 600
IMPATIENCE, FORM_IMPATIENCE = 4.0, 0.5  # with a target, and with the other form to beat
MIX = 0.05  # of the centre in a warm start
LARGEST_INFLATION = 1e8  # of a variance by the other variables, in a pair that is to be inverted
# Log variances further from the pivotal one stay outside the matrix, as a linear term.
LOG_VARIANCE_RANGE = (-15.0, 10.0)


def rank_bound(
    c1: Floats,
    c2: Floats,
    size: int,
    *,
    complement: bool | None = None,
    linear: Floats | None = None,
    rows: tuple[Floats, Floats] | None = None,
    start: Start | None = None,
    target: float | None = None,
    should_stop: Stop | None = None,
    tolerance: float = 1e-3,
    max_iterations: int = 50,
) -> Bound:
    """Bound ldet c1[S,S] - ldet c2[S,S] + sum(linear[S]).

    With `rows=(A, b)`, the bound and its plane hold for the subsets with A @ x <= b.
    `complement=None` takes the form of `start`, and without one the better form.
    """
    if complement not in (None, False, True):
        raise OptionError(f"complement is True, False or None, not {complement!r}.")
    n, start = len(c1), start or {}
    descent = Descent(size, tolerance, max_iterations, target, should_stop)
    is_diagonal = np.count_nonzero(c2) == np.count_nonzero(c2.diagonal()) == n
    problem = Problem(c1, c2, linear_term(linear, n), size, *checked_rows(rows, n), is_diagonal)
    if 0 < size < n and c2.diagonal().min() > 0:
        likelier = bool(is_diagonal and 2 * size > n)
        chosen = start_number(start, "complement") if complement is None else complement
        either = [likelier, not likelier][: 1 + (n <= BOTH_FORMS)]
        forms = [bool(chosen)] if chosen in (False, True) else either
        # A singular c1 has no complement, so the original form is the last resort.
        for form in dict.fromkeys([*forms, False]):
            if not descent.reached_target() and (form in forms or descent.best.value == math.inf):
                with descent.stoppable(), suppress(IllConditionedError):
                    _Form(problem, form, descent).relax(start)
    if descent.best.value == math.inf and not descent.is_stopped():
        # A singular c2 leaves only D = 0, and then x drops out.
        value = pencil_bound(c1, c2, size).value
        descent.offer(np.full(n, size / n), value, problem.linear)
    return descent.result()


def checked_rows(rows: Any, n: int) -> tuple[Floats, Floats]:
    if rows is None:
        return np.zeros((0, n)), np.zeros(0)
    with suppress(TypeError, ValueError):
        matrix, limits = (np.asarray(part, dtype=float) for part in rows)
        if matrix.shape == (len(limits), n) and np.isfinite(matrix @ np.ones(n) + limits).all():
            return matrix, limits.reshape(len(matrix))
    raise InputError(
        f"rows must be a pair (A, b) of finite numbers for A @ x <= b: a dense matrix with {n} "
        "columns, and one limit for each of its rows."
    )


class _Form:
    """The original or the complementary problem, whose planes go to `descent`."""

    def __init__(self, problem: Problem, complement: bool, descent: Descent) -> None:
        self._complement, self._descent, self._constant = complement, descent, 0.0
        if complement:
            problem, self._constant = _complemented(problem)
        self._problem, self._log_unit = _with_linear_inside(problem)

    def relax(self, start: Start) -> None:
        problem, descent, n = self._problem, self._descent, len(self._problem.first)
        if start_number(start, "complement") == (not self._complement):
            start = {}
        x, factor = start_entry(start, "x", (n,)), start_entry(start, "factor", (n, LANES))
        psi = start_psi(start, self._log_unit)
        x = x if x is None else (1 - x if self._complement else x).clip(0, 1)
        multipliers = start_multipliers(start, len(problem.limits))
        rival = descent.best.value - self._constant  # from the other form
        is_dense = start_number(start, "dense") > 0 or problem.size > DENSE_SHARE * n
        if n > (SOMETIMES_DENSE if is_dense else ALWAYS_DENSE):
            iterate = Iterate(greedy_point(problem) if x is None else x, psi, multipliers, factor)
            working_set = WorkingSet(problem, descent, iterate, start_number(start, "minorant"))
            if self._is_enough(working_set):
                return
            x, (_, psi, multipliers, factor) = None, working_set.iterate
        if math.isnan(psi):
            descent.before_factorising()
            psi = _smallest_ratio(problem)
        x = np.full(n, problem.size / n) if x is None else (1 - MIX) * x + MIX * problem.size / n
        ascent = Ascent(problem, Iterate(x, psi, multipliers, factor))
        run = partial(ascent.run, descent, descent.tolerance, descent.max_iterations)
        target = math.nan if descent.target is None else descent.target - self._constant
        if rival == math.inf or (run(rival, FORM_IMPATIENCE) and ascent.control["bound"] < rival):
            run(target, IMPATIENCE)
        self._offer(ascent.plane, ascent.iterate, dense=True)

    def _is_enough(self, working_set: WorkingSet) -> bool:
        """Offer its planes. False once it holds so many variables that all may as well join."""
        problem, descent, n = self._problem, self._descent, len(self._problem.first)
        fits = [False]  # for each pass, whether D is first fitted to x
        if n <= SOMETIMES_DENSE and not problem.is_diagonal:
            fits = [False, True] if working_set.iterate.factor is None else [True]
        for count, fit in enumerate(fits, 1):
            if fit:
                working_set.fit_minorant()
            for plane in working_set.rounds(descent.tolerance * (1 if count == len(fits) else 10)):
                self._offer(plane, working_set.iterate, minorant=working_set.share)
                if descent.reached_target():
                    return True
                members = np.count_nonzero(working_set.iterate.x)
                if n <= SOMETIMES_DENSE and members > DENSE_SHARE * n + problem.size:
                    return False
        return True

    def _offer(self, plane: Plane, iterate: Iterate, **parameters: Any) -> None:
        x, intercept, slopes = iterate.x, plane.intercept + self._constant, plane.slopes
        if self._complement:
            x, intercept, slopes = 1 - x, intercept + float(slopes.sum()), -slopes
        multipliers = {row: m for row, m in enumerate(iterate.multipliers.tolist()) if m}
        parameters |= {
            "log_psi": math.log(iterate.psi) + self._log_unit,
            "multipliers": multipliers,
            "factor": iterate.factor,
            "looseness": iterate.x,  # branching on the largest makes the smallest trees
        }
        self._descent.offer(x, float(intercept), slopes, complement=self._complement, **parameters)


def _complemented(problem: Problem) -> tuple[Problem, float]:
    n, (first, second) = len(problem.first), problem[:2]
    error = backward_error(n)
    widened = Pair(first, second, problem.linear).widened(
        error * first.diagonal(), error * second.diagonal()
    )
    pair = widened.complemented()
    inflation = max(
        (a.diagonal() * b.diagonal()).max() for a, b in zip(pair[:2], problem[:2], strict=True)
    )
    if not inflation < LARGEST_INFLATION:
        raise IllConditionedError
    limits = problem.limits - problem.rows.sum(axis=1) + error * abs(problem.rows).sum(axis=1)
    inverted = Problem(*pair[:3], n - problem.size, -problem.rows, limits, problem.is_diagonal)
    return inverted, pair.constant + error * (abs(problem.linear).sum() + n * math.sqrt(inflation))


def _with_linear_inside(problem: Problem) -> tuple[Problem, float]:
    """For a diagonal second, the same bound however a caller divides the units between the
    matrices and `linear`. Also returns the logarithm of the unit that psi is then in."""
    if not problem.is_diagonal:
        return problem, 0.0
    gains = log_variance_ratios(problem.first, problem.second) + problem.linear
    pivotal = np.sort(gains)[-problem.size]
    moved = problem.linear - gains + (gains - pivotal).clip(*LOG_VARIANCE_RANGE)
    second = np.diag(problem.second.diagonal() * np.exp(-moved))
    return problem._replace(second=second, linear=problem.linear - moved), float(pivotal)


def _smallest_ratio(problem: Problem) -> float:
    """The paper's psi*, or a small start in its place where first is singular."""
    ratios = Pair.of(problem.first, problem.second).ratios()
    return float(max(ratios[0], 1e-6 * ratios[-problem.size]))
