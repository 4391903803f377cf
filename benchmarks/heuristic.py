"""How soon the heuristic alone reaches each reference value, over permutations of the sites.

python -m benchmarks.heuristic
"""

import math
import statistics
import time

import pyomo.environ as pyo

from benchmarks.instances import ROW_HEADER, Row, reference_rows, warm_up
from pyomo_mersp.modeling.reading.reader import read_model
from pyomo_mersp.problem.program import Solution
from pyomo_mersp.search.single_block.heuristic import Heuristic
from pyomo_mersp.search.single_block.model import as_single_block

PERMUTATIONS = 10


class Best:
    """A Link that keeps the best objective, and stops at a target or a deadline."""

    def __init__(self, target: float, seconds: float) -> None:
        self.value, self.target, self.deadline = -math.inf, target, time.perf_counter() + seconds

    def incumbent(self) -> float:
        return self.value

    cutoff = incumbent

    def offer(self, solution: Solution) -> None:
        self.value = max(self.value, solution.objective)

    def should_stop(self) -> bool:
        return self.value >= self.target or time.perf_counter() > self.deadline


def best_found(
    model: pyo.ConcreteModel, effort: float, target: float = math.inf, seconds: float = math.inf
) -> float:
    reading, best = read_model(model), Best(target, seconds)
    if reading.contradiction is None:
        Heuristic(as_single_block(reading.program)).run(effort, best)
    return best.value


def main() -> None:
    warm_up()
    print(f"{ROW_HEADER}{'within 1 s':>12}{'median s':>10}{'slowest s':>11}")
    for entry in reference_rows():
        row, target, times = Row.from_table(entry), float(entry["value"]) - 1e-6, []
        for shuffle in range(PERMUTATIONS):
            model, started = row.model(shuffle), time.perf_counter()
            found = best_found(model, 1e3, target, 1.0) >= target
            times.append(time.perf_counter() - started if found else math.inf)
        found = f"{sum(map(math.isfinite, times))}/{PERMUTATIONS}"
        print(f"{row}{found:>12}{statistics.median(times):>10.3f}{max(times):>11.3f}", flush=True)


if __name__ == "__main__":
    main()
