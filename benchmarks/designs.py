"""OptimalDesign on one thread, against its targets. Times are CPU seconds of the solve.

python -m benchmarks.designs [GROUP ...] [--seed K] [--time-limit S]

rotary    Wang, Dowling and others' rotary bed: 25 budgets in 30 s, none below the published value
d         D-optimal: 3 times as fast as benchmarks/count_search.py; random120x12 within a minute
a         A-optimal: random50x12 and random80x8 within 10 s
large     after 2 s: as good as a plain exchange search, and no wider a gap than the relaxation's
phasors   Li and others' phasor units, with fewer picks than parameters: 5 s each

A seed draws other random designs and meshes, and permutes the candidates of the others.
"""

import argparse
import gc
import itertools
import json
import time

import numpy as np
import pyomo.environ as pyo

from benchmarks.datasets import data_file
from pyomo_mersp import OptimalDesign


def quadratic(levels, factors):
    grid = np.array(list(itertools.product(np.linspace(-1, 1, levels), repeat=factors)))
    pairs = itertools.combinations_with_replacement(grid.T, 2)
    return np.column_stack([np.ones(len(grid)), grid, *(a * b for a, b in pairs)])


def plate_modes(side, count, seed):
    """The lowest modes of a simply supported 1.6 by 1 plate, on a jittered mesh."""
    cells = np.indices((side, side)).reshape(2, -1).T
    x, y = ((cells + np.random.default_rng(seed).uniform(0.2, 0.8, cells.shape)) / side).T
    waves = sorted(
        itertools.product(range(1, 12), repeat=2), key=lambda w: (w[0] / 1.6) ** 2 + w[1] ** 2
    )
    return np.column_stack(
        [np.sin(i * np.pi * x) * np.sin(j * np.pi * y) for i, j in waves[:count]]
    )


GRIDS = {
    "line": lambda: (quadratic(21, 1), 9, 9),
    "cube": lambda: (quadratic(3, 3), 14, 1),
    "cube_repeats": lambda: (quadratic(3, 3), 20, 3),
    "four_factors": lambda: (quadratic(3, 4), 20, 1),
    "screening": lambda: (
        np.c_[np.ones(2048), 2 * np.indices([2] * 11).reshape(11, -1).T - 1],
        12,
        1,
    ),
    "fine_grid": lambda: (quadratic(21, 3), 14, 1),
}
RANDOM = [f"random{shape}" for shape in ("50x5", "50x12", "80x8", "100x10", "120x12")]
EXACT = [*list(GRIDS)[:-1], *RANDOM]


def _shuffled(count, seed):
    return np.random.default_rng(seed).permutation(count) if seed else np.arange(count)


def instance(name, seed=0):
    """(regressors, size, repeats). The random ones follow Hendrych, Besancon and Pokutta."""
    if name == "plate":
        return plate_modes(200, 10, seed), 15, 1
    if name in GRIDS:
        rows, size, repeats = GRIDS[name]()
        return rows[_shuffled(len(rows), seed)], size, repeats
    n, p = map(int, name.removeprefix("random").split("x"))
    rng, size = np.random.default_rng(seed + 1), 3 * p // 2
    return rng.random((n, p)), size, rng.integers(1, size // 3 + 1, n)


def exact_design(rows, size, repeats, criterion="entropy"):
    m = pyo.ConcreteModel()
    m.b = OptimalDesign(regressors=rows, size=size, repeats=repeats, criterion=criterion)
    return m


def _numbers(relative):
    """Of a table with a heading for each row and column."""
    return np.genfromtxt(data_file(relative), delimiter=",", skip_header=1)[:, 1:]


def published_rotary_bed():
    """Our entropy by budget. They give ldet(information + 1e-4 I)."""
    stored = json.loads(data_file("measurement_opt/published_minlp.json").read_text())["rotary"]
    return {int(budget): entry["logdet"] - 5 * np.log(1e-4) for budget, entry in stored.items()}


def rotary_bed(budget, seed=0):
    """11 online sensors of 110 readings each, and 5 kinds of manual sample."""
    jacobian, times = _numbers("measurement_opt/rotary_Q.csv"), 110
    online = {0: 1000, 1: 1000, 2: 500, 4: 1000, 5: 1000, 6: 500, 8: 1000, 9: 1000, 10: 1000}
    online, manual = online | {3: 7000, 7: 7000}, {3: 100, 7: 100, 11: 500, 12: 500, 13: 500}
    rows = np.vstack([jacobian[i * times : (i + 1) * times] for i in [*online, *manual]])
    groups = [f"online {i}" for i in online for _ in range(times)]
    groups += [f"sample {i} at {t}" for i in manual for t in range(times)]

    m, order = pyo.ConcreteModel(), _shuffled(len(rows), seed)
    m.b = OptimalDesign(regressors=rows[order], groups=[groups[r] for r in order], prior=1e4)
    m.equipped, m.rules = pyo.Var(list(manual), domain=pyo.Binary), pyo.ConstraintList()
    sample = {(i, t): m.b.x[f"sample {i} at {t}"] for i in manual for t in range(times)}
    for (i, _), x in sample.items():
        m.rules.add(x <= m.equipped[i])
    for i in manual:
        m.rules.add(sum(sample[i, t] for t in range(times)) <= 5)
    for t in range(times):
        m.rules.add(sum(sample[i, u] for i in manual for u in range(t, min(times, t + 5))) <= 1)
    for i in 3, 7:
        m.rules.add(m.b.x[f"online {i}"] + m.equipped[i] <= 1)
    m.rules.add(sum(sample.values()) <= 20)
    spent = sum(cost * m.b.x[f"online {i}"] for i, cost in online.items())
    spent += sum(cost * m.equipped[i] for i, cost in manual.items()) + 100 * sum(sample.values())
    m.rules.add(spent <= budget)
    m.goal = pyo.Objective(expr=m.b.entropy, sense=pyo.maximize)
    return m


def phasor_units(buses, size, seed=0):
    prior = np.linalg.inv(_numbers(f"pmu/gain_matrix_{buses}.csv"))  # without the reference bus
    order, m = _shuffled(len(prior), seed), pyo.ConcreteModel()
    noise = _numbers(f"pmu/PMU_variance_{buses}.csv")[order, 0] ** 2
    m.b = OptimalDesign(
        regressors=np.eye(len(prior))[order], noise=noise, prior=(prior + prior.T) / 2, size=size
    )
    return m


def _solved(name, model, limit):
    """(value, gap, seconds), with infinite seconds if it is not proven. Begins a line."""
    gc.collect()  # or one short row pays for the garbage of all before it
    started = time.process_time()
    results = pyo.SolverFactory("mersp_bb").solve(model, threads=1, time_limit=limit)
    seconds, value = time.process_time() - started, results.pool[0].objective
    gap, proven = (
        results.problem.upper_bound - results.problem.lower_bound,
        pyo.check_optimal_termination(results),
    )
    ending = "proven" if proven else f"gap {gap:.4f}"
    print(f"{name:<16}{value:12.6f} {ending:<11}{results.nodes:>11,} nodes{seconds:7.2f} s", end="")
    return value, gap, seconds if proven else np.inf


def _verdict(met, note=""):
    print(f"  {note}{'' if met is None else '  met' if met else '  MISSED'}", flush=True)


def rotary(seed, limit):
    total, better = 0.0, []
    for budget, published in sorted(published_rotary_bed().items()):
        value, _, seconds = _solved(f"budget {budget}", rotary_bed(budget, seed), limit or 30)
        total, better = total + seconds, [*better, value - published]
        _verdict(better[-1] > -1e-6, f"{better[-1]:+.6f} on the published")
    _verdict(total <= 30, f"all in {total:.1f} s, {sum(b > 1e-5 for b in better)} better")


def d(seed, limit):
    from benchmarks import count_search

    count_search.search(*instance("cube"), 1)
    for name in EXACT:
        seconds = _solved(name, exact_design(*instance(name, seed)), limit or 60)[2]
        value, theirs = count_search.search(*instance(name, seed), limit or 20)
        met = seconds <= min(theirs / 3, 60) if theirs < np.inf or name in RANDOM else None
        _verdict(
            met, f"yardstick {value:.6f}, " + (f"{theirs:.2f} s" if theirs < np.inf else "open")
        )


def a(seed, limit):
    for name in EXACT:
        seconds = _solved(name, exact_design(*instance(name, seed), "variance"), limit or 10)[2]
        _verdict(seconds <= 10 if name in ("random50x12", "random80x8") else None)


def large(seed, limit):
    from benchmarks import count_search

    for name in "fine_grid", "plate":
        rows, size, repeats = instance(name, seed)
        value, gap, _ = _solved(name, exact_design(rows, size, repeats), limit or 2)
        theirs, bound = count_search.exchange(rows, size), count_search.relaxation(rows, size)
        met = value >= theirs - 1e-9 and gap <= bound - theirs
        _verdict(met, f"exchange {theirs:.6f}, its gap to the relaxation {bound - theirs:.4f}")


def phasors(seed, limit):
    for buses, size in [*((118, size) for size in range(5, 41, 5)), (300, 35), (300, 57)]:
        model = phasor_units(buses, size, seed)
        _verdict(_solved(f"{buses} buses, {size}", model, limit or 20)[2] <= 5)


def main():
    groups = {group.__name__: group for group in (rotary, d, a, large, phasors)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("groups", nargs="*", metavar="GROUP")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--time-limit", type=float)
    options = parser.parse_args()
    for prior, size in (None, 14), (1.0, 4):  # load both searches
        m = pyo.ConcreteModel()
        m.b = OptimalDesign(regressors=quadratic(3, 3), prior=prior, size=size)
        pyo.SolverFactory("mersp_bb").solve(m, threads=1)
    for name in options.groups or groups:
        print(f"\n{name}")
        groups[name](options.seed, options.time_limit)


if __name__ == "__main__":
    main()
