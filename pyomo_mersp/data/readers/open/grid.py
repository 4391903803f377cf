"""The cells of a file of any format, before any of them is given a meaning."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from pyomo_mersp.data.readers import notation
from pyomo_mersp.data.readers.groups import Codes, Groups, factorized
from pyomo_mersp.data.readers.notation import fitting
from pyomo_mersp.data.readers.open import limits
from pyomo_mersp.data.readers.open.spellings import Column, Spellings
from pyomo_mersp.data.remarks import Remarks, counted, quoted
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats, Ints

TYPED_HEADER_LINE = -1  # the headings of a DataFrame, which are in none of its rows
_CELLS_PER_BLOCK = 100_000


class NoTable(InputError):
    """A file without data, which is skipped among several."""


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows that are not blank. Each is a stretch of `codes`, in which 0 is an empty cell."""

    source: str
    separator: str | None  # None where the cells had types, " " for any run of white space
    spellings: Spellings
    codes: Codes
    starts: Ints
    lengths: Codes
    lines: Codes
    files: Column | None = None  # the source of each row, where there are several

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def width(self) -> int:
        return int(self.lengths.max(initial=0))

    def take(self, rows: Any) -> "Grid":
        parts = {name: getattr(self, name)[rows] for name in ("starts", "lengths", "lines")}
        return replace(self, files=self.files and self.files.take(rows), **parts)

    def block(self, columns: Any = None) -> Codes:
        """The codes in these columns or in all, with a row for each row."""
        columns = np.arange(self.width) if columns is None else np.asarray(columns, dtype=int)
        codes = np.empty((len(self), len(columns)), dtype=np.int32)
        step = _CELLS_PER_BLOCK // (len(columns) + 1) + 1
        for rows in (slice(start, start + step) for start in range(0, len(self), step)):
            codes[rows] = self.codes.take(self.starts[rows, None] + columns, mode="clip")
            codes[rows] *= columns < self.lengths[rows, None]
        return codes

    def column(self, position: int, name: str = "") -> Column:
        """With spellings of its own, in the order in which they occur."""
        codes, used = factorized(self.block([position]).ravel())
        texts, plain = self.spellings.texts, self.spellings.plain
        worded = used < len(texts)
        places, numbers = factorized(plain[used[~worded]])
        renumbered = np.cumsum(worded, dtype=np.int32) - 1
        renumbered[~worded] = worded.sum() + places
        rest = Groups(places, len(numbers)).one_of(used[~worded])
        own = Spellings(
            texts[used[worded]],
            plain[np.append(used[worded], rest)],
            self.spellings.typed,
            self.spellings.decimals[rest - len(texts)],
        )
        return Column(name, renumbered[codes], own)

    def cells(self, row: int, width: int = 0) -> list[str]:
        """The row's cells, and empty ones up to `width`."""
        codes = self.codes[self.starts[row] :][: self.lengths[row]].tolist()
        return [*map(self.spellings.text, codes), *[""] * (width - len(codes))]

    def cell(self, row: int, column: int) -> str:
        inside = column < self.lengths[row]
        return self.spellings.text(self.codes[self.starts[row] + column]) if inside else ""

    def text(self, row: int) -> str:
        return " ".join(filter(None, self.cells(row)))

    def line(self, row: int) -> str:
        if self.lines[row] == TYPED_HEADER_LINE:
            return "the header"
        return f"{'row' if self.separator is None else 'line'} {self.lines[row]}"

    def where(self, row: int) -> str:
        return f"{self.files.cell(row) if self.files else self.source}, {self.line(row)}"

    def place(self, row: int, column: int, heading: Any = "") -> str:
        return f"{self.where(row)}, column {repr(heading) if heading else column + 1}"

    def note_skipped(self, rows: Any, reason: str, remarks: Remarks) -> None:
        if len(rows):
            shown = ", ".join(f"{self.line(row)} ({quoted(self.text(row))})" for row in rows[:3])
            more = f" and {counted(len(rows) - 3, 'more line')}" if len(rows) > 3 else ""
            remarks.notes.append(f"Skipped {reason} in {self.source}: {shown}{more}.")

    def with_row(self, row: int, cells: Sequence[str]) -> "Grid":
        builder = GridBuilder(self.source, self.separator)
        old, new = builder.adopt(self.spellings)[self.codes], builder.text_codes(cells)
        starts, lengths = self.starts.copy(), self.lengths.copy()
        starts[row], lengths[row] = len(old), len(new)
        spellings, codes = builder.finished(np.append(old, new))
        return replace(self, spellings=spellings, codes=codes, starts=starts, lengths=lengths)


class GridBuilder:
    """Takes a grid in blocks. Until it is finished, a number without text has a negative code."""

    def __init__(self, source: str, separator: str | None) -> None:
        self.source, self.separator = source, separator
        self._texts, self._plain = {"": 0}, [np.array([np.nan])]
        self._numbers: list[Floats] = []
        self._decimals = [np.zeros(0, "S1")]
        self._blocks: list[tuple[Any, Any, Any]] = []
        self._count = self._rows = self._cells = 0

    def number_codes(self, numbers: Floats, written: Any = None) -> Codes:
        self._numbers.append(numbers)
        self._decimals.append(np.zeros(len(numbers), "S1") if written is None else written)
        self._count += len(numbers)
        return ~np.arange(self._count - len(numbers), self._count, dtype=np.int32)

    def text_codes(self, cells: Iterable[str]) -> Codes:
        texts = np.array(list(map(str.strip, cells)), dtype=object)
        shape, shapes = notation.shapes_of(texts)
        plain = fitting(shapes, notation.PLAIN_NUMBER["."].fullmatch)[shape]
        # These seldom repeat, and as bytes they take a fifth of the memory.
        long = fitting(shapes, notation.MANY_DECIMALS.fullmatch)[shape]
        numbers, codes = np.full(len(texts), np.nan), np.empty(len(texts), dtype=np.int32)
        numbers[plain] = texts[plain].astype(float)
        numbers[np.isinf(numbers)] = np.nan
        codes[long] = self.number_codes(numbers[long], texts[long].astype("S"))
        codes[~long] = self._interned(texts[~long], numbers[~long])
        return codes

    def _interned(self, texts: Any, numbers: Floats) -> Codes:
        index, before = self._texts, len(self._texts)
        codes = np.array([index.setdefault(text, len(index)) for text in texts], dtype=np.int32)
        self._plain.append(np.empty(len(index) - before))
        self._plain[-1][codes[codes >= before] - before] = numbers[codes >= before]
        return codes

    def adopt(self, spellings: Spellings) -> Codes:
        """The codes here of another grid's spellings."""
        worded, numbers = np.split(spellings.plain, [len(spellings.texts)])
        rest = self.number_codes(numbers, spellings.decimals)
        return np.append(self._interned(spellings.texts, worded), rest)

    def add(self, codes: Codes, lengths: Any, lines: Any) -> None:
        """Rows one after the other, each of one cell or more."""
        lines = np.asarray(lines, np.int32)
        lengths = np.broadcast_to(np.asarray(lengths, np.int32), len(lines))
        self._rows, self._cells = self._rows + len(lines), self._cells + codes.size
        limits.check_long(self.source, self._rows, self._cells // max(self._rows, 1))
        self._blocks.append((codes.ravel(), lengths, lines))

    def add_rows(self, rows: Iterable[tuple[int, Sequence[str]]]) -> "GridBuilder":
        """Each row's line and cells."""
        block, size = {}, 0
        for line, cells in chain(rows, [(0, ())]):
            if cells:
                block[line], size = cells, size + len(cells)
            if size > _CELLS_PER_BLOCK or not line:
                codes, distinct = factorized(list(chain.from_iterable(block.values())))
                self.add(self.text_codes(distinct)[codes], [*map(len, block.values())], [*block])
                block, size = {}, 0
        return self

    def finished(self, codes: Codes) -> tuple[Spellings, Codes]:
        np.subtract(len(self._texts) - 1, codes, out=codes, where=codes < 0)
        texts, plain = np.array([*self._texts], object), np.concatenate(self._plain + self._numbers)
        decimals = np.concatenate(self._decimals)
        return Spellings(texts, plain, self.separator is None, decimals), codes

    def grid(self, files: Column | None = None) -> Grid:
        if not any(codes.any() for codes, _, _ in self._blocks):
            raise NoTable(f"{self.source} is empty. Export the table again.")
        codes, lengths, lines = map(np.concatenate, zip(*self._blocks, strict=True))
        starts = np.cumsum(lengths) - lengths
        grid = Grid(
            self.source, self.separator, *self.finished(codes), starts, lengths, lines, files
        )
        filled = np.logical_or.reduceat(codes != 0, starts)
        return grid if filled.all() else grid.take(filled)
