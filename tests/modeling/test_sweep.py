import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_mersp import MERSP, size_sweep
from pyomo_mersp.errors import InputError, OptionError
from pyomo_mersp.search import solve as search
from tests.modeling.plugin_support import COVARIANCE, TARGETS, N, best, hard_model, small_model


def test_every_size_agrees_with_brute_force_and_the_model_is_unchanged():
    m = small_model(3)
    entries = size_sweep(m, range(N, -1, -1))
    assert [entry.size for entry in entries] == list(range(N, -1, -1))
    for entry in entries:
        subset, entropy = best(entry.size)
        assert (entry.status, entry.selected) == ("optimal", subset)
        assert entry.objective == entry.entropy == pytest.approx(entropy, abs=1e-9)
        assert entry.objective <= entry.bound <= entropy + 2e-6
    assert all(variable.value is None for variable in m.sites.x.values())
    assert m.sites.cardinality.active and m.sites.cardinality.ub == 3


def test_side_constraints_hold_at_every_size():
    m = small_model(1)
    m.sites.x[0].fix(1)
    m.sites.x[1].fix(1)
    m.apart = pyo.Constraint(expr=m.sites.x[2] + m.sites.x[3] + m.sites.x[4] <= 1)
    m.few = pyo.Constraint(expr=sum(m.sites.x.values()) <= 7)
    m.goal.set_value(-m.sites.entropy)
    m.goal.sense = pyo.minimize
    for entry in size_sweep(m, range(N + 1)):
        if 2 <= entry.size <= 6:
            subset, entropy = best(
                entry.size, allowed=lambda s: s[:2] == (0, 1) and len({2, 3, 4} & set(s)) <= 1
            )
            assert (entry.selected, entry.objective) == (subset, pytest.approx(-entropy))
        else:
            assert (entry.status, entry.objective, entry.bound) == ("infeasible", None, math.inf)


def test_each_size_starts_from_its_neighbours_optimum(monkeypatch):
    starts, solve = [], search.solve

    def spy(program, settings, warm_starts):
        starts.append([np.flatnonzero(start).tolist() for start in warm_starts])
        return solve(program, settings, warm_starts)

    monkeypatch.setattr(search, "solve", spy)
    size_sweep(small_model(), [4, 2, 3, 2])
    assert starts == [[], [best(2)[0]], [best(3)[0]]]


def test_one_of_several_blocks_is_swept():
    m = small_model(2)
    m.more = MERSP(covariance=COVARIANCE, targets=TARGETS, size=1)
    m.goal.expr += m.more.entropy
    with pytest.raises(InputError, match=r"block=.*sites, more"):
        size_sweep(m, [3])
    (entry,) = size_sweep(m, [3], block=m.more)
    assert entry.selected == {"sites": best(2)[0], "more": best(3)[0]}
    entry.pool[0].load()
    assert m.more.selected() == best(3)[0]


def test_limits_apply_to_each_size_and_an_interruption_ends_the_sweep():
    limited = size_sweep(hard_model(), [30, 31], node_limit=2)
    assert [(entry.status, len(entry.selected)) for entry in limited] == [
        ("node_limit", 30),
        ("node_limit", 31),
    ]
    stopped = size_sweep(hard_model(), [30, 31], callback=lambda progress: True)
    assert [entry.status for entry in stopped] == ["interrupted"] * 2
    assert (stopped[1].objective, stopped[1].bound) == (None, math.inf)


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="out of range"):
        size_sweep(small_model(), [1, N + 1])
    with pytest.raises(InputError, match="list or range"):
        size_sweep(small_model(), 3)
    with pytest.raises(OptionError, match="checkpoint"):
        size_sweep(small_model(), [1], checkpoint="sweep.json")
