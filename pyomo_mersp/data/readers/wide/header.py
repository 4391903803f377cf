"""Where a table starts in its file, and which row names its columns."""

import re
from typing import NamedTuple

import numpy as np

from pyomo_mersp.data.names import loose
from pyomo_mersp.data.readers.cells import EMPTY, NUMBER, TEXT, Kinds
from pyomo_mersp.data.readers.open.grid import Grid
from pyomo_mersp.data.readers.vocabulary import has_digit, is_date, names_counter, names_time
from pyomo_mersp.data.readers.wide.symmetry import mirrored_share
from pyomo_mersp.data.remarks import option
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats

_UNIT = re.compile(r"[(\[].*[)\]]|units?|-|%", re.IGNORECASE)
_MAX_HEAD_ROWS = 50
_SAMPLE_ROWS = 500


class Head(NamedTuple):
    header: int | None
    first_data_row: int


def find_head(grid: Grid, values: Floats, kinds: Kinds, header_line: int | None) -> Head:
    """`header_line` is the header's line in the file, 0 for none, or None to detect it."""
    rows = _Rows(grid, values, kinds)
    if header_line:
        if header_line not in grid.lines:
            raise InputError(
                f"{grid.source} has no cells on line {header_line}. Check {option('header_line')}."
            )
        header = grid.lines.index(header_line)
        return Head(header, rows.end_of_head(header + 1))
    top = rows.first_wide_row()
    if header_line == 0 or rows.starts_bare_matrix(top):
        return Head(None, rows.top_of_data(top))
    end = rows.end_of_head(top)
    if end == top:
        return Head(None, rows.top_of_data(top))
    return Head(rows.best_header(range(top, end)), end)


class _Rows:
    """Judges a row by its cells in the columns that mostly hold numbers."""

    def __init__(self, grid: Grid, values: Floats, kinds: Kinds) -> None:
        self.grid, self.values, self.kinds = grid, values, kinds
        numbers = (kinds == NUMBER).sum(axis=0)
        texts = (kinds[len(kinds) // 2 :] == TEXT).sum(axis=0)
        self.numeric = np.flatnonzero(numbers > 2 * texts)
        if len(self.numeric) == 0:
            self.numeric = np.flatnonzero(numbers > 0)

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
            same_length = self.grid.length(row - 1) == self.grid.length(row)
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
            if self._is_wordy(row) or self._holds_ids(row) or self._is_ruling(row, end > top):
                end = row + 1
            elif self._count(row, NUMBER) + self._count(row, TEXT) > 1 or row > end + 5:
                break
            elif self.kinds[row, 0] != TEXT or has_digit(self.grid.cell(row, 0)):
                break  # a sparse row of readings; "Rows, 365" would be an export detail
        return end

    def best_header(self, rows: range) -> int:
        scores = {row: self._distinct_names(row) for row in rows}
        best = [row for row, score in scores.items() if score == max(scores.values())]
        if len(best) > 1 and self.grid.rows[best[0]] != self.grid.rows[best[1]]:
            raise InputError(
                f"{self.grid.source}: both {self.grid.line(best[0])} and {self.grid.line(best[1])} "
                f"could name the columns. Choose one with {option('header_line')}."
            )
        return best[0]

    def _distinct_names(self, row: int) -> int:
        cells = self._cells(row)
        if not (self._is_wordy(row) or self._holds_ids(row)):
            return -1
        return len({cell for cell in cells if cell and not _UNIT.fullmatch(cell)})

    def _cells(self, row: int) -> list[str]:
        cells = self.grid.cells(row)
        return [cells[column] for column in self.numeric]

    def _count(self, row: int, kind: int) -> int:
        return int((self.kinds[row, self.numeric] == kind).sum())

    def _is_wordy(self, row: int) -> bool:
        """Mostly words. Readings with a unit or a flag, such as "12.5 kn", are not words."""
        cells = zip(self._cells(row), self.kinds[row, self.numeric], strict=True)
        texts = [cell for cell, kind in cells if kind == TEXT]
        words = sum(not re.match(r"[(<>]|[-+]?\d+[.,]\d+(?![.\d])", cell) for cell in texts)
        units = sum(bool(_UNIT.fullmatch(cell)) and not has_digit(cell[:2]) for cell in texts)
        return words + units > self._count(row, NUMBER)

    def _is_ruling(self, row: int, below_names: bool) -> bool:
        """Dashes where a row of units has none to state."""
        return below_names and all(not cell.strip("-") for cell in self.grid.cells(row))

    def _holds_ids(self, row: int) -> bool:
        """Whether a row of numbers names the columns, as in "time, 3804, 3809"."""
        if row + 1 == len(self.kinds):
            return False
        corner = self.grid.cell(row, 0)
        if names_time(corner) and not has_digit(corner) and self._count(row, NUMBER) > 1:
            return True
        cells = [cell for cell in self._cells(row) if cell]
        distinct = len(set(cells)) == len(cells) >= max(len(self.numeric) - 1, 2)
        if not distinct or any(re.match(r"-|\d*[.,]\d", cell) for cell in cells):
            return False
        if self._repeats_first_column(row):
            return True
        if self.kinds[row, 0] == TEXT and 0 not in self.numeric:
            below = self.grid.cell(min(row + 2, len(self.kinds) - 1), 0)
            if has_digit(corner):
                return not is_date(corner) and (is_date(below) or self._unlike_readings(row))
            return has_digit(below) or names_counter(corner)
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
        above = range(max(row - 3, 0), row)
        return all(self._raw_distinct(other) < full for other in above)

    def _raw_distinct(self, row: int) -> int:
        return len(set(filter(None, self._cells(row)))) if self.kinds[row, -1] != EMPTY else 0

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
