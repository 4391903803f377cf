"""Eliminating other variables from a Program, without changing any subset's best objective.

No `x` or entropy is removed, and an eliminated variable keeps its column, fixed at zero. So
subproblems, checkpoints and trees mean the same with and without the elimination.

A variable is replaced only by x, entropies and constants, or else only in the objective. So in the
rows, no coefficient of another variable ever changes, and rounding can only widen them.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mersp.errors import IllConditionedError
from pyomo_mersp.problem.arrays import Bools, Floats, Ints, submatrix
from pyomo_mersp.problem.conditioning import assess
from pyomo_mersp.problem.feasibility import TOLERANCE
from pyomo_mersp.problem.field import FieldInstance
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.problem.pair import Pair
from pyomo_mersp.problem.program import Program
from pyomo_mersp.search.presolve.independent import best_point, linked_columns
from pyomo_mersp.search.presolve.restoring import NO_ROW, Definitions, Presolved
from pyomo_mersp.search.presolve.rows import Forms, unit_rows

MAX_DECOMPOSED = 2000  # candidates, for an eigenvalue problem that only helps presolve
ROUNDS = 5  # a longer chain of definitions is a recurrence, which is left to the LP


def presolve(program: Program) -> Presolved:
    others = program.lower < program.upper
    others[program.choice_columns] = others[[b.entropy_column for b in program.selections]] = False
    if not others.any():
        return Presolved(program, program, ())
    eliminator = _Eliminator(program, others, np.zeros_like(others))
    # Linked variables go together. Where some must stay, only exact steps are worth taking.
    staying = linked_columns(program, others, eliminator.others[:-1])
    if (staying != eliminator.others[:-1]).any():
        eliminator = _Eliminator(program, others, staying)
    eliminator.fix_independent_parts()
    reduced = _with_sizes(eliminator.program()) if eliminator.definitions else program
    presolved = Presolved(program, reduced, tuple(eliminator.definitions))
    # An emptied row that only just fails may hold within its variables' tolerance.
    misses = np.maximum(reduced.row_lower, -reduced.row_upper)[np.diff(reduced.rows.indptr) == 0]
    if len(misses):
        sizes = abs(program.rows) @ abs(presolved.restored(np.zeros(len(others))))
        if misses.max() <= TOLERANCE * sizes.max():
            return Presolved(program, program, ())
    return presolved


class _Eliminator:
    """Its first row is the objective, and its last column the constant 1."""

    def __init__(self, program: Program, others: Bools, whole_only: Bools) -> None:
        self._original, self._whole_only = program, whole_only
        self.others, self._linear = np.append(others, False), np.ones(len(others) + 1, dtype=bool)
        self._linear[list(program.remainder.columns()) if program.remainder else []] = False
        self._lower, self._upper = np.append(program.lower, 1.0), np.append(program.upper, 1.0)
        self._integer = np.append(program.integer, True)
        self._unranged = {block.entropy_column: block for block in program.selections}
        self._infinite = np.zeros(len(self.others))  # 1 for an entropy that can be
        objective = sparse.csr_array(np.append(program.objective, program.constant)[None])
        rows = sparse.hstack([program.rows, sparse.csr_array((len(program.row_names), 1))])
        self._forms = Forms.exact(objective).joined(Forms.exact(rows))
        self._forms.numbers.eliminate_zeros()
        self._sides = np.vstack([[-np.inf, np.inf], np.c_[program.row_lower, program.row_upper]])
        self._origins = np.arange(-1, len(program.row_names))  # the user's rows, then its columns
        self.definitions: list[Definitions] = []
        self._last = 0  # how many of them, at the end, depend on other variables
        for _ in range(ROUNDS):
            before = len(self.definitions)
            for direction in 0, -1, 1:
                self._define(direction, only_in_objective=False)
                self._define(direction, only_in_objective=True)
                self._fix_at_bound(direction)
            if len(self.definitions) == before:
                break

    def _stops(self, direction: int) -> tuple[Ints, Ints, Floats, Bools]:
        """The rows, columns and sides that stop a move in this direction, and the columns for which
        it costs nothing. With 0, the equalities."""
        entries = self._forms.numbers.tocoo()
        lower, upper = self._sides[entries.row].T
        sides = np.where(direction * entries.data > 0, upper, lower)
        stops = np.isfinite(sides) & ((lower == upper) | (direction != 0))
        worth = self._forms.numbers[[0]].toarray().ravel()
        willing = self.others & self._linear & (direction * worth >= 0)
        return entries.row[stops], entries.col[stops], sides[stops], willing

    def _fix_at_bound(self, direction: int) -> None:
        _, stopped, _, willing = self._stops(direction)
        ends = self._upper if direction > 0 else self._lower
        willing[stopped] = False
        columns = np.flatnonzero(willing & np.isfinite(ends) & (direction != 0))
        columns = columns[~self._whole_only[columns] | (ends[columns] % 1 == 0)]
        self._fix(columns, ends[columns], "best at a bound")

    def fix_independent_parts(self) -> None:
        program = self.program()
        free, removable = program.lower < program.upper, (self.others & self._linear)[:-1]
        columns = removable & ~linked_columns(program, free, free & ~removable)
        if columns.any() and (point := best_point(program, columns)) is not None:
            kept = abs(self._forms.numbers[:, :-1]) @ columns == 0
            kept[0] = True
            self._forms = self._forms.subset(kept)
            self._sides, self._origins = self._sides[kept], self._origins[kept]
            self._fix(np.flatnonzero(columns), point[columns], "solved on its own")

    def _fix(self, columns: Ints, levels: Floats, kind: str) -> None:
        if len(columns):
            values = unit_rows(
                np.full(len(columns), len(self.others) - 1), len(self.others), levels
            )
            self._forms = self._forms.substituted(columns, Forms.exact(values))
            self._note(Definitions(columns, np.full(len(columns), NO_ROW), levels, kind), False)

    def _define(self, direction: int, only_in_objective: bool) -> None:
        """Replace variables by their equalities, or by the one row that stops a free move."""
        rows, columns, sides, willing = self._stops(direction)
        pattern, width = self._forms.numbers != 0, len(self.others)
        if direction:
            willing &= np.bincount(columns, minlength=width) == 1
        if only_in_objective:
            willing &= np.bincount(pattern[1:].indices, minlength=width) == 1
        found = willing[columns] & (only_in_objective | ((pattern @ (1 * self.others))[rows] == 1))
        # One variable for each row, the least bounded, and one row for each variable.
        bounds = 1 * np.isfinite(self._lower) + np.isfinite(self._upper) + 3 * self._integer
        found = np.flatnonzero(found)[np.argsort(bounds[columns[found]], kind="stable")]
        for keys in rows, columns:
            found = found[np.unique(keys[found], return_index=True)[1]]
        while len(found):
            safe = self._replace(
                rows[found], columns[found], sides[found], direction, only_in_objective
            )
            found = found[safe & ~safe.all()]

    def _replace(
        self, rows: Ints, columns: Ints, sides: Floats, direction: int, only_in_objective: bool
    ) -> Bools:
        """Say which of these definitions are safe, and apply them if all are."""
        values, whole = self._forms.subset(rows).less(sides).solved_for(columns, self._integer)
        least, most = self._range(values)
        below, above = least < self._lower[columns], most > self._upper[columns]
        may_round = only_in_objective | ~self._whole_only[columns]
        safe = whole | (may_round & ~self._integer[columns])
        safe &= (abs(values.numbers) @ self._infinite == 0) & ~values.doubtful()
        safe &= ~(below & (only_in_objective or direction < 0))
        safe &= ~(above & (only_in_objective or direction > 0))
        if not safe.all():
            return safe
        # The defining rows go, and the bounds that can bind become rows.
        kept, bounded = np.delete(np.arange(len(self._sides)), rows), below | above
        limits = Forms.exact(unit_rows(columns[bounded], len(self.others)))
        before = self._forms.subset(kept).joined(limits)
        after = before.substituted(columns, values)
        safe = abs(before.numbers[:, columns]).T @ after.doubtful() == 0
        if safe.all():
            kind = "set by one inequality" if direction else "defined by an equality"
            ends = np.c_[
                np.where(below, self._lower[columns], -np.inf),
                np.where(above, self._upper[columns], np.inf),
            ]
            self._note(Definitions(columns, self._origins[rows], sides, kind), only_in_objective)
            self._forms, self._sides = after, np.vstack([self._sides[kept], ends[bounded]])
            names = len(self._original.row_names) + columns[bounded]
            self._origins = np.append(self._origins[kept], names)
        return safe

    def _note(self, step: Definitions, only_in_objective: bool) -> None:
        self.definitions.insert(len(self.definitions) - self._last, step)
        self._last += only_in_objective
        self.others[step.columns] = False
        self._lower[step.columns] = self._upper[step.columns] = 0.0

    def _range(self, values: Forms) -> tuple[Floats, Floats]:
        for column in self._unranged.keys() & set(values.numbers.indices.tolist()):
            block = self._unranged.pop(column)
            usable = np.flatnonzero(self._original.upper[block.columns] > 0)
            ends = _entropy_range(block.instance, usable)
            self._infinite[column] = ends is None
            self._lower[column], self._upper[column] = ends or (-np.inf, np.inf)
        return values.range(self._lower, self._upper)

    def program(self) -> Program:
        original, forms = self._original, self._forms
        largest, removed = np.zeros(len(original.lower)), np.zeros(len(original.lower), dtype=bool)
        largest[original.choice_columns] = original.upper[original.choice_columns].clip(min=1)
        for step in self.definitions:
            removed[step.columns] = True
        # Where only continuous variables met a side, their tolerance outlives them.
        gone = removed & ~original.integer
        loose = np.r_[abs(original.rows) @ ~gone == 0, gone][self._origins, None]
        sides = self._sides * (1 + loose * np.sign(self._sides) * [-TOLERANCE / 2, TOLERANCE / 2])
        lower = 0.0 - forms._replace(numbers=-forms.numbers).upper_sides(-sides[:, 0], largest)
        names, steps = original.row_names + original.column_names, original.feasibility.steps
        objective = forms.numbers[[0]].toarray().ravel()
        return replace(
            original,
            lower=np.where(removed, 0.0, original.lower),
            upper=np.where(removed, 0.0, original.upper),
            objective=objective[:-1],
            constant=objective.item(-1),
            rows=forms.numbers[1:, :-1].sorted_indices(),
            row_lower=lower[1:],
            row_upper=forms.upper_sides(sides[:, 1], largest)[1:],
            row_names=tuple(names[origin] for origin in self._origins[1:]),
            row_steps=np.append(steps, np.zeros(len(removed)))[self._origins[1:]],
        )


def _with_sizes(program: Program) -> Program:
    """Rows that now only count a block's x become its range of sizes. Empty rows that hold go."""
    rows, test, blocks = program.rows, program.feasibility, []
    sides, lengths = np.c_[test.row_lower, test.row_upper], np.diff(rows.indptr)
    kept = (lengths > 0) | (test.row_lower > 0) | (test.row_upper < 0)
    for block in program.selections:
        x = block.columns
        free = np.sort(x[program.lower[x] < program.upper[x]])
        chosen = program.lower[np.setdiff1d(x, free)].sum()
        for row in np.flatnonzero(lengths == max(len(free), 1)):
            span = slice(*rows.indptr[row : row + 2])
            if np.array_equal(rows.indices[span], free) and np.ptp(rows.data[span]) == 0:
                fewest, most = np.sort(sides[row] / rows.data[span.start])
                low = max(block.min_size, chosen + np.ceil(fewest))
                high = min(block.max_size, chosen + np.floor(most))
                if low <= high:
                    block, kept[row] = replace(block, min_size=int(low), max_size=int(high)), False
        blocks.append(block)
    return replace(program.with_rows(np.flatnonzero(kept)), selections=tuple(blocks))


def _entropy_range(instance: Instance, usable: Ints) -> tuple[float, float] | None:
    """Values that no subset's entropy passes; None where it can be infinite."""
    if not instance.criterion.paired:
        return -np.inf, instance.ceiling
    if isinstance(instance, FieldInstance) and (instance.is_noisy or instance.is_variance):
        return -np.inf if instance.criterion.single else 0.0, instance.ceiling
    try:
        regime = assess(instance, usable).regime
    except IllConditionedError:  # the search will say so, if it matters
        return None
    if regime == "degenerate":
        return None
    least = 0.0 if instance.criterion.conditional else -np.inf
    if regime == "singular" or not 0 < len(usable) <= MAX_DECOMPOSED:
        return least, instance.ceiling
    # A subset's generalised eigenvalues interlace those of the whole pair.
    first, second, offsets = instance.normalised
    ratios = Pair.of(submatrix(first, usable), submatrix(second, usable)).ratios()
    logarithms = np.concatenate([np.log(ratios), offsets[usable]])
    most = min(1.001 * float(logarithms.clip(min=0).sum()), instance.ceiling)
    return max(least, 1.001 * float(logarithms.clip(max=0).sum())), most
