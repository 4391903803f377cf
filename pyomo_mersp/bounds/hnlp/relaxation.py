"""The hyper-scaled NLP bound of Ponte, Fampa and Lee: choose its parameters, then maximise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.bounds.hnlp import barrier_sdp, conic_sdp
from pyomo_mersp.bounds.hnlp.form import Form, OrderedPair, complementary_form
from pyomo_mersp.bounds.hnlp.function import HnlpFunction
from pyomo_mersp.bounds.hnlp.options import HnlpOptions
from pyomo_mersp.bounds.hnlp.parameters import (
    Parameters,
    best_p,
    build_function,
    checked_d,
    checked_p,
    dominating,
    gamma_grid,
)
from pyomo_mersp.bounds.hnlp.scaling import refined_phi, sdp_phi
from pyomo_mersp.errors import InputError
from pyomo_mersp.numerics.capped_simplex import maximise
from pyomo_mersp.numerics.stopping import Stop, never
from pyomo_mersp.problem.arrays import Floats, correlation, scaled, zero_eigenvalue
from pyomo_mersp.problem.conditioning import REGULARISATION_ADVICE, Conditioning
from pyomo_mersp.problem.instance import Instance


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A concave `function` that is valid for every size, with parameters tuned for `size`."""

    pair: OrderedPair
    parameters: Parameters
    size: int
    should_stop: Stop = never

    @cached_property
    def function(self) -> HnlpFunction:
        return build_function(self.pair, self.parameters)

    @cached_property
    def bound(self) -> Bound:
        """The maximum at `size`, without a margin for rounding error."""
        n = len(self.parameters.d)
        return Bound(*maximise(self.function, n, self.size, should_stop=self.should_stop))

    def chosen(self) -> dict[str, Any]:
        """The parameters, under the names of the options that would set them."""
        form = self.pair.form
        return {"complement": form.complement, "psi": self.pair.psi, **self.parameters._asdict()}


def instance_bound(
    instance: Instance, conditioning: Conditioning, size: int, options: HnlpOptions
) -> Bound:
    relaxation = relax_instance(instance, conditioning, size, options)
    bound, margin = relaxation.bound, conditioning.margin
    return replace(
        bound,
        value=bound.value + margin,
        intercept=None if bound.intercept is None else bound.intercept + margin,
        parameters=relaxation.chosen(),
    )


def relax_instance(
    instance: Instance, conditioning: Conditioning, size: int, options: HnlpOptions
) -> Relaxation:
    """With `complement=None`, the lower of the forms that admit the given parameters."""
    relaxations, refusals = [], []
    for form in forms(instance.c1, instance.c2, conditioning, options.complement):
        try:
            relaxations.append(relax(form, size, options))
        except InputError as refusal:
            refusals.append(refusal)
    if not relaxations:
        raise refusals[0]
    return _least(relaxations)


def forms(
    c1: Floats, c2: Floats, conditioning: Conditioning, complement: bool | None
) -> list[Form]:
    """The forms that exist and are asked for, the complementary one first."""
    if conditioning.regime == "degenerate":
        raise InputError(
            "There is no hNLP bound: no psi > 0 gives c2 >= psi * c1. In MERSP, the candidates "
            "together determine a combination of the targets exactly, as they do with fewer "
            f"observations than sites. {REGULARISATION_ADVICE}"
        )
    rounding = conditioning.margin
    if conditioning.regime == "regular":
        inverted = [] if complement is False else [complementary_form(c1, c2, rounding)]
        return inverted if complement else [*inverted, Form(c1, c2, rounding=rounding)]
    if complement:
        raise InputError(
            "The complementary form needs positive definite matrices, and these are singular. "
            "Pass complement=False or None."
        )
    # A generous threshold: the ridge that follows from it is valid for any pair.
    singular = np.linalg.eigvalsh(correlation(c2))[0] < 100 * zero_eigenvalue(len(c2))
    return [Form(c1, c2, singular=bool(singular), rounding=rounding)]


def relax(form: Form, size: int, options: HnlpOptions, should_stop: Stop = never) -> Relaxation:
    """Choose the parameters for subsets of `size` original variables."""
    pair = form.ordered(form.psi_star if isinstance(options.psi, str) else options.psi)
    phi = _phi(pair, size, options, should_stop)
    d = _diagonal(scaled(pair.upper, 1 / phi), options, form.rounding, should_stop)
    return _least(
        [
            Relaxation(pair, Parameters(phi, d, gamma, p), size, should_stop)
            for gamma, p in _gammas_and_exponents(d, options)
        ]
    )


def _least(relaxations: list[Relaxation]) -> Relaxation:
    best = relaxations[0]
    for other in relaxations[1:]:
        if best.should_stop():
            break
        if other.bound.value < best.bound.value - 1e-9:
            best = other
    return best


def _phi(pair: OrderedPair, size: int, options: HnlpOptions, should_stop: Stop) -> Floats:
    if options.phi is None:
        return np.ones(len(pair.upper))
    if not isinstance(options.phi, str):
        return options.phi
    phi = sdp_phi(pair.upper, options.sdp, should_stop)
    return refined_phi(pair, size, phi, should_stop) if options.phi == "bfgs" else phi


def _diagonal(e2: Floats, options: HnlpOptions, rounding: float, should_stop: Stop) -> Floats:
    if options.d is not None:
        return checked_d(options.d, e2, rounding)
    if options.strategy == "identity":
        return dominating(np.ones(len(e2)), e2)
    if options.strategy == "diagonal":
        return dominating(np.diag(e2), e2)
    if options.sdp == "barrier":
        return dominating(barrier_sdp.least_trace_diagonal(e2, should_stop), e2)
    return conic_sdp.least_trace_diagonal(e2, options.sdp)


def _gammas_and_exponents(d: Floats, options: HnlpOptions) -> list[tuple[float, Floats]]:
    gammas = gamma_grid(d).tolist() if options.gamma is None else [options.gamma]
    if options.p is None:
        return [(gamma, best_p(gamma, d)) for gamma in gammas]
    admitted = [gamma for gamma in gammas[1:] if (best_p(gamma, d) <= options.p).all()]
    return [(gamma, checked_p(options.p, gamma, d)) for gamma in [gammas[0], *admitted]]
