"""Small models on x alone, their brute force, and ways to force one path of the search."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_mersp import MEDP, MERSP, MESP
from pyomo_mersp.search.single_block.heuristic import Heuristic
from pyomo_mersp.search.single_block.kernel import policy
from pyomo_mersp.search.single_block.race import Race
from pyomo_mersp.search.single_block.workspace import Workspace
from tests.support import mersp_pair, random_covariance

KINDS = ("MERSP", "MEDP", "MESP")
PATHS = {
    "adaptive": policy.ADAPTIVE,
    "deletion": policy.BRANCH,
    "hnlp": policy.RELAX,
    "enumeration": policy.ENUMERATE,
}
every_path = pytest.mark.parametrize("path", PATHS)
every_kind = pytest.mark.parametrize("kind", KINDS)


def generators(count, *salt):
    return (np.random.default_rng([seed, *"".join(salt).encode()]) for seed in range(count))


def force(monkeypatch, path):
    """The search must then find the optimum by itself, on this path alone."""
    monkeypatch.setattr(Workspace, "action", PATHS[path])
    monkeypatch.setattr(Heuristic, "run", lambda *_: None)
    monkeypatch.setattr(Race, "runners", lambda *_: [])


@dataclass
class Case:
    """Maximise weight * entropy + profits @ x under `rows`, with entropy >= floor."""

    kind: str
    n: int
    matrices: tuple
    size: object
    weight: float = 1.0
    profits: np.ndarray = None
    rows: list = field(default_factory=list)  # (low, coefficients, high)
    floor: float = None
    fixed: dict = field(default_factory=dict)

    def model(self):
        m, matrix = pyo.ConcreteModel(), self.matrices[0]
        if self.kind == "MERSP":
            m.b = MERSP(covariance=matrix, targets=range(self.n, len(matrix)), size=self.size)
        elif self.kind == "MEDP":
            m.b = MEDP(c1=matrix, c2=self.matrices[1], size=self.size)
        else:
            m.b = MESP(covariance=matrix, size=self.size)

        def linear(coefficients):
            return sum(float(a) * m.b.x[j] for j, a in enumerate(coefficients) if a)

        profit = 0 if self.profits is None else linear(self.profits)
        m.goal = pyo.Objective(expr=self.weight * m.b.entropy + profit, sense=pyo.maximize)
        m.rows = pyo.ConstraintList()
        for low, coefficients, high in self.rows:
            m.rows.add((low, linear(coefficients), high))
        if self.floor is not None:
            m.rows.add(m.b.entropy >= self.floor)
        for j, value in self.fixed.items():
            m.b.x[j].fix(value)
        return m

    def solve(self, **options):
        return pyo.SolverFactory("mersp_bb").solve(self.model(), options={"threads": 1, **options})

    def pair(self):
        if self.kind == "MERSP":
            return mersp_pair(self.matrices[0], self.n)
        return self.matrices if self.kind == "MEDP" else (self.matrices[0], np.eye(self.n))

    def brute_force(self):
        """{subset: objective} for every feasible subset; +inf where only c2[S,S] is singular."""
        size = (0, self.n) if self.size is None else self.size
        low, high = size if isinstance(size, tuple) else (size, size)
        values, (c1, c2) = {}, self.pair()
        for count in range(low, high + 1):
            subsets = list(itertools.combinations(range(self.n), count))
            index = np.array(subsets, dtype=int).reshape(len(subsets), count)
            x = np.zeros((len(subsets), self.n))
            np.put_along_axis(x, index, 1, axis=1)
            first = _log_determinants(c1, c1, index)
            second = _log_determinants(c2, c1 if self.kind == "MERSP" else c2, index)
            feasible = first > -np.inf
            entropy = np.where(feasible, first, 0) - second
            for row_low, coefficients, row_high in self.rows:
                feasible &= x @ coefficients >= (-np.inf if row_low is None else row_low - 1e-9)
                feasible &= x @ coefficients <= (np.inf if row_high is None else row_high + 1e-9)
            for j, value in self.fixed.items():
                feasible &= x[:, j] == value
            if self.floor is not None:
                feasible &= entropy >= self.floor
            objective = np.zeros(len(x)) if self.profits is None else x @ self.profits
            objective += self.weight * entropy if self.weight else 0
            values |= {subsets[k]: float(objective[k]) for k in np.flatnonzero(feasible)}
        return values


def _log_determinants(matrix, units, index):
    scale = np.sqrt(np.where(np.diag(units) > 0, np.diag(units), 1))
    blocks = (matrix / np.outer(scale, scale))[index[:, :, None], index[:, None, :]]
    eigenvalues = np.linalg.eigvalsh(blocks)
    logarithms = np.log(eigenvalues.clip(1e-300)).sum(axis=1) + 2 * np.log(scale)[index].sum(axis=1)
    return np.where((eigenvalues > 1e-12).all(axis=1), logarithms, -np.inf)


def mixed(rng, family, n, t):
    """The covariance of n candidates that are combinations of fewer sources, and t targets."""
    rank = int(rng.integers(3, n))
    if family == "duplicates":
        sources = rng.permutation([*range(rank), *rng.integers(rank, size=n - rank)])
        mixing = np.eye(rank)[sources] * rng.choice([1, 1, -2, 0.5], size=(n, 1))
    elif family == "sums":
        sums = rng.integers(-1, 2, (n - rank, rank)) * (rng.random((n - rank, rank)) < 0.5)
        mixing = rng.permutation(np.vstack([np.eye(rank), sums]))
    else:
        mixing = rng.normal(size=(n, rank))
    whole = np.block([[mixing, np.zeros((n, t))], [np.zeros((t, rank)), np.eye(t)]])
    return whole @ random_covariance(rng, rank + t) @ whole.T


def smooth_kernel(rng, order, nugget):
    points = rng.uniform(size=(order, 2))
    squares = ((points[:, None] - points) ** 2).sum(axis=2)
    return np.exp(-squares / rng.uniform(2, 20)) + nugget * np.eye(order)


def plain_case(rng, kind, n=None):
    n = n or int(rng.integers(5, 15))
    if kind == "MERSP":
        matrices = (random_covariance(rng, n + int(rng.choice([1, 2, 4, n + 2]))),)
    elif kind == "MESP":
        matrices = (random_covariance(rng, n),)
    elif rng.random() < 0.5:
        matrices = random_covariance(rng, n), random_covariance(rng, n)
    else:
        matrices = mersp_pair(random_covariance(rng, n + 3), n)[:: rng.choice([1, -1])]
    return Case(kind, n, matrices, int(rng.integers(1, n)))


def with_side_terms(rng, case):
    """Add a random mix of rows, costs, fixings, a size range and an entropy floor."""
    n, size = case.n, case.size
    entropies = sorted(value for value in case.brute_force().values() if value < np.inf) or [0]
    inside = np.isin(np.arange(n), rng.choice(n, size, replace=False))
    for _ in range(rng.integers(4)):
        coefficients = rng.integers(-3 * rng.integers(2), 9, n) * (
            rng.random(n) < rng.uniform(0.3, 1.5)
        )
        level = float(coefficients @ inside + rng.integers(-2, 3))
        sides = [(None, level), (level, None), (level - 2, level + 1), (level, level)]
        low, high = sides[rng.choice(4, p=[0.45, 0.25, 0.2, 0.1])]
        if coefficients.any():
            case.rows.append((low, coefficients, high))
    for _ in range(rng.integers(4)):
        pair = np.zeros(n)
        pair[rng.choice(n, 2, replace=False)] = 1, rng.choice([1, -1])
        case.rows.append((None, pair, max(pair.sum() - 1, 0)))
    if rng.random() < 0.4:
        case.size = None if rng.random() < 0.3 else (max(size - 2, 0), min(size + 1, n))
    if rng.random() < 0.3:
        case.fixed = {int(j): int(rng.integers(2)) for j in rng.choice(n, 2, replace=False)}
    mode = rng.integers(4)
    if mode == 1:
        case.weight, case.profits = (
            rng.uniform(0.2, 3),
            rng.normal(size=n) * 10 ** rng.uniform(-2, 2),
        )
    elif mode > 1:
        case.floor = entropies[int(rng.uniform(0.3, 1) * len(entropies))] - 1e-4
    if mode == 3:
        case.weight, case.profits = 0, -rng.integers(1, 20, n).astype(float)
    return case


def assert_solves(case, values=None, **options):
    values = case.brute_force() if values is None else values
    results = case.solve(**options)
    termination = str(results.solver.termination_condition)
    if not values or max(values.values()) == np.inf:
        assert termination == ("unbounded" if values else "infeasible")
        return results
    best = sorted(values.values(), reverse=True)[: options.get("solutions", 1)]
    assert termination == "optimal"
    np.testing.assert_allclose([entry.objective for entry in results.pool], best, 0, 1.1e-6)
    for entry in results.pool:
        assert abs(values[tuple(entry.selected)] - entry.objective) < 1e-6
    assert best[0] - 1e-7 <= results.problem.upper_bound <= best[0] + 1.1e-6
    return results


def assert_tree_is_sound(tree, values, cutoff):
    """No fixing cuts off a subset above the cutoff, and no bound lies below one."""
    better = {subset for subset, value in values.items() if value > cutoff + 1e-7}
    pending = [(0, better)] if values else []
    while pending:
        node, subsets = pending.pop()
        data = tree.nodes[node]
        for subset in subsets:
            assert set(data["fixed_in"]) <= set(subset) and not set(data["fixed_out"]) & set(subset)
            assert values[subset] <= data["bound"] + 1e-7
        assert not (subsets and data["status"] in ("pruned", "infeasible"))
        for _, child, edge in tree.out_edges(node, data=True):
            measure = len if edge["kind"] == "size" else lambda subset, j=edge["label"]: j in subset
            pending.append((child, {s for s in subsets if measure(s) == edge["value"]}))
