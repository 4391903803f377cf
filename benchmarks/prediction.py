"""How well networks predict: chosen on the first half of a record, and scored on the second.

field    every station is a target, beside greedy, swaps, nearest station, k-means and pysensors
targets  the last ten stations are the targets, and the rest are candidates
drawn    likewise, with ten targets drawn at random
hidden   eight targets have only coordinates, and the network comes from a fitted kernel

Only stations without gaps take part. Every network is scored with the same linear predictor, so the
comparison is of sites alone. pysensors is used if it is installed (pip install python-sensors).
"""

import argparse
import importlib.util
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.cluster.vq import kmeans
from scipy.optimize import linear_sum_assignment

from benchmarks.datasets import data_file
from benchmarks.instances import warm_up
from pyomo_mersp import TargetVariance
from pyomo_mersp.data import DataWarning, estimate_covariance, fit_kernel, linear_predictor
from pyomo_mersp.data.geometry import on_globe, straight_distances
from pyomo_mersp.data.holdout import greedy_sites

DATA = ["noaa_daily_tmax", "midwest_ozone", "irish_wind"]


class Record:
    """Stations are known by their positions among the complete ones."""

    def __init__(self, name, anomalies):
        table = pd.read_csv(data_file(f"{name}/observations.csv"), index_col=0, parse_dates=True)
        table = table.dropna(axis=1)
        stations = pd.read_csv(data_file(f"{name}/stations.csv"), dtype={"id": str}, index_col="id")
        self.lon_lat = stations.loc[table.columns, ["lon", "lat"]].to_numpy()
        self.stations = list(range(table.shape[1]))
        table = table.set_axis(self.stations, axis=1)
        self.first, self.second = table[: len(table) // 2], table[len(table) // 2 :]
        self.estimate = estimate_covariance(self.first, anomalies=anomalies)
        self.covariance = self.estimate.covariance.to_numpy()

    def departures(self, table):
        """What is left to predict with no site at all."""
        return table - linear_predictor(self.estimate, []).predict(table)

    def held_out_error(self, sites, targets):
        predicted = linear_predictor(self.estimate, sites, targets).predict(self.second)
        return root_mean_square(predicted - self.second[targets])

    def at_most(self, count):
        """So many targets, or fewer where that would leave too few candidates."""
        return min(count, len(self.stations) // 4)

    def draw_targets(self, count, rng):
        targets = sorted(rng.choice(self.stations, self.at_most(count), replace=False).tolist())
        return targets, [station for station in self.stations if station not in targets]


def root_mean_square(errors):
    return float(np.sqrt(np.mean(np.square(np.asarray(errors)))))


def mean_variance(covariance, sites, targets):
    cross = covariance[np.ix_(sites, targets)]
    explained = (cross * np.linalg.solve(covariance[np.ix_(sites, sites)], cross)).sum(axis=0)
    return float((covariance.diagonal()[targets] - explained).mean())


class Solved(NamedTuple):
    sites: list[int]
    floor: float  # on the RMSE
    proven: bool
    nodes: int
    seconds: float


def solve(covariance, targets, candidates, size, limits):
    m = pyo.ConcreteModel()
    m.sites = TargetVariance(
        covariance=covariance, targets=targets, candidates=candidates, size=size
    )
    m.goal = pyo.Objective(expr=m.sites.variance)
    started = time.perf_counter()
    results = pyo.SolverFactory("mersp_bb").solve(m, options={"threads": 1, **limits})
    seconds, floor = time.perf_counter() - started, max(results.problem.lower_bound, 0) ** 0.5
    proven = pyo.check_optimal_termination(results)
    return Solved(list(m.sites.selected()), floor, proven, results.nodes, seconds)


def swapped(covariance, targets, candidates, sites):
    """Make the best exchange of one site, for as long as one helps."""
    while True:
        neighbours = [
            [*sites[:place], new, *sites[place + 1 :]]
            for place in range(len(sites))
            for new in candidates
            if new not in sites
        ]
        best = min([sites, *neighbours], key=lambda one: mean_variance(covariance, one, targets))
        if best is sites:
            return sites
        sites = best


def nearest_stations(points, targets, candidates, size):
    """Add the station that brings the targets closest to a site. Ties go to the closer station."""
    apart, sites = straight_distances(points, points[targets]), []

    def remoteness(new):
        return apart[[*sites, new]].min(axis=0).sum(), apart[new].min()

    for _ in range(size):
        sites.append(min((new for new in candidates if new not in sites), key=remoteness))
    return sites


def k_means(points, candidates, size, seed):
    """The station nearest to the centre of each cluster of stations on the map."""
    centres = kmeans(points[candidates], size, seed=seed)[0]
    _, nearest = linear_sum_assignment(straight_distances(centres, points[candidates]))
    return [candidates[position] for position in nearest]


def pysensors_sites(departures, candidates, size, seed):
    import pysensors

    basis = pysensors.basis.SVD(n_basis_modes=size, random_state=seed)
    model = pysensors.SSPOR(basis=basis, n_sensors=size)
    model.fit(departures[candidates].to_numpy(), quiet=True, seed=seed)
    return [candidates[position] for position in model.get_selected_sensors()]


def rivals(record, targets, candidates, size, seed):
    points, greedy = (
        on_globe(record.lon_lat),
        greedy_sites(record.covariance, targets, candidates, size),
    )
    networks = {
        "greedy": greedy,
        "swaps": swapped(record.covariance, targets, candidates, greedy),
        "nearest": nearest_stations(points, targets, candidates, size),
        "k-means": k_means(points, candidates, size, seed),
    }
    if importlib.util.find_spec("pysensors"):
        departures = record.departures(record.first)
        networks["pysensors"] = pysensors_sites(departures, candidates, size, seed)
    return networks


def compare(record, targets, candidates, args, limits):
    """The columns from `ours` on are held-out RMSEs. Those before are about the first half."""
    rows = {}
    for size in (size for size in args.sizes if size < len(candidates)):
        ours = solve(record.covariance, targets, candidates, size, limits)
        networks = {"ours": ours.sites, **rivals(record, targets, candidates, size, args.seed)}
        fitted = {
            name: mean_variance(record.covariance, networks[name], targets) ** 0.5
            for name in ("ours", "swaps")
        }
        rows[size] = {
            "proven": float(ours.proven),
            "nodes": ours.nodes,
            "seconds": ours.seconds,
            "predicted": fitted["ours"],
            "over swaps %": 100 * (fitted["ours"] / fitted["swaps"] - 1),
            "floor below %": 100 * (1 - ours.floor / fitted["ours"]),
            **{name: record.held_out_error(sites, targets) for name, sites in networks.items()},
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def field(record, args, limits):
    return compare(record, record.stations, record.stations, args, limits)


def last_targets(record, args, limits):
    count = record.at_most(10)
    return compare(record, record.stations[-count:], record.stations[:-count], args, limits)


def drawn_targets(record, args, limits):
    roles = record.draw_targets(10, np.random.default_rng(args.seed))
    return compare(record, *roles, args, limits)


def hidden(record, args, limits):
    """Mean held-out RMSEs of the network chosen with the targets' readings, of the one from the
    kernel, and of that one with the kernel's own weights, as a user without readings has it."""
    rng, rows = np.random.default_rng(args.seed), []
    later = record.departures(record.second)
    for _ in range(args.draws):
        targets, candidates = record.draw_targets(8, rng)
        fit = fit_kernel(
            record.first[candidates], record.lon_lat[candidates], geographic=True, anomalies=True
        )
        kernel = fit.kernel.covariance(record.lon_lat)
        for size in (size for size in args.sizes if size < len(candidates)):
            informed, blind = (
                solve(covariance, targets, candidates, size, limits).sites
                for covariance in (record.covariance, kernel)
            )
            predictor = linear_predictor(kernel, blind, targets)
            rows.append(
                {
                    "size": size,
                    "with readings": record.held_out_error(informed, targets),
                    "from kernel": record.held_out_error(blind, targets),
                    "kernel's weights": root_mean_square(predictor.predict(later) - later[targets]),
                    "kernel predicts": root_mean_square(predictor.deviations),
                }
            )
    if not rows:
        return pd.DataFrame()
    means = pd.DataFrame(rows).groupby("size").mean()
    return means.assign(**{"loss %": 100 * (means["from kernel"] / means["with readings"] - 1)})


PARTS = {"field": field, "targets": last_targets, "drawn": drawn_targets, "hidden": hidden}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--data", nargs="+", choices=DATA, default=DATA)
    parser.add_argument("--sizes", nargs="+", type=int, default=[5, 10, 20])
    parser.add_argument("--seconds", type=float, default=5, help="for each solve")
    parser.add_argument("--nodes", type=int, help="limit each solve by nodes, not by the clock")
    parser.add_argument("--draws", type=int, default=10, help="of the hidden stations")
    parser.add_argument("--anomalies", action="store_true", help="as the hidden part always does")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    limits = {"node_limit": args.nodes} if args.nodes else {"time_limit": args.seconds}
    warnings.simplefilter("ignore", DataWarning)
    warm_up()
    for part in args.parts:
        for name in args.data:
            record = Record(name, args.anomalies or part == "hidden")
            table = PARTS[part](record, args, limits)
            if len(table):
                table = table.astype(float)
                table.loc["mean"] = table.mean()
                print(f"\n{part}: {name}, {len(record.stations)} stations, by network size")
                print(table.rename_axis(None).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
