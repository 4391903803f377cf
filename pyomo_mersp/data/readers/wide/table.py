"""The body of a table under its column names, with the way back to each cell's place."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from pyomo_mersp.data.names import loose, tidy
from pyomo_mersp.data.readers.cells import (
    EMPTY,
    GAP,
    GAP_WORDS,
    NUMBER,
    TEXT,
    Gaps,
    Kinds,
    decimal_mark,
    scan,
)
from pyomo_mersp.data.readers.open.grid import JOINER, Grid
from pyomo_mersp.data.readers.vocabulary import is_date, names_counter, names_summary, names_time
from pyomo_mersp.data.readers.wide.header import find_head
from pyomo_mersp.data.remarks import Remarks, counted, option, quoted
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Bools, Floats, Ints

_SAMPLE_ROWS = 200
_SPOILED_NUMBER = re.compile(r"[(<>~$€£]?\s*[-+]?\d[\d.,]*\s*[^\d]{0,8}")
COMMENT = re.compile(rf"```|%\s|#(?!\w*\d\w*(?:{JOINER}|$))")


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    names: list[str] | None  # None without a header; "" for a column that it leaves unnamed
    values: Floats
    kinds: Kinds
    grid: Grid | None  # None for an array file
    rows: Ints  # positions in the grid or the array
    columns: Ints

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def title(self, column: int) -> str:
        """The column as a message names it."""
        return repr(self.name(column)) if self.name(column) else f"{self.columns[column] + 1}"

    def cell(self, row: int, column: int) -> str:
        if self.grid is None:
            return f"{self.values[row, column]:.10g}"
        return tidy(self.grid.cell(self.rows[row], self.columns[column]))

    def texts(self, column: int, limit: int | None = None) -> list[str]:
        return [self.cell(row, column) for row in range(len(self.rows))[:limit]]

    def place(self, row: int, column: int) -> str:
        if self.grid is None:
            return f"entry ({self.rows[row]}, {self.columns[column]})"
        return self.grid.place(self.rows[row], self.columns[column], self.name(column))

    def text_columns(self) -> Bools:
        return (self.kinds == TEXT).sum(axis=0) > (self.kinds == NUMBER).sum(axis=0)

    def number_columns(self) -> Bools:
        """The columns meant for numbers, even where cells like "12 kn" spoil most of one."""
        meant = ~self.text_columns()
        for column in map(int, np.flatnonzero(~meant)):
            rows = np.flatnonzero(self.kinds[:, column] == TEXT)[:_SAMPLE_ROWS]
            texts = [self.cell(row, column) for row in rows]
            dated = names_time(self.name(column)) or 2 * sum(map(is_date, texts)) > len(texts)
            spoiled = 2 * sum(bool(_SPOILED_NUMBER.fullmatch(text)) for text in texts) > len(texts)
            meant[column] = not dated and (spoiled or NUMBER in self.kinds[:, column])
        return meant

    def keep_columns(self, keep: Bools) -> "Table":
        if keep.all():
            return self
        names = self.names and [name for name, kept in zip(self.names, keep, strict=True) if kept]
        values, kinds = self.values[:, keep], self.kinds[:, keep]
        return replace(self, names=names, values=values, kinds=kinds, columns=self.columns[keep])

    def take_rows(self, rows: Bools | Ints) -> "Table":
        return replace(self, values=self.values[rows], kinds=self.kinds[rows], rows=self.rows[rows])

    def skip_rows(self, skip: Bools, reason: str, remarks: Remarks) -> "Table":
        if not skip.any() or self.grid is None:
            return self
        note_skipped(self.grid, self.rows[skip].tolist(), reason, remarks)
        return self.take_rows(~skip)

    def refuse_text(self) -> None:
        if TEXT in self.kinds:
            row, column = divmod(int(np.argmax(self.kinds == TEXT)), len(self.columns))
            raise InputError(
                f"{self.source}, {self.place(row, column)}: {quoted(self.cell(row, column))} is "
                "not a finite number in this file's notation. Correct it, declare it a gap with "
                f"{option('missing')}, or leave the column out with {option('ignore_columns')}."
            )

    def checked_names(self) -> list[str] | None:
        if self.names is None:
            return None
        if "" in self.names:
            column = self.names.index("")
            row = int(np.argmax(self.kinds[:, column] != EMPTY))
            raise InputError(
                f"{self.source}, {self.place(row, column)}: {quoted(self.cell(row, column))} has "
                "no name above it. Name the column, or look for a stray separator, such as a "
                "decimal comma in a comma-separated file."
            )
        name, count = Counter(self.names).most_common(1)[0]
        if count > 1:
            columns = [str(self.columns[j] + 1) for j, it in enumerate(self.names) if it == name]
            raise InputError(
                f"{self.source}: columns {columns[0]} and {columns[1]} are both named {name!r}. "
                f"Rename one, or point to the station names with {option('header_line')}."
            )
        return self.names


def array_table(values: Floats, source: str, gaps: Gaps) -> Table:
    values = np.where(gaps.matches(values), np.nan, values)
    kinds = np.where(np.isnan(values), np.uint8(GAP), np.uint8(NUMBER))
    return Table(source, None, values, kinds, None, *map(np.arange, values.shape))


def grid_table(
    grid: Grid, decimal: str | None, gaps: Gaps, header_line: int | None, remarks: Remarks
) -> Table:
    remove_comments(grid, header_line, remarks)
    values, kinds = scan(grid, decimal_mark(grid, decimal, remarks), gaps)
    if NUMBER not in kinds:
        raise InputError(
            f"{grid.source} holds no numbers: its last line is {quoted(grid.text(-1))}. "
            f"Export the data again, or set {option('separator')}."
        )
    header, first = find_head(grid, values, kinds, header_line)
    if NUMBER not in kinds[first:]:
        raise InputError(f"{grid.source} has no numbers below its header. Export the data again.")
    note_skipped(grid, [row for row in range(first) if row != header], "above the data", remarks)
    if header is not None:
        _refuse_second_header(grid, header, first)
    names = None if header is None else _names(grid, header, kinds[first:])
    rows, columns = np.arange(first, len(grid.rows)), np.arange(grid.width)
    table = Table(grid.source, names, values[first:], kinds[first:], grid, rows, columns)
    table = table.skip_rows(_prose_and_summaries(table), "as a remark or a summary", remarks)
    named = np.array([bool(name) for name in names or [""] * grid.width])
    if NUMBER not in table.kinds:
        raise InputError(f"{grid.source} has no numbers below its header. Export the data again.")
    return table.keep_columns(named | (table.kinds != EMPTY).any(axis=0))


def note_skipped(grid: Grid, rows: list[int], reason: str, remarks: Remarks) -> None:
    if rows:
        shown = ", ".join(f"{grid.line(row)} ({quoted(grid.text(row))})" for row in rows[:3])
        more = f" and {counted(len(rows) - 3, 'more line')}" if len(rows) > 3 else ""
        remarks.notes.append(f"Skipped {reason} in {grid.source}: {shown}{more}.")


def remove_comments(grid: Grid, header_line: int | None, remarks: Remarks) -> None:
    comments = [
        row
        for row, text in enumerate(grid.rows)
        if COMMENT.match(text) and grid.cell(row, 0).casefold() not in GAP_WORDS
    ]
    for row in comments:
        if grid.lines[row] == header_line or _is_commented_header(grid, row, comments):
            grid.rows[row] = re.sub(
                rf"^[#%]\s*{JOINER * (grid.separator == ' ')}?", "", grid.rows[row]
            )
            comments.remove(row)
            break
    note_skipped(grid, comments, "as a comment", remarks)
    kept = sorted(set(range(len(grid.rows))).difference(comments))
    grid.rows, grid.lines = [grid.rows[row] for row in kept], [grid.lines[row] for row in kept]
    if not kept:
        raise InputError(f"{grid.source} holds only comments. Export the data again.")
    grid.width = max(map(grid.length, range(len(kept))))


def _is_commented_header(grid: Grid, row: int, comments: list[int]) -> bool:
    """The last opening comment, as wide as the numbers right below it: NumPy's savetxt header."""
    if row >= len(comments) or comments[row] != row:
        return False
    first = row + 1
    while first in comments[first : first + 1] and grid.rows[first] == "#":
        first += 1
    if first in comments[first : first + 1] or first == len(grid.rows):
        return False
    if grid.rows[row].startswith("```"):
        return False
    lone_mark = grid.separator == " " and len(grid.cell(row, 0)) == 1
    below = grid.cells(first)[: grid.length(first)]
    return grid.length(row) - lone_mark == len(below) and bool(re.match(r"[-+.]?\d", below[-1]))


def _names(grid: Grid, header: int, body: Kinds) -> list[str]:
    names = [tidy(cell) for cell in grid.cells(header)]
    # R and whitespace files leave out the name above the row labels.
    length = grid.length(header)
    if length == grid.width - 1 and (body[:, -1] != EMPTY).any() and names[length - 1]:
        below = range(len(grid.rows) - len(body), len(grid.rows))
        labels = [grid.cell(row, 0) for row in below[: grid.width]]
        counting = labels == [str(number + 1) for number in range(len(labels))]
        repeated = {loose(name) for name in names[:length]} == set(map(loose, labels))
        all_longer = all(grid.length(row) == grid.width for row in below[:20])
        # A header that starts with a name for the time column is already in its place.
        labelled = (counting or body[0, 0] == TEXT) and (
            body[0, 1] == TEXT or not _is_time(names[0])
        )
        if repeated or (labelled and all_longer):
            return ["", *names[:length]]
    return names


def _refuse_second_header(grid: Grid, header: int, first: int) -> None:
    """Tables pasted below each other may have their stations in another order."""
    heading = grid.rows[header]
    corner = grid.cell(header, 0)
    marker = corner + JOINER if any(map(str.isalpha, corner)) and _is_time(corner) else None
    for row, text in enumerate(grid.rows[first:], first):
        # A short row of small readings can equal a header such as 1, 2, 3 by chance.
        if (text == heading and len(text) > 3 * grid.width) or (marker and text.startswith(marker)):
            raise InputError(
                f"{grid.source}, {grid.line(row)} is a second header. Check that the columns "
                "below it are in the same order, and remove it."
            )


def _is_time(heading: str) -> bool:
    return names_time(heading) or names_counter(heading)


def _prose_and_summaries(table: Table) -> Bools:
    """Footnotes, section titles and rows such as "Total"."""
    texts = table.kinds == TEXT
    skip = np.zeros(len(texts), dtype=bool)
    variables = set(map(loose, table.names or []))
    lone = (texts.sum(axis=1) == 1) & ((table.kinds != EMPTY).sum(axis=1) == 1)
    last_numbers = np.flatnonzero((table.kinds == NUMBER).any(axis=1))[-1]
    for row in map(int, np.flatnonzero(texts.any(axis=1))):
        label = table.cell(row, int(np.argmax(texts[row])))
        if label[:1].isdigit() or loose(label) in variables:
            continue
        prose = lone[row] or row > last_numbers
        leading = not (table.kinds[row, : np.argmax(texts[row])] != EMPTY).any()
        skip[row] = (prose and not is_date(label[:12])) or (leading and names_summary(label))
    return skip
