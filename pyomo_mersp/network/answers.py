"""The answer of each command, as the plain values that --json prints and the text is made from."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from pyomo_mersp.modeling.solvers.legacy_results import report_of
from pyomo_mersp.network import contributions
from pyomo_mersp.network.commentary import Commentary
from pyomo_mersp.network.model import objective_of, own
from pyomo_mersp.network.rules import Rules
from pyomo_mersp.network.study import Study
from pyomo_mersp.problem.instance import Instance

FORMAT_VERSION = 1
Answer = dict[str, Any]


def solve_answer(study: Study, rules: Rules, instance: Instance, results: Any) -> Answer:
    report = report_of(results)
    best = results.pool[0] if results.pool else None
    selected = own(best.selected) if best else []
    attainable = contributions.attainable(study, rules.criterion)
    if rules.criterion == "variance":
        sign, sites = -1, contributions.variance_contributions(study, selected)
    else:
        sign, sites = 1, contributions.entropy_contributions(instance, selected)
    pool = [_network(study, rules, entry, attainable) for entry in results.pool]
    return {
        "status": report.termination,
        "message": report.message,
        **(pool[0] if pool else _network(study, rules, None, attainable)),
        "bound": report.bound,
        "gap": max(sign * (report.bound - best.objective), 0.0) if best else None,
        "attainable": attainable,
        "sites": [
            {
                "id": site.label,
                "name": study.stations.names.get(site.label),
                "group": study.stations.groups.get(site.label),
                "cost": study.stations.costs.get(site.label),
                "gain": site.gain,
                "loss_if_removed": site.loss_if_removed,
            }
            for site in sites
        ],
        "targets": [
            {
                "id": label,
                "name": study.stations.names.get(label),
                "coordinates": study.stations.coordinates.get(label),
                "sd_before": math.sqrt(before),
                "sd_after": math.sqrt(after) if best else None,
                **({"weight": study.weight_of[label]} if study.weight_of else {}),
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


def sweep_answer(study: Study, rules: Rules, entries: list[Any], status: str) -> Answer:
    attainable = contributions.attainable(study, rules.criterion)
    return {
        "status": status,
        "attainable": attainable,
        "sizes": [
            {
                "size": entry.size,
                "status": entry.status,
                **_network(study, rules, None if entry.selected is None else entry, attainable),
                "bound": entry.bound,
                "nodes": entry.nodes,
                "seconds": entry.seconds,
            }
            for entry in entries
        ],
    }


def with_context(answer: Answer, study: Study, rules: Rules, log: Commentary) -> Answer:
    problem = "MERSP" if study.roles.targets else "MESP"
    kernel = getattr(study.covariance, "kernel", None)
    return {
        "format_version": FORMAT_VERSION,
        "problem": "TargetVariance" if rules.criterion == "variance" else problem,
        "objective": objective_of(study, rules),
        **answer,
        "data": {
            "source": study.source,
            "candidates": len(study.roles.allowed),
            "dropped": [{"id": label, "reason": why} for label, why in study.dropped.items()],
            "shrinkage": study.shrinkage,
            "nugget": float(rules.nugget or 0.0),
            "anomalies": bool(rules.anomalies),
            "settled": study.settled,
            "kernel": kernel and asdict(kernel),
        },
        "notes": log.notes,
        "warnings": log.warnings,
    }


def _network(study: Study, rules: Rules, entry: Any, attainable: Any) -> Answer:
    if entry is None:
        return dict.fromkeys(("selected", "entropy", "variance", "error", "share", "cost"))
    selected = own(entry.selected)
    variance: Any = study.mean_variance(selected) if study.roles.targets else None
    if rules.criterion == "variance":
        prior = float(np.average(study.target_variances, weights=study.weights))
        entropy, gained = None, 1 - variance / prior
        most = 0 if attainable is None else 1 - attainable / prior
    else:
        entropy, gained, most = own(entry.entropy), own(entry.entropy), attainable or 0
    costs = study.stations.costs
    priced = costs and all(label in costs for label in selected)
    return {
        "selected": selected,
        "entropy": entropy,
        "variance": variance,
        "error": None if variance is None else math.sqrt(variance),
        "share": min(gained / most, 1.0) if most > 1e-12 else None,
        "cost": math.fsum(costs[label] for label in selected) if priced else None,
    }
