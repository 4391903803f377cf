"""A table held column by column, so that millions of rows need no Python object each."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pyomo_mersp.data.names import NameIndex, loose, tidy
from pyomo_mersp.data.readers.cells import GAP_WORDS, cell_number
from pyomo_mersp.data.readers.groups import Codes, Groups
from pyomo_mersp.data.readers.open.grid import TYPED_HEADER_LINE, Grid, check_size
from pyomo_mersp.data.remarks import Remarks
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.problem.labels import suggestion

MAX_RECORDS = 50_000_000
MAX_RECORD_CELLS = 250_000_000
_PLAIN_NUMBER = r"^[-+]?(\d+[{0}]?\d*|[{0}]\d+)([eE][-+]?\d{{1,2}})?$"
_OTHER_NUMBER = (
    r"^[-+\x{2212}\x{2013}\x{ff0d}]?[\p{Nd}.,]"
    r"([\p{Nd}.,'\x{2019}\x{ff0e}\pZ]*|[\d.,]*[dDeE][-+]?\d+)$"
)
_SAMPLE_ROWS = 60
_CELLS_PER_BLOCK = 500_000


def check_record_count(source: str, rows: int, columns: int) -> None:
    if rows > MAX_RECORDS or rows * columns > MAX_RECORD_CELLS:
        raise InputError(
            f"{source} is too large, with {rows:,} rows of {columns:,} columns. The limits are "
            f"{MAX_RECORDS:,} rows and {MAX_RECORD_CELLS:,} cells. Keep fewer stations, years or "
            "columns."
        )


def flags(array: Any) -> Bools:
    return np.array(array.fill_null(False).to_numpy(zero_copy_only=False))


@dataclass(frozen=True, eq=False)
class Column:
    """Each distinct spelling is stored and interpreted once. `codes` gives each row's."""

    name: str
    codes: Codes
    spellings: Any  # an Arrow array of text

    @classmethod
    def of(cls, name: str, cells: Any) -> "Column":
        """From an Arrow array of any plain type."""
        if isinstance(cells, pa.ChunkedArray):
            cells = cells.dictionary_encode().combine_chunks()
        encoded = cells.dictionary_encode()
        texts = pa.concat_arrays([_as_text(encoded.dictionary), pa.array([""], pa.large_string())])
        return cls.respelled(name, encoded.indices.cast("int32").fill_null(len(texts) - 1), texts)

    @classmethod
    def of_texts(cls, name: str, texts: Sequence[str]) -> "Column":
        return cls.of(name, pa.array(texts, pa.large_string()))

    @classmethod
    def respelled(cls, name: str, codes: Any, texts: Any) -> "Column":
        """From spellings that may repeat."""
        encoded = pc.utf8_trim_whitespace(texts).dictionary_encode()
        return cls(name, encoded.indices.to_numpy()[np.asarray(codes)], encoded.dictionary)

    def take(self, rows: Bools | Codes) -> "Column":
        return replace(self, codes=self.codes[rows])

    def cell(self, row: int) -> str:
        return tidy(self.spellings[int(self.codes[row])].as_py())

    def matching(self, pattern: str) -> Bools:
        """Which spellings hold this regular expression."""
        return flags(pc.match_substring_regex(self.spellings, pattern))

    def among(self, words: frozenset[str]) -> Bools:
        known = pa.array(["", *words], pa.large_string())
        return flags(pc.is_in(pc.utf8_lower(self.spellings), known))

    def parsed(self, decimal: str, typed: bool = False) -> Floats:
        """The number that each spelling is, or NaN. `decimal` may be both marks."""
        plain = self.matching(_PLAIN_NUMBER.format(decimal))
        numbers = np.full(len(plain), np.nan)
        pointed = pc.replace_substring(self.spellings.filter(plain), ",", ".")
        numbers[plain] = pc.utf8_ltrim(pointed, "+").cast("float64").to_numpy()
        if not (plain | self.blank).all():
            others = self.matching(_OTHER_NUMBER) & ~plain
            for code in np.flatnonzero(others):
                text = self.spellings[code].as_py()
                numbers[code] = np.fmax.reduce([cell_number(text, m, typed) for m in decimal])
        return np.where(np.isinf(numbers), np.nan, numbers)

    @cached_property
    def numbers(self) -> Floats:
        """Good enough to tell what the column is, before the decimal mark is known."""
        return self.parsed(".,")

    @cached_property
    def blank(self) -> Bools:
        return self.among(GAP_WORDS)

    @cached_property
    def counts(self) -> Ints:
        return np.bincount(self.codes, minlength=len(self.spellings))

    @cached_property
    def used(self) -> Ints:
        """The codes that occur, but for gaps."""
        return np.flatnonzero((self.counts > 0) & ~self.blank)

    @property
    def filled(self) -> int:
        return int(self.counts[self.used].sum())

    @cached_property
    def number_share(self) -> float:
        return float(self.counts[~np.isnan(self.numbers)].sum() / max(self.filled, 1))

    @property
    def is_text(self) -> bool:
        return self.filled > 0 and self.number_share < 0.5

    @cached_property
    def is_whole(self) -> bool:
        return self.number_share >= 0.5 and not (self.numbers[self.used] % 1 > 0).any()

    @property
    def is_labels(self) -> bool:
        """Whether the column could sort the rows into groups."""
        return (self.is_text or self.is_whole) and 2 * len(self.used) <= self.filled

    def labels(self, limit: int | None = None) -> list[str]:
        return [tidy(text) for text in self.spellings.take(self.used[:limit]).to_pylist()]

    @cached_property
    def sample(self) -> list[str]:
        """Filled cells from all over the column."""
        codes = self.codes[:: max(len(self.codes) // _SAMPLE_ROWS, 1)]
        return self.spellings.take(codes[~self.blank[codes]]).to_pylist()


def combined(columns: Sequence[Column], between: str) -> Column:
    """One column whose cells join those of several."""
    groups = Groups.by(columns[0].codes)
    for column in columns[1:]:
        groups = groups.split(column.codes)
    texts = (column.spellings.take(groups.one_of(column.codes)) for column in columns)
    joined = pc.binary_join_element_wise(*texts, pa.scalar(between, pa.large_string()))
    return Column.respelled("+".join(column.name for column in columns), groups.codes, joined)


def _as_text(cells: Any) -> Any:
    if pa.types.is_floating(cells.type):
        cells = cells.cast("float32") if cells.type == pa.float16() else cells
        known = pc.if_else(pc.is_nan(cells), None, cells)
        # Arrow writes a large whole number, such as an id or a time, with an exponent.
        whole = pc.and_(pc.equal(pc.floor(known), known), pc.less(pc.abs(known), 1e15))
        digits = pc.if_else(whole, known, None).cast("int64").cast(pa.large_string())
        cells = pc.coalesce(digits, known.cast(pa.large_string()))
    return cells.cast(pa.large_string()).fill_null("")


@dataclass(frozen=True, eq=False)
class Records:
    source: str
    columns: list[Column]
    files: Column  # the source of each row
    lines: Ints
    separator: str | None = None  # None where the cells had types, as in a sheet
    roles: dict[str, str] = field(default_factory=dict)  # those that the format itself states
    remarks: Remarks = field(default_factory=Remarks)  # these hold if it is read as a long table
    fault: str | None = None  # and so does this

    @classmethod
    def of(cls, source: str, columns: list[Column], lines: Any = None, **details: Any) -> "Records":
        rows = len(columns[0].codes)
        files = Column("file", np.zeros(rows, np.int32), pa.array([source], pa.large_string()))
        lines = np.arange(1, rows + 1, dtype=np.int32) if lines is None else lines
        return cls(source, columns, files, lines, **details)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def column(self, name: str, purpose: str) -> Column:
        found = NameIndex(self.names).find(name)
        if found is None:
            raise InputError(
                f"{self.source} has no column {name!r} {purpose}. {suggestion(name, self.names)}"
            )
        return self.columns[self.names.index(str(found))]

    def take(self, rows: Bools | Codes) -> "Records":
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, files=self.files.take(rows), lines=self.lines[rows])

    def place(self, row: int, column: Column) -> str:
        line = f"{'row' if self.separator is None else 'line'} {self.lines[row]}"
        return f"{self.files.cell(row)}, {line}, column {column.name!r}"

    def grid(self) -> Grid:
        """The same cells for the readers of wide tables."""
        check_size(self.source, len(self), len(self.columns))
        grid = Grid(self.source, self.separator)
        grid.add(TYPED_HEADER_LINE, self.names)
        step = max(_CELLS_PER_BLOCK // len(self.columns), 100)
        for start in range(0, len(self), step):
            block = slice(start, start + step)
            cells = (c.spellings.take(c.codes[block]).to_pylist() for c in self.columns)
            for line, *row in zip(self.lines[block].tolist(), *cells, strict=True):
                grid.add(line, row)
        return grid


def stacked(tables: Sequence[Records], source: str) -> Records:
    """The tables below each other, with their columns matched by heading."""
    if len(tables) == 1:
        return tables[0]
    keyed = [dict(zip(_keys(table.names), table.columns, strict=True)) for table in tables]
    names = {key: column.name for columns in reversed(keyed) for key, column in columns.items()}
    order = dict.fromkeys(key for columns in keyed for key in columns)
    sizes = [len(table) for table in tables]
    check_record_count(source, sum(sizes), len(order))
    return Records(
        source,
        [_joined(names[key], [columns.get(key) for columns in keyed], sizes) for key in order],
        _joined("file", [table.files for table in tables], sizes),
        np.concatenate([table.lines for table in tables]),
        tables[0].separator,
        tables[0].roles,
        Remarks(tables[0].remarks.notes, [w for table in tables for w in table.remarks.warnings]),
        next((table.fault for table in tables if table.fault), None),
    )


def _keys(names: list[str]) -> list[tuple[str, int]]:
    seen: Counter[str] = Counter()
    keys = []
    for name in map(loose, names):
        seen[name] += 1
        keys.append((name, seen[name]))
    return keys


def _joined(name: str, pieces: list[Column | None], sizes: list[int]) -> Column:
    texts, codes, start = [pa.array([""], pa.large_string())], [], 1
    for piece, size in zip(pieces, sizes, strict=True):
        codes.append(np.zeros(size, np.int32) if piece is None else piece.codes + np.int32(start))
        if piece is not None:
            texts.append(piece.spellings)
            start += len(piece.spellings)
    return Column.respelled(name, np.concatenate(codes), pa.concat_arrays(texts))
