"""The same choice made again on parts of the record, and scored on the rest."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mersp.data import validate_network
from pyomo_mersp.errors import InputError
from pyomo_mersp.modeling.solvers.legacy_results import report_of
from pyomo_mersp.network.answers import Answer
from pyomo_mersp.network.commentary import Commentary
from pyomo_mersp.network.kernel_study import fitted, places
from pyomo_mersp.network.model import SEARCH, build_model, own, solver
from pyomo_mersp.network.rules import Rules
from pyomo_mersp.network.sources import ESTIMATION
from pyomo_mersp.network.study import Study, ordered
from pyomo_mersp.problem.labels import listed
from pyomo_mersp.problem.validation import MAX_VARIABLES

DEFAULT_SECONDS = 2.0  # for each search; nearly all of a longer one goes to the proof


def check_validation(study: Study, rules: Rules) -> None:
    """Refuse before the search what would only fail after it."""
    if rules.folds in (0, 1):
        raise InputError("--folds needs a block to choose on and one to predict. Give 2 or more.")
    if len(study.readings) == 1:
        raise InputError("--validate holds out times, and one survey has only one. Leave it out.")
    if rules.fit_kernel and study.readings.shape[1] > MAX_VARIABLES:
        rules.refuse("validate", because=f"to a kernel fitted to over {MAX_VARIABLES:,} stations")
    needed = study.roles.included + (study.roles.targets if rules.given("targets", "grid") else [])
    if unread := [label for label in needed if label not in study.readings.columns]:
        raise InputError(
            f"--validate needs readings at targets and included sites, and {listed(unread)} have "
            "none. Validate on stations with readings instead."
        )


def validation_answer(study: Study, rules: Rules, log: Commentary) -> Answer:
    search = {"time_limit": DEFAULT_SECONDS, **rules.given(*SEARCH), "tree_limit": 0}
    targets, stations = study.roles.targets, study.stations
    usable = {*study.roles.allowed, *targets}
    table = study.readings[[label for label in study.readings.columns if label in usable]]
    endings, fewest = [], 1 if rules.size is None else rules.size_range[0]

    def choose(covariance: Any) -> list[Hashable] | None:
        roles = study.roles.without(set(study.roles.labels) - set(covariance.columns))
        if roles.included != study.roles.included or len(roles.allowed) < fewest:
            return None
        matrix = ordered(covariance, roles.labels)
        model = build_model(replace(study, covariance=matrix, roles=roles), rules)
        results = solver().solve(model, options=search, load_solutions=False)
        endings.append(report_of(results).termination)
        if endings[-1] == "interrupted":
            raise KeyboardInterrupt
        return own(results.pool[0].selected) if results.pool else None

    def by_kernel(part: Any) -> Any:
        kernel = fitted(rules, part, stations, log, min_coverage=0).kernel
        return kernel.covariance(places(rules, stations, list(part.columns)))

    settings = rules.given("folds", "resamples", *ESTIMATION)
    if rules.fit_kernel:
        settings = {k: v for k, v in settings.items() if k != "nugget"} | {"estimator": by_kernel}
    log.progress("Validating ...")
    named = targets if rules.targets else None
    validation = validate_network(table, choose, targets=named, progress=log.tick, **settings)
    log.relay(validation)
    if stopped := sum(ending != "optimal" for ending in endings):
        log.note(f"{stopped} of {len(endings)} searches for the validation ended at a limit.")
    overall, errors = validation.overall, validation.errors.dropna(subset="real")
    if study.weight_of:
        weights = [study.weight_of[label] for label in errors.index]
        overall = {key: np.average(errors[key] ** 2, weights=weights) ** 0.5 for key in overall}
    return {
        **overall,
        "targets": [
            {"id": label, **row} for label, row in validation.errors.to_dict("index").items()
        ],
        "networks": validation.networks,
        "chosen_again": [
            {"id": label, "share": share} for label, share in validation.frequency.to_dict().items()
        ],
    }
