"""The Pyomo model that the arguments describe."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_mersp import MERSP, MESP, TargetVariance
from pyomo_mersp.cli.options import Options
from pyomo_mersp.data import distances
from pyomo_mersp.data.names import NameIndex
from pyomo_mersp.errors import InputError
from pyomo_mersp.network.study import Study, require_values
from pyomo_mersp.problem.labels import suggestion

MAX_CLOSE_PAIRS = 200_000
SEARCH = ("time_limit", "node_limit", "abs_gap", "rel_gap", "threads", "method")


def solver() -> Any:
    return pyo.SolverFactory("mersp_bb")


def objective_of(study: Study, options: Options) -> str:
    """What is optimised: "entropy", "variance", or under a ceiling "cost" or "size"."""
    if options.max_error is not None:
        return "cost" if study.stations.costs else "size"
    return options.criterion or "entropy"


def build_model(study: Study, options: Options) -> Any:
    roles, size = study.roles, options.size
    data = {"covariance": study.covariance, "labels": roles.labels}
    count = size[0] if size and size[0] == size[1] else size
    model = pyo.ConcreteModel(name="network")
    if options.criterion == "variance":
        model.sites = TargetVariance(
            **data, targets=roles.targets, candidates=roles.candidates, size=count
        )
    elif roles.targets:
        model.sites = MERSP(**data, targets=roles.targets, size=count)
    else:
        model.sites = MESP(**data, size=count)
    _add_objective(model, study, options)
    for level, labels in ((1, roles.included), (0, roles.excluded)):
        for label in labels:
            model.sites.x[label].fix(level)
    if options.budget is not None:
        _add_budget(model, study, options.budget)
    if options.min_distance is not None:
        _add_spacing(model, study, options)
    if options.min_per_group or options.max_per_group:
        _add_quotas(model, study, options)
    return model


def _add_objective(model: Any, study: Study, options: Options) -> None:
    objective, sites, allowed = objective_of(study, options), model.sites, study.roles.allowed
    if objective == "entropy":
        model.goal = pyo.Objective(expr=sites.entropy, sense=pyo.maximize)
    elif objective == "variance":
        model.goal = pyo.Objective(expr=sites.variance)
    else:
        costs = study.stations.costs or dict.fromkeys(study.roles.candidates, 1.0)
        require_values(costs, allowed, "costs", "--max-error")
        model.goal = pyo.Objective(expr=sum(costs[label] * sites.x[label] for label in allowed))
        model.max_error = pyo.Constraint(expr=sites.variance <= options.max_error**2)


def _add_budget(model: Any, study: Study, budget: float) -> None:
    costs, allowed = study.stations.costs, study.roles.allowed
    require_values(costs, allowed, "costs", "--budget")
    if any(costs[label] for label in allowed):
        spent = sum(costs[label] * model.sites.x[label] for label in allowed)
        model.budget = pyo.Constraint(expr=spent <= budget)


def _add_spacing(model: Any, study: Study, options: Options) -> None:
    pairs, x = list(close_pairs(study, options, study.roles.allowed)), model.sites.x
    model.min_distance = pyo.Constraint(pairs, rule=lambda _, a, b: x[a] + x[b] <= 1)


def close_pairs(
    study: Study, options: Options, sites: list[Hashable]
) -> dict[tuple[Hashable, Hashable], float]:
    """The pairs that --min-distance rules out, and how far apart they are."""
    stations = study.stations
    require_values(stations.coordinates, sites, "coordinates", "--min-distance")
    if not sites:
        return {}
    points = [stations.coordinates[label] for label in sites]
    apart = distances(points, geographic=stations.geographic)
    close = np.triu(apart < options.min_distance * (1 - 1e-9), k=1)  # exactly so far is allowed
    if options.space_new_only:
        existing = [label in study.roles.included for label in sites]
        close &= ~np.outer(existing, existing)
    if close.sum() > MAX_CLOSE_PAIRS:
        raise InputError(
            f"--min-distance rules out {close.sum():,} pairs, and the limit is "
            f"{MAX_CLOSE_PAIRS:,}. Lower it, or thin the --candidates."
        )
    return {(sites[i], sites[j]): apart[i, j] for i, j in np.argwhere(close)}


def _add_quotas(model: Any, study: Study, options: Options) -> None:
    groups = study.stations.groups
    require_values(groups, study.roles.allowed, "groups", "A quota per group")
    members: dict[Hashable, list[Any]] = {}
    for label in study.roles.candidates:
        if label in groups:
            members.setdefault(groups[label], []).append(model.sites.x[label])
    least = _by_group(options.min_per_group, list(members), "--min-per-group")
    most = _by_group(options.max_per_group, list(members), "--max-per-group")
    model.min_per_group = pyo.Constraint(list(least), rule=lambda _, g: sum(members[g]) >= least[g])
    model.max_per_group = pyo.Constraint(list(most), rule=lambda _, g: sum(members[g]) <= most[g])


def _by_group(
    quotas: list[tuple[str | None, int]] | None, groups: list[Hashable], flag: str
) -> dict[Hashable, int]:
    """A quota for a named group wins over one for every group."""
    index, limits = NameIndex(groups), {}
    for name, number in sorted(quotas or [], key=lambda quota: quota[0] is not None):
        if name is not None and index.find(name) is None:
            raise InputError(
                f"{flag}: no candidate is in a group {name!r}. {suggestion(name, groups)}"
            )
        limits.update(dict.fromkeys(groups if name is None else [index.find(name)], number))
    return limits
