"""HiGHS on one thread, given a scaled model and made to stop on request.

Everything passes in and out in the caller's units. Nothing that comes out is checked here.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mersp.errors import UnsupportedModelError
from pyomo_mersp.extras import require
from pyomo_mersp.numerics.scaling import entry_rows, row_sizes, typical_size
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Bools, Floats, Ints

OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "mip_rel_gap": 0.0,
}
DUAL_SIMPLEX, PRIMAL_SIMPLEX = 1, 4
LEAST_MULTIPLIER = 1e-14  # relative to the largest
FARTHEST = 1e19  # HiGHS takes 1e20 for infinity, and refuses it as a lower bound


class Rows(NamedTuple):
    """lower <= matrix @ v <= upper."""

    matrix: sparse.csr_array
    lower: Floats
    upper: Floats

    def subset(self, which: Bools) -> "Rows":
        if which.all():
            return self._replace()
        index = np.flatnonzero(which)
        return Rows(self.matrix[index], self.lower[index], self.upper[index])

    # SciPy's stacking takes longer than HiGHS needs for a small model.
    def joined(self, other: "Rows") -> "Rows":
        """These rows and then the others, which may have more columns."""
        one, two = self.matrix, other.matrix
        starts = np.append(one.indptr, one.indptr[-1] + two.indptr[1:])
        entries = np.append(one.data, two.data), np.append(one.indices, two.indices), starts
        matrix = sparse.csr_array(entries, (len(starts) - 1, two.shape[1]))
        return Rows(matrix, np.append(self.lower, other.lower), np.append(self.upper, other.upper))

    def extended(self, columns: Ints | int, coefficients: Floats | float, width: int) -> "Rows":
        """Each row with one more entry, in a new column."""
        matrix, ends = self.matrix, self.matrix.indptr[1:]
        data, indices = (
            np.insert(matrix.data, ends, coefficients),
            np.insert(matrix.indices, ends, columns),
        )
        starts = matrix.indptr + np.arange(len(ends) + 1)
        return self._replace(matrix=sparse.csr_array((data, indices, starts), (len(ends), width)))

    def term_sizes(self, point: Floats) -> Floats:
        """The sum of the absolute values of each row's terms."""
        terms = abs(self.matrix.data * point[self.matrix.indices])
        return np.bincount(entry_rows(self.matrix), terms, len(self.lower)).astype(float)


class LinearModel(NamedTuple):
    """Maximise objective @ v. `units` are the columns' typical sizes, and 1 for integers."""

    objective: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    rows: Rows
    units: Floats

    def widened(
        self, objective: Floats, lower: Floats, upper: Floats, units: Floats
    ) -> "LinearModel":
        """With further continuous columns, which only rows that are joined later can hold."""
        return LinearModel(
            np.append(self.objective, objective),
            np.append(self.lower, lower),
            np.append(self.upper, upper),
            np.pad(self.integer, (0, len(units))),
            self.rows,
            np.append(self.units, units),
        )


class Answer(NamedTuple):
    status: str  # as HiGHS names it, such as "kOptimal"
    point: Floats | None = None
    # Positive on upper sides. Without a point, they are meant to show that there is none.
    multipliers: Floats | None = None


class Stopped(Exception):
    """The run was told to end in the middle of a node, which therefore stays open."""


def import_highs() -> Any:
    purpose = (
        "Solving a model that has several entropy blocks, further variables or nonlinear terms"
    )
    return require("highspy", "highs", purpose)


class Highs:
    """One model, whose basis is kept between solves. For one thread at a time."""

    def __init__(self, model: LinearModel, objective_size: float | None = None) -> None:
        highspy, matrix = import_highs(), model.rows.matrix
        self._units, self._integer = model.units, model.integer
        self._box = model.lower, model.upper
        self._row_sizes = row_sizes(matrix, model.units, model.integer)
        costs = model.objective * model.units
        self.objective_size = objective_size or typical_size(costs)
        scaled = highspy.HighsLp()
        scaled.num_row_, scaled.num_col_ = matrix.shape
        scaled.col_cost_ = -costs / self.objective_size
        scaled.col_lower_, scaled.col_upper_ = _ranges(model.lower, model.upper, model.units)
        scaled.row_lower_, scaled.row_upper_ = _ranges(*model.rows[1:], self._row_sizes)
        scaled.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        scaled.a_matrix_.start_, scaled.a_matrix_.index_ = matrix.indptr, matrix.indices
        scaled.a_matrix_.value_ = (
            matrix.data * model.units[matrix.indices] / self._row_sizes[entry_rows(matrix)]
        )
        self._solver = highspy.Highs()
        self._set(**OPTIONS, presolve="off")  # which keeps the basis and the rays
        if self._solver.passModel(scaled) == highspy.HighsStatus.kError:
            raise UnsupportedModelError(
                "HiGHS refuses the linear part of the model. Look for a coefficient or a bound "
                "that is near the largest floating-point number, and rescale it."
            )

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        changed = np.flatnonzero((lower != self._box[0]) | (upper != self._box[1]))
        scaled = _ranges(lower[changed], upper[changed], self._units[changed])
        self._solver.changeColsBounds(len(changed), changed, *scaled)
        self._box = lower.copy(), upper.copy()

    def add_row(self, columns: Ints, coefficients: Floats, upper: float) -> bool:
        """Add coefficients @ v[columns] <= upper, unless it is out of HiGHS's range."""
        terms = coefficients * self._units[columns]
        continuous = abs(terms[~self._integer[columns]]).max(initial=0)
        size = typical_size(np.array([continuous, abs(terms).max(initial=0)]))
        if not (np.isfinite(terms).all() and abs(upper) < 1e15 * size):
            return False
        self._solver.addRow(-np.inf, upper / size, len(columns), columns, terms / size)
        self._row_sizes = np.append(self._row_sizes, size)
        return True

    def free_row(self, row: int) -> None:
        self._solver.changeRowBounds(row, -np.inf, np.inf)

    def delete_rows(self, rows: Ints) -> None:
        self._solver.deleteRows(len(rows), rows)
        self._row_sizes = np.delete(self._row_sizes, rows)

    def take_basis(self, other: "Highs") -> None:
        self._solver.setBasis(other._solver.getBasis())

    def solve(self, should_stop: Stop) -> Answer:
        """Solve the linear relaxation."""
        solver, status = self._solver, self._run_in_steps(should_stop)
        # The dual method sometimes ends an unbounded LP with the status "unknown".
        for strategy in DUAL_SIMPLEX, PRIMAL_SIMPLEX:
            if status not in ("kOptimal", "kInfeasible", "kUnbounded"):
                solver.clearSolver()
                self._set(simplex_strategy=strategy)
                status = self._run_in_steps(should_stop)
                self._set(simplex_strategy=DUAL_SIMPLEX)
        if status == "kOptimal":
            solution = solver.getSolution()
            multipliers = self.objective_size * self._unscaled(np.array(solution.row_dual))
            return Answer(status, self._units * solution.col_value, multipliers)
        if status == "kInfeasible" and solver.getDualRayExist()[1]:
            ray = solver.getDualRay()[2]
            if abs(ray).max(initial=0) > 0:
                return Answer(status, None, self._unscaled(ray / abs(ray).max()))
        return Answer(status)

    def solve_integer(
        self, cutoff: float, gap: float, should_stop: Stop, nodes: int | None = None
    ) -> tuple[Floats | None, float]:
        """The best point found, and what HiGHS claims that no point exceeds."""

        def interrupt(event: Any) -> None:
            if should_stop():
                event.interrupt()
            elif event.data_out.mip_node_count > 0:
                self._set(time_limit=np.inf)

        solver, columns = self._solver, np.flatnonzero(self._integer)
        solver.changeColsIntegrality(len(columns), columns, np.ones(len(columns), dtype=np.uint8))
        solver.cbMipInterrupt.subscribe(interrupt)
        self._set(objective_bound=-cutoff / self.objective_size, presolve="choose")
        self._set(mip_abs_gap=gap / self.objective_size, mip_max_nodes=nodes or 2**31 - 1)
        # At its root HiGHS calls back only between LPs, which may be long. So until it branches
        # it has a time limit, and is started again with twice as long.
        status, seconds = "kTimeLimit", 1.0
        while status == "kTimeLimit" and not should_stop():
            solver.clearSolver()
            self._set(time_limit=seconds)
            status, seconds = self._run(), 2 * seconds
        point, info = None, solver.getInfo()
        if info.primal_solution_status == 2:
            point = self._units * solver.getSolution().col_value
        if status in ("kInfeasible", "kObjectiveBound"):
            return point, cutoff
        finished = status == "kOptimal"
        return point, -info.mip_dual_bound * self.objective_size if finished else np.inf

    def _unscaled(self, duals: Floats) -> Floats:
        duals[abs(duals) < LEAST_MULTIPLIER * abs(duals).max(initial=1)] = 0.0
        return -duals / self._row_sizes

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            self._solver.setOptionValue(name, value)

    def _run(self) -> str:
        # HiGHS keeps a scheduler for each calling thread, and refuses to run with another number
        # of threads than that has. So the user's is put away, and ours is not left in the way.
        self._solver.resetGlobalScheduler(True)
        try:
            self._solver.run()
        finally:
            self._solver.resetGlobalScheduler(True)
        return str(self._solver.getModelStatus().name)

    def _run_in_steps(self, should_stop: Stop) -> str:
        """Run the simplex method, looking up every tenth of a second. It resumes from its basis."""
        step = 0.1
        while True:
            self._set(time_limit=self._solver.getRunTime() + step)
            status = self._run()
            if status != "kTimeLimit":
                return status
            if should_stop():
                raise Stopped
            if self._solver.getInfo().simplex_iteration_count < 100:  # it went on setting up
                step *= 2


def _ranges(lower: Floats, upper: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    return np.minimum(lower / sizes, FARTHEST), np.maximum(upper / sizes, -FARTHEST)
