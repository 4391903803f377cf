"""The answer of each command, as the plain values that --json prints and the text is made from."""

import json
import math
from collections.abc import Hashable
from dataclasses import asdict
from typing import Any

from pyomo_mersp.cli.options import Options
from pyomo_mersp.modeling.solvers.legacy_results import report_of
from pyomo_mersp.network.information import attainable_entropy, entropy_contributions
from pyomo_mersp.network.model import objective_of
from pyomo_mersp.network.study import Study
from pyomo_mersp.network.variances import mean_variance, variance_contributions
from pyomo_mersp.problem.instance import Instance

FORMAT_VERSION = 1
Answer = dict[str, Any]


def solve_answer(study: Study, options: Options, instance: Instance, results: Any) -> Answer:
    report = report_of(results)
    best = results.pool[0] if results.pool else None
    selected = best.selected if best else []
    attainable = _attainable(study, options)
    if options.criterion == "variance":
        bound, sign = float(results.problem.lower_bound), -1
        contributions = variance_contributions(study, selected)
    else:
        bound, sign = float(results.problem.upper_bound), 1
        contributions = entropy_contributions(instance, selected)
    pool = [_network(study, options, entry, attainable) for entry in results.pool]
    return {
        "status": report.termination,
        "message": results.solver.message,
        **(pool[0] if pool else _network(study, options, None, attainable)),
        "bound": bound,
        "gap": max(sign * (bound - best.objective), 0.0) if best else None,
        "attainable": attainable,
        "sites": [
            {
                **_station(study, site.label),
                "gain": site.gain,
                "loss_if_removed": site.loss_if_removed,
            }
            for site in contributions
        ],
        "targets": [
            {
                "id": label,
                "name": study.stations.names.get(label),
                "coordinates": study.stations.coordinates.get(label),
                "sd_before": math.sqrt(before),
                "sd_after": math.sqrt(after) if best else None,
            }
            for label, before, after in zip(
                study.roles.targets,
                study.target_variances,
                study.remaining_variances(selected),
                strict=True,
            )
        ],
        "pool": pool,
        "nodes": results.nodes,
        "seconds": results.solver.wallclock_time,
    }


def sweep_answer(study: Study, options: Options, entries: list[Any], status: str) -> Answer:
    attainable = _attainable(study, options)
    return {
        "status": status,
        "attainable": attainable,
        "sizes": [
            {
                "size": entry.size,
                "status": entry.status,
                **_network(study, options, None if entry.selected is None else entry, attainable),
                "bound": entry.bound,
                "nodes": entry.nodes,
                "seconds": entry.seconds,
            }
            for entry in entries
        ],
    }


def with_context(answer: Answer, study: Study, options: Options) -> Answer:
    problem = "MERSP" if study.roles.targets else "MESP"
    kernel = getattr(study.covariance, "kernel", None)
    return {
        "format_version": FORMAT_VERSION,
        "problem": "TargetVariance" if options.criterion == "variance" else problem,
        "objective": objective_of(study, options),
        **answer,
        "data": {
            "source": study.source,
            "candidates": len(study.roles.allowed),
            "dropped": [{"id": label, "reason": why} for label, why in study.dropped.items()],
            "shrinkage": study.shrinkage,
            "nugget": options.nugget or 0.0,
            "anomalies": bool(options.anomalies),
            "settled": study.settled,
            "kernel": kernel and asdict(kernel),
        },
        "notes": options.notes,
        "warnings": options.warnings,
    }


def as_json(answer: Answer) -> str:
    return json.dumps(_finite(answer), indent=2, allow_nan=False)


def _finite(value: Any) -> Any:
    """JSON has no infinity, so it becomes null."""
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _attainable(study: Study, options: Options) -> float | None:
    if options.criterion == "variance":
        return mean_variance(study, study.roles.allowed)
    return attainable_entropy(study)


def _network(study: Study, options: Options, entry: Any, attainable: float | None) -> Answer:
    if entry is None:
        return dict.fromkeys(("selected", "entropy", "variance", "error", "share", "cost"))
    variance = mean_variance(study, entry.selected) if study.roles.targets else None
    if options.criterion == "variance":
        prior = study.target_variances.mean()
        entropy, gained, most = None, 1 - variance / prior, 1 - attainable / prior
    else:
        entropy, gained, most = entry.entropy, entry.entropy, attainable or 0
    costs = study.stations.costs
    priced = costs and all(label in costs for label in entry.selected)
    return {
        "selected": entry.selected,
        "entropy": entropy,
        "variance": variance,
        "error": None if variance is None else math.sqrt(variance),
        "share": min(gained / most, 1.0) if most > 1e-12 else None,
        "cost": math.fsum(costs[label] for label in entry.selected) if priced else None,
    }


def _station(study: Study, label: Hashable) -> Answer:
    stations = study.stations
    return {
        "id": label,
        "name": stations.names.get(label),
        "group": stations.groups.get(label),
        "cost": stations.costs.get(label),
    }
