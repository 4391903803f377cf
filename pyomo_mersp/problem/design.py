"""An experimental design: the information matrix M(x), and its criterion for whole counts x.

M is never formed, which would square its condition number. It is held as *factors*, rows a whose
a a' add up to it. With a prior L L', the parameters become L u, and the prior of u is I.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mersp.errors import IllConditionedError, InputError
from pyomo_mersp.problem.arrays import Floats, Ints, Positions, zero_eigenvalue
from pyomo_mersp.problem.conditioning import LARGEST_VALUE_ERROR
from pyomo_mersp.problem.criterion import Criterion
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.problem.labels import listed

ENTROPY = Criterion(
    "OptimalDesign", "ldet of the information, plus ldet of any prior", paired=False
)
VARIANCE = Criterion(
    "OptimalDesign",
    "the weighted mean of the targets' variances, given the chosen runs",
    exact=False,
    paired=False,
    member="variance",
)
# What a design leaves to the prior is off by the square of (rounding error / spread).
LEAST_SPREAD = 1e-12


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignInstance(Instance):
    """A subset lists a position once for each repeat. Its `value` is ldet M, or minus the variance
    in units of `scale`, and -inf where M is singular. There is no matrix pair."""

    factors: Floats = field(repr=False)
    owners: Ints = field(repr=False)  # the candidate of each factor, ascending; each has some
    most_repeats: Ints = field(repr=False)
    has_prior: bool
    aims: Floats | None = field(repr=False)  # K, for the variance tr(K' inv(M) K) / scale
    scale: float  # a power of two
    resolution: float  # a singular value below this share of the largest is rounding error
    parameters: tuple[Hashable, ...]
    digest: bytes

    @property
    def criterion(self) -> Criterion:
        return ENTROPY if self.aims is None else VARIANCE

    @property
    def order(self) -> int:
        return self.factors.shape[1]

    @property
    def repeats(self) -> Ints:
        return self.most_repeats

    @property
    def floor(self) -> float:
        return -np.inf

    @cached_property
    def ceiling(self) -> float:
        most = self.value_at(self.repeats)
        return most + LARGEST_VALUE_ERROR * (self.order if self.aims is None else -most)

    @property
    def defining_numbers(self) -> list[Floats]:
        return [np.frombuffer(self.digest, np.uint8).astype(float)]

    def measured(self, value: Any) -> Any:
        return value if self.aims is None else -self.scale * value

    def value(self, subset: Positions) -> float:
        return self.value_at(np.bincount(np.asarray(subset, dtype=np.int64), minlength=self.n))

    def value_at(self, counts: Floats | Ints, if_lost: float | None = None) -> float:
        """It never falls as a count rises. The counts need not be whole. Where the prior is lost
        in rounding error, it is `if_lost`, or else an error."""
        root = self.root(counts)
        if root is None:
            return -np.inf
        if self.has_prior and root.spread < LEAST_SPREAD:
            if if_lost is not None:
                return if_lost
            raise IllConditionedError(
                "The prior is too wide for a trustworthy proof: some designs leave parameters to "
                "it alone, and it is lost in the rounding error of their readings. Keep each prior "
                "variance below 1e20 times noise / regressor**2, or use prior=None."
            )
        if self.aims is None:
            return root.log_determinant()
        return -float((root.whitened(self.aims.T) ** 2).sum())

    def root(self, counts: Floats | Ints) -> "Root | None":
        """None where M is singular."""
        weights = counts[self.owners]
        rows = self.factors[weights > 0] * np.sqrt(weights[weights > 0])[:, None]
        if self.has_prior:
            return Root(np.vstack([rows, np.eye(self.order)]))
        if len(rows) < self.order:
            return None
        root = Root(rows)
        doubtful = not root.spread > 100 * np.sqrt(self.resolution)
        return None if doubtful and len(self.blind_spots(counts)) else root

    def balanced(self, counts: Floats | Ints) -> Floats:
        """The factors in use, in a scale that neither units nor noise affect."""
        used = counts[self.owners] > 0
        rows, owners = self.factors[used], self.owners[used]
        rows = rows / _column_scales(rows)
        sizes = np.sqrt(np.bincount(owners, (rows**2).sum(axis=1)))[owners]
        rows = rows / np.where(sizes > 0, sizes, 1)[:, None]
        return rows / _column_scales(rows)

    def blind_spots(self, counts: Floats | Ints) -> Floats:
        """A row for each combination of the parameters about which the runs say nothing."""
        rows = np.vstack([self.balanced(counts), np.zeros((self.order, self.order))])
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        return directions[sizes <= self.resolution * sizes[0]]

    @cached_property
    def ranks(self) -> Ints:
        """No candidate's information has a larger rank."""
        ranks = np.bincount(self.owners[self.factors.any(axis=1)], minlength=self.n)
        for j in np.flatnonzero(ranks > 1):
            rows = self.factors[slice(*self.owners.searchsorted([j, j + 1]))]
            sizes = np.linalg.svd(rows / _column_scales(rows), compute_uv=False)
            ranks[j] = (sizes > zero_eigenvalue(0) / 10 * sizes[0]).sum()
        return ranks

    @cached_property
    def fewest_runs(self) -> int:
        """Any smaller design is singular."""
        if self.has_prior:
            return 0
        reached = np.sort(self.ranks * (self.repeats > 0))[::-1].cumsum()
        return int(reached.searchsorted(self.order)) + 1

    def require_size(self, most: int) -> None:
        if most < self.fewest_runs:
            best = np.argsort(-self.ranks * (self.repeats > 0), kind="stable")[:most]
            raise InputError(
                f"No design of size {most} has full rank: {self.order} parameters need at least "
                f"{self.fewest_runs} runs. With the first {most}, "
                f"{self.confounded(np.bincount(best, minlength=self.n))}. "
                "Raise size, or give a prior."
            )

    def confounded(self, counts: Ints) -> str:
        """A clause that names the parameters which these runs leave undetermined."""
        involved = np.linalg.norm(self.blind_spots(counts), axis=0) > 1e-6
        seen = self.factors[counts[self.owners] > 0].any(axis=0)
        groups = (
            ("nothing depends on the parameter{} {}", involved & ~seen),
            ("the parameter{} {} cannot be told apart", involved & seen),
        )
        return ", and ".join(
            text.format("s" * (len(names) > 1), listed(names))
            for text, which in groups
            if (names := [self.parameters[k] for k in np.flatnonzero(which)])
        )


class Root:
    """A triangular root of rows' rows. Sorting the rows and pivoting keep the error of each row
    small beside that row, however much they differ in size."""

    def __init__(self, rows: Floats) -> None:
        from scipy.linalg import lapack

        self._scales = _column_scales(rows)
        rows = rows / self._scales
        packed, pivots = lapack.dgeqp3(rows[np.argsort(-abs(rows).max(axis=1))])[:2]
        self._triangle, self._pivots = np.triu(packed[: rows.shape[1]]), pivots - 1
        self._diagonal = abs(self._triangle.diagonal())

    @property
    def spread(self) -> float:
        """About one over the condition number of the rows, with their columns scaled."""
        return float(self._diagonal.min() / max(self._diagonal.max(), 1e-300))

    def log_determinant(self) -> float:
        return 2 * float(np.log(self._diagonal).sum() + np.log(self._scales).sum())

    def whitened(self, rows: Floats) -> Floats:
        """The rows, for parameters in which this information is the identity."""
        from scipy.linalg import lapack

        return lapack.dtrtrs(self._triangle, (rows / self._scales)[:, self._pivots].T, trans=1)[0].T

    def condition(self) -> float:
        """By how much `whitened` magnifies rounding error."""
        from scipy.linalg import lapack

        inverse = lapack.dtrtri(self._triangle)[0]
        return float(np.linalg.norm(abs(self._triangle) @ abs(inverse), 2))

    def rows(self) -> Floats:
        """As few rows as give the same information."""
        needed = self._diagonal > 1e-15 * self._diagonal[0]
        needed[0] = True
        return self._triangle[needed][:, self._pivots.argsort()] * self._scales


def _column_scales(rows: Floats) -> Floats:
    """Powers of two, which add no rounding error."""
    return np.ldexp(1.0, np.frexp(abs(rows).max(axis=0, initial=0))[1])
