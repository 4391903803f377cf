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
from scipy.linalg import eigh

from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.conditioning import EPSILON, assess
from pyomo_mersp.problem.program import Program, Selection
from pyomo_mersp.search.presolve.independent import best_point, independent_columns

# A side that is this much smaller than the numbers it came from has lost digits that matter.
HEAVY_CANCELLATION = 1e4


@dataclass(eq=False)
class _Row:
    name: str
    terms: dict[int, float]
    lower: float
    upper: float


class Definition(NamedTuple):
    """v[column] = constant + sum(terms[j] * v[j])."""

    column: int
    constant: float
    terms: dict[int, float]
    kind: str  # for the log


@dataclass(frozen=True, eq=False)
class Presolved:
    original: Program
    program: Program
    definitions: tuple[Definition, ...]

    def restored(self, values: Floats) -> Floats:
        """A point of `program` as a point of the original."""
        original, values = self.original, values.copy()
        for column, constant, terms, _ in reversed(self.definitions):
            level = constant + sum(factor * values[j] for j, factor in terms.items())
            level = round(level) if original.integer[column] else level
            values[column] = min(max(level, original.lower[column]), original.upper[column])
        return values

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
        self.objective, self.constant = program.objective.tolist(), program.constant
        self.definitions: list[Definition] = []
        self._entropies = {block.entropy_column: block for block in program.selections}
        self._ranges: dict[int, tuple[float, float] | None] = {}
        self._others = set(np.flatnonzero(program.lower < program.upper).tolist())
        self._others -= {*program.choice_columns.tolist(), *self._entropies}
        self._removable = self._others - _nonlinear_columns(program)
        self._pending = dict.fromkeys(sorted(self._removable, reverse=True))
        self._rows: dict[_Row, None] = {}  # dicts as ordered sets, so that runs repeat
        self._rows_of: dict[int, dict[_Row, None]] = defaultdict(dict)

    def run(self) -> None:
        if not self._pending:
            return
        program = self._original
        starts, columns = program.rows.indptr.tolist(), program.rows.indices.tolist()
        factors = program.rows.data.tolist()
        sides = program.row_lower.tolist(), program.row_upper.tolist()
        for name, a, b, *bounds in zip(program.row_names, starts, starts[1:], *sides, strict=False):
            self._add(_Row(name, dict(zip(columns[a:b], factors[a:b], strict=True)), *bounds))
        while self._pending:
            column, _ = self._pending.popitem()
            if column in self._removable:
                self._examine(column)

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
            self._substitute(Definition(column, float(point[column]), {}, "solved on its own"))

    def _examine(self, column: int) -> None:
        rows, worth = self._rows_of[column], self.objective[column]
        for row in rows:
            if row.lower == row.upper and self._can_define(column, row, row.upper):
                return self._define(column, row, row.upper, "defined by an equality")
        # Where moving the variable costs nothing, it goes on until a row or its bound stops it.
        for direction, end in (-1, self.lower[column]), (1, self.upper[column]):
            if direction * worth < 0:
                continue
            ahead = ((r, r.upper if direction * r.terms[column] > 0 else r.lower) for r in rows)
            stops = [(row, side) for row, side in ahead if math.isfinite(side)]
            if not stops and math.isfinite(end):
                return self._substitute(Definition(column, end, {}, "best at a bound"))
            if len(stops) == 1 and self._can_define(column, *stops[0]):
                reach = self._range(_solved_for(column, *stops[0]))[direction > 0]
                if direction * reach <= direction * end:
                    return self._define(column, *stops[0], "set by one inequality")

    def _can_define(self, column: int, row: _Row, side: float) -> bool:
        # Anything more would fill in the rows, and spoil the structure that the search uses.
        if len(self._rows_of[column]) > 1:
            others = (j for j in row.terms if j in self._others and j != column)
            if next(others, None) is not None and next(others, None) is not None:
                return False
        _, constant, terms, _ = _solved_for(column, row, side)
        if any(j in self._entropies and self._entropy_range(j) is None for j in terms):
            return False
        integer = self._original.integer
        whole = (integer[j] and factor.is_integer() for j, factor in terms.items())
        return not integer[column] or (constant.is_integer() and all(whole))

    def _define(self, column: int, row: _Row, side: float, kind: str) -> None:
        """The row holds at `side` from now on, and the variable's bounds become a row."""
        definition = _solved_for(column, row, side)._replace(kind=kind)
        self._remove(row)
        name = self._original.column_names[column]
        least, most = self._range(definition)
        lower = self.lower[column] if least < self.lower[column] else -math.inf
        upper = self.upper[column] if most > self.upper[column] else math.inf
        if math.isfinite(lower) or math.isfinite(upper):
            self._add(_Row(name, {column: 1.0}, lower, upper))
        self._substitute(definition)

    def _substitute(self, definition: Definition) -> None:
        column, constant, terms, _ = definition
        self.definitions.append(definition)
        self._others.discard(column)
        self._removable.discard(column)
        for row in list(self._rows_of[column]):
            factor = row.terms.pop(column)
            for j, coefficient in terms.items():
                row.terms[j] = _sum(row.terms.get(j, 0.0), factor * coefficient)
                self._rows_of[j][row] = None
                if row.terms[j] == 0:
                    del row.terms[j], self._rows_of[j][row]
            _shift(row, factor * constant)
            self._revisit(row)
        worth = self.objective[column]
        self.constant += worth * constant
        for j, coefficient in terms.items():
            self.objective[j] = _sum(self.objective[j], worth * coefficient)
        self._rows_of[column].clear()
        self.objective[column] = self.lower[column] = self.upper[column] = 0.0

    def _add(self, row: _Row) -> None:
        self._rows[row] = None
        for j in row.terms:
            self._rows_of[j][row] = None

    def _remove(self, row: _Row) -> None:
        del self._rows[row]
        for j in row.terms:
            del self._rows_of[j][row]
        self._revisit(row)

    def _revisit(self, row: _Row) -> None:
        self._pending.update(dict.fromkeys(self._removable & row.terms.keys()))

    def _range(self, definition: Definition) -> tuple[float, float]:
        least = most = definition.constant
        for j, factor in definition.terms.items():
            ends = self._entropy_range(j) if j in self._entropies else None
            low, high = sorted(factor * end for end in ends or (self.lower[j], self.upper[j]))
            least, most = _sum(least, low), _sum(most, high)
        return least, most

    def _entropy_range(self, column: int) -> tuple[float, float] | None:
        if column not in self._ranges:
            self._ranges[column] = _entropy_range(self._entropies[column])
        return self._ranges[column]

    def program(self) -> Program:
        if not self.definitions:
            return self._original
        original, rows = self._original, [row for row in self._rows if not _is_void(row)]
        selections = []
        for block in original.selections:
            block, rows = self._with_sizes(block, rows)
            selections.append(block)
        entries = [entry for row in rows for entry in sorted(row.terms.items())]
        matrix = sparse.csr_array(
            (
                np.array([factor for _, factor in entries], dtype=float),
                np.array([j for j, _ in entries], dtype=np.int32),
                np.cumsum([0] + [len(row.terms) for row in rows], dtype=np.int32),
            ),
            shape=(len(rows), len(self.lower)),
        )
        return replace(
            original,
            selections=tuple(selections),
            lower=np.array(self.lower),
            upper=np.array(self.upper),
            objective=np.array(self.objective),
            constant=self.constant,
            rows=matrix,
            row_lower=np.array([row.lower for row in rows], dtype=float),
            row_upper=np.array([row.upper for row in rows], dtype=float),
            row_names=tuple(row.name for row in rows),
        )

    def _with_sizes(self, block: Selection, rows: list[_Row]) -> tuple[Selection, list[_Row]]:
        """Rows that now only count the block's x become its range of sizes."""
        x, kept = block.columns.tolist(), []
        free = {j for j in x if self.lower[j] < self.upper[j]}
        chosen = round(sum(self.lower[j] for j in x if j not in free))
        for row in rows:
            if free and row.terms.keys() == free and len(set(row.terms.values())) == 1:
                weight = next(iter(row.terms.values()))
                fewest, most = sorted((row.lower / weight, row.upper / weight))
                low = max(block.min_size, chosen + np.ceil(fewest - 1e-9 * abs(fewest)))
                high = min(block.max_size, chosen + np.floor(most + 1e-9 * abs(most)))
                if low <= high:
                    block = replace(block, min_size=int(low), max_size=int(high))
                    continue
            kept.append(row)
        return block, kept


def _solved_for(column: int, row: _Row, side: float) -> Definition:
    pivot = row.terms[column]
    terms = {j: -factor / pivot for j, factor in row.terms.items() if j != column}
    return Definition(column, side / pivot, terms, "")


def _sum(a: float, b: float) -> float:
    """Zero where only rounding error is left."""
    return 0.0 if abs(a + b) <= 8 * EPSILON * abs(a) < math.inf else a + b


def _shift(row: _Row, constant: float) -> None:
    row.lower, row.upper = _sum(row.lower, -constant), _sum(row.upper, -constant)
    smallest = min(map(abs, row.terms.values()), default=0.0)
    if abs(constant) > HEAVY_CANCELLATION * (min(abs(row.lower), abs(row.upper)) + smallest):
        error = 4 * EPSILON * abs(constant)
        row.lower, row.upper = row.lower - error, row.upper + error


def _is_void(row: _Row) -> bool:
    return not row.terms and row.lower <= 0 <= row.upper


def _nonlinear_columns(program: Program) -> set[int]:
    parts = (*program.remainder.rows, program.remainder.objective) if program.remainder else ()
    return {j for part in parts if part for j in part.body.columns().tolist()}


def _entropy_range(block: Selection) -> tuple[float, float] | None:
    """Values that no subset's entropy passes; None where it can be infinite."""
    instance = block.instance
    regime = assess(instance).regime
    if regime == "degenerate":
        return None
    least = 0.0 if instance.criterion.conditional else -math.inf
    if regime == "singular":
        return least, instance.ceiling
    # A subset's generalised eigenvalues interlace those of the whole pair.
    first, second, offsets = instance.normalised
    logarithms = np.concatenate([np.log(eigh(first, second, eigvals_only=True)), offsets])
    most = min(1.001 * float(logarithms.clip(min=0).sum()), instance.ceiling)
    return max(least, 1.001 * float(logarithms.clip(max=0).sum())), most
