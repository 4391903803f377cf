"""Proving by linear programming that the constraints leave no subset.

Propagation sees one row at a time, and multipliers need a solution to beat. So a search that has
found none could otherwise try every subset of a model whose rows contradict each other.
"""

import warnings

import numpy as np
from scipy.sparse import csr_array, hstack

from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.search.explorer import ANY_SIZE, IN, OUT, Subproblem
from pyomo_mersp.search.single_block.goal import best_linear
from pyomo_mersp.search.single_block.model import SingleBlock

# In nominal seconds. Most searches end, or find a solution, before importing the solver would pay.
EFFORT_BEFORE_FIRST_TRY = 0.05
SHARE_FOR_FAILURES = 0.05
LONGEST_SOLVE = 0.4  # in real seconds, so that the search can still be stopped


class FeasibilityCheck:
    def __init__(self, block: SingleBlock) -> None:
        self._block = block
        self._next_try = EFFORT_BEFORE_FIRST_TRY
        self._weights = np.zeros(len(block.limits))

    def rules_out(self, subproblem: Subproblem, effort: float) -> bool:
        """Whether the subproblem is proven infeasible, after so much effort in all."""
        block = self._block
        if len(block.limits) < 2 or subproblem.size == ANY_SIZE:
            return False
        if subproblem.size not in block.sizes(subproblem.state):
            return True
        if self._contradicts(self._weights, subproblem):
            return True
        if effort < self._next_try:
            return False
        weights = self._row_weights(subproblem)
        if self._contradicts(weights, subproblem):
            self._weights = weights
            return True
        self._next_try += (3e-3 + 5e-6 * block.rows.nnz) / SHARE_FOR_FAILURES
        return False

    def _contradicts(self, weights: Floats, subproblem: Subproblem) -> bool:
        """Whether no subset meets this sum of the rows. The proof does not rest on the solver."""
        if not weights.any():
            return False
        block = self._block
        least = -best_linear(-(block.rows.T @ weights), subproblem.state, subproblem.size)
        rounding = 1e-12 * float(weights @ (np.diff(block.rows.indptr) + np.abs(block.limits)))
        return bool(least > weights @ block.limits + rounding)

    def _row_weights(self, subproblem: Subproblem) -> Floats:
        """The multipliers that come with minimising the largest violation."""
        from scipy.optimize import linprog

        # SciPy passes an option that it does not know on to HiGHS, and says so.
        warnings.filterwarnings("ignore", "Unrecognized options detected: {'threads'")
        rows, limits = self._block.rows, self._block.limits
        state = np.frombuffer(subproblem.state, np.int8)
        violation = np.append(np.zeros(len(state)), 1)
        answer = linprog(
            violation,
            A_ub=hstack([rows, csr_array(-np.ones((len(limits), 1)))]),
            b_ub=limits,
            A_eq=[1 - violation],
            b_eq=[subproblem.size],
            bounds=np.column_stack([np.append(state == IN, 0), np.append(state != OUT, np.inf)]),
            options={"time_limit": LONGEST_SOLVE, "threads": 1},
        )
        return (-answer.ineqlin.marginals).clip(min=0) if answer.success else np.zeros(len(limits))
