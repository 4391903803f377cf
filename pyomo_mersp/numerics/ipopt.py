"""A bridge to IPOPT through cyipopt, with exact sparse derivatives.

IPOPT sees a scaled model. Everything passes in and out in the caller's units.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import numpy as np

from pyomo_mersp.errors import OptionError
from pyomo_mersp.extras import require
from pyomo_mersp.numerics.scaling import column_units, typical_size, unless_ordinary
from pyomo_mersp.numerics.stopping import Stop, never
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.smooth import Derivatives, SmoothSum

Status = Literal[
    "optimal", "infeasible", "unbounded", "iteration_limit", "time_limit", "stopped", "error"
]
STATUSES: dict[int, Status] = {
    0: "optimal",
    1: "optimal",  # to IPOPT's "acceptable" tolerances
    2: "infeasible",
    4: "unbounded",
    5: "stopped",
    -1: "iteration_limit",
    -4: "time_limit",
    -5: "time_limit",
}
DEFAULT_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-6,
    "nlp_scaling_method": "none",  # its own goes by the slopes at the start, which may be an edge
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0.0,  # relaxations are concave, and defined, only inside the bounds
}
FARTHEST = 1e18  # IPOPT takes a side of 1e19 for none
RESCALINGS = 2
MISJUDGED = 2.0**10  # a size that is out by this factor at the solution
NOT_ATTAINED = "The objective keeps improving, and may have no optimum. Give the variables bounds."


class Row(NamedTuple):
    """lower <= body <= upper, where either may be infinite."""

    body: SmoothSum
    lower: float
    upper: float


class Nlp(NamedTuple):
    """Maximise `objective` subject to `rows`. A column with equal bounds is fixed."""

    objective: SmoothSum
    rows: Sequence[Row]
    lower: Floats
    upper: Floats

    def units(self) -> Floats:
        """The typical size of each column."""
        linear = [row for row in self.rows if not row.body.terms]
        matrix = _linear_parts([row.body for row in linear], len(self.lower)).tocsr()
        sides = np.array([row[1:] for row in linear], float).reshape(-1, 2).T
        sides -= [row.body.constant for row in linear]
        curved = [row for row in self.rows if row.body.terms]
        natural = np.zeros(len(self.lower), dtype=bool)
        bounds = self.lower, self.upper
        return column_units(matrix, (sides[0], sides[1]), bounds, natural, self.objective, curved)


class NlpResult(NamedTuple):
    """A status says only what IPOPT found locally. `x` is the last iterate, whatever the status.

    A multiplier is the rise of the maximum per unit rise of the row's or column's active bound.
    """

    status: Status
    message: str
    x: Floats
    objective: float
    row_multipliers: Floats
    column_multipliers: Floats
    iterations: int


class Iteration(NamedTuple):
    number: int
    objective: float
    primal_infeasibility: float
    dual_infeasibility: float


def cyipopt() -> Any:
    return require("cyipopt", "ipopt", "Solving with IPOPT")


def maximise(
    nlp: Nlp,
    start: Floats,
    options: Mapping[str, Any] | None = None,
    should_stop: Stop = never,
    observe: Callable[[Iteration], None] | None = None,
    units: Floats | None = None,
) -> NlpResult:
    """Run IPOPT silently. `options` are IPOPT's own; `should_stop` is asked every iteration."""
    callbacks = _Callbacks(nlp, should_stop, observe)
    start, options = np.clip(start, nlp.lower, nlp.upper), {**DEFAULT_OPTIONS, **(options or {})}
    with np.errstate(all="ignore"):
        callbacks.rescale(nlp.units() if units is None else units, start)
        result = _run(callbacks, start, options)
        # IPOPT's tolerances mean little if the sizes were far from those at the solution.
        for count in range((RESCALINGS + 1) * (result.status == "optimal")):
            units, sizes = callbacks.units, callbacks.sizes
            outgrown = (abs(result.x) > MISJUDGED * units) & callbacks.curved
            callbacks.rescale(np.where(outgrown, unless_ordinary(abs(result.x)), units), result.x)
            changes = np.maximum(sizes / callbacks.sizes, callbacks.sizes / sizes)
            if not outgrown.any() and changes.max() <= MISJUDGED:
                break
            again = _run(callbacks, result.x, options)
            if again.status == "stopped":
                return result._replace(status="stopped", message=again.message)
            if not again.objective > result.objective or again.status == "infeasible":
                break
            if again.status != "optimal" or count == RESCALINGS:
                return result._replace(status="iteration_limit", message=NOT_ATTAINED)
            result = again._replace(iterations=result.iterations + again.iterations)
    return result


def _run(callbacks: "_Callbacks", start: Floats, options: Mapping[str, Any]) -> NlpResult:
    nlp, units, sizes = callbacks.nlp, callbacks.units, callbacks.sizes
    lower, upper = np.array([row[1:] for row in nlp.rows]).reshape(-1, 2).T
    # With no more free columns than equalities, redundant ones included, IPOPT would look for a
    # feasible point and ignore the objective. So it gets idle columns.
    fixed = nlp.lower == nlp.upper
    idle = np.ones(max(0, 1 + (lower == upper).sum() - (~fixed).sum()))
    problem = cyipopt().Problem(
        n=len(start) + len(idle),
        m=len(nlp.rows),
        problem_obj=callbacks,
        lb=np.append(nlp.lower / units, -idle),
        ub=np.append(nlp.upper / units, idle),
        cl=lower / sizes[1:],
        cu=upper / sizes[1:],
    )
    for name, setting in options.items():
        _add_option(problem, name, setting)
    scaled, info = problem.solve(np.append(start / units, 0 * idle))
    x, prices = scaled[: len(start)] * units, info["mult_g"] * sizes[0] / sizes[1:]
    reduced = (info["mult_x_U"] - info["mult_x_L"])[: len(start)] * sizes[0] / units
    if fixed.any():  # IPOPT was given no slopes in these columns
        slopes = callbacks.slopes(x) * np.append(1.0, prices)[callbacks.rows]
        reduced[fixed] = -np.bincount(callbacks.columns, slopes, len(x))[fixed]
    status, message = STATUSES.get(info["status"], "error"), info["status_msg"].decode()
    objective = nlp.objective.value(x)
    return NlpResult(status, message, x, objective, prices, reduced, callbacks.iterations)


def _add_option(problem: Any, name: str, setting: Any) -> None:
    for spelling in _spellings(setting):
        with suppress(TypeError):
            problem.add_option(name, spelling)
            return
    raise OptionError(
        f"IPOPT does not accept the option {name}={setting!r}. Check its name and its range in "
        "IPOPT's list of options."
    )


def _spellings(setting: Any) -> list[Any]:
    """cyipopt wants an option's exact type, and `pyomo solve` passes numbers as text."""
    try:
        number = float(setting)
    except (TypeError, ValueError):
        return [setting]
    if not number.is_integer() or abs(number) >= 2**31:
        return [number]
    # IPOPT prints a complaint about a wrong type, so the one given goes first.
    return [number, int(number)] if isinstance(setting, float) else [int(number), number]


class _Callbacks:
    """What cyipopt calls. IPOPT minimises, so it sees the negated objective.

    A position may occur twice in a sparsity pattern: IPOPT adds the entries.
    """

    def __init__(
        self, nlp: Nlp, should_stop: Stop, observe: Callable[[Iteration], None] | None
    ) -> None:
        self.nlp, self.should_stop, self.observe, self.iterations = nlp, should_stop, observe, 0
        # Row 0 is the objective.
        bodies = [nlp.objective.times(-1.0), *(row.body for row in nlp.rows)]
        self.constants = np.array([body.constant for body in bodies])
        self.terms = [(i, term) for i, body in enumerate(bodies) for term in body.terms]
        self.triangles = [np.tril_indices(len(term.columns)) for _, term in self.terms]
        self.free = nlp.lower < nlp.upper
        sides = abs(np.array([row[1:] for row in nlp.rows], float).reshape(-1, 2))
        self._sides = np.where(np.isinf(sides), 0.0, sides).max(axis=1)
        self.curved = np.isin(
            np.arange(len(nlp.lower)), _joined([t.columns for _, t in self.terms])
        )
        linear = _linear_parts(bodies, len(nlp.lower))
        self.coefficients, self.linear = linear.data, linear.tocsr()
        self.rows = _joined([linear.row, *(np.full(len(t.columns), i) for i, t in self.terms)])
        self.columns = _joined([linear.col, *(term.columns for _, term in self.terms)])
        self.units, self.sizes = np.ones(len(nlp.lower)), np.ones(len(bodies))
        self._point, self._order = b"", -1
        self._parts: list[Derivatives] = []

    def rescale(self, units: Floats, near: Floats) -> None:
        """Size the rows by their slopes a step inside, as `near` may be a peak or an edge."""
        low, high = (
            np.maximum(self.nlp.lower, near - units),
            np.minimum(self.nlp.upper, near + units),
        )
        for share in 1.0, 0.03, 0.0:
            slopes = self.slopes(near + share * (low + 0.618 * (high - low) - near))
            terms = np.where(self.free[self.columns], abs(slopes), 0.0) * units[self.columns]
            if np.isfinite(terms).all():
                break
        terms, sizes = np.where(np.isfinite(terms), terms, 0.0), np.zeros(len(self.sizes))
        np.maximum.at(sizes, self.rows, terms)
        sizes[1:] = np.maximum(sizes[1:], self._sides / FARTHEST)
        sizes[0] = typical_size(terms[self.rows == 0])
        self.units, self.sizes = units, unless_ordinary(sizes)

    def slopes(self, x: Floats) -> Floats:
        """In the caller's units, and NaN where they are undefined."""
        gradients = [
            part.gradient if np.isfinite(part.value) else np.full(len(term.columns), np.nan)
            for (_, term), part in zip(self.terms, self._evaluated(x, 1), strict=True)
        ]
        return np.concatenate([self.coefficients, *gradients])

    def objective(self, x: Floats) -> float:
        return float(self._values(x)[0])

    def constraints(self, x: Floats) -> Floats:
        return self._values(x)[1:]

    def gradient(self, x: Floats) -> Floats:
        own = self.rows == 0
        return np.bincount(self.columns[own], self._slopes(x)[own], len(x)).astype(float)

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self.rows[self.rows > 0] - 1, self.columns[self.rows > 0]

    def jacobian(self, x: Floats) -> Floats:
        return self._slopes(x)[self.rows > 0]

    def hessianstructure(self) -> tuple[Ints, Ints]:
        pairs = list(zip(self.terms, self.triangles, strict=True))
        first = _joined([term.columns[triangle[0]] for (_, term), triangle in pairs])
        second = _joined([term.columns[triangle[1]] for (_, term), triangle in pairs])
        return np.maximum(first, second), np.minimum(first, second)

    def hessian(self, x: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        weights, entries = np.append(objective_factor, multipliers) / self.sizes, [np.empty(0)]
        parts = self._evaluated(self._unscaled(x), 2)
        _finite(np.array([part.value for part in parts]))
        for (row, term), part, triangle in zip(self.terms, parts, self.triangles, strict=True):
            units = (self.units * self.free)[term.columns]
            factors = np.outer(units, units)
            entries.append(weights[row] * np.where(factors, factors * part.hessian, 0.0)[triangle])
        return _finite(np.concatenate(entries))

    def intermediate(self, _mode: int, number: int, *progress: float) -> bool:
        self.iterations = number
        if self.observe:
            self.observe(Iteration(number, -progress[0] * self.sizes[0], progress[1], progress[2]))
        return not self.should_stop()

    def _unscaled(self, x: Floats) -> Floats:
        return x[: len(self.units)] * self.units

    def _values(self, x: Floats) -> Floats:
        x = self._unscaled(x)
        values = self.constants + self.linear @ x
        for (row, _), part in zip(self.terms, self._evaluated(x, 0), strict=True):
            values[row] += part.value
        return _finite(values / self.sizes)

    def _slopes(self, x: Floats) -> Floats:
        slopes = np.where(self.free[self.columns], self.slopes(self._unscaled(x)), 0.0)
        return _finite(slopes * self.units[self.columns] / self.sizes[self.rows])

    def _evaluated(self, x: Floats, order: int) -> list[Derivatives]:
        if x.tobytes() != self._point or order > self._order:
            self._parts = [term.at(x, order) for _, term in self.terms]
            self._point, self._order = x.tobytes(), order
        return self._parts


def _linear_parts(bodies: Sequence[SmoothSum], width: int) -> Any:
    from scipy.sparse import coo_array

    rows = _joined([np.full(len(body.linear), i) for i, body in enumerate(bodies)])
    columns = _joined([list(body.linear) for body in bodies])
    coefficients = np.array([c for body in bodies for c in body.linear.values()], float)
    return coo_array((coefficients, (rows, columns)), shape=(len(bodies), width))


def _joined(parts: Sequence[Any]) -> Ints:
    return np.concatenate([np.empty(0), *parts]).astype(np.int64)


def _finite(numbers: Floats) -> Floats:
    if not np.isfinite(numbers).all():
        raise cyipopt().CyIpoptEvaluationError  # IPOPT then shortens its step
    return numbers
