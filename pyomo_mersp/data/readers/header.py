"""Where a table starts in its file, and which row names its columns, whatever its layout."""

import re
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np

from pyomo_mersp.data.names import loose, tidy
from pyomo_mersp.data.readers import dates
from pyomo_mersp.data.readers.dates import is_date, is_written_time
from pyomo_mersp.data.readers.headings import (
    STATION,
    VALUE,
    has_digit,
    may_name_time,
    mentions_time,
    names_counter,
)
from pyomo_mersp.data.readers.notation import GAP_WORDS, SIGNED_OR_DECIMAL, STARTS_AS_READING, Gaps
from pyomo_mersp.data.readers.open.grid import TYPED_HEADER_LINE, Grid, NoTable
from pyomo_mersp.data.readers.open.limits import check_wide
from pyomo_mersp.data.readers.open.spellings import EMPTY, NUMBER, TEXT
from pyomo_mersp.data.readers.symmetry import mirrored_share
from pyomo_mersp.data.readers.table import Table, stacked
from pyomo_mersp.data.remarks import Remarks, option

_UNIT = re.compile(r"[(\[].*[)\]]|units?|-|%", re.IGNORECASE)
_COMMENT = re.compile(r"```|%\s|#(?!\w*\d\w*$)")
_MAX_HEAD_ROWS = 50
_NEAR_ROWS = 8
_SAMPLE_ROWS = 500


def table_of(grid: Grid, header_line: int | None, gaps: Gaps, remarks: Remarks) -> Table:
    """`header_line` is the header's line in the file, 0 for none, or None to detect it."""
    header_line = TYPED_HEADER_LINE if grid.lines[0] == TYPED_HEADER_LINE else header_line
    grid, aliases = without_comments(grid, header_line, remarks)
    rows, header, doubt = _Rows(grid, gaps), None, None
    if header_line:
        if header_line not in rows.grid.lines:
            raise NoTable(
                f"{grid.source} has no cells on line {header_line}. Check {option('header_line')}."
            )
        header = int(np.argmax(grid.lines == header_line))
        first = rows.end_of_labels(rows.end_of_head(header + 1))
    elif rows.starts_bare_matrix(top := rows.first_wide_row()) or header_line == 0:
        first = rows.top_of_data(top)
    else:
        end = rows.end_of_head(top := rows.below_other_tables(top))
        first = rows.end_of_labels(end)
        header, doubt = rows.best_header(range(top, first), end)
        first = rows.top_of_data(top) if first == top else first
        aliases = [] if header is not None and end == top else aliases
    if first == len(grid):
        cause = "numbers below its header" if NUMBER in rows.kinds else "numbers"
        raise NoTable(
            f"{grid.source} holds no {cause}. Export the data again, or set {option('separator')}."
        )
    grid.note_skipped([row for row in range(first) if row != header], "above the data", remarks)
    head = [
        [tidy(cell) for cell in grid.cells(row)] for row in range(max(first - _NEAR_ROWS, 0), first)
    ]
    table = Table(grid.take(slice(first, None)), np.arange(0), None, head, doubt, aliases)
    if header is None:
        return replace(table, positions=np.arange(table.grid.width))
    return _sections(table, rows.names(header, first), grid.cells(header), remarks)


def _sections(table: Table, names: list[str], cells: list[str], remarks: Remarks) -> Table:
    """Tables pasted below each other repeat the header, perhaps with its columns in a new order."""
    grid, headers, keep = table.grid, {0: names}, np.ones(len(table), dtype=bool)
    key = next((j for j, cell in enumerate(cells) if any(map(str.isalpha, cell))), None)
    if key is not None:
        code = np.flatnonzero(grid.spellings.texts == cells[key])[0]
        for row in np.flatnonzero(grid.block([key]) == code).tolist():
            own = [tidy(cell) for cell in grid.cells(row)]
            timed = any(map(may_name_time, own)) and not any(map(STARTS_AS_READING.match, own))
            if grid.cells(row) == cells or (timed and len(own) > 1):
                headers[row] = names if grid.cells(row) == cells else own
                keep[row] = False
                for below in range(row + 1, min(row + len(table.head), len(grid))):
                    keep[below] &= list(map(tidy, grid.cells(below))) not in table.head
    grid.note_skipped(np.flatnonzero(~keep), "as a repeated header", remarks)
    if all(own is names for own in headers.values()):
        headers = {0: names}
    parts = []
    for start, stop in pairwise([*headers, len(grid)]):
        body = grid if keep.all() else grid.take(start + np.flatnonzero(keep[start:stop]))
        header = headers[start] + [""] * (body.width - len(headers[start]))
        parts += [replace(table, grid=body, positions=np.arange(len(header)), header=header)]
    if len(parts := [part for part in parts if len(part)] or [table]) == 1:
        return parts[0]
    return stacked(list(map(unnumbered, parts)), grid.source, remarks)


def unnumbered(table: Table) -> Table:
    """Without the number before a parameter's code, which differs from station to station."""
    short = [re.sub(r"^\d+_(?=\d{5})", "", name) for name in table.header or []]
    if short == (table.header or []) or len(set(short)) < len(set(table.header or [])):
        return table
    return replace(table, header=short, built={})


def without_comments(
    grid: Grid, header_line: int | None, remarks: Remarks
) -> tuple[Grid, list[str] | None]:
    """The other rows, with the header where that is a comment, and the columns' `aliases`."""
    first, texts = grid.block([0]).ravel(), grid.spellings.texts
    marks = [
        code
        for code in np.flatnonzero(np.bincount(first)[: len(texts)]).tolist()
        if _COMMENT.match(texts[code]) and texts[code].casefold() not in GAP_WORDS
    ]
    comments, aliases = np.isin(first, marks), None
    if grid.lines[0] == TYPED_HEADER_LINE or not marks:
        return grid, None
    if comments.all():
        raise NoTable(f"{grid.source} holds only comments. Export the data again.")
    named = np.flatnonzero(comments & (grid.lines == header_line)).tolist()
    row, aliases = (named[0], None) if named else _commented_header(grid, comments)
    if row is not None and (named or header_line is None):
        grid, comments[row] = grid.with_row(row, _uncommented(grid, row)), False
    grid.note_skipped(np.flatnonzero(comments), "as a comment", remarks)
    return grid.take(~comments), aliases


def _uncommented(grid: Grid, row: int) -> list[str]:
    first, *cells = grid.cells(row)
    first = first.lstrip("#% ")
    return cells if grid.separator == " " and not first else [first, *cells]


def _commented_header(grid: Grid, comments: np.ndarray) -> tuple[int | None, list[str] | None]:
    """A comment as wide as the data below it, that names a time or is the last, as NumPy's is."""
    for first in (np.flatnonzero(comments[:-1] & ~comments[1:]) + 1).tolist()[:5]:
        below, scores = grid.cells(first), {}
        opening, plain = comments[:first].all(), np.flatnonzero(~comments[:first])
        headed = len(below) in grid.lengths[plain[-3:]] or any(map(may_name_time, below))
        for row in filter(comments.__getitem__, range(max(first - _NEAR_ROWS, 0), first)):
            cells = _uncommented(grid, row)
            last = opening and all(grid.text(other) == "#" for other in range(row + 1, first))
            last = last and bool(re.match(r"[-+.]?\d", below[-1])) and len(cells) == len(below)
            timed = any(may_name_time(c) or mentions_time(c) or STATION.end(c) for c in cells)
            timed = timed and not headed and len(plain) < _MAX_HEAD_ROWS
            timed = timed and (_known_roles(cells) > 1 or any(has_digit(c[:2]) for c in below))
            fits = len(cells) in (len(below), len(list(filter(None, below))))
            if (last or (timed and fits)) and "```" not in cells[0]:
                scores[row] = len(set(cells)), _known_roles(cells) > 1, last, _known_roles(cells)
        if scores:
            row = max(scores, key=scores.__getitem__)
            cells = _uncommented(grid, row)
            if opening and row == first - 1:
                return row, None
            prose = any(re.match("[a-z]+ [a-z]+", cell) for cell in cells)
            return (None, cells) if prose and not any(map(mentions_time, cells)) else (row, [])
    return None, None


def _known_roles(cells: list[str]) -> int:
    """How many of a time, a station and a value these headings name."""
    cells = [cell for cell in cells[:400] if cell.lower() not in ("utc", "gmt")]
    tests = may_name_time, STATION.end, VALUE.make_up
    return sum(any(map(test, cells)) for test in tests)


class _Rows:
    """Judges the top rows by their cells in the columns that mostly hold numbers or dates."""

    def __init__(self, grid: Grid, gaps: Gaps) -> None:
        top = max(2 * _SAMPLE_ROWS, grid.width + _MAX_HEAD_ROWS)
        spread = range(top, len(grid), len(grid) // _SAMPLE_ROWS + 1)
        self.grid = grid = grid.take(np.array([*range(min(top, len(grid))), *spread]))
        check_wide(grid.source, len(grid), grid.width)
        self.codes = grid.block()
        wanted = np.bincount(self.codes.ravel(), minlength=len(grid.spellings)) > 0
        values, kinds = grid.spellings.meanings(".,", gaps, wanted)
        self.values, self.kinds = values[self.codes], kinds[self.codes]
        numbers = (self.kinds == NUMBER).sum(axis=0)
        texts = (self.kinds[len(grid) // 2 :] == TEXT).sum(axis=0)
        self.numeric = np.flatnonzero(numbers > 2 * texts)
        if len(self.numeric) == 0:
            self.numeric = np.flatnonzero(numbers > 0)
        self.last_numbers = len(grid) - 1 - (self.kinds[::-1, self.numeric] == NUMBER).argmax(0)
        lower = range(len(grid) // 2, len(grid), len(grid) // 40 + 1)
        dated = (
            column
            for column in np.flatnonzero(texts).tolist()
            if 2 * sum(is_written_time(grid.cell(row, column)) for row in lower) > len(lower)
        )
        self.dates = next(dated, None)

    def first_wide_row(self) -> int:
        """The first row that spans the table, unlike a title or a line of export details."""
        filled = self.kinds != EMPTY
        counts = filled.sum(axis=1)
        width = min(counts.max(), max((filled.sum(axis=0) > 1).sum(), 1))
        return int(np.argmax(counts >= max(0.7 * (width - 1), min(width, 2))))

    def top_of_data(self, row: int) -> int:
        """Without a header, narrow rows count where they are gappy or the tip of a triangle."""
        while row > 0 and not self._is_wordy(row - 1) and self._count(row - 1, NUMBER):
            stair = self._count(row - 1, NUMBER) == self._count(row, NUMBER) - 1
            same_length = self.grid.lengths[row - 1] == self.grid.lengths[row]
            if not (stair or same_length or self.grid.separator is None):
                break
            row -= 1
        return row

    def starts_bare_matrix(self, row: int) -> bool:
        if len(self.kinds) - self.top_of_data(row) != len(self.numeric):
            return False
        block = self.values[self.top_of_data(row) :, self.numeric]
        # Numeric ids along the top and the side are symmetric too, but have no number in common.
        return not np.isnan(block[0, 0]) and mirrored_share(block) > 0.9

    def end_of_head(self, top: int) -> int:
        """The row after the names, ids, units and group titles that start at `top`."""
        end, last = top, min(top + _MAX_HEAD_ROWS, len(self.kinds))
        for row in range(top, last):
            dashes = end > top and not "".join(self.grid.cells(row)).strip("-")  # for no units
            if dashes or self._is_wordy(row) or self._holds_ids(row):
                end = row + 1
            elif self._count(row, NUMBER) + self._count(row, TEXT) > 1 or row > end + 5:
                break
            elif self.kinds[row, 0] != TEXT or has_digit(self.grid.cell(row, 0)):
                break  # a sparse row of readings; "Rows, 365" would be an export detail
        return end

    def below_other_tables(self, top: int) -> int:
        """The header of the main table, where a small one such as a list of places comes first."""
        counts = [(self.kinds[:, self.numeric] == kind).sum(axis=1) for kind in (NUMBER, TEXT)]
        above, end = np.cumsum(counts[0] > 0), self.end_of_head(top)
        for row in np.flatnonzero((counts[1] > counts[0]) & (3 * above < above[-1])).tolist():
            if row > end and self._distinct_names(row) >= (self.last_numbers > row).sum() - 1:
                cells, upper = self.grid.cells(row), self.grid.cells(max(end - 1, top))
                apart = self.grid.lines[row] > self.grid.lines[row - 1] + 1
                apart |= len(list(filter(None, cells))) != len(list(filter(None, upper)))
                corners = [self.grid.cell(other, 0) for other in range(top, end)]
                again = cells[0] in corners and (self.dates is None or self._is_dated(end))
                if apart and not again and (self.dates is None or not self._is_dated(row)):
                    top, end = row, self.end_of_head(row)
        return top

    def end_of_labels(self, end: int) -> int:
        """Beyond rows such as "Latitude", which have words where the others have dates."""
        for row in range(end, min(end + _MAX_HEAD_ROWS, len(self.kinds))):
            label = "" if self.dates is None else self.grid.cell(row, self.dates)
            if not label or has_digit(label) or self.kinds[row, self.dates] != TEXT:
                return row if self._is_dated(row) else end
        return end

    def best_header(self, rows: range, end: int) -> tuple[int | None, str | None]:
        """The row with the most names, best above `end`, and the doubt if another has as many."""
        scores = {row: (self._distinct_names(row), row < end) for row in rows}
        stations = (self.last_numbers >= rows.stop).sum()
        # Names may stand sparsely, above "Ozone" or between unnamed columns of flags.
        if max(scores.values(), default=(0,))[0] < stations and (rows or stations > 1):
            above = range(max(rows.start - _NEAR_ROWS, 0), rows.start)
            scores |= {r: (stations, False) for r in above if self._distinct_names(r) == stations}
        best = [row for row, score in scores.items() if score == max(scores.values())]
        if not best or scores[best[0]] == (-1, False):
            return None, None
        width = self.grid.lengths[rows.stop :].max(initial=0)

        def fit(row: int) -> tuple[bool, bool, int]:
            heads_dates = self.dates is not None and may_name_time(self.grid.cell(row, self.dates))
            return self.grid.lengths[row] <= width, heads_dates, _known_roles(self.grid.cells(row))

        row = max(best, key=fit)
        cells = self.grid.cells(row)
        for other in best:
            if len(self.grid.cells(other)) == len(cells) and self.grid.cells(other) != cells:
                first, second = map(self.grid.line, sorted([row, other]))
                return row, (
                    f"{self.grid.source}: both {first} and {second} could name the columns. "
                    f"Choose one with {option('header_line')}."
                )
        return row, None

    def names(self, header: int, first: int) -> list[str]:
        """R and whitespace files leave out the name above row labels, or above a time of day."""
        grid, body = self.grid, self.kinds[first:]
        names, width = [tidy(cell) for cell in grid.cells(header)], grid.lengths[first:][:20].max()
        width = max(width, grid.width * (len(body) <= grid.width + 5))  # a triangle
        if len(names) != width - 1 or not names[-1] or (body[:, width - 1] == EMPTY).all():
            return names
        labels = [grid.cell(row, 0) for row in range(first, len(grid))[:width]]
        if set(map(loose, names)) == set(map(loose, labels)):
            return ["", *names]
        if (grid.lengths[first:][:20] < width).sum() > 2 * (len(body) > 10):
            return names
        counting = labels == [str(number + 1) for number in range(len(labels))]
        clocks = [j for j, cell in enumerate(grid.cells(first)) if dates.is_time_of_day(cell)]
        if clocks and clocks[0] - 1 == self.dates and not counting:
            return [*names[: clocks[0]], "", *names[clocks[0] :]]
        # A header that starts with a name for the time column is already in its place.
        placed = body[0, 1] != TEXT and (mentions_time(names[0]) or names_counter(names[0]))
        labelled = counting or (body[0, 0] == TEXT and _known_roles(names) < 2)
        return ["", *names] if labelled and not placed else names

    def _is_dated(self, row: int) -> bool:
        return self.dates is not None and is_written_time(self.grid.cell(row, self.dates))

    def _distinct_names(self, row: int) -> int:
        if not (self._is_wordy(row) or self._holds_ids(row)):
            return -1
        cells = compress(self._cells(row), self.last_numbers > row)
        return len({cell for cell in cells if cell and not _UNIT.fullmatch(cell)})

    def _cells(self, row: int) -> list[str]:
        cells = self.grid.cells(row, self.grid.width)
        return [cells[column] for column in self.numeric]

    def _count(self, row: int, kind: int) -> int:
        return int((self.kinds[row, self.numeric] == kind).sum())

    def _is_wordy(self, row: int) -> bool:
        """Mostly words. Readings with a unit or a flag, such as "12.5 kn", are not words."""
        cells = zip(self._cells(row), self.kinds[row, self.numeric], strict=True)
        texts = [cell for cell, kind in cells if kind == TEXT]
        words = sum(not STARTS_AS_READING.match(cell) for cell in texts)
        units = sum(bool(_UNIT.fullmatch(cell)) and not has_digit(cell[:2]) for cell in texts)
        return words + units > max(self._count(row, NUMBER), self._is_dated(row))

    def _holds_ids(self, row: int) -> bool:
        """Whether a row of numbers names the columns, as in "time, 3804, 3809"."""
        if row + 1 == len(self.kinds) or self._is_dated(row):
            return False
        corner = self.grid.cell(row, 0)
        if mentions_time(corner) and not has_digit(corner) and self._count(row, NUMBER) > 1:
            return True
        cells = [cell for cell in self._cells(row) if cell]
        distinct = len(set(cells)) == len(cells) >= max(len(self.numeric) - 1, 2)
        if not distinct or any(map(SIGNED_OR_DECIMAL.match, cells)):
            return False
        if self._repeats_first_column(row):
            return True
        if self.kinds[row, 0] == TEXT and 0 not in self.numeric:
            below = self.grid.cell(min(row + 2, len(self.kinds) - 1), 0)
            if (self.codes[row:, 0] == self.codes[row, 0]).sum() > 3 and not names_counter(corner):
                return False  # a station of a long table
            if has_digit(corner):
                return not is_date(corner) and (is_date(below) or self._unlike_readings(row))
            return has_digit(below) or names_counter(corner) or all(map(is_date, cells))
        return self._is_first_numeric_row(row) and (
            self.kinds[row, 0] == TEXT
            or (self.kinds[row, 0] == EMPTY and EMPTY not in self.kinds[row + 1 :, 0])
            or any(re.match(r"0\d\d", cell) for cell in cells)
            or self._count(row, TEXT) > 0
            or self._unlike_readings(row)
        )

    def _is_first_numeric_row(self, row: int) -> bool:
        """Below a row of names, only the label in its corner can mark a second row of ids."""
        full = max(len(self.numeric) - 1, 2)
        above = (other for other in range(max(row - 3, 0), row) if self.kinds[other, -1] != EMPTY)
        return all(len(set(self._cells(other)) - {""}) < full for other in above)

    def _repeats_first_column(self, row: int) -> bool:
        if len(self.kinds) - row > self.grid.width + 5:
            return False
        names = {loose(cell) for cell in self.grid.cells(row)[1:] if cell}
        labels = {loose(self.grid.cell(below, 0)) for below in range(row + 1, len(self.kinds))}
        return len(names) > 1 and names <= labels and self._is_first_numeric_row(row)

    def _unlike_readings(self, row: int) -> bool:
        ids = self.values[row, self.numeric]
        below = self.values[row + 1 : row + 1 + _SAMPLE_ROWS, self.numeric]
        if len(below) == len(ids) and mirrored_share(below) > 0.9:
            return True
        if len(ids) < 3 or len(below) < 3:
            return False
        known = below[~np.isnan(below)]
        low, high = np.fmin.reduce(below), np.fmax.reduce(below)
        outside = (ids > high + 2 * (high - low)) | (ids < low - 2 * (high - low))
        counting = ids[0] in (0, 1) and (np.diff(ids) == 1).all()
        far = outside.sum() > 0.5 * (~np.isnan(low)).sum()  # an empty station says nothing
        return bool(counting or far or (known % 1 != 0).sum() > 0.8 * len(known))
