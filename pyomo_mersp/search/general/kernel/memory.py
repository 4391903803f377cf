"""The memory of the compiled general search.

A *node* on the explicit stack has one frame, as the single-block kernel defines it, for each signed
entropy. All its frames list the same free variables in the same order. A variable that a block does
not have is an identity row there. The first frame's head also holds the node's own fields.
"""

from typing import Annotated, Any, NamedTuple

from pyomo_mersp.numerics.jit.compilation import inlined
from pyomo_mersp.numerics.jit.pointers import Bytes, Doubles, Integers, Pointer, record_type
from pyomo_mersp.search.core.memory import HEAD, NODE_RECORD, Frame, frame_size, state_bytes
from pyomo_mersp.search.core.memory import Work as SingleWork

ROW = -1  # the group of a cut that must not be negative
MAX_PRICED = 1024  # cuts in one relaxation

CONTROL = record_type(
    "n sites pairs quotas cuts groups arena_size pitch price_pitch probing "
    "top nodes node_limit work halted hit recording records fixed relaxations enumerations moves "
    # Of the relaxation under way. Without `bounding`, it only asks whether the rows can be met.
    "priced priced_rows priced_groups bounding",
    # `spread` is the best solution less the threshold. It is positive only for the k best.
    "threshold spread estimate enumeration_budget",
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


class Work(NamedTuple):
    """One thread's memory, and then the pool's table of cuts."""

    control: Annotated[Any, CONTROL]
    heads: Annotated[Any, HEAD]
    arena: Doubles
    states: Bytes
    prices: Doubles  # per node, each cut's last multiplier
    pairs: Annotated[Any, PAIR]
    quotas: Annotated[Any, QUOTA]
    quota_of: Integers
    local: Integers  # a free variable's place in the frames
    ranked: Integers  # those places by quota, the steepest first
    vectors: Doubles
    pair_vectors: Doubles
    residuals: Doubles  # each pair's two matrices W
    cut_vectors: Doubles
    origins: Integers  # each priced cut's index in the pool
    group_ends: Integers
    coefficients: Doubles  # of the priced cuts: a row for each free variable, then for each pair
    values: Doubles  # of the pool's cuts
    uses: Doubles
    pruned: Integers
    hit_state: Bytes
    records: Annotated[Any, NODE_RECORD]
    record_states: Bytes
    constants: Doubles
    sizes: Doubles
    starts: Integers
    columns: Integers  # a variable, or n + a pair
    entries: Doubles
    groups: Integers
    order: Integers  # the cuts by group, rows first


class Memory(NamedTuple):
    work: Work
    single: SingleWork  # for the core's enumeration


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
