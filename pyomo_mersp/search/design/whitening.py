"""Designs in parameters for which an even design has the information I, so that units vanish."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.conditioning import EPSILON
from pyomo_mersp.search.core.allocation import aligned, padded
from pyomo_mersp.search.design.model import Part


class Whitened(NamedTuple):
    """Each part has parameters of its own, so M is block diagonal. Threads share this."""

    factors: Floats  # by variable. After the model's comes one, fixed at 1, for each prior's row.
    starts: Ints
    aims: Floats
    part_of_factor: Ints
    part_of_parameter: Ints
    offsets: Floats  # each part's value, less the kernel's
    error: float  # of a factor, as a share of its length
    anchor: Floats  # a few counts that make M definite, at which a relaxation can start


def whitened(parts: Sequence[Part], upper: Floats, size: float) -> Whitened | None:
    """None if every design is singular."""
    from scipy.linalg import block_diag, lapack

    anchor, count, error, pieces = np.zeros(len(upper)), len(upper), 0.0, []
    for index, (design, variables) in enumerate(parts):
        most, order = upper[variables], design.order
        if (root := design.root(most * min(max(size, 1) / max(most.sum(), 1), 1))) is None:
            return None
        prior = np.eye(order * design.has_prior, order)
        rows, owners = root.whitened(np.vstack([design.factors, prior])), variables[design.owners]
        if len(usable := np.flatnonzero(upper[owners])):
            anchor[owners[usable[lapack.dgeqp3(rows[usable].T)[1][:order] - 1]]] = 1
        owners, count = np.append(owners, count + np.arange(len(prior))), count + len(prior)
        error = max(error, 2 * EPSILON * (root.condition() + order))
        aims, offset = np.zeros((order, 0)), root.log_determinant()
        if design.aims is not None:
            aims, offset = root.whitened(design.aims.T).T, 0.0
        pieces.append((rows, aims, owners, [index] * len(rows), [index] * order, [offset]))
    all_rows, all_aims, *lists = zip(*pieces, strict=True)
    owners, of_factor, of_parameter, offsets = map(np.concatenate, lists)
    idle = np.setdiff1d(np.arange(count), owners)  # each gets a factor of zeros
    owners, of_factor = np.append(owners, idle), np.append(of_factor, 0 * idle)
    by_owner, order = np.argsort(owners, kind="stable"), len(of_parameter)
    factors = aligned(len(owners) * padded(order)).reshape(len(owners), -1)
    factors[by_owner.argsort()[: len(owners) - len(idle)], :order] = block_diag(*all_rows)
    starts, aims = owners[by_owner].searchsorted(np.arange(count + 1)), block_diag(*all_aims)
    return Whitened(
        factors, starts, aims, of_factor[by_owner], of_parameter, offsets, error, anchor
    )
