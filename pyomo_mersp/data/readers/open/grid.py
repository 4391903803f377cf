"""The cells of a text file or a sheet, before any of them is given a meaning."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from pyomo_mersp.errors import InputError

MAX_CELLS = 30_000_000
MAX_ROWS = 2_000_000
MAX_COLUMNS = 50_000
JOINER = "\x1f"
TYPED_HEADER_LINE = -1  # the headings of a DataFrame, which are in none of its rows


def check_size(source: str, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{source} is too large, with at least {rows:,} rows of {columns:,} columns. The "
            f"limits are {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. "
            "Keep fewer stations, or average the readings over longer periods."
        )


@dataclass
class Grid:
    """The rows that are not blank. Each is one joined string, which keeps memory near file size."""

    source: str
    separator: str | None  # None for a sheet, " " for any run of white space
    rows: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    width: int = 0

    def add(self, line: int, cells: Sequence[str]) -> None:
        check_size(self.source, len(self.rows) + 1, max(self.width, len(cells)))
        row = JOINER.join(map(str.strip, cells))
        if row.count(JOINER) >= len(cells) > 0:
            row = JOINER.join(cell.replace(JOINER, " ").strip() for cell in cells)
        if row.strip(JOINER):
            self.rows.append(row)
            self.lines.append(line)
            self.width = max(self.width, len(cells))

    def length(self, row: int) -> int:
        return self.rows[row].count(JOINER) + 1

    def cells(self, row: int) -> list[str]:
        cells = self.rows[row].split(JOINER)
        return cells + [""] * (self.width - len(cells))

    def cell(self, row: int, column: int) -> str:
        cells = self.rows[row].split(JOINER, column + 1)
        return cells[column] if column < len(cells) else ""

    def text(self, row: int) -> str:
        return " ".join(filter(None, self.cells(row)))

    def line(self, row: int) -> str:
        return f"{'row' if self.separator is None else 'line'} {self.lines[row]}"

    def place(self, row: int, column: int, heading: str = "") -> str:
        return f"{self.line(row)}, column {repr(heading) if heading else column + 1}"
