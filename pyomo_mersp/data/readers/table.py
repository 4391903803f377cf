"""The body of a table under its header: column by column, or as a matrix of numbers."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mersp.data.names import NameIndex, loose, tidy
from pyomo_mersp.data.readers import headings
from pyomo_mersp.data.readers.dates import is_written_time
from pyomo_mersp.data.readers.notation import SPOILED_NUMBER
from pyomo_mersp.data.readers.open.grid import Grid, GridBuilder
from pyomo_mersp.data.readers.open.spellings import EMPTY, NUMBER, TEXT, Column, Kinds, decimal_mark
from pyomo_mersp.data.readers.request import Request
from pyomo_mersp.data.remarks import Remarks, counted, option, quoted
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.problem.labels import listed, suggestion


@dataclass(frozen=True, eq=False)
class Table:
    grid: Grid  # the rows below the head
    positions: Ints  # of its columns in the grid
    header: list[str] | None = None  # by position; "" for a column that it leaves unnamed
    head: Sequence[list[str]] = ()  # the rows above the data, such as names and units
    doubt: str | None = None  # about which row names the columns
    aliases: Sequence[str] | None = None  # what else the columns were called; [] for 0, 1, 2
    roles: Mapping[str, str] = field(default_factory=dict)  # those that the format states
    zones: Sequence[str] = ()  # of each file's times, where their headings differ
    meanings: Any = None  # the value and the kind of each spelling, once it is `scanned`
    built: dict[int, Column] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.grid)

    @property
    def source(self) -> str:
        return self.grid.source

    @cached_property
    def names(self) -> list[str]:
        """As they are written, and none without a header."""
        return [self.header[j] for j in self.positions] if self.header else []

    @cached_property
    def titles(self) -> list[str]:
        """The names, with a column's number where it has none or that of an earlier one."""
        first: dict[str, int] = {}
        titles = [
            name if name and first.setdefault(name, j) == j else f"{name} {j}".strip()
            for j, name in enumerate(self.header or [""] * (self.positions.max(initial=0) + 1), 1)
        ]
        return [titles[j] for j in self.positions]

    def column(self, column: int) -> Column:
        if (position := int(self.positions[column])) not in self.built:
            self.built[position] = self.grid.column(position, self.titles[column])
        return self.built[position]

    @property
    def columns(self) -> list[Column]:
        return list(map(self.column, range(len(self.positions))))

    def named(self, name: Any, purpose: str) -> Column:
        if (found := NameIndex(self.titles).find(name)) is None:
            raise InputError(
                f"{self.source} has no column {name!r} {purpose}. {suggestion(name, self.titles)}"
            )
        return self.column(self.titles.index(str(found)))

    def declared(self, role: str, request: Request) -> list[Column]:
        """The columns that the user or the format names. year+month is two, unless it is one."""
        names = request.columns.get(role, [self.roles[role]] if role in self.roles else [])
        parts = (part for n in names for part in ([n] if n in self.titles else n.split("+")))
        return [self.named(part.strip(), f"for the {role}") for part in parts]

    @property
    def files(self) -> Column:
        return self.grid.files or Column.of("", [self.source], np.zeros(len(self), np.int32))

    def take(self, rows: Any) -> "Table":
        built = {position: column.take(rows) for position, column in self.built.items()}
        return replace(self, grid=self.grid.take(rows), built=built)

    def keep(self, columns: Any) -> "Table":
        return self if np.all(columns) else replace(self, positions=self.positions[columns])

    def skip(self, rows: Bools, reason: str, remarks: Remarks) -> "Table":
        self.grid.note_skipped(np.flatnonzero(rows), reason, remarks)
        return self.take(~rows) if rows.any() else self

    def texts(self, column: int, rows: Any = None) -> list[str]:
        rows = range(len(self)) if rows is None else rows
        return [tidy(self.grid.cell(row, self.positions[column])) for row in rows]

    def place(self, row: int, column: int) -> str:
        return self.grid.place(row, self.positions[column], self.names and self.names[column])

    def scanned(self, request: Request, remarks: Remarks) -> "Table":
        """With the decimal mark that its columns prove, so that it has `values` and `kinds`."""
        grid, width = self.grid, len(self.positions)
        cells = Column(self.source, grid.block(self.positions).ravel(), grid.spellings)
        mark = decimal_mark(
            cells, lambda k: grid.where(k // width), grid.separator, request.decimal, remarks
        )
        return replace(self, meanings=grid.spellings.meanings(mark, request.gaps, cells.counts > 0))

    @cached_property
    def values(self) -> Floats:
        return self.meanings[0][self.grid.block(self.positions)]

    @cached_property
    def kinds(self) -> Kinds:
        return self.meanings[1][self.grid.block(self.positions)]

    def text_columns(self) -> Bools:
        return (self.kinds == TEXT).sum(axis=0) > (self.kinds == NUMBER).sum(axis=0)

    def number_columns(self) -> Bools:
        """The columns meant for numbers, even where cells like "12 kn" spoil most of one."""
        meant = ~self.text_columns()
        for column in map(int, np.flatnonzero(~meant)):
            texts = self.texts(column, np.flatnonzero(self.kinds[:, column] == TEXT)[:200])
            dated = 2 * sum(map(is_written_time, texts)) > len(texts)
            spoiled = 2 * sum(bool(SPOILED_NUMBER.fullmatch(text)) for text in texts) > len(texts)
            if not (dated or headings.mentions_time(self.titles[column])):
                meant[column] = spoiled or NUMBER in self.kinds[:, column]
        return meant

    def refuse_text(self) -> None:
        if TEXT in self.kinds:
            row, column = divmod(int(np.argmax(self.kinds == TEXT)), len(self.positions))
            rows = np.flatnonzero(self.kinds[:, column] == TEXT)[:1000]
            first, *more = dict.fromkeys(self.texts(column, rows))
            raise InputError(
                f"{self.place(row, column)}: {quoted(first)} is not a finite number in this file's "
                f"notation{f', and neither is {listed(more, 4)}' if more else ''}. Correct it, "
                f"declare it a gap with {option('missing')}, or leave the column out with "
                f"{option('ignore_columns')}."
            )

    def checked_names(self) -> list[str]:
        if "" in self.names:
            column = self.names.index("")
            row = int(np.argmax(self.kinds[:, column] != EMPTY))
            raise InputError(
                f"{self.place(row, column)}: {quoted(self.texts(column, [row])[0])} has no name "
                "above it. Name the column, or look for a stray separator, such as a decimal "
                "comma in a comma-separated file."
            )
        if self.titles != self.names and len(set(self.names)) < len(self.names):
            name = Counter(self.names).most_common(1)[0][0]
            first, second = self.positions[np.array(self.names) == name][:2] + 1
            raise InputError(
                f"{self.source}: columns {first} and {second} are both named {name!r}. Rename "
                f"one, or point to the station names with {option('header_line')}."
            )
        return self.names

    def check_lengths(self, remarks: Remarks, wide: bool = False) -> None:
        """Rows of another length are footnotes, rows without their last gaps, or faults."""
        grid, spaced = self.grid, self.grid.separator == " "
        if grid.separator is None or not len(grid):
            return
        usual = int(np.bincount(grid.lengths).argmax())
        named = [j for j, name in zip(self.positions, self.names, strict=False) if name]
        width = usual if spaced and not wide else (named or self.positions)[-1] + 1
        most = grid.width if wide else max(usual, width * bool(named))
        width = width if named else min(width, most)
        odd = grid.take((grid.lengths < width) | (grid.lengths > most))
        if not len(odd):
            return
        kinds = grid.spellings.roughly[1][odd.block()]
        prose = spaced & (kinds[:, 0] == TEXT) & (2 * (kinds == TEXT).sum(axis=1) > odd.lengths + 1)
        read = (kinds == NUMBER).any(axis=1) & ~prose
        long, short = read & (kinds[:, most:] != EMPTY).any(axis=1), read & (odd.lengths < width)
        if long.any() or short.any():
            row = int((long if long.any() else short).argmax())
            fault = f"{odd.where(row)} has {counted(odd.lengths[row], 'cell')} where the table has"
            if long.any() or spaced or (not named and 2 * short.sum() > len(grid)):
                raise InputError(
                    f"{fault} {width}, so its columns cannot be told. Write each gap as NA, and "
                    "put a value that holds the separator in quotes."
                )
            lines = counted(short.sum(), "such line")
            remarks.warnings.append(
                f"{fault} {width}. The last cells of {lines} were read as gaps."
            )


def stacked(tables: Sequence[Table], source: str, remarks: Remarks) -> Table:
    """The tables below each other, with their columns matched by heading."""
    builder, adopted = GridBuilder(source, tables[0].grid.separator), {}
    keys = [_keys(table) for table in tables]
    names = {key: name for own in reversed(keys) for key, name in own.items()}
    order = {key: j for j, key in enumerate(dict.fromkeys(key for own in keys for key in own))}
    for table, own in zip(tables, keys, strict=True):
        table.check_lengths(remarks)
        if (spellings := table.grid.spellings) not in adopted:
            adopted[spellings] = builder.adopt(spellings)
        codes = np.zeros((len(table), len(order)), dtype=np.int32)
        codes[:, [order[key] for key in own]] = adopted[spellings][
            table.grid.block(table.positions)
        ]
        builder.add(codes, len(order), table.grid.lines)
    rows = np.repeat(np.arange(len(tables), dtype=np.int32), list(map(len, tables)))
    grid = builder.grid(Column.of("", [table.source for table in tables], rows))
    header = [names[key] for key in order] if any(table.header for table in tables) else None
    return replace(tables[0], grid=grid, positions=np.arange(len(order)), header=header, built={})


def _keys(table: Table) -> dict[tuple[str, int], str]:
    seen: Counter[str] = Counter()
    keys = {}
    for name in table.names or [""] * len(table.positions):
        seen[loose(name)] += 1
        keys[loose(name), seen[loose(name)]] = name
    return keys
