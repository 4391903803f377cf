"""A bridge to IPOPT through cyipopt, with exact sparse derivatives."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import numpy as np

from pyomo_mersp.errors import OptionError
from pyomo_mersp.extras import require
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
    6: "optimal",  # a square problem's one feasible point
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
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0.0,  # relaxations are concave, and defined, only inside the bounds
}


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
) -> NlpResult:
    """Run IPOPT silently. `options` are IPOPT's own; `should_stop` is asked every iteration."""
    callbacks = _Callbacks(nlp, should_stop, observe)
    problem = cyipopt().Problem(
        n=len(start),
        m=len(nlp.rows),
        problem_obj=callbacks,
        lb=nlp.lower,
        ub=nlp.upper,
        cl=[row.lower for row in nlp.rows],
        cu=[row.upper for row in nlp.rows],
    )
    for name, setting in {**DEFAULT_OPTIONS, **(options or {})}.items():
        _add_option(problem, name, setting)
    with np.errstate(all="ignore"):
        x, info = problem.solve(np.clip(start, nlp.lower, nlp.upper))
        objective = nlp.objective.value(x)
    return NlpResult(
        STATUSES.get(info["status"], "error"),
        info["status_msg"].decode(),
        x,
        objective,
        info["mult_g"],
        info["mult_x_U"] - info["mult_x_L"],
        callbacks.iterations,
    )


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
        from scipy.sparse import coo_array

        self.should_stop, self.observe, self.iterations = should_stop, observe, 0
        # Row 0 is the objective.
        bodies = [nlp.objective.times(-1.0), *(row.body for row in nlp.rows)]
        self.constants = np.array([body.constant for body in bodies])
        self.terms = [(i, term) for i, body in enumerate(bodies) for term in body.terms]
        self.triangles = [np.tril_indices(len(term.columns)) for _, term in self.terms]
        self.free = [nlp.lower[t.columns] < nlp.upper[t.columns] for _, t in self.terms]
        rows = _joined([np.full(len(body.linear), i) for i, body in enumerate(bodies)])
        columns = _joined([list(body.linear) for body in bodies])
        self.coefficients = np.array([c for body in bodies for c in body.linear.values()], float)
        shape = (len(bodies), len(nlp.lower))
        self.linear = coo_array((self.coefficients, (rows, columns)), shape=shape).tocsr()
        self.rows = _joined([rows, *(np.full(len(term.columns), i) for i, term in self.terms)])
        self.columns = _joined([columns, *(term.columns for _, term in self.terms)])
        self._point, self._order = b"", -1
        self._parts: list[Derivatives] = []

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
        weights = np.concatenate([[objective_factor], multipliers])
        parts = zip(self.terms, self._evaluated(x, 2), self.triangles, self.free, strict=True)
        entries = [
            weights[row] * np.where(free[:, None] & free, part.hessian, 0.0)[triangle]
            for (row, _), part, triangle, free in parts
        ]
        return _finite(np.concatenate([np.empty(0), *entries]))

    def intermediate(self, _mode: int, number: int, *progress: float) -> bool:
        self.iterations = number
        if self.observe:
            self.observe(Iteration(number, -progress[0], progress[1], progress[2]))
        return not self.should_stop()

    def _values(self, x: Floats) -> Floats:
        values = self.constants + self.linear @ x
        for (row, _), part in zip(self.terms, self._evaluated(x, 0), strict=True):
            values[row] += part.value
        return values

    def _slopes(self, x: Floats) -> Floats:
        parts = zip(self._evaluated(x, 1), self.free, strict=True)
        gradients = [np.where(free, part.gradient, 0.0) for part, free in parts]
        return _finite(np.concatenate([self.coefficients, *gradients]))

    def _evaluated(self, x: Floats, order: int) -> list[Derivatives]:
        if x.tobytes() != self._point or order > self._order:
            self._parts = [term.at(x, order) for _, term in self.terms]
            self._point, self._order = x.tobytes(), order
        _finite(np.array([part.value for part in self._parts]))
        return self._parts


def _joined(parts: Sequence[Any]) -> Ints:
    return np.concatenate([np.empty(0), *parts]).astype(np.int64)


def _finite(numbers: Floats) -> Floats:
    if not np.isfinite(numbers).all():
        raise cyipopt().CyIpoptEvaluationError  # IPOPT then shortens its step
    return numbers
