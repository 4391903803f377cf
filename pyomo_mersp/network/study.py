"""What is to be solved: a covariance, and the part that each station plays."""

from collections.abc import Container, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mersp.data.prediction import block_of, remaining_variances
from pyomo_mersp.data.readers.stations.station_file import Stations
from pyomo_mersp.data.seasons import Baseline
from pyomo_mersp.errors import InputError
from pyomo_mersp.network.name_lists import Directory
from pyomo_mersp.network.rules import Rules
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.factors import FactorCovariance
from pyomo_mersp.problem.labels import listed, positions_of


@dataclass(frozen=True)
class Roles:
    candidates: list[Hashable]
    targets: list[Hashable]  # none for MESP; for the variance, they may be candidates too
    included: list[Hashable]
    excluded: list[Hashable]

    @cached_property
    def labels(self) -> list[Hashable]:
        return list(dict.fromkeys(self.candidates + self.targets))

    @cached_property
    def allowed(self) -> list[Hashable]:
        excluded = set(self.excluded)
        return [label for label in self.candidates if label not in excluded]

    def without(self, dropped: Container[Hashable]) -> "Roles":
        roles = self.candidates, self.targets, self.included, self.excluded
        return Roles(*([x for x in role if x not in dropped] for role in roles))


@dataclass(frozen=True, eq=False)
class Study:
    source: str  # "observations", "covariance", "matern", "fitted_kernel" or "demo"
    covariance: Any  # in the order of roles.labels: an array, a kernel's, or factors
    roles: Roles
    stations: Stations
    dropped: dict[Hashable, str] = field(default_factory=dict)
    shrinkage: float = 0.0
    settled: bool = True
    readings: Any = None  # the DataFrame behind the covariance, if any
    baseline: Baseline | None = None  # the stations' usual readings
    weight_of: dict[Hashable, float] | None = None  # each target, in the mean variance
    aligned: Any = None  # a turned kernel's covariance, had it been fitted without an angle

    def block(self, rows: Sequence[Hashable], columns: Sequence[Hashable]) -> Floats:
        return block_of(self.covariance, self.positions(rows), self.positions(columns))

    def remaining_variances(self, sites: Sequence[Hashable]) -> Floats:
        targets = self.positions(self.roles.targets)
        return remaining_variances(self.covariance, self.positions(sites), targets)

    def mean_variance(self, sites: Sequence[Hashable]) -> float:
        return float(np.average(self.remaining_variances(sites), weights=self.weights))

    def positions(self, labels: Sequence[Hashable]) -> list[int]:
        return [self._positions[label] for label in labels]

    @cached_property
    def weights(self) -> Floats | None:
        known = self.weight_of
        return np.array([known[label] for label in self.roles.targets]) if known else None

    @cached_property
    def target_variances(self) -> Floats:
        return self.covariance.diagonal()[self.positions(self.roles.targets)]

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(self.roles.labels)}


def ordered(covariance: Any, labels: list[Hashable]) -> Any:
    """An estimate's DataFrame or factors, on these labels."""
    if not isinstance(covariance, FactorCovariance):
        return covariance.loc[labels, labels].to_numpy()
    return covariance.among(positions_of(labels, covariance.labels, "stations"))


def assign_roles(rules: Rules, labels: list[Hashable], stations: Stations) -> Roles:
    """With --grid, the targets are left for the caller to add."""
    directory = Directory(labels, stations)
    wanted = directory.lookup(rules.targets, "--targets")
    if rules.targets is not None and not wanted:
        raise InputError("--targets is empty. Name at least one station.")
    shortlist = directory.lookup(rules.candidates, "--candidates")
    included = directory.lookup(rules.include, "--include")
    excluded = directory.lookup(rules.exclude, "--exclude")
    apart = [(included, excluded, "--include and --exclude")]
    if rules.criterion != "variance":
        apart += [(wanted, shortlist, "--targets and --candidates")]
        apart += [(wanted, included, "--targets and --include")]
    for first, second, flags in apart:
        if both := list(filter(set(second).__contains__, first)):
            raise InputError(f"{flags} both name {listed(both)}. Keep it in one of them.")
    eligible = set(labels) - set(wanted) if rules.candidates is None else set(shortlist)
    eligible.update(included)
    candidates = [label for label in labels if label in eligible]
    if not (wanted or rules.mesp or rules.grid):
        wanted = labels
    return Roles(candidates, wanted, included, [label for label in excluded if label in eligible])


def require_values(values: Any, labels: list[Hashable], what: str, flag: str) -> None:
    """Refuse to go on where the stations file says nothing about one of these stations."""
    if not values:
        raise InputError(
            f"{flag} needs the stations' {what}. Give --stations a file that has them; "
            "--stations-columns names a column that is not recognised."
        )
    if lacking := [label for label in labels if label not in values]:
        raise InputError(
            f"{flag} needs {what} for {listed(lacking)}. Add them to the stations file, or take "
            "those stations out."
        )
