"""Studies whose covariance is a kernel, so that a site needs only coordinates."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mersp.data import MaternKernel, fit_kernel
from pyomo_mersp.data.geometry import projected
from pyomo_mersp.data.readers.stations.station_file import Stations
from pyomo_mersp.data.remarks import counted
from pyomo_mersp.data.seasons import Baseline
from pyomo_mersp.errors import InputError
from pyomo_mersp.network.commentary import Commentary
from pyomo_mersp.network.rules import Rules
from pyomo_mersp.network.study import Roles, Study, assign_roles, require_values
from pyomo_mersp.problem.field import MAX_TARGETS
from pyomo_mersp.problem.labels import listed
from pyomo_mersp.problem.validation import MAX_VARIABLES


def given_kernel_study(rules: Rules, stations: Stations, log: Commentary) -> Study:
    depth_scale, lengths = rules.depth_scale, np.ravel(np.array(rules.matern)).tolist()
    if rules.depth and depth_scale is None:
        if stations.geographic or len(lengths) > 1:
            raise InputError("Give the kernel's length along the depth with --depth-scale.")
        depth_scale = lengths[0]
    kernel = MaternKernel(
        lengths,
        depth_scale=depth_scale,
        geographic=stations.geographic,
        **rules.given("smoothness", "variance", "nugget"),
    )
    roles, stations = _layout(rules, stations.labels, stations, "--matern", log)
    log.note(f"The covariance is {kernel}.")
    if stations.heights and depth_scale is None:
        log.note("The stations' depths or heights are not used. See --depth.")
    covariance = kernel.covariance(places(rules, stations, roles.labels))
    return Study("matern", covariance, roles, stations)


def fitted_kernel_study(rules: Rules, readings: Any, stations: Stations, log: Commentary) -> Study:
    require_values(stations.coordinates, [], "coordinates", "--fit-kernel")
    labels = list(dict.fromkeys([*readings.columns, *stations.labels]))
    if unplaced := [label for label in labels if label not in stations.coordinates]:
        log.warn(f"The kernel leaves out stations without coordinates: {listed(unplaced)}.")
    placed = [label for label in labels if label in stations.coordinates]
    readings = readings[[label for label in readings.columns if label in stations.coordinates]]
    roles, stations = _layout(rules, placed, stations, "--fit-kernel", log)
    fit = fitted(rules, readings, stations, log, **rules.given("anomalies", "min_coverage"))
    log.relay(fit)
    readings = readings.drop(columns=list(fit.dropped))
    if new := [label for label in roles.allowed if label not in readings.columns]:
        count = counted(len(new), "candidate")
        log.note(f"The kernel also covers {count} with no usable readings: {listed(new)}.")
    points = places(rules, stations, roles.labels)
    covariance, aligned = fit.kernel.covariance(points), fit._aligned.covariance(points)
    study = Study("fitted_kernel", covariance, roles, stations, settled=fit.settled)
    study = replace(study, aligned=aligned if fit.kernel.angle else None)
    return replace(study, readings=readings, baseline=_extended(fit._baseline, roles.labels))


def _extended(baseline: Baseline, labels: list[Hashable]) -> Baseline:
    """A place without readings is taken to read what the stations do on average."""
    known = {label: row for row, label in enumerate(baseline.labels)}
    rows = [known.get(label, -1) for label in labels]
    coefficients: Any
    coefficients, spans = (
        part if part is None else np.vstack([part, part.mean(axis=0)])[rows]
        for part in (baseline.coefficients, baseline.spans)
    )
    return replace(baseline, labels=tuple(labels), coefficients=coefficients, spans=spans)


def fitted(rules: Rules, readings: Any, stations: Stations, log: Commentary, **more: Any) -> Any:
    """The kernel that fits these readings, with --nugget added to its own."""
    fit = fit_kernel(
        readings,
        places(rules, stations, list(readings.columns)),
        geographic=stations.geographic,
        progress=log.tick,
        **rules.given("anisotropic", "depth", "smoothness"),
        **more,
    )
    kernels: Any = fit.kernel, fit._aligned
    kernel, aligned = (replace(k, nugget=k.nugget + (rules.nugget or 0.0)) for k in kernels)
    return replace(fit, kernel=kernel, _aligned=aligned)


def places(
    rules: Rules, stations: Stations, labels: list[Hashable]
) -> dict[Hashable, Sequence[float]]:
    if not rules.given("depth", "depth_scale"):
        return {label: stations.coordinates[label] for label in labels}
    heights = stations.heights or {}
    require_values(heights, labels, "depths or heights", "--depth")
    return {label: (*stations.coordinates[label], heights[label]) for label in labels}


def _layout(
    rules: Rules, labels: list[Hashable], stations: Stations, flag: str, log: Commentary
) -> tuple[Roles, Stations]:
    roles = assign_roles(rules, labels, stations)
    require_values(stations.coordinates, roles.labels, "coordinates", flag)
    if rules.grid:
        grid = _grid(rules, roles, stations, log)
        roles = replace(roles, targets=list(grid))
        stations = replace(stations, coordinates={**stations.coordinates, **grid})
    count = len(roles.targets) * (rules.criterion != "variance")
    if count > MAX_TARGETS and len(roles.labels) > MAX_VARIABLES:
        raise InputError(
            f"{count:,} targets are too many for the entropy. Thin them to {MAX_TARGETS:,}; "
            "--criterion variance takes any number."
        )
    return roles, stations


def _grid(rules: Rules, roles: Roles, stations: Stations, log: Commentary) -> dict[Hashable, Any]:
    """The centres of equal cells that cover the region."""
    rules.refuse("depth", "depth_scale", because="to a --grid, which has no depth")
    if not roles.candidates:
        raise InputError("--candidates is empty. Name at least one station.")
    points, _ = projected([stations.coordinates[x] for x in roles.candidates], stations.geographic)
    west, south, east, north = (
        (*points.min(axis=0), *points.max(axis=0)) if rules.region is None else rules.region
    )
    if west == east or south == north:
        raise InputError("The candidates lie on a line, and span no area. Give the --region.")
    columns, rows = np.broadcast_to(rules.grid or 0, 2).tolist()
    x = west + (east - west) * (np.arange(columns) + 0.5) / columns
    x -= 360 * (stations.geographic & (x > 360))
    y = south + (north - south) * (np.arange(rows) + 0.5) / rows
    log.note(
        f"The targets are a grid of {columns} by {rows} from ({west:g}, {south:g}) to "
        f"({east:g}, {north:g})."
    )
    grid: dict[Hashable, Any] = {
        f"grid[{i},{j}]": (across, up)
        for j, up in enumerate(y.tolist())
        for i, across in enumerate(x.tolist())
    }
    if taken := [label for label in roles.candidates if label in grid]:
        raise InputError(f"{listed(taken)} is also the name of a point of the grid. Rename it.")
    return grid
