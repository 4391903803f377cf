"""The smooth nonlinear part of a Program."""

from dataclasses import dataclass
from typing import Literal

from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.smooth import SmoothSum

Curvature = Literal["affine", "convex", "concave", "unknown"]


@dataclass(frozen=True, eq=False)
class NonlinearRow:
    """lower <= body <= upper. Curvatures hold within the columns' bounds."""

    name: str
    body: SmoothSum
    lower: float
    upper: float
    curvature: Curvature  # in all its columns together
    curvature_once_chosen: Curvature  # with every x, entropy and defined column held constant


@dataclass(frozen=True, eq=False)
class Remainder:
    """Further rows of a Program, and a term added to its objective in the maximising sense.

    The `lower` and `upper` of the objective term are values that it is known not to pass.
    """

    rows: tuple[NonlinearRow, ...]
    objective: NonlinearRow | None
    domain: tuple[SmoothSum, ...]  # affine; the functions are undefined where one is negative
    start: Floats  # the user's value of each column, or NaN
    digest: str
    defined: tuple[int, ...] = ()  # columns that the x and the entropies leave one value
    rising: tuple[int, ...] = ()  # variances' columns, with which the whole objective never falls

    def fingerprint(self) -> str:
        """Equal in every process for the same functions and sides, and different for others."""
        return self.digest

    def columns(self) -> set[int]:
        parts = (part for part in (*self.rows, self.objective) if part is not None)
        return {column for part in parts for column in part.body.columns().tolist()}
