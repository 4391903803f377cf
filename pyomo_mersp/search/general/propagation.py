"""Sites that the linear rows force in or out."""

import numpy as np
from scipy import sparse

from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.feasibility import ROUNDING, TOLERANCE
from pyomo_mersp.search.explorer import FREE, IN, OUT
from pyomo_mersp.search.general.model import GeneralModel


class Propagator:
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
        can_bind = np.flatnonzero(matrix.maximum(0) @ np.ones(model.site_count) > room)
        entries = matrix[can_bind].tocoo()
        self._row, self._site, self._coefficient = entries.row, entries.col, entries.data
        self._room = room[can_bind]

    def tighten(self, state: Ints) -> bool:
        """Fix sites in place. Return False if no choice satisfies the rows."""
        raises = self._coefficient > 0
        while True:
            entry_state = state[self._site]
            counted = np.where(raises, entry_state == IN, entry_state != OUT)
            least = np.bincount(self._row, self._coefficient * counted, len(self._room))
            slack = self._room - least
            if (slack < 0).any():
                return False
            forced = (entry_state == FREE) & (abs(self._coefficient) > slack[self._row])
            if not forced.any():
                return True
            state[self._site[forced]] = np.where(raises[forced], OUT, IN)


def _least_activity(matrix: sparse.csr_array, lower: Floats, upper: Floats) -> Floats:
    entries = matrix.tocoo()
    terms = entries.data * np.where(entries.data > 0, lower[entries.col], upper[entries.col])
    return np.bincount(entries.row, terms, matrix.shape[0]).astype(float)
