"""A single-block program as the kernel sees it: find subsets whose goal exceeds a threshold."""

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.numerics.capped_simplex import largest_sum
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.conditioning import EPSILON, require_accuracy
from pyomo_mersp.search.explorer import FREE, IN, OUT, Link
from pyomo_mersp.search.single_block.matrices import prepared_matrices
from pyomo_mersp.search.single_block.model import SingleBlock

# An exact dependence adds more than this to an entropy that is computed with rounding errors.
SURELY_BELOW_UNBOUNDED = 15.0


def positions(state: bytes, value: int) -> Ints:
    return np.flatnonzero(np.frombuffer(state, np.int8) == value)


def with_state(state: bytes, changed: Ints | list[int], value: int) -> bytes:
    array = np.frombuffer(state, np.int8).copy()
    array[changed] = value
    return array.tobytes()


def offer(block: SingleBlock, subset: Ints, link: Link) -> None:
    """Pass on a feasible subset at its exact value. One that leads must be accurate."""
    solution = block.solution(subset)
    if solution is None:
        return
    if link.incumbent() < solution.objective:
        require_accuracy(block.instance, subset)
    link.offer(solution)


class Goal:
    """The goal is entropy + slopes @ x. Where the objective has no entropy, the threshold is
    the required entropy, and the objective is a last row whose limit tightens."""

    def __init__(self, block: SingleBlock) -> None:
        self.block = block
        allowed = np.flatnonzero(np.frombuffer(block.state, np.int8) != OUT)
        self.problem = prepared_matrices(block.instance, allowed)
        self._unusable = np.setdiff1d(np.arange(block.instance.n), self.problem.usable)
        # An unbounded subset must be found however much it costs, so Python applies the costs.
        self._hides_slopes = self.problem.regime == "degenerate" and bool(block.slopes.any())
        self.slopes = np.zeros(block.instance.n) if self._hides_slopes else block.slopes
        self._profit_scale = float(np.abs(block.profits).max(initial=0)) or 1.0
        self.rows, self.limits = self._all_rows()

    def sizes(self, state: bytes) -> range:
        sizes = self.block.sizes(state)
        return range(sizes.start, min(sizes.stop, self.problem.rank + 1))

    def root_state(self, one_solution: bool) -> bytes | None:
        """The model's fixings plus those that lose nothing; None where they contradict."""
        if any(self.block.state[j] == IN for j in self._unusable):
            return None
        state = self.without_unusable(self.block.state)
        return with_state(state, self._interchangeable_twins(), OUT) if one_solution else state

    def without_unusable(self, state: bytes) -> bytes:
        """The general search of an earlier release may have left them free in a checkpoint."""
        return with_state(state, np.intersect1d(positions(state, FREE), self._unusable), OUT)

    def threshold(self, cutoff: float, size: int) -> float:
        """Finite, so that multipliers can prove a node infeasible before any subset is known."""
        threshold = self.block.goal_to_beat(cutoff)
        if self._hides_slopes:
            most = threshold - largest_sum(self.block.slopes, size)
            threshold = min(most, SURELY_BELOW_UNBOUNDED) if self.block.weight else most
        elif not self.problem.criterion.exact:
            needed = threshold - largest_sum(self.block.slopes, size)
            threshold += self.block.instance.least_excess(needed, size)
        return max(threshold, self._lowest[size])

    def limits_at(self, cutoff: float) -> Floats:
        """The limits of the rows, of which the last may be the objective."""
        if self.block.weight:
            return self.limits
        return np.append(
            self.limits[:-1], min((self.block.constant - cutoff) / self._profit_scale, 1e30)
        )

    def to_goal(self, bound: float) -> float:
        if self.block.weight == 0 or self._hides_slopes:
            return math.inf
        return (bound - self.block.constant) / self.block.weight

    def to_objective(self, bound: float, state: bytes, size: int) -> float:
        """A bound on the objective, from a bound on the goal over the same subsets."""
        block = self.block
        if bound == -math.inf:
            return bound
        if block.weight == 0:
            return block.constant + best_linear(block.profits, state, size)
        return math.inf if self._hides_slopes else block.weight * bound + block.constant

    @cached_property
    def _lowest(self) -> Floats:
        """For each size, a value below every feasible subset's goal."""
        problem, n = self.problem, self.block.instance.n
        terms = np.sort(self.slopes + problem.offsets)
        linear = np.concatenate([[0], np.cumsum(terms - 1e-9 * np.abs(terms))]) - 1
        if problem.criterion.conditional:
            return linear
        # No eigenvalue of a feasible first[S,S] is below e^-31, and Hadamard bounds the second.
        return linear - np.arange(n + 1) * (31 + math.log(problem.second.diagonal().max(initial=1)))

    def _all_rows(self) -> tuple[csr_array, Floats]:
        block, n = self.block, self.block.instance.n
        extra = [np.isin(np.arange(n), group) * 1.0 for group in self.problem.twins]
        limits = [1 + 1e-9] * len(extra)
        if block.weight == 0:
            extra.append(-block.profits / self._profit_scale)
            limits.append(1e30)
        if not extra:
            return block.rows, block.limits
        rows = csr_array(vstack([block.rows, csr_array(np.array(extra))]))
        return rows, np.concatenate([block.limits, limits])

    def _interchangeable_twins(self) -> list[int]:
        """Duplicates that the model cannot tell from an earlier one."""
        block, spare = self.block, []
        worth = np.column_stack([block.profits, block.slopes, block.instance.normalised[2]])
        for group in self.problem.twins if not self.problem.criterion.unrelated else ():
            seen: dict[tuple[bytes, bytes], int] = {}
            for j in (int(j) for j in group if block.state[j] == FREE):
                role = (worth[j].tobytes(), block.rows[:, [j]].toarray().tobytes())
                earlier = seen.setdefault(role, j)
                if earlier != j and self._are_copies(earlier, j):
                    spare.append(j)
        return spare

    def _are_copies(self, i: int, j: int) -> bool:
        """A correlation that rounds to 1 still lets those with a third variable differ by 1e-7."""
        first, second, _ = self.block.instance.normalised
        pair = (first, second) if self.problem.criterion.conditional else (first,)
        return all(np.abs(m[i] - np.sign(first[i, j]) * m[j]).max() <= 8 * EPSILON for m in pair)


def best_linear(slopes: Floats, state: bytes, size: int) -> float:
    chosen = positions(state, IN)
    return Plane(0.0, slopes).given(chosen, positions(state, FREE)).maximum(size - len(chosen))
