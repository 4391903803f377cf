"""How large an input may be."""

from pyomo_mersp.errors import InputError

MAX_BYTES = 2_000_000_000  # of all the files together, once unpacked
MAX_FILES = 20_000
MAX_WORKBOOK_BYTES = 600_000_000
MAX_JSON_BYTES = 200_000_000
MAX_COLUMNS = 50_000
MAX_WIDE_ROWS, MAX_WIDE_CELLS = 2_000_000, 30_000_000
MAX_LONG_ROWS, MAX_LONG_CELLS = 50_000_000, 250_000_000


def check_bytes(source: object, size: float, limit: int | None = None) -> None:
    if size > (limit := limit or MAX_BYTES):
        raise InputError(
            f"{source} exceeds the limit of {limit // 10**6:,} MB, once everything is unpacked. "
            f"Keep fewer stations, years or columns{', or save it as CSV' * (limit < MAX_BYTES)}."
        )


def check_files(source: object, count: int) -> None:
    if count > MAX_FILES:
        raise InputError(f"{source} exceeds the limit of {MAX_FILES:,} files. Name fewer.")


def check_wide(source: str, rows: int, columns: int) -> None:
    _check(source, rows, columns, MAX_WIDE_ROWS, MAX_WIDE_CELLS)


def check_long(source: str, rows: int, columns: int) -> None:
    _check(source, rows, columns, MAX_LONG_ROWS, MAX_LONG_CELLS)


def _check(source: str, rows: int, columns: int, max_rows: int, max_cells: int) -> None:
    if rows > max_rows or columns > MAX_COLUMNS or rows * columns > max_cells:
        raise InputError(
            f"{source} is too large, with at least {rows:,} rows of {columns:,} columns. The "
            f"limits are {max_rows:,} rows, {MAX_COLUMNS:,} columns and {max_cells:,} cells. "
            "Keep fewer stations or columns, or average the readings over longer periods."
        )
