"""The variance criterion, in a form that the searches for entropy can bound.

Let B be the candidates' correlations, G their covariances with the weighted targets, whose mean
variance is scaled to 1, and K = G G'. A subset explains the share r(S) = tr(B[S,S]^+ K[S,S]), the
sum of the eigenvalues l of that product. For the pair (B + e K / 2, B - e K / 2), the difference
of log-determinants is the sum of 2 atanh(e l / 2): at least e r(S), and at most e^2 / 12 more.
"""

import hashlib
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_mersp.errors import IllConditionedError, InputError
from pyomo_mersp.problem.arrays import (
    Floats,
    Ints,
    Positions,
    chunks,
    deviations,
    scaled,
    submatrix,
    symmetrised,
    zero_eigenvalue,
)
from pyomo_mersp.problem.conditioning import MAX_CONDITION, REGULARISATION_ADVICE, positive_part
from pyomo_mersp.problem.criterion import CRITERIA, Criterion
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.problem.labels import Labels, listed, positions_of
from pyomo_mersp.problem.validation import LargeCovariance, check_order, checked_entries

STRENGTH = 2.0**-7  # e: a larger one overestimates more, and a smaller one magnifies rounding
RIDGE = 1e-7  # of the largest eigenvalue


@dataclass(frozen=True, eq=False, kw_only=True)
class VarianceInstance(Instance):
    """`value` is e r(S) for every subset, dependent ones too. Build one by `variance_instance`."""

    correlations: Floats = field(repr=False)  # B
    explained: Floats = field(repr=False)  # K
    prior: float  # the targets' mean variance before any choice
    share_of_all: float  # r of all candidates
    ridged: bool
    digest: bytes

    @property
    def criterion(self) -> Criterion:
        # With a ridge, the rank of c1 - c2 may exceed the number of targets.
        return replace(CRITERIA[self.kind], conditional=not self.ridged)

    @property
    def unit(self) -> float:
        return STRENGTH

    @property
    def ceiling(self) -> float:
        return STRENGTH * self.share_of_all

    @property
    def defining_numbers(self) -> list[Floats]:
        return [np.frombuffer(self.digest, np.uint8).astype(float)]

    def value(self, subset: Positions) -> float:
        spectrum = np.linalg.eigh(submatrix(self.correlations, subset))
        doubtful = spectrum[0][spectrum[0] > zero_eigenvalue(len(subset))].min(initial=1)
        if doubtful < 0.5 / MAX_CONDITION:
            raise IllConditionedError(
                f"The sites {listed([self.labels[j] for j in subset])} are too nearly dependent "
                f"for a trustworthy variance (an eigenvalue of {doubtful:.1e}). "
                f"{REGULARISATION_ADVICE}"
            )
        share = _share(*spectrum, submatrix(self.explained, subset))
        return STRENGTH * min(max(share, 0.0), self.share_of_all)

    def ceiling_among(self, allowed: Positions) -> float:
        # With dependent candidates, a part of them can be too ill-conditioned to be valued.
        return self.ceiling if self.ridged or len(allowed) == self.n else self.value(allowed)

    def least_excess(self, value: float, size: int) -> float:
        """By Jensen's inequality, the excess is least where the eigenvalues are equal."""
        count = size if self.ridged else min(size, len(self.targets))
        return min(max(value, 0.0), self.ceiling) ** 3 / (12 * max(count, 1) ** 2)

    def measured(self, value: Any) -> Any:
        return self.prior - (self.prior / STRENGTH) * value


class Targets(NamedTuple):
    """Of these, only the variances and the covariances with the candidates are read."""

    positions: Ints
    names: Labels
    shares: Floats  # their weights, with a sum of 1
    prior: float  # their mean variance


def variance_instance(
    covariance: Any,
    targets: Any = None,
    candidates: Any = None,
    weights: Any = None,
    labels: Any = None,
) -> VarianceInstance:
    source = LargeCovariance(covariance, labels)
    wanted, offered = variance_roles(source.labels, targets, candidates)
    check_order(len(offered))
    source.check(np.union1d(wanted, offered))
    aims = weighted_targets(source, wanted, weights, targets)
    return instance_among(source, offered, aims, digest=variance_digest(source, offered, aims))


def weighted_targets(source: LargeCovariance, wanted: Ints, weights: Any, given: Any) -> Targets:
    """`given` is the argument `targets`."""
    names = source.names(wanted)
    shares = target_shares(weights, source.labels, names, isinstance(given, set | frozenset))
    prior = math.fsum(shares * source.variances(wanted))
    if not prior > 0:
        raise InputError("The targets have no variance to reduce. Choose targets that vary.")
    return Targets(wanted, names, shares, prior)


def instance_among(
    source: LargeCovariance,
    offered: Ints,
    targets: Targets,
    products: Floats | None = None,
    digest: bytes = b"",
) -> VarianceInstance:
    """`products` is K in the covariance's own units, where the caller has a quick way to it."""
    names = source.names(offered)
    among = checked_entries(source.block(offered, offered), names, "covariance")
    scale = deviations(among)
    explained = np.zeros(among.shape) if products is None else scaled(products, scale)
    for chunk in chunks(len(targets.positions), len(offered)) if products is None else ():
        cross = source.block(targets.positions[chunk], offered)
        cross = cross / scale * np.sqrt(targets.shares[chunk] / targets.prior)[:, None]
        explained += cross.T @ cross
    correlations = scaled(among, scale)
    c1, c2, share_of_all, ridged = _overestimating_pair(correlations, explained)
    return VarianceInstance(
        "TargetVariance",
        names,
        c1,
        c2,
        targets.names,
        correlations=correlations,
        explained=explained,
        prior=targets.prior,
        share_of_all=share_of_all,
        ridged=ridged,
        digest=digest,
    )


def variance_digest(source: LargeCovariance, offered: Ints, targets: Targets) -> bytes:
    """Checkpoints know their instance by it."""
    digest = hashlib.sha256(_bytes(symmetrised(source.block(offered, offered))))
    digest.update(_bytes(source.variances(targets.positions)) + _bytes(targets.shares))
    for chunk in chunks(len(targets.positions), len(offered)):
        digest.update(_bytes(source.block(targets.positions[chunk], offered)))
    return digest.digest()


def _bytes(numbers: Floats) -> bytes:
    return np.asarray(numbers + 0.0, dtype="<f8").tobytes()


def _share(eigenvalues: Floats, vectors: Floats, explained: Floats) -> float:
    kept = eigenvalues > zero_eigenvalue(len(eigenvalues))
    return float((vectors * (explained @ vectors)).sum(axis=0)[kept] @ (1 / eigenvalues[kept]))


def _overestimating_pair(
    correlations: Floats, explained: Floats
) -> tuple[Floats, Floats, float, bool]:
    """(c1, c2, r of all candidates, whether there is a ridge). The searches take a singular
    c1[S,S] for infeasible, so B and K change until B is definite, in ways that lower no r(S)."""
    b = correlations.copy()
    np.fill_diagonal(b, 1.0)  # a constant explains nothing, whatever its variance
    originals, signs = _originals(b)
    distinct, copy_of = np.unique(originals, return_inverse=True)
    b, k = submatrix(b, distinct), submatrix(explained, distinct)

    eigenvalues, vectors = np.linalg.eigh(b)
    ridged = len(positive_part(eigenvalues, "covariance matrix of the candidates")) < len(b)
    # Separating copies, below, takes some conditioning.
    ridged |= len(b) < len(originals) and eigenvalues[-1] > MAX_CONDITION / 64 * eigenvalues[0]
    # K <= B, so the same ridge on both moves each l towards 1.
    ridge = RIDGE * eigenvalues[-1] if ridged else 0.0
    if not _share(eigenvalues + ridge, vectors, k) <= 1 + 1e-5:
        raise InputError(
            "The covariance is not positive semidefinite: the candidates would explain more than "
            "the targets' whole variance. Correct it, or add a nugget."
        )
    share_of_all = min(_share(eigenvalues, vectors, k), 1.0)
    b, k = (submatrix(m + ridge * np.eye(len(m)), copy_of) * np.outer(signs, signs) for m in (b, k))

    # Only subsets with two copies change, and they explain at least as much as with one.
    copies = (copy_of[:, None] == copy_of) & ~np.eye(len(b), dtype=bool)
    b[copies] -= np.sign(b[copies]) * (eigenvalues[0] + ridge) / 8
    return b + STRENGTH / 2 * k, b - STRENGTH / 2 * k, share_of_all, ridged


def _originals(correlations: Floats) -> tuple[Ints, Floats]:
    """For each candidate, the first one of which it is a multiple, and that multiple's sign."""
    own, zero = np.arange(len(correlations)), zero_eigenvalue(2)
    originals = (1 - np.abs(correlations) <= zero).argmax(axis=1)
    for j in np.flatnonzero(originals != own):
        i = originals[j]
        apart = correlations[j] - np.sign(correlations[i, j]) * correlations[i]
        if originals[i] != i or np.abs(apart).max() > zero:
            originals[j] = j
    return originals, np.sign(correlations[own, originals])


def variance_roles(names: Labels, targets: Any, candidates: Any) -> tuple[Ints, Ints]:
    everything = list(range(len(names)))
    wanted = everything if targets is None else positions_of(targets, names, "targets")
    if not wanted:
        raise InputError("targets is empty. Leave it out to make every variable a target.")
    if candidates is None:
        offered = sorted(set(everything).difference(wanted)) or everything
    else:
        offered = positions_of(candidates, names, "candidates")
    if not offered:
        raise InputError("There are no candidates. Leave at least one variable to choose from.")
    return np.array(wanted, dtype=np.int64), np.array(offered, dtype=np.int64)


def target_shares(weights: Any, names: Labels, targets: Labels, unordered: bool) -> Floats:
    """The weights, in the order of the targets and with a sum of 1."""
    if weights is None:
        weights = np.ones(len(targets))
    elif _is_labelled(weights, targets):
        weights = _in_order(dict(weights.items()), names, targets)
    elif unordered:
        raise InputError("A set of targets has no order. Give weights as a dict by label.")
    try:
        numbers = np.asarray(weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"weights must be numbers, in a list or by label ({error}).") from None
    if numbers.shape != (len(targets),):
        raise InputError(
            f"weights has the shape {numbers.shape}, and there are {len(targets)} targets. "
            "Give one weight for each."
        )
    if unusable := [targets[j] for j in np.flatnonzero(~np.isfinite(numbers) | (numbers < 0))]:
        raise InputError(
            f"weights must be finite and at least 0. Correct those of {listed(unusable)}."
        )
    if not numbers.any():
        raise InputError("All weights are 0. Give at least one target a positive weight.")
    numbers = numbers / numbers.max()
    return numbers / math.fsum(numbers)


def _is_labelled(weights: Any, targets: Labels) -> bool:
    """A Series that merely counts 0, 1, 2, ... is a list, unless those are the targets' labels."""
    if isinstance(weights, Mapping) or not hasattr(weights, "items"):
        return isinstance(weights, Mapping)
    counts = list(weights.index) == list(range(len(weights)))
    return not counts or set(targets) <= set(weights.index)


def _in_order(weights: dict[Hashable, Any], names: Labels, targets: Labels) -> list[Any]:
    positions = positions_of(list(weights), names, "weights")
    by_name = dict(zip((names[j] for j in positions), weights.values(), strict=True))
    if missing := [target for target in targets if target not in by_name]:
        raise InputError(f"weights has no entry for {listed(missing)}. Give each target one.")
    return [by_name[target] for target in targets]
