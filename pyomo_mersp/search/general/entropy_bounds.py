"""Each signed entropy at a node, as a pair of definite matrices that is never below it."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.errors import IllConditionedError, InputError
from pyomo_mersp.problem.arrays import Ints
from pyomo_mersp.problem.conditioning import REGULARISATION_ADVICE, assess
from pyomo_mersp.problem.criterion import CRITERIA, Criterion
from pyomo_mersp.problem.pair import Pair, definite_pair
from pyomo_mersp.search.core.forms import best_form
from pyomo_mersp.search.explorer import FREE, IN, OUT
from pyomo_mersp.search.general.master import Master, SignedEntropy

MAX_SUBSETS_WITHOUT_BOUND = 200_000


class EntropyBound(NamedTuple):
    """`pair` is a function of the block's free `sites`, of which `picks` may be chosen."""

    entropy: SignedEntropy
    sites: Ints
    picks: range
    pair: Pair
    criterion: Criterion  # as far as the pair has its properties
    targets: int
    unit: float  # the size of an entropy that is worth mentioning

    def plain_plane(self) -> Plane:
        """For every size: Hadamard's inequality for one matrix, the chain rule for the other."""
        first, second, linear, constant, margin = self.pair
        pivots = np.linalg.cholesky(second).diagonal() ** 2
        return Plane(constant + 2 * margin, linear + np.log(first.diagonal() / pivots))

    def in_best_form(self) -> tuple[Pair, bool]:
        """(pair, whether it is complemented), with second >= first unless second is I."""
        if not len(self.sites):
            return self.pair, False
        picks = (self.picks.start + self.picks.stop - 1) / 2
        complement, psi = best_form(self.pair, picks, self.criterion, self.targets)
        return (self.pair.complemented() if complement else self.pair).scaled(psi), complement


class EntropyBounds:
    def __init__(self, master: Master) -> None:
        self._master, self._model = master, master.model
        self._conditioning = [
            assess(block.instance, np.flatnonzero(self._model.upper[block.columns] > 0))
            for block in self._model.program.selections
        ]

    def at(self, state: Ints) -> list[EntropyBound | None]:
        """None for a signed entropy that cannot be bounded in this state."""
        return [self._bound(entropy, state) for entropy in self._master.entropies]

    def _bound(self, entropy: SignedEntropy, state: Ints) -> EntropyBound | None:
        block, direction = entropy
        sites, conditioning = self._model.block_sites[block], self._conditioning[block]
        instance, own = self._model.program.selections[block].instance, state[sites]
        if not instance.criterion.paired:
            return None
        with suppress(np.linalg.LinAlgError, IllConditionedError):  # no bound is a valid bound
            pair = definite_pair(instance, conditioning, np.flatnonzero(own != OUT), direction)
            if pair is not None:
                free = np.flatnonzero(own == FREE)
                given = pair.given(np.flatnonzero(own == IN), free)
                exact = math.inf if len(free) else instance.value(np.flatnonzero(own == IN))
                if math.isfinite(exact):  # the pair may overestimate, and then ties never close
                    given = given._replace(constant=direction * exact, margin=1e-15 * abs(exact))
                as_declared = direction > 0 and conditioning.regime == "regular"
                return EntropyBound(
                    entropy,
                    sites[free],
                    self._picks(block, state),
                    given,
                    instance.criterion if as_declared else CRITERIA["MEDP"],
                    len(instance.targets),
                    instance.unit,
                )
        return None

    def _picks(self, block: int, state: Ints) -> range:
        family = next(family for family in self._model.families if block in family)
        fewest, most = self._model.open_count(family, state)
        return range(fewest, most + 1)

    def has_singular_choice(self, state: Ints) -> bool:
        """Whether c1 is singular on every subset in this state, being too large or dependent."""
        blocks = zip(self._model.program.selections, self._model.block_sites, strict=True)
        return any(
            conditioning.regime != "regular"
            and (
                block.min_size > conditioning.rank
                or block.instance.value(np.flatnonzero(state[sites] == IN)) == -np.inf
            )
            for (block, sites), conditioning in zip(blocks, self._conditioning, strict=True)
        )

    def refuse_blind_search(self, state: Ints, bounds: list[EntropyBound | None]) -> None:
        for (block, direction), bound in zip(self._master.entropies, bounds, strict=True):
            free = int((state[self._model.block_sites[block]] == FREE).sum())
            picks = [k for k in self._picks(block, state) if k <= self._conditioning[block].rank]
            subsets = 0 if bound else min(sum(math.comb(free, k) for k in picks), 10**300)
            if subsets > MAX_SUBSETS_WITHOUT_BOUND:
                raise InputError(
                    f"The matrices of '{self._model.program.selections[block].name}' are singular "
                    f"in a way that leaves its entropy with no "
                    f"{'upper' if direction > 0 else 'lower'} bound, and its {subsets:.3g} "
                    f"subsets are too many to try. {REGULARISATION_ADVICE}"
                )
