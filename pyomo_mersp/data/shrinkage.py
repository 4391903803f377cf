"""How far to move estimated correlations towards zero."""

from dataclasses import dataclass

import numpy as np

from pyomo_mersp.problem.arrays import Bools, Floats, correlation

AMPLE_ROWS_PER_STATION = 10


@dataclass(frozen=True)
class Weight:
    """The `largest` weight, or less if that would cost more than `share` of the degrees of
    freedom. Where stations predict each other very well, Ledoit and Wolf's weight would drown the
    little that is left to predict; this limit scales with it."""

    largest: float
    share: float = 1.0

    def __call__(self, sample: Floats) -> float:
        if self.share >= 1 or not self.largest:
            return self.largest
        from scipy.optimize import brentq

        values = np.linalg.eigvalsh(correlation(sample)).clip(0)

        def excess(weight: float) -> float:
            return float(np.mean(weight / ((1 - weight) * values + weight))) - self.share

        if excess(self.largest) <= 0:
            return self.largest
        return 0.0 if excess(1e-9) >= 0 else brentq(excess, 1e-9, self.largest)


def automatic_weight(scores: Floats, missing: Bools) -> Weight:
    """Ledoit and Wolf's at one row a station, fading to none at AMPLE_ROWS_PER_STATION."""
    rows, order = missing.shape
    # A station that is read in under half the rows makes the record count as shorter.
    per_station = min(rows, 2 * int((~missing).sum(axis=0).min())) / order
    share = (AMPLE_ROWS_PER_STATION / per_station - 1) / (AMPLE_ROWS_PER_STATION - 1)
    if share <= 0:
        return Weight(0.0)
    # Filled gaps are shrunk again at every step, so a weight goes further where there are more.
    return Weight(ledoit_wolf_intensity(scores), share * (1 - missing.mean()) if share < 1 else 1.0)


def ledoit_wolf_intensity(scores: Floats) -> float:
    """Ledoit and Wolf's (2004) weight of the identity, for columns of mean 0 and mean square 1."""
    rows, order = scores.shape
    gram = scores.T @ scores if order <= rows else scores @ scores.T
    squared_norm = float(((gram / rows) ** 2).sum())
    noise = (float(((scores**2).sum(axis=1) ** 2).mean()) - squared_norm) / rows
    signal = squared_norm - order
    return 1.0 if noise >= signal else max(noise / signal, 0.0)


def shrunk(covariance: Floats, shrinkage: float) -> Floats:
    """The covariance with the same variances, and every correlation times 1 - shrinkage."""
    result = (1 - shrinkage) * covariance
    np.fill_diagonal(result, np.diag(covariance))
    return result
