import gzip
import itertools
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from pyomo_mersp import choose_network
from pyomo_mersp.data import MaternKernel, cells, distances, kernel_fit, read_data
from pyomo_mersp.errors import CheckpointError, InputError
from pyomo_mersp.network import model
from pyomo_mersp.search.driver import checkpoint_format
from tests.search.field.support import shrink_limits

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_mersp.data.DataWarning")
VARIANCE = {"criterion": "variance", "size": 2}


def field(lat=(70.0, 50.0, 30.0, 10.0), lon=(170.0, 180.0, 190.0), times=150):
    """With the first cell masked."""
    rng = np.random.default_rng(0)
    y, x = np.radians(np.meshgrid(lat, lon, indexing="ij"))
    waves = [np.cos(a * x + b * y + c) for a, b, c in rng.normal(0, 4, (6, 3))]
    values = np.tensordot(rng.normal(size=(times, 6)), waves, 1)
    values = (20 + values + rng.normal(0, 0.1, values.shape)).round(2)
    values[:, 0, 0] = np.nan
    axes = {"time": pd.date_range("2020-01-01", periods=times), "lat": [*lat], "lon": [*lon]}
    return xr.DataArray(values, axes, name="sst")


def saved(dataset, name="grid.nc", **settings):
    dataset.to_netcdf(name, **settings)
    return name


def packed(grid):
    encoding = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 20, "_FillValue": -32767}
    return saved(grid, encoding={"sst": encoding})


def zipped(grid):
    Path("grid.nc.gz").write_bytes(gzip.compress(Path(saved(grid)).read_bytes()))
    return "grid.nc.gz"


def as_zarr(grid):
    grid.to_dataset().to_zarr("grid.zarr")
    return "grid.zarr"


def as_table(grid):
    grid.to_dataframe().dropna().to_csv("grid.csv")
    return "grid.csv"


def curvilinear(grid):
    lat, lon = (axis.variable for axis in xr.broadcast(grid.lat, grid.lon))
    axes = {"a": (("j", "i"), lat.data, {"units": "degrees_north"})}
    axes["b"] = (("j", "i"), lon.data, {"standard_name": "longitude"})
    return saved(xr.Dataset({"sst": (("time", "j", "i"), grid.data), **axes}, {"time": grid.time}))


def levels(grid):
    return xr.concat([grid**2, grid], pd.Index([0.5, 10.1], dtype="float32", name="depth"))


FORMS = {
    "array": (lambda grid: grid, {}),
    "unnamed": (lambda grid: grid.rename(None).transpose("lon", "time", "lat"), {}),
    "ascending": (lambda grid: grid.sortby("lat"), {}),
    "file": (saved, {}),
    "packed": (packed, {}),
    "zipped": (zipped, {}),
    "zarr": (as_zarr, {}),
    "table": (as_table, {}),
    "frame": (lambda grid: grid.to_dataframe().reset_index(), {}),
    "2-D": (curvilinear, {}),
    "parts": (lambda grid: [saved(grid[90:], "a.nc"), saved(grid[:90], "b.nc")], {}),
    "level": (lambda grid: saved(levels(grid)), {"level": 10.1}),
    "member": (lambda grid: levels(grid).expand_dims(run=["a"]), {"level": {"depth": "10.1"}}),
    "typed level": (levels, {"level": "depth=10.1"}),
    "dated level": (
        lambda grid: levels(grid).assign_coords(depth=[20200101, 20200102]),
        {"level": 20200102},
    ),
    "close level": (
        lambda grid: levels(grid).assign_coords(depth=[0.9999997, 0.9999999]),
        {"level": 0.9999999},
    ),
    "radians": (
        lambda grid: grid.assign_coords(
            {n: (n, np.radians(grid[n].data), {"units": "radian"}) for n in ("lat", "lon")}
        ),
        {},
    ),
    "variable": (lambda grid: xr.Dataset({"ice": grid**2, "sst": grid}), {"variable": "sst"}),
    "code": (lambda grid: grid.fillna(-999), {"missing": -999}),
}


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_grid_gives_its_cells_and_their_areas(form, cli):
    grid, (make, options) = field(), FORMS[form]
    data = read_data(make(grid), **options)
    found = data.stations
    assert len(data.table.columns) == 11 and found.geographic and (data.times == grid.time).all()
    for label in data.table:
        lon, lat = found.coordinates[label]
        assert [*map(float, label.split("_"))] == [lat, lon]
        assert data.table[label].tolist() == pytest.approx(grid.sel(lat=lat, lon=lon).data)
        assert found.areas[label] == pytest.approx(2224 * 1112 * np.cos(np.radians(lat)), rel=0.01)


def test_seams_neither_repeat_a_cell_nor_widen_one():
    found = read_data(field((1, 0), (0, 1, 2, 358, 359, 360))[:, ::-1]).stations
    assert len(found.labels) == 10
    assert [*found.areas.values()] == pytest.approx([111.2**2] * 10, rel=1e-3)
    alone = read_data(field((1, 0), (0, 1, 2, 3, 359))).stations
    assert [*alone.areas.values()] == pytest.approx([111.2**2] * 9, rel=1e-3)


def test_a_projected_grid_and_areas_of_its_own():
    grid = field((0, 10, 20), (0, 4, 10)).rename(lat="y", lon="x").drop_vars("time")
    found = read_data(grid).stations
    assert not found.geographic and found.coordinates["4.0_10.0"] == (4, 10)
    assert [found.areas[f"{x}_10.0"] for x in (0.0, 4.0, 10.0)] == [40, 50, 60]
    sizes = grid.assign_coords(size=(("x", "y"), np.arange(9.0).reshape(3, 3)))
    assert read_data(sizes.assign_attrs(cell_measures="area: size")).stations.areas["4.0_20.0"] == 5


def test_a_grid_is_averaged_and_shows_progress():
    grid, lines = field(), []
    read_data(grid, progress=lines.append)
    assert lines == ["Reading the DataArray: 0%"]
    means = grid.resample(time="MS").mean().sel(lat=10, lon=180)
    assert read_data(grid, average="month").table["10.0_180.0"].tolist() == pytest.approx(
        means.data
    )


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (levels, {}, "'depth' '0.5', '10.1'. Pick one with --level depth=0.5"),
        (levels, {"level": 7}, "Pick one with"),
        (lambda grid: levels(grid)[0], {"level": 10.1}, "has no level 10.1"),
        (lambda grid: xr.Dataset({"ice": grid, "sst": grid}), {}, "several quantities"),
        (lambda grid: grid, {"variable": "ice"}, "no 'ice', only 'sst'"),
        (
            lambda grid: levels(grid).assign_coords(depth=[20200101, 20210101]),
            {"level": 20200102},
            "'20200101', '20210101'. Pick one",
        ),
        (lambda grid: grid.rename(lat="lon", lon="lat"), {}, "latitude 180, which is no place"),
        (lambda grid: grid * np.nan, {}, "values in 0 cells"),
        (lambda grid: [saved(grid), saved(grid[:, 1:], "b.nc")], {}, "b.nc has another"),
        (lambda grid: grid.to_dataframe().reset_index(), {"level": 5}, "no gridded"),
    ],
)
def test_what_is_unclear_is_refused(make, options, message, cli):
    with pytest.raises(InputError, match=message):
        read_data(make(field()), **options)


def test_cells_count_by_their_area(cli):
    grid = field()
    table = read_data(grid).table
    matrix, areas = table.cov().to_numpy(), [np.cos(np.radians(int(x[:2]))) for x in table]

    def left(pair):
        rows = matrix[list(pair)]
        explained = (rows * np.linalg.solve(rows[:, list(pair)], rows)).sum(axis=0)
        return np.average(matrix.diagonal() - explained, weights=areas)

    best = min(itertools.combinations(range(11), 2), key=left)
    for path in (saved(grid), as_table(grid)):
        answer = cli(f"solve {path} --criterion variance --size 2 --json").json
        assert answer["selected"] == list(table.columns[list(best)])
        assert answer["variance"] == pytest.approx(left(best))


def test_a_place_names_its_cell(cli):
    path = saved(field(lat=(-30, -10, 10)))
    answer = cli(f"solve {path} --targets -12_-171 --include 9.5_181 --size 2 --json").json
    assert answer["targets"][0]["id"] == "-10.0_190.0" and "10.0_180.0" in answer["selected"]
    assert "The nearest is '10.0_170.0'" in cli(f"solve {path} --targets 50_160 --size 2").err


def surface(network):
    ax = network.plot(Figure().subplots())
    (mesh,) = (layer for layer in ax.collections if isinstance(layer, QuadMesh))
    return mesh.get_array()


def test_every_criterion_draws_a_raster():
    for question in (VARIANCE, {"mesp": True, "size": 2}):
        found = surface(choose_network(field(), **question))
        assert (found.shape, found.count(), (found == 0).sum()) == ((4, 3), 11, 2)


def test_more_cells_than_a_matrix_holds():
    grid = field(np.arange(60, 0, -1.0), np.arange(0, 90.0), times=60)
    rules = {"min_distance": 2500, "include": "30_45", "time_limit": 0.5}
    checks = {"validate": True, "folds": 2, "resamples": 0}
    network = choose_network(grid[:40], criterion="variance", size=4, **rules, **checks)
    places = [[*map(float, site.split("_"))][::-1] for site in network.selected]
    assert len(places) == 4 and [45, 30] in places and network.bound <= network.variance
    assert distances(places, geographic=True)[np.triu_indices(4, 1)].min() >= 2500
    assert surface(network).count() == 5399
    table = read_data(grid[:40]).table
    assert choose_network(table, mesp=True, size=1).selected == [table.var().idxmax()]
    prior = float(grid.std("time").mean())
    assert max(network.score(grid[40:]), network.validation["real"]) < 0.7 * prior
    clash = choose_network(grid, mesp=True, size=3, **rules | {"include": ["30_45", "31_45"]})
    assert "'30.0_45.0' and '31.0_45.0' are 111.2 km apart" in clash.message


@pytest.mark.parametrize("rules", [{}, {"include": "10_170,10_180", "space_new_only": True}])
def test_a_row_for_each_site_spaces_as_one_for_each_pair_does(rules, monkeypatch):
    question = {"mesp": True, "size": 4, "min_distance": 2300, **rules}
    by_pair = choose_network(field(), **question)
    monkeypatch.setattr(model, "MOST_PAIR_ROWS", 0)
    by_site = choose_network(field(), **question)
    assert len(by_site.model.min_distance) < len(by_pair.model.min_distance)
    assert (
        by_site.selected == by_pair.selected != choose_network(field(), mesp=True, size=4).selected
    )


@pytest.mark.parametrize(
    ("rules", "fixed", "is_feasible"),
    [
        ({}, "ab", False),
        ({"include": "a", "space_new_only": True}, "b", False),
        ({"include": ["a", "b"], "space_new_only": True}, "", True),
        ({"include": "a", "min_distance": 0}, "", True),
    ],
)
def test_a_field_is_spaced_as_a_small_network_is(rules, fixed, is_feasible, monkeypatch):
    def own_rules(network):
        for site in fixed:
            network.sites.x[site].fix(1)
        return network.sites.x["b"] >= 1

    places = pd.DataFrame({"id": [*"abcdefghijkl"], "x": [0, *range(11)], "y": 0})
    question = {"matern": 3, "nugget": 0.1, "mesp": True, "size": 3, "min_distance": 1.5, **rules}
    small = choose_network(places, rules=own_rules, **question)
    shrink_limits(monkeypatch)
    large = choose_network(places, rules=own_rules, **question)
    assert not large.model.sites.instance.fits_a_matrix
    assert large.status == small.status == ("optimal" if is_feasible else "infeasible")
    assert large.selected == small.selected


def test_one_survey_is_enough_for_a_kernel(cli):
    rng = np.random.default_rng(0)
    survey = pd.DataFrame(rng.uniform(0, 100, (80, 2)).round(1), columns=["x", "y"])
    truth = np.asarray(MaternKernel(20, nugget=0.05).covariance(survey))
    survey["zinc"] = (50 + np.linalg.cholesky(truth) @ rng.normal(size=80)).round(2)
    survey.rename("P{}".format).rename_axis("id").to_csv("survey.csv")
    question = "solve survey.csv --criterion variance --size 2"
    answer = cli(f"{question} --fit-kernel --smoothness 1.5 --grid 5 --json").json
    assert 12 < answer["data"]["kernel"]["length_scale"] < 35 and answer["selected"][0][0] == "P"
    assert "--fit-kernel" in cli(question).err
    assert "one survey has only one" in cli(f"{question} --fit-kernel --validate").err
    one_map = field(np.arange(6.0), np.arange(6.0)).isel(time=0)
    assert len(choose_network(one_map, fit_kernel=True, smoothness=1.5, **VARIANCE).selected) == 2


def test_a_checkpoint_from_before_areas_and_angles_resumes(cli, monkeypatch):
    grid = field(lat=(13, 12, 11, 10), lon=(0, 1, 2, 3))
    question = {"fit_kernel": True, "anisotropic": True, "smoothness": 1.5, **VARIANCE}
    best = kernel_fit._Likelihood.best
    with monkeypatch.context() as earlier:
        earlier.setattr(kernel_fit._Likelihood, "best", lambda *given: best(*given)[:1] * 2)
        earlier.setattr(cells, "_lattice_areas", lambda *_: None)
        choose_network(as_table(grid), checkpoint="new.ck", **question)
        earlier.setattr(checkpoint_format, "VERSION", 2)
        before = choose_network(as_table(grid), checkpoint="a.ck", **question)
    today = choose_network("grid.csv", **question)
    assert today.data["kernel"]["angle"] and "weight" in today.targets
    for _ in range(2):  # the second time, the file has today's format
        resumed = choose_network("grid.csv", checkpoint="a.ck", **question)
        assert resumed.variance == before.variance != today.variance
        assert "knew no weights" in resumed.warnings[-1]
    with pytest.raises(CheckpointError, match="another problem"):
        choose_network("grid.csv", checkpoint="new.ck", **question)
    with pytest.raises(CheckpointError, match="another problem"):
        choose_network("grid.csv", checkpoint="a.ck", **question | {"size": 3})


def test_a_large_field_says_what_it_cannot_tell(cli):
    path = saved(field(np.arange(60, 0, -1.0), np.arange(0, 90.0), times=3))
    said = cli(f"bounds {path} --mesp --size 2").err
    assert "3 observations are too few" in said and "at most 5,000 variables and not 5,399" in said
    said = cli(f"solve {path} --criterion variance --size 2 --time-limit 0").out
    assert "No bound on a better network is known yet" in " ".join(said.split())


def test_a_grid_lends_its_cells_to_a_given_kernel(cli):
    grid, question = field(times=3), {"matern": 3000, "nugget": 0.1, **VARIANCE}
    expected = choose_network(read_data(grid).stations, **question)
    for data in grid, grid.isel(time=0), zipped(grid), [saved(grid)]:
        network = choose_network(data, **question)
        assert network.variance == expected.variance and "weight" in network.targets


def test_a_region_may_cross_the_longitude_360():
    places = pd.DataFrame({"id": [*"abcd"], "lon": [358, 359.5, 1, 2], "lat": [50, 51, 52, 50]})
    east, west = (
        choose_network(places, matern=200, grid=4, region=(x, 50, x + 3, 52), **VARIANCE)
        for x in (358, -2)
    )
    assert east.variance == pytest.approx(west.variance)


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")
def test_looking_for_a_grid_does_not_drain_a_pipe():
    reading, writing = os.pipe()
    with open(reading), open(writing, "w") as stream:
        stream.write("id,x,y\nA,0,0\nB,1,0\nC,30,0\n")
        stream.close()
        network = choose_network(f"/dev/fd/{reading}", matern=20, mesp=True, size=2)
    assert network.selected == ["A", "C"]
