"""Constraints in the hNLP bound, by an augmented Lagrangian.

For any multipliers mu >= 0, adding mu @ (limits - rows @ x) to the objective keeps the bound
valid. The relaxation prices a row at max(0, mu + stiffness * violation), and mu moves to that
price every few steps. The last prices are the next node's start.
"""

from typing import NamedTuple

import numpy as np

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer, viewed
from pyomo_mersp.numerics.jit.simd import LANES, load, splat, store
from pyomo_mersp.search.explorer import FREE, IN
from pyomo_mersp.search.single_block.kernel.memory import (
    MAX_ACTIVE_ROWS,
    POINT,
    Frame,
    Work,
    padded,
    variables,
    vector,
)


class Priced(NamedTuple):
    """The rows that a relaxation prices, dense in the frame's variables: rows @ y <= limits."""

    origin: Pointer
    violation: Pointer
    stiffness: Pointer
    price: Pointer
    coefficients: Pointer


@inlined
def priced_rows(work: Work) -> Priced:
    memory, size = work.active_rows, MAX_ACTIVE_ROWS
    origin = viewed(memory, np.int64)
    return Priced(origin, memory + size, memory + 2 * size, memory + 3 * size, memory + 4 * size)


@kernel
def select_rows(work: Work, frame: Frame) -> int:
    """Gather the rows that can still bind at this node; return how many."""
    control, m, width = work.control, frame.head.m, padded(frame.head.m)
    rows, point, local = priced_rows(work), vector(frame, POINT), work.integers
    for i in range(m):
        local[variables(frame)[i]] = i
    deleting, count = control.pick_state != IN, 0
    crowded = control.row_count > MAX_ACTIVE_ROWS
    for row in range(control.row_count):
        start, end = work.row_starts[row], work.row_starts[row + 1]
        violation, worst, square = -work.row_limits[row], -work.row_limits[row], 0.0
        for entry in range(start, end):
            variable, coefficient = work.row_variables[entry], work.row_coefficients[entry]
            if frame.state[variable] == FREE:
                y = point[local[variable]]
                violation += coefficient * (1 - y if deleting else y)
                worst += max(coefficient, 0.0)
                square += coefficient * coefficient
            elif frame.state[variable] == IN:
                violation += coefficient
                worst += coefficient
        control.work += 10 + 6 * (end - start)
        idle = crowded and violation < 0 and work.row_multipliers[row] == 0
        if worst <= 0 or square == 0 or idle or count == MAX_ACTIVE_ROWS:
            continue
        dense, mean = rows.coefficients + count * width, 0.0
        for j in range(0, m, LANES):
            store(dense, j, splat(0.0))
        for entry in range(start, end):
            variable, coefficient = work.row_variables[entry], work.row_coefficients[entry]
            if frame.state[variable] == FREE:
                dense[local[variable]] = -coefficient if deleting else coefficient
                mean += coefficient / m
        # The size is fixed, so only a row's variation about its mean can move it.
        variation = square - m * mean * mean
        if variation > 1e-9 * square:
            rows.origin[count], rows.violation[count] = row, violation
            rows.stiffness[count] = 1 / variation
            count += 1
    return count


@kernel
def charge(work: Work, count: int, m: int, gradient: Pointer, commit: bool) -> float:
    """Subtract the priced rows from the gradient; return what they add to the objective."""
    rows, width, added = priced_rows(work), padded(m), 0.0
    for k in range(count):
        price = max(
            0.0, work.row_multipliers[rows.origin[k]] + rows.stiffness[k] * rows.violation[k]
        )
        rows.price[k] = price
        if commit:
            work.row_multipliers[rows.origin[k]] = price
        if price > 0:
            added -= price * rows.violation[k]
            for j in range(0, m, LANES):
                store(
                    gradient, j, load(gradient, j) - price * load(rows.coefficients, k * width + j)
                )
    work.control.work += count * (10 + m // 2)
    return added


@inlined
def row_curvature(work: Work, count: int, m: int, up: int, down: int) -> float:
    rows, width, curvature = priced_rows(work), padded(m), 0.0
    for k in range(count):
        change = rows.coefficients[k * width + up] - rows.coefficients[k * width + down]
        if rows.price[k] > 0 or change > 0:
            curvature += rows.stiffness[k] * change * change
    return curvature


@inlined
def move_rows(work: Work, count: int, m: int, up: int, down: int, step: float) -> None:
    rows, width = priced_rows(work), padded(m)
    for k in range(count):
        change = rows.coefficients[k * width + up] - rows.coefficients[k * width + down]
        rows.violation[k] += step * change
