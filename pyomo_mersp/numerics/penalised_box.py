"""Near the maximum of a concave function over 0 <= x <= 1 and rows @ x <= limits.

A primal-dual interior-point method. A steep quadratic penalty stands for the rows, so that rows
which cannot hold get large multipliers, and an equality may be given as two of them.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats

SOFTNESS, TO_BOUNDARY, MOST_STEPS = 1e-6, 0.95, 40


def climb(
    derivatives: Callable[[Floats], tuple[Floats, Floats]],
    x: Floats,
    rows: Floats,
    limits: Floats,
    tolerance: float,
    should_stop: Stop,
) -> tuple[Floats, Floats]:
    """(x, multipliers), from an x inside the box. `derivatives` gives the gradient and minus the
    Hessian. Nothing is proven here: the caller makes its own plane from the result."""
    m = len(x)
    gradient, curvature = derivatives(x)
    scale = float(np.abs(gradient).mean()) + tolerance
    softness, share = SOFTNESS / scale, 0.3
    slacks = np.concatenate([x, 1 - x, np.maximum(limits - rows @ x, 0.1)])
    duals = 0.03 * scale / slacks
    for _ in range(MOST_STEPS):
        barrier, multipliers = share * float(slacks @ duals) / len(duals), duals[2 * m :]
        pulls, stiffness = barrier / slacks, duals / slacks
        curvature.flat[:: m + 1] += stiffness[:m] + stiffness[m : 2 * m]
        ascent = gradient - multipliers @ rows + pulls[:m] - pulls[m : 2 * m]
        room = limits - rows @ x + softness * multipliers - barrier / multipliers
        factor = cho_factor(curvature.T, lower=True, overwrite_a=True, check_finite=False)
        solved = cho_solve(factor, np.column_stack([ascent, rows.T]), check_finite=False)
        system = rows @ solved[:, 1:] + np.diag(1 / stiffness[2 * m :] + softness)
        repriced = np.linalg.solve(system, rows @ solved[:, 0] - room)
        step = solved[:, 0] - solved[:, 1:] @ repriced
        loosened = (pulls[2 * m :] - multipliers - repriced) / stiffness[2 * m :]
        change = np.concatenate([step, -step, loosened])
        dual_change = pulls - duals - stiffness * change
        primal, dual = _longest(slacks, change), _longest(duals, dual_change)
        slacks, duals = slacks + primal * change, duals + dual * dual_change
        x, share = slacks[:m], max((1 - min(primal, dual)) ** 2, 0.1)
        if (slacks @ duals < tolerance and min(primal, dual) > 0.9) or should_stop():
            break
        gradient, curvature = derivatives(x)
    return x, duals[2 * m :]


def _longest(positive: Floats, change: Floats) -> float:
    return TO_BOUNDARY / max(TO_BOUNDARY, float((-change / positive).max()))
