"""HiGHS, set up with tight tolerances and made to stop on request."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mersp.errors import MerspError, UnsupportedModelError
from pyomo_mersp.extras import require
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Bools, Floats

OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 1e-9,
}


class Rows(NamedTuple):
    """lower <= matrix @ v <= upper."""

    matrix: sparse.csr_array
    lower: Floats
    upper: Floats

    def subset(self, which: Bools) -> "Rows":
        index = np.flatnonzero(which)
        return Rows(self.matrix[index], self.lower[index], self.upper[index])


class Stopped(Exception):
    """The run was told to end in the middle of a node, which therefore stays open."""


class SubsolverError(MerspError):
    """HiGHS or IPOPT failed on a subproblem that the proof cannot do without."""


def import_highs() -> Any:
    purpose = (
        "Solving a model that has several entropy blocks, further variables or nonlinear terms"
    )
    return require("highspy", "highs", purpose)


def new_solver(
    objective: Floats, lower: Floats, upper: Floats, rows: Rows, integer: Bools | None = None
) -> Any:
    """A Highs object that maximises `objective`, by minimising its negative."""
    highspy = import_highs()
    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = rows.matrix.shape
    model.col_cost_, model.col_lower_, model.col_upper_ = -objective, lower, upper
    model.row_lower_, model.row_upper_ = rows.lower, rows.upper
    model.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    model.a_matrix_.start_ = rows.matrix.indptr
    model.a_matrix_.index_ = rows.matrix.indices
    model.a_matrix_.value_ = rows.matrix.data
    if integer is not None:
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        model.integrality_ = [kinds[flag] for flag in integer.tolist()]
    solver = highspy.Highs()
    for name, value in OPTIONS.items():
        solver.setOptionValue(name, value)
    if solver.passModel(model) == highspy.HighsStatus.kError:
        raise UnsupportedModelError(
            "HiGHS refuses the linear part of the model. Look for a coefficient of 1e15 or more, "
            "or a bound of 1e20 or more, and rescale it."
        )
    return solver


def run(solver: Any) -> str:
    """Solve, and return the status as HiGHS names it, such as "kOptimal"."""
    solver.run()
    return str(solver.getModelStatus().name)


def run_in_steps(solver: Any, should_stop: Stop) -> str:
    """Run the simplex method, looking up every tenth of a second. It resumes from its basis."""
    step = 0.1
    while True:
        solver.setOptionValue("time_limit", solver.getRunTime() + step)
        status = run(solver)
        if status != "kTimeLimit":
            return status
        if should_stop():
            raise Stopped
        if solver.getInfo().simplex_iteration_count < 100:  # the step went on setting up
            step *= 2


def column_values(solver: Any) -> Floats:
    return np.array(solver.getSolution().col_value)
