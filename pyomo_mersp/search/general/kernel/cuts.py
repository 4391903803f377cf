"""The pool's cuts at a node: propagation, the test of a subset, and prices for the relaxation.

For any prices that are not negative, and add up to one in each group, the priced sum of the cuts
is at least the objective. The relaxation takes the prices nearest to centre - stiffness * value,
and moves the centre there every few steps: the method of multipliers.

Priced cuts are listed as the *settled* cut, which sums every group that has just one, then the
rows, then the other groups.
"""

import math

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.simd import LANES, load, splat, store, total
from pyomo_mersp.search.core.memory import POINT, Frame, padded, variables, vector
from pyomo_mersp.search.explorer import FREE, IN, OUT
from pyomo_mersp.search.general.kernel.memory import (
    CENTRE,
    FIXED_PART,
    MAX_PRICED,
    PRICE,
    ROW,
    SIZE,
    SLOPES,
    STIFFNESS,
    VALUE,
    Work,
    cut_area,
    node_prices,
    pair_area,
)

MAX_PRICED_ROWS = 256
PRICED_IN_GROUPS, FEWEST_OF_A_GROUP, MOST_OF_A_GROUP = 400, 3, 32
STIFFNESS_RATIO = 2.0
ERROR_PER_TERM = 4e-16  # of a sum


@kernel
def propagate(work: Work, frame: Frame) -> int:
    """Mark the variables that the rows force; return how many, or -1 if a row cannot be met."""
    control, state, marked = work.control, frame.state, 0
    for place in range(control.cuts):
        cut = work.order[place]
        if work.groups[cut] != ROW:
            break
        most, largest = work.constants[cut], 0.0
        for entry in range(work.starts[cut], work.starts[cut + 1]):
            j, a = work.columns[entry], work.entries[entry]
            if j >= control.n:
                most += a * work.pairs[j - control.n].top
            elif state[j] == FREE:
                most, largest = most + max(a, 0.0), max(largest, abs(a))
            else:
                most += a * state[j]
        control.work += 10 + 5 * (work.starts[cut + 1] - work.starts[cut])
        most += _rounding(work, cut)
        if most < 0:
            return -1
        for entry in range(work.starts[cut], work.starts[cut + 1] if largest > most else 0):
            j, a = work.columns[entry], work.entries[entry]
            if j < control.n and state[j] == FREE and abs(a) > most:
                state[j] = IN if a > 0 else OUT
                marked += 1
    return marked


@inlined
def _rounding(work: Work, cut: int) -> float:
    return ERROR_PER_TERM * work.sizes[cut]


@inlined
def value_at(work: Work, cut: int, levels: Pointer) -> float:
    """`levels` has each variable's value, and then each pair's."""
    value = work.constants[cut]
    for entry in range(work.starts[cut], work.starts[cut + 1]):
        value += work.entries[entry] * levels[work.columns[entry]]
    return value


@kernel
def ceiling(work: Work, levels: Pointer) -> float:
    """The most that the cuts allow the objective at these levels; -inf where a row fails."""
    control = work.control
    bound, least, group, groups = 0.0, 0.0, ROW, 0
    for place in range(control.cuts):
        cut = work.order[place]
        value = value_at(work, cut, levels) + _rounding(work, cut)
        control.work += 10 + 2 * (work.starts[cut + 1] - work.starts[cut])
        if work.groups[cut] != group:
            bound, least, group, groups = bound + least, math.inf, work.groups[cut], groups + 1
        if group == ROW and value < 0:
            return -math.inf
        if group != ROW and value < least:
            least = value
    return bound + least if groups == control.groups else math.inf


@kernel
def write_levels(work: Work, frame: Frame) -> Pointer:
    control, levels = work.control, work.values + work.control.cuts
    for j in range(control.n):
        levels[j] = frame.state[j]
    for i in range(frame.head.m):
        levels[variables(frame)[i]] = vector(frame, POINT)[i]
        work.local[variables(frame)[i]] = i
    for pair in range(control.pairs):
        levels[control.n + pair] = work.pairs[pair].value
    return levels


@kernel
def select_cuts(work: Work, frame: Frame) -> None:
    """Choose the cuts to price: those with a price so far, and those lowest at the point."""
    control, prices, values = work.control, node_prices(work, work.control.top), work.values
    levels, rows, groups, group = write_levels(work, frame), 0, 0, ROW
    for place in range(control.cuts):
        cut = work.order[place]
        values[cut] = value_at(work, cut, levels)
        rows += work.groups[cut] == ROW
        if work.groups[cut] != group and values[cut] < math.inf:
            group, groups = work.groups[cut], groups + 1
    control.work += 12 * control.cuts + 2 * work.starts[control.cuts]
    control.bounding &= groups == control.groups

    count = 1
    for place in range(rows):
        cut = work.order[place]
        wanted = prices[cut] > 0 or values[cut] < 0 or rows <= MAX_PRICED_ROWS
        if (
            wanted
            and count <= MAX_PRICED_ROWS
            and values[cut] < math.inf
            and _can_fail(work, frame, cut)
        ):
            work.origins[count] = cut
            count += 1
        else:
            prices[cut] = 0.0
    control.priced_rows, control.priced_groups, settled = count, 0, 0

    allowance = max(FEWEST_OF_A_GROUP, min(MOST_OF_A_GROUP, PRICED_IN_GROUPS // max(groups, 1)))
    start = rows
    while control.bounding and start < control.cuts:
        end = start
        while end < control.cuts and work.groups[work.order[end]] == work.groups[work.order[start]]:
            end += 1
        room = min(2 * allowance, MAX_PRICED - LANES - count)
        found = _lowest(work, start, end, work.origins + count, min(allowance, room), room)
        if found > 1:
            count += found
            work.group_ends[control.priced_groups] = count
            control.priced_groups += 1
        else:
            work.origins[MAX_PRICED + settled] = work.origins[count]
            settled += 1
        start = end
    control.priced = count
    _write_priced(work, frame, settled)


@inlined
def _can_fail(work: Work, frame: Frame, cut: int) -> bool:
    least, n = work.constants[cut], work.control.n
    for entry in range(work.starts[cut], work.starts[cut + 1]):
        j, a = work.columns[entry], work.entries[entry]
        if j >= n:
            return True
        least += min(a, 0.0) if frame.state[j] == FREE else a * frame.state[j]
    return least < 0


@inlined
def _lowest(work: Work, start: int, end: int, chosen: Pointer, wanted: int, room: int) -> int:
    """List a group's lowest cuts, at least one, and as far as there is room those with a price."""
    prices, values, count = node_prices(work, work.control.top), work.values, 0
    wanted = max(wanted, 1)
    for place in range(start, end):
        cut = work.order[place]
        if values[cut] < (math.inf if count < wanted else values[chosen[count - 1]]):
            count = min(count + 1, wanted)
            k = count - 1
            while k > 0 and values[chosen[k - 1]] > values[cut]:
                chosen[k] = chosen[k - 1]
                k -= 1
            chosen[k] = cut
    for k in range(count):
        values[chosen[k]] = math.nan  # listed
    for place in range(start, end):
        cut = work.order[place]
        if prices[cut] > 0 and values[cut] < math.inf and count < room:
            chosen[count] = cut
            count += 1
        elif values[cut] == values[cut]:
            prices[cut] = 0.0
    work.control.work += 25 * (end - start)
    return count


@kernel
def _write_priced(work: Work, frame: Frame, settled: int) -> None:
    control, m, width = work.control, frame.head.m, padded(work.control.priced)
    fixed, size, centre = cut_area(work, FIXED_PART), cut_area(work, SIZE), cut_area(work, CENTRE)
    for k in range(0, width * (m + control.pairs), LANES):
        store(work.coefficients, k, splat(0.0))
    for k in range(width):
        fixed[k] = size[k] = centre[k] = cut_area(work, PRICE)[k] = 0.0
    for place in range(1, control.priced + settled):
        k = place if place < control.priced else 0
        cut = work.origins[place if k else MAX_PRICED + place - control.priced]
        fixed[k] += work.constants[cut]
        size[k] += work.sizes[cut]
        centre[k] = node_prices(work, control.top)[cut]
        for entry in range(work.starts[cut], work.starts[cut + 1]):
            j, a = work.columns[entry], work.entries[entry]
            if j >= control.n:
                work.coefficients[(m + j - control.n) * width + k] += a
            elif frame.state[j] == FREE:
                work.coefficients[work.local[j] * width + k] += a
                fixed[k] += a * vector(frame, POINT)[work.local[j]]
            else:
                fixed[k] += a * frame.state[j]
        control.work += 20 + 6 * (work.starts[cut + 1] - work.starts[cut])
    control.work += width * m // 2
    cut_area(work, PRICE)[0] = 1.0


@inlined
def column(work: Work, i: int) -> Pointer:
    """The priced cuts' coefficients of free variable i, or of pair i - m."""
    return work.coefficients + i * padded(work.control.priced)


@inlined
def priced_sum(work: Work, numbers: Pointer) -> float:
    price, products = cut_area(work, PRICE), splat(0.0)
    for k in range(0, work.control.priced, LANES):
        products += load(price, k) * load(numbers, k)
    return total(products)


@inlined
def add_multiple(work: Work, target: Pointer, factor: float, numbers: Pointer) -> None:
    for k in range(0, work.control.priced, LANES):
        store(target, k, load(target, k) + factor * load(numbers, k))


@kernel
def write_values(work: Work, m: int) -> None:
    value = cut_area(work, VALUE)
    for k in range(0, work.control.priced, LANES):
        store(value, k, load(cut_area(work, FIXED_PART), k))
    for pair in range(work.control.pairs):
        if work.pairs[pair].top != math.inf:  # or else no priced cut has it
            add_multiple(work, value, work.pairs[pair].value, column(work, m + pair))


@kernel
def set_prices(work: Work) -> float:
    """Price the cuts at their values. Returns an estimate of the objective there."""
    control, value, price = work.control, cut_area(work, VALUE), cut_area(work, PRICE)
    centre, stiffness = cut_area(work, CENTRE), cut_area(work, STIFFNESS)
    estimate, start = value[0], control.priced_rows
    for k in range(1, start):
        price[k] = max(centre[k] - stiffness[k] * value[k], 0.0)
        estimate += 2 * price[k] * min(value[k], 0.0)
    for group in range(control.priced_groups):
        end, least, mass = work.group_ends[group], math.inf, 0.0
        for k in range(start, end):
            least = min(least, value[k])
        for k in range(start, end):
            price[k] = centre[k] - stiffness[start] * (value[k] - least)
            mass += price[k]
        # Michelot's projection onto the simplex. Its level only rises.
        count, before, level = end - start, 0, -math.inf
        while count != before and count > 0:
            level, before = max(level, (mass - 1) / count), count
            count, mass = 0, 0.0
            for k in range(start, end):
                count += price[k] > level
                mass += price[k] if price[k] > level else 0.0
        scale = 1 / (mass - count * level)
        for k in range(start, end):
            price[k] = max(price[k] - level, 0.0) * scale
        estimate, start = estimate + least, end
    control.work += 30 + 18 * control.priced
    return estimate


@kernel
def set_stiffness(work: Work, frame: Frame, curvature: float) -> None:
    """Make each row and group bend the relaxation about as much as the entropies do."""
    control, m, stiffness = work.control, frame.head.m, cut_area(work, STIFFNESS)
    slope, mean = cut_area(work, VALUE), cut_area(work, PRICE)
    for k in range(padded(control.priced)):
        stiffness[k] = mean[k] = 0.0
    for i in range(m):
        for k in range(0, control.priced, LANES):
            store(slope, k, load(column(work, i), k))
        for pair in range(control.pairs):
            add_multiple(work, slope, pair_area(work, pair, SLOPES)[i], column(work, m + pair))
        start = control.priced_rows
        for k in range(1, start):
            stiffness[k] += slope[k] * slope[k]
            mean[k] += slope[k] / m
        for group in range(control.priced_groups):
            square = 0.0
            for k in range(start + 1, work.group_ends[group]):
                square += (slope[k] - slope[start]) ** 2
            stiffness[start] += square / (work.group_ends[group] - start - 1)
            start = work.group_ends[group]
    for k in range(1, control.priced):
        # With the size fixed, only a row's variation about its mean can move it.
        variation = stiffness[k] - 0.999 * m * mean[k] * mean[k]
        stiffness[k] = STIFFNESS_RATIO * curvature / variation if variation > 0 else 1e100
        if k < control.priced_rows and not variation > 0:
            stiffness[k] = 0.0
    mean[0] = 1.0
    control.work += m * control.priced * (3 + control.pairs // 4)


@inlined
def keep_prices(work: Work) -> None:
    """Let the node's children start from the present prices."""
    for k in range(1, work.control.priced):
        price = cut_area(work, PRICE)[k]
        node_prices(work, work.control.top)[work.origins[k]] = price if price < math.inf else 0.0
        work.uses[work.origins[k]] += price > 0
