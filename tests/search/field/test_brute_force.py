import numpy as np
import pytest

from pyomo_mersp.bounds.field import FieldFunction, plain_plane
from pyomo_mersp.problem import field, modes
from pyomo_mersp.search.field.pricing import Pricing
from pyomo_mersp.search.field.subsets import Subsets
from tests.search.field.support import random_case, shrink_limits, solve


@pytest.mark.parametrize("seed", range(60))
def test_every_plane_is_above_every_subset(monkeypatch, seed):
    shrink_limits(monkeypatch)
    monkeypatch.setattr(modes, "MOST_PIVOTS", [3, 200][seed % 2])
    case, rng = random_case(seed, rules=False), np.random.default_rng(seed)
    instance = case.model.sites.instance
    function, planes = FieldFunction(modes.Modes(instance)), [plain_plane(instance)]
    best = np.array(max(filter(None, case.values), key=case.values.get))
    points = [(rng.permutation(12)[:k], rng.uniform(0.01, 1, k)) for k in (1, 5, 12)]
    for members, x in [*points, (best, np.ones(len(best)))]:
        function.restrict(members, x)
        tangent = function.tangent(x)
        planes.append((tangent.constant, function.slopes(tangent, np.arange(12))))
    sign = -1 if instance.is_variance else 1
    for intercept, slopes in planes:
        for subset, value in case.values.items():
            bound = sign * instance.measured(intercept + slopes[list(subset)].sum())
            assert bound >= value - 1e-11 * (abs(value) + abs(instance.measured(0.0)))


@pytest.mark.parametrize("seed", range(60))
def test_the_best_subsets_are_proven(monkeypatch, seed):
    shrink_limits(monkeypatch)
    if seed % 5:  # so that a bound which is too low loses the optimum
        monkeypatch.setattr(Subsets, "improve", lambda *_: False)
    if stored := seed % 7 < 2:
        monkeypatch.setattr(field, "MAX_VARIABLES", 100)
    case, wanted = random_case(seed, stored=stored), [1, 1, 1, 4][seed % 4]
    results = solve(case.model, solutions=wanted)
    best = sorted(case.objectives.values(), reverse=True)[:wanted]
    assert results.solver.termination_condition == ("optimal" if best else "infeasible")
    found = [case.objectives[tuple(entry.selected)] for entry in results.pool]
    assert found == pytest.approx(best, rel=1e-6, abs=2e-6)
    assert [entry.objective for entry in results.pool] == pytest.approx(found, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("seed", range(60, 100))
def test_the_bound_holds_where_too_many_survive(monkeypatch, seed):
    shrink_limits(monkeypatch, survivors=0)
    case, planes, next_plane = random_case(seed), [], Pricing.next_plane

    def recorded(pricing, alive, tolerance):
        planes.append((pricing._rules, alive, next_plane(pricing, alive, tolerance)))
        return planes[-1][-1]

    monkeypatch.setattr(Pricing, "next_plane", recorded)
    results = solve(case.model)
    for rules, alive, (intercept, slopes) in planes:
        dense = np.full(12, np.inf)
        dense[alive], dense[rules.fixed] = slopes, 0
        for subset, objective in case.objectives.items():
            bound = rules.block.weight * (intercept + dense[list(subset)].sum())
            assert bound + rules.block.constant >= objective - 1e-10 * abs(objective)
    assert "fault" not in results.solver.message
    assert all(tuple(entry.selected) in case.objectives for entry in results.pool)
    if case.objectives:
        best = max(case.objectives.values())
        assert results.problem.upper_bound >= best - 1e-9 * abs(best)
