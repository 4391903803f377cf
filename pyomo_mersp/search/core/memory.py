"""The memory of the single-block search.

A *frame* is one node on the explicit stack. It states the problem

    maximise  base + linear(A) + ldet first[A,A] - ldet second[A,A]  over |A| = picks

on its m free variables. In the complementary form, `first` and `second` are the inverse matrices
and to pick is to delete; in the original form, to pick is to choose. Either way a pick takes a
Schur complement, and a *drop* removes a row and a column.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from pyomo_mersp.numerics.jit.compilation import inlined
from pyomo_mersp.numerics.jit.pointers import Bytes, Doubles, Integers, Pointer, record_type, viewed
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
RECORD_CAPACITY = 1000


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


class Work(NamedTuple):
    """One thread's memory."""

    control: Annotated[Any, CONTROL]
    heads: Annotated[Any, HEAD]
    arena: Doubles
    states: Bytes  # OUT, IN or FREE for every candidate, per frame
    scratch: Doubles  # see scratch.py
    matrices: Doubles  # room for the relaxation or the enumeration
    pruned: Integers  # a count per bound name
    hit_values: Doubles  # subsets that beat the threshold, for Python to value exactly
    hit_states: Bytes
    records: Annotated[Any, NODE_RECORD]
    record_states: Bytes
    row_starts: Integers  # rows @ x <= limits, each row's coefficients ascending
    row_variables: Integers
    row_coefficients: Doubles
    row_limits: Doubles
    row_multipliers: Doubles
    column_starts: Integers
    column_rows: Integers
    queue: Integers  # rows to propagate, then a flag per row
    priced_rows: Annotated[Any, PRICED_ROW]  # the rows that a relaxation prices
    priced_coefficients: Doubles  # dense in the frame's variables
    experience: Annotated[Any, EXPERIENCE]
    trials: Annotated[Any, TRIAL]


class Frame(NamedTuple):
    head: Record
    data: Pointer
    stride: int
    state: Pointer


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
