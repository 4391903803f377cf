"""Small operations on vectors, for the compiled code."""

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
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


@kernel
def dot(n: int, a: Pointer, b: Pointer) -> float:
    lanes, whole = splat(0.0), n - n % LANES
    for j in range(0, whole, LANES):
        lanes += load(a, j) * load(b, j)
    result = total(lanes)
    for j in range(whole, n):
        result += a[j] * b[j]
    return result


@kernel
def copy(n: int, source: Pointer, target: Pointer) -> None:
    for j in range(n):
        target[j] = source[j]


@inlined
def copy_padded(n: int, source: Pointer, target: Pointer) -> None:
    """Also copies what lies between n and the next multiple of LANES."""
    for j in range(0, n, LANES):
        store(target, j, load(source, j))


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


@kernel
def sort_descending(n: int, keys: Pointer, order: Pointer) -> None:
    """The positions by decreasing key, ties in their own order."""
    for j in range(n):
        place = j
        while place > 0 and keys[order[place - 1]] < keys[j]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = j
