"""Seeded instances, brute force and the outside data, for every test."""

import itertools
import os
from pathlib import Path

import numpy as np
import pytest

from benchmarks.datasets import data_folder


def data_path(relative):
    """A file of the outside data. Its absence skips the test for users and fails it in CI."""
    path = Path(data_folder(), relative)
    if not path.exists():
        reason = f"{relative} not found: set MERSP_DATA to the data folder (benchmarks/README.md)"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return path


def random_covariance(rng, order):
    """A positive definite matrix from one of several families, in uneven units."""
    family = rng.integers(3)
    if family == 0:
        factor = rng.normal(size=(order, order + rng.integers(2, 2 * order + 3)))
        matrix = factor @ factor.T / factor.shape[1]
    elif family == 1:
        points = rng.uniform(size=(order, 2))
        distance = np.linalg.norm(points[:, None] - points, axis=2)
        matrix = np.exp(-distance / rng.uniform(0.1, 1)) + rng.uniform(0.001, 0.2) * np.eye(order)
    else:
        factor = rng.normal(size=(order, rng.integers(1, 5)))
        matrix = factor @ factor.T + np.diag(rng.uniform(0.05, 1, order))
    units = np.exp(rng.normal(scale=0.5, size=order))
    return matrix * np.outer(units, units)


def mersp_pair(covariance, n):
    """(B, B_T) where the first n variables are candidates and the rest are targets."""
    b, cross = covariance[:n, :n], covariance[:n, n:]
    b_t = b - cross @ np.linalg.solve(covariance[n:, n:], cross.T)
    return b, (b_t + b_t.T) / 2


def subset_values(c1, c2, size):
    """{subset: ldet c1[S,S] - ldet c2[S,S]} by brute force, for positive definite matrices."""
    subsets = list(itertools.combinations(range(len(c1)), size))
    index = np.array(subsets, dtype=int).reshape(len(subsets), size)
    block = index[:, :, None], index[:, None, :]
    values = np.linalg.slogdet(c1[block])[1] - np.linalg.slogdet(c2[block])[1]
    return dict(zip(subsets, values.tolist(), strict=True))
