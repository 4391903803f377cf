"""Recognising a symmetric matrix in a square of numbers, of which one triangle may be left out."""

import numpy as np

from pyomo_mersp.problem.arrays import Floats


def aligned(square: Floats) -> Floats:
    """An upper triangle whose rows all start at the left margin, moved onto the diagonal."""
    order = len(square)
    if order < 2 or not np.array_equal(np.isnan(square), ~np.tri(order, dtype=bool)[::-1]):
        return square
    return np.array([np.roll(row, shift) for shift, row in enumerate(square)])


def absent_triangle(square: Floats) -> str | None:
    """ "upper" or "lower", where that triangle is all blank or all zero and the other is not."""
    below = np.tri(len(square), k=-1, dtype=bool)
    sides = {"lower": square[below], "upper": square.T[below]}
    blank = [side for side, entries in sides.items() if np.isnan(entries).all()]
    void = blank or [side for side, entries in sides.items() if not entries.any()]
    return void[0] if len(void) == 1 else None


def mirrored_share(square: Floats) -> float:
    """The share of pairs across the diagonal that agree to 0.1%; 1 for a single triangle."""
    square = aligned(square)
    if len(square) < 2 or not (np.diag(square) >= 0).sum() > len(square) / 2:
        return 0.0
    if absent_triangle(square):
        return 1.0
    below = np.tri(len(square), k=-1, dtype=bool)
    lower, upper = square[below], square.T[below]
    telling = ~np.isnan(lower) & ~np.isnan(upper)
    if not telling.any():
        return 0.0
    lower, upper = lower[telling], upper[telling]
    return float((np.abs(lower - upper) <= 1e-3 * np.abs(lower)).mean())
