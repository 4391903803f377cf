"""From a gridded file to a map, and the error on later times beside that of pysensors.

python -m benchmarks.grids [GROUP ...] [--seed K] [--time-limit SECONDS]

command    the command line on a NetCDF file of 40,000 cells by 1,000 times: its time and memory
generated  20 sites on that field, and on a smooth and a rough one of 10,000 cells by 300 times
real       20 sites on the fields in the packages iris-sample-data and eofs

The last two need the package python-sensors. The first four fifths of a record choose the sites,
and the error is the area-weighted RMSE on the rest. pysensors runs with 10, 20 and 40 modes and
with both of its reconstructions. "square" is 20 modes without regularisation, and "best" the
lowest of the six errors, picked with hindsight.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from importlib import resources

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from pyomo_mersp import choose_network
from pyomo_mersp.data import read_data

SIZE = 20
REAL = {
    "OSTIA sea temperature": ("iris_sample_data", "sample_data/ostia_monthly.nc"),
    "Pacific winter anomalies": ("eofs", "examples/example_data/sst_ndjfm_anom.nc"),
    "500 hPa winter height": ("eofs", "examples/example_data/hgt_djf.nc"),
    "modelled air temperature": ("iris_sample_data", "sample_data/A1B_north_america.nc"),
}


def generated(rows, columns, times, decay, seed):
    """Waves whose power falls with their wavenumber to the power `decay`, under a ninth of land."""
    rng = np.random.default_rng(seed)
    lat, lon = np.linspace(70, -70, rows), np.linspace(0, 360, columns, endpoint=False)
    y, x = np.radians(np.meshgrid(lat, lon, indexing="ij")).astype(np.float32)
    east, north = rng.integers(-12, 13, 400), rng.uniform(0, 12, 400)
    waves = [np.cos(a * x + b * y + rng.uniform(0, 7)) for a, b in zip(east, north, strict=True)]
    sizes = (1 + np.hypot(east, north)) ** (-decay / 2)
    amplitudes = rng.normal(size=(times, 400)) * sizes / np.linalg.norm(sizes)
    values = np.tensordot(amplitudes.astype(np.float32), np.array(waves, np.float32), 1)
    values *= 1.5 + np.sin(2 * x) * np.cos(3 * y)
    values += 0.1 * rng.standard_normal(values.shape, np.float32)
    land = np.sin(3 * x + 1) * np.cos(2 * y) + 0.3 * np.sin(5 * y + x)
    values[:, land > np.quantile(land, 8 / 9)] = np.nan
    axes = {"time": pd.date_range("2020-01-01", periods=times), "lat": lat, "lon": lon}
    return xr.DataArray(values, axes, name="sst")


def command(seed, limit):
    with tempfile.TemporaryDirectory() as folder:
        make = f"g.generated(150, 300, 1000, 4, {seed}).to_netcdf({folder + '/field.nc'!r})"
        # In a process of its own, as a child starts with its parent's peak of memory.
        subprocess.run([sys.executable, "-c", f"import benchmarks.grids as g; {make}"], check=True)
        words = f"solve field.nc --criterion variance --size {SIZE} --plot map.png --threads 1 -q"
        words += "" if limit is None else f" --time-limit {limit}"
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        started = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, "-m", "pyomo_mersp", *words.split()],
            cwd=folder,
            env=os.environ | threads,
        )
        usage = os.wait4(child.pid, 0)[2]
        print(
            f"\n{time.perf_counter() - started:.1f} s, {usage.ru_utime + usage.ru_stime:.1f} CPU s,"
            f" {usage.ru_maxrss / 1024:.0f} MB, a map of {os.path.getsize(folder + '/map.png'):,} B"
        )


def pysensors_errors(past, later, areas):
    from pysensors import SSPOR
    from pysensors.basis import SVD

    mean, errors = past.mean(axis=0), {}
    for modes in (SIZE // 2, SIZE, 2 * SIZE):
        model = SSPOR(SVD(min(modes, len(past) - 1), random_state=0), n_sensors=SIZE)
        sites = model.fit(past - mean, seed=0).get_selected_sensors()
        for method in (None, "unregularized"):
            predicted = mean + model.predict((later - mean)[:, sites], method=method)
            predicted[:, sites] = later[:, sites]
            squares = ((predicted - later) ** 2).mean(axis=0)
            errors[modes, method] = np.average(squares, weights=areas) ** 0.5
    return errors


def compare(name, field, limit):
    data = read_data(field)
    table = data.table.dropna(axis=1)
    past, later = table.iloc[: 4 * len(table) // 5], table.iloc[4 * len(table) // 5 :]
    question = {"criterion": "variance", "size": SIZE, "time_limit": limit or 10, "threads": 1}
    ours = choose_network(past, stations=data.stations, **question).score(later)
    areas = [data.stations.areas[cell] for cell in table]
    theirs = pysensors_errors(past.to_numpy(), later.to_numpy(), areas)
    print(
        f"{name:26} {table.shape[1]:6,} cells {len(table):5,} times  ours {ours:7.4g}  pysensors: "
        f"square {theirs[SIZE, 'unregularized']:7.4g}  best {min(theirs.values()):7.4g}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("groups", nargs="*", default=["command", "generated", "real"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--time-limit", type=float)
    arguments = parser.parse_args()
    seed, limit = arguments.seed, arguments.time_limit
    warnings.simplefilter("ignore")
    if "command" in arguments.groups:
        command(seed, limit)
    if "generated" in arguments.groups:
        compare("large", generated(150, 300, 1250, 4, seed), limit)
        compare("smooth", generated(75, 150, 300, 6, seed), limit)
        compare("rough", generated(75, 150, 300, 2, seed), limit)
    for name, (package, path) in REAL.items() if "real" in arguments.groups else ():
        compare(name, resources.files(package) / path, limit)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
