"""The two semidefinite programs of the hNLP bound as CVXPY models, for MOSEK or Clarabel.

A conic solver's answer may be slightly infeasible, so each is scaled until Diag(d) >= C holds.
"""

import warnings
from functools import cache
from typing import Any

import numpy as np

from pyomo_mersp.bounds.hnlp.parameters import dominating
from pyomo_mersp.errors import MerspError, MissingExtraError
from pyomo_mersp.extras import require
from pyomo_mersp.problem.arrays import Floats, correlation, deviations, zero_eigenvalue


def least_trace_diagonal(matrix: Floats, route: str) -> Floats:
    """The d with Diag(d) >= matrix whose sum is least."""
    cp, variances = _cvxpy(), deviations(matrix) ** 2
    d = cp.Variable(len(matrix))
    goal = cp.Minimize(variances / variances.sum() @ d)
    problem = cp.Problem(goal, [cp.diag(d) >> correlation(matrix)])
    return dominating(variances * _solved(problem, d, route), matrix)


def least_volume_diagonal(matrix: Floats, route: str) -> Floats:
    """The d with Diag(d) >= matrix whose product is least.

    With matrix = F F' and w = 1 / d, the constraint is F' Diag(w) F <= I.
    """
    cp = _cvxpy()
    eigenvalues, vectors = np.linalg.eigh(correlation(matrix))
    kept = eigenvalues > zero_eigenvalue(len(matrix))
    factor = vectors[:, kept] * np.sqrt(eigenvalues[kept])
    w = cp.Variable(len(matrix))
    fits = factor.T @ cp.diag(w) @ factor << np.eye(kept.sum())
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(w))), [fits])
    return dominating(deviations(matrix) ** 2 / _solved(problem, w, route), matrix)


def solver_name(route: str) -> str:
    """CVXPY's name of the solver. The route "conic" takes MOSEK where it is licensed."""
    if route == "clarabel" or (route == "conic" and _mosek_obstacle()):
        require("clarabel", "conic", "The conic route")
        return "CLARABEL"
    if _mosek_obstacle():
        raise MissingExtraError(
            f"sdp='mosek' needs MOSEK and a licence for it, but {_mosek_obstacle()}. Use "
            "sdp='barrier' or sdp='clarabel', which need no licence."
        )
    return "MOSEK"


@cache
def _mosek_obstacle() -> str:
    try:
        import mosek
    except ImportError:
        return "the package 'mosek' is not installed"
    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error as error:
        return f"it has no usable licence ({error})"
    return ""


def _cvxpy() -> Any:
    return require("cvxpy", "conic", "The conic route")


def _solved(problem: Any, variable: Any, route: str) -> Floats:
    failure = f"The conic solver {solver_name(route)} failed. Use sdp='barrier'."
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=solver_name(route))
    except _cvxpy().SolverError as error:
        raise MerspError(failure) from error
    if variable.value is None or not (variable.value > 0).all():
        raise MerspError(failure)
    return np.asarray(variable.value, dtype=float)
