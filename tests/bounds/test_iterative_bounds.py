"""What the linx, linx-minus-chain and factorisation bounds all promise."""

import itertools
import math
from functools import partial

import numpy as np
import pytest

from pyomo_mersp.bounds.descent import restricted
from pyomo_mersp.bounds.factorisation import factorisation_bound
from pyomo_mersp.bounds.linx import relaxation
from pyomo_mersp.bounds.linx.relaxation import linx_bound, linx_minus_chain_bound
from pyomo_mersp.errors import InputError, OptionError
from pyomo_mersp.problem.arrays import schur_complement
from tests.bounds.extra_support import FAMILIES, assert_valid, awkward_covariance, exact_values
from tests.support import random_covariance

pytestmark = pytest.mark.filterwarnings("error")

BOUNDS = {
    "linx ordinary": partial(linx_bound, scaling="ordinary"),
    "linx general": partial(linx_bound, scaling="general"),
    "linx double": linx_bound,
    "factorisation original": partial(factorisation_bound, complement=False),
    "factorisation complementary": partial(factorisation_bound, complement=True),
    "factorisation both": factorisation_bound,
    "chain general": partial(linx_minus_chain_bound, scaling="general"),
    "chain double": linx_minus_chain_bound,
}
every_bound = pytest.mark.parametrize("name", BOUNDS)


def seeded(*words):
    return np.random.default_rng(list(" ".join(words).encode()))


def pair(rng, n, name, family="regular"):
    c1 = awkward_covariance(rng, n, family)
    if name.startswith("chain"):
        return c1, awkward_covariance(rng, n, family if family != "low rank" else "regular")
    return c1, np.diag(np.exp(rng.normal(size=n)))


def stop_after(polls):
    count = itertools.count()
    return lambda: next(count) >= polls


@every_bound
@pytest.mark.parametrize("family", FAMILIES)
def test_value_and_plane_are_valid_at_every_size(name, family):
    rng = seeded(name, family)
    for spread in (0, 1, 100):
        c1, c2 = pair(rng, 6, name, family)
        linear = spread * rng.normal(size=6)
        for size in range(7):
            bound = BOUNDS[name](c1, c2, size, linear=linear, max_iterations=25)
            assert_valid(bound, exact_values(c1, c2, size, linear), size)
            assert math.isfinite(bound.value) or (name[:5], family) == ("chain", "duplicates")


@every_bound
@pytest.mark.parametrize("family", ["regular", "smooth"])
def test_is_valid_and_no_worse_wherever_it_is_stopped(name, family, monkeypatch):
    monkeypatch.setattr(relaxation, "CUBES_PER_POLL", 1)
    c1, c2 = pair(seeded(name, family), 6, name, family)
    values = exact_values(c1, c2, 3)
    run = partial(BOUNDS[name], c1, c2, 3, max_iterations=8)
    full = run()
    previous = math.inf
    for polls in itertools.count():
        bound = run(should_stop=stop_after(polls))
        assert_valid(bound, values, 3)
        assert bound.value <= previous
        assert (bound.value == math.inf) == (bound.slopes is None) >= (polls == 0)
        previous = bound.value
        if bound.parameters["factorisations"] == full.parameters["factorisations"]:
            break
    assert polls > 1
    assert previous == full.value
    for iterations in range(8):
        assert_valid(run(max_iterations=iterations), values, 3)


@every_bound
def test_is_exact_where_there_is_no_choice(name):
    c1, c2 = pair(seeded(name), 5, name)
    for n, size in ((5, 0), (5, 5), (1, 0), (1, 1), (0, 0)):
        (value,) = exact_values(c1[:n, :n], c2[:n, :n], size).values()
        assert BOUNDS[name](c1[:n, :n], c2[:n, :n], size).value == pytest.approx(value, abs=1e-9)


@every_bound
def test_recovers_from_poor_warm_starts(name):
    rng = seeded(name)
    c1, c2 = pair(rng, 7, name)
    values, cold = exact_values(c1, c2, 3), BOUNDS[name](c1, c2, 3)
    for start in (
        BOUNDS[name](*pair(rng, 7, name, "wild units"), 6).parameters,
        {"x": np.zeros(7), "chain": np.full(7, 50.0), "ranks": np.zeros((7, 2))},
        {"x": np.ones(7), "scaling": rng.normal(scale=1e4, size=(7, 2))},
        {"x": rng.normal(scale=9, size=7), "scaling": rng.normal(size=(7, 2))},
        {"x": np.full(7, np.nan), "ranks": rng.normal(size=(7, 3)), "ranks_weights": -np.ones(7)},
    ):
        bound = BOUNDS[name](c1, c2, 3, start=start)
        assert_valid(bound, values, 3)
        assert bound.value == pytest.approx(cold.value, abs=3e-3)


@every_bound
def test_a_parents_parameters_start_its_children_validly_and_sooner(name):
    rng = seeded(name)
    c1, c2 = pair(rng, 9, name)
    parent = BOUNDS[name](c1, c2, 4)
    warm_steps = cold_steps = 0
    for j, chosen in itertools.product(range(0, 9, 2), (False, True)):
        rest = np.delete(np.arange(9), j)
        child = [schur_complement(c, rest, [j] * chosen) for c in (c1, c2)]
        run = partial(BOUNDS[name], *child, 4 - chosen, tolerance=1e-3)
        warm, cold = run(start=restricted(parent.parameters, rest)), run()
        assert_valid(warm, exact_values(*child, 4 - chosen), 4 - chosen)
        assert warm.value == pytest.approx(cold.value, abs=3e-3)
        warm_steps += warm.parameters["iterations"]
        cold_steps += cold.parameters["iterations"]
    assert warm_steps < cold_steps


@every_bound
def test_a_target_ends_the_run_early_without_missing_it(name):
    c1, c2 = pair(seeded(name), 16, name)
    full = BOUNDS[name](c1, c2, 7)
    for offset in (1.0, 0.01, -1.0):
        bound = BOUNDS[name](c1, c2, 7, target=full.value + offset)
        assert (bound.value <= full.value + offset) == (offset > 0)
        assert bound.parameters["factorisations"] < full.parameters["factorisations"]


@every_bound
def test_units_shared_by_both_matrices_change_nothing(name):
    rng = seeded(name)
    c1, c2 = pair(rng, 9, name)
    units = np.outer(*[10.0 ** rng.uniform(-6, 6, 9)] * 2)
    expected = BOUNDS[name](c1, c2, 4).value
    assert BOUNDS[name](c1 * units, c2 * units, 4).value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["linx double", "chain double", "factorisation both"])
def test_units_of_c1_are_the_same_as_a_linear_term(name):
    rng = seeded(name)
    c1, c2 = pair(rng, 9, name)
    units = 10.0 ** rng.uniform(-6, 6, 9)
    moved = BOUNDS[name](c1 * np.outer(units, units), c2, 4, linear=-2 * np.log(units))
    assert moved.value == pytest.approx(BOUNDS[name](c1, c2, 4).value, abs=1e-6)


@every_bound
def test_the_rounding_allowance_grows_with_the_condition_number(name):
    excess = []
    for nugget in (1e-2, 1e-6, 1e-10):
        c1 = np.ones((4, 4)) + nugget * np.eye(4)
        (value,) = exact_values(c1, np.eye(4), 4).values()
        excess.append(BOUNDS[name](c1, np.eye(4), 4).value - value)
    assert 0 < 100 * excess[0] < excess[1] < excess[2] / 100 < 1e-4


@every_bound
@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"linear": [1.0, 2.0]}, InputError),
        ({"linear": [1.0, np.nan, 2.0]}, InputError),
        ({"start": {"x": np.ones(4)}}, InputError),
        ({"tolerance": -1}, OptionError),
        ({"max_iterations": 2.5}, OptionError),
        ({"target": "low"}, OptionError),
    ],
)
def test_unusable_options_are_named(name, options, error):
    with pytest.raises(error, match=next(iter(options))):
        BOUNDS[name](np.eye(3), np.eye(3), 1, **options)


@pytest.mark.parametrize("bound", [linx_bound, factorisation_bound])
def test_the_bounds_for_mesp_refuse_any_other_c2(bound):
    for c2 in (random_covariance(seeded("c2"), 3), np.diag([1.0, 0, 1])):
        with pytest.raises(InputError, match="positive diagonal c2"):
            bound(np.eye(3), c2, 1)
