"""From the user's data to a study."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_mersp.data import estimate_covariance, read_data, read_stations
from pyomo_mersp.data.demo import Network
from pyomo_mersp.data.estimation import Estimate
from pyomo_mersp.data.kernels import with_nugget
from pyomo_mersp.data.observations import readings_frame
from pyomo_mersp.data.readers.open.cf import as_dataset
from pyomo_mersp.data.readers.open.formats import is_frame, is_netcdf
from pyomo_mersp.data.readers.open.sources import sources_of
from pyomo_mersp.data.readers.reading import DataFile
from pyomo_mersp.data.readers.stations.station_columns import role_of
from pyomo_mersp.data.readers.stations.station_file import Stations
from pyomo_mersp.data.readers.wide.guard import ListOfPlaces
from pyomo_mersp.data.remarks import Remarks
from pyomo_mersp.data.shrinkage import shrunk
from pyomo_mersp.errors import InputError
from pyomo_mersp.network.commentary import Commentary
from pyomo_mersp.network.kernel_study import fitted_kernel_study, given_kernel_study
from pyomo_mersp.network.name_lists import split_names
from pyomo_mersp.network.rules import Rules
from pyomo_mersp.network.study import Roles, Study, assign_roles, ordered
from pyomo_mersp.problem.arrays import submatrix
from pyomo_mersp.problem.labels import listed
from pyomo_mersp.problem.validation import MAX_VARIABLES, check_order
from pyomo_mersp.search.driver.checkpoint import first_version

ESTIMATION = ("shrinkage", "nugget", "min_coverage", "anomalies")
_LAYOUT = (
    *("kind", "missing", "header_line", "variable", "layout", "columns", "date_format"),
    *("quantity", "average", "ignore_columns", "level"),
)
_READING = ("separator", "decimal", "encoding", "sheet", *_LAYOUT)
_STATIONS = ("stations_sheet", "stations_columns", "stations_decimal")
_NEED_READINGS = ("min_coverage", "anomalies", "fit_kernel", "validate")
_MANY_READINGS = 1_000_000


def load_study(rules: Rules, log: Commentary) -> Study:
    study = _unweighted_study(rules, log)
    targets, stations = study.roles.targets, study.stations
    weights, kind = stations.weights or stations.areas, "weights" if stations.weights else "areas"
    if not weights or rules.criterion != "variance" or rules.grid:
        return study
    if lacking := [label for label in targets if label not in weights]:
        log.warn(f"The {kind} are not used, as there are none for {listed(lacking)}. Add them.")
    elif not any(weights[label] for label in targets):
        log.warn(f"The {kind} are not used, as they are 0 at every target.")
    elif stations.weights or np.ptp([*weights.values()]) > 1e-6 * max(weights.values()):
        log.note(f"The mean variance is weighted by the stations' {kind}.")
        return replace(study, weight_of=weights)
    return study


def reading_options(rules: Rules) -> dict[str, Any]:
    options = rules.given(*_READING)
    if ignored := options.get("ignore_columns"):
        options["ignore_columns"] = [name for text in ignored for name in split_names(text)]
    return options


def is_numeric(frame: Any) -> bool:
    return all(dtype.kind in "fiu" for dtype in frame.dtypes)


def read_table(
    data: Any, options: dict[str, Any], log: Commentary, are_stations: bool = True
) -> DataFile:
    """`are_stations` says whether columns called x and y may be."""
    if isinstance(data, DataFile):
        return data
    if (
        is_frame(data)
        and MAX_VARIABLES < data.shape[1] != len(data)
        and is_numeric(data)
        and not options
    ):
        return DataFile("observations", readings_frame(data), [], [])  # a field's own table
    found = read_data(data, progress=log.tick, **options)
    if not are_stations and {"x", "y"} <= {role_of(str(x)) for x in found.table.columns[:100]}:
        raise ListOfPlaces("")
    log.relay(found)
    if is_frame(data):  # whose labels need not be text
        own = {str(label): label for label in data.columns}
        found.table.columns = [own.get(label, label) for label in found.table.columns]
        if found.kind == "covariance":
            found.table.index = found.table.columns
    return found


def _unweighted_study(rules: Rules, log: Commentary) -> Study:
    data = rules.data
    if isinstance(data, Network):
        return _demo(data, rules, log)
    if not rules.fit_kernel:
        rules.refuse("anisotropic", because="without --fit-kernel")
    if rules.matern is not None:
        return _from_coordinates(rules, log)
    rules.refuse("variance", "depth_scale", because="without --matern")
    if rules.fit_kernel:
        rules.refuse("shrinkage", because="with --fit-kernel")
    else:
        rules.refuse("smoothness", "depth", "grid", because="without --matern or --fit-kernel")
    if rules.stations is None:
        rules.refuse(*_STATIONS, because="without --stations")
    if isinstance(data, DataFile | Estimate):
        rules.refuse(*_LAYOUT, "separator", "sheet", because="to data that have been read")
    if isinstance(data, Estimate):
        rules.refuse(*ESTIMATION, *_NEED_READINGS, because="to an estimate")
        labels = list(data.covariance.columns)
        stations = _stations(rules, labels, Stations(), log)
        roles = assign_roles(rules, [*labels, *data.dropped], stations)
        return _from_estimate(rules, data, roles, stations)
    data = _table_or_survey(rules, log)
    labels, embedded = data.table.columns.tolist(), data.stations or Stations()
    if len(data.table) == 1 and embedded.coordinates:  # the stations file adds places to a survey's
        stations = _stations(rules, None, embedded, log)
        if stations.geographic == embedded.geographic:
            stations = replace(stations, coordinates=embedded.coordinates | stations.coordinates)
    else:
        stations = _stations(rules, labels, embedded, log)
    if data.kind != "observations":
        return _from_matrix(rules, data.table, assign_roles(rules, labels, stations), stations)
    readings = data.table if data.times is None else data.table.set_axis(data.times)
    if rules.fit_kernel:
        return fitted_kernel_study(rules, readings, stations, log)
    roles = assign_roles(rules, labels, stations)
    if len(readings) == 1:
        raise InputError(
            "These data are one survey, with one value at each place, and so have no covariance. "
            "Add --fit-kernel to take one from how values differ with distance."
        )
    if readings.size > _MANY_READINGS:
        log.progress(f"Estimating the covariance of {len(roles.labels):,} stations ...")
    estimated = partial(
        estimate_covariance,
        readings if roles.labels == labels else readings[roles.labels],
        targets=roles.targets if rules.targets else (),  # only one that was named must stay
        progress=log.tick,
        **rules.given(*ESTIMATION),
    )
    estimate = estimated()
    if estimate.shrinkage and _continues_unshrunk(rules, readings, estimate):
        log.warn("Release 0.1.0 began this checkpoint without shrinkage, so none is applied now.")
        estimate = estimated(shrinkage="none")
    log.relay(estimate)
    study = _from_estimate(rules, estimate, roles, stations)
    return replace(study, readings=readings[study.roles.labels] if rules.validate else None)


def _table_or_survey(rules: Rules, log: Commentary) -> DataFile:
    options = reading_options(rules)
    try:
        return read_table(
            rules.data,
            options,
            log,
            are_stations=not rules.fit_kernel or rules.stations is not None,
        )
    except ListOfPlaces as error:
        if not rules.fit_kernel:
            raise InputError(f"{error} If it is one survey, add --fit-kernel.") from None
    return read_table(rules.data, options | {"kind": "survey"}, log)


def _continues_unshrunk(rules: Rules, readings: Any, estimate: Estimate) -> bool:
    """Whether the checkpoint is 0.1.0's, of a matrix that leaving out the shrinkage gives again."""
    if rules.shrinkage not in (None, "auto") or first_version(rules.checkpoint) > 1:
        return False
    used = readings[list(estimate.covariance.columns)].dropna(how="all")
    return len(used) > used.shape[1] and not used.isna().any(axis=None)


def _demo(network: Network, rules: Rules, log: Commentary) -> Study:
    about_data = *_READING, *_STATIONS, *ESTIMATION, *_NEED_READINGS, "stations", "matern", "grid"
    rules.refuse(*about_data, because="to the demo")
    labels: list[Hashable] = [*network.labels]
    facts: Any = network.coordinates, network.costs, network.regions
    stations = Stations(labels, {}, facts[0], False, *facts[1:])
    log.note("A generated network: 30 candidate stations and 4 nature reserves as targets.")
    if not rules.given("targets", "mesp"):
        rules = replace(rules, targets=network.targets)
    roles = assign_roles(rules, labels, stations)
    order = [labels.index(label) for label in roles.labels]
    return Study("demo", submatrix(network.covariance, order), roles, stations)


def _from_coordinates(rules: Rules, log: Commentary) -> Study:
    rules.refuse(*_NEED_READINGS, "shrinkage", because="with --matern")
    data, *more = rules.data if isinstance(rules.data, list) and rules.data else [rules.data]
    # A pipe can be read only once.
    is_stored = isinstance(data, str | PathLike) and (Path(data).is_file() or Path(data).is_dir())
    if as_dataset(data) or (is_stored and is_netcdf(sources_of(data, Remarks())[0])):
        found = read_table(rules.data, reading_options(rules), log)
        cells = _stations(rules, found.table.columns.tolist(), found.stations or Stations(), log)
        return given_kernel_study(rules, replace(cells, labels=[*found.table.columns]), log)
    rules.refuse(*_LAYOUT, because="with --matern")
    if more:
        raise InputError("With --matern, FILE is one stations file. Give only that.")
    if str(rules.stations) != str(data):
        rules.refuse("stations", because="with --matern, where FILE is the stations file")
    layout = rules.given("separator", "sheet")
    stations = _stations(replace(rules, stations=data), None, Stations(), log, **layout)
    return given_kernel_study(rules, stations, log)


def _from_matrix(rules: Rules, table: Any, roles: Roles, stations: Stations) -> Study:
    rules.refuse(*_NEED_READINGS, because="to a covariance matrix")
    shrinkage: Any = 0.0 if rules.shrinkage in (None, "auto", "none") else rules.shrinkage
    if isinstance(shrinkage, str) or not 0 <= shrinkage <= 1:
        raise InputError(
            "For a covariance matrix, give --shrinkage a number from 0 to 1, such as 0.05, or "
            "add a --nugget. Ledoit-Wolf needs the observations."
        )
    check_order(len(roles.labels))
    covariance = with_nugget(shrunk(ordered(table, roles.labels), shrinkage), rules.nugget or 0.0)
    return Study("covariance", covariance, roles, stations, shrinkage=shrinkage)


def _from_estimate(rules: Rules, estimate: Estimate, roles: Roles, stations: Stations) -> Study:
    dropped = estimate.dropped
    for label in roles.included + (roles.targets if rules.targets else []):
        if label in dropped:
            raise InputError(
                f"{'--include' if label in roles.included else '--targets'}: {label!r} was dropped "
                f"as {dropped[label]}. Leave it out, or see --min-coverage."
            )
    roles = roles.without(dropped)
    return Study(
        "observations",
        ordered(estimate.covariance, roles.labels),
        roles,
        stations,
        dropped,
        estimate.shrinkage,
        estimate.settled,
        baseline=estimate._baseline,
    )


def _stations(
    rules: Rules, labels: list[Hashable] | None, embedded: Stations, log: Commentary, **more: Any
) -> Stations:
    """What the stations file does not say at all comes from the readings' own columns."""
    stations = embedded if rules.stations is None else rules.stations
    if not isinstance(stations, Stations):
        stations = read_stations(
            stations,
            labels,
            columns=rules.stations_columns,
            decimal=rules.stations_decimal or rules.decimal,
            encoding=rules.encoding,
            keep_others=bool(rules.fit_kernel),
            **{"sheet": rules.stations_sheet, **more},
        )
        log.relay(stations)
    facts = "names", "costs", "groups", "heights", "weights", "areas"
    lacking = [name for name in facts if not getattr(stations, name)]
    lacking += [] if stations.coordinates else ["coordinates", "geographic"]
    return replace(stations, **{name: getattr(embedded, name) for name in lacking})
