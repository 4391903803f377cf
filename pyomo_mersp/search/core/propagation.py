"""Sites that linear rows force in or out, for the nodes that the kernel does not see."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.search.explorer import FREE, IN, OUT


class RowPropagator:
    """For rows @ x <= limits, where the limits allow for rounding."""

    def __init__(self, rows: csr_array, limits: Floats) -> None:
        can_bind = np.flatnonzero(rows.maximum(0) @ np.ones(rows.shape[1]) > limits)
        entries = rows[can_bind].tocoo()
        self._row, self._site, self._coefficient = entries.row, entries.col, entries.data
        self._limits = limits[can_bind]

    def tighten(self, state: NDArray[np.signedinteger]) -> bool:
        """Fix sites in place. Return False if no choice satisfies the rows."""
        raises = self._coefficient > 0
        while True:
            entry_state = state[self._site]
            counted = np.where(raises, entry_state == IN, entry_state != OUT)
            least = np.bincount(self._row, self._coefficient * counted, len(self._limits))
            slack = self._limits - least
            if (slack < 0).any():
                return False
            forced = (entry_state == FREE) & (abs(self._coefficient) > slack[self._row])
            if not forced.any():
                return True
            state[self._site[forced]] = np.where(raises[forced], OUT, IN)
