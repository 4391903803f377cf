import itertools

import numpy as np
import pytest

from pyomo_mersp.bounds.plane import Plane


@pytest.mark.parametrize("size", range(1, 6))
def test_maxima_and_fixings_match_enumeration(size):
    plane = Plane(0.5, np.random.default_rng(size).integers(-3, 4, 6).astype(float))
    members = np.array([np.isin(range(6), s) for s in itertools.combinations(range(6), size)])
    values = plane.intercept + members @ plane.slopes
    assert plane.maximum(size) == values.max()
    if_in, if_out = plane.branches(size)
    assert if_in.tolist() == [values[column].max() for column in members.T]
    assert if_out.tolist() == [values[~column].max() for column in members.T]
    assert plane.given(np.arange(1), np.arange(1, 6)).maximum(size - 1) == if_in[0]
    above = members[values > values.max() - 2]
    fixed_in, fixed_out = plane.forced(size, values.max() - 2)
    assert fixed_in.tolist() == above.all(axis=0).tolist()
    assert fixed_out.tolist() == (~above).all(axis=0).tolist()
