"""The map of an answer."""

from typing import Any

import numpy as np

from pyomo_mersp.data.geometry import projected
from pyomo_mersp.data.prediction import remaining_variances
from pyomo_mersp.network.answers import Answer
from pyomo_mersp.network.commentary import Commentary
from pyomo_mersp.network.study import Study, require_values
from pyomo_mersp.plots.site_map import MOST_STARRED_TARGETS, plot_sites
from pyomo_mersp.problem.labels import listed


def check_mappable(study: Study, log: Commentary) -> None:
    coordinates = study.stations.coordinates
    require_values(_placed(study), [], "coordinates", "--plot")
    if lacking := [label for label in study.roles.labels if label not in coordinates]:
        log.warn(f"The map leaves out stations without coordinates: {listed(lacking)}.")


def map_size(study: Study) -> tuple[float, float]:
    """In inches: lower for a wide region, which would leave blank bands."""
    points, aspect = projected(list(_placed(study).values()), study.stations.geographic)
    width, height = np.ptp(points, axis=0)
    return 8.0, 1.2 + 6.0 * float(np.clip(height * aspect / (width or 1.0), 0.4, 1))


def draw_map(ax: Any, study: Study, answer: Answer) -> Any:
    known, candidates = study.stations.coordinates, set(study.roles.candidates)
    deviations = {row["id"]: row["sd_after"] for row in answer["targets"] if row["id"] in known}
    is_field = len(deviations) > MOST_STARRED_TARGETS or candidates <= set(deviations)
    is_field &= answer["selected"] is not None
    targets = [label for label in deviations if not (is_field and label in candidates)]
    if is_raster := study.stations.areas and answer["selected"] and not is_field:
        cells = [label for label in study.roles.labels if label in known]
        left = remaining_variances(
            study.covariance, *map(study.positions, (answer["selected"], cells))
        )
        deviations = dict(zip(cells, np.sqrt(left), strict=True))
        deviations = {label: value for label, value in deviations.items() if label not in targets}
    plot_sites(
        _placed(study),
        [label for label in answer["selected"] or [] if label in known],
        targets,
        names=study.stations.names,
        geographic=study.stations.geographic,
        deviations=deviations if is_field or is_raster else None,
        ax=ax,
    )
    ax.set_title(_title(study, answer))
    return ax


def _placed(study: Study) -> dict[Any, tuple[float, float]]:
    known = study.stations.coordinates
    return {label: known[label] for label in study.roles.labels if label in known}


def _title(study: Study, answer: Answer) -> str:
    if answer["selected"] is None:
        return f"No network ({answer['status'].replace('_', ' ')})"
    title = "Proven optimal network" if answer["status"] == "optimal" else "Best network found"
    if not study.settled:
        title = "Network for an unsettled estimate"
    if answer["entropy"] is None:
        return f"{title}: a typical error of {answer['error']:#.3g}"
    if answer["share"] is None:
        return title
    return f"{title}: {answer['share']:.1%} of the attainable information"
