"""Compiled code checks no index, so these tests fence in every area that it writes to."""

import numpy as np
import pytest

from pyomo_mersp.search.single_block import workspace
from pyomo_mersp.search.single_block.heuristic import Heuristic
from pyomo_mersp.search.single_block.kernel.scratch import GUARDS
from tests.search.single_block.support import (
    KINDS,
    every_path,
    force,
    generators,
    plain_case,
    with_side_terms,
)

MARK, FENCE_BYTES = 0xA5, 4096


class Fences(list):
    """(name, bytes) for each stretch of memory that must keep its mark."""

    def around(self, arrays):
        return type(arrays)(*(self._moved(*item) for item in arrays._asdict().items()))

    def _moved(self, name, array):
        raw = np.full(array.nbytes + 2 * FENCE_BYTES, MARK, np.uint8)
        inside = raw[FENCE_BYTES:-FENCE_BYTES].view(array.dtype).reshape(array.shape)
        inside[...] = array
        self += [(name, raw[:FENCE_BYTES]), (name, raw[-FENCE_BYTES:])]
        for guard in GUARDS if name == "scratch" else ():
            inside[guard].view(np.uint8)[:] = MARK
            self.append((f"scratch vector {guard}", inside[guard].view(np.uint8)))
        return inside

    def broken(self):
        return {name for name, fence in self if (fence != MARK).any()}


@pytest.fixture
def fences(monkeypatch):
    fences = Fences()
    for owner in (workspace, Heuristic):
        allocate = owner._allocate
        monkeypatch.setattr(owner, "_allocate", lambda *a, f=allocate: fences.around(f(*a)))
    return fences


@every_path
def test_nothing_is_written_outside_its_area(monkeypatch, fences, path):
    if path != "adaptive":
        force(monkeypatch, path)
    for seed, rng in enumerate(generators(18, "fences", path)):
        case = plain_case(rng, KINDS[seed % 3], (8, 7, 9, 16, 24, 3)[seed // 3])
        (with_side_terms(rng, case) if case.n < 10 and seed % 2 else case).solve(solutions=3)
    assert fences and not fences.broken()


def test_an_area_that_is_too_small_is_noticed(monkeypatch, fences):
    force(monkeypatch, "hnlp")
    allocate = workspace._allocate

    def with_narrow_scratch(*arguments):
        arrays = allocate(*arguments)
        return arrays._replace(scratch=fences._moved("scratch", np.zeros((GUARDS[-1] + 1, 8))))

    monkeypatch.setattr(workspace, "_allocate", with_narrow_scratch)
    plain_case(np.random.default_rng(0), "MERSP", 12).solve(node_limit=1)
    assert any(name.startswith("scratch vector") for name in fences.broken())
