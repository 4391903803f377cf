"""The Pyomo model that the rules describe."""

import math
from collections.abc import Generator, Hashable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_mersp.data.geometry import EARTH_RADIUS_KM, on_globe
from pyomo_mersp.data.names import NameIndex
from pyomo_mersp.errors import InputError
from pyomo_mersp.modeling.blocks.parts import keep_apart
from pyomo_mersp.modeling.blocks.selection import MERSP, MESP, TargetVariance
from pyomo_mersp.network.commentary import Commentary
from pyomo_mersp.network.rules import Quota, Rules
from pyomo_mersp.network.study import Study, require_values
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.factors import FactorCovariance
from pyomo_mersp.problem.labels import suggestion

MOST_PAIR_ROWS, MAX_CLOSE_PAIRS = 200_000, 3_000_000
SEARCH = ("time_limit", "node_limit", "abs_gap", "rel_gap", "threads", "method")
# A whole field is seldom proven, and its best network is found early.
FIELD_TARGETS = 50
DEFAULT_FIELD_SECONDS, DEFAULT_FACTOR_SECONDS = 30.0, 10.0


def solver() -> Any:
    return pyo.SolverFactory("mersp_bb")


def search_options(study: Study, rules: Rules, log: Commentary) -> dict[str, Any]:
    is_field = rules.criterion == "variance" and len(study.roles.targets) > FIELD_TARGETS
    if not is_field or rules.given("time_limit", "node_limit", "checkpoint"):
        return rules.given(*SEARCH)
    in_factors = isinstance(study.covariance, FactorCovariance)
    seconds = DEFAULT_FACTOR_SECONDS if in_factors else DEFAULT_FIELD_SECONDS
    log.note(
        f"With so many targets a proof can take very long, so a search stops after {seconds:g} s. "
        "--time-limit changes that."
    )
    return {**rules.given(*SEARCH), "time_limit": seconds}


def own(value: Any) -> Any:
    """The part of a solution that is about our block, where the user's rules added others."""
    return value["sites"] if isinstance(value, dict) else value


def objective_of(study: Study, rules: Rules) -> str:
    """What is optimised: "entropy", "variance", or under a ceiling "cost" or "size"."""
    if rules.max_error is not None:
        return "cost" if study.stations.costs else "size"
    return rules.criterion or "entropy"


def build_model(study: Study, rules: Rules) -> Any:
    roles, (low, high) = study.roles, rules.size_range
    data = {"covariance": study.covariance, "labels": roles.labels}
    count = None if rules.size is None else low if low == high else (low, high)
    model = pyo.ConcreteModel(name="network")
    if rules.criterion == "variance":
        model.sites = TargetVariance(
            **data,
            targets=roles.targets,
            candidates=roles.candidates,
            weights=study.weights,
            size=count,
        )
    elif roles.targets:
        model.sites = MERSP(**data, targets=roles.targets, size=count)
    else:
        model.sites = MESP(**data, size=count)
    _add_objective(model, study, rules)
    for level, labels in ((1, roles.included), (0, roles.excluded)):
        for label in labels:
            model.sites.x[label].fix(level)
    if rules.budget is not None:
        _add_budget(model, study, rules.budget)
    if rules.min_distance is not None:
        _add_spacing(model, study, rules)
    if rules.given("min_per_group", "max_per_group"):
        _add_quotas(model, study, rules)
    if rules.rules is not None:
        _add_own_rules(model, rules.rules)
    return model


def _add_own_rules(model: Any, add: Any) -> None:
    goal, returned = model.goal, add(model)
    rows = returned if isinstance(returned, list | tuple | Generator) else [returned]
    if rows := [row for row in rows if isinstance(row, RelationalExpression)]:
        model.returned_rules = pyo.ConstraintList(rule=rows)
    if not goal.active or goal.model() is not model:
        raise InputError(
            "--rules may add constraints, but the report needs the objective as it is. For "
            "another one, change the result's model and solve that."
        )


def _add_objective(model: Any, study: Study, rules: Rules) -> None:
    objective, sites, allowed = objective_of(study, rules), model.sites, study.roles.allowed
    if objective == "entropy":
        model.goal = pyo.Objective(expr=sites.entropy, sense=pyo.maximize)
    elif objective == "variance":
        model.goal = pyo.Objective(expr=sites.variance)
    else:
        costs = study.stations.costs or dict.fromkeys(study.roles.candidates, 1.0)
        require_values(costs, allowed, "costs", "--max-error")
        model.goal = pyo.Objective(expr=sum(costs[label] * sites.x[label] for label in allowed))
        model.max_error = pyo.Constraint(expr=sites.variance <= (rules.max_error or 0) ** 2)


def _add_budget(model: Any, study: Study, budget: float) -> None:
    costs, allowed = study.stations.costs, study.roles.allowed
    require_values(costs, allowed, "costs", "--budget")
    if any(costs[label] for label in allowed):
        spent = sum(costs[label] * model.sites.x[label] for label in allowed)
        model.budget = pyo.Constraint(expr=spent <= budget)


def _add_spacing(model: Any, study: Study, rules: Rules) -> None:
    """A row for each close pair, or else for each site. A field needs none."""
    roles, x, sites = study.roles, model.sites.x, study.roles.allowed
    if not getattr(model.sites.instance, "fits_a_matrix", True):
        points, reach = _spaced(study, rules, sites)
        every = np.zeros((len(roles.candidates), points.shape[1]))
        every[study.positions(sites)] = points
        if reach:
            existing = study.positions(roles.included if rules.space_new_only else [])
            keep_apart(model.sites, every, reach, np.array(existing, dtype=int))
        return
    close = close_pairs(study, rules, sites)
    if len(close) <= MOST_PAIR_ROWS:
        rows = {(sites[i], sites[j]): x[sites[i]] + x[sites[j]] <= 1 for i, j in close}
    else:  # At most five spaced sites fit around one that is not chosen.
        room, rows = 5 + len(roles.included), {}
        picks = [x[site] for site in sites]
        for near in np.split(close, np.flatnonzero(np.diff(close[:, 0])) + 1):
            others = pyo.quicksum(picks[j] for j in near[:, 1].tolist())
            rows[sites[near[0, 0]]] = room * picks[near[0, 0]] + others <= room
    model.min_distance = pyo.Constraint(list(rows), rule=rows)


def close_pairs(study: Study, rules: Rules, sites: list[Hashable]) -> Ints:
    """The positions of the pairs that --min-distance rules out, in order."""
    from scipy.spatial import KDTree

    points, reach = _spaced(study, rules, sites)
    pairs = KDTree(points).query_pairs(reach, output_type="ndarray")[: None if reach else 0]
    if rules.space_new_only:
        existing = np.isin(study.positions(sites), study.positions(study.roles.included))
        pairs = pairs[~existing[pairs].all(axis=1)]
    if len(pairs) > MAX_CLOSE_PAIRS:
        raise InputError(
            f"--min-distance rules out {len(pairs):,} pairs, and the limit is "
            f"{MAX_CLOSE_PAIRS:,}. Lower it, or thin the --candidates."
        )
    return pairs[np.lexsort(pairs.T[::-1])]


def _spaced(study: Study, rules: Rules, sites: list[Hashable]) -> tuple[Floats, float]:
    """Points in space, and the straight distance up to which two are too close."""
    known = study.stations.coordinates
    require_values(known, sites, "coordinates", "--min-distance")
    points = np.reshape([known[label] for label in sites], (-1, 2))
    reach = (rules.min_distance or 0) * (1 - 1e-9)  # exactly so far is allowed
    if not study.stations.geographic:
        return points, reach
    angle = min(reach / EARTH_RADIUS_KM, math.pi)
    return on_globe(points), 2 * EARTH_RADIUS_KM * math.sin(angle / 2)


def _add_quotas(model: Any, study: Study, rules: Rules) -> None:
    groups = study.stations.groups
    require_values(groups, study.roles.allowed, "groups", "A quota per group")
    members: dict[Hashable, list[Any]] = {}
    for label in study.roles.candidates:
        if label in groups:
            members.setdefault(groups[label], []).append(model.sites.x[label])
    least = _by_group(rules.min_per_group, list(members), "--min-per-group")
    most = _by_group(rules.max_per_group, list(members), "--max-per-group")
    model.min_per_group = pyo.Constraint(
        list(least), rule={g: sum(members[g]) >= least[g] for g in least}
    )
    model.max_per_group = pyo.Constraint(
        list(most), rule={g: sum(members[g]) <= most[g] for g in most}
    )


def _by_group(quota: Quota | None, groups: list[Hashable], flag: str) -> dict[Hashable, int]:
    """A quota for a named group wins over one for every group."""
    index, limits = NameIndex(groups), {}
    quotas = quota if isinstance(quota, Mapping) else {} if quota is None else {None: quota}
    for name, number in sorted(quotas.items(), key=lambda entry: entry[0] is not None):
        if name is not None and index.find(name) is None:
            raise InputError(
                f"{flag}: no candidate is in a group {name!r}. {suggestion(name, groups)}"
            )
        limits.update(dict.fromkeys(groups if name is None else [index.find(name)], number))
    return limits
