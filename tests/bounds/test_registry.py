"""A bound that is registered once reaches everything that uses bounds. This file is its module."""

import json

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_mersp import MESP, upper_bound
from pyomo_mersp.bounds import registry
from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.bounds.descent import linear_term
from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.cli import main
from pyomo_mersp.problem.criterion import CRITERIA
from pyomo_mersp.problem.pair import log_variance_ratios

CALLS = []


def toy_bound(c1, c2, size, linear=None, start=None, target=None, should_stop=None, tolerance=0):
    """Hadamard's inequality, for a diagonal c2."""
    n = len(c1)
    CALLS.append(n)
    plane = Plane(1e-9, log_variance_ratios(c1, c2) + linear_term(linear, n))
    return Bound(plane.maximum(size), np.full(n, size / n), *plane)


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    toy = registry.Method(
        "toy", __name__, lambda criterion, _: criterion.single, 99, lambda _: 1e-9
    )
    monkeypatch.setitem(registry.METHODS, "toy", toy)
    CALLS.clear()


def test_reaches_upper_bound():
    assert upper_bound(np.diag([1.0, 2, 3]), None, 2, "toy").value == pytest.approx(np.log(6))


def test_reaches_the_command_line(tmp_path, capsys):
    np.save(tmp_path / "c.npy", np.diag([1.0, 2, 3]))
    words = ["bounds", str(tmp_path / "c.npy"), "--mesp", "--size", "2", "--json"]
    for chosen in ([], ["--bound", "toy"]):
        assert main(words + chosen) == 0
        row = json.loads(capsys.readouterr().out)["bounds"][-1]
        assert (row["name"], row["value"]) == ("toy", pytest.approx(np.log(6)))
    assert main([*words, "--bound", "tyo"]) == 2
    assert "'toy', not 'tyo'" in capsys.readouterr().err


def test_searches_get_only_the_bounds_that_apply():
    def names(kind, regime, order):
        return {method.name for method in registry.search_methods(CRITERIA[kind], regime, order)}

    assert {"toy", "linx"} <= names("MESP", "regular", 99)
    assert "toy" not in names("MESP", "regular", 100) | names("MERSP", "regular", 5)
    assert "linx_minus_chain" in names("MEDP", "regular", 5) - names("MEDP", "singular", 5)
    assert names("TargetVariance", "regular", 5) == {"rank", "block"}


def assert_toy_serves(blocks, n, size, monkeypatch):
    """It is called, and the optimum is the one found with no bound from the registry."""
    optima = []
    for methods in ({"toy": registry.METHODS["toy"]}, {}):
        monkeypatch.setattr(registry, "METHODS", methods)
        m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
        m.parts = pyo.Block(range(blocks))
        for part in m.parts.values():
            part.sites = MESP(covariance=np.corrcoef(rng.normal(size=(n, n + 12))), size=size)
        m.goal = pyo.Objective(
            expr=sum(p.sites.entropy for p in m.parts.values()), sense="maximize"
        )
        if blocks > 1:
            m.apart = pyo.Constraint(
                range(n), rule=lambda m, j: sum(p.sites.x[j] for p in m.parts.values()) <= 1
            )
        results = pyo.SolverFactory("mersp_bb").solve(m, options={"threads": 1})
        assert pyo.check_optimal_termination(results)
        optima.append(results.problem.lower_bound)
    assert CALLS
    assert optima[0] == pytest.approx(optima[1], abs=2e-6)


def test_reaches_the_search_of_one_block(monkeypatch):
    assert_toy_serves(1, 28, 12, monkeypatch)


def test_reaches_the_general_search(monkeypatch):
    assert_toy_serves(2, 14, 5, monkeypatch)
