"""The memory of the compiled general search.

A *node* on the explicit stack has one frame, as the single-block kernel defines it, for each signed
entropy. All its frames list the same free variables in the same order. A variable that a block does
not have is an identity row there. The first frame's head also holds the node's own fields.
"""

from typing import Any, NamedTuple

from pyomo_mersp.numerics.jit.compilation import inlined
from pyomo_mersp.numerics.jit.pointers import Pointer, address, record_type
from pyomo_mersp.search.core.memory import (
    Frame,
    Record,
    frame_size,
    state_bytes,
)

ROW = -1  # the group of a cut that must not be negative
MAX_PRICED = 1024  # cuts in one relaxation

CONTROL = record_type(
    "n sites pairs quotas cuts groups arena_size pitch price_pitch probing "
    "top nodes node_limit work halted hit recording records fixed relaxations enumerations moves "
    # Of the relaxation under way. Without `bounding`, it only asks whether the rows can be met.
    "priced priced_rows priced_groups bounding",
    "threshold estimate enumeration_budget",
)
PAIR = record_type("pick_state single quota", "sign value top weight hope error")
# Each variable counts towards one quota. `low` to `high` of its free ones remain to be chosen.
QUOTA = record_type("fewest most free low high taken left", "mass best last_in first_out")

# Rows of `vectors`. The first two areas are as long as the single-block kernel's functions need.
UPDATE_ROWS, PROPOSAL = 0, 4
SCALE, GRADIENT, BEST_GRADIENT, CURVATURE, VECTORS = range(6, 11)
# Rows of `pair_vectors`, for each pair.
DIAGONAL_ONE, DIAGONAL_TWO, SLOPES, LINEAR_PART, PAIR_VECTORS = range(5)
# Rows of `cut_vectors`, with an entry for each priced cut.
FIXED_PART, VALUE, CENTRE, PRICE, STIFFNESS, CHANGE, SIZE, CUT_VECTORS = range(8)


class Arrays(NamedTuple):
    """What Python allocates for one thread, and then the pool's table of cuts."""

    control: Any
    single: Any  # the arrays of the single-block kernel, for its enumeration
    heads: Any
    arena: Any
    states: Any
    prices: Any
    pairs: Any
    quotas: Any
    quota_of: Any
    local: Any
    ranked: Any
    vectors: Any
    pair_vectors: Any
    residuals: Any
    cut_vectors: Any
    origins: Any
    group_ends: Any
    coefficients: Any
    values: Any
    uses: Any
    pruned: Any
    hit_state: Any
    records: Any
    record_states: Any
    constants: Any
    sizes: Any
    starts: Any
    columns: Any
    entries: Any
    groups: Any
    order: Any


class Work(NamedTuple):
    """The same memory inside compiled code."""

    control: Record
    heads: Pointer
    arena: Pointer
    states: Pointer
    prices: Pointer  # per node, each cut's last multiplier
    pairs: Pointer
    quotas: Pointer
    quota_of: Pointer
    local: Pointer  # a free variable's place in the frames
    ranked: Pointer  # those places by quota, the steepest first
    vectors: Pointer
    pair_vectors: Pointer
    residuals: Pointer  # each pair's two matrices W
    cut_vectors: Pointer
    origins: Pointer  # each priced cut's index in the pool
    group_ends: Pointer
    coefficients: Pointer  # of the priced cuts: a row for each free variable, then for each pair
    values: Pointer  # of the pool's cuts
    uses: Pointer
    pruned: Pointer
    hit_state: Pointer
    records: Pointer
    record_states: Pointer
    constants: Pointer
    sizes: Pointer
    starts: Pointer
    columns: Pointer  # a variable, or n + a pair
    entries: Pointer
    groups: Pointer
    order: Pointer  # the cuts by group, rows first


@inlined
def open_arrays(a: Arrays) -> Work:
    return Work(
        address(a.control)[0],
        address(a.heads),
        address(a.arena),
        address(a.states),
        address(a.prices),
        address(a.pairs),
        address(a.quotas),
        address(a.quota_of),
        address(a.local),
        address(a.ranked),
        address(a.vectors),
        address(a.pair_vectors),
        address(a.residuals),
        address(a.cut_vectors),
        address(a.origins),
        address(a.group_ends),
        address(a.coefficients),
        address(a.values),
        address(a.uses),
        address(a.pruned),
        address(a.hit_state),
        address(a.records),
        address(a.record_states),
        address(a.constants),
        address(a.sizes),
        address(a.starts),
        address(a.columns),
        address(a.entries),
        address(a.groups),
        address(a.order),
    )


@inlined
def frame_at(work: Work, level: int, pair: int) -> Frame:
    node = work.heads[level * work.control.pairs]
    data = work.arena + (node.offset + pair * frame_size(node.stride))
    state = work.states + level * state_bytes(work.control.n)
    return Frame(work.heads[level * work.control.pairs + pair], data, node.stride, state)


@inlined
def top_frame(work: Work, pair: int) -> Frame:
    return frame_at(work, work.control.top, pair)


@inlined
def node_prices(work: Work, level: int) -> Pointer:
    return work.prices + level * work.control.price_pitch


@inlined
def area(work: Work, row: int) -> Pointer:
    return work.vectors + row * work.control.pitch


@inlined
def pair_area(work: Work, pair: int, row: int) -> Pointer:
    return work.pair_vectors + (pair * PAIR_VECTORS + row) * work.control.pitch


@inlined
def cut_area(work: Work, row: int) -> Pointer:
    return work.cut_vectors + row * MAX_PRICED
