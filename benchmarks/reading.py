"""Time and memory of reading observations, as the file grows.

    python -m benchmarks.reading [--copies 1 3 10] [--formats csv semicolons xlsx]
    python -m benchmarks.reading --long [--rows 1000000 10000000] [--formats csv gzip parquet]
    python -m benchmarks.reading --against CHECKOUT [--repeats 5]

A wide file holds noaa_daily_tmax that many times over, with the dates continued. A long file holds
random hourly readings of 500 stations with their coordinates, and is read in a fresh process.
--against compares the CPU seconds for wide tables of a million cells with another checkout's.
"""

import argparse
import datetime
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.datasets import data_file
from pyomo_mersp.data import DataWarning, estimate_covariance, read_data

FORMATS = ("csv", "semicolons", "xlsx")
LONG_FORMATS = {"csv": "long.csv", "gzip": "long.csv.gz", "parquet": "long.parquet"}
STATIONS = 500
ROW = "{:<11} {:>6} {:>8} {:>8} {:>8} {:>12} {:>8} {:>11}"

# The first read pays for the imports, and is not counted.
TIMED = """
import sys, time, pandas
from pyomo_mersp.data import read_data
source = pandas.read_pickle(sys.argv[1]) if sys.argv[1].endswith("pickle") else sys.argv[1]
seconds = []
for _ in range(int(sys.argv[2]) + 1):
    started = time.process_time()
    assert read_data(source).table.size == 10**6
    seconds.append(time.process_time() - started)
print(min(seconds[1:]))
"""


def write_copies(folder: Path, copies: int, form: str) -> Path:
    original = pd.read_csv(data_file("noaa_daily_tmax/observations.csv"), index_col=0)
    frame = pd.concat([original] * copies)
    first = datetime.date(1990, 1, 1)
    frame.index = pd.Index([first + datetime.timedelta(d) for d in range(len(frame))], name="time")
    path = folder / f"readings.{'xlsx' if form == 'xlsx' else 'csv'}"
    if form == "xlsx":
        frame.to_excel(path)
    elif form == "semicolons":
        frame.to_csv(path, sep=";", decimal=",", float_format="%.1f")
    else:
        frame.to_csv(path, na_rep="NA", float_format="%g")
    return path


def peak_megabytes(path: Path) -> float:
    """In a run of its own, because tracing slows the reader."""
    tracemalloc.start()
    read_data(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(path: Path) -> list[str]:
    started = time.perf_counter()
    table = read_data(path).table
    reading = time.perf_counter() - started
    estimate_covariance(table)
    estimating = time.perf_counter() - started - reading
    return [
        f"{len(table):,}",
        f"{path.stat().st_size / 1e6:.1f}",
        f"{reading:.2f}",
        f"{1e9 * reading / table.size:.0f}",
        f"{peak_megabytes(path):.0f}",
        f"{estimating:.2f}",
    ]


def write_long(path: Path, rows: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    hour, station = np.divmod(np.arange(rows), STATIONS)
    table = pa.table(
        {
            "site": pa.array([f"S{k:04}" for k in range(STATIONS)]).take(station),
            "lat": rng.uniform(40, 50, STATIONS).round(4)[station],
            "lon": rng.uniform(0, 10, STATIONS).round(4)[station],
            "time": np.datetime64("2020-01-01", "s") + 3600 * hour,
            "value": rng.normal(20, 5, rows).round(2),
        }
    )
    if path.suffix == ".parquet":
        pyarrow.parquet.write_table(table, path)
    else:
        with pa.output_stream(path) as stream:
            pyarrow.csv.write_csv(table, stream)


def resident_peak() -> float:
    """In MB, on Linux. Unlike tracemalloc, it counts Arrow's memory."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3


def measure_long(path: Path, rows: int) -> list[str]:
    read_data(pd.DataFrame({"time": [1, 1, 2, 2], "site": list("abab"), "value": [1, 2, 4, 3]}))
    before, started = resident_peak(), time.perf_counter()
    table = read_data(path).table
    seconds, peak = time.perf_counter() - started, resident_peak() - before
    if table.count().sum() != rows:
        raise AssertionError(f"{path} lost readings")
    size = path.stat().st_size / 1e6
    return [
        f"{size:.1f}",
        f"{seconds:.2f}",
        f"{1e9 * seconds / rows:.0f}",
        f"{peak:.0f}",
        f"{1e6 * peak / rows:.0f}",
    ]


def run_long(folder: Path, formats: list[str], sizes: list[int], seed: int) -> None:
    titles = "rows", "file MB", "read s", "ns per row", "peak MB", "bytes a row"
    print(ROW.format("format", "", *titles))
    for form in formats:
        for rows in sizes:
            write_long(path := folder / LONG_FORMATS[form], rows, seed)
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                figures = pool.apply(measure_long, (path, rows))
            print(ROW.format(form, "", rows, *figures), flush=True)


def run_against(folder: Path, other: Path, repeats: int, seed: int) -> None:
    print("A million cells, best CPU seconds:              other    here  ratio")
    for stations, decimals, name in [
        (200, 2, "wide.csv"),
        (200, 15, "wide.csv"),
        (20, 2, "wide.csv"),
        (500, 2, "wide.csv"),
        (200, 15, "frame.pickle"),
    ]:
        values = np.random.default_rng(seed).normal(20, 5, (10**6 // stations, stations))
        times = pd.date_range("2020-01-01", periods=len(values), freq="60min", name="time")
        frame = pd.DataFrame(values.round(decimals), times, [f"S{k:03}" for k in range(stations)])
        (frame.to_csv if name.endswith("csv") else frame.to_pickle)(folder / name)
        command = [sys.executable, "-c", TIMED, name, str(repeats)]
        before, now = (
            float(
                subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": root})
            )
            for root in (str(other.resolve()), str(Path(__file__).parents[1]))
        )
        title = f"{name}, {stations} stations, {decimals} decimals"
        print(f"{title:<45} {before:7.2f} {now:7.2f} {before / now:6.1f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--copies", type=int, nargs="+", default=[1, 3, 10])
    parser.add_argument("--formats", choices=sorted({*FORMATS, *LONG_FORMATS}), nargs="+")
    parser.add_argument("--long", action="store_true", help="one reading a row")
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    if arguments.against:
        with tempfile.TemporaryDirectory() as folder:
            run_against(Path(folder), arguments.against, arguments.repeats, arguments.seed)
        return
    formats = arguments.formats or list(LONG_FORMATS if arguments.long else FORMATS[:2])
    if not set(formats) <= set(LONG_FORMATS if arguments.long else FORMATS):
        parser.error("gzip and parquet go with --long, and semicolons and xlsx without it")
    if arguments.long:
        with tempfile.TemporaryDirectory() as folder:
            run_long(Path(folder), formats, arguments.rows, arguments.seed)
        return
    warnings.simplefilter("ignore", DataWarning)
    titles = "copies", "rows", "file MB", "read s", "ns per cell", "peak MB", "estimate s"
    print(ROW.format("format", *titles))
    with tempfile.TemporaryDirectory() as folder:
        for form in formats:
            for copies in arguments.copies:
                path = write_copies(Path(folder), copies, form)
                print(ROW.format(form, copies, *measure(path)), flush=True)


if __name__ == "__main__":
    main()
