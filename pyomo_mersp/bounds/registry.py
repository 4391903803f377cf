"""Every bound, listed once for `upper_bound`, the command line and the searches."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np

from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.bounds.hnlp.options import STRATEGIES, hnlp_options, one_of, refuse_unknown
from pyomo_mersp.errors import InputError, OptionError
from pyomo_mersp.problem.arrays import Floats, deviations, scaled, zero_eigenvalue
from pyomo_mersp.problem.conditioning import REGULARISATION_ADVICE, assess
from pyomo_mersp.problem.criterion import Criterion
from pyomo_mersp.problem.validation import (
    MAX_VARIABLES,
    medp_instance,
    mersp_instance,
    mesp_instance,
)


@dataclass(frozen=True)
class Method:
    """A bound whose `module` defines `<name>_bound(c1, c2, size, **options) -> Bound`.
    hNLP's options name variables by label, so it has `instance_bound` instead.

    One that `applies` in a search also takes linear, start, target, should_stop and tolerance,
    and gives a plane and x with every finite value. One with compiled code defines `prepare()`.
    """

    name: str
    module: str  # imported on first use
    applies: Callable[[Criterion, str], bool] = lambda criterion, regime: False
    largest: int = 0  # order of matrix, in a search
    cost: Callable[[int], float] = lambda order: 0.0  # nominal seconds at a node of a search
    variants: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # for the command line
    prices_rows: bool = False  # takes rows=(A, b), and then bounds the subsets with A @ x <= b
    refines: str = ""  # the cheaper bound that it starts from

    @property
    def label(self) -> str:
        """The name in a search tree."""
        return self.name.replace("_", " ")

    @property
    def compute(self) -> Callable[..., Bound]:
        return getattr(self.imported(), f"{self.name}_bound")

    def prepare(self) -> float:
        """Load or compile what `compute` needs; return the seconds spent compiling."""
        return getattr(self.imported(), "prepare", float)()

    def imported(self) -> ModuleType:
        return importlib.import_module(self.module, __package__)


def _diagonal_c2(criterion: Criterion, regime: str) -> bool:
    return criterion.single and regime != "degenerate"


def _worth_chains(criterion: Criterion, regime: str) -> bool:
    # An inexact criterion's matrices are nearly equal, and bounding them apart loses too much.
    return criterion.exact and not criterion.single and regime == "regular"


def _invertible_c2(criterion: Criterion, regime: str) -> bool:
    return regime == "regular" or _diagonal_c2(criterion, regime)


def _correlated_c2(criterion: Criterion, regime: str) -> bool:
    return regime == "regular" and not criterion.single


def _block_cost(order: int) -> float:
    return 1e-3 + 6e-7 * order**2 + 5e-10 * order**3


def _rank_cost(order: int) -> float:
    """Beyond a few hundred variables, only Cholesky factorisations see them all."""
    return 3e-4 + 4e-7 * min(order, 300) ** 2 + 2e-11 * order**3


def _cubic(overhead: float, per_cube: float) -> Callable[[int], float]:
    return lambda order: overhead + per_cube * order**3


METHODS = {
    method.name: method
    for method in (
        Method("hnlp", ".hnlp.relaxation", variants={s: {"strategy": s} for s in STRATEGIES}),
        Method("spectral", ".spectral"),
        Method("pencil", ".pencil"),
        Method("linx", ".linx.relaxation", _diagonal_c2, 250, _cubic(4e-4, 2e-9)),
        Method("factorisation", ".factorisation"),
        Method("linx_minus_chain", ".linx.relaxation", _worth_chains, 150, _cubic(5e-4, 1e-8)),
        Method(
            "rank", ".rank.relaxation", _invertible_c2, MAX_VARIABLES, _rank_cost, prices_rows=True
        ),
        Method(
            "block",
            ".block.relaxation",
            _correlated_c2,
            800,
            _block_cost,
            prices_rows=True,
            refines="rank",
        ),
    )
}


def search_methods(criterion: Criterion, regime: str, order: int = 0) -> list[Method]:
    """The bounds that a search may use on such a pair, with `order` free variables."""
    return [m for m in METHODS.values() if m.applies(criterion, regime) and order <= m.largest]


def upper_bound(c1: Any, c2: Any, size: int, bound: str = "hnlp", **options: Any) -> Bound:
    """Bound ldet c1[S,S] - ldet c2[S,S] over the subsets S of `size` variables.

    For MERSP, `pyomo_mersp.bounds.mersp_pair` gives c1 and c2, and the value is twice the mutual
    information in nats. For MESP, pass c2=None. `bound` is a name from the manual, such as "hnlp"
    or "linx", and `options` are that bound's.

    The result has `value` (also by `float()`), and the chosen `parameters`. The value is -inf
    where `size` is above the rank of c1, so that no subset is feasible.
    """
    method = METHODS[one_of("bound", bound, tuple(METHODS))]
    instance = mesp_instance(c1) if c2 is None else medp_instance(c1, c2)
    size = _checked_size(size, instance.n)
    if bound == "hnlp":
        choices = hnlp_options(options, instance.labels)
    else:
        refuse_unknown(options, _keywords(method.compute), f"the {bound} bound")
    if not isinstance(start := options.get("start"), Mapping | None):
        raise OptionError(
            f"start must be the `parameters` of an earlier bound, not a {type(start).__name__}."
        )
    if size == 0:
        return Bound(0.0, np.zeros(instance.n))
    conditioning = assess(instance)
    if size > conditioning.rank:
        return Bound(-np.inf)
    if size == instance.n and options.get("linear") is None:
        return Bound(instance.value(range(size)) + conditioning.margin, np.ones(size))
    if bound == "hnlp":
        return method.imported().instance_bound(instance, conditioning, size, choices)
    return method.compute(instance.c1, instance.c2, size, **options)


def mersp_pair(
    covariance: Any, targets: Any, candidates: Any = None, labels: Any = None
) -> tuple[Floats, Floats]:
    """(B, B_T): the covariance of the candidates, and their covariance given the targets.

    `covariance`, `targets`, `candidates` and `labels` are as for MERSP, and so is the order.
    """
    instance = mersp_instance(covariance, targets, candidates, labels)
    if assess(instance).regime == "regular":
        return instance.c1.copy(), instance.c2.copy()
    # B_T is a difference. On its own scale, the rounding error would hide its zero eigenvalues.
    scale = deviations(instance.c1)
    eigenvalues, vectors = np.linalg.eigh(scaled(instance.c2, scale))
    zero = zero_eigenvalue(instance.n + len(instance.targets))
    factor = (
        scale[:, None] * vectors[:, eigenvalues > zero] * eigenvalues[eigenvalues > zero] ** 0.5
    )
    factor[np.diag(instance.c2) <= zero * scale**2] = 0
    return instance.c1.copy(), factor @ factor.T


def dominance_delta(c1: Any, c2: Any, size: int) -> float:
    """The paper's Delta for `size` picks and (`c1`, `c2`) = (B, B_T), at the spectral eta.

    Where it is at most 0, the complementary hNLP bound is no worse than the spectral bound.
    Splitting each log-determinant into the eigenvalues that the spectral bound takes and those
    that it leaves shows that Delta = ldet B - ldet B_T - the spectral bound.
    """
    instance = medp_instance(c1, c2)
    if assess(instance).regime != "regular":
        raise InputError(f"Delta needs positive definite matrices. {REGULARISATION_ADVICE}")
    return instance.value(range(instance.n)) - upper_bound(c1, c2, size, "spectral").value


def _checked_size(size: Any, n: int) -> int:
    if isinstance(size, bool) or not isinstance(size, Real) or size not in range(n + 1):
        raise InputError(f"size must be a whole number from 0 to {n}, not {size!r}.")
    return int(float(size))


def _keywords(function: Callable[..., Bound]) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)[3:]
