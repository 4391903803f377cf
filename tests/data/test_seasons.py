import numpy as np
import pandas as pd
import pytest

from pyomo_mersp.data import estimate_covariance, linear_predictor
from pyomo_mersp.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_mersp.data.DataWarning")


def record(frequency, rows, seed=0):
    """(readings, anomalies). Birch shares Alder's cycles and trend, and Cedar its anomalies."""
    rng, times = np.random.default_rng(seed), pd.date_range("2001", periods=rows, freq=frequency)
    days = ((times - times[0]) / pd.Timedelta(days=1)).to_numpy()
    year, day = np.sin(2 * np.pi * days / 365.25 + 1), np.sin(2 * np.pi * days)
    usual = 20 * year + 3 * year**2 + 10 * day * (1 + 0.5 * year) + 8 * days / days[-1]
    mix = np.array([[2, 0, 0], [0, 0.5, 0], [2, 0, 0.5]])
    anomalies = pd.DataFrame(rng.normal(size=(rows, 3)) @ mix.T, times, ["Alder", "Birch", "Cedar"])
    return anomalies + np.outer(usual, [1, 1, -0.1]), anomalies


def best_site(estimate):
    covariance = estimate.covariance
    return (covariance["Alder"] ** 2 / np.diag(covariance)).drop("Alder").idxmax()


@pytest.mark.parametrize("gap_share", [0, 0.2])
@pytest.mark.parametrize(
    ("frequency", "rows", "removed"),
    [
        ("MS", 240, "a trend and an annual cycle"),
        ("W", 300, "a trend and an annual cycle"),
        ("D", 400, "a trend and an annual cycle"),
        ("h", 500, "a trend and a daily cycle"),
        ("3h", 4000, "a trend, an annual cycle and a daily cycle"),
    ],
)
def test_cycles_and_trend_are_noted_or_removed(frequency, rows, removed, gap_share):
    readings, anomalies = record(frequency, rows)
    readings = readings.mask(np.random.default_rng(1).random(readings.shape) < gap_share)
    plain, estimate = (estimate_covariance(readings, anomalies=on) for on in (False, True))
    assert (best_site(plain), best_site(estimate)) == ("Birch", "Cedar")
    assert "dominate" in plain.notes[0] and "--anomalies" in plain.notes[0]
    assert estimate.notes[0].startswith(f"Removed {removed} from")
    np.testing.assert_allclose(estimate.covariance, anomalies.cov(), atol=0.25)
    assert estimate_covariance(anomalies).notes == []


@pytest.mark.parametrize(("frequency", "rows"), [("D", 60), ("YS", 40)])
def test_a_record_that_cannot_show_a_cycle_loses_only_its_trend(frequency, rows):
    estimate = estimate_covariance(record(frequency, rows)[0], anomalies=True)
    assert estimate.notes[0].startswith("Removed a trend from")


def test_times_come_in_any_form_and_order():
    readings = record("MS", 120)[0]
    expected = estimate_covariance(readings, anomalies=True).covariance
    for table in (
        readings.sample(frac=1, random_state=0),
        readings.to_period(),
        readings.tz_localize("Asia/Tokyo"),
        readings.set_axis(readings.index.strftime("%Y-%m-%d")),
    ):
        np.testing.assert_allclose(estimate_covariance(table, anomalies=True).covariance, expected)


@pytest.mark.parametrize(("frequency", "rows", "period"), [("MS", 100, 12), ("D", 1500, 365.2)])
def test_without_dates_the_period_is_found(frequency, rows, period):
    readings, anomalies = record(frequency, rows)
    estimate = estimate_covariance(readings.to_numpy(), anomalies=True)
    assert f"a cycle of {period} rows" in estimate.notes[0]
    np.testing.assert_allclose(estimate.covariance, anomalies.cov(), atol=0.2, rtol=0.1)
    wandering = estimate_covariance(anomalies.cumsum().to_numpy(), anomalies=True)
    assert wandering.notes[0].startswith("Removed a trend from")


def test_a_short_station_keeps_the_weather_of_its_years():
    rng, times = np.random.default_rng(0), pd.date_range("1950", periods=600, freq="MS")
    values = 3 * rng.normal(size=(600, 1)) + 0.3 * rng.normal(size=(600, 6))
    values[70:, 0] = np.nan
    estimate = estimate_covariance(pd.DataFrame(values, times), anomalies=True, min_coverage=0)
    assert linear_predictor(estimate, [1], [0]).deviations[0] == pytest.approx(0.42, rel=0.25)


def test_a_station_that_is_only_a_trend_is_refused():
    readings = record("D", 50)[0].assign(counter=np.arange(50))
    with pytest.raises(InputError, match="Nothing is left of 'counter'"):
        estimate_covariance(readings, anomalies=True)
