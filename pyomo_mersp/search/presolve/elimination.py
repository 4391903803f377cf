"""Eliminating other variables from a Program, without changing any subset's best objective.

No `x` or entropy is removed, and an eliminated variable keeps its column, fixed at zero. So
subproblems, checkpoints and trees mean the same with and without the elimination.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mersp.errors import IllConditionedError
from pyomo_mersp.problem.arrays import Floats, Ints, submatrix
from pyomo_mersp.problem.conditioning import assess
from pyomo_mersp.problem.feasibility import RESOLUTION
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.problem.pair import Pair
from pyomo_mersp.problem.program import Program, Selection
from pyomo_mersp.search.presolve.independent import best_point, independent_columns
from pyomo_mersp.search.presolve.rows import CONSTANT, Linear, Row, total

MAX_DECOMPOSED = 2000  # candidates, for an eigenvalue problem that only helps presolve
MAX_REFUSALS = 16  # each reads the whole row, which would take quadratic time in a long one
MAX_CANCELLATION = 1e3  # in a coefficient that is divided by


class Definition(NamedTuple):
    column: int
    terms: dict[int, float]  # of other columns, and the CONSTANT
    kind: str  # for the log


@dataclass(frozen=True, eq=False)
class Presolved:
    original: Program
    program: Program
    definitions: tuple[Definition, ...]

    def restored(self, values: Floats) -> Floats:
        """A point of `program` as a point of the original."""
        original, values = self.original, np.append(values, 1.0)  # the CONSTANT comes last
        for column, terms, _ in reversed(self.definitions):
            level = math.fsum(factor * values[j] for j, factor in terms.items())
            level = round(level) if original.integer[column] else level
            values[column] = min(max(level, original.lower[column]), original.upper[column])
        return values[:-1]

    def summary(self) -> str:
        names: dict[str, list[str]] = {}
        for definition in self.definitions:
            name = self.original.column_names[definition.column].partition("[")[0]
            names.setdefault(definition.kind, []).append(name)
        parts = [f"{_listed(Counter(group))} ({kind})" for kind, group in names.items()]
        return f"presolve removed {'; '.join(parts) or 'nothing'}"


def _listed(counts: Counter[str], most: int = 4) -> str:
    shown = [name if count == 1 else f"{count:,} of {name}" for name, count in counts.items()]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")


def presolve(program: Program) -> Presolved:
    eliminator = _Eliminator(program)
    eliminator.run()
    eliminator.fix_independent_parts()
    return Presolved(program, eliminator.program(), tuple(eliminator.definitions))


class _Eliminator:
    def __init__(self, program: Program) -> None:
        self._original = program
        self.lower, self.upper = program.lower.tolist(), program.upper.tolist()
        priced = np.flatnonzero(program.objective).tolist()
        self._objective = Linear({j: program.objective.item(j) for j in priced})
        self.definitions: list[Definition] = []
        self._entropies = {block.entropy_column: block for block in program.selections}
        self._ranges: dict[int, tuple[float, float] | None] = {}
        self._others = set(np.flatnonzero(program.lower < program.upper).tolist())
        self._others -= {*program.choice_columns.tolist(), *self._entropies}
        self._removable = self._others - (
            program.remainder.columns() if program.remainder else set()
        )
        self._rows: dict[Row, None] = {}  # dicts as ordered sets, so that runs repeat
        self._rows_of: dict[int, dict[Row, None]] = defaultdict(dict)
        self._changed: set[Row] = set()

    def run(self) -> None:
        if not self._removable:
            return
        program, pending = self._original, self._removable.copy()
        starts, columns = program.rows.indptr.tolist(), program.rows.indices.tolist()
        factors = program.rows.data.tolist()
        sides = program.row_lower.tolist(), program.row_upper.tolist()
        for name, a, b, *ends in zip(program.row_names, starts, starts[1:], *sides, strict=False):
            self._add(Row(name, Linear(dict(zip(columns[a:b], factors[a:b], strict=True))), *ends))
        while pending:
            for column in sorted(pending):
                self._examine(column)
            pending = self._removable.intersection(j for r in self._changed for j in r.body.terms)
            self._changed.clear()

    def fix_independent_parts(self) -> None:
        if not self._removable:
            return
        program, removable = self.program(), np.zeros(len(self.lower), dtype=bool)
        removable[list(self._removable)] = True
        columns = independent_columns(program, removable)
        point = best_point(program, columns) if columns.any() else None
        if point is None:
            return
        for column in np.flatnonzero(columns).tolist():
            for row in list(self._rows_of[column]):
                self._remove(row)
            self._substitute(column, Linear({CONSTANT: point.item(column)}), "solved on its own")

    def _examine(self, column: int) -> None:
        rows, worth = self._rows_of[column], self._objective.terms.get(column, 0.0)
        for row in rows:
            if row.lower == row.upper and (value := self._definition(column, row, row.upper)):
                return self._define(column, row, value, "defined by an equality")
        # Where moving the variable costs nothing, it goes on until a row or its bound stops it.
        for direction, end in (-1, self.lower[column]), (1, self.upper[column]):
            if direction * worth < 0:
                continue
            ahead = (
                (r, r.upper if direction * r.body.terms[column] > 0 else r.lower) for r in rows
            )
            stops = [(row, side) for row, side in ahead if math.isfinite(side)]
            if not stops and math.isfinite(end):
                return self._substitute(column, Linear({CONSTANT: end}), "best at a bound")
            if len(stops) == 1 and (value := self._definition(column, *stops[0])):
                if direction * self._range(value)[direction > 0] <= direction * end:
                    return self._define(column, stops[0][0], value, "set by one inequality")
                stops[0][0].refusals += 1

    def _definition(self, column: int, row: Row, side: float) -> Linear | None:
        """The column where the row holds at this side, if it may be replaced by that."""
        terms, integer = row.body.terms, self._original.integer
        if len(self._rows_of[column]) > 1:
            # More would fill in the rows, and spoil the structure that the search uses.
            others = (j for j in terms if j in self._others and j != column)
            if next(others, None) is not None and next(others, None) is not None:
                return None
        is_unlimited = self.upper[column] - self.lower[column] == math.inf and not integer[column]
        if row.refusals > MAX_REFUSALS * (1 + is_unlimited):
            return None
        value = row.solved_for(column, side)
        whole = ((j == CONSTANT or integer[j]) and a.is_integer() for j, a in value.terms.items())
        if (
            row.body.size(column) > MAX_CANCELLATION * abs(terms[column])
            or (integer[column] and not all(whole))
            or any(j in self._entropies and self._entropy_range(j) is None for j in terms)
        ):
            row.refusals += 1
            return None
        return value

    def _define(self, column: int, row: Row, value: Linear, kind: str) -> None:
        """The row goes, and the variable's bounds become a row."""
        self._remove(row)
        least, most = self._range(value)
        lower = self.lower[column] if least < self.lower[column] else -math.inf
        upper = self.upper[column] if most > self.upper[column] else math.inf
        if math.isfinite(lower) or math.isfinite(upper):
            self._add(Row(self._original.column_names[column], Linear({column: 1.0}), lower, upper))
        self._substitute(column, value, kind)

    def _substitute(self, column: int, value: Linear, kind: str) -> None:
        self.definitions.append(Definition(column, value.terms, kind))
        self._others.discard(column)
        self._removable.discard(column)
        for row in self._rows_of.pop(column, ()):
            row.body.substitute(column, value)
            for j in value.terms:
                self._rows_of[j][row] = None
                if j not in row.body.terms:
                    del self._rows_of[j][row]
            self._changed.add(row)
        if column in self._objective.terms:
            self._objective.substitute(column, value)
        self.lower[column] = self.upper[column] = 0.0

    def _add(self, row: Row) -> None:
        self._rows[row] = None
        for j in row.body.terms:
            self._rows_of[j][row] = None

    def _remove(self, row: Row) -> None:
        del self._rows[row]
        for j in row.body.terms:
            del self._rows_of[j][row]
        self._changed.add(row)

    def _range(self, value: Linear) -> tuple[float, float]:
        least = most = value.terms[CONSTANT]
        for j, factor in value.terms.items():
            if j != CONSTANT:
                ends = self._entropy_range(j) if j in self._entropies else None
                low, high = sorted(factor * end for end in ends or (self.lower[j], self.upper[j]))
                least, most = total(least, low, abs(least)), total(most, high, abs(most))
        return least, most

    def _entropy_range(self, column: int) -> tuple[float, float] | None:
        if column not in self._ranges:
            block = self._entropies[column]
            usable = np.flatnonzero(self._original.upper[block.columns] > 0)
            self._ranges[column] = _entropy_range(block.instance, usable)
        return self._ranges[column]

    def program(self) -> Program:
        original, selections = self._original, []
        if not self.definitions:
            return original
        binary = original.integer & (original.lower >= 0) & (original.upper <= 1)
        binaries = set(np.flatnonzero(binary).tolist())
        rows = [row.finished(binaries) if row.body.sizes else row for row in self._rows]
        rows = [row for row in rows if row.body.terms or not row.lower <= 0 <= row.upper]
        for block in original.selections:
            block, rows = self._with_sizes(block, rows)
            selections.append(block)
        entries = [entry for row in rows for entry in sorted(row.body.terms.items())]
        matrix = sparse.csr_array(
            (
                np.array([factor for _, factor in entries], dtype=float),
                np.array([j for j, _ in entries], dtype=np.int32),
                np.cumsum([0] + [len(row.body.terms) for row in rows], dtype=np.int32),
            ),
            shape=(len(rows), len(self.lower)),
        )
        objective = np.zeros(len(self.lower) + 1)
        objective[list(self._objective.terms)] = list(self._objective.terms.values())
        return replace(
            original,
            selections=tuple(selections),
            lower=np.array(self.lower),
            upper=np.array(self.upper),
            objective=objective[:-1],
            constant=original.constant + objective.item(CONSTANT),
            rows=matrix,
            row_lower=np.array([row.lower for row in rows], dtype=float),
            row_upper=np.array([row.upper for row in rows], dtype=float),
            row_names=tuple(row.name for row in rows),
        )

    def _with_sizes(self, block: Selection, rows: list[Row]) -> tuple[Selection, list[Row]]:
        """Rows that now only count the block's x become its range of sizes."""
        x, kept = block.columns.tolist(), []
        free = {j for j in x if self.lower[j] < self.upper[j]}
        chosen = round(sum(self.lower[j] for j in x if j not in free))
        for row in rows:
            weights = set(row.body.terms.values()) if row.body.terms.keys() == free else set()
            if len(weights) == 1:
                fewest, most = np.sort(np.array([row.lower, row.upper]) / weights.pop())
                low = max(block.min_size, chosen + np.ceil(fewest - RESOLUTION))
                high = min(block.max_size, chosen + np.floor(most + RESOLUTION))
                if low <= high:
                    block = replace(block, min_size=int(low), max_size=int(high))
                    continue
            kept.append(row)
        return block, kept


def _entropy_range(instance: Instance, usable: Ints) -> tuple[float, float] | None:
    """Values that no subset's entropy passes; None where it can be infinite."""
    if not instance.criterion.paired:
        return -np.inf, instance.ceiling
    try:
        regime = assess(instance, usable).regime
    except IllConditionedError:  # the search will say so, if it matters
        return None
    if regime == "degenerate":
        return None
    least = 0.0 if instance.criterion.conditional else -math.inf
    if regime == "singular" or not 0 < len(usable) <= MAX_DECOMPOSED:
        return least, instance.ceiling
    # A subset's generalised eigenvalues interlace those of the whole pair.
    first, second, offsets = instance.normalised
    ratios = Pair.of(submatrix(first, usable), submatrix(second, usable)).ratios()
    logarithms = np.concatenate([np.log(ratios), offsets[usable]])
    most = min(1.001 * float(logarithms.clip(min=0).sum()), instance.ceiling)
    return max(least, 1.001 * float(logarithms.clip(max=0).sum())), most
