"""Between a subproblem and the bounds that it puts on integer variables."""

import numpy as np

from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.search.explorer import FREE, IN, OUT, Subproblem

Box = tuple[Floats, Floats]


def box_of(node: Subproblem, positions: Ints, lower: Floats, upper: Floats) -> Box:
    """The bounds at these ascending positions, which are `lower` and `upper` at the root."""
    length = max(
        len(node.state), positions[-1] + 1, *(position + 1 for position, *_ in node.ranges)
    )
    state = np.frombuffer(node.state.ljust(length, bytes([FREE])), np.int8)
    low, high = np.where(state == FREE, -np.inf, state), np.where(state == FREE, np.inf, state)
    for position, *ends in node.ranges:
        low[position], high[position] = ends
    return np.maximum(low[positions], lower), np.minimum(high[positions], upper)


def with_box(node: Subproblem, positions: Ints, box: Box, root: Box) -> Subproblem:
    lower, upper = box
    own = np.where((lower == upper) & ((lower == OUT) | (lower == IN)), lower, FREE)
    state = np.frombuffer(node.state.ljust(positions[-1] + 1, bytes([FREE])), np.int8).copy()
    state[positions] = own
    narrowed = (own == FREE) & ((lower != root[0]) | (upper != root[1]))
    ranges = np.column_stack([positions, lower, upper])[narrowed].astype(np.int64)
    return node._replace(state=state.tobytes(), ranges=tuple(map(tuple, ranges.tolist())))
