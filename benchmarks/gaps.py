"""Gaps after 10 s and times to a proof, side by side with another checkout, on one thread.

python -m benchmarks.gaps [GROUP ...] [--against FOLDER] [--seed K] [--rows N ...] [--repeats R]

gaps       rows that stay open, for 10 s each
field      the variance of the whole temperature field, for 10 s each
proofs     hard rows, until proven
crowded    few picks among many targets, where trying every subset is hard to beat
others     any group of reference.csv; "table" holds the paper's six instances

The two checkouts take turns at each row, each in a process of its own. Times and limits are CPU
seconds. A seed draws other sites, stations or targets, or permutes a benchmark's candidates.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from benchmarks import datasets, instances, wide
from pyomo_mersp import TargetVariance

TEMPERATURES = "noaa_daily_tmax"
GROUPS = {
    "gaps": [
        *(("stations", 108, 10, s) for s in (30, 54)),
        *(("grid", 100, 400, 20), ("grid", 300, 900, 15), ("scattered", 500, 10, 20)),
        *(("data124", 80, 10, 20), ("data124", 100, 10, 10)),
    ],
    "field": [("variance", 118, 118, s) for s in (10, 20)],
    "proofs": [
        *((TEMPERATURES, 108, 10, 30), ("data124", 40, 20, 20), ("data124", 40, 40, 20)),
        ("variance", 108, 10, 10),
    ],
    "crowded": [("data124", 50, 30, 8)],
}
LIMITS = {"gaps": 10, "field": 10}
WARM_UP = [("grid", 40, 100, 12), ("data124", 40, 84, 20), ("data124", 40, 8, 20)]


def model(kind: str, n: int, t: int, s: int, seed: int) -> pyo.ConcreteModel:
    if kind in ("stations", "grid", "scattered"):
        return wide.Row(kind, n, t, s).model(seed)
    if kind != "variance":
        return instances.Row(kind, n, t, s).model(seed)
    m, covariance = pyo.ConcreteModel(), datasets.covariance(TEMPERATURES)
    targets = np.random.default_rng(seed).choice(len(covariance), t, replace=False)
    m.sites = TargetVariance(covariance=covariance, targets=sorted(targets.tolist()), size=s)
    return m


def solve(row: list, seed: int, limit: float) -> list[float]:
    """The value, the gap, the nodes and the seconds. A variance's gap is a share of the RMSE."""
    m, started = model(*row, seed), time.process_time()
    results = pyo.SolverFactory("mersp_bb").solve(
        m, options={"threads": 1, "callback": lambda _: time.process_time() - started > limit}
    )
    low, high = results.problem.lower_bound, results.problem.upper_bound
    if row[0] == "variance":
        value, gap = high, 1 - math.sqrt(max(low, 0) / high)
    else:
        value, gap = low, high - low
    return [value, gap, results.nodes, time.process_time() - started]


def serve() -> None:
    for row in WARM_UP:  # loads or compiles every bound
        wide.solve(model(*row, 0), threads=1, node_limit=20_000, time_limit=0.3)
    for line in sys.stdin:
        print(json.dumps(solve(*json.loads(line))), flush=True)


def server(checkout: Path) -> subprocess.Popen:
    """This file, with the package and the instances of that checkout."""
    environment = {
        "MERSP_DATA": str(datasets.data_folder()),
        **os.environ,
        "PYTHONPATH": str(checkout),
    }
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)


def ask(process: subprocess.Popen, *question: object) -> list[float]:
    print(json.dumps(question), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline() or sys.exit("A checkout failed; see above."))


def run_group(name: str, servers: list[subprocess.Popen], arguments: argparse.Namespace) -> None:
    listed = instances.reference_rows([name])
    rows = GROUPS.get(name) or [instances.Row.from_table(entry) for entry in listed]
    limit, totals = arguments.time_limit or LIMITS.get(name, 600), np.zeros(len(servers))
    for place, row in enumerate(rows, 1):
        if arguments.rows and place not in arguments.rows:
            continue
        turns = [
            [ask(process, row, arguments.seed, limit) for process in servers]
            for _ in range(arguments.repeats)
        ]
        runs = [min(own, key=lambda run: run[3]) for own in zip(*turns, strict=True)]
        cells = "".join("{:>13.6f}{:>9.3g}{:>9}{:>8.2f}".format(*run) for run in runs)
        column = 1 if runs[-1][3] > limit else 3
        ratio = f"{runs[0][column] / runs[1][column]:>7.2f}" if arguments.against else ""
        print("{:<16}{:>4}{:>4}{:>3}".format(*row) + cells + ratio, flush=True)
        totals += [run[3] for run in runs]
    print(f"{name + ', in all':<27}" + "".join(f"{total:>39.2f}" for total in totals))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("groups", nargs="*", default=["gaps", "field", "table", "crowded"])
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="another checkout")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", type=int, nargs="+", help="places within a group, from 1")
    parser.add_argument("--time-limit", type=float, help="in place of the group's")
    parser.add_argument("--repeats", type=int, default=1, help="report the fastest run")
    arguments = parser.parse_args()
    for name in arguments.groups:
        if name not in GROUPS and not instances.reference_rows([name]):
            parser.error(f"no group {name!r}, here or in reference.csv")
    checkouts = [Path(__file__).resolve().parents[1], *filter(None, [arguments.against])]
    servers = [server(checkout.resolve()) for checkout in checkouts]
    heading = f"{'value':>13}{'gap':>9}{'nodes':>9}{'CPU s':>8}"
    print(" " * 27 + heading + (heading + "  ratio of gaps or times") * (len(servers) - 1))
    for name in arguments.groups:
        run_group(name, servers, arguments)
    for process in servers:
        process.communicate()


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
