"""The one call from data and rules to a network."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec

from pyomo_mersp.errors import CheckpointError
from pyomo_mersp.network.answers import solve_answer, with_context
from pyomo_mersp.network.commentary import Commentary, PythonCommentary
from pyomo_mersp.network.infeasibility import explain
from pyomo_mersp.network.model import build_model, search_options, solver
from pyomo_mersp.network.result import ChosenNetwork
from pyomo_mersp.network.rules import Rules
from pyomo_mersp.network.sources import load_study
from pyomo_mersp.network.study import Study
from pyomo_mersp.network.validation import check_validation, validation_answer
from pyomo_mersp.problem.labels import nearest_names
from pyomo_mersp.search.driver.checkpoint import first_version

P = ParamSpec("P")


def _arguments_of(record: Callable[P, Any]) -> Callable[[Any], Callable[P, ChosenNetwork]]:
    """Shows the record's fields to help(), editors and type checkers."""

    def signed(function: Any) -> Any:
        plain = [
            p.replace(annotation=p.empty) for p in inspect.signature(record).parameters.values()
        ]
        function.__signature__ = inspect.Signature(plain)
        return function

    return signed


@_arguments_of(Rules)
def choose_network(data: Any, **options: Any) -> ChosenNetwork:
    """Choose the best sites within the rules, and explain the choice.

        network = choose_network("readings.csv", criterion="variance", size=8)

    The result prints as a report. It has `selected`, `status`, `bound`, the DataFrames `sites` and
    `targets`, the Pyomo `model` and its `results`, and can `predict`, `score` and `plot`. Doubts
    about the data are issued as a DataWarning. Stations are named by their ids or their names,
    and a grid's cells by a place in them, as "LAT_LON" or "X_Y".

    data: readings, a grid or a covariance matrix: a path, a list of paths, a DataFrame, an xarray
        object, or what read_data or estimate_covariance returns.
    stations: a path, a DataFrame or what read_stations returns, with the stations' names,
        coordinates, costs, groups, and the weights of the targets' variances.
    criterion: "entropy" (default) maximises the information about the targets. "variance"
        minimises their mean variance, by default at every station.
    targets: the stations to learn about. In their place, `mesp` maximises the sites' own entropy.
    grid, region: for a kernel, targets on n by n or (columns, rows) cells that cover the region
        (west, south, east, north), by default around the candidates.
    candidates: the stations to choose from, by default all but the named targets.
    size: the number of sites, or a range (low, high). Without it, the rules decide.
    max_error: find the cheapest network whose root mean variance is at most this.
    include, exclude: sites that must, or must not, be chosen.
    budget: the most that the sites may cost together.
    min_distance: between chosen sites, in km for longitude and latitude. With `space_new_only`,
        included sites may be closer to each other.
    min_per_group, max_per_group: a number for every group, or a dict by group (None: the others).
    rules: a function that gets the Pyomo model before the solve, and adds or returns constraints.
        The block is `model.sites`.
    time_limit, node_limit, abs_gap, rel_gap, threads, method, solutions, checkpoint, tree_limit:
        the options of mersp_bb. The variance at over 50 targets has 30 s unless a limit is set.
    tee: print notes, progress and the solver's log.
    validate: also predict each of `folds` (5) blocks of time from a network chosen on the others,
        and choose again on `resamples` (20) bootstraps. The outcome is in `validation`.
    shrinkage, nugget, min_coverage, anomalies: as for estimate_covariance.
    fit_kernel: fit a Matérn kernel to the readings or one survey, so a site needs only coordinates.
        `anisotropic`, `depth` and `smoothness` are as for the function fit_kernel.
    matern: `data` is stations or a grid, under a MaternKernel of this length, or one for each axis,
        with `smoothness`, `variance`, `nugget`, and `depth_scale` for the stations' `depth`.
    quantity, average, layout, columns, date_format, kind, missing, ignore_columns, header_line,
    separator, decimal, encoding, sheet, variable, level: as for read_data.
    stations_sheet, stations_columns, stations_decimal: as for read_stations.
    """
    for name in options.keys() - Rules.__annotations__:
        hints = [f" Did you mean {x!r}?" for x in nearest_names(name, Rules.__annotations__, 1)]
        raise TypeError(f"choose_network() has no argument {name!r}.{''.join(hints)}")
    log = PythonCommentary(stream=sys.stdout if options.get("tee") else None)
    with log.speaking():  # doubts about the data come before a long search
        rules = Rules(data, **options)
        rules.check_question()
        study = load_study(rules, log)
    with log.speaking():
        return best_network(study, rules, log)


def best_network(study: Study, rules: Rules, log: Commentary) -> ChosenNetwork:
    """Whatever is raised once a network has been found carries it, as `network`."""
    if rules.validate:
        check_validation(study, rules)
    model, network = build_model(study, rules), None
    options = search_options(study, rules, log) | rules.given(
        "solutions", "checkpoint", "tree_limit"
    )

    def explained(results: Any) -> ChosenNetwork:
        log.progress("")
        answer = solve_answer(study, rules, model.sites.instance, results)
        if answer["status"] == "infeasible":
            answer["message"] = log.worded(f"Proven infeasible. {explain(study, rules)}")
        answer = with_context({**answer, "validation": None}, study, rules, log)
        return ChosenNetwork(answer, model, results, study, rules)

    try:
        network = explained(solver().solve(model, options=options, tee=log.stream or False))
        if rules.validate and network.selected and network.status not in ("interrupted", "error"):
            network.answer["validation"] = validation_answer(study, rules, log)
    except CheckpointError as refusal:
        may_fit = (study.aligned or study.weight_of) and first_version(rules.checkpoint) <= 2
        if not may_fit or "another problem" not in str(refusal):
            raise
        log.warn(
            "The checkpoint is from a release that knew no weights and no angle of a kernel, so "
            "this run leaves them out too. To use them, name another checkpoint."
        )
        covariance = study.aligned or study.covariance
        former = replace(study, covariance=covariance, aligned=None, weight_of=None)
        return best_network(former, rules, log)
    except BaseException as error:
        if network is None and getattr(results := vars(error).get("results"), "pool", None):
            network = explained(results)
        vars(error)["network"] = network
        raise
    return network
