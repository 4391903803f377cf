"""The matrices that the search works on, prepared once per instance."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import eigh

from pyomo_mersp.problem.arrays import Floats, Ints, deviations, scaled, submatrix, zero_eigenvalue
from pyomo_mersp.problem.conditioning import EPSILON, assess
from pyomo_mersp.problem.criterion import Criterion
from pyomo_mersp.problem.instance import Instance

MAX_DECOMPOSED = 600  # a larger eigenvalue problem that is optional is not worth its delay


@dataclass(frozen=True, eq=False)
class Presolved:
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


def presolve(instance: Instance, allowed: Ints) -> Presolved:
    """Prepare the instance for subsets of the `allowed` candidates."""
    first, second, offsets = instance.normalised
    usable = allowed[np.diag(first)[allowed] > zero_eigenvalue(1)]
    twins = _twins(first, usable)
    distinct = np.setdiff1d(usable, [j for group in twins for j in group[1:]])
    regime, rank, margin = assess(instance, distinct)
    plain = Presolved(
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
    same = 1 - np.abs(submatrix(first, usable)) <= zero_eigenvalue(2)
    if same.sum() == len(usable):
        return ()
    leaders = same.argmax(axis=1)
    groups = (usable[leaders == leader] for leader in np.unique(leaders))
    return tuple(group for group in groups if len(group) > 1)


def _with_twins_separated(plain: Presolved, distinct: Ints) -> Presolved | None:
    """Duplicates are never chosen together, so their covariance can be changed at will. Weakening
    it a little makes the matrices invertible, and opens the much stronger complementary form."""
    matrices = [plain.first.copy(), plain.second.copy()]
    gap = 0.5 * min(np.linalg.eigvalsh(submatrix(matrix, distinct))[0] for matrix in matrices)
    for matrix in matrices:
        for group in plain.twins:
            block = submatrix(matrix, group)
            if np.linalg.eigvalsh(block)[0] <= zero_eigenvalue(len(group) + plain.targets):
                matrix[group[:, None], group] -= gap * (np.sign(block) - np.eye(len(group)))
    if any(np.linalg.eigvalsh(submatrix(matrix, plain.usable))[0] < gap / 4 for matrix in matrices):
        return None
    return replace(plain, first=matrices[0], second=matrices[1])


def _with_singular_psi(plain: Presolved) -> Presolved:
    """Add the paper's psi* for the original form, taken on the range of the second matrix."""
    first, second = submatrix(plain.first, plain.usable), submatrix(plain.second, plain.usable)
    # A MEDP's large variances must not make its small ones look like zero.
    units = deviations(plain.second) if plain.criterion.unrelated else np.ones(len(plain.second))
    first, second = scaled(first, units[plain.usable]), scaled(second, units[plain.usable])
    values, vectors = np.linalg.eigh(second)
    zero = zero_eigenvalue(len(values) + plain.targets)
    whitening = vectors[:, values > zero] / np.sqrt(values[values > zero])
    ratios = np.linalg.eigvalsh(whitening.T @ first @ whitening)
    psi = (1 - 1e-9 - plain.margin) / ratios.max(initial=1e-9)
    shortfall = -np.linalg.eigvalsh(second - psi * first).min(initial=0)
    if shortfall > zero:
        return replace(plain, regime="degenerate")
    # Once a dependent variable has only rounding error left in both matrices, chance decides
    # their order, and hNLP need not be concave. A ridge just above that error keeps the order.
    ridge = shortfall + 8 * EPSILON
    margin = plain.margin + ridge * float((whitening**2).sum())
    return replace(plain, second=plain.second + np.diag(ridge * units**2), psi=psi, margin=margin)


def _in_shared_units(separate: Presolved) -> Presolved:
    """A MEDP with both matrices scaled alike. Only then do they have one null space."""
    offsets = separate.offsets[separate.usable]
    if len(offsets) == 0 or np.ptp(offsets) > 20:
        return separate
    shift = np.zeros(len(separate.offsets))
    shift[separate.usable] = offsets - offsets.max()
    second = scaled(separate.second, np.exp(shift / 2))
    return replace(separate, second=second, offsets=np.full(len(shift), offsets.max()))


def _spread(option: Presolved) -> float:
    """How far the matrices are from being multiples of each other. Less gives better bounds."""
    pair = (submatrix(matrix, option.usable) for matrix in (option.first, option.second))
    ratios = np.log(np.maximum(eigh(*pair, eigvals_only=True), 1e-300))
    return min(ratios[-1] - ratios.mean(), ratios.mean() - ratios[0])
