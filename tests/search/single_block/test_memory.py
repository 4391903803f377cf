"""Compiled code checks no index, so these tests fence in every area that it writes to."""

import numpy as np
import pytest

from pyomo_mersp.bounds.rank import memory as rank_memory
from pyomo_mersp.bounds.rank.relaxation import rank_bound
from pyomo_mersp.search.core import allocation
from pyomo_mersp.search.core.scratch import GUARDS
from pyomo_mersp.search.single_block import workspace
from pyomo_mersp.search.single_block.heuristic import Heuristic
from pyomo_mersp.search.single_block.race import Race
from tests.search.single_block.support import (
    KINDS,
    Case,
    every_path,
    force,
    generators,
    plain_case,
    with_side_terms,
)
from tests.support import random_covariance

MARK, FENCE_BYTES = 0xA5, 4096


class Fences(list):
    """(name, bytes) for each stretch of memory that must keep its mark."""

    def around(self, arrays):
        return type(arrays)(*(self._moved(*item) for item in arrays._asdict().items()))

    def _moved(self, name, array):
        if isinstance(array, tuple):
            return self.around(array)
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
    for owner, name in (workspace, "allocate"), (Heuristic, "_allocate"):
        allocate = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, f=allocate: fences.around(f(*a)))
    return fences


@every_path
def test_nothing_is_written_outside_its_area(monkeypatch, fences, path):
    if path != "adaptive":
        force(monkeypatch, path)
    for seed, rng in enumerate(generators(18, "fences", path)):
        case = plain_case(rng, KINDS[seed % 3], (8, 7, 9, 16, 24, 3)[seed // 3])
        (with_side_terms(rng, case) if case.n < 10 and seed % 2 else case).solve(solutions=3)
    assert fences and not fences.broken()


@pytest.mark.parametrize("n", [1, 2, 33, 257])
def test_nor_with_many_rows_in_a_small_arena(monkeypatch, fences, n):
    monkeypatch.setattr(allocation, "ARENA_DOUBLES", 500_000)
    monkeypatch.setattr(Race, "runners", lambda *_: [])
    rng = np.random.default_rng(n)
    for kind, size in zip(KINDS, (n // 2, min(n, 3), max(n - 3, 1)), strict=True):
        matrices = random_covariance(rng, n + 2 * (kind == "MERSP")), random_covariance(rng, n)
        rows = [(None, rng.uniform(size=n), 0.6 * size + 1) for _ in range(min(n, 50))]
        Case(kind, n, matrices, size, rows=rows).solve(node_limit=10)
    assert fences and not fences.broken()


def test_nor_by_the_rank_bound(monkeypatch, fences):
    allocate = rank_memory.allocate
    monkeypatch.setattr(rank_memory, "allocate", lambda *a: fences.around(allocate(*a)))
    for n, rng in zip((2, 3, 8, 33), generators(4, "rank"), strict=True):
        pair, rows = plain_case(rng, "MEDP", n).matrices, rng.uniform(size=(n % 4, n))
        rank_bound(*pair, n // 2, rows=(rows, 0.4 * rows.sum(axis=1)))
    assert fences and not fences.broken()


def test_an_area_that_is_too_small_is_noticed(monkeypatch, fences):
    force(monkeypatch, "hnlp")
    allocate = workspace.allocate

    def with_narrow_scratch(*arguments):
        arrays = allocate(*arguments)
        return arrays._replace(scratch=fences._moved("scratch", np.zeros((GUARDS[-1] + 1, 8))))

    monkeypatch.setattr(workspace, "allocate", with_narrow_scratch)
    plain_case(np.random.default_rng(0), "MERSP", 12).solve(node_limit=1)
    assert any(name.startswith("scratch vector") for name in fences.broken())
