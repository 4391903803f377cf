"""A Matérn kernel fitted to stations' readings by maximum likelihood."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_mersp.data.gaps import Progress
from pyomo_mersp.data.geometry import checked_points, distances
from pyomo_mersp.data.kernels import MaternKernel, labelled_coordinates
from pyomo_mersp.data.observations import readings_frame, usable_stations
from pyomo_mersp.data.patterns import Patterns
from pyomo_mersp.data.remarks import Remarks, counted, option
from pyomo_mersp.data.seasons import Baseline, departures
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.labels import checked_labels, listed

MAX_ITERATIONS = 100
_SMOOTHNESSES = (0.5, 1.5, 2.5)
_NUGGETS = (1e-6, 0.1, 100.0)  # the least, the first to try and the largest
_LENGTHS = (1e-3, 1.0, 1e3)  # likewise, in typical distances between stations
_DIFFERENCE = 1e-6  # in the logarithm of a parameter
_UNEVEN_DEVIATIONS = 3  # the ratio, among stations, at which one variance describes them poorly


@dataclass(frozen=True, eq=False)
class KernelFit:
    kernel: MaternKernel
    dropped: dict[Hashable, str]  # "empty", "constant" or "sparse", by station
    settled: bool
    notes: list[str]
    warnings: list[str]
    _baseline: Baseline | None = None


def fit_kernel(
    observations: Any,
    coordinates: Mapping[Any, Sequence[float]] | Any,
    *,
    geographic: bool = False,
    anisotropic: bool = False,
    depth: bool = False,
    smoothness: float | None = None,
    anomalies: bool = False,
    min_coverage: float = 0.5,
    progress: Progress | None = None,
) -> KernelFit:
    """The Matérn kernel and nugget under which the readings are most likely.

    `coordinates` is a dict or DataFrame by station, or has a row for each column of `observations`.
    `anisotropic` fits a length for each axis. With `depth`, the last coordinate is a depth or
    height with a length of its own. Without a `smoothness`, the best of 0.5, 1.5 and 2.5 is taken.
    `geographic` is as for MaternKernel, and `anomalies`, `min_coverage` and `progress` as for
    estimate_covariance.
    """
    frame, remarks = readings_frame(observations), Remarks()
    places = _places(coordinates, list(frame.columns), remarks)
    frame, dropped = usable_stations(frame[list(places)], (), min_coverage, remarks)
    names = tuple(frame.columns)
    points = checked_points([places[label] for label in names], geographic=False)
    typical = _typical_lengths(points, geographic, anisotropic, depth)
    values, baseline = departures(frame.to_numpy(), frame.index, names, anomalies, remarks, ())
    likelihood = _Likelihood(values, points, geographic, depth, progress)
    tried = _SMOOTHNESSES if smoothness is None else (smoothness,)
    best = min((likelihood.maximum(typical, one) for one in tried), key=lambda found: found.cost)

    remarks.notes.append(f"Fitted to {counted(len(names), 'station')}: {best.kernel}.")
    _report_doubts(best, points, np.nanstd(values, axis=0), remarks)
    remarks.issue_warnings()
    return KernelFit(best.kernel, dropped, best.settled, remarks.notes, remarks.warnings, baseline)


class _Maximum(NamedTuple):
    cost: float
    kernel: MaternKernel
    settled: bool


class _Likelihood:
    """As a function of the logarithms of the lengths and the nugget, at the best variance."""

    def __init__(
        self,
        values: Floats,
        points: Floats,
        geographic: bool,
        depth: bool,
        progress: Progress | None,
    ) -> None:
        missing = np.isnan(values)
        self.patterns, self.centred = Patterns(missing), np.where(missing, 0.0, values)
        self.count = int((~missing).sum())
        self.points, self.geographic, self.depth, self.progress = (
            points,
            geographic,
            depth,
            progress,
        )

    def maximum(self, typical: Floats, smoothness: float) -> _Maximum:
        from scipy.optimize import minimize

        low, start, high = np.log(np.column_stack([np.outer(_LENGTHS, typical), _NUGGETS]))
        found = minimize(
            lambda logs: self._evaluate(logs, smoothness)[:2],
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=list(zip(low, high, strict=True)),
            options={"maxiter": MAX_ITERATIONS, "ftol": 1e-10, "gtol": 1e-6},
        )
        cost, slopes, variance = self._evaluate(found.x, smoothness)
        downhill = np.clip(found.x - slopes, low, high) - found.x
        # Each station's mean was taken from its own readings.
        variance *= self.count / (self.count - len(self.points))
        kernel = replace(self._kernel(found.x, smoothness), variance=variance)
        return _Maximum(cost, kernel, bool(np.abs(downhill).max() < 1e-3))

    def _kernel(self, logs: Floats, smoothness: float) -> MaternKernel:
        *lengths, nugget = np.exp(logs).tolist()
        depth_scale = lengths.pop() if self.depth else None
        return MaternKernel(
            lengths,
            depth_scale=depth_scale,
            smoothness=smoothness,
            nugget=nugget,
            geographic=self.geographic,
        )

    def _matrix(self, logs: Floats, smoothness: float) -> Floats:
        return np.asarray(self._kernel(logs, smoothness).covariance(self.points))

    def _evaluate(self, logs: Floats, smoothness: float) -> tuple[float, Floats, float]:
        """Minus twice the log likelihood of a reading, its gradient, and the variance."""
        given = self.patterns.condition(self._matrix(logs, smoothness), self.centred)
        variance = float(np.vdot(given.solved, self.centred)) / self.count
        by_entry = (given.precision - given.solved.T @ given.solved / variance) / self.count
        slopes = [
            np.vdot(
                by_entry, self._matrix(logs + h, smoothness) - self._matrix(logs - h, smoothness)
            )
            for h in _DIFFERENCE * np.eye(len(logs))
        ]
        if self.progress:
            self.progress(f"Fitting {replace(self._kernel(logs, smoothness), variance=variance)}")
        cost = np.log(variance) + given.log_determinant / self.count
        return cost, np.array(slopes) / (2 * _DIFFERENCE), variance


def _places(coordinates: Any, labels: list[Hashable], remarks: Remarks) -> dict[Hashable, Any]:
    """The coordinates of those stations that have any, in the order of the table."""
    rows, own = labelled_coordinates(coordinates)
    if own is None:
        rows = checked_points(rows, geographic=False)
        if len(rows) != len(labels):
            raise InputError(
                f"There are {len(rows)} rows of coordinates for {len(labels)} stations. Give one "
                "for each column of the observations, or a dict by station."
            )
    known = dict(zip(checked_labels(own or labels, len(rows)), rows, strict=True))
    lacking = [label for label in labels if label not in known]
    if len(lacking) == len(labels):
        raise InputError(
            f"No station of the observations ({listed(labels, 3)}) has coordinates, which are "
            f"for {listed(list(known), 3)}. Use the same names in both."
        )
    if lacking:
        remarks.warnings.append(f"The fit leaves out {listed(lacking)}, for want of coordinates.")
    return {label: known[label] for label in labels if label in known}


def _typical_lengths(points: Floats, geographic: bool, anisotropic: bool, depth: bool) -> Floats:
    """A first guess at each length, once it is clear that the stations can show it."""
    level = points[:, : points.shape[1] - depth]
    if depth and (level.shape[1] < 2 or not np.ptp(points[:, -1])):
        raise InputError(
            f"{option('depth')} needs stations at different depths or heights, given after their "
            "two other coordinates."
        )
    if anisotropic and not np.ptp(level, axis=0).all():
        raise InputError(
            f"{option('anisotropic')} needs stations spread along every axis. Fit one length."
        )
    apart = distances(level, geographic=geographic)
    count = level.shape[1] if anisotropic else 1
    places = len(np.unique(points, axis=0))
    if places < count + depth + 2 or not apart.any():
        raise InputError(
            f"Fitting {counted(count + depth, 'length')} and a nugget needs readings at "
            f"{count + depth + 2} or more places, spread over the map, and there are {places}. "
            "Add stations, or assume a kernel."
        )
    vertical = [np.ptp(points[:, -1])] if depth else []
    return np.array([np.median(apart[apart > 0])] * count + vertical)


def _report_doubts(best: _Maximum, points: Floats, spread: Floats, remarks: Remarks) -> None:
    if not best.settled:
        remarks.warnings.append(
            f"The kernel's fit stopped before it settled. Try a fixed {option('smoothness')}."
        )
    matrix = np.asarray(best.kernel.covariance(points))
    if (matrix - np.diag(matrix.diagonal())).max() < 0.1 * matrix[0, 0]:
        remarks.warnings.append(
            "Even the closest stations are hardly correlated under the fitted kernel, so a network "
            "says little about other places. Check the coordinates."
        )
    low, high = np.quantile(spread, [0.1, 0.9])
    if high > _UNEVEN_DEVIATIONS * low:
        remarks.warnings.append(
            f"The stations' standard deviations run from {spread.min():.3g} to {spread.max():.3g}, "
            "but a kernel has one variance for all. Consider the readings' logarithms."
        )
