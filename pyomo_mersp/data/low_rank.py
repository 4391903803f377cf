"""Factors plus a diagonal, for more stations than a matrix holds."""

from typing import NamedTuple

import numpy as np

from pyomo_mersp.data.gaps import Progress
from pyomo_mersp.problem.arrays import Bools, Floats, chunks

MOST_FACTORS, SPARE_DIRECTIONS = 200, 10
FEWEST_STEPS, MOST_STEPS = 3, 25
EDGE_MARGIN = 1.05
LEAST_NOISE = 1e-4  # of a variance


class FactorFit(NamedTuple):
    factors: Floats
    noise: Floats
    mean: Floats
    steps: int
    settled: bool
    is_short: bool  # the record holds as many factors as its length allows


def fit_factors(values: Floats, missing: Bools, progress: Progress | None) -> FactorFit:
    """The leading principal components of the correlations, by subspace iteration. Each step also
    fills the gaps from them. `values` has a row for each time, and is overwritten."""
    (rows, n), counts = values.shape, (~missing).sum(axis=0)
    values[missing] = 0.0
    spread = np.sqrt(np.einsum("ij,ij->j", values, values) / counts)
    values /= spread
    scores, mean = values.astype(np.float32), np.zeros(n)
    rank = most = max(min(MOST_FACTORS, 2 * (rows - 1) // 3), 1)
    width = min(most + SPARE_DIRECTIONS, rows)
    loadings = np.random.default_rng(0).standard_normal((n, width), np.float32)
    for step in range(1, MOST_STEPS + 1):
        if progress:
            progress(f"Estimating factors: step {step}")
        scores -= (shift := scores.mean(axis=0, dtype=float))
        mean += shift
        times = np.linalg.qr(scores @ loadings)[0]
        loadings = scores.T @ times
        powers, turn = (
            part[..., ::-1] for part in np.linalg.eigh(loadings.T.astype(float) @ loadings)
        )
        times, loadings = (part @ turn.astype(np.float32) for part in (times, loadings))
        # Keep what stands above the spectrum of independent noise (Marchenko and Pastur).
        squares = np.einsum("ij,ij->j", scores, scores, dtype=float)
        levels = (squares.sum() - powers[:most].cumsum()) / (rows - 2 - np.arange(most))
        levels = levels.clip(LEAST_NOISE * n)
        rest = (squares - (loadings[:, :rank] ** 2).sum(axis=1)).clip(LEAST_NOISE)
        edge = (1 + np.sqrt(rows * (rest @ rest)) / rest.sum()) ** 2
        rank = max(int((powers[:most] > EDGE_MARGIN * edge * levels).sum()), 1)
        level = float(levels[rank - 1])
        weights = (1 - level / powers[:rank].clip(level)).astype(np.float32)
        moved = 0.0
        for chunk in chunks(n, rows) if missing.any() else ():
            fitted = (times[:, :rank] * weights) @ loadings[chunk, :rank].T
            change = (fitted - scores[:, chunk]) * missing[:, chunk]
            scores[:, chunk] += change
            moved += float(np.vdot(change, change))
        if settled := step >= FEWEST_STEPS and moved <= 0.02 * level / n * missing.sum():
            break
    factors = loadings[:, :rank].astype(float)
    explained = np.einsum("ij,ij->i", factors, factors)
    # The factors have fitted some of the noise, and the filled gaps have none.
    noise = (squares - explained).clip(0) / np.maximum(counts - 1 - rank, 1)
    variances = (squares + (rows - counts) * np.minimum(noise, 1)) / (rows - 1)
    noise = noise.clip(LEAST_NOISE * variances, variances)
    factors *= (spread * np.sqrt((variances - noise) / explained.clip(1e-300)))[:, None]
    is_short = rank == most < MOST_FACTORS
    return FactorFit(factors, noise * spread**2, mean * spread, step, settled, is_short)
