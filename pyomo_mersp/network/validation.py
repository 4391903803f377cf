"""The same choice made again on parts of the record, and scored on the rest."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mersp.cli.options import Options
from pyomo_mersp.data import validate_network
from pyomo_mersp.errors import InputError
from pyomo_mersp.network.answers import Answer
from pyomo_mersp.network.kernel_study import fitted, places
from pyomo_mersp.network.model import SEARCH, build_model, solver
from pyomo_mersp.network.sources import ESTIMATION
from pyomo_mersp.network.study import Study
from pyomo_mersp.problem.labels import listed

DEFAULT_SECONDS = 2.0  # for each search; nearly all of a longer one goes to the proof


def check_validation(study: Study, options: Options) -> None:
    """Refuse before the search what would only fail after it."""
    if options.folds in (0, 1):
        raise InputError("--folds needs a block to choose on and one to predict. Give 2 or more.")
    needed = study.roles.included + (
        study.roles.targets if options.given("targets", "grid") else []
    )
    if unread := [label for label in needed if label not in study.readings.columns]:
        raise InputError(
            f"--validate needs readings at targets and included sites, and {listed(unread)} have "
            "none. Validate on stations with readings instead."
        )


def validation_answer(study: Study, options: Options) -> Answer:
    search = {"time_limit": DEFAULT_SECONDS, **options.given(*SEARCH), "tree_limit": 0}
    targets, stations = study.roles.targets, study.stations
    usable = {*study.roles.allowed, *targets}
    table = study.readings[[label for label in study.readings.columns if label in usable]]
    endings, fewest = [], options.size[0] if options.size else 1

    def choose(covariance: Any) -> list[Hashable] | None:
        roles = study.roles.without(set(study.roles.labels) - set(covariance.columns))
        if roles.included != study.roles.included or len(roles.allowed) < fewest:
            return None
        matrix = np.asarray(covariance.loc[roles.labels, roles.labels])
        model = build_model(replace(study, covariance=matrix, roles=roles), options)
        results = solver().solve(model, options=search, load_solutions=False)
        endings.append(str(results.solver.termination_condition))
        if endings[-1] == "userInterrupt":
            raise KeyboardInterrupt
        return results.pool[0].selected if results.pool else None

    def by_kernel(part: Any) -> Any:
        kernel = fitted(options, part, stations, min_coverage=0).kernel
        return kernel.covariance(places(options, stations, list(part.columns)))

    settings = options.given("folds", "resamples", *ESTIMATION)
    if options.fit_kernel:
        settings = {
            **options.given("folds", "resamples", "anomalies", "min_coverage"),
            "estimator": by_kernel,
        }
    options.progress("Validating ...")
    validation = validate_network(
        table,
        choose,
        targets=targets if options.targets else None,
        progress=options.tick,
        **settings,
    )
    options.relay(validation)
    if stopped := sum(ending != "optimal" for ending in endings):
        options.note(f"{stopped} of {len(endings)} searches for the validation ended at a limit.")
    return {
        **validation.overall,
        "targets": [
            {"id": label, **row} for label, row in validation.errors.to_dict("index").items()
        ],
        "networks": validation.networks,
        "chosen_again": [
            {"id": label, "share": share} for label, share in validation.frequency.to_dict().items()
        ],
    }
