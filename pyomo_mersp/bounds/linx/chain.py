"""The chain vector that the linx-minus-chain bound takes off, and its improvement.

List the variables in some order, and let w_j be the log variance of j in c2 given all before it.
Conditioning on fewer variables leaves more variance, so ldet c2[S,S] >= sum(w[S]) for every S.
The same holds for any average of such chain vectors. That leaves a MESP with the linear term -w,
which linx bounds. The best w for a given x lists the variables by decreasing x (Edmonds).
"""

import math

from pyomo_mersp.bounds.linx.memory import (
    ASCENT,
    CHAIN,
    CHAIN_HEAD,
    DEPENDENCE,
    GAIN,
    IMAGE,
    KEYS,
    LOG_VARIANCES,
    RANKS,
    STEP,
    WEIGHT,
    Q,
    Work,
    chain_part,
    chain_row,
    vector,
)
from pyomo_mersp.bounds.linx.model import find_step, whiten
from pyomo_mersp.numerics.jit.compilation import kernel
from pyomo_mersp.numerics.jit.lapack import routine
from pyomo_mersp.numerics.jit.pointers import Pointer
from pyomo_mersp.numerics.jit.vectors import copy, dot, sort_descending

NEW_CHAINS_PER_STEP = 10

_cholesky, _solve = routine("dpotrf", "L"), routine("dposv", "L")
_inner_products, _invert = routine("dsyrk", "LT"), routine("dtrtri", "LN")


@kernel
def load_chains(work: Work) -> bool:
    """Compute the chains whose ranks and weights are given. False where c2 is singular."""
    control, n, keys = work.control, work.control.n, vector(work, KEYS)
    given, control.chains = control.chains, 0
    for index in range(given):
        weight = chain_row(work, index)[WEIGHT]
        for j in range(n):
            keys[j] = -chain_part(work, index, RANKS)[j]
        if math.isnan(add_chain(work, keys)):
            control.chains = given
            return False
        chain_row(work, index)[WEIGHT] = weight
    _average(work)
    _invert(n, work.square, n)  # the last chain's factor
    for j in range(n):
        column = work.square + (j * n + j)
        vector(work, DEPENDENCE)[work.order[j]] = math.log(dot(n - j, column, column))
    control.chains_loaded = 1
    return True


@kernel
def add_chain(work: Work, x: Pointer) -> float:
    """Add the best chain for x, with no weight. Return its product with x, or NaN on failure."""
    control, n, order, factor = work.control, work.control.n, work.order, work.square
    if control.chains == control.chain_capacity:
        lightest = 0
        for index in range(control.chains):
            if chain_row(work, index)[WEIGHT] < chain_row(work, lightest)[WEIGHT]:
                lightest = index
        _drop(work, lightest)
        _average(work)
    sort_descending(n, x, order)
    for j in range(n):
        for i in range(j, n):
            factor[j * n + i] = work.second[order[j] * n + order[i]]
    control.factorisations += 1
    if _cholesky(n, factor, n) != 0:
        return math.nan
    chain = chain_part(work, control.chains, LOG_VARIANCES)
    for j in range(n):
        chain_part(work, control.chains, RANKS)[order[j]] = j
        chain[order[j]] = 2 * math.log(factor[j * n + j])
    chain_row(work, control.chains)[WEIGHT] = 0.0
    control.chains += 1
    return dot(n, chain, x)


@kernel
def improve_chain(work: Work, accuracy: float) -> None:
    """Wolfe's method: find the weights that suit the Newton step best, add the best chain for the
    point that this step reaches, and repeat. It leaves the step for the final average."""
    control, n, x = work.control, work.control.n, vector(work, Q)
    reached, described = vector(work, KEYS), 0
    for remaining in range(NEW_CHAINS_PER_STEP, -1, -1):
        for index in range(described, control.chains):
            chain, image = chain_part(work, index, LOG_VARIANCES), chain_part(work, index, IMAGE)
            for j in range(n):
                image[j] = chain[j] - vector(work, ASCENT)[j]
            whiten(work, image)
            chain_row(work, index)[GAIN] = dot(n, chain, x)
        _reweigh(work)
        find_step(work)
        if remaining == 0:
            return
        for j in range(n):
            reached[j] = x[j] + vector(work, STEP)[j]
        shortfall = add_chain(work, reached) - dot(n, vector(work, CHAIN), reached)
        if not shortfall > accuracy:
            return
        described = control.chains - 1


@kernel
def _reweigh(work: Work) -> None:
    """Lower |weights @ images|^2 / 2 - weights @ gains, to its minimum on a face of the simplex."""
    control, n, gram = work.control, work.control.n, work.square
    while control.chains > 1:
        count = control.chains
        move, shift = gram + count * count, gram + count * (count + 1)
        images = chain_part(work, 0, IMAGE)
        _inner_products(count, n, 1.0, images, CHAIN_HEAD + 3 * n, 0.0, gram, count)
        scale = 1e-30
        for i in range(count):
            move[i], shift[i] = chain_row(work, i)[GAIN] - chain_row(work, 0)[GAIN], 1.0
            scale = max(scale, max(gram[i * count + i], abs(move[i])))
            for j in range(count):
                move[i] -= gram[min(i, j) * count + max(i, j)] * chain_row(work, j)[WEIGHT]
        # On the simplex the added constant changes nothing, and the small ridge next to nothing.
        for j in range(count):
            for i in range(j, count):
                gram[j * count + i] += scale * (1 + 1e-11) if i == j else scale
        if _solve(count, 2, gram, count, move, count) != 0:
            break
        moved = shifted = 0.0
        for i in range(count):
            moved, shifted = moved + move[i], shifted + shift[i]
        if not abs(moved / shifted) < math.inf:
            break
        length, blocking = 1.0, -1
        for i in range(count):
            move[i] -= moved / shifted * shift[i]
            if chain_row(work, i)[WEIGHT] + length * move[i] < 0:
                length, blocking = -chain_row(work, i)[WEIGHT] / move[i], i
        for i in range(count):
            chain_row(work, i)[WEIGHT] = max(chain_row(work, i)[WEIGHT] + length * move[i], 0.0)
        if blocking < 0:
            break
        _drop(work, blocking)
    _average(work)


@kernel
def _drop(work: Work, index: int) -> None:
    work.control.chains -= 1
    last = chain_row(work, work.control.chains)
    copy(CHAIN_HEAD + 3 * work.control.n, last, chain_row(work, index))


@kernel
def _average(work: Work) -> None:
    """The weights are never negative, and here their sum becomes 1."""
    n, average, total = work.control.n, vector(work, CHAIN), 0.0
    for index in range(work.control.chains):
        total += chain_row(work, index)[WEIGHT]
    for j in range(n):
        average[j] = 0.0
    for index in range(work.control.chains):
        weight = chain_row(work, index)[WEIGHT] / total
        chain_row(work, index)[WEIGHT], chain = weight, chain_part(work, index, LOG_VARIANCES)
        for j in range(n):
            average[j] += weight * chain[j]
