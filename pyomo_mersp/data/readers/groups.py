"""Rows sorted into groups, such as those of one time, and what a column does within them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_mersp.extras import require
from pyomo_mersp.problem.arrays import Floats

Codes = NDArray[np.signedinteger[Any]]  # of 32 bits where that is enough


def factorized(cells: Any, sort: bool = False) -> tuple[Codes, Any]:
    """Each cell's position among the distinct ones, and those."""
    cells = np.array(cells, dtype=object) if isinstance(cells, list) else cells
    codes, distinct = require("pandas", "data", "Reading a file").factorize(cells, sort=sort)
    return codes.astype(np.int32), distinct


class Groups(NamedTuple):
    codes: Codes  # from 0 to size - 1, in the order of the keys
    size: int

    @classmethod
    def by(cls, keys: Codes) -> "Groups":
        if len(keys) and keys.min() >= 0 and keys.max() < 4 * len(keys):
            present = np.zeros(keys.max() + 1, dtype=bool)
            present[keys] = True
            return cls((np.cumsum(present, dtype=np.int32) - 1)[keys], int(present.sum()))
        codes, distinct = factorized(keys, sort=True)
        return cls(codes, len(distinct))

    def split(self, codes: Codes) -> "Groups":
        return Groups.by(self.codes * np.int64(int(codes.max(initial=0)) + 1) + codes)

    @property
    def repeats(self) -> int:
        """The rows beyond one a group."""
        return len(self.codes) - self.size

    def one_of(self, cells: np.ndarray) -> np.ndarray:
        """A cell from each group."""
        chosen = np.empty(self.size, dtype=cells.dtype)
        chosen[self.codes] = cells
        return chosen

    def means(self, values: Floats) -> Floats:
        return np.bincount(self.codes, values) / np.bincount(self.codes)

    def fix(self, codes: Codes) -> bool:
        """Whether no group has two different codes."""
        return bool((self.one_of(codes)[self.codes] == codes).all())

    def resolved_by(self, codes: Codes) -> float:
        """The share of the repeats that the codes tell apart."""
        return (self.split(codes).size - self.size) / self.repeats if self.repeats else 0.0

    def are_listed_by(self, codes: Codes, text: bool) -> bool:
        """Whether the groups run through the codes, as times run through stations.

        Readings and flags coincide within a group about as often as by chance, and ids seldom.
        """
        labels, cells = Groups.by(codes), self.split(codes)
        shares = np.bincount(labels.codes) / len(codes)
        expected, found = self._pairs() * float(shares @ shares), cells._pairs()
        density = cells.size / (self.size * labels.size)
        if labels.size < 2 or not self.repeats or not (text or density > 0.25):
            return False
        balanced = np.bincount(np.bincount(cells.codes)).max() > 0.9 * cells.size
        crossed = density > 0.9 and balanced and self.size > (2 if found == 0 else 5)
        if crossed or (text and found == 0):
            return True
        return found < min(0.6 * expected, expected - (2 if text else 5) * expected**0.5)

    def disagreement(self, values: Floats) -> float:
        """The variance within groups of several values, as a share of the variance of them all."""
        known = ~np.isnan(values)
        groups, values = Groups.by(self.codes[known]), values[known]
        if not groups.repeats or np.ptp(values) == 0:
            return 0.0
        values = values / np.abs(values).max()
        within = ((values - groups.means(values)[groups.codes]) ** 2).sum() / groups.repeats
        return float(within / values.var())

    def _pairs(self) -> float:
        sizes = np.bincount(self.codes).astype(float)
        return float(sizes @ (sizes - 1)) / 2
