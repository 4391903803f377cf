import numpy as np
import pandas as pd
import pytest

from pyomo_mersp import MERSP
from pyomo_mersp.data import (
    DataWarning,
    estimate_covariance,
    gaps,
    linear_predictor,
    matern_covariance,
    read_data,
)
from pyomo_mersp.data import patterns as pattern_module
from pyomo_mersp.data.holdout import greedy_sites
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import correlation
from tests.support import data_path, random_covariance

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_mersp.data.DataWarning")


def readings(seed, rows, order, gap_share=0.0):
    rng = np.random.default_rng(seed)
    values = rng.multivariate_normal(np.full(order, 50), random_covariance(rng, order), rows)
    return np.where(rng.random(values.shape) < gap_share, np.nan, values)


def test_complete_readings_give_the_sample_covariance():
    values = readings(0, 50, 5)
    estimate = estimate_covariance(values)
    np.testing.assert_allclose(estimate.covariance, np.cov(values.T), rtol=1e-12)
    assert (estimate.shrinkage, estimate.dropped, estimate.warnings) == (0, {}, [])


def test_gaps_give_the_maximum_likelihood_estimate():
    # With gaps in one column only, the likelihood factors into a marginal and a regression.
    values = readings(1, 60, 3)
    values[values[:, 0] > np.quantile(values[:, 0], 0.65), 2] = np.nan
    complete = np.cov(values[~np.isnan(values[:, 2])].T, bias=True)
    slopes = np.linalg.solve(complete[:2, :2], complete[:2, 2])
    marginal = np.cov(values[:, :2].T, bias=True)
    variance = complete[2, 2] - slopes @ complete[:2, 2] + slopes @ marginal @ slopes
    expected = np.append(marginal @ slopes, variance) * 60 / 59
    np.testing.assert_allclose(estimate_covariance(values).covariance[2], expected, rtol=1e-4)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("steps", [0, 1, 30])
def test_the_estimate_is_semidefinite_wherever_it_stops(monkeypatch, seed, steps):
    monkeypatch.setattr(gaps, "MAX_STEPS", steps)
    values = readings(seed, 8 + 2 * seed, 10, gap_share=0.3)
    matrix = estimate_covariance(values, shrinkage="none").covariance.to_numpy()
    assert np.array_equal(matrix, matrix.T)
    assert np.linalg.eigvalsh(correlation(matrix))[0] > -1e-13


def short_records(seed, rows, order):
    """Station 1 is next door to station 0, but read in fewer rows than every fifth station."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (order, 2))
    points[1] = points[0] + (1, 0)
    truth = 60 + matern_covariance(points, 80, smoothness=0.5, variance=5, nugget=0.01)
    values = rng.multivariate_normal(np.zeros(order), truth, rows)
    for station in np.flatnonzero(np.arange(order) % 5):
        length = int(rows * (0.6 if station == 1 else 0.35))
        start = rng.integers(rows - length)
        values[:start, station] = values[start + length :, station] = np.nan
    return values, truth


@pytest.mark.parametrize("call_cost", [0, 1e4, 1e12])
def test_every_way_of_batching_conditions_each_row_on_its_readings(monkeypatch, call_cost):
    monkeypatch.setattr(pattern_module, "_WORK_PER_CALL", call_cost)
    values, truth = short_records(0, 60, 16)
    values[7], values[20:30, 3] = np.nan, np.nan
    missing, centred = np.isnan(values), np.nan_to_num(values)
    solved, precision, log_determinant = np.zeros_like(values), np.zeros_like(truth), 0
    for row, seen in enumerate(~missing):
        block = np.ix_(seen, seen)
        solved[row, seen] = np.linalg.solve(truth[block], values[row, seen])
        precision[block] += np.linalg.inv(truth[block])
        log_determinant += np.linalg.slogdet(truth[block])[1]
    found = pattern_module.Patterns(missing).condition(truth, centred)
    for ours, expected in zip(found, (solved, precision, log_determinant), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-8)


def test_short_records_settle_and_the_neighbour_wins():
    values, truth = short_records(1, 240, 60)
    lines = []
    estimate = estimate_covariance(values, min_coverage=0.1, progress=lines.append)
    assert estimate.settled and 5 < len(lines) < 80 and "step 1," in lines[0]
    gains = -np.log(1 - correlation(estimate.covariance.to_numpy())[0, 1:] ** 2)
    assert gains.argmax() == 0
    assert gains[0] == pytest.approx(-np.log(1 - correlation(truth)[0, 1] ** 2), rel=0.2)


def test_an_estimate_that_has_not_settled_says_so(monkeypatch):
    monkeypatch.setattr(gaps, "MAX_STEPS", 2)
    estimate = estimate_covariance(readings(1, 80, 4, gap_share=0.3))
    assert not estimate.settled and "before it settled" in estimate.warnings[0]


@pytest.mark.parametrize("seed", range(3))
def test_extrapolation_does_not_lose_a_singular_estimate(monkeypatch, seed):
    values = readings(seed, 120, 4)[:, [0, 1, 2, 3, 3]]
    values[np.random.default_rng(seed).random(values.shape) < 0.3] = np.nan
    fast = estimate_covariance(values)
    monkeypatch.setattr(gaps._Anderson, "next_point", lambda self, point, image: image)
    monkeypatch.setattr(gaps, "_SLACK", np.inf)
    assert fast.settled
    np.testing.assert_allclose(fast.covariance, estimate_covariance(values).covariance, atol=2e-3)


@pytest.mark.parametrize("gap_share", [0, 0.1])
def test_the_default_shrinkage_fades_without_a_cliff(gap_share):
    values = readings(7, 210, 20, gap_share)
    weights = {n: estimate_covariance(values[:n]).shrinkage for n in (19, 21, 23, 60, 195, 200)}
    assert weights[19] == estimate_covariance(values[:19], shrinkage="ledoit-wolf").shrinkage
    assert weights[21] > 0.7 * weights[19] and weights[23] > 0.7 * weights[21] > weights[60]
    assert 0 == weights[200] < weights[195] < 0.02 * weights[19]


@pytest.mark.parametrize("rows", [110, 125, 240, 500])
def test_the_reported_error_is_near_the_real_one_on_short_records(rows):
    table = pd.read_csv(data_path("noaa_daily_tmax/observations.csv"), index_col=0).dropna(axis=1)
    training, later = table.iloc[:rows], table.iloc[rows:]
    estimate, predicted, real = estimate_covariance(training), 0, 0
    for target in range(0, 118, 8):
        others = [station for station in range(118) if station != target]
        picks = greedy_sites(estimate.covariance.to_numpy(), [target], others, 10)
        predictor = linear_predictor(estimate, table.columns[picks], table.columns[[target]])
        predicted += predictor.deviations.iloc[0] ** 2
        real += ((predictor.predict(later).iloc[:, 0] - later.iloc[:, target]) ** 2).mean()
    assert 0.8 < np.sqrt(real / predicted) < 1.2


def test_twins_are_named_whatever_their_units_and_gaps():
    frame = pd.DataFrame(readings(8, 30, 4), columns=list("abcd"))
    assert estimate_covariance(frame).twins == []
    frame["e"] = (32 + 1.8 * frame["b"]).mask(frame.index < 5)
    estimate = estimate_covariance(frame)
    assert estimate.twins == [("b", "e")]
    assert any("'b' and 'e' have identical readings" in text for text in estimate.warnings)


def test_units_do_not_matter():
    values, units = readings(2, 12, 15, gap_share=0.05), 10.0 ** np.arange(-7, 8)
    plain, rescaled = (estimate_covariance(v).covariance for v in (values, values * units))
    np.testing.assert_allclose(rescaled / np.outer(units, units), plain, rtol=1e-6)


@pytest.fixture
def patchy():
    frame = pd.DataFrame(readings(3, 40, 5), columns=["a", "void", "flat", "rare", "b"])
    frame["void"], frame["flat"] = np.nan, 0.1
    frame.loc[10:, "rare"] = np.nan
    return frame


def test_unusable_stations_are_dropped_and_reported(patchy):
    before = patchy.copy()
    with pytest.warns(DataWarning) as caught:
        estimate = estimate_covariance(patchy, targets=["b"])
    assert estimate.dropped == {"void": "empty", "flat": "constant", "rare": "sparse"}
    assert [str(w.message).rpartition(" ")[2] for w in caught] == ["'void'.", "'flat'.", "'rare'."]
    pd.testing.assert_frame_equal(estimate.covariance, patchy[["a", "b"]].cov())
    pd.testing.assert_frame_equal(patchy, before)
    assert "rare" in estimate_covariance(patchy, min_coverage=0.25).covariance


@pytest.mark.parametrize(
    ("target", "why"), [("void", "empty"), ("flat", "constant"), ("rare", "sparse")]
)
def test_a_target_is_never_dropped(patchy, target, why):
    with pytest.raises(InputError, match=f"target '{target}' is {why}"):
        estimate_covariance(patchy, targets=[target])


@pytest.mark.parametrize("shape", [(10, 25), (25, 10)])
def test_ledoit_wolf_follows_its_definition(shape):
    values = readings(4, *shape)
    scores = (values - values.mean(axis=0)) / values.std(axis=0)
    sample = np.corrcoef(values.T)
    noise = sum(((np.outer(z, z) - sample) ** 2).sum() for z in scores) / len(scores) ** 2
    weight = noise / ((sample - np.eye(shape[1])) ** 2).sum()
    assert 0 < weight < 1
    estimate = estimate_covariance(values, shrinkage="ledoit-wolf")
    covariance = np.cov(values.T)
    assert estimate.shrinkage == pytest.approx(weight)
    expected = (1 - weight) * covariance + weight * np.diag(np.diag(covariance))
    np.testing.assert_allclose(estimate.covariance, expected)


def test_too_few_rows_are_explained_and_remedied():
    values = readings(5, 10, 25)
    automatic = estimate_covariance(values)
    assert "fewer observations (10) than stations (25)" in automatic.warnings[0]
    assert np.linalg.matrix_rank(automatic.covariance) == 25
    plain = estimate_covariance(values, shrinkage=None)
    assert "ledoit-wolf" in plain.warnings[0]
    assert np.linalg.matrix_rank(plain.covariance) == 9
    noisy = estimate_covariance(values, nugget=0.1)
    np.testing.assert_allclose(noisy.covariance, plain.covariance * (1 + 0.1 * np.eye(25)))


def test_repeated_and_disjoint_stations_are_warned_of():
    values = readings(6, 60, 3)
    assert "nugget" in estimate_covariance(values[:, [0, 1, 2, 2]]).warnings[0]
    values[:30, 0] = values[30:, 1] = np.nan
    assert "hardly ever read together" in estimate_covariance(values).warnings[-1]


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (np.eye(2), {}, "at least 3 rows"),
        (np.ones((5, 2)), {}, "No station is usable"),
        ([[1, 2], [np.inf, 1], [3, 4]], {}, "Station 0 reads inf"),
        (pd.DataFrame({"day": pd.date_range("2024", periods=4)}), {}, "Move dates"),
        (np.eye(4), {"shrinkage": 2}, "shrinkage must be"),
        (np.eye(4), {"nugget": -1}, "nugget"),
        (np.eye(4), {"min_coverage": 50}, "share from 0 to 1"),
    ],
)
def test_bad_input(table, settings, message):
    with pytest.raises(InputError, match=message):
        estimate_covariance(table, **settings)


def test_results_feed_the_next_step_as_they_are(tmp_path):
    pd.DataFrame(readings(0, 20, 3), columns=list("abc")).to_csv(tmp_path / "o.csv", index=False)
    observations = read_data(tmp_path / "o.csv")
    estimate = estimate_covariance(observations)
    estimate.covariance.to_csv(tmp_path / "c.csv")
    matrix = read_data(tmp_path / "c.csv")
    for covariance in (estimate, matrix, lambda _: estimate):
        block = MERSP(covariance=covariance, targets="b", concrete=True)
        assert list(block.candidates) == ["a", "c"]
    with pytest.raises(InputError, match="estimate_covariance first"):
        MERSP(covariance=observations, targets="b")
    with pytest.raises(InputError, match="covariance matrix already"):
        estimate_covariance(matrix)
    assert "symmetric" in estimate_covariance(matrix.table).warnings[0]
    assert read_data(matrix.table).table.to_numpy() == pytest.approx(matrix.table.to_numpy())
