"""The memory of one run."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from pyomo_mersp.numerics.jit.compilation import inlined
from pyomo_mersp.numerics.jit.pointers import Doubles, Integers, Pointer
from pyomo_mersp.problem.arrays import Floats

CONTROL = np.dtype(
    [
        ("n", np.int64),
        ("size", np.int64),
        ("first_scaled", np.int64),  # v moves from this entry on
        ("first_free", np.int64),  # and from this one on, each entry by itself
        ("chain_capacity", np.int64),  # 0 for linx alone
        ("chains", np.int64),
        ("chains_loaded", np.int64),
        ("best_chains", np.int64),
        ("iterations", np.int64),
        ("factorisations", np.int64),
        ("tolerance", np.float64),
        ("target", np.float64),  # NaN for none
        ("value", np.float64),  # of the latest plane at x, before the chain vector is taken off
        ("gap", np.float64),  # from that plane at x to its maximum
        ("whole_gap", np.float64),  # the same, from the best chain for x
        ("imbalance", np.float64),  # the largest residual
        ("best_value", np.float64),
        ("best_intercept", np.float64),
    ]
)

# Each vector has room for 2n numbers, one for each column of [C, I], but many use only n.
VECTORS = 28
(
    LINEAR,
    Q,  # (x, 1 - x)
    V,
    MULTIPLIERS,  # of q >= 0
    CHAIN,  # the averaged chain vector
    LEVERAGES,
    RESIDUAL,  # log(shares / weights) for each scaling parameter, zero at the best scaling for x
    SHARES,
    SLOPES,  # of f alone
    NET_SLOPES,  # less the chain vector
    COLUMN_SCALES,
    COLUMN_LENGTHS,
    TERMS,
    DESCENT,  # in the scaling, whitened by the factor of its Hessian
    GRADIENT,  # of min over v of f
    ASCENT,  # the same with the barrier's pull
    PULL,
    NORMAL,  # of sum(x) = size, whitened
    STEP,  # in q
    DUAL_STEP,
    KEYS,
    WORKSPACE,
    BEST_Q,
    BEST_V,
    BEST_SLOPES,
    BEST_CHAIN,
    LOOSENESS,  # of the best plane: how much of its excess is due to each variable
    DEPENDENCE,  # how much the others lower each variable's log variance in c2
) = range(VECTORS)

# A chain is a row: its weight and gain, then three vectors of n numbers.
WEIGHT, GAIN, CHAIN_HEAD = range(3)
RANKS, LOG_VARIANCES, IMAGE = range(3)
SPARE_CHAINS = 4  # beyond the n that a vertex of their weights needs


class Work(NamedTuple):
    control: Annotated[Any, CONTROL]
    first: Doubles
    second: Doubles
    vectors: Doubles
    chains: Doubles
    best_chains: Doubles  # only the heads and the ranks
    order: Integers
    wide: Doubles  # n by 3n: the weighted columns, then the whitened ones, and room to spare
    square: Doubles  # for one factorisation at a time
    system: Doubles  # 3n by 3n: the Newton system in (v, x), then its factors


def allocate(first: Floats, second: Floats, with_chains: bool) -> Work:
    n, control = len(first), np.zeros(1, CONTROL)
    capacity = n + SPARE_CHAINS if with_chains else 0
    control["n"], control["chain_capacity"] = n, capacity
    return Work(
        control,
        np.require(first, float, ["C", "A", "W"]),
        np.require(second, float, ["C", "A", "W"]),
        np.zeros((VECTORS, 2 * n)),
        np.empty((capacity, CHAIN_HEAD + 3 * n)),
        np.empty((capacity, CHAIN_HEAD + n)),
        np.empty(n, np.int64),
        np.empty(3 * n * n),
        np.empty((n + SPARE_CHAINS) * (n + SPARE_CHAINS + 2)),
        np.empty(9 * n * n),
    )


@inlined
def vector(work: Work, name: int) -> Pointer:
    return work.vectors + name * 2 * work.control.n


@inlined
def chain_row(work: Work, index: int) -> Pointer:
    return work.chains + index * (CHAIN_HEAD + 3 * work.control.n)


@inlined
def chain_part(work: Work, index: int, part: int) -> Pointer:
    return chain_row(work, index) + (CHAIN_HEAD + part * work.control.n)
