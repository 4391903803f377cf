"""A bound for the root that costs one factorisation, so that even the shortest run has one."""

import math

import numpy as np

from pyomo_mersp.bounds.pencil import pencil_bound
from pyomo_mersp.problem.arrays import Floats, submatrix
from pyomo_mersp.problem.conditioning import EPSILON
from pyomo_mersp.search.explorer import OUT
from pyomo_mersp.search.single_block.goal import Goal, best_linear, positions
from pyomo_mersp.search.single_block.matrices import MAX_DECOMPOSED

MAX_FACTORISED = 2500  # beyond, this would delay the rank bound by seconds


def quick_bounds(goal: Goal, state: bytes, sizes: range) -> list[float]:
    """A bound on the goal for each size."""
    problem, linear = goal.problem, goal.slopes + goal.problem.offsets
    if problem.regime == "degenerate":
        return [math.inf] * len(sizes)
    index = np.setdiff1d(problem.usable, positions(state, OUT))
    if problem.criterion.single:  # Hadamard's inequality
        bounds = [best_linear(linear, state, size) for size in sizes]
    elif problem.regime == "singular":
        # No generalised eigenvalue exceeds 1 / psi, and in a MERSP all but t of them are 1.
        most = problem.targets if problem.criterion.conditional else len(index)
        gain = -math.log(problem.psi)
        bounds = [min(size, most) * gain + best_linear(linear, state, size) for size in sizes]
    elif len(index) > MAX_FACTORISED:  # regular matrices have no smaller eigenvalue than this
        bounds = [best_linear(linear - math.log(EPSILON), state, size) for size in sizes]
    else:
        # Hadamard's inequality for the first matrix, and the chain rule for the second.
        pivots = np.zeros(len(linear))
        pivots[index] = _log_pivots(submatrix(problem.second, index))
        bounds = [best_linear(linear - pivots, state, size) for size in sizes]
        if problem.criterion.conditional:  # no subset tells more than all candidates together
            whole = float(_log_pivots(submatrix(problem.first, index)).sum() - pivots.sum())
            bounds = [
                min(bound, whole + best_linear(linear, state, size))
                for bound, size in zip(bounds, sizes, strict=True)
            ]
    if (
        not problem.criterion.single
        and problem.regime == "regular"
        and 0 < len(index) <= MAX_DECOMPOSED
    ):
        pair = submatrix(problem.first, index), submatrix(problem.second, index)
        logarithms = pencil_bound(*pair, len(index)).parameters.get("log_eigenvalues")
        if logarithms is not None and len(logarithms) == len(index):
            bounds = [
                min(bound, float(logarithms[:size].sum()) + best_linear(linear, state, size))
                for bound, size in zip(bounds, sizes, strict=True)
            ]
    ceiling = goal.block.instance.ceiling
    return [
        min(bound, ceiling + best_linear(goal.slopes, state, size)) + problem.margin
        for bound, size in zip(bounds, sizes, strict=True)
    ]


def _log_pivots(matrix: Floats) -> Floats:
    return 2 * np.log(np.linalg.cholesky(matrix).diagonal())
