"""Large instances, which keep their covariance and form the matrices of a part on demand.

Up to MAX_VARIABLES that part may be the whole, so the cubic work is only put off until the solve.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mersp.errors import InputError, UnsupportedModelError
from pyomo_mersp.problem import validation, variance
from pyomo_mersp.problem.arrays import (
    Floats,
    Ints,
    Positions,
    chunks,
    scaled,
    symmetrised,
    zero_eigenvalue,
)
from pyomo_mersp.problem.criterion import CRITERIA, Criterion
from pyomo_mersp.problem.factors import FactorCovariance
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.problem.validation import MAX_CANDIDATES, MAX_VARIABLES, LargeCovariance
from pyomo_mersp.problem.variance import STRENGTH, Targets

BUILT_AT_ONCE = 1500  # variables, whose cubic work takes a moment
LEAST_NOISE = 9e-7  # of a variance; with less, rounding error would swamp the bound
MAX_TARGETS, MAX_CROSS_ENTRIES = 1000, 50_000_000  # of a MERSP beyond MAX_VARIABLES


class FieldInstance(Instance):
    """The candidates are the variables `offered` of `source`."""

    spacing: tuple[Floats, float] | None = None  # points, and the distance up to which two conflict
    may_crowd: Ints | None = None  # the fixed candidates that may be closer to each other, or all

    def __init__(self, kind: str, source: LargeCovariance, offered: Ints, aims: Targets) -> None:
        vars(self).update(kind=kind, labels=source.names(offered), targets=aims.names)
        self.source, self.offered, self.aims = source, offered, aims
        self.variances = source.variances(offered)
        self.is_variance = not self.criterion.exact
        self.order = self.n + len(aims.names) * (not self.is_variance)
        self.fits_a_matrix = self.order <= MAX_VARIABLES
        self.factors = (
            source.entries.factors if isinstance(source.entries, FactorCovariance) else None
        )
        # For every variable. Taking it off the diagonal leaves the covariance semidefinite.
        known = getattr(source.entries, "_independent_variances", None)
        self.noise: Floats = known() if known else np.zeros(len(source.labels))

    def __repr__(self) -> str:
        return f"<{self.kind} of {self.n:,} candidates>"

    @property
    def is_noisy(self) -> bool:
        return bool((self.noise[self.offered] > LEAST_NOISE * self.variances).all())

    def among(self, positions: Positions) -> Instance:
        """The instance on these candidates, with its matrices."""
        index = self.offered[np.asarray(positions, dtype=np.int64)]
        if self.is_variance:
            return variance.instance_among(self.source, index, self.aims, self._products(index))
        used = np.append(index, self.aims.positions)
        matrix, names = self.source.block(used, used), self.source.names(used)
        if self.kind == "MESP":
            return validation.mesp_instance(matrix, names)
        return validation.mersp_instance(matrix, list(self.targets), labels=names)

    def checked_among(self, positions: Ints) -> Instance:
        """With the checks that building the block has put off."""
        if len(positions) < len(used := np.union1d(self.aims.positions, self.offered)):
            self.source.check(used)
        return self.among(positions)

    @cached_property
    def whole(self) -> Instance:
        self.refuse_if_huge("whatever needs its whole matrix, such as the hNLP relaxation")
        return self.checked_among(np.arange(self.n))

    def refuse_if_huge(self, what: str) -> None:
        if not self.fits_a_matrix:
            raise UnsupportedModelError(
                f"A {self.kind} block of {self.order:,} variables rules out {what}. Do without "
                f"that, or shortlist the candidates to {MAX_VARIABLES:,} variables."
            )

    c1 = property(lambda self: self.whole.c1)
    c2 = property(lambda self: self.whole.c2)
    joint = property(lambda self: self.whole.joint)

    @property
    def criterion(self) -> Criterion:
        # A variance's pair may turn out to need a ridge.
        return replace(CRITERIA[self.kind], conditional=self.kind == "MERSP")

    @property
    def unit(self) -> float:
        return STRENGTH if self.is_variance else 1.0

    @property
    def ceiling(self) -> float:
        return STRENGTH if self.is_variance else np.inf

    def ceiling_among(self, allowed: Positions) -> float:
        """MERSP learns nothing about the targets' own noise."""
        targets = self.aims.positions
        if self.kind != "MERSP" or len(targets) > MAX_TARGETS or not self.noise[targets].all():
            return self.ceiling
        in_noises = scaled(self.source.block(targets, targets), np.sqrt(self.noise[targets]))
        error = zero_eigenvalue(len(targets)) * in_noises.trace()
        return float(np.log(np.linalg.eigvalsh(in_noises).clip(1) + error).sum()) + 1e-9

    def measured(self, value: Any) -> Any:
        prior = self.aims.prior
        return prior - (prior / STRENGTH) * value if self.is_variance else value

    def value(self, subset: Positions) -> float:
        if len(subset) > MAX_VARIABLES:
            self.refuse_if_huge(f"valuing a subset of {len(subset):,}")
        return self.among(subset).value(range(len(subset))) if len(subset) else 0.0

    @property
    def defining_numbers(self) -> list[Floats]:
        """Where it fits a matrix, those of the instance that holds that matrix."""
        source, used = self.source, np.append(self.offered, self.aims.positions)
        if not self.fits_a_matrix:
            own: list[Any] = [self.noise, used, self.aims.shares, *(self.spacing or ())]
            own += [] if self.may_crowd is None else [self.may_crowd]
            return [*source.entries._defining_numbers(), *own]
        if self.is_variance:
            digest = variance.variance_digest(source, self.offered, self.aims)
            return [np.frombuffer(digest, np.uint8).astype(float)]
        return [symmetrised(source.block(used, used)), *[np.eye(self.n)] * (self.kind == "MESP")]

    @cached_property
    def weights(self) -> Floats:
        """For every variable, its share of the targets over their mean variance."""
        weights = np.zeros(len(self.noise))
        weights[self.aims.positions] = self.aims.shares / self.aims.prior
        return weights

    @cached_property
    def factor_moments(self) -> Floats:
        """The weighted sum of the outer products of the targets' factors."""
        assert self.factors is not None
        rows = (
            self.factors[chunk] * np.sqrt(self.weights[chunk, None])
            for chunk in chunks(*self.factors.shape)
        )
        return np.asarray(sum(part.T @ part for part in rows))

    def _products(self, index: Ints) -> Floats | None:
        """C[index, T] Diag(weights) C[T, index], without a pass over the targets."""
        if self.factors is None:
            return None
        rows, own = self.factors[index], (self.weights * self.noise)[index]
        products = symmetrised(rows @ self.factor_moments @ rows.T)
        return products + rows @ rows.T * (own[:, None] + own) + np.diag(own * self.noise[index])


def block_instance(kind: str, covariance: Any, labels: Any = None, **roles: Any) -> Instance:
    """The instance of a MERSP, MESP or TargetVariance block. `roles` are its other arguments."""
    source = LargeCovariance(covariance, labels)
    given = source.labels, roles.get("targets"), roles.get("candidates")
    if kind == "TargetVariance":
        build: Any = variance.variance_instance
        wanted, offered = variance.variance_roles(*given)
    elif kind == "MERSP":
        build = validation.mersp_instance
        wanted, offered = map(np.array, validation.mersp_roles(*given))
    else:
        build, wanted, offered = validation.mesp_instance, np.arange(0), np.arange(len(given[0]))
    used, ours = np.union1d(wanted, offered), hasattr(covariance, "_independent_variances")
    # A user's own object may change later, and a far larger matrix is not worth copying.
    may_wait = ours or (not source.lazy and len(used) <= 2 * MAX_VARIABLES)
    if len(used) <= BUILT_AT_ONCE or not may_wait:
        if ours and len(used) < len(source.labels) > MAX_VARIABLES and kind == "MERSP":
            covariance, labels = source.block(used, used), source.names(used)
        return build(covariance, labels=labels, **roles)

    aims = Targets(wanted, source.names(wanted), np.zeros(0), 0.0)
    if kind == "TargetVariance":
        aims = variance.weighted_targets(source, wanted, roles["weights"], roles["targets"])
    if not ours:
        validation.check_order(len(offered if kind == "TargetVariance" else used))
        source, offered = source.copied(used), np.searchsorted(used, offered)
        aims = aims._replace(positions=np.searchsorted(used, wanted))
    instance = FieldInstance(kind, source, offered, aims)
    if not instance.fits_a_matrix:
        _check_reach(instance)
    if kind == "MERSP" and len(wanted) < BUILT_AT_ONCE:
        instance.among([0])  # refuses dependent targets
    return instance


def _check_reach(instance: FieldInstance) -> None:
    n, t = instance.n, len(instance.targets)
    if n > MAX_CANDIDATES:
        raise InputError(f"{n:,} candidates exceed the limit of {MAX_CANDIDATES:,}. Thin them.")
    if not instance.is_noisy:
        raise InputError(
            f"Beyond the limit of {MAX_VARIABLES:,} variables for a matrix, each candidate needs "
            "noise of its own, at least 1e-6 of its variance. Add a nugget, or thin the candidates."
        )
    most = MAX_TARGETS if instance.factors is not None else min(MAX_TARGETS, MAX_CROSS_ENTRIES // n)
    if instance.kind == "MERSP" and t > most:
        raise InputError(
            f"With {n:,} candidates, MERSP takes at most {most:,} targets, not {t:,}. Thin the "
            "targets, or use TargetVariance, which takes any number."
        )
