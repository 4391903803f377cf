"""The variance that a network leaves at the targets, of which there may be very many."""

from collections.abc import Hashable

import numpy as np

from pyomo_mersp.data.prediction import whitening
from pyomo_mersp.network.information import Contribution
from pyomo_mersp.network.study import Study


def mean_variance(study: Study, sites: list[Hashable]) -> float:
    return float(np.average(study.remaining_variances(sites), weights=study.weights))


def variance_contributions(study: Study, sites: list[Hashable]) -> list[Contribution]:
    """The sites in greedy order, each with the mean variance that it removes."""
    among = study.block(sites, sites).copy()
    # A factor with no more columns than sites stands in for all the targets.
    weights = np.ones(len(study.roles.targets)) if study.weights is None else study.weights
    cross = study.block(sites, study.roles.targets) * np.sqrt(weights / weights.sum())
    cross = np.asarray(np.linalg.qr(cross.T, mode="r")).T
    white = whitening(among)
    precision = white.T @ white
    # What the others determine is not lost with a site.
    needed = np.isclose(np.diag(precision @ among), 1, rtol=0, atol=1e-6)
    losses = np.zeros(len(sites))
    losses[needed] = ((precision @ cross)[needed] ** 2).sum(axis=1) / precision.diagonal()[needed]
    negligible = 1e-12 * among.diagonal()
    left, listed = np.arange(len(sites)), []
    while len(left):
        variances = np.where(among.diagonal() > negligible, among.diagonal(), np.inf)
        gains = (cross[left] ** 2).sum(axis=1) / variances[left]
        best = left[np.argmax(gains)]
        listed.append(Contribution(sites[best], float(gains.max()), float(losses[best])))
        left = left[left != best]
        slopes = among[:, [best]] / variances[best]
        cross, among = cross - slopes * cross[best], among - slopes * among[best]
    return listed
