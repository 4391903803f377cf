"""Arithmetic on blocks. A pattern says which rows take part."""

from pyomo_mersp.bounds.block.memory import WIDTH
from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import LANES, load, splat, store, total, trailing_zeros


@inlined
def lowest(pattern: int) -> tuple[int, int]:
    """The first member, and the pattern without it."""
    return trailing_zeros(pattern), pattern & (pattern - 1)


@kernel
def combine(out: Pointer, kept: float, other: Pointer, added: float, rows: int) -> None:
    """out = kept * out + added * other."""
    for j in range(0, rows * WIDTH, LANES):
        store(out, j, kept * load(out, j) + added * load(other, j))


@kernel
def extract(out: Pointer, source: Pointer, stride: int, rows: int, pattern: int) -> None:
    """The pattern's rows and columns, from the upper triangle, and zeros elsewhere."""
    for j in range(0, rows * WIDTH, LANES):
        store(out, j, splat(0.0))
    while pattern:
        i, others = trailing_zeros(pattern), pattern
        while others:
            j, others = lowest(others)
            out[i * WIDTH + j] = out[j * WIDTH + i] = source[i * stride + j]
        pattern &= pattern - 1


@kernel
def invert(out: Pointer, source: Pointer, rows: int, pattern: int) -> bool:
    """By Gauss and Jordan. False unless the pattern's part is positive definite."""
    extract(out, source, WIDTH, rows, pattern)
    pivots, is_definite = pattern, True
    while pivots:
        j, pivots = lowest(pivots)
        own, others = out + j * WIDTH, pattern ^ (1 << j)
        scale = 1 / own[j]
        is_definite &= own[j] > 0
        a, b = scale * load(own, 0), scale * load(own, 4)
        c, d = scale * load(own, 8), scale * load(own, 12)
        while others:
            i, others = lowest(others)
            row = out + i * WIDTH
            entry = row[j]
            _store_row(
                row,
                load(row, 0) - entry * a,
                load(row, 4) - entry * b,
                load(row, 8) - entry * c,
                load(row, 12) - entry * d,
            )
            row[j] = -entry * scale
        _store_row(own, a, b, c, d)
        own[j] = scale
    return is_definite


@kernel
def multiply(
    out: Pointer, left: Pointer, step: int, right: Pointer, stride: int, rows: int, inner: int
) -> None:
    """The pattern `rows` of left' right, summed over the pattern `inner`."""
    while rows:
        i, rows = lowest(rows)
        a = b = c = d = splat(0.0)
        terms = inner
        while terms:
            j, terms = lowest(terms)
            entry, row = left[j * step + i], right + j * stride
            a, b = a + entry * load(row, 0), b + entry * load(row, 4)
            c, d = c + entry * load(row, 8), d + entry * load(row, 12)
        _store_row(out + i * WIDTH, a, b, c, d)


@kernel
def inner_product(one: Pointer, two: Pointer, rows: int) -> float:
    a = b = splat(0.0)
    while rows:
        i, rows = lowest(rows)
        u, v = one + i * WIDTH, two + i * WIDTH
        a += load(u, 0) * load(v, 0) + load(u, 4) * load(v, 4)
        b += load(u, 8) * load(v, 8) + load(u, 12) * load(v, 12)
    return total(a + b)


@inlined
def _store_row(row: Pointer, a: Pointer, b: Pointer, c: Pointer, d: Pointer) -> None:
    store(row, 0, a)
    store(row, 4, b)
    store(row, 8, c)
    store(row, 12, d)
