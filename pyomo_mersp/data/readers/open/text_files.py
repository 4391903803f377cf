"""CSV, TSV and whitespace text, split into cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from pyomo_mersp.data.readers.open.decoding import lines_of
from pyomo_mersp.data.readers.open.grid import MAX_COLUMNS, Grid, check_size
from pyomo_mersp.data.remarks import option
from pyomo_mersp.errors import InputError

SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2000
_EXCEL_HINT = re.compile(r'"?sep=([^\w"])"?\s*', re.IGNORECASE)
_NUMBER = re.compile(
    r"\s*[-+]?[.,]?\d+(?:[.,]\d+|[ '\u00a0\u202f]\d{3}){0,5}\.?(?:[eE][-+]?\d+)?\s*"
)


def text_grid(utf8: bytes, separator: str | None, source: str) -> Grid:
    hint = _EXCEL_HINT.fullmatch(lines_of(utf8).readline(20))
    if separator is None:
        separator = hint[1] if hint else _detect_separator(utf8)
    separator = SEPARATOR_NAMES.get(separator, separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"The separator must be one character, tab or space, not {separator!r}.")
    grid = Grid(source, separator)
    reader = _reader(_bounded(lines_of(utf8), separator, source), separator)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, separator):
                raise csv.Error
            if not (hint and line == 1):
                grid.add(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}, line {line}: a cell does not end. Close its quotation mark, or set "
            f"{option('separator')}."
        ) from None
    return grid


def _reader(lines: Iterable[str], separator: str) -> "csv._reader":  # type: ignore[name-defined]
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")


def _bounded(lines: Iterable[str], separator: str, source: str) -> Iterator[str]:
    """The lines, refusing one of countless cells before it is split."""
    for line in lines:
        if len(line) > MAX_COLUMNS:
            cells = line.split(None if separator == " " else separator, MAX_COLUMNS)
            check_size(source, 1, len(cells))
        yield line


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a quoted cell over several lines holds rows of the table rather than prose."""
    if separator == " ":
        return True
    return any(
        _NUMBER.fullmatch(piece)
        for cell in cells
        for line in cell.split("\n")[1:]
        for piece in line.split(separator)[1:]
    )


def _detect_separator(utf8: bytes) -> str:
    """Of the separators on most lines, the one that leaves the most digits in whole numbers."""
    lines = (line[:_SAMPLE_CHARACTERS].strip("\n") for line in lines_of(utf8))
    sample = list(islice((line for line in lines if line.strip(" ")), _SAMPLE_LINES))
    sample = [line for line in sample if not line.startswith(("#", "```"))] or sample
    # The top of a file may be a title or export details.
    lower = sample[len(sample) // 2 :]
    scores = {}
    for separator in "\t;|,":
        rows: list[list[str]] = [next(_reader([line], separator), []) for line in lower]
        if 2 * sum(len(cells) > 1 for cells in rows) >= len(rows):
            numbers = (cell.strip() for cells in rows for cell in cells if _NUMBER.fullmatch(cell))
            scores[separator] = sum(map(len, numbers))
    best = max(scores, key=scores.__getitem__, default=" ")
    if best == "\t" and any(_is_spaced_run(cell) for line in sample for cell in line.split("\t")):
        return " "
    return " " if best == "," and _commas_are_decimal(lower, sample) else best


def _is_spaced_run(cell: str) -> bool:
    """Whether the cell is several numbers, as where a file mixes spaces and tabs."""
    words = cell.split()
    return (
        "." in cell
        and len(words) > 2
        and all(map(_NUMBER.fullmatch, words))
        and not _NUMBER.fullmatch(cell)
    )


def _commas_are_decimal(lower: list[str], sample: list[str]) -> bool:
    """Whether these are space-separated numbers such as 12,5."""
    words = (word for line in sample for word in line.split() if re.search(r"\w,\w", word))
    inner_commas = list(words)
    return (
        all(len(line.split()) > 1 and ", " not in line for line in lower)
        and bool(inner_commas)
        and all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d*)?", word) for word in inner_commas)
    )
