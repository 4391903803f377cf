"""Larger models as users write them, on the temperature stations.

    python -m benchmarks.larger_models [MODEL ...] [--seeds 0 1] [--threads 1] [--time-limit 100]

The first four are one problem in four spellings, so they must agree, and take the same time.
"""

import argparse
from collections.abc import Iterable
from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from benchmarks.datasets import data_folder
from benchmarks.instances import Row, solve
from pyomo_mersp import MERSP


@cache
def readings() -> pd.DataFrame:
    path = data_folder() / "noaa_daily_tmax/observations.csv"
    return pd.read_csv(path, index_col=0, parse_dates=True).dropna(axis=1)


def block(n: int, t: int, size: int, seed: int, months: Iterable[int] = range(1, 13)) -> MERSP:
    """Seed 0 keeps the stations in file order."""
    order = np.random.default_rng(seed).permutation(118) if seed else np.arange(118)
    season = readings()[readings().index.month.isin(months)]
    covariance = season.iloc[:, order[: n + t]].cov().values
    return MERSP(covariance=covariance, targets=range(n, n + t), size=size)


def network(n: int, t: int, size: int, seed: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.b = block(n, t, size, seed)
    m.goal = pyo.Objective(expr=m.b.entropy, sense=pyo.maximize)
    return m


def spending(x: pyo.Var, seed: int) -> pyo.Expression:
    costs = np.random.default_rng(seed).integers(5, 20, len(x)).tolist()
    return sum(cost * x[i] for i, cost in enumerate(costs))


def budget(seed: int) -> pyo.ConcreteModel:
    m = network(108, 10, 20, seed)
    m.budget = pyo.Constraint(expr=spending(m.b.x, seed) <= 220)
    return m


def budget_through_a_variable(seed: int) -> pyo.ConcreteModel:
    m = network(108, 10, 20, seed)
    m.spent = pyo.Var(bounds=(0, 220))
    m.account = pyo.Constraint(expr=m.spent == spending(m.b.x, seed))
    return m


def budget_on_own_binaries(seed: int) -> pyo.ConcreteModel:
    m = network(108, 10, 20, seed)
    m.open = pyo.Var(range(108), domain=pyo.Binary)
    m.link = pyo.Constraint(range(108), rule=lambda m, i: m.open[i] == m.b.x[i])
    m.budget = pyo.Constraint(expr=spending(m.open, seed) <= 220)
    return m


def budget_with_an_epigraph(seed: int) -> pyo.ConcreteModel:
    m = budget(seed)
    m.level = pyo.Var()
    m.under = pyo.Constraint(expr=m.level <= m.b.entropy)
    m.goal.set_value(m.level)
    return m


def fixed_charges(seed: int) -> pyo.ConcreteModel:
    m = network(108, 10, 20, seed)
    m.depot = pyo.Var(range(8), domain=pyo.Binary)
    m.served = pyo.Constraint(range(108), rule=lambda m, i: m.b.x[i] <= m.depot[i % 8])
    m.goal.set_value(m.b.entropy - 0.05 * sum(m.depot.values()))
    return m


def with_customers(m: pyo.ConcreteModel, count: int, price: float, seed: int) -> pyo.ConcreteModel:
    rng, sites = np.random.default_rng(seed), range(len(m.b.x))
    distance = np.linalg.norm(rng.random((count, 1, 2)) - rng.random((len(sites), 2)), axis=2)
    m.y = pyo.Var(range(count), sites, bounds=(0, 1))
    m.once = pyo.Constraint(range(count), rule=lambda m, k: sum(m.y[k, i] for i in sites) == 1)
    m.built = pyo.Constraint(range(count), sites, rule=lambda m, k, i: m.y[k, i] <= m.b.x[i])
    m.goal.set_value(m.b.entropy - price * sum(distance.item(k, i) * m.y[k, i] for k, i in m.y))
    return m


def facility_location(seed: int) -> pyo.ConcreteModel:
    return with_customers(network(80, 8, 12, seed), 100, 0.1, seed)


def worst_season(seed: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.summer = block(80, 8, 12, seed, range(4, 10))
    m.winter = block(80, 8, 12, seed, [10, 11, 12, 1, 2, 3])
    m.same = pyo.Constraint(range(80), rule=lambda m, i: m.summer.x[i] == m.winter.x[i])
    m.worst = pyo.Var()
    m.in_summer = pyo.Constraint(expr=m.worst <= m.summer.entropy + 3)
    m.in_winter = pyo.Constraint(expr=m.worst <= m.winter.entropy)
    m.goal = pyo.Objective(expr=m.worst, sense=pyo.maximize)
    return m


def either_network(seed: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.level, m.plan = pyo.Var(bounds=(0, 50)), Disjunct([0, 1])
    for k in (0, 1):
        m.plan[k].b = block(8, 3, 3 + k, seed + k)
        m.plan[k].reach = pyo.Constraint(expr=m.level <= m.plan[k].b.entropy - 0.1 * k)
    m.choice = Disjunction(expr=[m.plan[0], m.plan[1]])
    m.goal = pyo.Objective(expr=m.level, sense=pyo.maximize)
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=100)
    return m


def generated(kind: str, n: int, t: int, size: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.b = MERSP(covariance=Row(kind, n, t, size).matrix(), targets=range(n, n + t), size=size)
    m.goal = pyo.Objective(expr=m.b.entropy, sense=pyo.maximize)
    return m


def facility_location_500(seed: int) -> pyo.ConcreteModel:
    return with_customers(generated("matern", 500, 10, 20), 100, 0.1, seed)


def facility_location_data124(seed: int) -> pyo.ConcreteModel:
    """The matrix on which relaxations are weakest."""
    return with_customers(generated("data124", 40, 10, 10), 30, 0.3, seed)


def two_regions(seed: int) -> pyo.ConcreteModel:
    """Separate networks that share a budget."""
    m = pyo.ConcreteModel()
    m.east, m.west = block(50, 6, 8, seed + 1), block(50, 6, 8, seed + 2)
    m.budget = pyo.Constraint(expr=spending(m.east.x, seed) + spending(m.west.x, seed + 1) <= 160)
    m.goal = pyo.Objective(expr=m.east.entropy + m.west.entropy, sense=pyo.maximize)
    return m


MODELS = {
    build.__name__: build
    for build in (
        *(budget, budget_through_a_variable, budget_on_own_binaries, budget_with_an_epigraph),
        *(fixed_charges, facility_location, worst_season, either_network),
        *(two_regions, facility_location_data124, facility_location_500),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", metavar="MODEL", help=", ".join(MODELS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--time-limit", type=float, default=100)
    arguments = parser.parse_args()
    for small in network(12, 2, 5, 0), with_customers(network(12, 2, 5, 0), 3, 1.0, 0):
        solve(small)  # loads the compiled code
    print(f"{'model':28}{'seed':>5}{'value':>12}{'gap':>10}{'nodes':>11}{'seconds':>9}")
    for name in arguments.models or MODELS:
        for seed in arguments.seeds:
            run = solve(
                MODELS[name](seed), threads=arguments.threads, time_limit=arguments.time_limit
            )
            print(
                f"{name:28}{seed:5}{run.value:12.6f}{run.gap:10.2g}{run.nodes:11,}{run.seconds:9.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
