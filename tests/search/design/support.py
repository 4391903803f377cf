"""Seeded designs, and their values by brute force."""

import itertools
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_mersp import OptimalDesign


def solve(model, **options):
    return pyo.SolverFactory("mersp_bb").solve(model, **{"threads": 1, **options})


def status(results):
    return str(results.solver.termination_condition)


def model_of(**arguments):
    m = pyo.ConcreteModel()
    m.b = OptimalDesign(**arguments)
    return m


class Case(NamedTuple):
    """`counts` has a row for each design of an allowed size and of full rank."""

    arguments: dict
    counts: np.ndarray
    measures: np.ndarray
    sign: int  # 1 where larger is better

    def measure(self, block):
        return block.entropy if self.sign > 0 else block.variance


def random_case(rng, n=None, order=None, criterion=None, prior=None, simple=False):
    """The block sees the parameters in wild units. Brute force works in tame ones."""
    n, order = n or rng.integers(4, 8), order or rng.integers(1, 5)
    criterion = criterion or rng.choice(["entropy", "variance"])
    owners = np.append(np.arange(n), rng.integers(n, size=0 if simple else rng.choice([0, 0, 6])))
    while True:  # small whole numbers make ties and singular designs
        shape = len(owners), order
        rows = rng.normal(size=shape) if rng.random() < 0.7 else rng.integers(-1, 2, shape) * 1.0
        if np.linalg.matrix_rank(rows[:n]) == min(order, n):
            break
    noise, units = rng.uniform(0.3, 3, len(owners)), 10.0 ** rng.integers(-5, 6, order)
    repeats = rng.integers(1, 2 if simple else rng.choice([2, 4]), n)
    arguments = {"criterion": str(criterion), "repeats": repeats}
    matrices = np.zeros((n, order, order))
    np.add.at(matrices, owners, rows[:, :, None] * rows[:, None] / noise[:, None, None])
    if rng.random() < 0.2:
        arguments["information"] = list(matrices * np.outer(units, units))
    else:
        arguments |= {"regressors": rows * units, "noise": noise, "groups": owners}
    base, offset, fewest = np.zeros((order, order)), 2 * np.log(units).sum(), order
    if rng.random() < 0.5 if prior is None else prior:
        root = rng.normal(size=(order, order + 2))
        covariance = root @ root.T * 10 ** rng.uniform(-1, 2)
        arguments["prior"] = covariance / np.outer(units, units)
        base, offset, fewest = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1], 1
    high = int(rng.integers(fewest, min(repeats.sum(), order + 3) + 1))
    low = high if rng.random() < 0.6 else 0
    arguments["size"] = low, high
    counts = np.array(list(itertools.product(*(range(most + 1) for most in repeats))))
    counts = counts[(low <= counts.sum(axis=1)) & (counts.sum(axis=1) <= high)]
    information = base + np.tensordot(counts, matrices, 1)
    regular = np.linalg.eigvalsh(information)[:, 0] > 1e-12
    counts, information = counts[regular], information[regular]
    if criterion == "entropy":
        return Case(arguments, counts, np.linalg.slogdet(information)[1] + offset, 1)
    targets = rng.normal(size=(rng.integers(1, 6), order))
    weights = rng.uniform(0.1, 1, len(targets))
    arguments |= {"targets": targets * units, "weights": weights}
    variances = np.einsum("ta,kab,tb->kt", targets, np.linalg.inv(information), targets)
    return Case(arguments, counts, variances @ weights / weights.sum(), -1)


def dot(numbers, block):
    return sum(float(a) * x for a, x in zip(numbers, block.x.values(), strict=True))


def assert_best(model, values, solutions=1, **options):
    """`values` holds the objective, which is maximised, of every feasible design."""
    results = solve(model, solutions=solutions, **options)
    assert status(results) == ("optimal" if len(values) else "infeasible")
    found = [entry.objective for entry in results.pool]
    np.testing.assert_allclose(found, np.sort(values)[::-1][:solutions], rtol=2e-6, atol=2e-6)
    return results
