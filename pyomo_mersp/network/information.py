"""The entropy that each chosen site adds, and that all candidates together would give."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pyomo_mersp.data.prediction import DETERMINED, whitening
from pyomo_mersp.network.study import Study
from pyomo_mersp.problem.arrays import deviations, scaled, submatrix
from pyomo_mersp.problem.instance import Instance


class Contribution(NamedTuple):
    label: Hashable
    gain: float  # over the sites listed before it
    loss_if_removed: float  # with all the other sites kept


def entropy_contributions(instance: Instance, sites: list[Hashable]) -> list[Contribution]:
    """The sites in greedy order: each site is the one that adds most to those before it."""
    index = np.array([instance.labels.index(site) for site in sites], dtype=np.int64)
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


def attainable_entropy(study: Study) -> float | None:
    """The entropy of all allowed candidates together. None for MESP, or where it is infinite."""
    sites, targets = study.roles.allowed, study.roles.targets
    if not targets:
        return None
    prior = study.block(targets, targets)
    explained = whitening(study.block(sites, sites)) @ study.block(sites, targets)
    before, after = (
        np.linalg.eigvalsh(scaled(matrix, deviations(prior)))
        for matrix in (prior, prior - explained.T @ explained)
    )
    return float(np.log(before / after).sum()) if after[0] > DETERMINED else None
