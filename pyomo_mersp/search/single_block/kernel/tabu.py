"""The compiled part of the starting heuristic: tabu search with restarts.

Each matrix is kept swept on the chosen set S. The row of a member i holds its regression
coefficients for every other variable, and -inv(C[S,S])_ii at i itself; a vector holds the
conditional variances. So any add, drop or swap is valued in O(1) and made in O(|S| n).
Constraints are penalised, with a weight that rises while they are violated.
"""

import math
from typing import Annotated, Any, NamedTuple

from pyomo_mersp.numerics.jit.compilation import entry_point, inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Bytes, Doubles, Integers, Pointer, record_type
from pyomo_mersp.numerics.jit.simd import LANES, bits, load, store
from pyomo_mersp.search.core.memory import HIT_CAPACITY, Record
from pyomo_mersp.search.explorer import FREE, IN, OUT

NOBODY = -1
DEPENDENT = 1e-10  # a conditional variance below this is taken for zero
CONTROL = record_type(
    "n width min_size max_size row_count by_profit size wanted rebuild moves stale random "
    "rounds work hits add drop",
    # The merit of a feasible subset is its goal, or its profit where entropy is only a floor.
    "floor bar best_merit round_merit goal profit violation penalty gain max_slope",
)


class SweptMatrix(NamedTuple):
    matrix: Doubles
    variances: Doubles
    row: Doubles  # the pivot's
    rows: Doubles  # one per member


class Walk(NamedTuple):
    control: Annotated[Any, CONTROL]
    one: SweptMatrix
    two: SweptMatrix
    slopes: Doubles
    profits: Doubles
    state: Bytes
    members: Integers
    chosen: Integers  # this and the next two are 0 or 1 for each variable
    seed: Integers
    best: Integers
    tabu: Integers  # the move from which a variable may change again
    limits: Doubles
    activity: Doubles
    column_starts: Integers
    column_rows: Integers
    column_coefficients: Doubles
    hit_values: Doubles
    hit_states: Bytes


@entry_point("the heuristic")
def wander(walk: Walk, work_limit: int) -> int:
    """Walk until the work limit is met or the buffer of good subsets is full."""
    control = walk.control
    while control.work < work_limit and control.hits < HIT_CAPACITY:
        if control.rebuild:
            _clear(walk)
        building = control.size < control.wanted
        if building:
            _choose_addition(walk)
        else:
            control.wanted = 0
            _note(walk)
            _choose_move(walk)
        if control.gain == -math.inf or control.stale > 30 + min(2 * control.size, control.n):
            _reseed(walk)
        else:
            _make_move(walk, building)
    return control.hits


@inlined
def _random_below(control: Record, count: int) -> int:
    control.random = (control.random * 25214903917 + 11) & ((1 << 48) - 1)
    return (control.random >> 17) % count


@inlined
def _clear(walk: Walk) -> None:
    """Start from the empty set, which also sheds the rounding error of the last round."""
    control = walk.control
    control.size = control.stale = control.rebuild = 0
    control.goal = control.profit = control.violation = 0.0
    control.round_merit = -math.inf
    control.work += 200 + 10 * control.n
    for j in range(control.n):
        walk.chosen[j] = walk.tabu[j] = 0
        walk.one.variances[j] = walk.one.matrix[j * control.n + j]
        walk.two.variances[j] = walk.two.matrix[j * control.n + j]
    for row in range(control.row_count):
        walk.activity[row] = 0.0
        control.violation += max(-walk.limits[row], 0.0)


@inlined
def _reseed(walk: Walk) -> None:
    """Seed the next round with a part of the best subset and some random variables."""
    control = walk.control
    control.rounds += 1
    control.rebuild, size = 1, 0
    kept_percent = _random_below(control, 90) if control.rounds % 3 else 0
    for j in range(control.n):
        walk.seed[j] = walk.best[j] * (_random_below(control, 100) < kept_percent)
        size += walk.best[j]
    size = (size if size else control.size) + _random_below(control, 5) - 2
    control.wanted = max(control.min_size, min(control.max_size, size))
    for _ in range(1 + _random_below(control, 1 + control.wanted * (100 - kept_percent) // 100)):
        walk.seed[_random_below(control, control.n)] = 1


@kernel
def _violation_change(walk: Walk, j: int, sign: float, commit: bool) -> float:
    change = 0.0
    for entry in range(walk.column_starts[j], walk.column_starts[j + 1]):
        row = walk.column_rows[entry]
        before = walk.activity[row] - walk.limits[row]
        step = sign * walk.column_coefficients[entry]
        change += max(before + step, 0.0) - max(before, 0.0)
        if commit:
            walk.activity[row] += step
    walk.control.work += 20 + 6 * (walk.column_starts[j + 1] - walk.column_starts[j])
    return change


@kernel
def _consider(
    walk: Walk, add: int, drop: int, ratio1: float, ratio2: float, relief: float, bonus: float
) -> None:
    """Keep the move if it is the best so far. `relief` is what its drop does to the violation."""
    control = walk.control
    goal, profit, violation = math.log(ratio1 / max(ratio2, 1e-6 * DEPENDENT * ratio1)), 0.0, relief
    if add != NOBODY:
        goal, profit = goal + walk.slopes[add], walk.profits[add]
        violation += _violation_change(walk, add, 1.0, False)
    if drop != NOBODY:
        j = walk.members[drop]
        goal, profit = goal - walk.slopes[j], profit - walk.profits[j]
    if control.by_profit:
        short = control.floor - control.goal
        violation += max(short - goal, 0.0) - max(short, 0.0)
    gain = (profit + 1e-3 * goal if control.by_profit else goal) - control.penalty * violation
    control.work += 70
    if gain + bonus > control.gain:
        control.gain, control.add, control.drop = gain + bonus, add, drop


@inlined
def _choose_addition(walk: Walk) -> None:
    """Fixed variables come first, then the seed, then the rest, each greedily."""
    walk.control.gain = -math.inf
    for j in range(walk.control.n):
        if walk.chosen[j] == 0 and walk.state[j] != OUT and walk.one.variances[j] > DEPENDENT:
            bonus = 1e11 if walk.state[j] == IN else 1e8 * walk.seed[j]
            _consider(walk, j, NOBODY, walk.one.variances[j], walk.two.variances[j], 0.0, bonus)


@inlined
def _is_movable(walk: Walk, j: int) -> bool:
    return walk.state[j] == FREE and walk.tabu[j] <= walk.control.moves


@inlined
def _choose_move(walk: Walk) -> None:
    control, one, two = walk.control, walk.one, walk.two
    control.gain = -math.inf
    control.work += control.size * (60 + 2 * control.n)
    if control.size < control.max_size:
        for j in range(control.n):
            if walk.chosen[j] == 0 and _is_movable(walk, j) and one.variances[j] > DEPENDENT:
                _consider(walk, j, NOBODY, one.variances[j], two.variances[j], 0.0, 0.0)
    for slot in range(control.size):
        i = walk.members[slot]
        if not _is_movable(walk, i):
            continue
        row1, row2 = one.rows + slot * control.width, two.rows + slot * control.width
        relief = _violation_change(walk, i, -1.0, True)
        if control.size > control.min_size:
            _consider(walk, NOBODY, slot, -row1[i], -row2[i], relief, 0.0)
        # Most swaps fail on their determinants alone, whatever the rest might add.
        hope = control.max_slope - walk.slopes[i] + control.penalty * control.violation
        needed = 0.0 if control.by_profit else math.exp(control.gain - hope)
        for start in range(0, control.n, LANES):
            swap1 = load(row1, start) * load(row1, start) - row1[i] * load(one.variances, start)
            swap2 = load(row2, start) * load(row2, start) - row2[i] * load(two.variances, start)
            promising = bits(swap1 > needed * swap2)
            for j in range(start, min(start + LANES, control.n) if promising else start):
                if promising >> (j - start) & 1 and walk.chosen[j] == 0 and _is_movable(walk, j):
                    ratio1 = row1[j] * row1[j] - row1[i] * one.variances[j]
                    ratio2 = row2[j] * row2[j] - row2[i] * two.variances[j]
                    if ratio1 > -row1[i] * DEPENDENT:
                        _consider(walk, j, slot, ratio1, ratio2, relief, 0.0)
        _violation_change(walk, i, 1.0, True)


@inlined
def _make_move(walk: Walk, building: bool) -> None:
    control = walk.control
    control.moves += 1
    control.work += 200 + 3 * (control.size + 4) * control.n
    if control.drop != NOBODY:
        i = walk.members[control.drop]
        ratio = _sweep_out(walk.one, control, i) / _sweep_out(walk.two, control, i)
        control.size -= 1
        walk.members[control.drop] = walk.members[control.size]
        _book(walk, i, -1, ratio)
        walk.tabu[i] = control.moves + 1 + _random_below(control, min(9, 1 + control.n // 4))
    if control.add != NOBODY:
        j = control.add
        ratio = _sweep_in(walk.one, control, walk.members, j)
        ratio /= _sweep_in(walk.two, control, walk.members, j)
        walk.members[control.size] = j
        control.size += 1
        _book(walk, j, 1, ratio)
        if not building:
            walk.tabu[j] = control.moves + _random_below(control, min(5, 1 + control.size // 2))


@inlined
def _book(walk: Walk, j: int, sign: int, ratio: float) -> None:
    walk.chosen[j] += sign
    walk.control.goal += math.log(ratio) + sign * walk.slopes[j]
    walk.control.profit += sign * walk.profits[j]
    walk.control.violation += _violation_change(walk, j, float(sign), True)


@kernel
def _sweep_in(swept: SweptMatrix, control: Record, members: Pointer, j: int) -> float:
    width, row = control.width, swept.row
    original = swept.matrix + j * control.n  # shared with the instance, and so not padded
    for k in range(width):
        row[k] = original[k] if k < control.n else 0.0
    for k in range(0, width, LANES):
        entries = load(row, k)
        for slot in range(control.size):
            entries -= original[members[slot]] * load(swept.rows, slot * width + k)
        store(row, k, entries)
    for slot in range(control.size):
        row[members[slot]] = swept.rows[slot * width + j]
    pivot = max(row[j], 1e-6 * DEPENDENT)
    _eliminate(swept, control, j, pivot)
    for k in range(0, width, LANES):
        store(swept.rows, control.size * width + k, load(row, k) * (1 / pivot))
    swept.rows[control.size * width + j] = -1 / pivot
    return pivot


@kernel
def _sweep_out(swept: SweptMatrix, control: Record, i: int) -> float:
    width, own = control.width, swept.rows + control.drop * control.width
    for k in range(0, width, LANES):
        store(swept.row, k, load(own, k))
    pivot = swept.row[i]
    _eliminate(swept, control, i, pivot)
    for k in range(0, width, LANES):
        store(own, k, load(swept.rows, (control.size - 1) * width + k))
    swept.variances[i] = -1 / pivot
    return -pivot


@kernel
def _eliminate(swept: SweptMatrix, control: Record, j: int, pivot: float) -> None:
    for slot in range(control.size):
        own = swept.rows + slot * control.width
        multiple = own[j] / pivot
        for k in range(0, control.width, LANES):
            store(own, k, load(own, k) - multiple * load(swept.row, k))
        own[j] = multiple if pivot > 0 else -multiple
    for k in range(0, control.width, LANES):
        entries = load(swept.row, k)
        store(swept.variances, k, load(swept.variances, k) - entries * entries * (1 / pivot))


@inlined
def _note(walk: Walk) -> None:
    """Judge the present subset: adapt the penalty, and keep the subset if it is good."""
    control = walk.control
    control.stale += 1
    short = control.by_profit != 0 and control.goal < control.floor
    if short or control.violation > 1e-10:
        control.penalty = min(control.penalty * 1.5, 1e6)
        return
    control.penalty = max(control.penalty / 1.3, 1e-3)
    merit = control.profit if control.by_profit else control.goal
    if merit > control.round_merit + 1e-9:
        control.round_merit, control.stale = merit, 0
    if merit > control.best_merit:
        control.best_merit = merit
        for j in range(control.n):
            walk.best[j] = walk.chosen[j]
    if merit > control.bar:
        for j in range(control.n):
            walk.hit_states[control.hits * control.n + j] = walk.chosen[j]
        walk.hit_values[control.hits] = merit
        control.hits += 1
