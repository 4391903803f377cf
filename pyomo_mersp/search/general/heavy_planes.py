"""Planes above the signed entropies from the registry's bounds, for a node's LP."""

from typing import Any, NamedTuple

import numpy as np

from pyomo_mersp.bounds.descent import restricted
from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.bounds.registry import Method, search_methods
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.search.core.heavy import cost
from pyomo_mersp.search.general.entropy_bounds import EntropyBound

ENTRY_FEE = 0.3  # nominal seconds of LPs before a refining bound, which easy models never compile


class HeavyPlane(NamedTuple):
    """On `sites`. The rest serves to branch, and to start from below this node."""

    plane: Plane
    sites: Ints
    looseness: Floats
    method: str
    parameters: dict[str, Any]


def heavy_plane(
    bound: EntropyBound,
    costs: Floats,
    earlier: HeavyPlane | None,
    allowed: float,
    should_stop: Stop,
    spent: float = 0.0,
) -> tuple[HeavyPlane | None, float]:
    """The best plane where the free sites also earn `costs`, and its nominal seconds. The LPs
    have `spent` so many. A refining bound's plane is flat, but the LP reaches it at these costs."""
    methods, pair, start = _methods(bound, allowed, spent), bound.pair, None
    if earlier is not None and np.isin(bound.sites, earlier.sites).all():
        methods = [m for m in methods if earlier.method in (m.name, m.refines)][-1:]
        start = restricted(earlier.parameters, np.flatnonzero(np.isin(earlier.sites, bound.sites)))
    if not methods:
        return None, 0.0
    options: dict[str, Any] = {
        "linear": pair.linear + costs,
        "start": start,
        "should_stop": should_stop,
    }
    options["tolerance"] = 0.02 * bound.unit
    found = [method.compute(*pair[:2], bound.picks[0], **options) for method in methods]
    method, best = min(zip(methods, found, strict=True), key=lambda entry: entry[1].value)
    warm = earlier.method if earlier and start else None
    effort = sum(cost(m, len(costs), m.name == warm) for m in methods)
    if best.plane is None or best.x is None:
        return None, effort
    intercept = best.plane.intercept + pair.constant + pair.margin + 1e-15 * abs(costs).sum()
    plane = Plane(intercept, best.plane.slopes - costs)
    return HeavyPlane(plane, bound.sites, best.looseness, method.name, best.parameters), effort


def _methods(bound: EntropyBound, allowed: float, spent: float) -> list[Method]:
    """Their planes hold for one size only. With no limit on the cost, the cheapest will do."""
    order = len(bound.sites)
    if len(bound.picks) != 1 or not 0 < bound.picks[0] < order:
        return []
    methods = sorted(search_methods(bound.criterion, "regular", order), key=lambda m: m.cost(order))
    if allowed == np.inf:
        return methods[:1]
    return [m for m in methods if m.cost(order) <= (spent - ENTRY_FEE if m.refines else allowed)]
