"""Any bound by its name, for a user's matrices and without a model."""

import importlib
import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.bounds.hnlp.options import hnlp_options, one_of, refuse_unknown
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats, deviations, scaled, zero_eigenvalue
from pyomo_mersp.problem.conditioning import REGULARISATION_ADVICE, assess
from pyomo_mersp.problem.validation import medp_instance, mersp_instance, mesp_instance

# The module of each bound. It defines <name>_bound, and is imported on first use.
MODULES = {
    "hnlp": "hnlp.relaxation",
    "spectral": "spectral",
    "pencil": "pencil",
    "linx": "linx",
    "factorisation": "factorisation",
    "linx_minus_chain": "chain",
}


def upper_bound(c1: Any, c2: Any, size: int, bound: str = "hnlp", **options: Any) -> Bound:
    """Bound ldet c1[S,S] - ldet c2[S,S] over the subsets S of `size` variables.

    For MERSP, `pyomo_mersp.bounds.mersp_pair` gives c1 and c2, and the value is twice the mutual
    information in nats. For MESP, pass c2=None. `bound` is "hnlp", "spectral", "pencil", "linx",
    "factorisation" or "linx_minus_chain", and `options` are that bound's.

    The result has `value` (also by `float()`), and the chosen `parameters`. The value is -inf
    where `size` is above the rank of c1, so that no subset is feasible.
    """
    one_of("bound", bound, tuple(MODULES))
    module = importlib.import_module(f"pyomo_mersp.bounds.{MODULES[bound]}")
    compute = getattr(module, f"{bound}_bound")
    instance = mesp_instance(c1) if c2 is None else medp_instance(c1, c2)
    size = _checked_size(size, instance.n)
    if bound == "hnlp":
        choices = hnlp_options(options, instance.labels)
    else:
        refuse_unknown(options, _keywords(compute), f"the {bound} bound")
    if size == 0:
        return Bound(0.0, np.zeros(instance.n))
    conditioning = assess(instance)
    if size > conditioning.rank:
        return Bound(-np.inf)
    if size == instance.n and options.get("linear") is None:
        return Bound(instance.value(range(size)) + conditioning.margin, np.ones(size))
    if bound == "hnlp":
        return module.instance_bound(instance, conditioning, size, choices)
    return compute(instance.c1, instance.c2, size, **options)


def mersp_pair(
    covariance: Any, targets: Any, candidates: Any = None, labels: Any = None
) -> tuple[Floats, Floats]:
    """(B, B_T): the covariance of the candidates, and their covariance given the targets.

    The arguments are those of the MERSP block. Rows and columns are in candidate order.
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
    """The paper's Delta for the MERSP pair (B, B_T), at the eta of the spectral bound.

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
