"""From a subproblem to the matrices of its first frame, through LAPACK."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_mersp.problem.arrays import Floats, Ints, submatrix
from pyomo_mersp.problem.conditioning import EPSILON
from pyomo_mersp.problem.pair import REVEALING_RIDGE, Pair, is_singular
from pyomo_mersp.search.core.costs import has_few_picks
from pyomo_mersp.search.core.forms import best_form
from pyomo_mersp.search.core.memory import MAX_RELAXED
from pyomo_mersp.search.single_block.matrices import MAX_DECOMPOSED, Matrices

MAX_CONDITION_TO_INVERT = 1e6  # for the regular part of a singular matrix


class Reduced(NamedTuple):
    """Maximise base + linear(A) + ldet first[A,A] - ldet second[A,A] over |A| = picks."""

    variables: Ints
    first: Floats
    second: Floats
    linear: Floats
    base: float
    picks: int
    complement: bool = False  # a pick deletes
    invertible: bool = False
    psi: float = math.nan  # if a number, `first` carries this factor and second >= first
    margin: float = 0.0  # for the rounding error of the matrices
    linear_margin: float = 0.0  # and for that of summing the linear terms, which may be huge
    full_rank: int = 0  # with more variables than this, psi cannot grow

    @property
    def rounding(self) -> float:
        """Add this to a computed bound."""
        return self.margin + self.linear_margin

    @property
    def pair(self) -> Pair:
        return Pair(self.first, self.second, self.linear, self.base)

    def with_pair(self, pair: Pair) -> "Reduced":
        return self._replace(
            first=pair.first, second=pair.second, linear=pair.linear, base=pair.constant
        )


def conditioned(
    problem: Matrices, slopes: Floats, chosen: Ints, free: Ints, size: int
) -> Reduced | None:
    """The original form given the chosen candidates; None where they are linearly dependent."""
    pair = Pair(problem.first, problem.second, slopes + problem.offsets)
    regular = problem.regime == "regular"
    if not regular and is_singular(submatrix(pair.first, chosen), problem.targets):
        return None
    if not regular and is_singular(submatrix(pair.second, chosen), problem.targets):
        pair = pair._replace(second=np.eye(len(slopes)), constant=math.inf)
    terms = np.abs(pair.linear[np.concatenate([chosen, free])])
    if len(free) < len(slopes):
        pair = pair.given(chosen, free)
    return Reduced(
        free,
        pair.first,
        pair.second,
        pair.linear,
        pair.constant,
        size - len(chosen),
        invertible=regular,
        margin=problem.margin,
        linear_margin=(len(terms) + 4) * EPSILON * float(terms.sum()),
    )


def dependent_variable(node: Reduced, few: int) -> int | None:
    """Where at most `few` linear dependencies remain, the candidate most involved in them."""
    if not 0 < len(node.variables) <= MAX_DECOMPOSED:
        return None
    values, vectors = np.linalg.eigh(node.first)
    null = vectors[:, values <= values[-1] / MAX_CONDITION_TO_INVERT]
    if not 0 < null.shape[1] <= few:
        return None
    return int(node.variables[np.argmax((null**2).sum(axis=1))])


def in_best_form(problem: Matrices, node: Reduced) -> Reduced:
    """The form, original or complementary, whose bounds promise more, scaled by its psi."""
    m = len(node.variables)
    if problem.regime == "degenerate":
        return node.with_pair(node.pair.widened(down=REVEALING_RIDGE))
    if not 0 < node.picks < m or m > MAX_RELAXED:
        return node
    if has_few_picks(m, node.picks):
        return node  # from the complement, each enumeration would first have to invert back
    if not node.invertible:
        smallest = min(np.linalg.eigvalsh(matrix)[0] for matrix in (node.first, node.second))
        if smallest < 1 / MAX_CONDITION_TO_INVERT:
            return node if problem.criterion.single else _ordered(node, problem.psi)
        node = node._replace(invertible=True, margin=node.margin + 1e-15 * m * m / smallest)
    if not problem.criterion.single:
        node = node._replace(full_rank=problem.targets if problem.criterion.conditional else m)
    pair = node.pair._replace(margin=node.margin)
    complement, psi = best_form(pair, node.picks, problem.criterion, problem.targets)
    node = _complement(node) if complement else node
    return node if problem.criterion.single else _ordered(node, psi)


def _complement(node: Reduced) -> Reduced:
    picks = len(node.variables) - node.picks
    return node.with_pair(node.pair.complemented())._replace(picks=picks, complement=True)


def _ordered(node: Reduced, psi: float) -> Reduced:
    return node.with_pair(node.pair.scaled(psi, node.picks))._replace(psi=psi)
