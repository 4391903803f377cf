"""A Matérn kernel fitted by maximum likelihood to stations' readings, or to one survey."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_mersp.data.gaps import Progress
from pyomo_mersp.data.geometry import checked_points, distances
from pyomo_mersp.data.kernels import MaternKernel, labelled_coordinates
from pyomo_mersp.data.observations import readings_frame, usable_stations
from pyomo_mersp.data.patterns import Conditioned, Patterns
from pyomo_mersp.data.remarks import Remarks, counted, option
from pyomo_mersp.data.seasons import Baseline, departures
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.labels import checked_labels, listed
from pyomo_mersp.problem.validation import MAX_VARIABLES

MAX_ITERATIONS = 100
_SMOOTHNESSES = (0.5, 1.5, 2.5)
_NUGGETS = (1e-6, 0.1, 100.0)  # the least, the first to try and the largest
_LENGTHS = (1e-3, 1.0, 1e3)  # likewise, in typical distances between stations
_SURVEY_LENGTHS = (1e-3, 0.3, 5.0)  # one survey cannot tell a longer one from a trend
_SURVEY_PLACES = 8  # the fewest
_SAMPLED_PLACES = 800  # of a larger survey, or of more stations than a matrix holds
_DIFFERENCE = 1e-6  # in the logarithm of a parameter
_UNEVEN_DEVIATIONS = 3  # the ratio, among stations, at which one variance describes them poorly


@dataclass(frozen=True, eq=False)
class KernelFit:
    kernel: MaternKernel
    dropped: dict[Hashable, str]  # "empty", "constant" or "sparse", by station
    settled: bool
    notes: list[str]
    warnings: list[str]
    mean: float | None = None  # of a survey
    _baseline: Baseline | None = None
    _aligned: MaternKernel | None = None  # the best without an angle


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

    `observations` has a column for each station. One survey is a single row, a Series or a dict,
    and its `mean` is estimated too. `coordinates` is a dict or DataFrame by station, or has a row
    for each. `anisotropic` fits a length for each axis, and their angle where that fits clearly
    better. With `depth`, the last coordinate is a depth or height with a length of its own. Without
    a `smoothness`, the best of 0.5, 1.5 and 2.5 is taken. `geographic` is as for MaternKernel, and
    `anomalies`, `min_coverage` and `progress` as for estimate_covariance.
    """
    frame, remarks = readings_frame(_as_rows(observations)), Remarks()
    places, is_survey = _places(coordinates, list(frame.columns), remarks), len(frame) == 1
    if is_survey:
        frame, dropped = _surveyed(frame[list(places)], anomalies)
        baseline = Baseline(tuple(frame.columns), np.full((frame.size, 1), frame.iloc[0].mean()))
        values = frame.to_numpy() - baseline.coefficients.T
    else:
        frame, dropped = usable_stations(frame[list(places)], (), min_coverage, remarks)
        names = tuple(frame.columns)
        values, baseline = departures(frame.to_numpy(), frame.index, names, anomalies, remarks, ())
    points = checked_points([places[label] for label in frame.columns], geographic=False)
    used = counted(len(points), "place" if is_survey else "station")
    if len(points) > (_SAMPLED_PLACES if is_survey else MAX_VARIABLES):
        sample = np.random.RandomState(0).permutation(len(points))[:_SAMPLED_PLACES]
        values, points, used = values[:, sample], points[sample], f"{len(sample):,} of {used}"
    typical = _typical_lengths(points, geographic, anisotropic, depth)
    likelihood = _Likelihood(values, points, typical, geographic, depth, progress)
    aligned, best = likelihood.best(_SMOOTHNESSES if smoothness is None else (smoothness,))

    mean, about = None, ""
    if is_survey:
        pull = np.linalg.solve(np.asarray(best.kernel.covariance(points)), np.ones(len(points)))
        baseline = baseline.raised(values[0] @ pull / pull.sum())
        mean = float(baseline.coefficients[0, 0])
        about = f", about a mean of {mean:.4g}"
        _report_survey_doubts(best, typical, len(points), remarks)
    remarks.notes.append(f"Fitted to {used}: {best.kernel}{about}.")
    _report_doubts(best, points, np.nanstd(values, axis=0), remarks)
    remarks.issue_warnings()
    said = remarks.notes, remarks.warnings
    return KernelFit(best.kernel, dropped, best.settled, *said, mean, baseline, aligned.kernel)


def _as_rows(observations: Any) -> Any:
    if isinstance(observations, Mapping) and all(map(np.isscalar, observations.values())):
        return {label: [value] for label, value in observations.items()}
    if hasattr(observations, "to_frame"):
        return observations.to_frame().T
    is_flat = isinstance(observations, Sequence | np.ndarray) and all(
        map(np.isscalar, observations)
    )
    return [observations] if is_flat else observations


def _surveyed(frame: Any, anomalies: bool) -> tuple[Any, dict[Hashable, str]]:
    if anomalies:
        raise InputError(f"One survey shows no seasons. Leave {option('anomalies')} out.")
    known = frame.dropna(axis=1)
    if known.size < _SURVEY_PLACES or not np.ptp(known.to_numpy()):
        raise InputError(
            f"A kernel from one survey needs values that differ, at {_SURVEY_PLACES} or more "
            f"places, and this one has {known.size}. Add places, or assume a kernel."
        )
    return known, {label: "empty" for label in frame.columns if label not in known}


class _Maximum(NamedTuple):
    cost: float
    kernel: MaternKernel
    settled: bool
    logs: Floats


@dataclass
class _Likelihood:
    """As a function of the logarithms of the lengths and the nugget, at the best variance.

    A last parameter may turn the axes: it is the off-diagonal entry of the symmetric matrix whose
    eigenvalues are the first two logarithms. Unlike an angle, that is smooth at equal lengths.
    """

    values: Floats
    points: Floats
    typical: Floats
    geographic: bool
    depth: bool
    progress: Progress | None

    def __post_init__(self) -> None:
        missing, self.is_survey = np.isnan(self.values), len(self.values) == 1
        self.patterns, self.centred = Patterns(missing), np.where(missing, 0.0, self.values)
        self.count = int((~missing).sum()) - self.is_survey

    def best(self, smoothnesses: Sequence[float]) -> tuple[_Maximum, _Maximum]:
        """Along the axes, and at any angle."""
        lengths = np.outer(_SURVEY_LENGTHS if self.is_survey else _LENGTHS, self.typical)
        ranges = np.log(np.column_stack([lengths, _NUGGETS]))
        low, start, high = ranges
        aligned = [self._maximum(low, start, high, one) for one in smoothnesses]
        best = min(aligned, key=lambda found: found.cost)
        if len(self.typical) - self.depth < 2 or len(self.points) < len(self.typical) + 3:
            return best, best
        low, _, high = np.column_stack([ranges, [-3, 0, 3]])
        tried = (
            self._maximum(low, np.append(x.logs, 0), high, x.kernel.smoothness) for x in aligned
        )
        turned = min(tried, key=lambda found: found.cost)
        is_better = self.count * (best.cost - turned.cost) > math.log(self.count)  # by the BIC
        return best, turned if is_better else best

    def _maximum(self, low: Floats, start: Floats, high: Floats, smoothness: float) -> _Maximum:
        from scipy.optimize import minimize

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
        if not self.is_survey:  # each station's mean was taken from its own readings
            variance *= self.count / (self.count - len(self.points))
        kernel = replace(self._kernel(found.x, smoothness), variance=variance)
        return _Maximum(cost, kernel, bool(np.abs(downhill).max() < 1e-3), found.x)

    def _kernel(self, logs: Floats, smoothness: float) -> MaternKernel:
        angle = 0.0
        if len(logs) > len(self.typical) + 1:
            middle, half, shear = (logs[0] + logs[1]) / 2, (logs[0] - logs[1]) / 2, logs[-1]
            sign = math.copysign(1, half)  # the first length stays the one nearer to x
            angle = math.degrees(math.atan2(sign * shear, abs(half))) / 2
            half = sign * math.hypot(half, shear)
            logs = np.array([middle + half, middle - half, *logs[2:-1]])
        *lengths, nugget = np.exp(logs).tolist()
        depth_scale = lengths.pop() if self.depth else None
        return MaternKernel(
            lengths,
            depth_scale=depth_scale,
            smoothness=smoothness,
            nugget=nugget,
            geographic=self.geographic,
            angle=angle,
        )

    def _matrix(self, logs: Floats, smoothness: float) -> Floats:
        return np.asarray(self._kernel(logs, smoothness).covariance(self.points))

    def _evaluate(self, logs: Floats, smoothness: float) -> tuple[float, Floats, float]:
        """Minus twice the log likelihood of a reading, its gradient, and the variance."""
        given = self.patterns.condition(self._matrix(logs, smoothness), self.centred)
        given = _without_mean(given) if self.is_survey else given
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


def _without_mean(given: Conditioned) -> Conditioned:
    """For the restricted likelihood: that of the differences between the places."""
    pull, total = given.precision.sum(axis=0), given.precision.sum()
    return Conditioned(
        given.solved - pull * given.solved.sum() / total,
        given.precision - np.outer(pull, pull) / total,
        given.log_determinant + math.log(total),
    )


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


def _report_survey_doubts(best: _Maximum, typical: Floats, count: int, remarks: Remarks) -> None:
    if (np.exp(best.logs[: len(typical)]) > 0.99 * _SURVEY_LENGTHS[-1] * typical).any():
        remarks.warnings.append(
            "The survey's values follow a trend across the whole area, so the kernel's length and "
            "variance are uncertain. Its errors between nearby places are more reliable."
        )
    elif count < 50:
        remarks.warnings.append(f"One survey of {count} places fixes a kernel only roughly.")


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
