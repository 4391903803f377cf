"""Small invented files in the layouts of real ones, from the command line to the answer."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyomo_mersp.data import gaps

FIXTURES = Path(__file__).with_name("fixtures")
ALDER = "--targets Alder --size 2 --json"


@pytest.fixture(autouse=True)
def inputs(cli):
    shutil.copytree(FIXTURES / "files", ".", dirs_exist_ok=True)


def assert_kept(old, new):
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new
            if key not in ("seconds", "nodes", "message", "notes", "warnings"):
                assert_kept(value, new[key])
    elif isinstance(old, list):
        for pair in zip(old, new, strict=True):
            assert_kept(*pair)
    else:
        assert new == (pytest.approx(old, abs=2e-6) if isinstance(old, float) else old)


@pytest.mark.parametrize(
    "sample", json.loads((FIXTURES / "version_1_answers.json").read_text()).items()
)
def test_json_keeps_every_released_field(cli, sample):
    words, released = sample
    assert_kept(released, cli(f"{words} --shrinkage none --json").json)


@pytest.mark.parametrize(
    "files",
    [
        "01_long.csv",
        "01_folder",
        " ".join(f"01_folder/{name}.csv" for name in ("Alder", "Birch", "Cedar", "Dune", "Elm")),
        "01_wide.parquet",
        "01_stations.nc",
    ],
)
def test_every_layout_gives_the_same_answer(cli, files):
    answer, wide = (cli(f"solve {words} {ALDER}").json for words in (files, "wide.csv"))
    assert answer["selected"] == wide["selected"]
    assert answer["entropy"] == pytest.approx(wide["entropy"])


def write_short_records(stations, rows):
    """G001 is next door to G000, but most records are short and all share one large signal."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 100, (stations, 2))
    points[1] = points[0] + [1, 0]
    apart = np.linalg.norm(points[:, None] - points, axis=2)
    kernel = 60 + 5 * np.exp(-apart / 80) + 0.05 * np.eye(stations)
    values = rng.standard_normal((rows, stations)) @ np.linalg.cholesky(kernel).T
    for j in range(1, stations):
        length = 7 * rows // 12 if j == 1 else rows if j % 25 == 0 else rows // 3 + j % 9
        start = rng.integers(0, rows - length + 1)
        values[:start, j] = values[start + length :, j] = np.nan
    pd.DataFrame(values.round(2), columns=[f"G{j:03}" for j in range(stations)]).to_csv(
        "short.csv", index=False
    )
    return "solve short.csv --targets G000 --size 1 --min-coverage 0.1"


def test_short_records_do_not_lose_to_complete_ones(cli):
    answer = cli(f"{write_short_records(60, 240)} --json").json
    assert (answer["selected"], answer["data"]["settled"]) == (["G001"], True)


def test_an_estimate_that_has_not_settled_says_so_in_the_verdict(cli, monkeypatch):
    monkeypatch.setattr(gaps, "MAX_STEPS", 1)
    words = write_short_records(12, 240)
    verdict = cli(words).out.split("\n\n")[-1]
    assert verdict.startswith("The estimate of the covariance has not settled")
    assert "Proven optimal" not in verdict
    assert cli(f"{words} --json").json["data"]["settled"] is False


def test_quantities_are_not_pooled_without_a_warning(cli):
    words = "solve 03_stacked_quantities.csv --targets Alder --size 1 --json"
    pooled = cli(words)
    assert (pooled.code, "--quantity" in pooled.err, "dust" in pooled.err) == (0, True, True)
    assert cli(f"{words} --quantity dust").json["selected"] == ["Birch"]


@pytest.mark.parametrize(
    ("file", "stations"),
    [("04_long_unrecognised.csv", 5), ("04_long_commented_header.txt --quantity TA", 3)],
)
def test_a_long_table_is_told_from_its_contents(cli, file, stations):
    answer = cli(f"solve {file} --mesp --size 1 --json").json
    assert answer["data"]["candidates"] == stations
    assert "long" in " ".join(answer["notes"])


@pytest.mark.parametrize(
    "words",
    [
        "wide.csv --targets Alder --stations 05_names_in_unnamed_column.csv",
        "wide.csv --targets Alder --stations 06_duplicate_unused_id.csv",
        "wide.csv --targets Alder --stations 07_sites.geojson",
        "07_sites.rdb --matern 90 --targets 09000"
        " --stations-columns lat=dec_lat_va,lon=dec_long_va",
        "08_r_prefixed.csv --targets X0101 --stations 08_stations.csv",
    ],
)
def test_station_lists_place_every_station(cli, words):
    answer = cli(f"solve {words} --size 2 --min-distance 0.001 --json").json
    assert (answer["status"], answer["data"]["candidates"]) == ("optimal", 4)
    assert answer["targets"][0]["coordinates"] is not None


def test_existing_sites_may_stay_close_together(cli):
    words = "solve wide.csv --targets Alder --stations 09_legacy_close.csv --size 3 --json"
    words += " --min-distance 10 --include Birch"
    refusal = cli(f"{words},Cedar")
    assert refusal.code == 4
    assert "'Birch' and 'Cedar' are 3 apart" in refusal.json["message"]
    assert "--space-new-only" in refusal.json["message"]
    assert cli(f"{words},Cedar --space-new-only").json["selected"][:2] == ["Birch", "Cedar"]
    assert cli(f"{words} --space-new-only --exclude Elm").code == 4  # a new Cedar is too close


def test_identical_stations_are_named_with_a_remedy_that_works(cli):
    words = "solve 10_twin_columns.csv --targets Alder --size 4 --json"
    message = cli(words).json["message"]
    assert "'Birch' and 'Cedar' are identical" in message and "--nugget 0.01" in message
    assert cli(f"{words} --nugget 0.01").code == 0


def test_a_shared_season_is_noted_and_can_be_removed(cli):
    words = "solve 11_seasonal.csv --targets Alder --size 1 --json"
    plain = cli(words)
    assert (plain.json["selected"], "--anomalies" in plain.err) == (["Birch"], True)
    assert cli(f"{words} --anomalies").json["selected"] == ["Cedar"]


@pytest.mark.parametrize(
    ("kernel", "best"),
    [
        ("50", "N1"),
        ("50 --depth", "F1"),
        ("50 --depth-scale 5000", "N1"),
        ("20,90 --depth-scale 50", "F2"),
    ],
)
def test_depth_and_a_length_for_each_axis(cli, kernel, best):
    run = cli(f"solve 12_depth.csv --matern {kernel} --nugget 0.05 --targets T --size 1 --json")
    assert run.json["selected"] == [best]
    assert ("See --depth" in run.err) == (kernel == "50")


def test_a_map_of_many_targets_names_the_chosen_sites(cli):
    words = "solve 13_grid.csv --matern 30 --nugget 0.05 --targets @13_targets.txt --size 2"
    chosen = cli(f"{words} --plot m.svg --json").json["selected"]
    picture = Path("m.svg").read_text(encoding="utf-8")
    assert "remaining standard deviation" in picture
    assert [site for site in chosen if site not in picture] == []
    assert "g0_0" not in picture


def test_another_script_costs_at_most_one_warning(cli, recwarn):
    run = cli(
        "solve 14_cjk.csv --targets 青山 --size 2 --stations 14_cjk_stations.csv --plot m.png"
    )
    assert (run.code, "Glyph" in run.err, recwarn.list) == (0, False, [])
    assert run.err.count("font has") <= 1
