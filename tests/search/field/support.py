"""Small models that take the path of a field, and their brute force."""

import itertools
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_mersp import MERSP, MESP, TargetVariance
from pyomo_mersp.data import MaternKernel
from pyomo_mersp.modeling.blocks.parts import keep_apart
from pyomo_mersp.problem import field
from pyomo_mersp.problem.factors import FactorCovariance
from pyomo_mersp.search.field import explorer, root

KINDS = MERSP, MESP, TargetVariance


def shrink_limits(monkeypatch, survivors=100):
    """Twelve candidates count as more than a matrix holds."""
    monkeypatch.setattr(field, "BUILT_AT_ONCE", 0)
    monkeypatch.setattr(field, "MAX_VARIABLES", 8)
    monkeypatch.setattr(root, "FEW_SURVIVORS", 0)
    monkeypatch.setattr(explorer, "MOST_SURVIVORS", survivors)
    monkeypatch.setattr(explorer, "MOST_SPACED", survivors)
    monkeypatch.setattr("pyomo_mersp.search.field.subsets.TABU_EFFORT", 1e-6)


def random_field(rng, points):
    order = len(points)
    if rng.random() < 0.5:
        return MaternKernel(
            10 ** rng.uniform(-1, 0.3),
            smoothness=rng.choice([0.5, 1.5, np.inf]),
            variance=10 ** rng.uniform(-3, 3),
            nugget=10 ** rng.uniform(-4, 0.5),
        ).covariance(points)
    units = np.exp(rng.normal(size=order))
    factors = rng.normal(size=(order, rng.integers(1, 9))) * units[:, None]
    noise = 10 ** rng.uniform(-3, 1) * rng.uniform(0.2, 2, order) * units**2
    return FactorCovariance(factors, noise, tuple(range(order)))


@dataclass
class Case:
    model: pyo.ConcreteModel
    values: dict  # of the block, for every subset of an allowed size
    objectives: dict  # of the feasible subsets, to be maximised


def random_case(seed, n=12, rules=True, stored=False):
    rng, kind = np.random.default_rng(seed), KINDS[seed % 3]
    points = rng.uniform(size=(n + (0 if kind is MESP else rng.integers(1, 6)), 2))
    if rng.random() < 0.2:
        points[1] = points[0]
    covariance, high = random_field(rng, points), int(rng.integers(1, 6))
    low = int(rng.integers(high + 1)) if rng.random() < 0.3 else high
    matrix, targets, roles = np.asarray(covariance), list(range(n, len(points))), {}
    if kind is TargetVariance and rng.random() < 0.6:
        targets = list(range(rng.integers(n), len(points)))
    if kind is not MESP:
        roles = {"targets": targets, "candidates": range(n)}
    if kind is TargetVariance:
        roles["weights"] = weights = rng.uniform(size=len(targets))

    def value(subset):
        among, cross = matrix[np.ix_(subset, subset)], matrix[np.ix_(subset, targets)]
        before = matrix[np.ix_(targets, targets)]
        after = before - cross.T @ np.linalg.solve(among, cross)
        if kind is TargetVariance:
            return -np.average(after.diagonal(), weights=weights)
        if kind is MESP:
            return np.linalg.slogdet(among)[1]
        return np.linalg.slogdet(before)[1] - np.linalg.slogdet(after)[1]

    subsets = (s for k in range(low, high + 1) for s in itertools.combinations(range(n), k))
    values = {subset: value(np.array(subset, int)) for subset in subsets}
    chosen = np.array([np.isin(np.arange(n), subset) for subset in values], float)
    model, feasible = pyo.ConcreteModel(), np.ones(len(values), bool)
    model.sites = sites = kind(
        covariance=matrix if stored else covariance, size=(low, high), **roles
    )
    model.rows, x, fixed = pyo.ConstraintList(), list(sites.x.values()), np.zeros(n)
    uses = (rng.random(6) < 0.35) & rules
    if uses[0]:
        for j in rng.choice(n, 3, replace=False):
            fixed[j] = rng.integers(2)
            x[j].fix(fixed[j])
            feasible &= chosen[:, j] == fixed[j]
    for row, ends in [
        (rng.uniform(0.5, 2, n), (None, high * rng.uniform(0.7, 1.3))),
        (np.arange(n) < 4, [(1, None), (2, 2), (None, 1)][rng.integers(3)]),
        (rng.normal(size=n), (rng.normal(), None)),
    ]:
        if rng.random() < 0.35 and rules:
            model.rows.add(
                (ends[0], sum(float(a) * v for a, v in zip(row, x, strict=True)), ends[1])
            )
            feasible &= (ends[0] is None) or chosen @ row >= ends[0]
            feasible &= (ends[1] is None) or chosen @ row <= ends[1]
    if uses[1] and not stored:
        keep_apart(sites, points[:n], distance := rng.uniform(0.1, 0.5))
        apart = np.linalg.norm(points[:n, None] - points[:n], axis=2)
        close = np.triu(apart < distance, 1) * (1 - np.outer(fixed, fixed))
        feasible &= ((chosen @ close) * chosen).sum(axis=1) == 0
    profits = uses[2] * rng.normal(size=n) * np.std(list(values.values()))
    weight = rng.uniform(0.1, 10) if uses[3] else 1.0
    measure = -sites.variance if kind is TargetVariance else sites.entropy
    linear = sum(float(a) * v for a, v in zip(profits, x, strict=True))
    model.goal = pyo.Objective(expr=weight * (measure + linear), sense=pyo.maximize)
    totals = weight * (np.array(list(values.values())) + chosen @ profits)
    return Case(model, values, dict(itertools.compress(zip(values, totals, strict=True), feasible)))


def solve(model, **options):
    return pyo.SolverFactory("mersp_bb").solve(model, **{"threads": 1, **options})
