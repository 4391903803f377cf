"""Linear constraints on x inside the search: the check at leaves, and propagation."""

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.search.core.memory import Frame, Work, variables
from pyomo_mersp.search.core.scratch import FREE_COEFFICIENTS, area
from pyomo_mersp.search.explorer import FREE, IN, OUT


@kernel
def satisfies_rows(work: Work, state: Pointer) -> bool:
    for row in range(work.control.row_count):
        activity = 0.0
        for entry in range(work.row_starts[row], work.row_starts[row + 1]):
            activity += work.row_coefficients[entry] * state[work.row_variables[entry]]
        work.control.work += 10 + 3 * (work.row_starts[row + 1] - work.row_starts[row])
        if activity > work.row_limits[row]:
            return False
    return True


@kernel
def queue_rows(work: Work, variable: int) -> None:
    control, queued = work.control, work.queue + work.control.row_count
    for entry in range(work.column_starts[variable], work.column_starts[variable + 1]):
        row = work.column_rows[entry]
        if queued[row] == 0:
            queued[row] = 1
            work.queue[control.pending] = row
            control.pending += 1


@kernel
def propagate(work: Work, frame: Frame) -> bool:
    """Mark the variables that the queued rows force. False where a row cannot be met."""
    control, queued = work.control, work.queue + work.control.row_count
    free = 0
    wanted = frame.head.picks if control.pick_state == IN else frame.head.m - frame.head.picks
    for i in range(frame.head.m):
        state = frame.state[variables(frame)[i]]
        if state == FREE:
            free += 1
        else:
            wanted -= state
            queue_rows(work, variables(frame)[i])
    while control.pending > 0:
        control.pending -= 1
        row = work.queue[control.pending]
        if 0 <= wanted <= free:
            free, wanted = _propagate_row(work, frame.state, row, free, wanted)
        queued[row] = 0
    return 0 <= wanted <= free


@inlined
def _propagate_row(work: Work, state: Pointer, row: int, free: int, wanted: int) -> tuple[int, int]:
    """Given that exactly `wanted` of the `free` variables are still to be chosen, fix those that
    the row forces. Returns the two counts afterwards, with `wanted` negative if infeasible."""
    start, end = work.row_starts[row], work.row_starts[row + 1]
    work.control.work += 30 + 6 * (end - start)
    coefficients = area(work, FREE_COEFFICIENTS)
    room, members, negatives = work.row_limits[row], 0, 0
    for entry in range(start, end):
        value, coefficient = state[work.row_variables[entry]], work.row_coefficients[entry]
        coefficients[members] = coefficient
        members += value == FREE
        negatives += (value == FREE) & (coefficient < 0)
        room -= coefficient * (value == IN)

    # The cheapest completion takes negative coefficients, then variables outside the row.
    outside = free - members
    taken = wanted if wanted <= negatives else max(negatives, wanted - outside)
    for k in range(taken):
        room -= coefficients[k]
    if room < 0:
        return free, -1
    if members == 0 or wanted == 0 or wanted == free:
        return free, wanted
    dearest_taken = coefficients[taken - 1] if taken > 0 else 0.0
    cheapest_left = coefficients[taken] if taken < members else 0.0
    if wanted > taken:
        dearest_taken = max(dearest_taken, 0.0)
    if wanted - taken < outside:
        cheapest_left = min(cheapest_left, 0.0)
    if max(coefficients[members - 1] - dearest_taken, cheapest_left - coefficients[0]) <= room:
        return free, wanted

    for entry in range(start, end):
        variable, coefficient = work.row_variables[entry], work.row_coefficients[entry]
        if state[variable] == FREE and (
            coefficient - dearest_taken > room or cheapest_left - coefficient > room
        ):
            state[variable] = OUT if coefficient - dearest_taken > room else IN
            free, wanted = free - 1, wanted - state[variable]
            queue_rows(work, variable)
    return free, wanted
