"""What a station usually reads at a given time: its mean, trend and seasonal cycle."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_mersp.data.remarks import Remarks, option
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.problem.labels import Labels, listed, positions_of
from pyomo_mersp.problem.validation import MAX_VARIABLES

_YEAR = 365.2425  # days
_READINGS_PER_TERM = 5
_STATIONS_AT_ONCE = 2000
# A term is fitted only if this share of it is new on a station's rows. That leaves out the cycles
# which a record is too short, or too coarse, to show.
_NEW_SHARE = 0.05
_DOMINANT_SHARE = 0.5
_PEAK_CONTRAST = 30  # in power, between a cycle and the frequencies on either side of it


@dataclass(frozen=True)
class _Terms:
    """Functions of time, each of mean square 1: a constant, a trend, then waves."""

    middle: float = 0.0
    spread: float = 0.0  # 0 for a constant alone
    waves: tuple[tuple[str, float], ...] = ()  # the cycle's name, and a frequency

    def at(self, clock: Floats) -> Floats:
        time = clock - self.middle
        columns = [np.ones_like(time), *([time / self.spread] if self.spread else [])]
        for _, frequency in self.waves:
            angle = 2 * np.pi * frequency * time
            columns += [np.sqrt(2) * np.cos(angle), np.sqrt(2) * np.sin(angle)]
        return np.column_stack(columns)

    def names(self) -> list[str]:
        cycles = [name for name, _ in self.waves for _ in range(2)]
        return ["", *["a trend"] * bool(self.spread), *cycles]


@dataclass(frozen=True, eq=False)
class Baseline:
    labels: Labels
    coefficients: Floats  # a row for each station, with 0 for the terms that it cannot show
    terms: _Terms = _Terms()
    dated: bool = False
    spans: Floats | None = None  # each station's first and last time, beyond which its trend rests

    def at(self, index: Any, labels: Labels) -> Floats:
        """The usual readings of these stations at the times of a table's index."""
        columns = positions_of(list(labels), self.labels, "stations")
        coefficients = self.coefficients[columns]
        if self.spans is None:
            return np.tile(coefficients[:, 0], (len(index), 1))
        clock, dated = clock_of(index)
        if dated != self.dated:
            kind = "dates" if self.dated else "row numbers"
            raise InputError(
                f"The seasonal cycle was fitted on {kind}. Index the readings by {kind}."
            )
        beyond = clock[:, None] - np.clip(clock[:, None], *self.spans[columns].T)
        slopes = coefficients[:, 1] / self.terms.spread
        return self.terms.at(clock) @ coefficients.T - beyond * slopes

    def raised(self, offsets: Floats) -> "Baseline":
        coefficients = self.coefficients.copy()
        coefficients[:, 0] += offsets
        return replace(self, coefficients=coefficients)

    def term_counts(self) -> Ints:
        return 1 + np.count_nonzero(self.coefficients[:, 1:], axis=1)

    def __str__(self) -> str:
        used = zip(self.terms.names(), np.count_nonzero(self.coefficients, axis=0), strict=True)
        *first, last = list(dict.fromkeys(name for name, on in used if name and on)) or ["the mean"]
        return f"{', '.join(first)} and {last}" if first else last


def clock_of(index: Any) -> tuple[Floats, bool]:
    """Each row's time in days and True, or else its number and False."""
    import pandas

    if isinstance(index, pandas.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type in ("string", "date", "datetime"):
        index = pandas.to_datetime(index, format="ISO8601", errors="coerce", utc=True)
    if isinstance(index, pandas.DatetimeIndex) and not index.hasnans:
        return index.tz_localize(None).to_numpy("datetime64[ms]").astype(float) / 86_400_000, True
    return np.asarray(index if index.dtype.kind in "iu" else range(len(index)), dtype=float), False


def departures(
    values: Floats, index: Any, labels: Labels, anomalies: bool, remarks: Remarks, targets: Labels
) -> tuple[Floats, Baseline]:
    """The readings less their means or, with `anomalies`, less their trends and cycles too."""
    if len(labels) > MAX_VARIABLES and not anomalies:  # a sample is enough for the note
        few = targets[:: 1 + len(targets) // _STATIONS_AT_ONCE]
        some = tuple(dict.fromkeys(labels[:: 1 + len(labels) // _STATIONS_AT_ONCE] + few))
        sample = values[:, positions_of(list(some), labels, "targets")]
        departures(sample, index, some, False, remarks, few)
        means = np.mean(values, axis=0, where=~np.isnan(values))
        return values - means, Baseline(labels, means[:, None])
    remove = _removed if len(labels) <= MAX_VARIABLES else _removed_in_parts
    rest, means, seasonal, left = remove(values, index, labels, anomalies)
    share = max(1 - float(left.mean()), 0.0)
    if anomalies:
        if exact := [label for label, rest in zip(labels, left, strict=True) if rest < 1e-20]:
            raise InputError(
                f"Nothing is left of {listed(exact)} after removing {seasonal}. Leave that out, or "
                f"do without {option('anomalies')}."
            )
        remarks.notes.append(
            f"Removed {seasonal} from each station: {100 * share:.0f}% of the variance."
            + " The rows have no dates, so they count as evenly spaced." * (not seasonal.dated)
        )
        return rest, seasonal
    whose = "stations'"
    if share < _DOMINANT_SHARE and targets:
        whose, share = "targets'", 1 - left[positions_of(list(targets), labels, "targets")].mean()
    if share >= _DOMINANT_SHARE:
        remarks.notes.append(
            f"Season and trend dominate: {100 * share:.0f}% of the {whose} variance is {seasonal}, "
            "which needs no network to predict. To choose for the departures from it, add "
            f"{option('anomalies')}."
        )
    return rest, Baseline(labels, means[:, None])


def _removed(
    values: Floats, index: Any, labels: Labels, anomalies: bool, terms: _Terms | None = None
) -> tuple[Floats, Floats, Baseline, Floats]:
    """The departures, the means, the seasons, and the share of each variance that those leave."""
    means = np.nanmean(values, axis=0)
    centred, seasonal = values - means[None], _fit_seasons(values, index, labels, terms)
    residuals = values - seasonal.at(index, labels)
    # The terms take some of the noise with them, as the mean does.
    counts = (~np.isnan(values)).sum(axis=0)
    residuals *= np.sqrt((counts - 1) / (counts - seasonal.term_counts()))
    left = np.nansum(residuals**2, axis=0) / np.nansum(centred**2, axis=0)
    return residuals if anomalies else centred, means, seasonal, left


def _removed_in_parts(
    values: Floats, index: Any, labels: Labels, anomalies: bool
) -> tuple[Floats, Floats, Baseline, Floats]:
    """With little memory. Each part spans the whole field, and the first picks the terms."""
    count, fits = 1 + len(labels) // _STATIONS_AT_ONCE, list[Baseline]()
    rest, (means, left) = np.empty_like(values), np.empty((2, len(labels)))
    for part in (slice(k, None, count) for k in range(count)):
        some = values[:, part], index, labels[part], anomalies, fits[0].terms if fits else None
        rest[:, part], means[part], fit, left[part] = _removed(*some)
        fits.append(fit)
    order = np.argsort(np.argsort(np.arange(len(labels)) % count, kind="stable"))
    spans = [fit.spans for fit in fits if fit.spans is not None]
    coefficients = np.vstack([fit.coefficients for fit in fits])[order]
    seasonal = replace(fit, labels=labels, coefficients=coefficients)
    return rest, means, replace(seasonal, spans=np.vstack(spans)[order] if spans else None), left


def _fit_seasons(values: Floats, index: Any, labels: Labels, terms: _Terms | None) -> Baseline:
    clock, dated = clock_of(index)
    known = ~np.isnan(values)
    used = clock[known.any(axis=1)]
    means = np.nanmean(values, axis=0)
    if not np.ptp(used):
        return Baseline(labels, means[:, None], dated=dated)
    spread = np.nanstd(values, axis=0)
    scores = np.where(known, (values - means) / spread, 0.0)
    if terms is None:
        waves = _calendar_waves(used) if dated else _found_waves(_row_means(scores, known), clock)
        terms = _Terms(float(used.mean()), float(used.std()), tuple(waves))
    design = terms.at(clock)
    grams = _grams(design, known)
    coefficients = _supported_fit(grams, scores.T @ design)
    if not known.all():
        # A short record's own fit would take the weather of its years for climate. What all the
        # stations share in each row is therefore set aside, and the terms are fitted to the rest.
        residuals = np.where(known, scores - design @ coefficients.T, 0.0)
        shared, rows = _row_means(residuals, known), known.sum(axis=1, keepdims=True) > 0
        shared -= design @ _supported_fit(_grams(design, rows), shared[None] @ design)[0]
        loadings = shared @ residuals / np.maximum(shared**2 @ known, 1e-300)
        coefficients = _supported_fit(
            grams, (scores - known * np.outer(shared, loadings)).T @ design
        )
    spans = np.array([(clock[column].min(), clock[column].max()) for column in known.T])
    return Baseline(labels, coefficients * spread[:, None], terms, dated, spans).raised(means)


def _grams(design: Floats, known: Bools) -> Floats:
    """The terms' products, summed over each station's rows, or all rows less its gaps."""
    whole, grams = design.T @ design, []
    for column in known.T:
        few = column.mean() < 0.5
        rows = design[column == few]
        grams.append(rows.T @ rows if few else whole - rows.T @ rows)
    return np.array(grams)


def _row_means(scores: Floats, known: Bools) -> Floats:
    return scores.sum(axis=1) / np.maximum(known.sum(axis=1), 1)


def _supported_fit(grams: Floats, moments: Floats) -> Floats:
    """Least squares for each station, by elimination, on the terms that its rows can show."""
    system = np.concatenate([grams, moments[:, :, None]], axis=2)
    counts, taken = grams[:, 0, 0], np.zeros(moments.shape, dtype=bool)
    for term in range(moments.shape[1]):
        pivots = system[:, term, term]
        new = pivots > (_NEW_SHARE if term > 1 else 1e-12) * counts
        affordable = counts >= _READINGS_PER_TERM * (taken.sum(axis=1) + 1)
        on = taken[:, term] = (new & affordable) | (term == 0)
        row = system[on, term] / pivots[on, None]
        system[on] -= system[on, :, term, None] * row[:, None, :]
        system[on, term] = row
    return np.where(taken, system[:, :, -1], 0.0)


def _calendar_waves(days: Floats) -> list[tuple[str, float]]:
    waves = _harmonics("an annual cycle", _YEAR, np.ptp(days))
    if np.ptp(days % 1) < 1e-6:
        return waves
    # These let the daily cycle swell and shift with the season.
    beats = [("a daily cycle", k + side / _YEAR) for k in (1, 2) for side in (-1, 1) if waves]
    return waves + _harmonics("a daily cycle", 1.0, np.ptp(days)) + beats


def _harmonics(name: str, period: float, span: float) -> list[tuple[str, float]]:
    """The more often a cycle was seen, the finer its shape can be told from chance."""
    count = int(np.clip(1 + span / period / 2, 2, 6)) if span >= 0.75 * period else 0
    return [(name, k / period) for k in range(1, count + 1)]


def _found_waves(series: Floats, rows: Floats) -> list[tuple[str, float]]:
    """The harmonics of the strongest line in the spectrum, if there is a line."""
    places, span, fine = (rows - rows.min()).astype(int), int(np.ptp(rows)) + 1, 16
    if not 24 <= span <= 4 * len(rows):
        return []
    level = np.bincount(places, series - np.polyval(np.polyfit(places, series, 1), places))
    power = np.abs(np.fft.rfft(level, fine * span)) ** 2
    start = 5 * fine // 2  # a cycle must come round about three times
    peak = start + int(power[start:].argmax())
    sides = power[max(peak - 9 * fine, 0) : peak - fine], power[peak + fine : peak + 9 * fine]
    if power[peak] <= _PEAK_CONTRAST * max(np.median(side) for side in sides if len(side)):
        return []
    period = fine * span / peak
    for usual in (_YEAR, _YEAR / 7, round(period)):
        if abs(span / usual - span / period) < 0.25:
            period = usual
            break
    return _harmonics(f"a cycle of {period:.4g} rows", period, span)
