"""The way into the compiled ascent, for a pair that is small enough to decompose."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pyomo_mersp.bounds.descent import Descent
from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.bounds.rank import memory
from pyomo_mersp.bounds.rank.ascent import ascend
from pyomo_mersp.numerics.jit.compilation import EntryPoint, make_ready
from pyomo_mersp.numerics.jit.simd import LANES
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.pair import backward_error

COLD_SWEEPS, WARM_SWEEPS = 30, 4
CUBES_PER_CALL = 2e6  # m^3 for each evaluation: about 5 ms between two looks at the clock


class Problem(NamedTuple):
    """ldet first[S,S] - ldet second[S,S] + linear(S), over |S| = size with rows(S) <= limits."""

    first: Floats
    second: Floats
    linear: Floats
    size: int
    rows: Floats
    limits: Floats
    is_diagonal: bool  # second


class Iterate(NamedTuple):
    x: Floats
    psi: float
    multipliers: Floats
    factor: Floats | None = None  # from which D follows


def prepare() -> float:
    return make_ready(ascend)


class Run:
    """What the rank and the block bound share: the problem in memory, and the calls that climb."""

    def __init__(self, entry: EntryPoint, arrays: Any, problem: Problem, start: Iterate) -> None:
        m, count = len(problem.first), len(problem.limits)
        self._entry, self._arrays = entry, arrays
        self._scale = scale = problem.second.diagonal() ** -0.5
        vectors, matrices, error = arrays.vectors, arrays.matrices, backward_error(m)
        units = np.multiply.outer(scale, scale)
        np.multiply(problem.first, units, out=matrices[memory.FIRST])
        np.multiply(problem.second, units, out=matrices[memory.SECOND])
        diagonals = matrices.reshape(len(matrices), -1)[:, :: m + 1]
        diagonals[memory.FIRST] *= 1 + error
        diagonals[memory.SECOND] -= error
        vectors[memory.POINT], vectors[memory.LINEAR] = start.x, problem.linear
        arrays.rows[:count], arrays.limits[:count] = problem.rows, problem.limits
        arrays.multipliers[:count] = start.multipliers
        self.control = control = arrays.control[0]
        control["m"], control["size"], control["rows"] = m, problem.size, count
        control["error"], control["psi"], control["bound"] = error, start.psi, math.inf
        control["pace"], control["psi_pace"], control["shrinkage"] = 1.0, 0.5, 0.01

    def run(
        self,
        descent: Descent,
        tolerance: float,
        steps: int,
        target: float = math.nan,
        impatience: float = 0.0,
    ) -> bool:
        """Go on until so many steps in all, or until the duality gap is within `tolerance`, or
        within `impatience` times the height above `target`. False unless an evaluation is there."""
        control, sound = self.control, False
        control["tolerance"], control["done"] = tolerance, False
        control["target"], control["impatience"] = target, impatience
        per_call = max(1, int(CUBES_PER_CALL / len(self._scale) ** 3))
        before = done = int(control["evaluations"])
        while done <= steps and not descent.is_stopped():
            sound = bool(self._entry(self._arrays, min(done + per_call, steps + 1)))
            done = int(control["evaluations"])
            if control["done"] or not sound:
                break
        descent.iterations += max(done, 1) - max(before, 1)
        descent.factorisations += done - before
        return sound


class Ascent(Run):
    """With `minorant`, which the caller has proven, D is those shares of the diagonal of second
    and psi stays as it is. Otherwise both are optimised."""

    def __init__(self, problem: Problem, start: Iterate, minorant: Floats | None = None) -> None:
        m = len(problem.first)
        super().__init__(ascend, memory.allocate(m, len(problem.limits)), problem, start)
        control, vectors = self.control, self._arrays.vectors
        vectors[memory.MINORANT] = 1 - 2 * control["error"] if minorant is None else minorant
        self._factor = vectors[memory.FACTOR :].reshape(m, LANES)
        self._factor[:] = random_factor(m, LANES) if start.factor is None else start.factor
        control["is_fixed"], control["is_diagonal"] = minorant is not None, problem.is_diagonal
        control["sweeps"] = COLD_SWEEPS if start.factor is None else WARM_SWEEPS

    def minorant(self) -> Floats | None:
        """In place of a run: a proven D for the starting point, as shares of the diagonal."""
        return self._arrays.vectors[memory.MINORANT] if ascend(self._arrays, 0) else None

    @property
    def plane(self) -> Plane:
        """The best one. Its intercept is infinite before the first evaluation."""
        intercept = float(self.control["intercept"]) if self.control["evaluations"] else math.inf
        return Plane(intercept, self._arrays.vectors[memory.SLOPES])

    @property
    def iterate(self) -> Iterate:
        arrays = self._arrays
        x = arrays.vectors[memory.POINT]
        return Iterate(x, float(self.control["psi"]), arrays.multipliers, self._factor)

    def spectrum(self) -> tuple[Floats, Floats]:
        """At the last point: the raised eigenvalues, and a row for each eigenvector."""
        vectors = self._arrays.vectors
        back = self._scale * vectors[memory.POINT] / np.sqrt(vectors[memory.MINORANT])
        return vectors[memory.EIGENVALUES], self._arrays.matrices[memory.DIRECTIONS] * back


@lru_cache(maxsize=16)
def random_factor(m: int, rank: int) -> Floats:
    return np.random.default_rng(0).normal(size=(m, rank)) / 10
