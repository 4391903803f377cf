"""Each bound of a node against every subset below it."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_mersp import MERSP, MESP
from pyomo_mersp.modeling.reading.reader import read_model
from pyomo_mersp.search.explorer import FREE, IN, OUT, Subproblem
from pyomo_mersp.search.general.cut_pool import CutPool
from pyomo_mersp.search.general.entropy_bounds import EntropyBounds
from pyomo_mersp.search.general.master import Master
from pyomo_mersp.search.general.workspace import Start, Workspace
from pyomo_mersp.search.rest.model import GeneralModel
from tests.search.general.random_models import random_block

N = 7


def block_of(flavour, rng):
    if flavour in ("regular", "duplicate"):
        return random_block(rng, N, singular=flavour == "duplicate").component()
    if flavour == "low rank":
        factor = rng.normal(size=(N, 4))
        return MESP(covariance=factor @ factor.T, size=None)
    points = rng.uniform(size=N + 2)
    smooth = np.exp(-((points[:, None] - points) ** 2)) + 2e-8 * np.eye(N + 2)
    return MERSP(covariance=smooth, targets=[N, N + 1], size=None)


@pytest.mark.parametrize("flavour", ["regular", "duplicate", "low rank", "ill-conditioned"])
def test_planes_hold_for_every_size_and_both_directions(flavour):
    checked = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        m = pyo.ConcreteModel()
        m.sites = block_of(flavour, rng)
        m.sites.cardinality.deactivate()
        m.between = pyo.Constraint(expr=(-100, m.sites.entropy, 100))
        master = Master(GeneralModel(read_model(m).program))
        state = rng.choice([IN, OUT, FREE], N, p=[0.15, 0.1, 0.75])
        x = np.array(list(itertools.product((0, 1), repeat=N)))
        x = x[((x == state) | (state == FREE)).all(axis=1)]
        values = np.array([m.sites.instance.value(np.flatnonzero(row)) for row in x])
        x, values = x[np.isfinite(values)], values[np.isfinite(values)]
        bounds, workspace = EntropyBounds(master).at(state), Workspace(master, CutPool(master))
        for threshold in -np.inf, np.inf:  # the second stops the ascent at its start
            start = Start(rng.uniform(size=N).round(seed % 2))
            workspace.load(state, bounds, Subproblem(b"", np.inf, hint=start), record=False)
            for bound, plane in zip(bounds, workspace.probe(threshold)[1], strict=True):
                if bound is not None and plane is not None:
                    signed, plain = bound.entropy.direction * values, bound.plain_plane()
                    assert (signed <= plane.intercept + x @ plane.slopes).all(), seed
                    assert (signed <= plain.intercept + x[:, bound.sites] @ plain.slopes).all()
                    checked += len(values)
    assert checked > 300
