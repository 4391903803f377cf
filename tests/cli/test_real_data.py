"""Each set of observations goes from its untouched files to an answer and a map."""

from pathlib import Path

import pandas as pd
import pytest

from tests.support import data_path, mersp_pair, subset_values


def solve(cli, name, words):
    files = data_path(f"{name}/observations.csv"), "--stations", data_path(f"{name}/stations.csv")
    run = cli(f"solve {words} --plot map.png --json", *files)
    assert (run.code, run.json["status"]) == (0, "optimal")
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")
    return run, pd.read_csv(files[0], index_col=0)


def test_irish_wind_equals_brute_force(cli):
    run, readings = solve(cli, "irish_wind", "--targets Birr,DUB --size 4")
    order = [*readings.columns.drop(["BIR", "DUB"]), "BIR", "DUB"]
    values = subset_values(*mersp_pair(readings[order].cov().to_numpy(), 10), 4)
    best = max(values, key=values.get)
    assert run.json["selected"] == [order[j] for j in best]
    assert run.json["entropy"] == pytest.approx(values[best], abs=1e-9)


def test_noaa_daily_tmax_reports_its_empty_stations(cli):
    run, readings = solve(cli, "noaa_daily_tmax", "--targets 3804,13966 --size 3")
    empty = [entry["id"] for entry in run.json["data"]["dropped"] if entry["reason"] == "empty"]
    assert empty == list(readings.columns[readings.count() == 0])
    assert "Dropped 191 empty stations" in run.err
    assert "missing value" not in run.err


def test_midwest_ozone_is_explained_and_shrunk(cli):
    run, _ = solve(cli, "midwest_ozone", "--targets 170310032,180970042 --size 3")
    assert "fewer observations (89) than stations" in run.err
    assert "Ledoit-Wolf shrinkage was applied" in run.err
    assert 0 < run.json["data"]["shrinkage"] < 1


@pytest.mark.parametrize(
    ("file", "words", "stations"),
    [
        ("epa_aqs.csv", "--targets Edgewood --quantity concentration --plot map.png", 4),
        ("beijing", "--targets Dongsi --quantity PM2.5", 3),
        ("ahccd.nc", "--targets Amos --quantity tasmax --plot map.png", 3),
    ],
)
def test_files_as_agencies_deliver_them(cli, file, words, stations):
    run = cli(f"solve {words} --size 1 --json", data_path(f"providers/{file}"))
    assert (run.code, run.json["data"]["candidates"]) == (0, stations - 1)
    assert run.json["entropy"] > 0.3


def test_the_colorado_pair(cli):
    files = data_path("providers/co_tmax.csv"), "--stations", data_path("providers/co_loc.csv")
    run = cli("solve --size 1 --json --plot map.png --targets BOULDER", *files)
    assert (run.code, run.json["data"]["settled"]) == (0, True)
    assert "without coordinates" not in run.err
    assert "--anomalies" in run.err
