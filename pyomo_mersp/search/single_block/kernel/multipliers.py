"""Constraints in the hNLP bound, by an augmented Lagrangian.

For any multipliers mu >= 0, adding mu @ (limits - rows @ x) to the objective keeps the bound
valid. The relaxation prices a row at max(0, mu + stiffness * violation), and mu moves to that
price every few steps. The last prices are the next node's start.
"""

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import LANES, load, splat, store
from pyomo_mersp.search.core.memory import (
    MAX_ACTIVE_ROWS,
    POINT,
    Frame,
    Work,
    padded,
    variables,
    vector,
)
from pyomo_mersp.search.core.scratch import LOCAL_INDEX, integers
from pyomo_mersp.search.explorer import FREE, IN


@kernel
def select_rows(work: Work, frame: Frame) -> int:
    """Gather the rows that can still bind at this node; return how many."""
    control, m, width = work.control, frame.head.m, padded(frame.head.m)
    rows, point, local = work.priced_rows, vector(frame, POINT), integers(work, LOCAL_INDEX)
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
        dense, mean = work.priced_coefficients + count * width, 0.0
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
            rows[count].origin, rows[count].violation = row, violation
            rows[count].stiffness = 1 / variation
            count += 1
    return count


@kernel
def charge(work: Work, count: int, m: int, gradient: Pointer, commit: bool) -> float:
    """Subtract the priced rows from the gradient; return what they add to the objective."""
    rows, width, added = work.priced_rows, padded(m), 0.0
    for k in range(count):
        price = max(
            0.0, work.row_multipliers[rows[k].origin] + rows[k].stiffness * rows[k].violation
        )
        rows[k].price = price
        if commit:
            work.row_multipliers[rows[k].origin] = price
        if price > 0:
            added -= price * rows[k].violation
            for j in range(0, m, LANES):
                store(
                    gradient,
                    j,
                    load(gradient, j) - price * load(work.priced_coefficients, k * width + j),
                )
    work.control.work += count * (10 + m // 2)
    return added


@inlined
def row_curvature(work: Work, count: int, m: int, up: int, down: int) -> float:
    rows, width, curvature = work.priced_rows, padded(m), 0.0
    for k in range(count):
        change = (
            work.priced_coefficients[k * width + up] - work.priced_coefficients[k * width + down]
        )
        if rows[k].price > 0 or change > 0:
            curvature += rows[k].stiffness * change * change
    return curvature


@inlined
def move_rows(work: Work, count: int, m: int, up: int, down: int, step: float) -> None:
    rows, width = work.priced_rows, padded(m)
    for k in range(count):
        change = (
            work.priced_coefficients[k * width + up] - work.priced_coefficients[k * width + down]
        )
        rows[k].violation += step * change
