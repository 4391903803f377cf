"""CSV, TSV and whitespace text, split into cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np

from pyomo_mersp.data.readers.dates import is_written_time
from pyomo_mersp.data.readers.groups import Groups, factorized
from pyomo_mersp.data.readers.notation import ANY_NOTATION, DECIMAL_COMMA
from pyomo_mersp.data.readers.open import limits
from pyomo_mersp.data.readers.open.decoding import lines_of
from pyomo_mersp.data.readers.open.grid import Grid, GridBuilder
from pyomo_mersp.data.remarks import option
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Ints

SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2000
_PROBED_CELLS = 1000
_BLOCK_BYTES = 1 << 19
_MASKS = np.array([256**size - 1 for size in range(9)], np.uint64)
_EXCEL_HINT = re.compile(r'"?sep=([^\w"])"?\s*', re.IGNORECASE)


def text_grid(utf8: bytes, separator: str | None, source: str) -> Grid:
    if b"\r" in utf8:
        utf8 = utf8.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    hint = _EXCEL_HINT.fullmatch(lines_of(utf8).readline(20))
    if separator is None:
        separator = hint[1] if hint else _detect_separator(utf8)
    separator = SEPARATOR_NAMES.get(separator, separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"The separator must be one character, tab or space, not {separator!r}.")
    rows = max(utf8.count(b"\n"), 1)
    limits.check_long(source, rows, 1 + utf8.count(separator.encode()) // rows * (separator != " "))
    builder, first = GridBuilder(source, separator), 1 + bool(hint)
    for block in _blocks(utf8.partition(b"\n")[2] if hint else utf8):
        if separator == " ":
            block = "\n".join(
                " ".join(line.split()) for line in block.decode().split("\n")
            ).encode()
        _add_lines(builder, block + b"\n" * (block[-1:] != b"\n"), first, separator)
        first += block.count(b"\n")
    return builder.grid()


def _blocks(utf8: bytes) -> Iterator[bytes]:
    """Whole lines, which do not end within quotation marks."""
    start = 0
    while start < len(utf8):
        end = utf8.find(b"\n", start + _BLOCK_BYTES) + 1 or len(utf8)
        quotes = utf8.count(b'"', start, end)
        while quotes % 2 and (mark := utf8.find(b'"', end, start + 2 * _BLOCK_BYTES)) > 0:
            end = utf8.find(b"\n", mark) + 1 or len(utf8)
            quotes += utf8.count(b'"', mark, end)
        yield utf8[start:end]
        start = end


def _add_lines(builder: GridBuilder, block: bytes, first: int, separator: str) -> None:
    """Where no quotation marks hide a separator, the lines are split all at once."""
    letters = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero((letters == separator.encode()[0]) | (letters == ord("\n")))
    lengths = np.diff(np.flatnonzero(letters[ends] == ord("\n")), prepend=-1)
    limits.check_long(builder.source, 1, int(lengths.max()))
    quotes = b'"' in block
    hidden = quotes and np.bitwise_xor.accumulate(letters == ord('"'))[ends].any()
    starts = np.append(0, ends[:-1] + 1)
    if hidden or not separator.isascii() or (ends - starts).max() > _SAMPLE_CHARACTERS:
        builder.add_rows(
            _quoted_rows(block[:-1].decode().split("\n"), first, separator, builder.source)
        )
        return
    sizes, cells = ends - starts, np.arange(len(ends))
    # Looking for repeats costs more than it saves among long numbers, which have none.
    probe = _models(block, starts[:_PROBED_CELLS], sizes[:_PROBED_CELLS])
    if sizes.mean() < 8 or len(np.unique(probe)) < 0.95 * len(probe):
        models = _models(block, starts, sizes)
        kept = models == cells
        letters, cells = letters[np.repeat(kept, sizes + 1)], (np.cumsum(kept) - 1)[models]
    texts = letters.tobytes().decode().replace(separator, "\n").split("\n")[:-1]
    if quotes:
        texts = [row[0] if row else "" for row in _reader(texts, separator)]
    builder.add(builder.text_codes(texts)[cells], lengths, first + np.arange(len(lengths)))


def _models(block: bytes, starts: Ints, sizes: Ints) -> Ints:
    """For each cell, one with the same bytes. They are compared eight at a time, as numbers."""
    words = np.ndarray(len(block), "<u8", block + bytes(8), strides=1)
    models, rows = np.zeros(len(starts), np.int64), np.arange(len(starts))
    for offset in range(0, int(sizes.max()) + 1, 8):
        parts = factorized(
            words[starts[rows] + offset] & _MASKS[(sizes[rows] - offset).clip(0, 8)]
        )[0]
        alike = Groups.by(factorized(models[rows] << 32 | parts)[0] if offset else parts)
        models[rows] = alike.one_of(rows)[alike.codes]
        rows = rows[(sizes[rows] >= offset + 8) & (np.bincount(alike.codes) > 1)[alike.codes]]
    return models


def _reader(lines: Iterable[str], separator: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")


def _quoted_rows(
    lines: list[str], first: int, separator: str, source: str
) -> Iterator[tuple[int, list[str]]]:
    reader, done = _reader((line + "\n" for line in lines), separator), 0
    try:
        for cells in reader:
            if reader.line_num > done + 1 and _swallows_rows(cells, separator):
                raise csv.Error
            yield first + done, cells
            done = reader.line_num
    except csv.Error:
        raise InputError(
            f"{source}, line {first + done}: a cell does not end. Close its quotation mark, or "
            f"set {option('separator')}."
        ) from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a quoted cell over several lines holds a row of the table rather than prose."""
    sign = is_written_time if any(map(is_written_time, cells)) else ANY_NOTATION.fullmatch
    return separator == " " or any(
        sign(piece.strip())
        for cell in cells
        if cell.count(separator) >= len(cells) - 1
        for line in cell.split("\n")[1:]
        for piece in line.split(separator)
        if separator in line
    )


def _detect_separator(utf8: bytes) -> str:
    """Of the separators on most lines, the one that leaves the most digits in whole numbers."""
    lines = (line[:_SAMPLE_CHARACTERS].strip("\n") for line in lines_of(utf8))
    sample = list(islice((line for line in lines if line.strip(" ")), _SAMPLE_LINES))
    sample = [line for line in sample if not line.startswith(("#", "```"))] or sample
    # The top of a file may be a title or export details.
    lower = sample[len(sample) // 2 :]
    splits = {mark: [next(_reader([line], mark), [""]) for line in lower] for mark in "\t;|,"}
    usual = [m for m, rows in splits.items() if 2 * sum(len(row) > 1 for row in rows) >= len(rows)]

    def digits(mark: str) -> int:
        numbers = filter(ANY_NOTATION.fullmatch, chain.from_iterable(splits[mark]))
        return sum(len(cell.strip()) for cell in numbers)

    best = usual[0] if len(usual) == 1 else max(usual, key=digits, default=" ")
    if best == "\t" and any(_is_spaced_run(cell) for line in sample for cell in line.split("\t")):
        return " "
    return " " if best == "," and _commas_are_decimal(lower, sample) else best


def _is_spaced_run(cell: str) -> bool:
    """Whether the cell is several numbers, as where a file mixes spaces and tabs."""
    words = cell.split()
    numbers = len(words) > 2 and all(map(ANY_NOTATION.fullmatch, words))
    return numbers and "." in cell and not ANY_NOTATION.fullmatch(cell)


def _commas_are_decimal(lower: list[str], sample: list[str]) -> bool:
    """Whether these are space-separated numbers such as 12,5."""
    if not all(len(line.split()) > 1 and ", " not in line for line in lower):
        return False
    words = [word for line in sample for word in line.split() if re.search(r"\w,\w", word)]
    return bool(words) and all(map(DECIMAL_COMMA.fullmatch, words))
