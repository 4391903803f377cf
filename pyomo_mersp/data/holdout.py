"""A network's real error, on readings that played no part in choosing it."""

import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from pyomo_mersp.data.estimation import Estimate, estimate_covariance
from pyomo_mersp.data.gaps import Progress
from pyomo_mersp.data.observations import MIN_READINGS, readings_frame, usable_stations
from pyomo_mersp.data.prediction import linear_predictor
from pyomo_mersp.data.remarks import DataWarning, Remarks, counted, option
from pyomo_mersp.data.seasons import clock_of, departures
from pyomo_mersp.errors import InputError
from pyomo_mersp.extras import require
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.factors import FactorCovariance
from pyomo_mersp.problem.labels import listed, positions_of
from pyomo_mersp.problem.validation import checked_matrix

Chooser = Callable[[Any], Iterable[Hashable] | None]

_ERRORS = ["predicted", "real", "greedy"]
_OPTIMISTIC = 1.25  # real over predicted error


@dataclass(frozen=True, eq=False)
class Validation:
    errors: Any  # a DataFrame by target: the predicted, real and greedy RMSE, and the readings
    overall: dict[str, float]  # the three errors over all targets
    networks: list[list[Hashable]]  # one for each block of time that was scored
    frequency: Any  # a Series by site: the share of resamples that chose it
    notes: list[str]
    warnings: list[str]


def validate_network(
    observations: Any,
    choose: Chooser,
    *,
    targets: Iterable[Hashable] | None = None,
    greedy: Chooser | None = None,
    estimator: Callable[[Any], Any] | None = None,
    folds: int = 5,
    resamples: int = 20,
    seed: int = 0,
    anomalies: bool = False,
    min_coverage: float = 0.5,
    progress: Progress | None = None,
    **settings: Any,
) -> Validation:
    """Cut the record into `folds` blocks of time, and predict each from a network, means, seasons
    and covariance that come from the others. Then choose again on `resamples` block bootstraps.

    `choose` takes a labelled covariance, and returns the chosen labels or None. So does `greedy`,
    which by default adds the station that lowers the targets' mean variance most. Without
    `targets`, every station is one. `estimator` turns a table of departures from the usual readings
    into a covariance, in place of estimate_covariance, which takes the `settings`. `seed` draws
    the resamples. `observations`, `anomalies`, `min_coverage` and `progress` are as for that
    function. Beyond 5,000 stations, the covariance is one of factors, which a block takes.
    """
    pandas = require("pandas", "data", "Validation")
    for name, count, least in (("folds", folds, 2), ("resamples", resamples, 0)):
        if not isinstance(count, Integral) or count < least:
            raise InputError(f"{option(name)} is a whole number, {least} or more, not {count!r}.")
    if estimator and settings:
        raise InputError(f"An estimator of your own takes no {listed(list(settings))}.")
    frame, remarks = _in_time_order(readings_frame(observations)), Remarks()
    labels = tuple(frame.columns)
    if targets is not None:
        targets = [labels[column] for column in positions_of(targets, labels, "targets")]
    frame = usable_stations(frame, targets or (), min_coverage, Remarks())[0].dropna(how="all")
    if len(frame) < max(folds, 2 * MIN_READINGS):
        raise InputError(
            f"{counted(len(frame), 'row')} cannot be validated in {folds} blocks of time. Lower "
            f"{option('folds')}, or give a longer record."
        )
    # A part of the record may hold less than its share of a station's readings.
    trials = _Trials(choose, targets, estimator, min_coverage / 2, settings, remarks)
    report = progress or (lambda _: None)

    scores, networks = [], []
    for number, held_out in enumerate(np.array_split(np.arange(len(frame)), folds), 1):
        report(f"Validating: block {number} of {folds}")
        training = frame.iloc[np.delete(np.arange(len(frame)), held_out)]
        if trial := trials.run(training, anomalies):
            networks.append(trial[1])
            scores.append(_squared_errors(*trial, frame.iloc[held_out], targets, greedy))
    trials.report(folds, "blocks of time")
    errors = _errors(pandas.concat(scores), targets or list(frame.columns), remarks)
    overall = {name: float(np.sqrt((errors[name] ** 2).mean())) for name in _ERRORS}
    _report_errors(overall, frame, networks, folds, anomalies, remarks)

    again = []
    for number, resample in enumerate(_resamples(frame, anomalies, resamples, seed), 1):
        report(f"Validating: resample {number} of {resamples}")
        if trial := trials.run(resample, anomalies=False):
            again.append(trial[1])
    trials.report(resamples, "resamples")
    counts = Counter(site for network in again for site in network).most_common()
    frequency = pandas.Series({site: count / len(again) for site, count in counts}, dtype=float)
    remarks.issue_warnings()
    return Validation(errors, overall, networks, frequency, remarks.notes, remarks.warnings)


def greedy_sites(
    covariance: Floats, targets: list[int], allowed: list[int], size: int
) -> list[int]:
    """Add the allowed position that lowers the targets' mean variance most, `size` times."""
    remaining, free, chosen = covariance.copy(), list(allowed), []
    floor = 1e-12 * covariance.diagonal() + np.finfo(float).tiny
    for _ in range(min(size, len(free))):
        variances = np.maximum(remaining.diagonal(), floor)
        site = free.pop(int(((remaining[targets] ** 2).sum(axis=0) / variances)[free].argmax()))
        remaining -= np.outer(remaining[site], remaining[site] / variances[site])
        chosen.append(site)
    return chosen


def _greedy_by_factors(
    covariance: FactorCovariance, targets: list[int], allowed: list[int], size: int
) -> list[int]:
    """The same, by conditioning the factors. The targets' own noise is left aside."""
    loadings, variances = covariance.factors[allowed], covariance.diagonal()[allowed]
    moments = covariance.factors[targets].T @ covariance.factors[targets]
    gains, left = ((loadings @ moments) * loadings).sum(axis=1), np.eye(len(moments))
    chosen: list[int] = []
    for _ in range(min(size, len(allowed))):
        ratios = gains / variances
        ratios[chosen] = -np.inf
        chosen.append(site := int(ratios.argmax()))
        news = left @ loadings[site] / np.sqrt(variances[site])
        shares, pulls = loadings @ news, loadings @ (left @ moments @ news)
        gains += shares * (shares * (news @ moments @ news) - 2 * pulls)
        variances = np.maximum(variances - shares**2, covariance.noise[allowed])
        left -= np.outer(news, news)
    return [allowed[site] for site in chosen]


@dataclass
class _Trials:
    """Estimates and chooses on parts of the record, and keeps count of what went wrong."""

    choose: Chooser
    targets: list[Hashable] | None
    estimator: Callable[[Any], Any] | None
    min_coverage: float
    settings: dict[str, Any]
    remarks: Remarks

    def __post_init__(self) -> None:
        self.failures: list[str] = []
        self.unsettled = 0

    def run(self, part: Any, anomalies: bool) -> tuple[Estimate, list[Hashable]] | None:
        try:
            part = usable_stations(part, self.targets or (), self.min_coverage, Remarks())[0]
        except InputError as error:
            self.failures.append(str(error))
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            estimate = self._estimate(part, anomalies)
        self.unsettled += not estimate.settled
        sites = self.choose(estimate.covariance.copy())
        if sites is None:
            self.failures.append("No network was found.")
            return None
        return estimate, list(sites)

    def _estimate(self, part: Any, anomalies: bool) -> Estimate:
        if self.estimator is None:
            return estimate_covariance(part, anomalies=anomalies, min_coverage=0, **self.settings)
        table, baseline = _departures(part, anomalies)
        result = self.estimator(table)
        covariance = getattr(result, "_as_covariance", lambda: result)()
        if isinstance(covariance, FactorCovariance):
            return Estimate(covariance, {}, 0.0, [], [], _baseline=baseline)
        matrix, labels = checked_matrix(covariance)
        if labels == tuple(range(table.shape[1])):
            labels = tuple(table.columns)
        positions_of(list(labels), tuple(table.columns), "estimator's labels, which need readings")
        frame = type(table)(matrix, index=list(labels), columns=list(labels))
        return Estimate(frame, {}, 0.0, [], [], getattr(result, "settled", True), (), baseline)

    def report(self, total: int, parts: str) -> None:
        if self.failures:
            message = (
                f"{len(self.failures)} of the {total} {parts} were of no use. {self.failures[0]}"
            )
            if len(self.failures) == total:
                raise InputError(f"The network cannot be validated: {message}")
            self.remarks.warnings.append(message)
        if self.unsettled:
            self.remarks.warnings.append(
                f"The estimate did not settle for {self.unsettled} of the {total} {parts}."
            )
        self.failures, self.unsettled = [], 0


def _in_time_order(frame: Any) -> Any:
    """With an index that still tells the time once rows are left out."""
    clock, dated = clock_of(frame.index)
    return frame.iloc[np.argsort(clock, kind="stable")] if dated else frame.reset_index(drop=True)


def _departures(frame: Any, anomalies: bool) -> tuple[Any, Any]:
    labels = tuple(frame.columns)
    values, baseline = departures(frame.to_numpy(), frame.index, labels, anomalies, Remarks(), ())
    return type(frame)(values, index=frame.index, columns=frame.columns), baseline


def _squared_errors(
    estimate: Estimate,
    sites: list[Hashable],
    held_out: Any,
    targets: list[Hashable] | None,
    greedy: Chooser | None,
) -> Any:
    """Their sums for each target, and the number of readings that they are over."""
    labels = tuple(estimate.covariance.columns)
    rival: list[Hashable] | None
    if greedy is None:
        wanted = positions_of(targets or list(labels), labels, "targets")
        barred = set(targets or ()).difference(sites)
        allowed = [j for j, label in enumerate(labels) if label not in barred]
        if isinstance(estimate.covariance, FactorCovariance):
            picks = _greedy_by_factors(estimate.covariance, wanted, allowed, len(sites))
        else:
            picks = greedy_sites(estimate.covariance.to_numpy(), wanted, allowed, len(sites))
        rival = [labels[position] for position in picks]
    else:
        found = greedy(estimate.covariance.copy())
        rival = None if found is None else list(found)

    def summed(predictor: Any) -> Any:
        return ((predictor.predict(held_out) - truth) ** 2).sum()

    ours = linear_predictor(estimate, sites, targets)
    truth = held_out[list(ours.weights.index)]
    columns = {
        "predicted": ours.deviations**2 * truth.count(),
        "real": summed(ours),
        "greedy": np.nan if rival is None else summed(linear_predictor(estimate, rival, targets)),
        "readings": truth.count(),
    }
    return type(held_out)(columns)


def _errors(scores: Any, targets: list[Hashable], remarks: Remarks) -> Any:
    grouped = scores.groupby(level=0, sort=False)
    errors = grouped.sum().reindex(targets, fill_value=0)
    errors[_ERRORS] = np.sqrt(errors[_ERRORS].div(errors["readings"], axis=0))
    if scores["greedy"].isna().any():
        errors["greedy"] = np.nan
        remarks.warnings.append("The greedy rule found no network for some block of time.")
    unscored = list(errors.index[errors["readings"] == 0])
    if len(unscored) == len(errors):
        raise InputError(f"No target has readings in two blocks of time. Raise {option('folds')}.")
    if unscored:
        remarks.warnings.append(f"No held-out reading could be predicted for {listed(unscored)}.")
    return errors


def _report_errors(
    overall: dict[str, float],
    frame: Any,
    networks: list[list[Hashable]],
    folds: int,
    anomalies: bool,
    remarks: Remarks,
) -> None:
    remarks.notes.append(
        f"Validated on {folds} blocks of time, each predicted by a network chosen on the others."
    )
    sites = [site for network in networks for site in network]
    if sites and (gaps := frame[sites].isna().to_numpy().mean()) >= 0.005:
        remarks.notes.append(
            f"The chosen sites lack {100 * gaps:.2g}% of their readings. The real error includes "
            "those outages, and the predicted one does not."
        )
    if overall["real"] > _OPTIMISTIC * overall["predicted"] > 0:
        remedy = option("shrinkage") if anomalies else option("anomalies")
        remarks.warnings.append(
            f"The real error is {overall['real'] / overall['predicted']:.2g} times the predicted "
            f"one: the record is short, patchy or changes with time. Trust the real one, and "
            f"consider {remedy}."
        )


def _resamples(frame: Any, anomalies: bool, count: int, seed: int) -> Iterator[Any]:
    """The circular block bootstrap, of the departures from the whole record's usual readings."""
    table, rng = _departures(frame, anomalies)[0], np.random.default_rng(seed)
    length = _block_length(table.to_numpy())
    for _ in range(count):
        starts: Ints = rng.integers(len(table), size=len(table) // length + 1)
        rows = (starts[:, None] + np.arange(length)).ravel()[: len(table)] % len(table)
        yield table.iloc[rows].reset_index(drop=True)


def _block_length(values: Floats) -> int:
    """Long enough for rows to forget each other: the best length for a first-order
    autoregression with the stations' median persistence, but at most an eighth of the record."""
    products = np.nansum(values[1:] * values[:-1], axis=0) / np.nansum(values**2, axis=0)
    persistence = float(np.clip(np.median(products), 0, 0.999))
    best = (1.5 * len(values) * (2 * persistence / (1 - persistence**2)) ** 2) ** (1 / 3)
    return max(min(round(best), len(values) // 8), 1)
