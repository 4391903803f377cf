"""The matrices that the search works on, prepared once per instance."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pyomo_mersp.problem.arrays import Floats, Ints, deviations, submatrix, zero_eigenvalue
from pyomo_mersp.problem.conditioning import assess
from pyomo_mersp.problem.criterion import Criterion
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.problem.pair import Pair, is_singular

MAX_DECOMPOSED = 600  # a larger eigenvalue problem that is optional is not worth its delay


@dataclass(frozen=True, eq=False)
class Matrices:
    """entropy(S) = ldet first[S,S] - ldet second[S,S] + offsets(S), for every feasible S."""

    criterion: Criterion
    targets: int
    first: Floats
    second: Floats
    offsets: Floats
    usable: Ints  # the other candidates are in no feasible subset
    twins: tuple[Ints, ...]  # groups of duplicates: a feasible subset has one of each at most
    regime: Literal["regular", "singular", "degenerate"]
    rank: int
    margin: float
    psi: float = math.nan  # in the singular regime, second >= psi * first

    @property
    def pair(self) -> Pair:
        return Pair(self.first, self.second, self.offsets, margin=self.margin)

    def with_pair(self, pair: Pair) -> "Matrices":
        return replace(
            self, first=pair.first, second=pair.second, offsets=pair.linear, margin=pair.margin
        )


def prepared_matrices(instance: Instance, allowed: Ints) -> Matrices:
    """Prepare the instance for subsets of the `allowed` candidates."""
    first, second, offsets = instance.normalised
    usable = allowed[np.diag(first)[allowed] > zero_eigenvalue(1)]
    twins = _twins(first, usable)
    distinct = np.setdiff1d(usable, [j for group in twins for j in group[1:]])
    regime, rank, margin = assess(instance, distinct)
    plain = Matrices(
        instance.criterion,
        len(instance.targets),
        first,
        second,
        offsets,
        usable,
        twins,
        regime,
        rank,
        margin,
    )
    if twins:
        separated = _with_twins_separated(plain, distinct) if regime == "regular" else None
        regime, _, margin = ("regular", 0, 4 * margin) if separated else assess(instance, usable)
        plain = replace(separated or plain, regime=regime, margin=margin)
    if plain.regime == "singular" and not plain.criterion.single:
        ordered = _with_singular_psi(plain)
        if ordered.regime == "degenerate" and plain.criterion.unrelated:
            shared = _with_singular_psi(_in_shared_units(plain))
            return shared if shared.regime == "singular" else ordered
        return ordered
    if (
        plain.regime == "regular"
        and plain.criterion.unrelated
        and 0 < len(usable) <= MAX_DECOMPOSED
    ):
        return min(plain, _in_shared_units(plain), key=_spread)
    return plain


def _twins(first: Floats, usable: Ints) -> tuple[Ints, ...]:
    if len(usable) == 0:
        return ()
    parts = np.array_split(usable, 1 + len(usable) // 200)  # so as to copy little at a time
    same = np.vstack([1 - np.abs(first[part]) <= zero_eigenvalue(2) for part in parts])
    if same.sum() == len(usable):
        return ()
    leaders = same[:, usable].argmax(axis=1)
    groups = (usable[leaders == leader] for leader in np.unique(leaders))
    return tuple(group for group in groups if len(group) > 1)


def _with_twins_separated(plain: Matrices, distinct: Ints) -> Matrices | None:
    """Duplicates are never chosen together, so their covariance can be changed at will. Weakening
    it a little makes the matrices invertible, and opens the much stronger complementary form."""
    matrices = [plain.first.copy(), plain.second.copy()]
    gap = 0.5 * min(np.linalg.eigvalsh(submatrix(matrix, distinct))[0] for matrix in matrices)
    for matrix in matrices:
        for group in plain.twins:
            block = submatrix(matrix, group)
            if is_singular(block, plain.targets):
                matrix[group[:, None], group] -= gap * (np.sign(block) - np.eye(len(group)))
    if any(np.linalg.eigvalsh(submatrix(matrix, plain.usable))[0] < gap / 4 for matrix in matrices):
        return None
    return replace(plain, first=matrices[0], second=matrices[1])


def _with_singular_psi(plain: Matrices) -> Matrices:
    """Add the paper's psi* for the original form, taken on the range of the second matrix."""
    # A MEDP's large variances must not make its small ones look like zero.
    units = deviations(plain.second) if plain.criterion.unrelated else np.ones(len(plain.second))
    ordered = plain.pair.ordered(plain.usable, units, plain.targets)
    if ordered is None:
        return replace(plain, regime="degenerate")
    return replace(plain.with_pair(ordered[0]), psi=ordered[1])


def _in_shared_units(separate: Matrices) -> Matrices:
    offsets = separate.offsets[separate.usable]
    if len(offsets) == 0 or np.ptp(offsets) > 20:
        return separate
    return separate.with_pair(separate.pair.in_shared_units(separate.usable))


def _spread(option: Matrices) -> float:
    """How far the matrices are from being multiples of each other. Less gives better bounds."""
    ratios = np.log(option.pair.given(option.usable[:0], option.usable).ratios())
    return min(ratios[-1] - ratios.mean(), ratios.mean() - ratios[0])
