"""Compiled inner loops of the hNLP relaxation. No proof rests on their accuracy."""

from typing import NamedTuple

import numpy as np

from pyomo_mersp.numerics.jit.compilation import entry_point, make_ready
from pyomo_mersp.problem.arrays import Floats

RANK = 5
SWEEPS = 20


class _Dual(NamedTuple):
    matrix: Floats
    factor: Floats
    pull: Floats


class _Quadratic(NamedTuple):
    x: Floats
    slope: Floats
    hessian: Floats
    fewest: int
    most: int


def compile_relaxation() -> float:
    vector, matrix = np.zeros(2), np.eye(2)
    seconds = make_ready(_ascend, _Dual(matrix, matrix, vector), "the hNLP scaling")
    return seconds + make_ready(_climb, _Quadratic(vector, vector, matrix, 0, 0), "the hNLP ascent")


def dominating_diagonal(matrix: Floats) -> Floats:
    """Nearly the diagonal D >= matrix of least determinant; the caller inflates it until valid."""
    factor = np.sin(np.outer(np.arange(len(matrix)) + 1, np.arange(RANK) + 1.7))
    factor /= np.sqrt(RANK * np.diag(matrix))[:, None]
    _ascend(_Dual(np.ascontiguousarray(matrix), factor, np.zeros(RANK)), SWEEPS)
    return 1 / (factor**2).sum(axis=1)


def maximise_quadratic(
    gradient: Floats, hessian: Floats, start: Floats, fewest: int, most: int
) -> Floats:
    """Climb a concave quadratic from `start` in the unit box, with the sum in [fewest, most]."""
    x = start.copy()
    _climb(_Quadratic(x, gradient.copy(), np.ascontiguousarray(hessian), fewest, most), 8 * len(x))
    return x


@entry_point
def _ascend(dual: _Dual, sweeps: int) -> int:
    """Coordinate ascent on a low-rank factor of the dual, whose rows have squared length 1 / D."""
    matrix, factor, pull = dual
    order = len(matrix)
    for _ in range(sweeps):
        for i in range(order):
            strength = 0.0
            for r in range(RANK):
                total = -matrix[i, i] * factor[i, r]
                for j in range(order):
                    total += matrix[i, j] * factor[j, r]
                pull[r] = total
                strength += total * total
            strength = np.sqrt(strength)
            length = 2 / (strength + np.sqrt(strength * strength + 4 * matrix[i, i]))
            for r in range(RANK):
                factor[i, r] = length * (pull[r] / strength if strength > 0 else RANK**-0.5)
    return sweeps


@entry_point
def _climb(quadratic: _Quadratic, steps: int) -> int:
    """Each step moves weight between two entries, or between one and the slack of the sum."""
    x, slope, hessian, fewest, most = quadratic
    total = 0.0
    for i in range(len(x)):
        total += x[i]
    for _ in range(steps):
        up = down = -1
        highest = 0.0 if total > fewest + 1e-9 else -np.inf
        lowest = 0.0 if total < most - 1e-9 else np.inf
        for i in range(len(x)):
            if x[i] < 1 - 1e-12 and slope[i] > highest:
                up, highest = i, slope[i]
            if x[i] > 1e-12 and slope[i] < lowest:
                down, lowest = i, slope[i]
        if not highest - lowest > 1e-9:
            break
        room = min(1 - x[up] if up >= 0 else total - fewest, x[down] if down >= 0 else most - total)
        bend = 2 * hessian[up, down] if up >= 0 and down >= 0 else 0.0
        bend -= (hessian[up, up] if up >= 0 else 0.0) + (hessian[down, down] if down >= 0 else 0.0)
        step = room if bend * room <= highest - lowest else (highest - lowest) / bend
        for entry, change in ((up, step), (down, -step)):
            if entry >= 0:
                x[entry] += change
                total += change
                for i in range(len(x)):
                    slope[i] += change * hessian[entry, i]
    return steps
