"""What the standards of NetCDF, Parquet, GeoJSON, CSV and the archives allow."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import tracemalloc
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pyomo_mersp.data import read_data, read_stations
from pyomo_mersp.data.readers.open import limits
from pyomo_mersp.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::pyomo_mersp.data.DataWarning")

NAMES = ["Alder", "Birch", "Cedar"]
DAYS = pd.date_range("2000-01-01", periods=70, name="time")
VALUES = np.random.default_rng(0).normal(15, 3, (70, 3)).round(2)
WIDE = pd.DataFrame(VALUES, DAYS, NAMES)
LONG = WIDE.reset_index().melt("time", var_name="station")
EPOCH = {"units": "days since 2000-01-01"}


def netcdf(path, names=NAMES, **variables):
    """Each variable is its dimensions, its values as they are stored, and its attributes."""
    variables = {"time": ("time", np.arange(70.0), EPOCH)} | variables
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("n", len(names))
        ids = file.createVariable("code", str, "n")
        ids.cf_role, ids[:] = "timeseries_id", np.array(names, object)
        for name, (dims, values, attributes) in variables.items():
            for dim, size in zip(dims.split(), values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            attributes = dict(attributes)
            fill = attributes.pop("_FillValue", None)
            variable = file.createVariable(name, values.dtype, dims.split(), fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable.setncatts(attributes)
            variable[:] = values
    return path


@pytest.mark.parametrize(
    ("dtype", "gap", "attributes"),
    [
        ("f4", -500, {"valid_range": np.float32([-60, 60])}),
        ("f4", -500, {"valid_min": np.float32(-60)}),
        ("f8", 500, {"valid_max": 60.0}),
        ("f4", netCDF4.default_fillvals["f4"], {}),
        ("f4", -5, {"missing_value": np.float32([-5, -6])}),
        ("i2", netCDF4.default_fillvals["i2"], {"scale_factor": 0.01}),
        ("i4", netCDF4.default_fillvals["i4"], {"scale_factor": 0.01}),
        ("i2", 7000, {"scale_factor": 0.01, "valid_range": np.int16([0, 6000])}),
        ("i2", 7000, {"scale_factor": 0.01, "valid_range": np.float32([0, 60])}),
    ],
)
def test_netcdf_gaps(tmp_path, dtype, gap, attributes):
    stored = (VALUES / attributes.get("scale_factor", 1)).round(2).astype(dtype)
    stored[5:9, 1], expected = gap, VALUES.copy()
    expected[5:9, 1] = np.nan
    data = read_data(netcdf(tmp_path / "a.nc", tas=("time n", stored, attributes)))
    np.testing.assert_allclose(data.table, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("calendar", "last"),
    [
        ("standard", "2000-03-10"),
        ("proleptic_gregorian", "2000-03-10"),
        ("noleap", "2000-03-11"),
        ("360_day", None),
        ("all_leap", None),
    ],
)
def test_netcdf_calendars_line_up_across_epochs(tmp_path, calendar, last):
    later = {"units": "hours since 2000-01-11", "calendar": calendar}
    first = netcdf(
        tmp_path / "a.nc",
        NAMES[:2],
        time=("time", np.arange(70.0), EPOCH | {"calendar": calendar}),
        tas=("time n", VALUES[:, :2], {}),
    )
    second = netcdf(
        tmp_path / "b.nc",
        NAMES[2:],
        time=("time", 24 * np.arange(-10.0, 60), later),
        tas=("time n", VALUES[:, 2:], {}),
    )
    data = read_data([first, second])
    np.testing.assert_array_equal(data.table, VALUES)
    assert data.times is None if last is None else data.times[-1] == pd.Timestamp(last)


def test_netcdf_files_in_different_calendars_are_refused(tmp_path):
    for name, calendar in zip(NAMES, ("standard", "360_day"), strict=False):
        time = "time", np.arange(70.0), EPOCH | {"calendar": calendar}
        netcdf(tmp_path / f"{name}.nc", [name], time=time, tas=("time n", VALUES[:, :1], {}))
    with pytest.raises(InputError, match="calendar"):
        read_data(tmp_path)


def test_netcdf_time_is_the_coordinate(tmp_path):
    path = netcdf(
        tmp_path / "a.nc",
        tas=("time n", VALUES, {}),
        time_of_max=("time n", VALUES, {"units": "hours since 2000-01-01"}),
        rain=("time n", VALUES, {"units": "mm since last reading"}),
    )
    assert list(read_data(path, quantity="tas").times) == list(DAYS)


@pytest.mark.parametrize("layout", ["contiguous", "indexed", "incomplete"])
def test_netcdf_ragged_series_with_unused_entries(tmp_path, layout):
    expected = VALUES.copy()
    expected[60:, 1] = np.nan
    stations, days = np.nonzero(~np.isnan(expected.T))
    padded = {
        "time": ("obs", np.append(days, -1.0), EPOCH | {"_FillValue": -1.0}),
        "tas": ("obs", np.append(expected[days, stations], np.nan), {}),
    }
    index = {"instance_dimension": "n", "_FillValue": -1}
    own_times = np.where(np.isnan(expected.T), -1.0, np.arange(70))
    variables = {
        "contiguous": padded | {"size": ("n", np.bincount(stations), {"sample_dimension": "obs"})},
        "indexed": padded | {"which": ("obs", np.append(stations, -1), index)},
        "incomplete": {"time": ("n obs", own_times, padded["time"][2])}
        | {"tas": ("n obs", expected.T, {})},
    }[layout]
    data = read_data(netcdf(tmp_path / "a.nc", **variables))
    assert list(data.table) == NAMES
    np.testing.assert_array_equal(data.table, expected)


def test_parquet_datasets(tmp_path):
    LONG.to_parquet(tmp_path / "parts", partition_cols=["station"])
    pq.write_metadata(pa.Table.from_pandas(LONG).schema, tmp_path / "parts" / "_common_metadata")
    assert read_data(tmp_path / "parts").table.to_dict("list") == WIDE.to_dict("list")
    WIDE.assign(month=DAYS.month).to_parquet(tmp_path / "months", partition_cols=["month"])
    assert read_data(tmp_path / "months").table.to_dict("list") == WIDE.to_dict("list")


@pytest.mark.parametrize(
    ("crs", "geographic"),
    [("EPSG::4283", True), ("EPSG::4979", True), ("OGC:1.3:CRS83", True), ("EPSG::27700", False)],
)
def test_geojson_reference_systems(file, crs, geographic):
    point = {"type": "Point", "coordinates": [150.1, -33.2]}
    features = [{"type": "Feature", "properties": {"id": "a"}, "geometry": point}]
    crs = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:{crs}"}}
    stations = read_stations(file(json.dumps({"crs": crs, "features": features})))
    assert (stations.geographic, stations.coordinates["a"]) == (geographic, (150.1, -33.2))


@pytest.mark.parametrize("note", ["serviced:\npump, filter, inlet, fan", 'a "b"\n\nc', "3,\n4, 5"])
@pytest.mark.parametrize("frame", [LONG, WIDE.reset_index()], ids=["long", "wide"])
def test_a_quoted_line_break(file, frame, note):
    frame = frame.assign(comment="ok")
    frame.loc[30, "comment"] = note
    assert read_data(file(frame.to_csv(index=False))).table.to_dict("list") == WIDE.to_dict("list")


def zipped(data, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as archive:
        archive.writestr("a.csv", data)
    return packed.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz", compresslevel=1) as archive:
        member = tarfile.TarInfo("a.csv")
        member.size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return packed.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zip": zipped,
    "tar": tarred,
    "gzip in zip": lambda data: zipped(gzip.compress(data)),
    **{f"bzip2 -{k}": lambda data, k=k: bz2.compress(data, k) for k in (1, 5, 9)},
}


@pytest.mark.parametrize("kind", PACKERS)
def test_an_archive_is_read_or_refused_before_it_is_unpacked(file, monkeypatch, kind):
    packed = PACKERS[kind](WIDE.to_csv().encode())
    assert read_data(file(packed)).table.to_dict("list") == WIDE.to_dict("list")
    monkeypatch.setattr(limits, "MAX_BYTES", 30_000_000)
    streamed = kind[:4] in ("gzip", "bzip") and kind != "gzip in zip"
    line = b"0" * 999 + b"\n"
    path = file(PACKERS[kind](line * 1000) * 50 if streamed else PACKERS[kind](line * 50_000))
    tracemalloc.start()
    with pytest.raises(InputError, match="limit of 30 MB"):
        read_data(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 45_000_000


def test_nested_parquet_counts_towards_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1_000_000)
    lists = pa.ListArray.from_arrays([0, 10**6], np.zeros(10**6))
    pq.write_table(pa.table({"station": ["a"], "value": lists}), tmp_path / "a.parquet")
    with pytest.raises(InputError, match="limit"):
        read_data(tmp_path / "a.parquet")
