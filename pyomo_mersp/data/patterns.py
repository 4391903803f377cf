"""Normal distributions conditioned on each row's readings, where rows have different gaps.

Rows are cut into batches. A batch inverts the covariance of the stations that any of its rows
has, and each pattern of gaps then inverts only a block for those among them that it lacks. One
batch of all rows works on the missing sets, and a batch for each pattern on the seen sets. The
cheapest cut is taken, which for records that start and end at different times lies in between.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_mersp.problem.arrays import Bools, Floats, Ints, submatrix

_ENTRIES_PER_STACK = 2_000_000
# Work is counted in floating-point operations, with these stand-ins for what costs more.
_WORK_PER_CALL = 1e6
_WORK_PER_ENTRY = 600


class _Stack(NamedTuple):
    """Patterns with equally many gaps and equally many rows, by position in their batch."""

    rows: Ints  # a line for each pattern
    gaps: Ints  # likewise


class _Batch(NamedTuple):
    rows: Ints
    stations: Ints
    stacks: list[_Stack]


class Conditioned(NamedTuple):
    """With C the covariance of a row's readings x, padded with zeros for its gaps:"""

    solved: Floats  # inv(C) x, for each row
    precision: Floats  # the sum of inv(C)
    log_determinant: float  # the sum of ldet C


class Patterns:
    def __init__(self, missing: Bools) -> None:
        self.missing = missing
        rows_by_pattern: dict[bytes, list[int]] = {}
        for row, packed in enumerate(np.packbits(missing, axis=1)):
            rows_by_pattern.setdefault(packed.tobytes(), []).append(row)
        members = [rows for rows in rows_by_pattern.values() if not missing[rows[0]].all()]
        seen = ~missing[[rows[0] for rows in members]]
        work, cuts = _cheapest_cuts(seen, 0, len(members))
        self.work = work + 6.0 * missing.size * missing.shape[1] + 100.0 * missing.size
        self._batches = [_batch(seen[cut], members[cut]) for cut in cuts]

    def condition(self, covariance: Floats, centred: Floats) -> Conditioned:
        """`centred` is 0 in the gaps. Raises LinAlgError unless the covariance is definite."""
        solved, total, log_determinant = np.zeros_like(centred), np.zeros_like(covariance), 0.0
        for rows, stations, stacks in self._batches:
            precision, batch_determinant = inverse(submatrix(covariance, stations))
            log_determinant += len(rows) * batch_determinant
            filled = centred[np.ix_(rows, stations)]
            pull, remaining = filled @ precision, np.zeros(precision.size)
            for alike, gaps in stacks:
                pairs = gaps[:, :, None] * len(stations) + gaps[:, None, :]
                block, places = precision.ravel()[pairs], (alike[:, :, None], gaps[:, None, :])
                conditional = np.linalg.inv(block)
                log_determinant += alike.shape[1] * np.linalg.slogdet(block)[1].sum()
                filled[places] = -pull[places] @ conditional
                np.add.at(remaining, pairs.ravel(), alike.shape[1] * conditional.ravel())
            summed = len(rows) * precision
            if stacks:
                pull = filled @ precision
                summed -= precision @ remaining.reshape(precision.shape) @ precision
            solved[np.ix_(rows, stations)] = pull
            total[np.ix_(stations, stations)] += summed
        return Conditioned(solved, total, log_determinant)


def inverse(matrix: Floats) -> tuple[Floats, float]:
    """With the matrix's log determinant."""
    from scipy.linalg.lapack import dpotrf, dpotri

    factor, failed = dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The covariance is not positive definite.")
    triangle = dpotri(factor, lower=True)[0]
    inverse = np.ascontiguousarray(triangle + triangle.T)
    np.fill_diagonal(inverse, triangle.diagonal())
    return inverse, 2 * float(np.log(factor.diagonal()).sum())


def _cheapest_cuts(seen: Bools, start: int, stop: int) -> tuple[float, list[slice]]:
    """Halve the run of patterns for as long as that saves work."""
    order = float(seen[start:stop].any(axis=0).sum())
    gaps = order - seen[start:stop].sum(axis=1)
    shared = _WORK_PER_CALL + (6 if stop - start > 1 else 2) * order**3 + _WORK_PER_ENTRY * order**2
    own = float((8 * gaps**3 + 2 * _WORK_PER_ENTRY * gaps**2).sum())
    own += _WORK_PER_CALL * len(np.unique(gaps[gaps > 0]))
    if own > shared / 2 and stop - start > 1:
        middle = (start + stop) // 2
        early, late = _cheapest_cuts(seen, start, middle), _cheapest_cuts(seen, middle, stop)
        if early[0] + late[0] < shared + own:
            return early[0] + late[0], early[1] + late[1]
    return shared + own, [slice(start, stop)]


def _batch(seen: Bools, members: list[list[int]]) -> _Batch:
    stations = np.flatnonzero(seen.any(axis=0))
    stacks = _stacks(~seen[:, stations], np.array([len(rows) for rows in members]))
    return _Batch(np.concatenate(members), stations, list(stacks))


def _stacks(missing: Bools, repeats: Ints) -> Iterator[_Stack]:
    counts, first_rows = missing.sum(axis=1), np.cumsum(repeats) - repeats
    shapes = np.column_stack([counts, repeats])
    for count, repeat in np.unique(shapes[counts > 0], axis=0):
        alike = np.flatnonzero((counts == count) & (repeats == repeat))
        size = max(_ENTRIES_PER_STACK // (count * count), 1)
        for start in range(0, len(alike), size):
            some = alike[start : start + size]
            gaps = np.nonzero(missing[some])[1].reshape(len(some), count)
            yield _Stack(first_rows[some, None] + np.arange(repeat), gaps)
