"""Invented readings in the layouts of agencies. Each must give the same table."""

import gzip
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pyomo_mersp.data import DataWarning, read_data, read_stations
from pyomo_mersp.data.readers import series
from pyomo_mersp.data.readers.open import limits
from pyomo_mersp.errors import InputError
from tests.support import data_path

pytestmark = pytest.mark.filterwarnings("error::pyomo_mersp.data.DataWarning")

FILES = Path(__file__).parents[1] / "cli" / "fixtures" / "files"
NAMES, IDS = ["Alder", "Birch", "Cedar"], ["101", "205", "330"]
DAYS = pd.date_range("2021-12-20", periods=24)
RNG = np.random.default_rng(0)
VALUES, OTHER = RNG.normal(20, 5, (24, 3)).round(1), RNG.normal(300, 60, (24, 3)).round(1)
LONG = pd.DataFrame(
    {"date": DAYS.repeat(3), "site": NAMES * 24, "value": VALUES.ravel()},
)


def rows(template, stations=range(3), days=range(24)):
    """{t} is a time, {n} a name, {i} an id, {v} the reading, {w} another quantity, {f} a flag."""
    return "".join(
        template.format(
            t=DAYS[d], n=NAMES[s], i=IDS[s], s=s, v=VALUES[d, s], w=OTHER[d, s], f=1 + d * s % 2,
            epoch=int(DAYS[d].timestamp()), k=s * 24 + d + 1,
        ) + "\n"
        for s in stations
        for d in days
    )  # fmt: skip


def wide(template, days=range(24)):
    return "".join(
        template.format(t=DAYS[d], v=VALUES[d], w=OTHER[d], f=d % 2) + "\n" for d in days
    )


def assert_readings(data, labels=NAMES):
    assert list(data.table) == labels
    np.testing.assert_allclose(data.table, VALUES)
    assert list(data.times.normalize()) == list(DAYS)


PLAIN = "date,site,value\n" + rows("{t:%F},{n},{v}")
# The text, its stations, and the quantity to name.
LAYOUTS = {
    "no header, elements": (
        rows("US{i},{t:%Y%m%d},TMAX,{v},,,S,0700\nUS{i},{t:%Y%m%d},PRCP,{w},,,S,0700"),
        ["US" + i for i in IDS], "tmax"),
    "padded, with an end mark": (
        "STATIONS_ID;MESS_DATUM;QN_9;TT_TU;RF_TU;eor\n"
        + rows("   {i};{t:%Y%m%d}06; {f};  {v}; {w};eor"),
        IDS, "TT_TU"),
    "French": (
        "NUM_POSTE;NOM_USUEL;LAT;LON;ALTI;AAAAMMJJ;RR;QRR;TN;QTN\n"
        + rows("20010{i};{n};4{s}.5;{s}.25;{i};{t:%Y%m%d};{w};{f};{v};{f}"),
        ["20010" + i for i in IDS], "TN"),
    "Spanish": (
        "fecha;indicativo;nombre;provincia;altitud;tmed;prec;horatmin\n"
        + rows("{t:%d/%m/%Y};{i}X;{n};LEON;{i};{v};{w};0{f}:10").replace(".", ","),
        [i + "X" for i in IDS], "tmed"),
    "Finnish": (
        "Havaintopaikka,Vuosi,Kuukausi,Päivä,Lämpötila\n"
        + rows("{n},{t:%Y,%m,%d},{v}"), NAMES, None),
    "Chinese": ("日期,站点,浓度\n" + rows("{t:%Y年%m月%d日},{n},{v}"), NAMES, None),
    "unknown words": ("aa,bb,cc,dd1,ee\n" + rows("{i},{t:%Y,%m,%d},{v}"), IDS, None),
    "parameters and offsets": (
        "location_id,sensors_id,location,datetime,lat,lon,parameter,units,value\n"
        + rows("{i},{i}1,{n},{t:%F}T01:00:00+02:00,4{s}.1,7.1,pm25,µg/m³,{v}\n"
               "{i},{i}2,{n},{t:%F}T01:00:00+02:00,4{s}.1,7.1,o3,ppm,{w}"),
        IDS, "PM2.5"),
    "a block for each gauge": (
        "".join(
            f"# gauge\n#\nagency_cd\tsite_no\tdatetime\t9{s}_00060_00003\t9{s}_00060_00003_cd\n"
            "5s\t15s\t20d\t14n\t10s\n" + rows("XX\t0{i}\t{t:%F}\t{v}\tA", [s]) for s in range(3)),
        ["0" + i for i in IDS], None),
    "dates twice, and flags": (
        "Longitude (x),Latitude (y),Station Name,Climate ID,Date/Time,Year,Month,Day,Data Quality,"
        "Max Temp (°C),Max Temp Flag,Min Temp (°C),Min Temp Flag\n"
        + rows("-7{s}.5,45.1,{n},{i},{t:%F,%Y,%m,%d},,{v},,{w},E"), NAMES, "max temp"),
    "a row of units": (
        "station,longitude,latitude,time,wtmp\n,degrees_east,degrees_north,UTC,degree_C\n"
        + rows("{i},-7{s}.5,34.7,{t:%F}T00:00:00Z,{v}"), IDS, None),
    "depths": (
        "buoy,time,depth,temperature\n"
        + rows("{n},{t:%F},0.5,{v}\n{n},{t:%F},10,{w}"), NAMES, "0.5"),
    "site numbers within counties": (
        "County Code,Site Num,POC,Date Local,Arithmetic Mean,Observation Count\n"
        + rows("{i},7,1,{t:%F},{v},2{f}", [0, 1]) + rows("{i},8,1,{t:%F},{v},2{f}", [2]),
        ["101-7", "205-7", "330-8"], None),
    "only coordinates": (
        "time,lat,lon,sst\n" + rows("{t:%F},4{s}.5,7,{v}"), ["40.5_7", "41.5_7", "42.5_7"], None),
    "white space, commented": (
        "#STN YY MM DD hh mm WSPD\n#id yr mo dy hr mn m/s\n"
        + rows(" {i}  {t:%Y %m %d} 12 30   {v} "),
        IDS, None),
    "a split time": ("site datetime level\n" + rows("{n} {t:%F} 09:00 {v}"), NAMES, None),
    "seconds since 1970": ("sensor_id,timestamp,temp\n" + rows("{i},{epoch},{v}"), IDS, None),
    "dates called periods": ("code,period,y\n" + rows("{n},{t:%F},{v}"), NAMES, None),
    "day of the year": ("site,year,doy,flux\n" + rows("{n},{t:%Y,%j},{v}"), NAMES, None),
    "month names": ("Site,Date,Result\n" + rows('{n},"{t:%b %d, %Y} 1:30 PM",{v}'), NAMES, None),
    "R's row names": ('"","site","date","no2"\n' + rows('"{k}","{n}",{t:%F},{v}'), NAMES, None),
    "title and footnote": (
        "Ozone\nExported,2024-02-01\n\n" + PLAIN + "\nTotal,,1440\nSource: the agency\n",
        NAMES, None),
    "repeated header": (PLAIN + "date,site,value\n", NAMES, None),
    "columns reordered below": (
        "date,site,value\n" + rows("{t:%F},{n},{v}", [0, 1]) + "date,value,site\n"
        + rows("{t:%F},{v},{n}", [2]), NAMES, None),
    "invalid rows": (
        "Samplingpoint,Start,End,Value,Validity\n" + rows("{n},{t:%F},{t:%F} 23:00,{v},1")
        + "Alder,2021-12-20,2021-12-20 23:00,0,-1\n", NAMES, None),
    "JSON": (LONG.to_json(orient="records", date_format="iso"), NAMES, None),
    "wide, with flags": (
        "date,Alder,Alder_flag,Birch,Birch QC,Cedar,status\n"
        + wide("{t:%F},{v[0]},{f},{v[1]},{f},{v[2]},{f}"), NAMES, None),
    "wide, in parts of a time": (
        "Jahr;Monat;Tag;Alder;Birch;Cedar\n"
        + wide("{t:%Y;%m;%d};{v[0]};{v[1]};{v[2]}"), NAMES, None),
    "wide, quantities in the headings": (
        "date,Alder_NO2,Alder_O3,Birch_NO2,Birch_O3,Cedar_NO2\n"
        + wide("{t:%F},{v[0]},{w[0]},{v[1]},{w[1]},{v[2]}"), NAMES, "no2"),
    "wide, quantities in a second row": (
        "Hourly data\n,,Alder,,,,Birch,,,,Cedar,\n"
        "Date,Time" + ",Ozone,Status,Nitrogen dioxide,Status" * 2 + ",Ozone,Status\n"
        + wide("{t:%d-%m-%Y},01:00,{v[0]},V,{w[0]},V,{v[1]},V,{w[1]},V,{v[2]},V"), NAMES, "ozone"),
    "wide, stacked codes": (
        "date,magnitud,Alder,Birch,Cedar\n"
        + wide("{t:%F},8,{v[0]},{v[1]},{v[2]}\n{t:%F},14,{w[0]},{w[1]},{w[2]}"), NAMES, "8"),
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(file, layout):
    text, labels, quantity = LAYOUTS[layout]
    assert_readings(read_data(file(text), quantity=quantity), labels)
    if layout in ("wide, quantities in the headings", "wide, stacked codes"):
        with pytest.warns(DataWarning) as caught:
            read_data(file(text))
        assert "--quantity" in str(caught[-1].message)
    elif quantity:
        with pytest.raises(InputError, match=r"several quantities.*--quantity"):
            read_data(file(text))


@pytest.mark.parametrize("name", ["01_long.csv", "01_folder", "01_wide.parquet", "01_stations.nc"])
def test_other_forms_of_the_sample(name):
    expected, data = read_data(FILES / "wide.csv"), read_data(FILES / name)
    assert data.table.to_dict("list") == expected.table.to_dict("list")
    assert list(data.times) == list(expected.times)


def test_the_samples_that_look_wide():
    stacked = FILES / "03_stacked_quantities.csv"
    with pytest.warns(DataWarning, match="column 'type': 'dust', 'gas'"):
        read_data(stacked)
    assert read_data(stacked, quantity="dust").table.iloc[1].tolist() == [29, 29, 28, 27, 33]
    assert read_data(FILES / "04_long_unrecognised.csv").table["ST-Birch"].iloc[0] == 31.3
    commented = read_data(FILES / "04_long_commented_header.txt", quantity="TA")
    assert commented.table["101"].tolist()[:2] == [32, 89]


def test_providers_files():
    air = read_data(data_path("providers/epa_aqs.csv"), quantity="PM2.5")
    assert (air.table.shape, air.stations.names["240051007"]) == ((365, 5), "Padonia")
    assert read_data(data_path("providers/beijing"), quantity="O3").table.iloc[0].tolist() == [
        85,
        89,
        91,
    ]
    climate = read_data(data_path("providers/ahccd.nc"), quantity="tasmax")
    assert climate.stations.coordinates["Vancouver"] == (-123.1, 49.1)
    for name in ("eea.csv", "knmi.txt", "noaa_cdo.csv"):
        with pytest.raises(InputError, match="one station only"):
            read_data(data_path(f"providers/{name}"))


def test_days_across_the_columns(file):
    values = RNG.normal(size=(2, 2, 31)).round(2)
    lines = (
        f"{IDS[s]},2021,{m + 1}," + ",".join(f"{value},V" for value in values[s, m])
        for s in range(2)
        for m in range(2)
    )
    header = "ESTACION,ANO,MES," + ",".join(f"D{d:02},V{d:02}" for d in range(1, 32))
    table = read_data(file("\n".join([header, *lines]))).table
    assert (len(table), table.loc["2021-02-03", "205"]) == (31 + 28, values[1, 1, 2])


FOLDERS = {
    "a station": {
        f"obs_{NAMES[s]}_2021.csv": "date,level\n" + rows("{t:%F},{v}", [s]) for s in range(3)
    },
    "a station and year": {
        f"{NAMES[s]}_{year}.csv": "date,level\n" + rows("{t:%F},{v}", [s], days)
        for s in range(3)
        for year, days in ((2021, range(12)), (2022, range(12, 24)))
    },
    "a named column": {
        f"{s}.csv": f"date,{NAMES[s]}\n" + rows("{t:%F},{v}", [s]) for s in range(3)
    },
    "a long year": {
        f"{k}.csv": "date,site,value\n" + rows("{t:%F},{n},{v}", days=range(k, k + 12))
        for k in (0, 12)
    },
    "a wide year": {
        "2021.csv": "date,Alder,Birch,Cedar\n" + wide("{t:%F},{v[0]},{v[1]},{v[2]}", range(12)),
        "2022.csv": "date,Cedar,Alder,Birch\n" + wide("{t:%F},{v[2]},{v[0]},{v[1]}", range(12, 24)),
    },
}  # fmt: skip


@pytest.mark.parametrize("kind", FOLDERS)
def test_a_folder_a_list_and_a_zip_with_a_file_for(file, tmp_path, kind):
    paths = [file(text, name) for name, text in FOLDERS[kind].items()]
    assert_readings(read_data(tmp_path))
    assert_readings(read_data(paths))
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for path in paths:
            archive.writestr(f"{path.name}.gz", gzip.compress(path.read_bytes()))
    assert_readings(read_data(tmp_path / "all.zip"))


def test_a_file_for_each_quantity_and_a_stray_list(file, tmp_path):
    file(PLAIN, "dust.csv")
    file("date,site,value\n" + rows("{t:%F},{n},{w}"), "gas.csv")
    with pytest.raises(InputError, match="'dust', 'gas'"):
        read_data(tmp_path)
    file("id,lon,lat\nAlder,1,2\nBirch,3,4\n", "stations.csv")
    with pytest.warns(DataWarning, match=r"Skipped .*stations\.csv"):
        assert_readings(read_data(tmp_path, quantity="dust"))


def test_frames_parquet_and_sheets(tmp_path):
    LONG.to_parquet(tmp_path / "a.parquet")
    LONG.to_excel(tmp_path / "a.xlsx")
    indexed = LONG.astype({"site": "category"}).set_index(["date", "site"])
    for source in (LONG, indexed, tmp_path / "a.parquet", tmp_path / "a.xlsx"):
        assert_readings(read_data(source))


def test_netcdf_series_with_a_shared_or_a_ragged_time(tmp_path):
    about = {
        "code": ("n", np.array(NAMES, "S"), {"cf_role": "timeseries_id"}),
        "lat": ("n", [1.0, 2, 3]),
        "lon": ("n", [4.0, 5, 6]),
    }
    ragged = {"level": ("obs", VALUES.T.ravel()), "time": ("obs", np.tile(DAYS, 3))}
    for variables in (
        {"level": (("n", "time"), VALUES.T.astype("f4")), "time": DAYS},
        {**ragged, "size": ("n", [24] * 3, {"sample_dimension": "obs"})},
        {**ragged, "which": ("obs", np.arange(3).repeat(24), {"instance_dimension": "n"})},
    ):
        xr.Dataset(variables | about).to_netcdf(path := tmp_path / "a.nc")
        assert_readings(data := read_data(path))
        assert data.stations.coordinates["Birch"] == (5, 2)
    grid = {"time": DAYS, "i": [1.0, 2], "j": [1.0, 2]}
    xr.Dataset({"t": (list(grid), np.ones((24, 2, 2)))}, grid).to_netcdf(path)
    with pytest.raises(InputError, match="holds a grid"):
        read_data(path)


def test_two_instruments_are_averaged(file):
    text = (
        "date,site,POC,value\n"
        + rows("{t:%F},{n},1,{v}")
        + f"2021-12-20,Alder,2,{VALUES[0, 0] + 1}\n"
    )
    data = read_data(file(text))
    assert data.table.iloc[0, 0] == pytest.approx(VALUES[0, 0] + 0.5)
    assert any("repeated readings" in note for note in data.notes)


def test_different_times_need_averaging(file):
    path = file("time,mote,value\n" + rows("{t:%F} 0{s}:15,{n},{v}"))
    with pytest.raises(InputError, match="--average day"):
        read_data(path)
    assert_readings(read_data(path, average="day"))
    np.testing.assert_allclose(read_data(path, average="week").table.iloc[1], VALUES[7:14].mean(0))
    path = file("date,Alder,Birch,Cedar\n" + wide("{t:%F},{v[0]},{v[1]},{v[2]}"))
    np.testing.assert_allclose(read_data(path, average="month").table.iloc[1], VALUES[12:].mean(0))


def test_dates_that_could_start_with_the_day_or_the_month(file):
    path = file("date,site,value\n" + rows("{t:%d/%m/%Y},{n},{v}", days=range(12, 24)))
    assert read_data(path).times is None
    with pytest.raises(InputError, match="--date-format"):
        read_data(path, average="week")
    assert list(read_data(path, date_format="%d/%m/%Y").times) == list(DAYS[12:])


def test_options_override_each_guess(file):
    path = file("when,who,a,b\n" + rows("{t:%F},{n},{v},{w}"))
    with pytest.warns(DataWarning, match="--columns station=who"):
        read_data(path)
    assert_readings(read_data(path, columns={"station": "who", "time": "when", "value": "a"}))
    assert read_data(path, layout="wide", columns={"quantity": "none"}).table.shape == (72, 2)


def test_a_code_for_gaps_is_not_averaged_in(file):
    path = file(PLAIN + "2021-12-20,Alder,-999\n")
    with pytest.warns(DataWarning, match="line 74, column 'value': -999 was taken as the code"):
        assert_readings(read_data(path))
    assert_readings(read_data(path, missing=-999))


def test_quantities_of_one_station_are_warned_of(file):
    with pytest.warns(DataWarning, match="quantities of one station"):
        read_data(file("date,TMAX,PRCP\n" + rows("{t:%F},{v},{w}", [0])))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "2022-02-01,Alder,<0.5\n", "line 74, column 'value': '<0.5'"),
        (PLAIN + "2022-02-31,Alder,3\n", "line 74, column 'date': '2022-02-31'"),
        (PLAIN + "2022-02-01,,3\n", "line 74, column 'site' has a reading but no station"),
        (PLAIN + "2022-02-01,Alder,3,5\n", "line 74 has 4 cells"),
        ("date,site,value\n" + rows("{t:%F},{n},{v}", [0]), "one station only, 'Alder'"),
        ("site,value\n" + rows("{n},{v}"), "no column of times"),
        ("date,site,unit,value\n" + rows("{t:%F},{n},u{s},{v}"), "down column 'unit'"),
        ("date,site,co,value\n" + rows("{t:%F},{n},a,{v}\n{t:%F},{n},b,{w}"), "down column 'co'"),
    ],
)
def test_faults_are_refused_with_their_cause(file, text, message):
    with pytest.raises(InputError, match=message):
        read_data(file(text))


def test_numbered_times_keep_their_order_but_are_no_dates(file):
    data = read_data(file("station,time,value\n" + rows("{i},{epoch}.5e-5,{v}")))
    assert (data.times, list(data.table)) == (None, IDS)
    np.testing.assert_array_equal(data.table, VALUES)


def test_stations_that_are_named_like_flags_or_roles_stay_stations(file):
    names = ["STA", "QC", "Status Hill", "Site 2", "Well", "HR"]
    counts = pd.DataFrame(RNG.integers(0, 6, (24, 6)), DAYS, names)
    assert list(read_data(file(counts.to_csv())).table) == names


def test_a_quantity_that_is_not_there(file):
    with pytest.raises(InputError, match="no quantity 'ozone'"):
        read_data(file(PLAIN), quantity="ozone")


def test_limits_hold_for_what_is_unpacked(file, tmp_path, monkeypatch):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", PLAIN)
    LONG.to_parquet(tmp_path / "a.parquet")
    for module, limit, size, path in [
        (limits, "MAX_BYTES", 1000, file(gzip.compress(PLAIN.encode()), "a.gz")),
        (limits, "MAX_BYTES", 1000, file(packed.getvalue(), "a.zip")),
        (limits, "MAX_LONG_ROWS", 50, file(PLAIN)),
        (limits, "MAX_LONG_ROWS", 50, tmp_path / "a.parquet"),
        (limits, "MAX_LONG_ROWS", 50, FILES / "01_stations.nc"),
        (series, "MAX_TABLE_CELLS", 50, file(PLAIN)),
    ]:
        with monkeypatch.context() as patch, pytest.raises(InputError, match="limit"):
            patch.setattr(module, limit, size)
            read_data(path)


@pytest.mark.parametrize(
    "name",
    [
        "05_names_in_unnamed_column.csv",
        "06_duplicate_unused_id.csv",
        "07_sites.geojson",
        "07_sites.rdb",
    ],
)
def test_station_lists(name):
    stations = read_stations(FILES / name, NAMES)
    assert (stations.labels, stations.coordinates["Birch"]) == (NAMES, (8.2, 46.5))


def test_station_lists_with_r_names_depths_degrees_and_other_rows(file):
    stations = read_stations(FILES / "08_stations.csv", ["X0102"], keep_others=True)
    assert stations.labels == ["X0102", "0101", "0103", "0104", "0105"]
    assert any("'X0102' to '0102'" in note for note in stations.notes)
    assert read_stations(FILES / "12_depth.csv").heights["N1"] == -200
    stations = read_stations(file("id;Latitud;Longitud;Depth (m)\na;53°30'N;6°15'W;4\n"))
    assert (stations.coordinates, stations.heights) == ({"a": (-6.25, 53.5)}, {"a": -4})
    line = {"type": "Feature", "geometry": {"type": "LineString", "coordinates": [[0, 0], [1, 1]]}}
    with pytest.raises(InputError, match="feature 1 is not a point"):
        read_stations(file(json.dumps({"features": [line]})))
