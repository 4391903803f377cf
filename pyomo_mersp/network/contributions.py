"""What each chosen site adds, and what all candidates together would give."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pyomo_mersp.data.prediction import DETERMINED, whitening
from pyomo_mersp.network.study import Study
from pyomo_mersp.problem.arrays import deviations, scaled, submatrix
from pyomo_mersp.problem.field import FieldInstance
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.problem.validation import MAX_VARIABLES


class Contribution(NamedTuple):
    label: Hashable
    gain: float  # over the sites listed before it
    loss_if_removed: float  # with all the other sites kept


def entropy_contributions(instance: Instance, sites: list[Hashable]) -> list[Contribution]:
    """The sites in greedy order: each site is the one that adds most to those before it."""
    index = np.array([instance.labels.index(site) for site in sites], dtype=np.int64)
    if not sites:
        return []
    if isinstance(instance, FieldInstance):
        instance, index = instance.among(index), np.arange(len(index))
    r1, r2, offsets = instance.normalised
    pair = np.array([submatrix(r1, index), submatrix(r2, index)])
    precision = np.diagonal(np.linalg.inv(pair), axis1=1, axis2=2)
    losses = np.log(precision[1] / precision[0]) + offsets[index]
    variances = np.diagonal(pair, axis1=1, axis2=2).copy()
    factors = np.zeros_like(pair)  # Cholesky factors, one row for each site listed so far
    left, listed = np.arange(len(index)), []
    for step in range(len(index)):
        gains = np.log(variances[0, left] / variances[1, left]) + offsets[index[left]]
        best = left[np.argmax(gains)]
        listed.append(Contribution(sites[best], float(gains.max()), float(losses[best])))
        left = left[left != best]
        for matrix, factor, variance in zip(pair, factors, variances, strict=True):
            residual = matrix[best] - factor[:step, best] @ factor[:step]
            factor[step] = residual / math.sqrt(variance[best])
            variance -= factor[step] ** 2
    return listed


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


def attainable(study: Study, criterion: str | None) -> float | None:
    """The criterion with all allowed candidates together. None for MESP, where it is infinite, and
    where it would take too large a matrix."""
    sites, targets = study.roles.allowed, study.roles.targets
    if targets and set(targets) <= set(sites):
        return 0.0
    if not targets or len(sites) > MAX_VARIABLES:
        return None
    if criterion == "variance":
        return study.mean_variance(sites)
    prior = study.block(targets, targets)
    explained = whitening(study.block(sites, sites)) @ study.block(sites, targets)
    before, after = (
        np.linalg.eigvalsh(scaled(matrix, deviations(prior)))
        for matrix in (prior, prior - explained.T @ explained)
    )
    return float(np.log(before / after).sum()) if after[0] > DETERMINED else None
