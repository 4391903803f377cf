"""Keeping a relaxed point at its size, in compiled code."""

from pyomo_mersp.numerics.jit.compilation import inlined
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import (
    LANES,
    larger,
    load,
    smaller,
    splat,
    store,
    total,
    where,
    within,
)


@inlined
def rebalance(n: int, point: Pointer, size: int, inset: float) -> None:
    """Restore sum(point) = size, moving the most undecided entries first, and keep every
    entry at least `inset` from 0 and from 1."""
    for attempt in range(4):
        mass, spread = splat(0.0), splat(0.0)
        for j in range(0, n, LANES):
            y = where(within(j, n), load(point, j), 0.0)
            mass += y
            spread += y * (1 - y)
        missing = size - total(mass)
        if abs(missing) < 1e-9 and (attempt > 0 or inset == 0):
            return
        shift = max(-1.0, min(1.0, missing / (total(spread) + 1e-30)))
        for j in range(0, n, LANES):
            y = load(point, j)
            if attempt < 3:
                y += shift * y * (1 - y)
            elif missing > 0:
                y += (1 - y) * (missing / (n - total(mass)))
            else:
                y += y * (missing / total(mass))
            y = smaller(larger(y, inset), 1 - inset)
            store(point, j, where(within(j, n), y, load(point, j)))
