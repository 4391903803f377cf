"""What enumeration costs, and when it is therefore the way to go.

Work is counted in nominal processor cycles, so that a run does not depend on the clock.
"""

import math

from pyomo_mersp.numerics.jit.compilation import inlined, kernel

CYCLES_PER_SECOND = 3e9
CYCLES_PER_CALL = 15_000_000

MAX_ENUMERATED_PICKS = 8
MAX_ENUMERATION_COST = 20_000_000  # of one node; a larger one branches first
SECONDS_PER_SUBSET = 1e-9  # over a whole subtree, with that branching
MAX_ENUMERATED_SUBSETS = 2e10  # where no bound exists
# With few picks among many variables, trying them costs less than the relaxations that it saves.
FEW_PICKS, MANY_VARIABLES, FEW_SUBSETS = 4, 128, 3e9


def enumeration_seconds(m: int, picks: int) -> float:
    """Nominal seconds to try every subset of a subtree."""
    return SECONDS_PER_SUBSET * min(math.comb(m, picks), 10**300)


def has_few_picks(m: int, picks: int) -> bool:
    """Whether the kernel will enumerate this subtree within a second or so, and never relax it."""
    return picks <= FEW_PICKS and m > MANY_VARIABLES and math.comb(m, picks) < FEW_SUBSETS


@inlined
def inversion_cost(m: int) -> int:
    return m * m * (m + 40) // 3


@kernel
def enumeration_cost(m: int, picks: int, invertible: bool) -> float:
    """Nominal cycles for one node; infinite where enumeration is not possible."""
    inverted = invertible and m - picks < picks
    k = m - picks if inverted else picks
    if k > MAX_ENUMERATED_PICKS:
        return math.inf
    # C(m - d, k - d) counts the partial subsets that still lack d members.
    count, cost = 1.0, 0.0
    for depth in range(k + 1):
        lacking = k - depth
        count *= (m - k + depth) / depth if depth else 1.0
        weight = 0.7 if lacking == 0 else 7.0 if lacking == 1 else 50.0 if lacking == 2 else 200.0
        cost += count * (weight if k > 2 else 8.0)
    return cost + 300 + 2 * m * m + (inversion_cost(m) if inverted else 0)
