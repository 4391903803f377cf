"""Estimates for more stations than a matrix holds."""

import numpy as np
import pandas as pd
import pytest

from pyomo_mersp.data import estimate_covariance, holdout, linear_predictor, seasons
from pyomo_mersp.problem.factors import FactorCovariance

STATIONS, SOME = 5050, np.arange(0, 5050, 25)


def field(rows, gaps=0.0):
    """Readings of 4 factors in uneven units, and their true covariance."""
    rng = np.random.default_rng(0)
    units = np.exp(2 * rng.normal(size=STATIONS))
    factors, noise = rng.normal(size=(STATIONS, 4)), rng.uniform(0.2, 1, STATIONS)
    readings = rng.normal(size=(rows, 4)) @ factors.T
    readings += 100 + rng.normal(size=readings.shape) * np.sqrt(noise)
    readings[rng.random(readings.shape) < gaps] = np.nan
    truth = FactorCovariance(factors * units[:, None], noise * units**2, tuple(range(STATIONS)))
    return readings * units, truth


@pytest.mark.parametrize("gaps", [0.0, 0.2])
def test_the_factors_and_the_noise_are_recovered(gaps):
    readings, truth = field(300, gaps)
    original, estimate = readings.copy(), estimate_covariance(readings)
    assert np.array_equal(readings, original, equal_nan=True)
    found, scale = estimate.covariance, np.sqrt(truth.diagonal()[SOME])
    assert 4 <= found.factors.shape[1] <= (20 if gaps else 4)
    assert np.mean(found.noise / truth.noise) == pytest.approx(1, abs=0.03)
    errors = (found.block(SOME, SOME) - truth.block(SOME, SOME)) / np.outer(scale, scale)
    assert errors.std() < 1.3 / 300**0.5
    predicted = linear_predictor(estimate, SOME).predict(readings).to_numpy()
    assert np.nanmean((predicted - readings) ** 2 / truth.noise) < 1.1


def test_shrinkage_and_the_nugget_mean_what_they_do_for_a_matrix():
    readings = field(30)[0]
    plain = estimate_covariance(readings).covariance.block(SOME, SOME)
    assert plain.diagonal() == pytest.approx(readings[:, SOME].var(axis=0, ddof=1), rel=1e-4)
    both = estimate_covariance(readings, shrinkage=0.3, nugget=0.1).covariance.block(SOME, SOME)
    assert both == pytest.approx(0.7 * plain + 0.4 * np.diag(plain.diagonal()))


def test_seasons_removed_in_parts_are_those_removed_at_once(monkeypatch):
    days = pd.date_range("2020-01-01", periods=60, freq="20D")
    readings, truth = field(60)
    readings += np.outer(np.sin(2 * np.pi * 20 * np.arange(60) / 365), truth.factors[:, 0])
    frame, predictions = pd.DataFrame(readings, index=days), []
    for limit in (5000, 6000):
        monkeypatch.setattr(seasons, "MAX_VARIABLES", limit)
        estimate = estimate_covariance(frame, anomalies=True)
        predictions.append(linear_predictor(estimate, SOME[:9]).predict(frame).to_numpy())
    assert np.allclose(*predictions, rtol=1e-5)
    monkeypatch.undo()
    frame += 10 * np.outer(np.sin(2 * np.pi * np.arange(60) / 18.26), readings.std(axis=0))
    assert "Season and trend dominate" in estimate_covariance(frame, targets=[1]).notes[0]


def test_the_greedy_rival_is_that_of_the_matrix():
    truth, targets, allowed = field(3)[1].among(SOME), list(range(50)), list(range(50, 200))
    expected = holdout.greedy_sites(np.asarray(truth), targets, allowed, 6)
    assert holdout._greedy_by_factors(truth, targets, allowed, 6) == expected
