"""The choices that define one hNLP relaxation."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from pyomo_mersp.errors import OptionError
from pyomo_mersp.problem.arrays import Floats

STRATEGIES = ("identity", "diagonal", "trace")
SDP_ROUTES = ("barrier", "conic", "clarabel", "mosek")


@dataclass(frozen=True, eq=False)
class HnlpOptions:
    """`d` replaces the strategy's choice, `gamma` the search for it, and `p` the best exponents."""

    strategy: str = "identity"
    psi: str | float = "optimal"
    phi: str | Floats | None = "sdp"
    complement: bool | None = None
    gamma: float | None = None
    d: Floats | None = None
    p: Floats | None = None
    sdp: str = "barrier"


OPTION_NAMES = tuple(field.name for field in fields(HnlpOptions))


def hnlp_options(given: Mapping[str, Any], labels: Sequence[Hashable]) -> HnlpOptions:
    """Validate a user's keywords. A vector is in the order of `labels`, or keyed by them."""
    refuse_unknown(given, OPTION_NAMES, "the hNLP bound")
    raw = HnlpOptions(**given)
    if not (raw.complement is None or isinstance(raw.complement, bool | np.bool_)):
        raise OptionError(f"complement must be True, False or None, not {raw.complement!r}.")
    if isinstance(raw.phi, str):
        phi: str | Floats | None = one_of("phi", raw.phi, ("sdp", "bfgs"), "None, a vector, ")
    else:
        phi = _positive_vector("phi", raw.phi, labels)
    optimal = isinstance(raw.psi, str) and one_of("psi", raw.psi, ("optimal",), "a number or ")
    return HnlpOptions(
        strategy=one_of("strategy", raw.strategy, STRATEGIES),
        psi=optimal or _positive_number("psi", raw.psi),
        phi=phi,
        complement=None if raw.complement is None else bool(raw.complement),
        gamma=None if raw.gamma is None else _positive_number("gamma", raw.gamma),
        d=_positive_vector("d", raw.d, labels),
        p=_positive_vector("p", raw.p, labels),
        sdp=one_of("sdp", raw.sdp, SDP_ROUTES),
    )


def refuse_unknown(given: Mapping[str, Any], known: tuple[str, ...], owner: str) -> None:
    for name in given:
        if name not in known:
            choices = f"Its options are {', '.join(known)}." if known else "It takes none."
            raise OptionError(f"{name!r} is not an option of {owner}. {choices}")


def one_of(name: str, given: Any, choices: tuple[str, ...], others: str = "") -> str:
    if not isinstance(given, str) or given not in choices:
        listed = " or ".join(map(repr, choices))
        raise OptionError(f"{name} must be {others}{listed}, not {given!r}.")
    return given


def _positive_number(name: str, given: Any) -> float:
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) < np.inf:
        raise OptionError(f"{name} must be a positive finite number, not {given!r}.")
    return float(given)


def _positive_vector(name: str, given: Any, labels: Sequence[Hashable]) -> Floats | None:
    if given is None:
        return None
    n = len(labels)
    problem = f"{name} must hold {n} positive finite numbers, in candidate order or by label."
    try:
        entries = [given[label] for label in labels] if hasattr(given, "keys") else given
        vector = np.array(entries, dtype=float)
    except (KeyError, TypeError, ValueError) as error:
        raise OptionError(problem) from error
    if vector.shape != (n,) or not ((vector > 0) & (vector < np.inf)).all():
        raise OptionError(problem)
    return vector
