"""What the general search branches on, and the parts of the rest that follow from it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.search.explorer import FREE, IN, OUT
from pyomo_mersp.search.rest.model import GeneralModel
from pyomo_mersp.search.rest.tangents import inequalities
from pyomo_mersp.search.tree.naming import other_integers

MAX_SWITCHES = 64
MAX_POSITIONS_OF_INTEGERS = 2000  # every subproblem spends a byte on each


class SignedEntropy(NamedTuple):
    """direction * the block's entropy: something that the model would like to be larger."""

    block: int
    direction: int


class Quota(NamedTuple):
    variables: Ints
    fewest: int
    most: int


class Master:
    """Its *variables* are the model's sites, and then the *switches*: other binaries that share
    rows with an x or an entropy. A *state* has OUT, IN or FREE for each variable. Once they are
    decided, the other columns fall into independent *components*.
    """

    def __init__(self, model: GeneralModel) -> None:
        self.model, self.sites = model, model.site_count
        self.entropies = _signed_entropies(model)
        self.switches = _switches(model)
        self.count = self.sites + len(self.switches)
        self.columns = np.append(model.choices, self.switches)
        self.variable_of = np.append(model.site_of, np.arange(self.sites, self.count))
        integers = other_integers(model.program)
        places = np.searchsorted(integers, self.switches) + len(model.choices)
        self._positions = np.append(np.arange(len(model.choices)), places)
        self.is_fixed = model.is_rest & (model.lower == model.upper)
        self.is_open = model.is_rest & ~self.is_fixed
        self.is_open[self.switches] = False

    def state_of(self, positions: bytes) -> Ints | None:
        """None where positions or bounds contradict each other."""
        sites = self.model.state_of(positions[: len(self.model.choices)])
        given = np.frombuffer(positions.ljust(self._positions[-1] + 1, bytes([FREE])), np.uint8)
        switches = given[self._positions[len(self.model.choices) :]]
        return None if sites is None else np.append(sites, switches)

    def positions(self, states: np.ndarray) -> np.ndarray:
        """One state, or a row for each of several, by position."""
        result = np.full((*states.shape[:-1], self._positions[-1] + 1), FREE, np.int8)
        result[..., self._positions] = states[..., self.variable_of]
        return result

    @cached_property
    def position_of(self) -> Ints:
        """The first position of each variable."""
        return self._positions[np.unique(self.variable_of, return_index=True)[1]]

    def box(self, state: Ints) -> tuple[Floats, Floats]:
        lower, upper = self.model.box(state[: self.sites])
        lower[self.switches] = state[self.sites :] == IN
        upper[self.switches] = state[self.sites :] != OUT
        return lower, upper

    def levels(self, point: Floats) -> Floats:
        """The variables' values at a point of the model."""
        levels = np.zeros(self.count)
        levels[self.variable_of] = point[self.columns]
        return levels.clip(0, 1)

    @cached_property
    def projection(self) -> sparse.csr_array:
        """From coefficients by column to those of the variables, the blocks' entropies and 1."""
        model, fixed = self.model, np.flatnonzero(self.is_fixed)
        one = self.count + len(model.entropies)
        columns = np.concatenate([self.columns, model.entropies, fixed])
        places = np.concatenate([self.variable_of, range(self.count, one), [one] * len(fixed)])
        factors = np.append(np.ones(len(columns) - len(fixed)), model.lower[fixed])
        return sparse.csr_array((factors, (columns, places.astype(int))), (model.width, one + 1))

    @cached_property
    def component_of(self) -> Ints:
        """For each open column, from 0. With a nonlinear part, component 0 holds all of that."""
        model, columns = self.model, np.flatnonzero(self.is_open)
        curved = 1.0 * _in_nonlinear_part(model)[None]
        links = sparse.csr_array(sparse.vstack([curved, abs(model.rows.matrix)]))[:, columns]
        graph = sparse.bmat([[None, links], [links.T, None]]) if len(columns) else sparse.eye(1)
        labels = connected_components(graph, directed=False)[1]
        own = labels[links.shape[0] :]
        names = np.unique(np.append(own, labels[: model.program.remainder is not None]))
        component_of = np.full(model.width, -1)
        component_of[columns] = np.searchsorted(names, own)
        return component_of

    @cached_property
    def components(self) -> int:
        return max(int(self.component_of.max()) + 1, int(self.model.program.remainder is not None))

    def components_of_rows(self, matrix: sparse.csr_array) -> Ints:
        """-1 for a row without open columns."""
        entries, result = matrix.tocoo(), np.full(matrix.shape[0], -1)
        np.maximum.at(result, entries.row, self.component_of[entries.col])
        return result

    @cached_property
    def quotas(self) -> list[Quota]:
        """A partition of the variables, by the rows that count them: the most telling first."""
        rows = self.model.rows
        own = rows.subset(self.components_of_rows(rows.matrix) < 0)
        matrix = sparse.csr_array(own.matrix @ self.projection)
        found: dict[bytes, Quota] = {}
        matrix.eliminate_zeros()
        matrix.sort_indices()
        constants = matrix[:, [matrix.shape[1] - 1]].toarray().ravel()
        for row in np.flatnonzero(np.diff(matrix.indptr) > 2):
            span = slice(matrix.indptr[row], matrix.indptr[row + 1] - (constants[row] != 0))
            variables, factors = matrix.indices[span].astype(np.int64), matrix.data[span]
            if variables[-1] < self.count and (factors == factors[0]).all():
                sides = np.array([own.lower[row], own.upper[row]]) - constants[row]
                low, high = np.sort(sides / factors[0]).clip(-1, len(variables) + 1)
                known = found.get(variables.tobytes(), Quota(variables, 0, len(variables)))
                fewest, most = int(np.ceil(low - 1e-6)), int(np.floor(high + 1e-6))
                found[variables.tobytes()] = Quota(
                    variables, max(fewest, known.fewest), min(most, known.most)
                )
        quotas, left = [], np.ones(self.count, dtype=bool)
        for quota in sorted(found.values(), key=lambda q: q.most - q.fewest - len(q.variables)):
            if left[quota.variables].all() and quota.most - quota.fewest < len(quota.variables):
                quotas.append(quota)
                left[quota.variables] = False
        return quotas + [Quota(np.flatnonzero(left), 0, int(left.sum()))] * bool(left.any())


def _signed_entropies(model: GeneralModel) -> list[SignedEntropy]:
    """The directions in which a change of entropy can help the objective or a row."""
    rows, curved, signed = model.rows, _in_nonlinear_part(model), []
    for block, column in enumerate(model.entropies):
        entries = rows.matrix[:, [column]].toarray().ravel()
        wanted = [entries[np.isfinite(rows.lower)], -entries[np.isfinite(rows.upper)]]
        wanted.append(model.objective[[column]])
        for direction in (1, -1)[: 1 + model.program.selections[block].instance.criterion.exact]:
            if curved[column] or (direction * np.concatenate(wanted) > 0).any():
                signed.append(SignedEntropy(block, direction))
    return signed


def _in_nonlinear_part(model: GeneralModel) -> Bools:
    curved = np.zeros(model.width, dtype=bool)
    for inequality in inequalities(model):
        curved[inequality.columns] = True
    return curved


def _switches(model: GeneralModel) -> Ints:
    """Where there are many, HiGHS is better at them, except for those in many such rows."""
    binary = model.is_rest & model.integer & (model.lower == 0) & (model.upper == 1)
    binary[other_integers(model.program)[MAX_POSITIONS_OF_INTEGERS:]] = False
    pattern = (model.rows.matrix != 0).astype(float)
    links = (pattern.T @ (pattern @ ~model.is_rest > 0)) * (binary & ~_in_nonlinear_part(model))
    for fewest in 1, 2, 4:
        if (links >= fewest).sum() <= MAX_SWITCHES:
            return np.flatnonzero(links >= fewest)
    return np.zeros(0, dtype=np.int64)
