"""Each block's entropy as seen from a node, from above and, where the model needs it, from below.

A *side* is an upper estimate of direction * entropy. Swapping c1 and c2 negates the entropy, so
one construction serves both directions.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from pyomo_mersp.errors import IllConditionedError
from pyomo_mersp.numerics.linear_algebra import inverse_and_log_determinant
from pyomo_mersp.problem.arrays import (
    Floats,
    Ints,
    scaled,
    schur_complement,
    submatrix,
    symmetrised,
    zero_eigenvalue,
)
from pyomo_mersp.problem.conditioning import EPSILON, Conditioning, assess
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.search.explorer import FREE, IN, OUT
from pyomo_mersp.search.general.cuts import Cut
from pyomo_mersp.search.general.model import GeneralModel

NUGGET = 1e-5


class SignedEntropy(NamedTuple):
    block: int
    direction: int  # 1 or -1

    def price(self, prices: Cut | None) -> float:
        """What a unit of this side is worth in the cut, or 1 where there is none yet."""
        return 1.0 if prices is None else max(self.direction * prices.weights[self.block], 0.0)


class EntropyBound:
    """direction * entropy <= base + linear @ x + gain(x), for x on the block's free sites.

    gain(S) = ldet larger[S,S] - ldet smaller[S,S], where larger >= smaller, so that it never
    falls when a site is added. The two are equal unless the block is singular.
    """

    def __init__(
        self, side: SignedEntropy, pair: "Pair", chosen: Ints, free: Ints, block_sites: Ints
    ) -> None:
        self.side = side
        self.candidates = free[np.argsort(block_sites[free])]
        self.sites = block_sites[self.candidates]
        first, self.smaller = (
            symmetrised(schur_complement(matrix, self.candidates, chosen)) for matrix in pair[:2]
        )
        self.margin = pair.margin
        self.base = pair.margin + float(pair.offsets[chosen].sum())
        self.base += _log_ratio(submatrix(pair.first, chosen), submatrix(pair.second, chosen))
        factor = largest_ratio(self.smaller, first) * (1 + pair.margin)
        self.larger = factor * first
        self.linear = pair.offsets[self.candidates] - np.log(factor)
        self.top = _log_ratio(self.larger, self.smaller)  # the gain of all free sites together
        self.inverses = [inverse_and_log_determinant(m)[0] for m in (self.larger, self.smaller)]
        # How far below `top` the gain is, at the least, without each site.
        self.losses = np.log(np.diag(self.inverses[1]) / np.diag(self.inverses[0])).clip(min=0)


class Pair(NamedTuple):
    """Positive definite matrices whose set function, plus offsets and margin, bounds a side."""

    first: Floats
    second: Floats
    offsets: Floats
    margin: float


class EntropyBounds:
    def __init__(self, model: GeneralModel) -> None:
        self._model = model
        self.all = _needed_sides(model)
        self.conditioning = [
            assess(block.instance, np.flatnonzero(model.upper[block.columns] > 0))
            for block in model.program.selections
        ]

    def reduce(self, state: Ints) -> list[EntropyBound]:
        """The sides that can be bounded in this state."""
        reduced = []
        for side in self.all:
            sites = self._model.block_sites[side.block]
            own = state[sites]
            with suppress(np.linalg.LinAlgError, IllConditionedError):  # no bound is a valid bound
                pair = self._pair(side, np.flatnonzero(own != OUT))
                if pair is not None:
                    chosen, free = np.flatnonzero(own == IN), np.flatnonzero(own == FREE)
                    reduced.append(EntropyBound(side, pair, chosen, free, sites))
        return reduced

    def _pair(self, side: SignedEntropy, usable: Ints) -> Pair | None:
        instance = self._model.program.selections[side.block].instance
        conditioning = self.conditioning[side.block]
        if conditioning.regime != "regular":
            with suppress(IllConditionedError):
                conditioning = assess(instance, usable)
        r1, r2, offsets = instance.normalised
        first, second = (r1, r2)[:: side.direction]
        pair = Pair(first, second, side.direction * offsets, conditioning.margin + 1e-12)
        if conditioning.regime == "regular":
            return pair
        if _is_ordered(instance, usable, side.direction, conditioning):
            return _regularised(_in_shared_units(pair, usable), usable)
        return None

    def has_singular_choice(self, state: Ints) -> bool:
        """Whether c1 is singular on every subset in this state, being too large or dependent."""
        blocks = zip(self._model.program.selections, self._model.block_sites, strict=True)
        return any(
            conditioning.regime != "regular"
            and (
                block.min_size > conditioning.rank
                or block.instance.value(np.flatnonzero(state[sites] == IN)) == -np.inf
            )
            for (block, sites), conditioning in zip(blocks, self.conditioning, strict=True)
        )


def largest_ratio(numerator: Floats, denominator: Floats) -> float:
    """The least factor with factor * denominator >= numerator."""
    if len(numerator) == 0:
        return 1.0
    return float(eigh(numerator, denominator, eigvals_only=True, check_finite=False)[-1])


def _log_ratio(first: Floats, second: Floats) -> float:
    pivots = np.diag(np.linalg.cholesky(first)) / np.diag(np.linalg.cholesky(second))
    return 2 * float(np.log(pivots).sum())


def _is_ordered(instance: Instance, usable: Ints, direction: int, known: Conditioning) -> bool:
    """Whether some multiple of the side's second matrix dominates its first."""
    if direction > 0:
        return known.regime == "singular"
    if instance.criterion.conditional:
        return True
    swapped = Instance("MEDP", instance.labels, instance.c2, instance.c1)
    return assess(swapped, usable).regime != "degenerate"


def _in_shared_units(pair: Pair, usable: Ints) -> Pair:
    """A singular second matrix dominates a multiple of the first only where both are scaled
    alike, which a MEDP's normalised matrices are not."""
    varies = usable[pair.first.diagonal()[usable] > 0]
    shift = np.zeros(len(pair.offsets))
    shift[varies] = pair.offsets[varies] - pair.offsets[varies].max(initial=-np.inf)
    if not shift.any():
        return pair
    if np.linalg.eigvalsh(submatrix(pair.second, usable))[0] > zero_eigenvalue(len(usable)):
        return pair
    return pair._replace(first=scaled(pair.first, np.exp(-shift / 2)), offsets=pair.offsets - shift)


def _regularised(pair: Pair, usable: Ints) -> Pair:
    """A positive definite pair that overestimates a singular one on every subset.

    With A <= B, ldet(A + e I) - ldet(B + e I) rises with e. Take A = first / ratio, B = second.
    """
    eigenvalues, vectors = np.linalg.eigh(submatrix(pair.second, usable))
    positive = eigenvalues > zero_eigenvalue(len(usable))
    whitening = vectors[:, positive] / np.sqrt(eigenvalues[positive])
    whitened = whitening.T @ submatrix(pair.first, usable) @ whitening
    ratio = 1.01 * float(np.linalg.eigvalsh(whitened).max(initial=1e-3))
    nugget = NUGGET * np.eye(len(pair.first))
    margin = pair.margin + 8 * EPSILON * len(usable) ** 2 / (NUGGET * min(ratio, 1))
    return Pair(pair.first + ratio * nugget, pair.second + nugget, pair.offsets, margin)


def _needed_sides(model: GeneralModel) -> list[SignedEntropy]:
    """The directions in which a change of entropy can help the objective or a row."""
    remainder, rows = model.program.remainder, model.rows
    terms = (*remainder.rows, remainder.objective) if remainder else ()
    nonlinear = {int(column) for term in terms if term for column in term.body.columns()}
    sides = []
    for block, column in enumerate(model.entropies):
        entries = rows.matrix[:, [column]].toarray().ravel()
        wanted = np.concatenate(
            [
                model.objective[[column]],
                entries[np.isfinite(rows.lower)],
                -entries[np.isfinite(rows.upper)],
            ]
        )
        for direction in 1, -1:
            if column in nonlinear or (direction * wanted > 0).any():
                sides.append(SignedEntropy(block, direction))
    return sides
