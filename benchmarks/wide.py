"""Many targets, thousands of candidates and hard MESP. It uses the public interface alone.

python -m benchmarks.wide [GROUP ...] [--seed K] [--rows N ...] [--time-limit S] [--threads K]

proofs     real stations with as many targets as candidates, until proven
gaps       target grids, scattered sites and data2000, for 10 s each
roots      upper_bound(..., "rank") on data2000, against the best subset found in 3 s
data2000   s = 20 to 100, for a minute each
mesp       data124 with s = 50 to 80, on two threads for five minutes each
targets    data124 with 84 targets, until proven

A seed draws other sites or stations, and permutes the candidates of a benchmark matrix.
"""

import argparse
import gc
import time
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.spatial.distance import cdist

from benchmarks import datasets
from benchmarks.reference import peak_megabytes
from pyomo_mersp import MERSP, MESP
from pyomo_mersp.bounds import upper_bound

STATIONS = "noaa_daily_tmax"


class Row(NamedTuple):
    """n candidates, t targets and s picks; t = 0 is a MESP."""

    kind: str
    n: int
    t: int
    s: int

    def __str__(self) -> str:
        return f"{self.kind:<10}{self.n:>5}{self.t:>5}{self.s:>4}"

    def covariance(self, seed: int) -> np.ndarray:
        n, t, rng = self.n, self.t, np.random.default_rng(seed)
        if self.kind == "stations":
            whole = datasets.covariance(STATIONS)
            index = np.random.RandomState(seed + 1).permutation(len(whole))[: n + t]
            return whole[np.ix_(index, index)]
        if self.kind.startswith("data"):
            index = np.append(rng.permutation(n) if seed else np.arange(n), np.arange(n, n + t))
            return datasets.covariance(self.kind)[np.ix_(index, index)]
        sites, steps = rng.uniform(size=(n, 2)), round(t**0.5)
        side = [(k + 0.5) / steps for k in range(steps)]
        grid = [(a, b) for a in side for b in side]
        points = np.vstack([sites, grid if self.kind == "grid" else rng.uniform(size=(t, 2))])
        z = cdist(points, points) * 3**0.5 / 0.3
        return (1 + z) * np.exp(-z) + 0.05 * np.eye(n + t)

    def model(self, seed: int = 0) -> pyo.ConcreteModel:
        m, c = pyo.ConcreteModel(), self.covariance(seed)
        if self.t:
            m.sites = MERSP(covariance=c, targets=range(self.n, len(c)), size=self.s)
        else:
            m.sites = MESP(covariance=c, size=self.s)
        return m


class Group(NamedTuple):
    rows: list[Row]
    time_limit: float
    threads: int = 1


DATA2000 = [Row("data2000", 2000, 0, s) for s in (20, 40, 60, 80, 100)]
GROUPS = {
    "proofs": Group([Row("stations", 60, 58, s) for s in (10, 20)], 600),
    "gaps": Group(
        [Row("grid", *sizes) for sizes in ((100, 400, 20), (300, 900, 15), (500, 1600, 25))]
        + [Row("scattered", *sizes) for sizes in ((500, 50, 20), (1500, 10, 20), (3000, 5, 10))]
        + [Row("scattered", 4900, 10, 20)]
        + [row for row in DATA2000 if row.s in (40, 60, 100)],
        10,
    ),
    "roots": Group(DATA2000, 3),
    "data2000": Group(DATA2000, 60),
    "mesp": Group([Row("data124", 124, 0, s) for s in (50, 60, 70, 80)], 300, threads=2),
    "targets": Group([Row("data124", 40, 84, 20)], 900),
}


def solve(model: pyo.ConcreteModel, **options: float) -> tuple[float, float, int, float]:
    """The value, the bound, the nodes and the seconds."""
    started = time.perf_counter()
    results = pyo.SolverFactory("mersp_bb").solve(model, options=options)
    problem = results.problem
    return problem.lower_bound, problem.upper_bound, results.nodes, time.perf_counter() - started


def measure(name: str, row: Row, arguments: argparse.Namespace) -> str:
    gc.collect()  # the last model, so that the peak memory is that of one row
    value, bound, nodes, seconds = solve(
        row.model(arguments.seed),
        time_limit=arguments.time_limit or GROUPS[name].time_limit,
        threads=arguments.threads or GROUPS[name].threads,
    )
    if name == "roots":
        covariance, started = row.covariance(arguments.seed), time.perf_counter()
        bound = upper_bound(covariance, None, row.s, "rank").value
        nodes, seconds = 1, time.perf_counter() - started
    return f"{value:>13.6f}{bound - value:>10.3g}{nodes:>11}{seconds:>9.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("groups", nargs="*", default=["proofs", "gaps", "roots"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", type=int, nargs="+", help="places within a group, from 1")
    parser.add_argument("--time-limit", type=float, help="in place of the group's")
    parser.add_argument("--threads", type=int, help="in place of the group's")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no group {unknown.pop()!r}: choose from {', '.join(GROUPS)}")
    for t in (0, 2):  # loads the compiled code
        solve(Row("scattered", 12, t, 5).model(), threads=1)
    sizes = f"{'':<10}{'n':>5}{'t':>5}{'s':>4}"
    print(f"{sizes}{'value':>13}{'gap':>10}{'nodes':>11}{'seconds':>9}{'peak MB':>9}")
    for name in arguments.groups:
        print(name)
        for place, row in enumerate(GROUPS[name].rows, 1):
            if arguments.rows and place not in arguments.rows:
                continue
            try:
                print(f"{row}{measure(name, row, arguments)}{peak_megabytes():>9.0f}", flush=True)
            except SystemExit as absent:
                print(f"{row}  skipped: {absent}")


if __name__ == "__main__":
    main()
