"""From the user's files to a covariance matrix with its targets and candidates."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_mersp.cli.name_lists import Directory, split_names
from pyomo_mersp.cli.options import Options
from pyomo_mersp.data import (
    demo_network,
    estimate_covariance,
    matern_covariance,
    read_data,
    read_stations,
)
from pyomo_mersp.data.gaps import shrunk
from pyomo_mersp.data.kernels import with_nugget
from pyomo_mersp.data.readers.stations import Stations
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.labels import listed
from pyomo_mersp.problem.validation import check_order

_LAYOUT = (
    "kind",
    "missing",
    "header_line",
    "separator",
    "decimal",
    "encoding",
    "sheet",
    "variable",
)


@dataclass(frozen=True)
class Roles:
    candidates: list[Hashable]
    targets: list[Hashable]  # none for MESP
    included: list[Hashable]
    excluded: list[Hashable]

    @property
    def labels(self) -> list[Hashable]:
        return self.candidates + self.targets

    @property
    def allowed(self) -> list[Hashable]:
        excluded = set(self.excluded)
        return [label for label in self.candidates if label not in excluded]


@dataclass(frozen=True, eq=False)
class Study:
    source: str  # "observations", "covariance", "matern" or "demo"
    covariance: Floats  # in the order of roles.labels
    roles: Roles
    stations: Stations
    dropped: dict[Hashable, str] = field(default_factory=dict)
    shrinkage: float = 0.0


def load_study(options: Options) -> Study:
    if options.command == "demo":
        return _demo(options)
    if options.matern is not None:
        return _from_coordinates(options)
    options.refuse("smoothness", "variance", because="without --matern")
    ignored = options.ignore_columns
    if ignored is not None:
        ignored = [name for text in ignored for name in split_names(text)]
    data = read_data(options.file, ignore_columns=ignored, **options.given(*_LAYOUT))
    options.relay(data)
    labels = data.table.columns.tolist()
    stations = Stations()
    if options.stations is None:
        names = "stations_sheet", "stations_columns", "stations_decimal"
        options.refuse(*names, because="without --stations")
    else:
        stations = _stations(options, options.stations, labels)
    roles = _roles(options, labels, stations)
    build = _from_observations if data.kind == "observations" else _from_matrix
    return build(options, data.table, roles, stations)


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
    return Study(
        "demo", network.covariance, _roles(options, labels, stations, network.targets), stations
    )


def _from_coordinates(options: Options) -> Study:
    about_data = "kind", "missing", "header_line", "ignore_columns", "variable", "min_coverage"
    options.refuse(*about_data, "shrinkage", because="with --matern")
    if options.stations not in (None, options.file):
        options.refuse("stations", because="with --matern, where FILE is the stations file")
    stations = _stations(options, options.file, None, **options.given("separator", "sheet"))
    roles = _roles(options, stations.labels, stations)
    require_values(stations.coordinates, roles.labels, "coordinates", "--matern")
    covariance = matern_covariance(
        [stations.coordinates[label] for label in roles.labels],
        options.matern,
        geographic=stations.geographic,
        **options.given("smoothness", "variance", "nugget"),
    )
    options.note(
        f"The covariance is a Matern kernel of length scale {options.matern:g}"
        f"{' km' * stations.geographic}, with {'a' if options.nugget else 'no'} nugget."
    )
    return Study("matern", covariance, roles, stations)


def _from_matrix(options: Options, table: Any, roles: Roles, stations: Stations) -> Study:
    options.refuse("min_coverage", because="to a covariance matrix")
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


def _from_observations(options: Options, table: Any, roles: Roles, stations: Stations) -> Study:
    settings = options.given("shrinkage", "nugget", "min_coverage")
    estimate = estimate_covariance(table[roles.labels], targets=roles.targets, **settings)
    options.relay(estimate)
    dropped = estimate.dropped
    for label in roles.included:
        if label in dropped:
            raise InputError(
                f"--include: {label!r} was dropped as {dropped[label]}. Leave it out, or see "
                "--min-coverage."
            )
    roles = replace(
        roles,
        candidates=[label for label in roles.candidates if label not in dropped],
        excluded=[label for label in roles.excluded if label not in dropped],
    )
    covariance = estimate.covariance.to_numpy()
    return Study("observations", covariance, roles, stations, dropped, estimate.shrinkage)


def _stations(
    options: Options, path: str, labels: list[Hashable] | None, **layout: Any
) -> Stations:
    stations = read_stations(
        path,
        labels,
        columns=options.stations_columns,
        decimal=options.stations_decimal or options.decimal,
        encoding=options.encoding,
        **{"sheet": options.stations_sheet, **layout},
    )
    options.relay(stations)
    return stations


def _roles(
    options: Options, labels: list[Hashable], stations: Stations, targets: list[str] | None = None
) -> Roles:
    directory = Directory(labels, stations.names)
    wanted = directory.lookup(targets or options.targets, "--targets")
    if not wanted and not options.mesp:
        raise InputError("--targets is empty. Name at least one station.")
    shortlist = directory.lookup(options.candidates, "--candidates")
    included = directory.lookup(options.include, "--include")
    excluded = directory.lookup(options.exclude, "--exclude")
    for first, second, flags in (
        (wanted, shortlist, "--targets and --candidates"),
        (wanted, included, "--targets and --include"),
        (included, excluded, "--include and --exclude"),
    ):
        if both := [label for label in first if label in second]:
            raise InputError(f"{flags} both name {listed(both)}. Keep it in one of them.")
    eligible = set(labels if options.candidates is None else shortlist + included) - set(wanted)
    candidates = [label for label in labels if label in eligible]
    return Roles(candidates, wanted, included, [label for label in excluded if label in eligible])


def require_values(values: Any, labels: list[Hashable], what: str, flag: str) -> None:
    """Refuse to go on where the stations file says nothing about one of these stations."""
    if not values:
        raise InputError(
            f"{flag} needs the stations' {what}. Give --stations a file that has them; "
            "--stations-columns names a column that is not recognised."
        )
    if lacking := [label for label in labels if label not in values]:
        raise InputError(
            f"{flag} needs {what} for {listed(lacking)}. Add them to the stations file, or take "
            "those stations out."
        )
