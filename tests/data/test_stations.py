import pandas as pd
import pytest

from pyomo_mersp.data import DataWarning, read_stations
from pyomo_mersp.errors import InputError

CLEAN = """\
id,name,lon,lat,cost,group
007,Roche's Point,-8.25,51.8,1200,South
012,Valentia,-10.25,51.93,900,South
MAX,Birr,-7.88,53.08,2500,Mid
"""
HEADER, BODY = CLEAN.split("\n", 1)
FORMS = {
    "clean": CLEAN,
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "long headings": "Station ID,Station name,Longitude (°E),lat_deg,Cost [EUR],Region\n" + BODY,
    "camel case": "SiteCode,SiteName,Lng,Lat,Price,Zone\n" + BODY,
    "unnamed ids": CLEAN[2:],
    "title": "Stations of 2024\n\n" + CLEAN,
    "units": HEADER + "\n,,deg,deg,EUR,\n" + BODY,
    "one unit": HEADER + "\n,,-,-,EUR,\n" + BODY,
    "total": CLEAN + "Total,,,,4600,\n",
    "currency": CLEAN.replace("1200", "€1200").replace("900", "900 €"),
    "group in capitals": CLEAN.replace("900,South", "900, SOUTH "),
    "another column": CLEAN.replace("\n", ",x1\n"),
}


def assert_clean(stations):
    assert stations.labels == ["007", "012", "MAX"]
    assert stations.geographic
    assert stations.coordinates == {
        "007": (-8.25, 51.8),
        "012": (-10.25, 51.93),
        "MAX": (-7.88, 53.08),
    }
    assert list(stations.names.values()) == ["Roche's Point", "Valentia", "Birr"]
    assert list(stations.costs.values()) == [1200, 900, 2500]
    assert list(stations.groups.values()) == ["South", "South", "Mid"]


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(file, form):
    assert_clean(read_stations(file(FORMS[form])))


def test_a_workbook_with_columns_in_any_order(file, tmp_path):
    frame = pd.read_csv(file(CLEAN))
    frame[frame.columns[::-1]].to_excel(tmp_path / "s.xlsx", index=False)
    assert_clean(read_stations(tmp_path / "s.xlsx"))


def test_a_sheet_tells_the_number_1_234_from_text_with_thousands(tmp_path):
    columns = {"id": ["a", "b"], "x": ["8,25", "7,5"], "y": [1.234, "2,5"], "cost": ["1.200", 900]}
    pd.DataFrame(columns).to_excel(tmp_path / "s.xlsx", index=False)
    with pytest.warns(DataWarning, match="'1.200' was read as thousands"):
        stations = read_stations(tmp_path / "s.xlsx")
    assert (stations.coordinates["a"], stations.costs["a"]) == ((8.25, 1.234), 1200)


def test_other_headings_can_be_named(file):
    path = file(CLEAN.replace("cost", "upkeep"))
    assert read_stations(path).costs == {}
    assert_clean(read_stations(path, columns={"cost": "Upkeep"}))


def test_planar_coordinates_and_unknown_values(file):
    stations = read_stations(file("site x y cost\na 1 2 NA\nb NA 4 7\n"))
    assert (stations.geographic, stations.coordinates) == (False, {"a": (1, 2)})
    assert stations.costs == {"b": 7}


def test_ids_are_matched_to_the_labels_of_the_data(file):
    path = file(CLEAN)
    assert read_stations(path, [7, "max", "other"]).costs == {7: 1200, "max": 2500}
    assert read_stations(path, ["007", "7"]).costs == {"007": 1200}
    assert read_stations(path, ["Birr", "Valentia"]).costs == {"Birr": 2500, "Valentia": 900}
    with pytest.raises(InputError, match="it has '007' where the data has 'a'"):
        read_stations(path, ["a"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("012", "007"), "'007' is on both line 2 and line 3"),
        (CLEAN.replace("012", ""), "line 3 has no id"),
        (CLEAN.replace("900", "free"), "line 3, column 'cost': 'free'"),
        (CLEAN.replace("900", "-9999"), "line 3, column 'cost': -9999 is outside"),
        (CLEAN.replace("51.8", "151.8"), "line 2, column 'lat': 151.8 is outside"),
        (CLEAN.replace("Birr", "Birr, Offaly"), "line 4 has 7 cells"),
        (CLEAN.replace("1200", "$1200").replace("900", "€900"), "column 'cost': '\\$1200'"),
        (CLEAN.replace("lat", "elevation"), "none for lat"),
        (CLEAN.replace("group", "Cost (USD)"), "could each be the cost"),
        ('id,cost\na,"1,200"\nb,900\n', "line 2: '1,200' may have a decimal mark"),
        (BODY, "has no header"),
        (HEADER, "no stations"),
    ],
)
def test_faults_are_refused_with_their_place(file, text, message):
    with pytest.raises(InputError, match=message):
        read_stations(file(text))


def test_a_weight_column_is_read_unless_it_is_waved_away(tmp_path):
    path = tmp_path / "stations.csv"
    path.write_text("id,x,y,Weight,people\nA,0,0,2.5,10\nB,1,0,,20\nC,0,1,0,30\n")
    assert read_stations(path).weights == {"A": 2.5, "C": 0}
    assert read_stations(path, columns={"weight": "people"}).weights == {"A": 10, "B": 20, "C": 30}
    assert read_stations(path, columns={"weight": "none"}).weights is None


@pytest.mark.parametrize("cell", ["heavy", "-1", "12 kg"])
def test_a_weight_column_that_holds_something_else_does_not_cost_the_file(tmp_path, cell):
    path = tmp_path / "stations.csv"
    path.write_text(f"id,x,y,weight\nA,0,0,1\nB,1,0,{cell}\nB,1,0,3\n")
    with pytest.warns(DataWarning, match="weights are not used"):
        stations = read_stations(path)
    assert stations.weights is None and stations.coordinates == {"A": (0, 0), "B": (1, 0)}
