"""Readings of one instant share a row, in whichever zone each is written."""

import numpy as np
import pandas as pd
import pytest

from pyomo_mersp.data import read_data
from pyomo_mersp.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::pyomo_mersp.data.DataWarning")

TIMES = pd.date_range("2024-01-10", periods=30, freq="60min")
VALUES = np.random.default_rng(0).normal(15, 2, (30, 4)).round(2)
# The heading and the format of the times in UTC, and of those five hours behind.
SPELLINGS = {
    "offsets": [("time", "%FT%T+00:00"), ("time", "%FT%T-05:00")],
    "Z and a short offset": [("time", "%FT%TZ"), ("time", "%F %H:%M -0500")],
    "names": [("time", "%F %T GMT"), ("time", "%F %T EST")],
    "places": [("time", "%F %T Europe/London"), ("time", "%F %T America/New_York")],
    "a time of day": [("date,time", "%F,%T+00:00"), ("date,time", "%F,%T-05:00")],
    "a column": [("time,tz_cd", "%F %T,UTC"), ("time,tz_cd", "%F %T,EST")],
    "headings": [("Time (UTC)", "%F %T"), ("Time (EST)", "%F %T")],
    "a heading and an offset": [("time_utc", "%F %T"), ("time", "%F %T-05:00")],
}


def texts(spellings, layout):
    for side, (heading, form) in enumerate(spellings):
        times = (TIMES - pd.Timedelta(hours=5 * side)).strftime(form)
        a, b = ("ab", "cd")[side]
        rows = zip(times, *VALUES[:, 2 * side : 2 * side + 2].T, strict=True)
        if layout == "wide":
            yield f"{heading},{a},{b}\n" + "".join(f"{t},{u},{v}\n" for t, u, v in rows)
        else:
            body = "".join(f"{t},{a},{u}\n{t},{b},{v}\n" for t, u, v in rows)
            yield f"{heading},site,value\n{body}"


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_across_files(file, spelling, layout):
    paths = [file(text, f"{k}.csv") for k, text in enumerate(texts(SPELLINGS[spelling], layout))]
    np.testing.assert_array_equal(read_data(paths).table, VALUES)


@pytest.mark.parametrize("spelling", [name for name in SPELLINGS if "heading" not in name])
def test_within_a_file(file, spelling):
    first, second = texts(SPELLINGS[spelling], "long")
    np.testing.assert_array_equal(read_data(file(first + second)).table, VALUES)
    first, second = texts(SPELLINGS[spelling], "wide")
    lines = first.splitlines(keepends=True)[:20] + second.splitlines(keepends=True)[20:]
    assert list(read_data(file("".join(lines))).times) == list(TIMES)


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize(
    ("forms", "cause"),
    [(("%F %T", "%F %T-05:00"), "others state none"), (("%F %T UTC", "%F %T IST"), "IST does not")],
)
def test_what_leaves_the_instant_open_is_refused(file, forms, cause, layout):
    spellings = [("time", form) for form in forms]
    paths = [file(text, f"{k}.csv") for k, text in enumerate(texts(spellings, layout))]
    with pytest.raises(InputError, match=cause):
        read_data(paths)


def test_a_frame_keeps_the_hour_that_occurs_twice():
    times = pd.date_range("2024-10-26 20:00", periods=30, freq="60min", tz="Europe/Paris")
    wide = pd.DataFrame(VALUES, times.rename("time"), list("abcd"))
    for frame in wide, wide.reset_index().melt("time", var_name="site"):
        assert (np.diff(read_data(frame).times) == np.timedelta64(1, "h")).sum() == 29


def test_seconds_since_1970_are_in_utc_whatever_the_stations_zone(file):
    rows = (
        f"{int(t.timestamp())},{zone},{site},{VALUES[k, j]}\n"
        for j, (site, zone) in enumerate([("a", "EST"), ("b", "PST")])
        for k, t in enumerate(TIMES)
    )
    assert list(read_data(file("time,timezone,site,value\n" + "".join(rows))).times) == list(TIMES)


def netcdf_series(path, names, epoch, first=0, unit="K"):
    xarray = pytest.importorskip("xarray")
    values = np.arange(60.0).reshape(30, 2) ** 2 % 17
    times = ("time", first + np.arange(30), {"units": f"hours since {epoch}"})
    series = {"q": (("time", "station"), values, {"units": unit})}
    xarray.Dataset(series, {"time": times, "station": list(names)}).to_netcdf(path)
    return path


@pytest.mark.parametrize(
    ("epoch", "first"),
    [("2019-12-31 19:00:00 EST", 0), ("2020-01-01 06", -6), ("2020-01-01T01:00+01:00", 0)],
)
def test_netcdf_epochs_are_instants(tmp_path, epoch, first):
    plain = netcdf_series(tmp_path / "1.nc", "ab", "2020-01-01")
    table = read_data([plain, netcdf_series(tmp_path / "2.nc", "cd", epoch, first)]).table
    np.testing.assert_array_equal(table[["c", "d"]], read_data(plain).table)


def test_netcdf_files_in_different_units_are_warned_of(tmp_path):
    netcdf_series(tmp_path / "1.nc", "ab", "2020-01-01")
    netcdf_series(tmp_path / "2.nc", "ab", "2021-01-01", unit="degC")
    with pytest.warns(UserWarning, match="the units 'K', 'degC'"):
        read_data(tmp_path)
