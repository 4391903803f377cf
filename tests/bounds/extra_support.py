"""Awkward instances and an exact brute force, for the bounds that the paper lacks."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from tests.support import random_covariance

FAMILIES = ("regular", "smooth", "duplicates", "low rank", "wild units", "blocks")


def awkward_covariance(rng, n, family):
    matrix = random_covariance(rng, n)
    if family == "smooth":
        points = rng.uniform(size=n)
        nugget = 10.0 ** rng.uniform(-13, -7)
        matrix = np.exp(-((points[:, None] - points) ** 2)) + nugget * np.eye(n)
    elif family == "duplicates":
        copies = rng.integers(n - 1, size=n)
        matrix = matrix[np.ix_(copies, copies)]
    elif family == "low rank":
        factor = rng.integers(-3, 4, size=(n, max(n // 2, 1))).astype(float)
        matrix = factor @ factor.T
    elif family == "wild units":
        units = 10.0 ** rng.uniform(-6, 6, n)
        matrix = matrix * np.outer(units, units)
    elif family == "blocks":
        group = rng.integers(3, size=n)
        matrix = matrix * (group[:, None] == group)
    return (matrix + matrix.T) / 2


def exact_log_determinant(matrix):
    """In rational arithmetic, so that it is right at any condition number."""
    rows = [[Fraction(entry) for entry in row] for row in matrix.tolist()]
    determinant = Fraction(1)
    while rows:
        pivot, *others = rows
        if pivot[0] <= 0:
            return -math.inf
        determinant *= pivot[0]
        rows = [
            [a - row[0] / pivot[0] * b for a, b in zip(row[1:], pivot[1:], strict=True)]
            for row in others
        ]
    return math.log(determinant.numerator) - math.log(determinant.denominator)


def exact_values(c1, c2, size, linear=None):
    """{subset: value} over the subsets on which c1 is positive definite."""
    values = {}
    for subset in itertools.combinations(range(len(c1)), size):
        block = np.ix_(subset, subset)
        first = exact_log_determinant(c1[block])
        if first > -math.inf:
            extra = 0.0 if linear is None else linear[list(subset)].sum()
            values[subset] = first - exact_log_determinant(c2[block]) + extra
    return values


def assert_valid(bound, values, size):
    """The value and the plane lie above every subset, with no tolerance."""
    assert bound.value >= max(values.values(), default=-math.inf)
    if bound.slopes is not None:
        assert bound.value == pytest.approx(bound.plane.maximum(size))
        assert bound.x.sum() == pytest.approx(size, abs=1e-6)
        assert ((bound.x >= 0) & (bound.x <= 1)).all()
        for subset, value in values.items():
            assert bound.intercept + bound.slopes[list(subset)].sum() >= value
