"""Up to 100,000 candidates, beside a plain NumPy search and bound. Each row runs in a new process.

python -m benchmarks.fields [GROUP ...] [--seed K] [--rows N ...] [--no-prototype]

kernels   MERSP under a Matern kernel, for 10 s each
factors   the entropy about the modes and the field's mean variance, for 5 s each
growth    one kernel row from 10,000 to 100,000 sites, until the gap is 0.2%
building  a TargetVariance block of a dense matrix of order 4,096, and 5 s of search
estimate  20 sites from 40,000 cells by 1,000 times, and their error on 200 later times, beside
          that of QR pivoting on the leading modes, which is the method of pysensors
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyomo.environ as pyo
import scipy.linalg
from threadpoolctl import threadpool_limits

from benchmarks import field_prototype as prototype
from benchmarks.reference import peak_megabytes
from pyomo_mersp import MERSP, TargetVariance
from pyomo_mersp.data import (
    MaternKernel,
    estimate_covariance,
    inverse_problem_covariance,
    linear_predictor,
)

KERNEL = MaternKernel(prototype.LENGTH, nugget=prototype.NUGGET)


def solved(block, time_limit, **arguments):
    """The results, and a line about them. `rel_gap` goes to the solver."""
    started, model, rel_gap = time.perf_counter(), pyo.ConcreteModel(), arguments.pop("rel_gap", 0)
    model.sites = block(**arguments)
    built = time.perf_counter()
    results = pyo.SolverFactory("mersp_bb").solve(
        model, time_limit=time_limit, threads=1, rel_gap=rel_gap
    )
    seconds = time.perf_counter() - built - results.statistics["compilation_seconds"]
    gap = results.problem.upper_bound - results.problem.lower_bound
    return results, (
        f"value {results.pool[0].objective:11.6f} gap {gap:9.6f}  build {built - started:4.1f} s  "
        f"solve {seconds:4.1f} s  {peak_megabytes():5.0f} MB  "
        f"{results.solver.termination_condition!s:13}"
    )


def beside(value, bound):
    return f"prototype {abs(value):11.6f} gap {bound - value:9.6f}"


def kernel_row(n, t, s, seed, compare, rel_gap=0):
    sites, targets = prototype.kernel_instance(n, t, seed)
    covariance = KERNEL.covariance(np.vstack([sites, targets]))
    roles = {"targets": range(n, n + t), "size": s, "rel_gap": rel_gap}
    line = solved(MERSP, 10, covariance=covariance, **roles)[1]
    return line + (beside(*prototype.solve_kernel(sites, targets, s)) if compare else "")


def growth_row(n, seed, compare):
    return kernel_row(n, 10, 20, seed, False, rel_gap=0.002)


def factor_row(criterion, n, modes, s, seed, compare):
    loadings, noise = prototype.factor_instance(n, modes, seed)
    goal = loadings if criterion == "variance" else None
    joint = inverse_problem_covariance(loadings, 1.0, noise, goal)
    block = TargetVariance if criterion == "variance" else MERSP
    line = solved(block, 5, covariance=joint, targets=joint.targets, size=s)[1]
    return line + (
        beside(*prototype.solve_factors(loadings, noise, s, criterion)) if compare else ""
    )


def building_row(n, seed, compare):
    matrix = np.asarray(KERNEL.covariance(prototype.kernel_instance(n, 0, seed)[0]))
    return solved(TargetVariance, 5, covariance=matrix, size=20)[1]


def estimate_row(side, times, s, seed, compare):
    rng, later = np.random.default_rng(seed), 200
    points = np.indices((side, side)).reshape(2, -1).T / side
    waves = rng.normal(size=(2, 300)) * 3 / np.sqrt(rng.chisquare(3, 300) / 3)
    field = np.cos(points @ waves + rng.uniform(0, 6.3, 300)).T * (0.5 + points[:, 0]) / 150**0.5
    readings = rng.normal(size=(times + later, 300)) @ field
    for row in readings:
        row += 0.05 * rng.normal(size=len(row))
    past, future, started = readings[:times], readings[times:], time.perf_counter()
    estimate = estimate_covariance(past)
    line = f"estimate {time.perf_counter() - started:4.1f} s  "
    results, text = solved(TargetVariance, 10, covariance=estimate, size=s)
    predicted = linear_predictor(estimate, results.pool[0].selected).predict(future).to_numpy()
    line += f"{text}RMSE {np.sqrt(np.mean((predicted - future) ** 2)):.4f}"
    if compare:
        mean = past.mean(axis=0)
        past -= mean
        modes = np.linalg.eigh(past @ past.T)[1][:, -s:].T @ past
        modes /= np.linalg.norm(modes, axis=1, keepdims=True)
        sites = scipy.linalg.qr(modes, pivoting=True, mode="r")[1][:s]
        predicted = mean + (future - mean)[:, sites] @ np.linalg.solve(modes[:, sites], modes)
        line += f"  QR {np.sqrt(np.mean((predicted - future) ** 2)):.4f}"
    return line


GROUPS = {
    "kernels": (kernel_row, prototype.KERNEL_ROWS),
    "factors": (
        factor_row,
        [(kind, *row) for row in prototype.FACTOR_ROWS for kind in ("entropy", "variance")],
    ),
    "growth": (growth_row, [(10_000,), (30_000,), (100_000,)]),
    "building": (building_row, [(4096,)]),
    "estimate": (estimate_row, [(200, 1000, 20)]),
}


def on_one_thread(function, *arguments):
    with threadpool_limits(1):
        return function(*arguments)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("groups", nargs="*", default=list(GROUPS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", type=int, nargs="+", help="positions within each group")
    parser.add_argument("--no-prototype", action="store_true", help="it takes most of the time")
    options = parser.parse_args()
    for name in options.groups:
        function, rows = GROUPS[name]
        for row in [rows[k] for k in options.rows or range(len(rows)) if k < len(rows)]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                arguments = *row, options.seed, not options.no_prototype
                line = pool.submit(on_one_thread, function, *arguments).result()
            print(f"{name:9}{' '.join(map(str, row)):24}{line}", flush=True)


if __name__ == "__main__":
    main()
