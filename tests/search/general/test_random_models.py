from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_mersp.bounds.block.relaxation import block_bound
from pyomo_mersp.search.general import decomposition, heavy_planes, nodes, workspace
from tests.search.general.random_models import brute_force, draw, pyomo_model

SEEDS = range(360)


def check(seed, **options):
    """Compare mersp_bb with brute force, and return the termination condition."""
    drawn = draw(seed)
    values = brute_force(drawn)
    model, columns = pyomo_model(drawn)
    results = pyo.SolverFactory("mersp_bb").solve(model, options={"threads": 1, **options})
    condition = str(results.solver.termination_condition)
    expected = sorted(values.values(), reverse=True)[: options.get("solutions", 1)]
    if not expected or expected[0] == np.inf:
        assert condition == ("unbounded" if expected else "infeasible"), seed
        return condition
    assert condition == "optimal", seed
    found = [drawn.sign * entry.objective for entry in results.pool]
    assert found == pytest.approx(expected, abs=2e-6), seed
    bound = results.problem.upper_bound if drawn.sign > 0 else -results.problem.lower_bound
    assert expected[0] - 1e-7 <= bound <= expected[0] + 2e-6, seed
    assert drawn.sign * results.statistics["root_bound"] >= expected[0] - 1e-7, seed
    assert drawn.sign * pyo.value(model.goal) == pytest.approx(found[0], abs=1e-7), seed
    x = tuple(round(pyo.value(column)) for column in columns[: drawn.x_count])
    assert values[x] == pytest.approx(found[0], abs=1e-6), seed
    for row in model.component_data_objects(pyo.Constraint, active=True):
        assert min(row.lslack(), row.uslack()) >= -1e-7, (seed, row.name)
    return condition


PATHS = ["default", "relaxation", "enumeration", "lp", "block", "families", "unpresolved"]


def force(monkeypatch, path):
    """On small models the heuristics find the optimum, which would hide an invalid bound."""
    if path == "default":
        return
    monkeypatch.setattr(nodes.NodeSolver, "try_subset", lambda *_: None)
    monkeypatch.setattr(nodes.NodeSolver, "_improve", lambda *_: False)
    if path in ("relaxation", "enumeration"):
        budget = 0 if path == "relaxation" else 1e9
        monkeypatch.setattr(workspace.Workspace, "enumeration_budget", budget)
    if path in ("lp", "block"):
        monkeypatch.setattr(workspace, "MAX_VARIABLES", 3)
    if path == "block":
        methods = heavy_planes._methods
        monkeypatch.setattr(heavy_planes, "_methods", lambda bound, *_: methods(bound, 1.0, 1.0))
        monkeypatch.setitem(block_bound.__kwdefaults__, "cluster_size", 3)
    if path == "families":
        monkeypatch.setattr(decomposition, "FEW_SUBSETS", 0)


@pytest.mark.parametrize("path", PATHS)
def test_agrees_with_brute_force(path, monkeypatch):
    force(monkeypatch, path)
    advance = workspace.Workspace.advance

    def advance_within_the_box(self, *limits):
        """Only there is the relaxation concave, and its tangent a bound."""
        more = advance(self, *limits)
        for *_, node in self.open_nodes():
            assert (abs(node.hint.levels - 0.5) < 0.5 + 1e-12).all()
        return more

    monkeypatch.setattr(workspace.Workspace, "advance", advance_within_the_box)
    seeds = SEEDS[PATHS.index(path) :: len(PATHS)]
    presolve = path != "unpresolved"
    outcomes = Counter(
        check(seed, solutions=(1, 1, 4)[k % 3], presolve=presolve) for k, seed in enumerate(seeds)
    )
    assert {"optimal", "infeasible"} <= set(outcomes)
    assert outcomes["optimal"] > len(seeds) / 2
