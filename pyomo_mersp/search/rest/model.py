"""A Program rearranged for the general search."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_mersp.numerics.highs import LinearModel, Rows
from pyomo_mersp.numerics.scaling import (
    column_units,
    median_size,
    row_sizes,
    term_size,
    unless_ordinary,
)
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.feasibility import TOLERANCE, Feasibility
from pyomo_mersp.problem.program import Program
from pyomo_mersp.problem.smooth import SmoothSum
from pyomo_mersp.search.explorer import FREE, IN, OUT
from pyomo_mersp.search.settings import Settings


class GeneralModel:
    """The columns and rows of a Program, sorted by the part they play.

    A *site* is a set of x positions that equalities tie together, with at most one from each
    block; a *state* has OUT, IN or FREE for each site. The *rest* is every column that is neither
    an x nor an entropy. A nonlinear objective term gets one more column, which stands for it.
    """

    def __init__(self, program: Program, gap: float = Settings.abs_gap) -> None:
        self.program, self._gap = program, min(gap, Settings.abs_gap)
        self.choices = program.choice_columns
        self.entropies = np.array([block.entropy_column for block in program.selections])
        self._set_columns()
        self.is_rest = np.ones(self.width, dtype=bool)
        self.is_rest[self.choices] = self.is_rest[self.entropies] = False
        self.units = self._column_units()  # the typical size of each column
        self._set_rows()
        self.site_of = _sites(program)
        self.site_count = int(self.site_of.max(initial=-1)) + 1
        ends = np.cumsum([len(block.columns) for block in program.selections])
        self.block_sites: list[Ints] = np.split(self.site_of, ends[:-1])

    def _set_columns(self) -> None:
        program = self.program
        self.lower, self.upper = program.lower.astype(float), program.upper.astype(float)
        self.objective, self.integer = program.objective.astype(float), program.integer.copy()
        term = program.remainder.objective if program.remainder else None
        if term is not None:
            self.lower = np.append(self.lower, -np.inf)
            self.upper = np.append(self.upper, term.upper)
            self.objective = np.append(self.objective, 1.0)
            self.integer = np.append(self.integer, False)
        self.width = len(self.lower)
        self.lower[self.integer] = np.ceil(self.lower[self.integer] - TOLERANCE)
        self.upper[self.integer] = np.floor(self.upper[self.integer] + TOLERANCE)
        # The bounds with each variance's range. Only within them is a function known to be convex.
        self.reach = np.array([self.lower, self.upper])
        for block in program.selections:
            if not block.instance.criterion.exact:
                self.reach[:, block.entropy_column] = block.instance.floor, block.instance.ceiling

    def _column_units(self) -> Floats:
        program, remainder = self.program, self.program.remainder
        natural = program.integer.copy()
        natural[self.entropies] = True
        goal = SmoothSum(0.0, dict(enumerate(program.objective.tolist())))
        term = remainder.objective if remainder else None
        if term is not None:
            goal = goal._replace(terms=term.body.terms)
        curved = [(row.body, row.lower, row.upper) for row in remainder.rows] if remainder else []
        sides, bounds = (program.row_lower, program.row_upper), tuple(self.reach[:, : len(natural)])
        units = column_units(program.rows, sides, bounds, natural, goal, curved)
        if term is None:
            return units
        size = median_size([term_size(part, units, *bounds) for part in term.body.terms])
        return np.append(units, unless_ordinary(size or median_size(program.objective * units)))

    def _set_rows(self) -> None:
        """The program's rows, the sizes, the entropies' bounds and the domain, scaled."""
        program, blocks, domain = self.program, self.program.selections, self.domain
        given = sparse.csr_array(program.rows, dtype=float, copy=True)
        given.resize((len(program.row_lower), self.width))
        own = sparse.lil_array((2 * len(blocks), self.width))
        for index, block in enumerate(blocks):
            own[index, block.columns] = own[len(blocks) + index, block.entropy_column] = 1.0
        matrix = sparse.csr_array(sparse.vstack([given, own.tocsr(), domain.matrix]))
        matrix.eliminate_zeros()
        sizes = np.array([(block.min_size, block.max_size) for block in blocks])
        open_rest = self.is_rest & (self.lower != self.upper)
        on_rest = abs(matrix) @ open_rest.astype(float) > 0
        # A continuous variable would use up any slack, so its rows are taken as they are.
        exact = (abs(matrix) @ (open_rest & ~self.integer).astype(float) > 0)[: given.shape[0]]
        lower = np.concatenate(
            [
                np.where(exact, program.row_lower, program.feasibility.row_lower),
                sizes[:, 0],
                self.lower[self.entropies] - TOLERANCE,
                domain.lower,
            ]
        )
        upper = np.concatenate(
            [
                np.where(exact, program.row_upper, program.feasibility.row_upper),
                sizes[:, 1],
                self.upper[self.entropies] + TOLERANCE,
                domain.upper,
            ]
        )
        self.lower[self.entropies], self.upper[self.entropies] = -np.inf, np.inf

        scale = 1 / row_sizes(matrix, self.units, self.integer)
        matrix.data *= np.repeat(scale, np.diff(matrix.indptr))
        rows = Rows(matrix, lower * scale, upper * scale)
        binding = np.isfinite(lower) | np.isfinite(upper)
        self.rows = rows.subset(binding)
        self.rest_rows = rows.subset(binding & on_rest)
        self.selection_rows = rows.subset(binding & ~on_rest)  # sides include the tolerance

    def linear(self, rows: Rows) -> LinearModel:
        return LinearModel(self.objective, self.lower, self.upper, self.integer, rows, self.units)

    def tidied(self, point: Floats, test: Feasibility | None = None) -> Floats | None:
        """The point without noise and with its objective term's value, if it is feasible."""
        program = self.program
        values = (test or program.feasibility).tidied(point[: len(program.lower)])
        if values is None or program.remainder is None or program.remainder.objective is None:
            return values
        term = program.remainder.objective.body.value(values)
        return np.append(values, term) if np.isfinite(term) else None

    @cached_property
    def worth(self) -> float:
        """The typical size of a term of the objective: an entropy's or an integer's, if any."""
        terms = self.objective * self.units
        sizes = terms[self.entropies], terms[self.integer], terms, np.ones(1)
        return next(filter(None, map(median_size, sizes)))

    @cached_property
    def precision(self) -> float:
        """To within which the rest is solved: the part of the gap that the cutoff leaves."""
        exact = all(block.instance.criterion.exact for block in self.program.selections)
        return self._gap / 10 * min(1.0, self.worth * (1.0 if exact else 1e-5))

    @cached_property
    def domain(self) -> Rows:
        """Rows that hold wherever the nonlinear functions are defined."""
        arguments = self.program.remainder.domain if self.program.remainder else ()
        matrix = sparse.lil_array((len(arguments), self.width))
        for row, argument in enumerate(arguments):
            matrix[row, list(argument.linear)] = list(argument.linear.values())
        lower = np.array([-argument.constant for argument in arguments])
        return Rows(matrix.tocsr(), lower, np.full(len(lower), np.inf))

    @cached_property
    def has_rest(self) -> bool:
        """Whether anything is left to decide once x is fixed."""
        undecided = (self.lower != self.upper)[self.is_rest].any()
        return bool(undecided) or self.program.remainder is not None

    @cached_property
    def families(self) -> list[list[int]]:
        """The blocks, grouped by the set of sites that they choose from."""
        groups: dict[bytes, list[int]] = {}
        for block, sites in enumerate(self.block_sites):
            groups.setdefault(np.sort(sites).tobytes(), []).append(block)
        return list(groups.values())

    @cached_property
    def family_of(self) -> Ints:
        """The family of each site, where families are disjoint."""
        family_of = np.zeros(self.site_count, dtype=np.int64)
        for index, family in enumerate(self.families):
            family_of[self.block_sites[family[0]]] = index
        return family_of

    @cached_property
    def families_are_disjoint(self) -> bool:
        return sum(len(self.block_sites[family[0]]) for family in self.families) == self.site_count

    def site_values(self, per_position: Floats) -> Floats:
        values = np.zeros(self.site_count, dtype=per_position.dtype)
        values[self.site_of] = per_position
        return values

    def state_of(self, positions: bytes) -> Ints | None:
        """The state of each site, or None where positions or bounds contradict each other."""
        given = np.frombuffer(positions, dtype=np.uint8)
        must = (given == IN) | (self.lower[self.choices] > 0)
        cannot = (given == OUT) | (self.upper[self.choices] < 1)
        state = np.full(self.site_count, FREE, dtype=np.int64)
        state[self.site_of[must]] = IN
        if (state[self.site_of[cannot]] == IN).any() or (self.lower > self.upper).any():
            return None
        state[self.site_of[cannot]] = OUT
        return state

    def box(self, state: Ints) -> tuple[Floats, Floats]:
        """The bounds of all columns in this state."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[self.choices] = (state == IN)[self.site_of]
        upper[self.choices] = (state != OUT)[self.site_of]
        return lower, upper

    def open_count(self, family: list[int], state: Ints) -> tuple[int, int]:
        """How few and how many of its free sites the sizes let a family choose."""
        own = state[self.block_sites[family[0]]]
        chosen, free = int((own == IN).sum()), int((own == FREE).sum())
        blocks = [self.program.selections[block] for block in family]
        fewest = max(block.min_size for block in blocks) - chosen
        most = min(block.max_size for block in blocks) - chosen
        return max(fewest, 0), min(most, free)

    def open_total(self, state: Ints) -> range:
        """The numbers of free sites that may be chosen in all."""
        fewest, most = zip(*(self.open_count(group, state) for group in self.families), strict=True)
        least = sum(fewest) if self.families_are_disjoint else max(fewest)
        return range(least, min(sum(most), int((state == FREE).sum())) + 1)


def _sites(program: Program) -> Ints:
    """The site of each position: rows a * x - a * x' == 0 join positions of different blocks."""
    position_of = {int(column): index for index, column in enumerate(program.choice_columns)}
    owners = [index for index, block in enumerate(program.selections) for _ in block.columns]
    site, blocks = np.arange(len(owners)), [{owner} for owner in owners]
    rows = program.rows
    ties = (np.diff(rows.indptr) == 2) & (program.row_lower == 0) & (program.row_upper == 0)
    for start in rows.indptr[:-1][ties]:
        positions = [position_of.get(int(column)) for column in rows.indices[start : start + 2]]
        if None in positions or not rows.data[start] == -rows.data[start + 1] != 0:
            continue
        first, second = sorted(site[position] for position in positions)
        if blocks[first].isdisjoint(blocks[second]):
            blocks[first] |= blocks[second]
            site[site == second] = first
    return np.unique(site, return_inverse=True)[1].astype(np.int64)
