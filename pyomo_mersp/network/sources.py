"""From the user's files to a study."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from pyomo_mersp.cli.options import Options
from pyomo_mersp.data import demo_network, estimate_covariance, read_data, read_stations
from pyomo_mersp.data.kernels import with_nugget
from pyomo_mersp.data.readers.stations.station_file import Stations
from pyomo_mersp.data.shrinkage import shrunk
from pyomo_mersp.errors import InputError
from pyomo_mersp.network.kernel_study import fitted_kernel_study, given_kernel_study
from pyomo_mersp.network.name_lists import split_names
from pyomo_mersp.network.study import Roles, Study, assign_roles
from pyomo_mersp.problem.validation import check_order

ESTIMATION = ("shrinkage", "nugget", "min_coverage", "anomalies")
_NOTATION = ("separator", "decimal", "encoding", "sheet")
_LAYOUT = ("kind", "missing", "header_line", "variable", "layout", "columns", "date_format")
_READINGS = ("quantity", "average")
_NEED_READINGS = ("min_coverage", "anomalies", "fit_kernel", "validate")


def load_study(options: Options) -> Study:
    if options.command == "demo":
        return _demo(options)
    if not options.fit_kernel:
        options.refuse("anisotropic", because="without --fit-kernel")
    if options.matern is not None:
        return _from_coordinates(options)
    options.refuse("variance", "depth_scale", because="without --matern")
    if options.fit_kernel:
        options.refuse("shrinkage", because="with --fit-kernel")
    else:
        options.refuse("smoothness", "depth", "grid", because="without --matern or --fit-kernel")
    if options.stations is None:
        names = "stations_sheet", "stations_columns", "stations_decimal"
        options.refuse(*names, because="without --stations")
    ignored = options.ignore_columns
    if ignored is not None:
        ignored = [name for text in ignored for name in split_names(text)]
    settings = options.given(*_NOTATION, *_LAYOUT, *_READINGS)
    data = read_data(options.file, ignore_columns=ignored, **settings)
    options.relay(data)
    labels, stations = data.table.columns.tolist(), data.stations or Stations()
    if options.stations is not None:
        listed = _stations(options, options.stations, labels, keep_others=bool(options.fit_kernel))
        stations = _completed(listed, stations)
    if data.kind != "observations":
        return _from_matrix(options, data.table, assign_roles(options, labels, stations), stations)
    readings = data.table if data.times is None else data.table.set_axis(data.times)
    if options.fit_kernel:
        return fitted_kernel_study(options, readings, stations)
    return _from_readings(options, readings, assign_roles(options, labels, stations), stations)


def _demo(options: Options) -> Study:
    network = demo_network()
    labels: list[Hashable] = [*network.labels]
    stations = Stations(
        labels=labels,
        coordinates={label: network.coordinates[label] for label in network.labels},
        costs={label: network.costs[label] for label in network.labels},
        groups={label: network.regions[label] for label in network.labels},
    )
    options.note("A generated network: 30 candidate stations and 4 nature reserves as targets.")
    roles = assign_roles(options.changed(targets=network.targets), labels, stations)
    return Study("demo", network.covariance, roles, stations)


def _from_coordinates(options: Options) -> Study:
    about_data = *_LAYOUT, *_READINGS, *_NEED_READINGS, "ignore_columns", "shrinkage"
    options.refuse(*about_data, because="with --matern")
    if len(options.file) > 1:
        raise InputError("With --matern, FILE is one stations file. Give only that.")
    if options.stations not in (None, options.file[0]):
        options.refuse("stations", because="with --matern, where FILE is the stations file")
    layout = options.given("separator", "sheet")
    return given_kernel_study(options, _stations(options, options.file[0], None, **layout))


def _from_matrix(options: Options, table: Any, roles: Roles, stations: Stations) -> Study:
    options.refuse(*_NEED_READINGS, because="to a covariance matrix")
    shrinkage = 0.0 if options.shrinkage in (None, "auto", "none") else options.shrinkage
    if shrinkage == "ledoit-wolf" or not 0 <= shrinkage <= 1:
        raise InputError(
            "For a covariance matrix, give --shrinkage a number from 0 to 1, such as 0.05, or "
            "add a --nugget. Ledoit-Wolf needs the observations."
        )
    check_order(len(roles.labels))
    matrix = table.loc[roles.labels, roles.labels].to_numpy()
    covariance = with_nugget(shrunk(matrix, shrinkage), options.nugget or 0.0)
    return Study("covariance", covariance, roles, stations, shrinkage=shrinkage)


def _from_readings(options: Options, table: Any, roles: Roles, stations: Stations) -> Study:
    estimate = estimate_covariance(
        table[roles.labels],
        targets=roles.targets if options.targets else (),  # only one that was named must stay
        progress=options.tick,
        **options.given(*ESTIMATION),
    )
    options.relay(estimate)
    dropped = estimate.dropped
    for label in roles.included:
        if label in dropped:
            raise InputError(
                f"--include: {label!r} was dropped as {dropped[label]}. Leave it out, or see "
                "--min-coverage."
            )
    roles = roles.without(dropped)
    return Study(
        "observations",
        estimate.covariance.to_numpy(),
        roles,
        stations,
        dropped,
        estimate.shrinkage,
        estimate.settled,
        table[roles.labels],
    )


def _stations(options: Options, path: str, labels: list[Hashable] | None, **more: Any) -> Stations:
    stations = read_stations(
        path,
        labels,
        columns=options.stations_columns,
        decimal=options.stations_decimal or options.decimal,
        encoding=options.encoding,
        **{"sheet": options.stations_sheet, **more},
    )
    options.relay(stations)
    return stations


def _completed(listed: Stations, embedded: Stations) -> Stations:
    """What the stations file does not say at all comes from the readings' own columns."""
    lacking = [
        name for name in ("names", "costs", "groups", "heights") if not getattr(listed, name)
    ]
    lacking += [] if listed.coordinates else ["coordinates", "geographic"]
    return replace(listed, **{name: getattr(embedded, name) for name in lacking})
