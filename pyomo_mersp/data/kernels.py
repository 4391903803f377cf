"""Covariance from coordinates, for sites that have no data yet."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_mersp.data.geometry import (
    check_site_count,
    checked_points,
    east_north_up,
    on_globe,
    straight_distances,
)
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats, Positions
from pyomo_mersp.problem.labels import Labels, checked_labels, listed

# Beyond this the Bessel function overflows at distances where the correlation is not yet 1.
MAX_SMOOTHNESS = 20
Coordinates = ArrayLike | Mapping[Any, Sequence[float]]


@dataclass(frozen=True)
class MaternKernel:
    """Covariance as a function of the distance between two sites.

    With nu = `smoothness` and z = sqrt(2 nu) distance / `length_scale`, it is
    variance * 2^(1 - nu) / Gamma(nu) * z^nu * K_nu(z). Each site's own variance is larger by
    `nugget` times `variance`. `length_scale` is one length, or one for each axis. With
    `geographic`, a site is (longitude, latitude), and lengths are in km, east and then north. With
    `depth_scale`, a site has one more coordinate, its depth or height, and that is its length.
    `angle` turns the first two lengths' axes anticlockwise, in degrees.
    """

    length_scale: float | Sequence[float]
    _: KW_ONLY
    depth_scale: float | None = None
    smoothness: float = 1.5
    variance: float = 1.0
    nugget: float = 0.0
    geographic: bool = False
    angle: float = 0.0

    def __post_init__(self) -> None:
        given: Any = self.length_scale
        given = given.tolist() if hasattr(given, "tolist") else given
        several = isinstance(given, list | tuple) and len(given) > 0
        lengths = tuple(_positive("length_scale", one) for one in (given if several else [given]))
        object.__setattr__(self, "length_scale", lengths if len(lengths) > 1 else lengths[0])
        _positive("variance", self.variance)
        if self.depth_scale is not None:
            _positive("depth_scale", self.depth_scale)
        if not (0 < self.smoothness <= MAX_SMOOTHNESS or self.smoothness == math.inf):
            raise InputError(
                f"The Matérn smoothness must be above 0 and at most {MAX_SMOOTHNESS}, or inf for "
                f"the Gaussian kernel, not {self.smoothness}."
            )
        check_nugget(self.nugget)
        if not (isinstance(self.angle, Real) and math.isfinite(self.angle)):
            raise InputError(f"The Matérn angle must be a number of degrees, not {self.angle!r}.")

    def __str__(self) -> str:
        lengths = " by ".join(f"{length:.4g}" for length in np.atleast_1d(self.length_scale))
        turn = f" turned {self.angle:.3g} degrees anticlockwise" if self.angle else ""
        depth = f", depth scale {self.depth_scale:.4g}" if self.depth_scale else ""
        return (
            f"a Matern kernel of length scale {lengths}{' km' * self.geographic}{turn}{depth}, "
            f"smoothness {self.smoothness:g} and variance {self.variance:.4g}, with "
            f"{f'a nugget of {self.nugget:.3g}' if self.nugget else 'no nugget'}"
        )

    def covariance(
        self, coordinates: Coordinates, labels: Iterable[Hashable] | None = None
    ) -> "KernelCovariance":
        """The covariance of any number of sites: rows of `coordinates` that `labels` name, or a
        dict or DataFrame from which they pick. Entries are computed when they are asked for."""
        rows, labels = labelled_coordinates(coordinates, labels)
        points = self._stretched(checked_points(rows, geographic=False))
        return KernelCovariance(self, points, checked_labels(labels, len(points)))

    def _stretched(self, points: Floats) -> Floats:
        """The points in a space where the kernel has its first length in every direction. One
        length leaves them unrounded, since a checkpoint knows its matrix to the last bit."""
        lengths = np.atleast_1d(self.length_scale)
        axes = points.shape[1] - (self.depth_scale is not None)
        if self.depth_scale is not None and axes < 2:
            raise InputError(
                "With a depth, each site needs two coordinates and then its depth or height, "
                f"but there are only {points.shape[1]}."
            )
        if len(lengths) not in (1, axes):
            raise InputError(
                f"The Matérn kernel has {len(lengths)} lengths for {axes} axes. Give one length, "
                "or one for each axis."
            )
        level, depth = points[:, :axes], points[:, axes:]
        if self.geographic:
            # Chords, because over great circles the kernel can be indefinite once smoothness > 1/2.
            in_space = on_globe if len(lengths) == 1 else east_north_up
            level = in_space(checked_points(level, geographic=True))
            lengths = np.array([lengths[0], lengths[-1], math.sqrt(lengths[0] * lengths[-1])])
        if self.angle and np.size(self.length_scale) > 1:
            turned = (level[:, 0] + 1j * level[:, 1]) * np.exp(-1j * math.radians(self.angle))
            level = np.column_stack([turned.real, turned.imag, level[:, 2:]])
        first = lengths[0]
        return np.hstack([level * (first / lengths), depth * first / (self.depth_scale or 1.0)])


@dataclass(frozen=True, eq=False, repr=False)
class KernelCovariance:
    """A labelled covariance matrix that is never stored whole."""

    kernel: MaternKernel
    _points: Floats
    labels: Labels

    def __repr__(self) -> str:
        return f"<covariance of {len(self.labels):,} sites under {self.kernel}>"

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.labels), len(self.labels)

    @property
    def index(self) -> Labels:
        """With `columns`, this lets whatever takes a DataFrame find the labels."""
        return self.labels

    columns = index

    def diagonal(self) -> Floats:
        return np.full(len(self.labels), self.kernel.variance * (1.0 + self.kernel.nugget))

    def _independent_variances(self) -> Floats:
        """The diagonal that leaves a semidefinite matrix when it is taken off."""
        return np.full(len(self.labels), self.kernel.variance * self.kernel.nugget)

    def _defining_numbers(self) -> list[Any]:
        """With the noise, they decide every entry."""
        kernel = self.kernel
        return [self._points, np.hstack([kernel.length_scale, kernel.smoothness, kernel.variance])]

    def block(self, row_positions: Positions, column_positions: Positions) -> Floats:
        rows, columns = (np.asarray(p, dtype=int) for p in (row_positions, column_positions))
        reach = straight_distances(self._points[rows], self._points[columns])
        reach /= np.atleast_1d(self.kernel.length_scale)[0]
        entries = self.kernel.variance * _correlation(reach, self.kernel.smoothness)
        entries[rows[:, None] % len(self.labels) == columns % len(self.labels)] *= (
            1 + self.kernel.nugget
        )
        return entries

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        check_site_count(len(self.labels))
        every = range(len(self.labels))
        return np.asarray(self.block(every, every), dtype=dtype)


def matern_covariance(
    coordinates: ArrayLike,
    length_scale: float | Sequence[float],
    *,
    smoothness: float = 1.5,
    variance: float = 1.0,
    nugget: float = 0.0,
    geographic: bool = False,
) -> Floats:
    """The covariance under a MaternKernel of the sites in the rows of `coordinates`, an array.
    `length_scale`, `smoothness`, `variance`, `nugget` and `geographic` are the kernel's."""
    kernel = MaternKernel(
        length_scale, smoothness=smoothness, variance=variance, nugget=nugget, geographic=geographic
    )
    return np.asarray(kernel.covariance(checked_points(coordinates, geographic)))


def labelled_coordinates(coordinates: Any, labels: Any = None) -> tuple[Any, Any]:
    """(rows, labels). Among coordinates that have labels of their own, `labels` picks."""
    if hasattr(coordinates, "columns"):
        own = checked_labels(coordinates.index, len(coordinates))
        coordinates = dict(zip(own, coordinates.to_numpy(), strict=True))
    if not isinstance(coordinates, Mapping):
        return coordinates, labels
    labels = list(coordinates if labels is None else labels)
    if lacking := [label for label in labels if label not in coordinates]:
        raise InputError(f"There are no coordinates for {listed(lacking)}. Add them.")
    return [coordinates[label] for label in labels], labels


def check_nugget(nugget: float) -> None:
    if not 0 <= nugget < math.inf:
        raise InputError(f"The nugget is a share of each variance, 0 or more, not {nugget}.")


def with_nugget(covariance: Floats, nugget: float) -> Floats:
    """C + nugget * diag(C): independent noise, as a share of each variable's variance."""
    check_nugget(nugget)
    noisy = covariance.copy()
    noisy[np.diag_indices_from(noisy)] *= 1 + nugget
    return noisy


def _positive(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"The Matérn {name} must be a positive number, not {value!r}.")
    return float(value)


def _correlation(reach: Floats, smoothness: float) -> Floats:
    if smoothness == math.inf:
        return np.exp(-0.5 * reach**2)
    z = math.sqrt(2 * smoothness) * reach
    if smoothness == 0.5:
        return np.exp(-z)
    if smoothness == 1.5:
        return (1 + z) * np.exp(-z)
    if smoothness == 2.5:
        return (1 + z + z**2 / 3) * np.exp(-z)
    from scipy.special import kv

    with np.errstate(invalid="ignore", over="ignore"):
        values = 2 ** (1 - smoothness) / math.gamma(smoothness) * z**smoothness * kv(smoothness, z)
    return np.where(np.isfinite(values), values, z < 1)
