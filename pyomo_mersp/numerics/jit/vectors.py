"""Small operations on vectors, for the compiled code."""

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import LANES, load, splat, store, total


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


@kernel
def sort_descending(n: int, keys: Pointer, order: Pointer) -> None:
    """The positions by decreasing key, ties in their own order."""
    for j in range(n):
        place = j
        while place > 0 and keys[order[place - 1]] < keys[j]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = j
