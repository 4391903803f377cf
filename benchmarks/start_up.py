"""Whole processes with an empty cache: from the source, from the wheel, and from other checkouts.

python -m benchmarks.start_up [CHECKOUT ...]

Run `make wheel` first. Each package is copied to an empty folder, as an installation would.
"""

import compileall
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.datasets import data_folder

ROOT = Path(__file__).resolve().parents[1]
DEMO = ["-m", "pyomo_mersp", "demo"]
LARGER_MODEL = [str(ROOT / "examples/facility_location.py")]
SEARCH = """
import time
from benchmarks.instances import Row, solve, warm_up
warm_up()
model, started = Row("data124", 40, 9, 20).model(), time.process_time()
solve(model)
print(time.process_time() - started)
"""
REPEATS = 7


def install(origin: Path, folder: Path) -> None:
    if origin.suffix == ".whl":
        shutil.unpack_archive(origin, folder, "zip")
    else:
        for package in ("pyomo_mersp", "pyomo_mersp_cli"):
            uncompiled = shutil.ignore_patterns("__pycache__")
            shutil.copytree(origin / package, folder / package, ignore=uncompiled)
    shutil.copytree(ROOT / "benchmarks", folder / "benchmarks")
    compileall.compile_dir(folder, quiet=2)


def run(arguments: list[str], folder: Path) -> tuple[float, str]:
    """The seconds, and what it printed."""
    places = dict.fromkeys(("PYTHONPATH", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(folder))
    places["MERSP_DATA"] = str(data_folder())
    command, started = [sys.executable, *arguments], time.perf_counter()
    printed = subprocess.check_output(
        command, cwd=folder, env=os.environ | places, stderr=subprocess.DEVNULL, text=True
    )
    return time.perf_counter() - started, printed


def main() -> None:
    origins = [ROOT, *sorted(ROOT.glob("dist/*.whl"))[-1:], *map(Path, sys.argv[1:])]
    with tempfile.TemporaryDirectory() as scratch:
        folders = {origin: Path(scratch, str(k)) for k, origin in enumerate(origins)}
        for origin, folder in folders.items():
            install(origin, folder)
            demo, larger = (run(arguments, folder)[0] for arguments in (DEMO, LARGER_MODEL))
            print(f"{origin}: first demo {demo:.1f} s, then a larger model {larger:.1f} s")
        for title, measure in (
            ("later demo", lambda folder: run(DEMO, folder)[0]),
            ("search, t = 9", lambda folder: float(run(["-c", SEARCH], folder)[1])),
        ):
            rounds = [[measure(folder) for folder in folders.values()] for _ in range(REPEATS)]
            for origin, seconds in zip(origins, zip(*rounds, strict=True), strict=True):
                print(f"{origin}: {title} {statistics.median(seconds):.2f} s", flush=True)


if __name__ == "__main__":
    main()
