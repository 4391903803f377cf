"""Reductions of a frame: the paper's strategy R."""

import math
from typing import Any

import numpy as np

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.pointers import Pointer, viewed
from pyomo_mersp.numerics.jit.simd import LANES, load, store
from pyomo_mersp.numerics.jit.vectors import copy_padded
from pyomo_mersp.search.core.memory import (
    BRANCHED,
    FIRST_DIAGONAL,
    LINEAR,
    SECOND_DIAGONAL,
    VECTOR_ROWS,
    Frame,
    Work,
    first,
    second,
    state_bytes,
    variables,
    vector,
)
from pyomo_mersp.search.core.rows import satisfies_rows
from pyomo_mersp.search.core.scratch import CHOSEN, integers
from pyomo_mersp.search.explorer import FREE


@inlined
def copy_state(source: Pointer, target: Pointer, n: int) -> None:
    copy_padded(state_bytes(n) >> 3, viewed(source, np.float64), viewed(target, np.float64))


@kernel
def count_node(work: Any, frame: Frame, status: int, psi: float) -> int:
    """Book a visited node, in the memory of any search; return the index of its record."""
    control, head = work.control, frame.head
    control.nodes += 1
    work.pruned[head.bound_name] += status != BRANCHED
    if not control.recording:
        return -1
    record = work.records[control.records]
    record.parent, record.decided, record.status = head.parent, head.decided, status
    record.bound, record.bound_name, record.psi = head.bound, head.bound_name, psi
    size = state_bytes(control.n)
    copy_state(frame.state, work.record_states + control.records * size, control.n)
    control.records += 1
    return control.records - 1


@kernel
def drop(frame: Frame, i: int) -> None:
    """Remove local variable i by moving the last one into its place."""
    last, stride = frame.head.m - 1, frame.stride
    frame.head.m = last
    if i == last:
        return
    row1, row2 = first(frame), second(frame)
    for j in range(0, last + 1, LANES):
        store(row1, i * stride + j, load(row1, last * stride + j))
        store(row2, i * stride + j, load(row2, last * stride + j))
    for _ in range(last):
        row1[i], row2[i] = row1[last], row2[last]
        row1, row2 = row1 + stride, row2 + stride
    words = variables(frame)
    for _ in range(VECTOR_ROWS):
        words[i] = words[last]
        words = words + stride


@kernel
def pick(source: Frame, i: int, target: Frame, scratch: Pointer, tiny_pivot: float) -> None:
    """Drop i from `source`, and write the problem with i picked to `target`, which may be it."""
    stride, last = source.stride, source.head.m - 1
    row1, row2 = scratch, scratch + stride
    copy_padded(last + 1, first(source) + i * stride, row1)
    copy_padded(last + 1, second(source) + i * stride, row2)
    pivot1, pivot2 = row1[i], row2[i]
    row1[i], row2[i] = row1[last], row2[last]
    target.head.base = source.head.base + vector(source, LINEAR)[i] + math.log(pivot1 / pivot2)
    if not pivot2 > tiny_pivot:  # every feasible subset below determines a target exactly
        target.head.base, pivot2 = math.inf, 1.0
    drop(source, i)
    target.head.m, target.head.picks = last, source.head.picks - 1

    from1, from2, to1, to2 = first(source), second(source), first(target), second(target)
    for j in range(0, last, LANES):
        for row in range(VECTOR_ROWS):
            store(vector(target, row), j, load(vector(source, row), j))
        u1, u2 = load(row1, j) * (1 / pivot1), load(row2, j) * (1 / pivot2)
        diagonal1, diagonal2 = vector(target, FIRST_DIAGONAL), vector(target, SECOND_DIAGONAL)
        store(diagonal1, j, load(diagonal1, j) - u1 * load(row1, j))
        store(diagonal2, j, load(diagonal2, j) - u2 * load(row2, j))
        read = write = j
        for k in range(last):
            store(to1, write, load(from1, read) - u1 * row1[k])
            store(to2, write, load(from2, read) - u2 * row2[k])
            read += stride
            write += target.stride


@kernel
def report(work: Work, frame: Frame, listed: int, listed_state: int, value: float) -> bool:
    """Pass on the subset where the first `listed` of CHOSEN take `listed_state` and
    every other free variable the opposite. False where there is no room, or an enumeration
    has spent too long on subsets that the constraints reject."""
    control = work.control
    if control.hits == control.hit_capacity or (listed and control.work > control.patience):
        return False
    state = work.hit_states + control.hits * state_bytes(control.n)
    copy_state(frame.state, state, control.n)
    for i in range(frame.head.m):
        if state[variables(frame)[i]] == FREE:
            state[variables(frame)[i]] = 1 - listed_state
    for i in range(listed):
        state[variables(frame)[integers(work, CHOSEN)[i]]] = listed_state
    control.work += 100
    if satisfies_rows(work, state):
        work.hit_values[control.hits] = value
        control.hits += 1
    return True
