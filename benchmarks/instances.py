"""Benchmark instances as Pyomo models, and one timed solve."""

import csv
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from benchmarks.datasets import covariance, is_present
from pyomo_mersp import MERSP, MESP
from pyomo_mersp.data import matern_covariance


class Row(NamedTuple):
    """The first n variables are candidates and the next t are targets; t = 0 is a MESP."""

    data: str
    n: int
    t: int
    s: int

    @classmethod
    def from_table(cls, entry: dict[str, str]) -> "Row":
        return cls(entry["data"], int(entry["n"]), int(entry["t"]), int(entry["s"]))

    def __str__(self) -> str:
        return f"{self.data:<16}{self.n:>5}{self.t:>4}{self.s:>4}"

    @property
    def has_data(self) -> bool:
        return self.data == "matern" or is_present(self.data)

    def matrix(self) -> np.ndarray:
        order = self.n + self.t
        if self.data != "matern":
            return covariance(self.data)[:order, :order]
        points = np.random.default_rng(order).uniform(size=(order, 2))
        return matern_covariance(points, 0.3, nugget=0.05)

    def model(self, shuffle: int = 0) -> pyo.ConcreteModel:
        """A nonzero `shuffle` seeds a permutation of the candidates, which keeps the optimum."""
        index = np.arange(self.n + self.t)
        if shuffle:
            np.random.default_rng(shuffle).shuffle(index[: self.n])
        matrix, m = self.matrix()[np.ix_(index, index)], pyo.ConcreteModel()
        if self.t:
            m.sites = MERSP(covariance=matrix, targets=range(self.n, len(index)), size=self.s)
        else:
            m.sites = MESP(covariance=matrix, size=self.s)
        return m


ROW_HEADER = f"{'data':<16}{'n':>5}{'t':>4}{'s':>4}"


def reference_rows(groups: list[str] | None = None) -> list[dict[str, str]]:
    """Proven optima, and for some rows the complementary hNLP-Id root bounds with psi = 1."""
    with Path(__file__).with_name("reference.csv").open(newline="") as stream:
        return [e for e in csv.DictReader(stream) if groups is None or e["group"] in groups]


class Run(NamedTuple):
    value: float
    gap: float
    proven: bool
    nodes: int
    seconds: float


def solve(model: pyo.ConcreteModel, **options: Any) -> Run:
    """The whole call of the public interface is timed, on one thread unless told otherwise."""
    started = time.perf_counter()
    results = pyo.SolverFactory("mersp_bb").solve(model, options={"threads": 1, **options})
    seconds, value = time.perf_counter() - started, results.problem.lower_bound
    proven = pyo.check_optimal_termination(results)
    return Run(value, results.problem.upper_bound - value, proven, results.nodes, seconds)


def warm_up() -> None:
    """Load the compiled code, so that no row pays for it."""
    solve(Row("matern", 12, 2, 5).model())
