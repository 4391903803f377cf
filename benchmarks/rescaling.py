"""Random models in random units, against brute force: the answer must not change.

    python -m benchmarks.rescaling --first 0 --count 5000

Rows, continuous variables and the objective are multiplied by 1e-9 to 1e9, big-Ms run from 1e3 to
1e9, and redundant rows are added. A model is one or two blocks and a few parts. Each part has a
formula for its best value at a given selection, so the brute force needs no solver and no big-M.
"""

import argparse
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_mersp import MERSP, MESP
from pyomo_mersp.errors import MerspError

# Writing 0.3 + 1e9 already loses 1e-7. In the objective's own unit.
ACCURACY = 1e-5
INF = math.inf

Choice = Any  # every x and then every entropy: numbers, or Pyomo's expressions for them
Part = tuple[Any, Callable[[Choice], float]]  # a term of the objective, and its best value


class Draft:
    """A model that is written in natural units, and stored in random ones."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.model = m = pyo.ConcreteModel()
        m.y, m.rows = pyo.VarList(), pyo.ConstraintList()
        self._rescaled = {kind: rng.random() < 0.7 for kind in ("row", "variable", "objective")}
        count = int(rng.choice([1, 1, 2]))
        n, linked = 5 if count == 1 else 4, rng.random() < 0.6
        size = [(2, 2), (2, 2), (1, 3)][rng.integers(3)]
        blocks, tables = zip(*(self._block(k, n, size) for k in range(count)), strict=True)
        self.x = [x for block in blocks for x in block.x.values()]
        self.entropies = range(len(self.x), len(self.x) + count)
        self.columns = self.x + [block.entropy for block in blocks]
        self.choices = [
            np.array([*itertools.chain(*(x for x, _ in picks)), *(value for _, value in picks)])
            for picks in itertools.product(*tables)
            if not linked or picks[0][0] == picks[-1][0]
        ]
        for j in range(n * (linked and count > 1)):
            self.row(self.x[j], "==", self.x[n + j])

    def _block(self, index: int, n: int, size: tuple[int, int]) -> tuple[Any, list[Any]]:
        joint = np.cov(self.rng.normal(size=(n + 2, n + 6)))
        first, second = joint[:n, :n], np.eye(n)
        if self.rng.random() < 0.7:
            block = MERSP(covariance=joint, targets=[n, n + 1], size=size)
            second = first - joint[:n, n:] @ np.linalg.solve(joint[n:, n:], joint[n:, :n])
        else:
            block = MESP(covariance=first, size=size)
        self.model.add_component(f"block{index}", block)
        table = []
        for x in itertools.product((0, 1), repeat=n):
            if size[0] <= sum(x) <= size[1]:
                chosen = np.ix_(np.flatnonzero(x), np.flatnonzero(x))
                ratio = np.linalg.det(first[chosen]) / np.linalg.det(second[chosen])
                table.append((x, math.log(ratio)))
        return block, table

    def factor(self, kind: str) -> float:
        return float(10 ** self.rng.uniform(-9, 9)) if self._rescaled[kind] else 1.0

    def big_m(self) -> float:
        return float(10 ** self.rng.integers(3, 10))

    def price(self) -> float:
        return float(self.rng.uniform(0.1, 1))

    def sites(self, count: int) -> list[int]:
        return self.rng.choice(len(self.x), count, replace=False).tolist()

    def load(self) -> Callable[[Choice], Any]:
        """A positive linear function of x."""
        weights = self.rng.uniform(0.1, 1, len(self.x)).tolist()
        return lambda choice: sum(w * choice[j] for j, w in enumerate(weights))

    def typical(self, function: Callable[[Choice], float]) -> float:
        """A level that some selections reach and others miss, often narrowly."""
        level = function(self.choices[self.rng.integers(len(self.choices))])
        return float(level + self.rng.choice([-1, 1]) * 10 ** self.rng.uniform(-2.5, -0.5))

    def variable(self, lower: float = 0.0, upper: float = INF, loose: bool = True) -> Any:
        if loose and self.rng.random() < 0.3:
            lower, upper = max(lower, -self.big_m()), min(upper, self.big_m())
        unit, variable = self.factor("variable"), self.model.y.add()
        variable.bounds = lower / unit, upper / unit
        return unit * variable

    def integer(self, upper: int | None = 1) -> Any:
        variable = self.model.y.add()
        variable.domain, variable.upper = pyo.NonNegativeIntegers, upper
        return variable

    def row(self, left: Any, sense: str, right: Any) -> None:
        for _ in range(1 + (self.rng.random() < 0.25)):
            scale = self.factor("row")
            one, other = scale * left, scale * right
            self.model.rows.add(one == other if sense == "==" else one <= other)

    def named(self, function: Callable[[Choice], Any]) -> Any:
        """Its expression, or a variable that an equality defines, or an alias of that."""
        expression = function(self.columns)
        for _ in range(self.rng.choice([0, 0, 1, 2])):
            variable = self.variable(-INF)
            self.row(variable, "==", expression)
            expression = variable
        return expression


def _only_if(holds: Callable[[Choice], bool]) -> Part:
    return 0, lambda c: 0.0 if holds(c) else -INF


def budget(d: Draft) -> Part:
    load = d.load()
    limit = d.typical(load)
    if d.rng.random() < 0.5:
        d.row(d.named(load) + d.variable(), "==", limit)
    else:
        d.row(d.named(load), "<=", limit)
    return _only_if(lambda c: load(c) <= limit)


def implication(d: Draft) -> Part:
    i, j = d.sites(2)
    d.row(d.x[i], "<=", d.big_m() * d.x[j])
    return _only_if(lambda c: c[i] <= c[j])


def spacing(d: Draft) -> Part:
    (i, j), spare = d.sites(2), d.rng.choice([-0.5, -0.01, 0.0, 0.01])
    d.row(3.0, "<=", 3.0 + spare + d.big_m() * (2 - d.x[i] - d.x[j]))
    return _only_if(lambda c: spare >= 0 or c[i] + c[j] < 2)


def waived_floor(d: Draft) -> Part:
    (j,), k, when = d.sites(1), d.entropies[-1], int(d.rng.integers(2))
    floor = d.typical(lambda c: c[k])
    d.row(floor - d.big_m() * (d.x[j] if when else 1 - d.x[j]), "<=", d.named(lambda c: c[k]))
    return _only_if(lambda c: c[j] == when or c[k] >= floor)


def cost(d: Draft) -> Part:
    load, price = d.load(), d.price()
    return -price * d.named(load), lambda c: -price * load(c)


def worst_case(d: Draft) -> Part:
    least, load = d.variable(-INF), d.load()
    for k in d.entropies:
        d.row(least, "<=", d.columns[k])
    d.row(least, "<=", d.named(load))
    return least, lambda c: min(load(c), *c[d.entropies])


def fixed_charges(d: Draft) -> Part:
    load = d.load()
    sources = [(d.price(), d.price(), d.rng.choice([0.7, INF])) for _ in range(3)]
    amounts, opened = [d.variable(0, most) for *_, most in sources], [d.integer() for _ in sources]
    for amount, switch in zip(amounts, opened, strict=True):
        d.row(amount, "<=", d.big_m() * switch)
    d.row(d.named(load), str(d.rng.choice(["<=", "=="])), sum(amounts))

    def spent(left: float, used: Iterable[Any]) -> float:
        total = 0.0
        for price, charge, most in sorted(used):
            total, left = total + charge + price * min(left, most), left - min(left, most)
        return INF if left > 0 else total

    sets = [used for count in (1, 2, 3) for used in itertools.combinations(sources, count)]
    terms = (p * y + f * z for (p, f, _), y, z in zip(sources, amounts, opened, strict=True))
    return -sum(terms), lambda c: -min(spent(load(c), used) for used in sets)


def either_or(d: Draft) -> Part:
    first, second, y, switch, fee = d.load(), d.load(), d.variable(), d.integer(), d.price() / 4
    d.row(y, "<=", d.named(first) + d.big_m() * switch)
    d.row(y, "<=", d.named(second) + d.big_m() * (1 - switch))
    return y - fee * switch, lambda c: max(first(c), second(c) - fee)


def batches(d: Draft) -> Part:
    load, loose, count, price = d.load(), d.variable(), d.integer(None), d.price() / 3
    d.row(d.named(load), "<=", loose + 0.4 * count)
    return (
        -price * count - loose,
        lambda c: max(-price * k - max(load(c) - 0.4 * k, 0) for k in range(20)),
    )


def assignment(d: Draft) -> Part:
    distances, term = d.rng.uniform(size=(2, len(d.x))), 0
    for row in distances:
        shares = [d.variable() for _ in d.x]
        d.row(sum(shares), "==", 1.0)
        for share, x, distance in zip(shares, d.x, row.tolist(), strict=True):
            d.row(share, "<=", d.rng.choice([1.0, d.big_m()]) * x)
            term -= distance * share
    return term, lambda c: -distances[:, c[: len(d.x)] > 0].min(axis=1).sum()


def polygon(d: Draft) -> Part:
    """A dense LP in two variables, whose best point is one of its corners."""
    normals = np.vstack([d.rng.normal(size=(3, 2)), np.eye(2), -np.eye(2)])
    slopes = np.vstack(
        [0.3 * d.rng.normal(size=(3, len(d.columns))), np.zeros((4, len(d.columns)))]
    )
    room, gains = np.append(d.rng.uniform(0, 1, 3), [2.0] * 4), d.rng.normal(size=2)
    y = d.variable(-2, 2), d.variable(-2, 2)

    def dot(numbers: Any, terms: Any) -> Any:
        return sum(a * term for a, term in zip(numbers.tolist(), terms, strict=True))

    for i in range(3):
        d.row(dot(normals[i], y), "<=", float(room[i]) + dot(slopes[i], d.columns))
    pairs = np.array([p for p in itertools.combinations(range(7), 2) if p not in ((3, 5), (4, 6))])

    def best(c: Choice) -> float:
        sides = room + slopes @ c
        corners = np.linalg.solve(normals[pairs], sides[pairs][..., None])[..., 0]
        inside = (corners @ normals.T <= sides + 1e-10).all(axis=1)
        return float((corners[inside] @ gains).max(initial=-INF))

    return dot(gains, y), best


def faint_gain(d: Draft) -> Part:
    """A tiny price on a vast amount."""
    (j,), most = d.sites(1), d.big_m()
    whole, rest = d.integer(int(most)), d.variable(loose=False)
    d.row(whole + rest, "<=", most * d.x[j])
    return 0.5 / most * whole, lambda c: 0.5 * c[j]


def ray(d: Draft) -> Part:
    (i, j), y, z = d.sites(2), d.variable(loose=False), d.variable(loose=False)
    d.row(y, "<=", z + d.x[i] + d.x[j])
    rate = d.rng.choice([0.999, 1.0, 1.001])
    return y - rate * z, lambda c: INF if rate < 1 else c[i] + c[j]


def quadratic_split(d: Draft) -> Part:
    load, y, z, price = d.load(), d.variable(-INF), d.variable(), d.price()
    for _ in range(d.rng.integers(1, 3)):  # twice makes as many equalities as variables
        d.row(y + z, "==", d.named(load))
    return -price * (y**2 + 3 * z**2), lambda c: -0.75 * price * load(c) ** 2


def logarithmic_benefit(d: Draft) -> Part:
    (j,), y, price = d.sites(1), d.variable(), d.price()
    gated = d.rng.random() < 0.5
    if gated:
        d.row(y, "<=", d.big_m() * d.x[j])
    return pyo.log(
        1 + y
    ) - price * y, lambda c: (price - 1 - math.log(price)) * max(c[j], not gated)


def root_benefit(d: Draft) -> Part:
    (j,), y, z = d.sites(1), d.variable(), d.variable()
    d.row(y + z, "<=", 0.5 * d.x[j])
    return pyo.sqrt(y) + pyo.sqrt(z), lambda c: c[j]


def disc(d: Draft) -> Part:
    load, y, z = d.load(), d.variable(-INF), d.variable(-INF)
    least = d.typical(load) - 0.4
    d.row(y**2 + (z - 1) ** 2, "<=", d.named(load) - least)
    return y - z, lambda c: math.sqrt(2 * (load(c) - least)) - 1 if load(c) >= least else -INF


def shrinking_ball(d: Draft) -> Part:
    (j,), y = d.sites(1), [d.variable(-5, 5) for _ in range(2)]
    d.row(sum((each - 1) ** 2 for each in y), "<=", d.x[j])
    return sum(y) - 1.5 * d.x[j], lambda c: 2 + (math.sqrt(2) - 1.5) * c[j]


def exponential_epigraph(d: Draft) -> Part:
    load, above, price = d.load(), d.variable(-INF), d.price() / 3
    d.row(pyo.exp(d.named(load)), "<=", above)
    return -price * above, lambda c: -price * math.exp(load(c))


def switched_curve(d: Draft) -> Part:
    load, y, switch, fee = d.load(), d.variable(0, 2), d.integer(), 1.5 * d.price()
    d.row(y**2, "<=", d.named(load) + d.big_m() * switch)
    return y - fee * switch, lambda c: max(min(math.sqrt(load(c)), 2), 2 - fee)


def product_row(d: Draft) -> Part:
    i, j = d.sites(2)
    d.row(d.x[i] * (1 - d.x[j]), "<=", 0.0)
    return _only_if(lambda c: c[i] <= c[j])


LINEAR = [budget, implication, spacing, waived_floor, cost, worst_case, fixed_charges, either_or]
LINEAR += [batches, assignment, polygon, faint_gain, ray]
CURVED = [quadratic_split, logarithmic_benefit, root_benefit, disc, shrinking_ball]
CURVED += [exponential_epigraph, switched_curve, product_row]


class Case(NamedTuple):
    draft: Draft
    parts: list[str]
    factor: float  # of the objective; negative where it is minimised
    values: dict[tuple[int, ...], float]  # by x, in natural units


def draw(seed: int) -> Case:
    d = Draft(seed)
    kinds = [LINEAR[i] for i in d.rng.choice(len(LINEAR), d.rng.integers(1, 4), replace=False)]
    if seed % 3 == 2:
        kinds[1:] = kinds[2:] + [CURVED[i] for i in d.rng.choice(len(CURVED), 1 + seed % 2)]
    terms, best_values = zip(*(kind(d) for kind in kinds), strict=True)
    weights = d.rng.choice([1.0, 1.0, 1.0, 0.3, 0.0, -1.0], len(d.entropies)).tolist()

    def gain(c: Choice) -> Any:
        return sum(weight * c[k] for weight, k in zip(weights, d.entropies, strict=True))

    factor = d.factor("objective") * int(d.rng.choice([1, -1]))
    sense = pyo.maximize if factor > 0 else pyo.minimize
    d.model.goal = pyo.Objective(expr=factor * (gain(d.columns) + sum(terms)), sense=sense)
    values = {}
    for choice in d.choices:
        each = [best(choice) for best in best_values]
        if -INF not in each:
            values[tuple(choice[: len(d.x)].astype(int))] = float(gain(choice) + sum(each))
    return Case(d, [kind.__name__ for kind in kinds], factor, values)


def verdict(seed: int) -> tuple[str, str]:
    """One of "right", "unproven", "refused" and "wrong", with the details."""
    draft, parts, factor, values = draw(seed)
    optimum = max(values.values(), default=-INF)
    try:
        results = pyo.SolverFactory("mersp_bb").solve(draft.model, threads=1, time_limit=60)
    except MerspError as error:
        return "refused", f"{parts}: {error}"
    status = str(results.solver.termination_condition)
    details = f"{parts}: {status}, and the optimum is {optimum}"
    if status in ("infeasible", "unbounded"):
        return "right" if optimum == (INF if status == "unbounded" else -INF) else "wrong", details
    bound = (results.problem.upper_bound if factor > 0 else results.problem.lower_bound) / factor
    found = reachable = -INF
    if results.pool:
        found = pyo.value(draft.model.goal) / factor
        reachable = values.get(tuple(round(x.value) for x in draft.x), -INF)
    details += f", not {found} with the bound {bound}"
    if bound < optimum - ACCURACY or found > reachable + ACCURACY:
        return "wrong", details
    if status != "optimal":
        return "unproven", details
    return "right" if found >= optimum - ACCURACY else "wrong", details


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=5000, help="how many seeds")
    arguments = parser.parse_args()
    counts = Counter(dict.fromkeys(("right", "wrong", "unproven", "refused"), 0))
    for seed in range(arguments.first, arguments.first + arguments.count):
        outcome, details = verdict(seed)
        counts[outcome] += 1
        if outcome != "right":
            print(f"seed {seed} is {outcome}: {details}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
    raise SystemExit(counts["wrong"] > 0)


if __name__ == "__main__":
    main()
