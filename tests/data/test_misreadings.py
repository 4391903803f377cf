"""Invented files whose columns are not what they seem, and files that 0.1.0 read."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyomo_mersp import MERSP, choose_network
from pyomo_mersp.data import DataWarning, estimate_covariance, read_data, read_stations
from pyomo_mersp.errors import InputError
from tests.support import data_path

pytestmark = pytest.mark.filterwarnings("error::pyomo_mersp.data.DataWarning")

FILES = Path(__file__).with_name("files")
FOUR = ["Alder", "Birch", "Cedar", "Damson"]
RNG = np.random.default_rng(0)
DAYS = pd.date_range("2023-03-01", periods=40, name="date")
WIDE = pd.DataFrame(20 + RNG.normal(size=(40, 4)) + RNG.normal(size=(40, 1)), DAYS, FOUR).round(2)


@pytest.mark.parametrize(
    ("name", "options", "labels"),
    [
        ("counter_column", {}, FOUR),
        ("counter_column", {"columns": {"time": "Code"}}, FOUR),
        ("numbered_header", {"header_line": 3}, FOUR),
        ("sites_above_header", {}, FOUR[:3]),
        ("level_and_flow", {"quantity": "flow"}, FOUR[:3]),
        ("quantity_row", {"quantity": "NO2"}, FOUR[:2]),
        ("flag_in_name", {}, ["Alder", "Flag Hill", "Cedar", "Damson"]),
        ("stacked_events", {"columns": {"quantity": "none"}}, FOUR),
    ],
)
def test_the_stations_are_found(name, options, labels):
    assert list(read_data(FILES / f"{name}.csv", **options).table) == labels


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("two_tables", "one station only"),
        ("one_gauge", "one station only"),
        ("one_survey", "describes stations"),
        ("numbered_header", "both line 3 and line 6.*--header-line"),
    ],
)
def test_what_has_no_sensible_reading_is_refused(name, message):
    with pytest.raises(InputError, match=message):
        read_data(FILES / f"{name}.csv")


@pytest.mark.parametrize(
    "name", ["level_and_flow", "quantity_row", "place_names", "two_pollutants", "stacked_events"]
)
def test_several_quantities_are_read_as_they_stand_with_a_warning(name):
    with pytest.warns(DataWarning, match="several quantities.*--quantity"):
        table = read_data(FILES / f"{name}.csv").table
    expected = pd.read_csv(FILES / f"{name}.csv", skiprows=[1] * (name == "quantity_row"))
    assert table.to_dict("list") == expected[list(table)].to_dict("list")
    assert list(table) == [c for c in expected if c not in ("date", "event", "minute")]


def test_several_quantities_are_not_averaged_together(file):
    path = file(pd.concat({"NO2": WIDE, "O3": 3 * WIDE}, names=["parameter"]).to_csv())
    with pytest.raises(InputError, match="--quantity"):
        read_data(path, average="week")


@pytest.mark.parametrize(
    ("column", "warning", "kept"),
    [
        (np.arange(40) + 7, "counts in even steps", False),
        (np.arange(40) % 7, "counts in even steps", False),
        (1_677_628_800 + 86_400 * np.arange(40), "counts in even steps", False),
        (np.cumsum(RNG.integers(1, 4, 40)), "as counters do", True),
        (RNG.integers(1, 4, 40), "as codes do", True),
        (5_700_200 + RNG.normal(size=40), "another scale", True),
        (RNG.uniform(0, 900, 40), "another scale", True),
    ],
)
def test_a_column_of_another_kind_is_told_by_its_values(file, column, warning, kept):
    frame = WIDE.copy()
    frame.insert(2, "Zq", column)
    with pytest.warns(DataWarning, match=f"'Zq'.*{warning}"):
        assert ("Zq" in read_data(file(frame.to_csv())).table) == kept
    assert "Zq" in read_data(file(frame.to_csv()), ignore_columns=[], layout="wide").table


def test_the_members_of_an_ensemble_are_no_station(file):
    path = file(pd.concat({1: WIDE, 2: WIDE + 1}, names=["Zq"]).swaplevel().to_csv())
    with pytest.warns(DataWarning) as caught:
        assert read_data(path).table.shape == (80, 4)
    assert "'Zq' numbers the rows of each time" in str(caught[0].message)


@pytest.mark.parametrize("name", ["irish_wind", "midwest_ozone", "noaa_daily_tmax"])
def test_real_networks_raise_no_doubt(name):
    assert not read_data(data_path(f"{name}/observations.csv")).warnings


@pytest.mark.parametrize(
    "above",
    [
        "id,x,y,z,cost\nAlder,1.5,3.5,2,4\nBirch,2.5,3.5,2,4\n\n",
        "Latitude,51.1,51.2,51.3,51.4\nLongitude,1.1,1.2,1.3,1.4\n",
        "TOA5,Site,CR1000,1234,Std.32,CPU:x.CR1,555,Hourly\n",
    ],
)
def test_the_header_of_another_table_is_passed_over(file, above):
    assert read_data(file(above + WIDE.to_csv())).table.to_dict("list") == WIDE.to_dict("list")


def test_a_counter_leaves_the_numbers_of_the_other_columns_as_they_were(file):
    frame = WIDE.reset_index().rename_axis("n").reset_index()
    assert list(read_data(file(frame.to_csv(header=False, index=False))).table) == [1, 2, 3, 4]


def test_flagged_zeros_are_warned_of():
    with pytest.warns(DataWarning, match="12 readings with the flag 'N'"):
        data = read_data(FILES / "invalid_hours.csv")
    assert any("whatever their flags" in note for note in data.notes)
    assert read_data(FILES / "invalid_hours.csv", missing=0).table.isna().to_numpy().sum() == 12


@pytest.mark.parametrize(
    ("name", "label", "alias"), [("commented_header", "Birch", 1), ("prose_comment", 2, "in mm")]
)
def test_a_column_answers_to_its_name_in_either_release(name, label, alias):
    for target in label, alias:
        answer = choose_network(FILES / f"{name}.csv", targets=[target], size=1).answer
        assert [entry["id"] for entry in answer["targets"]] == [label]


def test_a_block_finds_a_column_by_its_former_number():
    estimate = estimate_covariance(read_data(FILES / "commented_header.csv"), targets=[1])
    block = MERSP(covariance=estimate, targets=[1], size=1, concrete=True)
    assert list(block.instance.targets) == ["Birch"]


def test_a_grid_in_whole_degrees_has_a_station_for_each_cell():
    data = read_data(FILES / "grid_as_table.csv")
    assert (data.table.shape, data.stations.coordinates["-5.0_175.0"]) == ((20, 12), (175, -5))


def test_folders_name_the_stations_whatever_the_files_end_in(tmp_path):
    for name in FOUR:
        (tmp_path / name).mkdir()
        WIDE[name].rename("level").to_csv(tmp_path / name / f"NET_{name}_sm.stm")
    assert list(read_data(tmp_path).table) == FOUR


def test_coordinates_under_their_symbols():
    stations = read_stations(FILES / "stations.csv", FOUR)
    assert stations.coordinates["Birch"] == (17.7, 51.3)
    assert not any("not used" in note and "Kod stacji" in note for note in stations.notes)


def test_text_files_need_no_pyarrow():
    program = (
        "import sys; sys.modules['pyarrow'] = None; from pyomo_mersp.data import read_data\n"
        "print(*(read_data(path).table.shape for path in sys.argv[1:]))"
    )
    paths = FILES / "flag_in_name.csv", FILES / "grid_as_table.csv"
    output = subprocess.check_output([sys.executable, "-c", program, *paths], text=True)
    assert output.strip() == "(30, 4) (20, 12)"


def with_cells(value):
    frame = WIDE.copy()
    frame.iloc[5:9, 1] = value
    return frame


HOURS = pd.DataFrame(RNG.normal(20, 2, (40, 24)), DAYS, [f"H{hour:02}" for hour in range(1, 25)])
PAIRS = WIDE.reset_index().assign(later=DAYS + pd.Timedelta(days=7), Elm=WIDE.Alder[::-1].values)


@pytest.mark.parametrize(
    ("frame", "warning"),
    [
        (WIDE.assign(Zq=np.arange(40) / 4).iloc[:, [0, 4, 1, 2, 3]], "'Zq'. They run one way"),
        (WIDE.assign(Zq=WIDE.mean(axis=1).round(2)), "'Zq'. They are the sum or the mean"),
        (WIDE.assign(Zq=WIDE.sum(axis=1)), "'Zq'. They are the sum or the mean"),
        (WIDE.mul([1, -1, 1, -1]).add([0, 90, 40, 130]), "neither share a range nor move together"),
        (WIDE.set_axis(["a [°C]", "b [%]", "c [%]", "d [m/s]"], axis=1), "different units"),
        (HOURS, "look like times"),
        (WIDE.set_axis(DAYS.strftime("%Y%m%d")).T.rename_axis("name"), "look like times"),
        (with_cells(-7), "-7 looks like a code for a missing value"),
        (PAIRS.set_index("date"), "'later' has other dates than 'date'"),
        (WIDE.set_axis([*DAYS[1:].astype(str), "P95"]), "line 41: 'P95 .* has no time"),
    ],
)
def test_what_may_be_no_station_or_no_reading_is_kept_with_a_warning(file, frame, warning):
    with pytest.warns(DataWarning, match=warning) as caught:
        table = read_data(file(frame.to_csv())).table
    assert len(caught) == 1
    np.testing.assert_allclose(table, frame.select_dtypes("number"))


def test_stations_at_different_levels_that_move_together_pass(file):
    levels = WIDE.add(3 * WIDE.Alder, axis=0).add([0, 100, 200, 300])
    assert list(read_data(file(levels.to_csv())).table) == FOUR


@pytest.mark.parametrize("heading", ["year", "step"])
def test_labelled_rows_among_numbered_times_are_no_readings(file, heading):
    text = WIDE.set_axis(pd.RangeIndex(1960, 2000, name=heading)).to_csv()
    table = read_data(file(text.replace("\n", "\nElev,501,502,503,504\n", 1))).table
    np.testing.assert_array_equal(table, WIDE)


def test_names_between_unnamed_flags_are_the_header(file):
    rows = (f"{day:%Y-%m-%d},{a},A,{b},E,{c},A\n" for day, a, b, c, _ in WIDE.itertuples())
    assert list(read_data(file("date,Alder,,Birch,,Cedar,\n" + "".join(rows))).table) == FOUR[:3]


def test_a_station_whose_code_could_head_a_column_of_stations(file):
    codes = ["DUB", "BEL", "MAL", "LOC"]
    rain = (WIDE - 21).clip(lower=0).round(1).set_axis(codes, axis=1)
    assert list(read_data(file(rain.to_csv())).table) == codes


@pytest.mark.parametrize("stated", ["Time GMT", "utc_offset"])
def test_local_times_are_lined_up_by_what_the_table_says_of_utc(stated):
    utc = pd.date_range("2023-03-01", periods=40, freq="60min")
    parts = [
        pd.DataFrame({"site": name, "time": utc + pd.Timedelta(hours=hours)}).assign(
            **{stated: utc if "GMT" in stated else hours}, value=WIDE[name].values
        )
        for name, hours in zip(FOUR, (-5, -8, -5, 5.5), strict=True)
    ]
    data = read_data(pd.concat(parts))
    np.testing.assert_array_equal(data.table, WIDE)
    assert data.times[0] == pd.Timestamp("2023-02-28 19:00")


def test_stations_called_x_and_y_are_told_from_places_by_their_range(file):
    frame = WIDE.set_axis(list("WXYZ"), axis=1).set_axis([f"run {k}" for k in range(40)])
    with pytest.warns(DataWarning, match="look like coordinates"):
        assert list(read_data(file(frame.to_csv())).table) == list("WXYZ")
    with pytest.raises(InputError, match="describes stations"):
        read_data(file(frame.mul([1, 100, 100, 1]).to_csv()))


def test_a_long_table_and_a_folder_are_guarded_as_a_wide_table_is(file, tmp_path):
    frame = WIDE.mul([1, 1, 100, 1])
    for name in FOUR:
        file(frame[name].rename("level").to_csv(), f"{name}.csv")
    for given in frame, frame.reset_index().melt("date", var_name="site"), tmp_path:
        with pytest.warns(DataWarning, match="'Cedar'. They are on quite another scale"):
            read_data(given)
    assert list(read_data(tmp_path, layout="long").table) == FOUR


@pytest.mark.parametrize("codes", [[-99.999], [-127], [-777, -888], [-6999, 7999]])
def test_any_number_that_recurs_far_beyond_the_rest_is_warned_of(codes):
    frame = WIDE.copy()
    for row, code in enumerate(codes):
        frame.iloc[row, :2] = code
    with pytest.warns(DataWarning) as caught:
        assert read_data(frame, layout="wide").table.min().min() == min(codes)
    assert ["looks like a code" in str(w.message) for w in caught] == [True] * len(codes)


def test_a_folder_whose_files_start_with_small_tables_and_have_side_remarks(file, tmp_path):
    for name in FOUR:
        head = f"Stationsnamn;Nummer;Höjd\n{name};7;2.0\n\nParameter;Text;Enhet\nLuft;timme;C\n\n"
        rows = [f"{day:%Y-%m-%d};06:00:00;{value};G;;" for day, value in WIDE[name].items()]
        body = "".join(f"{row}{'Checked' * (k < 2)}\n" for k, row in enumerate(rows))
        file(f"{head}Datum;Tid;Luft;Kvalitet;;Anm\n{body}", f"{name}.csv")
    np.testing.assert_array_equal(read_data(tmp_path).table, WIDE)


def test_the_date_of_an_export_is_not_the_time():
    parts = WIDE.assign(year=DAYS.year, month=DAYS.month, day=DAYS.day, saved="2024-01-05")
    assert list(read_data(parts.reset_index(drop=True)).times) == list(DAYS)


@pytest.mark.parametrize("form", ["%y/%m/%d", "%y.%m.%d", "%d/%m/%y", "%m/%d/%y"])
def test_a_year_of_two_digits_may_lead(file, form):
    assert list(read_data(file(WIDE.to_csv(date_format=form))).times) == list(DAYS)


def test_years_of_two_digits_are_not_the_days_of_one_month(file):
    years = pd.date_range("2001", periods=20, freq="YS", name="date")
    text = WIDE[:20].set_axis(years).to_csv(date_format="%d/%m/%y")
    assert list(read_data(file(text)).times) == list(years)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (
            pd.concat([WIDE, WIDE.agg(["mean", "std"])]).to_csv(index=False),
            "line 42 holds the means",
        ),
        (WIDE.set_axis([*range(39), "P98"]).to_csv(index_label="step"), "line 41.*has no time"),
        (WIDE.T.set_axis(range(40), axis=1).add_prefix("d").to_csv(index_label="site"), "times"),
        (WIDE.T.set_axis(range(1980, 2020), axis=1).add_prefix("Y").to_csv(), "look like times"),
        ((WIDE * 50).map(lambda v: f"{v:,.0f}".replace(",", ".")).to_csv(sep="\t"), "--decimal"),
        (WIDE.to_csv(float_format="%.2f").replace(".", ","), "split at their decimal commas"),
        (pd.concat([WIDE[:12], WIDE[:12].agg(["sum"]), WIDE[12:]]).to_csv(index=False), "the sums"),
        ((WIDE + 1000).mask(WIDE > 22, 0).to_csv(), "0 looks like a code"),
        (WIDE.assign(KW=DAYS.isocalendar().week).to_csv(), "'KW'. They run one way"),
    ],
    ids=["means", "footer", "transposed", "years", "thousands", "commas", "sums", "zeros", "weeks"],
)
def test_a_table_that_may_be_misread_is_read_as_before_with_a_warning(file, text, warning):
    with pytest.warns(DataWarning, match=warning):
        read_data(file(text))


def test_files_that_state_different_units_below_their_header(file, tmp_path):
    for name, unit in zip(FOUR, ("cm", "cm", "cm", "m"), strict=True):
        file(f"date,level\n,{unit}\n{WIDE[name].to_csv(header=False)}", f"{name}.csv")
    with pytest.warns(DataWarning, match="state the units 'cm', 'm'"):
        read_data(tmp_path)


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_ids_with_many_decimals_keep_their_spelling(file, layout):
    ids = ["390.12345678900", "4.001000000000000000e+02", "410.00000000000", "420.12345678901"]
    table = WIDE.set_axis(pd.Index(ids, name="station"), axis=1)
    table = table if layout == "wide" else table.stack().rename("value")
    options = {"header_line": 1, "layout": layout}
    assert sorted(read_data(file(table.to_csv()), **options).table.columns) == sorted(ids)
