from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pyomo_mersp.data import MaternKernel, fit_kernel, kernel_fit
from pyomo_mersp.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_mersp.data.DataWarning")


def sample(kernel, rows=300, gap_share=0.0):
    rng = np.random.default_rng(0)
    points = rng.uniform((0, 40, 0), (6, 46, 500), (25, 3))[:, : 3 if kernel.depth_scale else 2]
    values = rng.multivariate_normal(np.arange(25), np.asarray(kernel.covariance(points)), rows)
    return np.where(rng.random(values.shape) < gap_share, np.nan, values), points


@pytest.mark.parametrize(
    "truth",
    [
        MaternKernel(3, smoothness=0.5, variance=1e-8, nugget=0.1),
        MaternKernel((4, 1.5), smoothness=2.5, variance=9, nugget=0.05),
        MaternKernel((150, 400), depth_scale=600, nugget=0.1, geographic=True),
    ],
    ids=str,
)
def test_the_fit_recovers_the_kernel(truth):
    fit = fit_kernel(
        *sample(truth, gap_share=0.1),
        geographic=truth.geographic,
        anisotropic=isinstance(truth.length_scale, tuple),
        depth=truth.depth_scale is not None,
    )
    assert fit.settled and fit.warnings == [] and str(fit.kernel) in fit.notes[0]
    for name in ("length_scale", "depth_scale", "smoothness", "variance", "nugget"):
        np.testing.assert_allclose(*(getattr(k, name) or 0 for k in (fit.kernel, truth)), rtol=0.2)


def test_no_nearby_kernel_is_more_likely():
    values, points = sample(MaternKernel(2, nugget=0.2), rows=40)
    best = fit_kernel(values, points, smoothness=1.5).kernel

    def deviance(kernel):
        matrix = np.asarray(kernel.covariance(points))
        return np.linalg.slogdet(matrix)[1] + np.trace(np.linalg.solve(matrix, np.cov(values.T)))

    for name in ("length_scale", "variance", "nugget"):
        for factor in (0.99, 1.01):
            assert deviance(replace(best, **{name: factor * getattr(best, name)})) > deviance(best)


def test_stations_are_matched_by_name_and_new_places_need_only_coordinates():
    values, points = sample(MaternKernel(2, nugget=0.2), rows=40)
    table = pd.DataFrame(values).add_prefix("s")
    places = {"new": (1, 41), **{f"s{j}": points[j] for j in range(24, 0, -1)}}
    fit = fit_kernel(table, places, smoothness=1.5)
    assert fit.kernel == fit_kernel(values[:, 1:], points[1:], smoothness=1.5).kernel
    assert "'s0'" in fit.warnings[0]
    assert fit.kernel.covariance(places, ["s3", "new"]).labels == ("s3", "new")


def test_doubtful_fits_say_so(monkeypatch):
    noise, points = sample(MaternKernel(1e-3))
    assert "hardly correlated" in fit_kernel(noise, points).warnings[0]
    values = sample(MaternKernel(2, nugget=0.01))[0]
    assert "one variance" in fit_kernel(values * np.geomspace(1, 20, 25), points).warnings[-1]
    monkeypatch.setattr(kernel_fit, "MAX_ITERATIONS", 1)
    assert not fit_kernel(values, points).settled


@pytest.mark.parametrize(
    ("points", "settings", "message"),
    [
        ([(0, 0), (1, 1)], {}, "2 rows of coordinates for 4"),
        ({"a": (0, 0)}, {}, "same names"),
        ([(0, 0), (0, 0), (1, 1), (1, 1)], {}, "3 or more places"),
        ([(j, j, 5) for j in range(4)], {"depth": True}, "different depths"),
        ([(j, 0) for j in range(4)], {"anisotropic": True}, "every axis"),
        ([(j, 0) for j in range(4)], {"smoothness": -1}, "smoothness"),
    ],
)
def test_bad_input(points, settings, message):
    with pytest.raises(InputError, match=message):
        fit_kernel(np.random.default_rng(0).normal(size=(9, 4)), points, **settings)


@pytest.mark.parametrize(
    "truth",
    [
        MaternKernel((6, 1), angle=40, nugget=0.1),
        MaternKernel((100, 500), angle=-25, nugget=0.1, geographic=True),
    ],
    ids=str,
)
def test_the_fit_finds_the_angle(truth):
    settings = {"anisotropic": True, "smoothness": 1.5, "geographic": truth.geographic}
    kernel = fit_kernel(*sample(truth), **settings).kernel
    assert kernel.angle == pytest.approx(truth.angle, abs=2)
    assert kernel.length_scale == pytest.approx(truth.length_scale, rel=0.2)
    assert fit_kernel(*sample(replace(truth, angle=0)), **settings).kernel.angle == 0


def test_the_angle_runs_anticlockwise_from_x():
    points = [(0, 0), (3**0.5, 1), (-1, 3**0.5)]
    matrix = np.asarray(MaternKernel((8, 1), smoothness=0.5, angle=30).covariance(points))
    assert matrix[0, 1:] == pytest.approx(np.exp([-2 / 8, -2]))


def test_one_survey_gives_the_kernel_under_which_its_differences_are_most_likely():
    rng = np.random.default_rng(1)
    points = rng.uniform(0, 100, (120, 2))
    truth = np.asarray(MaternKernel(15, variance=4, nugget=0.1).covariance(points))
    values = 50 + np.linalg.cholesky(truth) @ rng.normal(size=120)
    fit, differences = fit_kernel(values, points, smoothness=1.5), np.diff(np.eye(120), axis=0)

    def deviance(kernel):
        matrix = differences @ np.asarray(kernel.covariance(points)) @ differences.T
        steps = differences @ values
        return np.linalg.slogdet(matrix)[1] + steps @ np.linalg.solve(matrix, steps)

    for name in ("length_scale", "variance", "nugget"):
        for factor in (0.98, 1.02):
            nearby = replace(fit.kernel, **{name: factor * getattr(fit.kernel, name)})
            assert deviance(nearby) > deviance(fit.kernel)
    pull = np.linalg.inv(np.asarray(fit.kernel.covariance(points))).sum(axis=0)
    assert (
        fit.mean == pytest.approx(np.average(values, weights=pull))
        and 8 < fit.kernel.length_scale < 30
    )
    for form in (pd.Series(values), dict(enumerate(values)), values[None]):
        assert fit_kernel(form, points, smoothness=1.5).kernel == fit.kernel
    with pytest.raises(InputError, match="8 or more places"):
        fit_kernel(values[:5], points[:5])
