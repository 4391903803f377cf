"""The memory of the single-block search.

A *frame* is one node on the explicit stack. It states the problem

    maximise  base + linear(A) + ldet first[A,A] - ldet second[A,A]  over |A| = picks

on its m free variables. In the complementary form, `first` and `second` are the inverse matrices
and to pick is to delete; in the original form, to pick is to choose. Either way a pick takes a
Schur complement, and a *drop* removes a row and a column.
"""

from typing import Any, NamedTuple

import numpy as np

from pyomo_mersp.numerics.jit.compilation import inlined
from pyomo_mersp.numerics.jit.pointers import Pointer, address, record_type, viewed
from pyomo_mersp.numerics.jit.simd import LANES
from pyomo_mersp.search.explorer import INHERITED_BOUND, Status

Record = Any

# Rows of a frame, each `stride` long: one number per variable, then the two matrices.
VARIABLE, LINEAR, FIRST_DIAGONAL, SECOND_DIAGONAL, MAJORANT, POINT, FACTOR = range(7)
FACTOR_RANK = 4
VECTOR_ROWS = FACTOR + FACTOR_RANK

# What became of a node, and which bound it carries.
OPEN, BRANCHED, PRUNED, INFEASIBLE, SOLVED = range(5)
STATUS_NAMES: tuple[Status, ...] = ("open", "branched", "pruned", "infeasible", "solved")
INHERITED, DELETION, HNLP, HADAMARD, ENUMERATION, CONSTRAINTS = range(6)
BOUND_NAMES = (INHERITED_BOUND, "deletion", "hnlp", "hadamard", "enumeration", "constraints")

MAX_RELAXED = 1024  # a larger relaxation takes many seconds, and cannot be interrupted
MAX_ACTIVE_ROWS = 48
HIT_CAPACITY = 64
RECORD_CAPACITY = 340


HEAD = record_type(
    "offset stride m picks depth cold parent decided bound_name",
    "base bound share psi psi_step",
)
CONTROL = record_type(
    # The subproblem: `ordered` says second >= first, `single` that second is the identity.
    "n pick_state drop_state ordered single invertible has_linear row_count arena_size "
    "action full_rank pitch "
    # The run: `work` is in nominal processor cycles.
    "top nodes node_limit work patience halted hits hit_capacity recording records pending trials "
    "fixed relaxations enumerations",
    "threshold tiny_pivot",
)
NODE_RECORD = record_type("parent decided status bound_name", "bound psi")
# Cost per weight is the mean cost of a subtree, or for enumeration the cost over its estimate.
EXPERIENCE = record_type("", "cost weight")
PRICED_ROW = record_type("origin", "violation stiffness price")
TRIAL = record_type("slot top started", "weight")


class Arrays(NamedTuple):
    """What Python allocates for one thread."""

    control: Any
    heads: Any
    arena: Any
    states: Any
    scratch: Any
    matrices: Any
    pruned: Any
    hit_values: Any
    hit_states: Any
    records: Any
    record_states: Any
    row_starts: Any
    row_variables: Any
    row_coefficients: Any
    row_limits: Any
    row_multipliers: Any
    column_starts: Any
    column_rows: Any
    queue: Any
    priced_rows: Any
    priced_coefficients: Any
    experience: Any
    trials: Any


class Work(NamedTuple):
    """The same memory inside compiled code."""

    control: Record
    heads: Pointer
    arena: Pointer
    states: Pointer  # OUT, IN or FREE for every candidate, per frame
    scratch: Pointer  # see scratch.py
    matrices: Pointer  # room for the relaxation or the enumeration
    pruned: Pointer  # a count per bound name
    hit_values: Pointer  # subsets that beat the threshold, for Python to value exactly
    hit_states: Pointer
    records: Pointer
    record_states: Pointer
    row_starts: Pointer  # rows @ x <= limits, each row's coefficients ascending
    row_variables: Pointer
    row_coefficients: Pointer
    row_limits: Pointer
    row_multipliers: Pointer
    column_starts: Pointer
    column_rows: Pointer
    queue: Pointer  # rows to propagate, then a flag per row
    priced_rows: Pointer  # the rows that a relaxation prices
    priced_coefficients: Pointer  # dense in the frame's variables
    experience: Pointer
    trials: Pointer


class Frame(NamedTuple):
    head: Record
    data: Pointer
    stride: int
    state: Pointer


@inlined
def open_arrays(a: Arrays) -> Work:
    return Work(
        address(a.control)[0],
        address(a.heads),
        address(a.arena),
        address(a.states),
        address(a.scratch),
        address(a.matrices),
        address(a.pruned),
        address(a.hit_values),
        address(a.hit_states),
        address(a.records),
        address(a.record_states),
        address(a.row_starts),
        address(a.row_variables),
        address(a.row_coefficients),
        address(a.row_limits),
        address(a.row_multipliers),
        address(a.column_starts),
        address(a.column_rows),
        address(a.queue),
        address(a.priced_rows),
        address(a.priced_coefficients),
        address(a.experience),
        address(a.trials),
    )


@inlined
def padded(count: int) -> int:
    return (count + LANES - 1) & -LANES


@inlined
def state_bytes(n: int) -> int:
    return (n + 31) & -32


@inlined
def frame_size(stride: int) -> int:
    return (VECTOR_ROWS + 2 * stride) * stride


@inlined
def frame_at(work: Work, level: int) -> Frame:
    head = work.heads[level]
    state = work.states + level * state_bytes(work.control.n)
    return Frame(head, work.arena + head.offset, head.stride, state)


@inlined
def vector(frame: Frame, row: int) -> Pointer:
    return frame.data + row * frame.stride


@inlined
def variables(frame: Frame) -> Pointer:
    """The candidate that each local index stands for."""
    return viewed(frame.data, np.int64)


@inlined
def first(frame: Frame) -> Pointer:
    return frame.data + VECTOR_ROWS * frame.stride


@inlined
def second(frame: Frame) -> Pointer:
    return frame.data + (VECTOR_ROWS + frame.stride) * frame.stride
