"""The memory of the design search.

Its *variables* are whole numbers: the block's counts, the model's other integers, and one that is
fixed at 1 for each row of the prior. Each has one or more *factors* a, and adds the sum of a a'
to the information matrix M for every unit. A node *lists* the variables that it can use.
"""

from typing import Annotated, Any, NamedTuple

from pyomo_mersp.numerics.jit.compilation import inlined
from pyomo_mersp.numerics.jit.pointers import Bytes, Doubles, Integers, Pointer, record_type

STATUS_NAMES = "branched", "pruned", "infeasible", "solved", "open"
BRANCHED, PRUNED, INFEASIBLE, SOLVED, OPEN = range(len(STATUS_NAMES))
SEARCH, EXCHANGE, PLANE = range(3)  # the tasks of the entry point
LOW, HIGH, POINT, PRICES = range(4)  # the parts of a level of the stack
LARGEST_FACE = 400  # variables in one Newton system

CONTROL = record_type(
    # `targets` is 0 for the entropy. A `plain` problem has no rows but its size, and a
    # `homogeneous` one no profits beside the criterion. `goal_row` is -1, or holds the objective.
    "task variables order pitch targets rows plain homogeneous grouped by_gains goal_row "
    "levels cache_size top nodes node_limit work hit recording records record_room "
    "listed width cached steps fixed pruned inherited favourite",
    # The criterion plus the profits must pass `threshold`, and a node's bound `cutoff`.
    "fewest most threshold cutoff error ridge total_share "
    "value log_determinant spent intercept slack violation",
)
HEAD = record_type("depth steps parent variable relation", "side bound share")
RECORD = record_type("status relaxed parent variable relation", "side bound")


class Problem(NamedTuple):
    factors: Doubles  # whitened, a row each
    starts: Integers  # of each variable's factors
    norms: Doubles  # the sum of their squares
    targets: Doubles  # K, where the variance is tr(K' inv(M) K)
    # M may be block diagonal, and the criterion a sum over the blocks, each with its share.
    factor_shares: Doubles
    parameter_shares: Doubles  # and then a 0
    profits: Doubles
    counted: Doubles  # 1 where the variable counts towards the size
    column_starts: Integers  # of the sparse rows @ v <= limits, by column
    entry_rows: Integers
    entries: Doubles
    limits: Doubles


class Listed(NamedTuple):
    """One entry for each listed variable."""

    variable: Integers
    start: Integers  # among the listed factors
    slot: Integers  # of its column of curvatures, or -1
    place: Doubles  # 0, 1, 2, ...
    low: Doubles
    high: Doubles
    counted: Doubles
    x: Doubles
    aim: Doubles  # of the Newton step
    trial: Doubles
    leverage: Doubles  # tr(inv(M) F)
    gradient: Doubles
    slope: Doubles  # of the quadratic model
    reduced: Doubles  # the slope of the plane, with rows and size priced


class Matrices(NamedTuple):
    weighted: Doubles  # the factors in use, times x
    used: Doubles
    system: Doubles  # [M, I], which becomes [L', Z], where Z'Z = inv(M)
    aimed: Doubles  # Z K
    factors: Doubles  # the listed ones, a column each
    whitened: Doubles  # Z times them
    projected: Doubles  # (Z K)' times those
    shares: Doubles  # of the listed factors
    by_factor: Doubles
    curvatures: Doubles


class Face(NamedTuple):
    """For the Newton steps among the variables that are off their bounds."""

    members: Integers
    system: Doubles
    direction: Doubles
    excess: Doubles  # of each row over its limit
    prices: Doubles
    change: Doubles


class Work(NamedTuple):
    control: Annotated[Any, CONTROL]
    problem: Problem
    listed: Listed
    matrices: Matrices
    face: Face
    heads: Annotated[Any, HEAD]
    stack: Doubles
    design: Doubles  # of the last hit
    records: Annotated[Any, RECORD]
    record_states: Bytes


@inlined
def padded(count: int) -> int:
    return (count + 7) & -8


@inlined
def part(work: Work, which: int) -> Pointer:
    """Of the node on top of the stack."""
    c = work.control
    return work.stack + c.top * (PRICES * c.variables + c.rows) + which * c.variables
