"""Each example runs as it stands, and a small case of it agrees with brute force."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

from examples import (
    budget_and_spacing,
    cheapest_network,
    extend_network,
    facility_location,
    planning_experiments,
    several_instruments,
    surviving_a_failure,
    two_seasons,
)
from pyomo_mersp.data import demo_network
from tests.support import mersp_pair, subset_values

NETWORK = demo_network()
SITES = NETWORK.candidates
COSTS = np.array([NETWORK.costs[site] for site in SITES])
POINTS = [NETWORK.coordinates[site] for site in SITES]


def entropies(size, covariance=NETWORK.covariance):
    return subset_values(*mersp_pair(covariance, len(SITES)), size)


def optimum(model):
    pyo.assert_optimal_termination(pyo.SolverFactory("mersp_bb").solve(model))
    return pytest.approx(pyo.value(next(model.component_data_objects(pyo.Objective))), abs=1e-6)


@pytest.mark.parametrize(
    "example",
    [
        budget_and_spacing,
        cheapest_network,
        extend_network,
        facility_location,
        several_instruments,
        surviving_a_failure,
        two_seasons,
    ],
)
def test_example_runs_and_names_stations(example, capsys):
    example.main()
    printed = capsys.readouterr().out
    assert sum(site in printed for site in SITES) >= 4


def test_budget_and_spacing():
    expected = max(
        entropy
        for subset, entropy in entropies(4).items()
        if len({NETWORK.regions[SITES[i]] for i in subset}) == 4
        and COSTS[list(subset)].sum() <= 45
        and all(math.dist(POINTS[i], POINTS[j]) >= 40 for i, j in itertools.combinations(subset, 2))
    )
    assert optimum(budget_and_spacing.build_model(size=4, budget=45, spacing_km=40)) == expected


def test_extend_network():
    b, b_t = mersp_pair(NETWORK.covariance, len(SITES))
    existing = [SITES.index(site) for site in extend_network.EXISTING]
    others = sorted(set(range(len(SITES))) - set(existing))
    blocks = (np.ix_(*[existing + list(new)] * 2) for new in itertools.combinations(others, 2))
    expected = max(np.linalg.slogdet(b[s])[1] - np.linalg.slogdet(b_t[s])[1] for s in blocks)
    assert optimum(extend_network.build_model(additions=2)) == expected


def test_cheapest_network():
    expected = min(
        COSTS[list(subset)].sum()
        for size in range(1, 5)
        for subset, entropy in entropies(size).items()
        if entropy >= 2.5
    )
    assert expected <= np.sort(COSTS)[:5].sum(), "a larger subset might be cheaper"
    assert optimum(cheapest_network.build_model(required_entropy=2.5)) == expected


def test_facility_location():
    km = np.linalg.norm(facility_location.CUSTOMERS_KM[:, None] - POINTS, axis=2)
    expected = max(v - 0.01 * km[:, s].min(axis=1).sum() for s, v in entropies(3).items())
    assert optimum(facility_location.build_model(size=3)) == expected


def test_two_seasons():
    summer, winter = (
        entropies(3, two_seasons.seasonal_covariance(NETWORK, season))
        for season in two_seasons.REACH_KM
    )
    expected = max(min(summer[subset], winter[subset]) for subset in summer)
    assert optimum(two_seasons.build_model(size=3)) == expected


def test_surviving_a_failure():
    left = {subset: value for subset, value in entropies(3).items() if max(subset) < 9}
    subsets = itertools.combinations(range(9), 4)
    best = max(min(left[rest] for rest in itertools.combinations(s, 3)) for s in subsets)
    assert optimum(surviving_a_failure.build_model(size=4, candidates=9)) == best


def test_several_instruments():
    m = several_instruments.build_model(stations=2)
    value = m.readings.instance.value
    pairs = itertools.combinations(range(len(SITES)), 2)
    assert optimum(m) == max(value([3 * i + k for i in pair for k in range(3)]) for pair in pairs)


def test_planning_experiments(capsys, monkeypatch):
    monkeypatch.setattr(planning_experiments, "BATCHES", planning_experiments.BATCHES[::3])
    planning_experiments.main()
    matrices = [planning_experiments.information(batch) for batch in planning_experiments.BATCHES]
    counts = np.indices([4] * 4).reshape(4, -1).T  # each takes 0.75 of the 8 hours
    best = np.linalg.slogdet(np.tensordot(counts[counts.sum(axis=1) == 10], matrices, 1))[1].max()
    assert capsys.readouterr().out.endswith(f"{best:.3f}\n")
