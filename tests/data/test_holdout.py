import numpy as np
import pandas as pd
import pytest

from pyomo_mersp.data import (
    MaternKernel,
    estimate_covariance,
    fit_kernel,
    linear_predictor,
    validate_network,
)
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import schur_complement

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_mersp.data.DataWarning")

PLACES = {"t": (0, 0), "east": (1, 0), "west": (-1, 0), "far": (0, 4), "off": (9, 9)}
TRUTH = MaternKernel(3, variance=4, nugget=0.05).covariance(PLACES)


@pytest.fixture
def table():
    values = np.random.default_rng(0).multivariate_normal(np.arange(5), np.asarray(TRUTH), 900)
    return pd.DataFrame(values, pd.date_range("2010", periods=900), list(PLACES))


def best_single(covariance):
    return [(covariance["t"] ** 2 / np.diag(covariance)).drop("t").idxmax()]


def test_the_predictor_is_the_regression_on_the_sites_that_report(table):
    predictor = linear_predictor(estimate_covariance(table), ["east", "far"], ["t", "east"])
    later = table.iloc[:3].copy()
    later.iloc[1, 1] = later.iloc[2] = np.nan
    for row, sites in enumerate((["east", "far"], ["far"], [])):
        design = table[sites].assign(one=1)
        expected = design.iloc[row] @ np.linalg.lstsq(design, table["t"], rcond=None)[0]
        assert predictor.predict(later)["t"].iloc[row] == pytest.approx(expected)
    assert predictor.deviations["east"] == 0
    with pytest.raises(InputError, match="among the sites: 'far'"):
        predictor.predict(later[["east"]])


def test_the_predictor_takes_a_kernel_or_a_matrix():
    expected = np.sqrt(np.diag(schur_complement(np.asarray(TRUTH), [0, 4], [1, 2])))
    lazy = linear_predictor(TRUTH, ["east", "west"], ["t", "off"])
    np.testing.assert_allclose(lazy.deviations, expected)
    np.testing.assert_allclose(
        linear_predictor(np.asarray(TRUTH), [1, 2], [0, 4]).weights, lazy.weights
    )
    assert linear_predictor(TRUTH, []).deviations["t"] ** 2 == pytest.approx(4.2)


def test_the_predictor_restores_the_season_and_holds_the_trend(table):
    days = np.arange(900)
    table["t"] += 30 * np.sin(2 * np.pi * days / 365.25) + days.clip(0, 729) / 50
    estimate = estimate_covariance(table[:730], anomalies=True)
    predictor = linear_predictor(estimate, ["east", "west"], "t")
    errors = predictor.predict(table[730:])["t"] - table["t"][730:]
    assert np.sqrt((errors**2).mean()) == pytest.approx(predictor.deviations["t"], rel=0.15)
    with pytest.raises(InputError, match="fitted on dates"):
        predictor.predict(table.reset_index(drop=True))


def test_errors_are_those_of_regressions_on_the_other_blocks(table):
    result = validate_network(table[::-1], lambda _: ["far"], targets=["t"], folds=2, resamples=0)
    squares = []
    for training, held_out in ((table[450:], table[:450]), (table[:450], table[450:])):
        line = np.polyfit(training["far"], training["t"], 1)
        squares.append(((np.polyval(line, held_out["far"]) - held_out["t"]) ** 2).mean())
    predicted, real, greedy, readings = result.errors.loc["t"]
    assert real == pytest.approx(np.sqrt(np.mean(squares))) == result.overall["real"]
    assert predicted == pytest.approx(real, rel=0.05) and greedy < 0.7 * real and readings == 900
    assert result.networks == [["far"], ["far"]] and result.frequency.empty


@pytest.mark.parametrize("own_estimator", [False, True])
def test_held_out_readings_do_not_reach_the_choice(table, own_estimator):
    seen, changed = [], table.copy()
    changed.iloc[:300] = 5 * changed.iloc[:300] + 100
    for readings in (table, changed):
        result = validate_network(
            readings,
            lambda covariance: seen.append(covariance) or ["east"],
            estimator=pd.DataFrame.cov if own_estimator else None,
            folds=3,
            resamples=0,
            anomalies=True,
        )
    pd.testing.assert_frame_equal(seen[0], seen[3], check_exact=True)
    assert not seen[1].equals(seen[4])
    assert list(result.errors.index) == list(PLACES)


def test_the_bootstrap_shows_which_choices_are_close(table):
    first, second = (validate_network(table, best_single, targets="t", seed=1) for _ in range(2))
    assert set(first.frequency.index) == {"east", "west"} and first.frequency.sum() == 1
    pd.testing.assert_series_equal(first.frequency, second.frequency)
    clear = validate_network(table.drop(columns="west"), best_single, targets="t", resamples=5)
    assert clear.frequency.to_dict() == {"east": 1}


def test_a_fitted_kernel_can_be_validated(table):
    def estimator(part):
        return fit_kernel(part, PLACES, smoothness=1.5).kernel.covariance(PLACES, part.columns)

    result = validate_network(table, best_single, targets="t", estimator=estimator, resamples=1)
    assert result.overall["real"] == pytest.approx(result.overall["predicted"], rel=0.1)


def test_outages_drift_and_useless_blocks_are_reported(table):
    table.iloc[:300, 0] += 6
    table.iloc[::10, 1] = np.nan
    answers = iter([["east"], None, ["east"]])
    result = validate_network(table, lambda _: next(answers), targets="t", folds=3, resamples=0)
    assert "1 of the 3 blocks" in result.warnings[0] and "times the predicted" in result.warnings[1]
    assert "lack 10%" in result.notes[1] and result.errors["readings"]["t"] == 600


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"folds": 1}, "2 or more"),
        ({"folds": 901}, "Lower --folds"),
        ({"resamples": 0.5}, "whole number"),
        ({"targets": ["nowhere"]}, "Unknown label"),
        ({"shrinkage": 7}, "shrinkage must be"),
        ({"choose": lambda _: None}, "No network was found"),
        ({"choose": lambda _: ["nowhere"]}, "among the sites"),
        ({"estimator": pd.DataFrame.cov, "nugget": 1}, "takes no 'nugget'"),
    ],
)
def test_bad_input(table, settings, message):
    with pytest.raises(InputError, match=message):
        validate_network(table, **{"choose": best_single, **settings})
