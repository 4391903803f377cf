"""Start-up times of fresh processes, and how punctually a time limit returns.

python -m benchmarks.responsiveness
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyomo_mersp
from benchmarks.instances import ROW_HEADER, Row, solve, warm_up
from benchmarks.reference import peak_megabytes

LIMITED = [
    (Row("data124", 40, 84, 20), 1),
    (Row("data124", 124, 0, 60), 1),
    (Row("matern", 500, 10, 20), 1),
    (Row("matern", 2000, 10, 20), 10),
    (Row("matern", 2000, 10, 200), 10),
]


def uncompiled(folder: str) -> dict[str, str]:
    """An environment that imports a copy of the package, and finds no compiled code anywhere."""
    source, compiled = Path(pyomo_mersp.__file__).parent, shutil.ignore_patterns("*.nbi", "*.nbc")
    shutil.copytree(source, Path(folder, source.name), ignore=compiled)
    return {**os.environ, "PYTHONPATH": folder, "NUMBA_CACHE_DIR": folder}


def command_seconds(argument: str, environment: dict[str, str]) -> float:
    command = [str(Path(sys.executable).with_name("pyomo-mersp")), argument]
    started = time.perf_counter()
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return time.perf_counter() - started


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        fresh = uncompiled(folder)
        print(f"first demo {command_seconds('demo', fresh):.1f} s", flush=True)
        for argument in ("demo", "--help"):
            median = statistics.median(command_seconds(argument, fresh) for _ in range(5))
            print(f"later {argument} {median:.2f} s (median of 5)", flush=True)
    warm_up()
    print(f"{ROW_HEADER}{'limit':>7}{'seconds':>9}{'value':>10}{'gap':>9}{'peak MB':>9}")
    for row, limit in LIMITED:
        run = solve(row.model(), time_limit=limit, threads=2)
        figures = f"{run.seconds:>9.2f}{run.value:>10.4f}{run.gap:>9.3g}{peak_megabytes():>9.0f}"
        print(f"{row}{limit:>7}{figures}", flush=True)


if __name__ == "__main__":
    main()
