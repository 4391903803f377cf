"""Sites that the linear rows force in or out."""

import numpy as np
from scipy import sparse

from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.feasibility import ROUNDING, TOLERANCE
from pyomo_mersp.search.core.propagation import RowPropagator
from pyomo_mersp.search.explorer import OUT
from pyomo_mersp.search.rest.model import GeneralModel


class Propagator(RowPropagator):
    """Holds each side of each row as a @ sites <= room, with other columns at their best bounds."""

    def __init__(self, model: GeneralModel) -> None:
        rows = model.rows
        matrix = sparse.csr_array(sparse.vstack([rows.matrix, -rows.matrix]))
        lower, upper = model.box(np.full(model.site_count, OUT))
        room = np.concatenate([rows.upper, -rows.lower])
        bounded = np.flatnonzero(np.isfinite(room))
        matrix, room = matrix[bounded], room[bounded]
        # Continuous columns may move by the tolerance, and the sums below are rounded.
        lower, upper = (
            bound + sign * np.where(model.integer, ROUNDING, TOLERANCE) * abs(bound)
            for sign, bound in ((-1, lower), (1, upper))
        )
        room = room + 2 * ROUNDING * abs(room) - _least_activity(matrix, lower, upper)
        to_sites = sparse.csr_array(
            (np.ones(len(model.choices)), (model.choices, model.site_of)),
            shape=(model.width, model.site_count),
        )
        matrix = sparse.csr_array(matrix @ to_sites)
        falling = matrix.minimum(0) @ np.ones(model.site_count)
        room -= 2 * ROUNDING * falling
        super().__init__(matrix, room)


def _least_activity(matrix: sparse.csr_array, lower: Floats, upper: Floats) -> Floats:
    entries = matrix.tocoo()
    terms = entries.data * np.where(entries.data > 0, lower[entries.col], upper[entries.col])
    return np.bincount(entries.row, terms, matrix.shape[0]).astype(float)
