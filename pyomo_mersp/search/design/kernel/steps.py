"""Maximising the criterion's quadratic model over a node. Both ways leave the result in `aim`.

Nothing here needs to be exact: the bound is computed afresh from the point and the prices.
"""

import math

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import LANES, larger, largest, load, splat, store, where
from pyomo_mersp.search.design.kernel.information import curvatures, eliminate
from pyomo_mersp.search.design.kernel.memory import LARGEST_FACE, PRICES, Work, padded, part

LONGEST_STEP = 30_000_000  # nominal cycles


@kernel
def move(work: Work, j: int, level: float) -> None:
    own, change = work.listed, level - work.listed.aim[j]
    own.aim[j], column = level, curvatures(work, j)
    for i in range(0, work.control.listed, LANES):
        store(own.slope, i, load(own.slope, i) - change * load(column, i))


@kernel
def enter_box(work: Work) -> None:
    """Start the model at x, and move into the node's bounds."""
    own, count = work.listed, work.control.listed
    for j in range(count):
        own.aim[j], own.slope[j] = own.x[j], own.gradient[j] + work.problem.profits[own.variable[j]]
    for j in range(count):
        if not own.low[j] <= own.x[j] <= own.high[j]:
            move(work, j, min(max(own.x[j], own.low[j]), own.high[j]))


@inlined
def _steepest(work: Work, sign: float, end: Pointer) -> int:
    """The variable that gains most by a move in this direction towards `end`, or -1."""
    own, best, place = work.listed, splat(-math.inf), splat(-1.0)
    for i in range(0, work.control.listed, LANES):
        slope = sign * load(own.slope, i)
        better = (sign * (load(end, i) - load(own.aim, i)) > 0.0) & (slope > best)
        best, place = where(better, slope, best), where(better, load(own.place, i), place)
    return int(largest(where(best >= largest(best), place, -1.0)))


@kernel
def exchange_weight(work: Work) -> None:
    """With only the size to keep: raise the steepest variable, at the cost of the one that makes
    the pair gain most."""
    c, own = work.control, work.listed
    lacking, room, limit = c.most, 0.0, c.work + LONGEST_STEP
    for j in range(c.listed):
        lacking, room = lacking - own.counted[j] * own.aim[j], room + own.high[j] - own.aim[j]
    lacking = min(lacking, room)
    while abs(lacking) > 1e-12 * c.most:
        sign = 1.0 if lacking > 0 else -1.0
        j = _steepest(work, sign, own.high if lacking > 0 else own.low)
        if j < 0:
            break
        level = min(max(own.aim[j] + lacking, own.low[j]), own.high[j])
        lacking -= level - own.aim[j]
        move(work, j, level)
    twice, total = 2.0 if c.targets else 1.0, 0.0
    for _ in range(4 * c.listed):
        up = _steepest(work, 1.0, own.high)
        if up < 0 or c.work > limit:
            break
        column, best, place = curvatures(work, up), splat(0.0), splat(-1.0)
        top, own_curve = own.slope[up], column[up] * (1 + 1e-12)
        for i in range(0, c.listed, LANES):
            rise = top - load(own.slope, i)
            curves = own_curve + twice * load(own.leverage, i) * load(own.gradient, i)
            gains = rise * rise / larger(curves - 2.0 * load(column, i), 1e-300)
            better = (load(own.aim, i) > load(own.low, i)) & (rise > 0.0) & (gains > best)
            best, place = where(better, gains, best), where(better, load(own.place, i), place)
        gain = largest(best)
        down = int(largest(where(best >= gain, place, -1.0)))
        if down < 0 or gain <= 1e-3 * total:
            break
        total += gain
        curve = own_curve - 2 * column[down]
        curve += curvatures(work, down)[down]
        step = (top - own.slope[down]) / max(curve, 1e-300)
        rising, falling = own.high[up] - own.aim[up], own.aim[down] - own.low[down]
        if step > min(rising, falling):
            total -= gain * (1 - min(rising, falling) / step) ** 2
            step = min(rising, falling)
        move(work, up, own.high[up] if step == rising else own.aim[up] + step)
        move(work, down, own.low[down] if step == falling else own.aim[down] - step)
        c.work += 5 * c.listed + 150


@inlined
def priced(work: Work, j: int, prices: Pointer) -> float:
    problem, v, total = work.problem, work.listed.variable[j], 0.0
    for e in range(problem.column_starts[v], problem.column_starts[v + 1]):
        total += problem.entries[e] * prices[problem.entry_rows[e]]
    return total


@inlined
def add_column(work: Work, j: int, amount: float, rows: Pointer) -> None:
    problem, v = work.problem, work.listed.variable[j]
    for e in range(problem.column_starts[v], problem.column_starts[v + 1]):
        rows[problem.entry_rows[e]] += amount * problem.entries[e]


@kernel
def find_excess(work: Work, x: Pointer) -> None:
    for r in range(work.control.rows):
        work.face.excess[r] = -work.problem.limits[r]
    for j in range(work.control.listed):
        if x[j] != 0:
            add_column(work, j, x[j], work.face.excess)


@kernel
def climb_faces(work: Work, penalty: float, tolerance: float) -> None:
    """With rows: the method of multipliers, by Newton steps on one face of the box after another.
    It updates the node's prices."""
    c, own, face, prices = work.control, work.listed, work.face, part(work, PRICES)
    find_excess(work, own.aim)
    limit = c.work + LONGEST_STEP
    for _ in range(50 + 8 * c.listed):  # rounding error can keep it from converging
        for r in range(c.rows):
            face.prices[r] = max(prices[r] + penalty * face.excess[r], 0.0)
        count, inside, entering, strongest = 0, 0.0, -1, 0.0
        for j in range(c.listed):
            if own.low[j] < own.high[j]:
                pull = own.trial[j] = own.slope[j] - priced(work, j, face.prices)
                if own.low[j] < own.aim[j] < own.high[j] and count < LARGEST_FACE - 1:
                    face.members[count], count, inside = j, count + 1, max(inside, abs(pull))
                elif abs(pull) > strongest and own.aim[j] != (own.high if pull > 0 else own.low)[j]:
                    entering, strongest = j, abs(pull)
        c.work += 6 * c.rows + c.listed * (
            8 + 2 * work.problem.column_starts[c.variables] // c.variables
        )
        if not max(inside, strongest) > tolerance or c.work > limit:
            break
        if strongest > inside:
            face.members[count], count = entering, count + 1
        if not _step_on_face(work, count, penalty):
            break
    for r in range(c.rows):
        prices[r] = face.prices[r]


@kernel
def _step_on_face(work: Work, count: int, penalty: float) -> bool:
    """False if it cannot move. `trial` holds the gradient."""
    c, own, face, problem = work.control, work.listed, work.face, work.problem
    members, direction, pitch = face.members, face.direction, padded(count + 1) + LANES
    for r in range(c.rows):
        face.change[r] = 0.0
    for a in range(count):
        row, column = face.system + a * pitch, curvatures(work, members[a])
        v = own.variable[members[a]]
        for e in range(problem.column_starts[v], problem.column_starts[v + 1]):
            if face.prices[problem.entry_rows[e]] > 0:
                face.change[problem.entry_rows[e]] = penalty * problem.entries[e]
        for b in range(a, count):
            row[b] = column[members[b]] + priced(work, members[b], face.change)
        for e in range(problem.column_starts[v], problem.column_starts[v + 1]):
            face.change[problem.entry_rows[e]] = 0.0
        row[a] += 1e-13 * row[a] + 1e-16 * penalty
        row[count], row[pitch - 1] = own.trial[members[a]], 1e-14 * row[a]
    eliminate(face.system, count, pitch, count + 1, 0)
    last, right = members[count - 1], count
    end = own.high if face.system[(count - 1) * pitch + right] > 0 else own.low
    if own.aim[last] == end[last]:
        count -= 1  # the newcomer would leave its bounds
    longest, blocker, rise, curve = math.inf, -1, 0.0, 0.0
    for a in range(count - 1, -1, -1):
        row, j = face.system + a * pitch, members[a]
        total = row[right]
        for b in range(a + 1, count):
            total -= row[b] * direction[b]
        d = direction[a] = total / row[a]
        reach = ((own.high if d > 0 else own.low)[j] - own.aim[j]) / d
        if d != 0 and reach < longest:
            longest, blocker = reach, j
        add_column(work, j, d, face.change)
        rise += own.slope[j] * d
        column, total = curvatures(work, j), 0.0
        for b in range(a + 1, count):
            total += column[members[b]] * direction[b]
        curve += d * (2 * total + d * column[j])
    length = _line_search(work, rise, max(curve, 0.0), penalty, longest) if blocker >= 0 else 0.0
    for a in range(count if length > 0 else 0):
        j = members[a]
        level = min(max(own.aim[j] + length * direction[a], own.low[j]), own.high[j])
        if j == blocker and length == longest:
            level = (own.high if direction[a] > 0 else own.low)[j]
        add_column(work, j, level - own.aim[j], face.excess)
        move(work, j, level)
    c.work += count * (c.listed // 2 + count * (20 + count // 12)) + 10 * c.rows + 500
    return length > 0


@kernel
def _line_search(work: Work, rise: float, curve: float, penalty: float, longest: float) -> float:
    """Newton's method on the slope, which is piecewise linear."""
    face, prices = work.face, part(work, PRICES)
    short, long, length = 0.0, math.inf, min(1.0, longest)
    for _ in range(40):
        slope, bend, size = rise - length * curve, curve, abs(rise)
        for r in range(work.control.rows):
            change = face.change[r]
            if change != 0:
                price = prices[r] + penalty * (face.excess[r] + length * change)
                if price > 0:
                    slope, bend = slope - price * change, bend + penalty * change * change
                    size += abs(price * change)
        if abs(slope) <= 1e-9 * size or (slope > 0 and length == longest):
            break
        short, long = (length, long) if slope > 0 else (short, length)
        guess = min(length + slope / bend, longest)
        if abs(guess - length) <= 1e-9 * length:
            break
        length = guess if short < guess < long else (short + min(long, longest)) / 2
    return length
