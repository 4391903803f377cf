"""Clusters of limited size that cut as little of the variables' ties as they can."""

from typing import NamedTuple

import numpy as np

from pyomo_mersp.numerics.jit.compilation import entry_point, kernel
from pyomo_mersp.numerics.jit.pointers import Doubles, Integers
from pyomo_mersp.problem.arrays import Floats, Ints

PASSES = 3


class Work(NamedTuple):
    limits: Integers  # the number of variables, that of labels, and the most members
    ties: Doubles
    labels: Integers
    sizes: Integers
    links: Doubles  # of each label with each variable
    between: Doubles  # and with each label


def clustered(ties: Floats, earlier: Floats | None, most: int) -> Ints:
    """A label for each variable. It improves on `earlier` ones, if their clusters are small enough.
    The diagonal of `ties` is overwritten."""
    labels = np.arange(len(ties))
    if earlier is not None:
        numbered = np.unique(earlier, return_inverse=True)[1].astype(np.int64)
        labels = numbered if np.bincount(numbered).max() <= most else labels
    count, ties.flat[:: len(ties) + 1] = int(labels.max()) + 1, 0
    member = (labels == np.arange(count)[:, None]) * 1.0
    links = member @ ties
    limits = np.array([len(ties), count, most])
    improve(Work(limits, ties, labels, np.bincount(labels), links, links @ member.T), PASSES)
    return labels


@entry_point("the block bound's clusters")
def improve(work: Work, passes: int) -> int:
    while _merge_closest(work):
        pass
    for turn in range(passes * work.limits[0]):
        _exchange(work, turn % work.limits[0])
    return 0


@kernel
def _merge_closest(work: Work) -> bool:
    count, sizes, best, kept, ended = work.limits[1], work.sizes, -1.0, 0, 0
    for a in range(count):
        for b in range(a if sizes[a] else 0):
            if sizes[b] and sizes[a] + sizes[b] <= work.limits[2]:
                closeness = work.between[a * count + b] ** 2 / (sizes[a] * sizes[b])
                if closeness > best:
                    best, kept, ended = closeness, b, a
    if best < 0:
        return False
    for a in range(count):
        work.between[kept * count + a] += work.between[ended * count + a]
        work.between[a * count + kept] = work.between[kept * count + a]
    for j in range(work.limits[0]):
        if work.labels[j] == ended:
            _move(work, j, kept)
    return True


@kernel
def _exchange(work: Work, j: int) -> None:
    """Move j to another cluster, or swap it with a member there, if that cuts less."""
    m, own = work.limits[0], work.labels[j]
    best, partner, swaps = 0.05 * work.links[own * m + j], -1, False
    for i in range(m):
        other = work.labels[i]
        gain, is_full = work.links[other * m + j] - work.links[own * m + j], False
        if work.sizes[other] == work.limits[2]:
            gain += work.links[own * m + i] - work.links[other * m + i] - 2 * work.ties[j * m + i]
            is_full = True
        if other != own and gain > best:
            best, partner, swaps = gain, i, is_full
    if partner >= 0:
        _move(work, j, work.labels[partner])
    if swaps:
        _move(work, partner, own)


@kernel
def _move(work: Work, j: int, label: int) -> None:
    m, old = work.limits[0], work.labels[j]
    for i in range(m):
        work.links[old * m + i] -= work.ties[j * m + i]
        work.links[label * m + i] += work.ties[j * m + i]
    work.sizes[old] -= 1
    work.sizes[label] += 1
    work.labels[j] = label
