"""Why there is no network."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_mersp.data.geometry import distances
from pyomo_mersp.data.remarks import counted
from pyomo_mersp.errors import InputError
from pyomo_mersp.modeling.solvers.legacy_results import report_of
from pyomo_mersp.network.contributions import attainable
from pyomo_mersp.network.model import build_model, close_pairs, solver
from pyomo_mersp.network.rules import Rules, flag
from pyomo_mersp.network.study import Roles, Study
from pyomo_mersp.problem.arrays import correlation, zero_eigenvalue
from pyomo_mersp.problem.factors import FactorCovariance
from pyomo_mersp.problem.labels import listed
from pyomo_mersp.problem.validation import MAX_VARIABLES

_RULES = ("exclude", "max_per_group", "min_per_group", "size", "budget", "min_distance", "include")
_SECONDS_FOR_A_TRIAL = 2.0
_MOST_NAMED = 5


def explain(study: Study, rules: Rules) -> str:
    active = [rule for rule, value in rules.given(*_RULES).items() if np.size(value)]
    possible = _can_be_met(study, rules, active)
    if possible is False:
        for rule in list(active):
            others = [other for other in active if other != rule]
            active = others if _can_be_met(study, rules, others) is False else active
        return _conflict(study, rules, active)
    if rules.max_error is not None:
        least = math.sqrt(attainable(study, "variance") or 0)
        if least > rules.max_error:
            return f"All candidates together leave an error of {least:.6g}. Raise --max-error."
        active.append("max_error")
    elif not rules.rules and (dependence := dependent_sites(study)):
        return dependence
    return _conflict(study, rules, [*active, *rules.given("rules")])


def dependent_sites(study: Study) -> str | None:
    """Which candidates cannot be chosen together, because one of them would add nothing."""
    sites = study.roles.allowed
    if len(sites) > MAX_VARIABLES:  # each then has noise of its own
        return None
    unit = correlation(study.block(sites, sites))
    eigenvalues, vectors = np.linalg.eigh(unit)
    null = vectors[:, eigenvalues <= zero_eigenvalue(len(sites))]
    if null.size == 0:
        return None
    facts = [f"{sites[j]!r} never varies" for j in np.flatnonzero(unit.diagonal() <= 0)]
    twins = np.argwhere(np.triu(np.abs(unit) > 1 - 1e-12, k=1))[:_MOST_NAMED]
    facts += [f"{sites[i]!r} and {sites[j]!r} are identical (fully correlated)" for i, j in twins]
    if len(facts) < min(null.shape[1], _MOST_NAMED):
        involved = [sites[j] for j in np.flatnonzero(np.abs(null).max(axis=1) > 1e-6)]
        facts.append(f"some of {listed(involved)} follow exactly from the others")
    return (
        f"A network holds no site that its others determine, and {'; '.join(facts[:_MOST_NAMED])}. "
        f"So at most {len(sites) - null.shape[1]} can be chosen. Choose fewer, do not --include "
        "such sites together, or allow for measurement noise with --nugget 0.01."
    )


def _can_be_met(study: Study, rules: Rules, active: list[str]) -> bool | None:
    """Whether these rules leave a subset, whatever the covariance. None if that takes long."""
    included = study.roles.included if "include" in active else []
    excluded = study.roles.excluded if "exclude" in active else []
    roles = Roles(study.roles.candidates, [], included, excluded)
    ones = np.ones(len(roles.labels))
    identity = FactorCovariance(0 * ones[:, None], ones, tuple(roles.labels))
    independent = replace(study, roles=roles, covariance=identity)
    unused: dict[str, Any] = dict.fromkeys(
        {*_RULES, "criterion", "max_error", "rules"} - set(active)
    )
    try:
        model = build_model(independent, replace(rules, **unused))
    except InputError:  # such as an excluded site that has no cost
        return None
    results = solver().solve(model, timelimit=_SECONDS_FOR_A_TRIAL, load_solutions=False)
    if report_of(results).termination == "infeasible":
        return False
    return bool(results.pool) or None


def _conflict(study: Study, rules: Rules, active: list[str]) -> str:
    roles, stations = study.roles, study.stations
    included = roles.included if "include" in active else []
    if set(active) == {"include", "min_distance"}:
        pairs = [(included[i], included[j]) for i, j in close_pairs(study, rules, included)]
        places, unit = stations.coordinates, " km" * stations.geographic
        apart = partial(distances, geographic=stations.geographic)
        facts = [
            f"{a!r} and {b!r} are {apart([places[a], places[b]])[0, 1]:.4g}{unit} apart"
            for a, b in pairs[:_MOST_NAMED]
        ]
        return (
            f"Of the included sites, {'; '.join(facts)}, and --min-distance is "
            f"{rules.min_distance:g}. Add --space-new-only to let them stay, or include fewer."
        )
    fact = ""
    if set(active) == {"include", "size"}:
        fact = f"--include names {counted(len(included), 'site')}, which count towards the size. "
    elif "budget" in active and set(active) <= {"budget", "include", "exclude", "size"}:
        count = max(rules.size_range[0] if "size" in active else 0, len(included))
        spare = sorted(stations.costs[label] for label in roles.allowed if label not in included)
        least = sum(stations.costs[label] for label in included) + sum(
            spare[: count - len(included)]
        )
        fact = f"The cheapest such network, of {counted(count, 'site')}, costs {least:,.10g}. "
    elif {"min_per_group", "max_per_group"}.intersection(active):
        fact = _group_sizes(study, included or roles.allowed, "included" if included else "allowed")
    elif "exclude" in active:
        fact = f"--exclude leaves {counted(len(roles.allowed), 'candidate')}. "
    names = [_as_typed(rules, rule) for rule in active]
    if len(names) == 1:
        return f"No network meets {names[0]}. {fact}Relax it."
    return f"No network meets {', '.join(names[:-1])} and {names[-1]} together. {fact}Relax one."


def _group_sizes(study: Study, sites: list[Hashable], role: str) -> str:
    groups = study.stations.groups
    sizes = {groups[label]: 0 for label in study.roles.candidates if label in groups}
    for label in sites:
        sizes[groups[label]] += 1
    shown = sorted(sizes, key=sizes.__getitem__, reverse=role == "included")[: 2 * _MOST_NAMED]
    counts = ", ".join(f"{sizes[group]} in {group!r}" for group in shown)
    return f"Over {counted(len(sizes), 'group')}, the {role} sites number {counts}. "


def _as_typed(rules: Rules, rule: str) -> str:
    value = getattr(rules, rule)
    if rule == "size":
        low, high = rules.size_range
        return f"a size of {low}" + f" to {high}" * (high > low)
    return (
        f"{flag(rule)} {value:g}" if rule in ("budget", "min_distance", "max_error") else flag(rule)
    )
