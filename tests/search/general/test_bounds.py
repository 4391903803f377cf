"""Each bound of a node against every subset below it."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_mersp import MERSP, MESP
from pyomo_mersp.modeling.reading.reader import read_model
from pyomo_mersp.search.explorer import FREE, IN, OUT
from pyomo_mersp.search.general.entropy_bounds import EntropyBounds
from pyomo_mersp.search.general.hnlp_planes import HnlpEstimate
from pyomo_mersp.search.general.model import GeneralModel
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
def test_planes_and_deletion_bounds_hold_for_every_size_and_both_directions(flavour):
    checked = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        m = pyo.ConcreteModel()
        m.sites = block_of(flavour, rng)
        m.between = pyo.Constraint(expr=(-100, m.sites.entropy, 100))
        layout = GeneralModel(read_model(m).program)
        state = rng.choice([IN, OUT, FREE], N, p=[0.15, 0.1, 0.75])
        instance = layout.program.selections[0].instance
        for side in EntropyBounds(layout).reduce(state):
            x = np.array(list(itertools.product((0, 1), repeat=len(side.sites))))
            values = [instance.value([*np.flatnonzero(state == IN), *side.sites[r > 0]]) for r in x]
            feasible = np.isfinite(values)
            x, values = x[feasible], side.side.direction * np.array(values)[feasible]
            lost = (side.losses * (1 - x)).max(axis=1, initial=0)
            assert (values <= side.base + side.margin + x @ side.linear + side.top - lost).all()
            for complement, corner in itertools.product((False, True), repeat=2):
                point = rng.uniform(size=len(side.sites))
                intercept, slopes = HnlpEstimate(side, complement).plane(
                    point.round() if corner else point
                )
                assert (values <= intercept + x @ slopes).all(), seed
                checked += len(values)
    assert checked > 500
