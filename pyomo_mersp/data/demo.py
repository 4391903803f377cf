"""A generated monitoring network with invented place names."""

from dataclasses import dataclass

import numpy as np

from pyomo_mersp.data.kernels import matern_covariance
from pyomo_mersp.problem.arrays import Floats

_STEMS = ("Alder", "Bracken", "Cinder", "Dunlin", "Ember", "Fallow", "Gorse", "Heron", "Ivy", "Jet")
_ENDINGS = ("mere", "wick", "holt")
_TARGETS = {
    "Mirror Tarn": (24.0, 58.0),
    "Otter Marsh": (37.0, 19.0),
    "Raven Crag": (76.0, 61.0),
    "Tansy Fen": (97.0, 27.0),
}
_EXTENT_KM = np.array([120.0, 80.0])
_GRID = (6, 5)


@dataclass(frozen=True, eq=False)
class Network:
    """Rows of `covariance` follow `labels`: the candidates, then the targets."""

    covariance: Floats
    labels: list[str]
    candidates: list[str]
    targets: list[str]
    coordinates: dict[str, tuple[float, float]]  # (x, y) in km
    costs: dict[str, int]
    regions: dict[str, str]


def demo_network(seed: int = 0) -> Network:
    """30 candidate stations, and 4 nature reserves (the targets) where nothing may be built.
    Another `seed` gives other places, costs and variances."""
    rng = np.random.RandomState(seed)  # the one NumPy stream that is frozen across versions
    candidates = [stem + ending for stem in _STEMS for ending in _ENDINGS]
    labels = [*candidates, *_TARGETS]
    cells = rng.permutation(np.indices(_GRID).reshape(2, -1).T)
    scattered = (cells + rng.uniform(0.15, 0.85, cells.shape)) / _GRID * _EXTENT_KM
    points = np.vstack([scattered.round(1), list(_TARGETS.values())])
    spread = rng.uniform(2.0, 4.0, len(labels))
    covariance = matern_covariance(points, 40.0, nugget=0.05) * np.outer(spread, spread)
    return Network(
        covariance=covariance,
        labels=labels,
        candidates=candidates,
        targets=list(_TARGETS),
        coordinates={label: (x, y) for label, (x, y) in zip(labels, points.tolist(), strict=True)},
        costs=dict(zip(labels, rng.randint(5, 21, len(labels)).tolist(), strict=True)),
        regions={label: _region(point) for label, point in zip(labels, points, strict=True)},
    )


def _region(point: Floats) -> str:
    east, north = point > _EXTENT_KM / 2
    return f"{'north' if north else 'south'}-{'east' if east else 'west'}"
