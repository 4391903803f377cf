"""Text and sheets read column by column, with Arrow's CSV parser."""

import csv
import re
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from pyomo_mersp.data.names import tidy
from pyomo_mersp.data.readers import headings
from pyomo_mersp.data.readers.cells import GAP_WORDS
from pyomo_mersp.data.readers.dates import spells_date, spells_time_of_day
from pyomo_mersp.data.readers.open.grid import JOINER, Grid
from pyomo_mersp.data.readers.open.records import Column, Records, check_record_count, stacked
from pyomo_mersp.data.readers.open.text_files import text_grid
from pyomo_mersp.data.readers.wide.table import COMMENT, note_skipped
from pyomo_mersp.data.remarks import Remarks, counted
from pyomo_mersp.errors import InputError

_SAMPLE_LINES = 200
_NUMERIC = re.compile(r"[-+\u2212<>]?[\d.,' ]*\d\.?(?:[eE][-+]?\d+)?")
_SERIES_NUMBER = re.compile(r"^\d+_(?=\d{5})")


class _Head(NamedTuple):
    names: list[str]
    header_line: int  # 0 for none
    first_line: int
    remarks: Remarks


def text_records(
    utf8: bytes, source: str, separator: str | None, header_line: int | None, max_width: int
) -> Records | None:
    """None where the text is no table of at most `max_width` columns."""
    if b"\r" in utf8 and utf8.count(b"\r") != utf8.count(b"\r\n"):
        utf8 = utf8.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    blocks: list[Records] = []
    start = lines_above = 0
    while start < len(utf8):
        try:
            sample = text_grid(utf8[start : _end_of_sample(utf8, start)], separator, source)
        except InputError:
            return None
        sample.lines = [line + lines_above for line in sample.lines]
        head = _find_head(sample, header_line, max_width)
        if head is None and not blocks:
            return None
        separator = str(sample.separator)
        line = head.header_line if head else lines_above + 1
        end = len(utf8)
        if head is None or any(map(headings.names_a_time, head.names)):
            end = _next_header(utf8, start, line - lines_above, separator)
        if head is not None:
            body = _after_lines(utf8, start, head.first_line - lines_above - 1)
            if body < end:
                blocks.append(_parsed(memoryview(utf8)[body:end], head, source, separator))
        start, lines_above = end, lines_above + utf8.count(b"\n", start, end)
        header_line = lines_above + 1
    return stacked(blocks, source) if blocks else None


def sheet_records(grid: Grid, header_line: int | None, max_width: int) -> Records | None:
    rows = slice(_SAMPLE_LINES)
    head = _find_head(
        replace(grid, rows=grid.rows[rows], lines=grid.lines[rows]), header_line, max_width
    )
    if head is None:
        return None
    first = grid.lines.index(head.first_line)
    body = range(first, len(grid.rows))
    columns = [
        Column.of_texts(name, [grid.cell(row, j) for row in body])
        for j, name in enumerate(head.names)
    ]
    return Records.of(grid.source, columns, np.array(grid.lines[first:]), remarks=head.remarks)


def _end_of_sample(utf8: bytes, start: int) -> int:
    end, lines, quotes = start, 0, 0
    while end < len(utf8) and (lines < _SAMPLE_LINES or (quotes % 2 and lines < 2 * _SAMPLE_LINES)):
        start, end = end, _after_lines(utf8, end, 1)
        lines += not utf8.startswith(b"#", start) or end > 5_000_000
        quotes += utf8.count(b'"', start, end)
    return end


def _after_lines(utf8: bytes, start: int, lines: int) -> int:
    for _ in range(lines):
        start = utf8.find(b"\n", start) + 1 or len(utf8)
    return start


def _next_header(utf8: bytes, start: int, line: int, separator: str) -> int:
    """Where another table starts below this one: its header begins alike but goes on otherwise."""
    start = _after_lines(utf8, start, line - 1)
    header = utf8[start : _after_lines(utf8, start, 1)].rstrip()
    corner = header.partition(separator.encode())[0]
    if line < 1 or not re.search(rb"[A-Za-z]", corner):
        return len(utf8)
    while start := utf8.find(b"\n" + corner + separator.encode(), start) + 1:
        if utf8[start : _after_lines(utf8, start, 1)].rstrip() != header:
            return start
    return len(utf8)


def _kind(cell: str) -> str:
    if not cell or cell.casefold() in GAP_WORDS:
        return ""
    return (
        "number"
        if _NUMERIC.fullmatch(cell) and cell.count(".") < 2
        else "date"
        if spells_date(cell)
        else "text"
    )


def _find_head(grid: Grid, header_line: int | None, max_width: int) -> _Head | None:
    plain = [row for row, text in enumerate(grid.rows) if not COMMENT.match(text)]
    lower = plain[len(plain) // 2 :][:40]
    if not lower:
        return None
    width = Counter(map(grid.length, lower)).most_common(1)[0][0]
    if not 1 < width <= max_width:
        return None
    kinds = zip(*([_kind(cell) for cell in grid.cells(row)[:width]] for row in lower), strict=True)
    usual = [Counter(filter(None, cells)).most_common(1) or [("", 0)] for cells in kinds]
    typed = {j: top[0] for j, (top,) in enumerate(usual) if top[0] in ("number", "date")}
    dated = [j for j, (top,) in enumerate(usual) if top[0] == "date" and 2 * top[1] > len(lower)]

    def is_body(row: int) -> bool:
        cells = grid.cells(row)
        found = [_kind(cells[j]) for j in typed]
        fitting = sum(kind == wanted for kind, wanted in zip(found, typed.values(), strict=True))
        if dated:
            return _kind(cells[dated[0]]) == "date" or (
                fitting > 0 and cells[dated[0]][:1].isdigit()
            )
        return fitting > found.count("text") and 2 * grid.length(row) > width

    below = [row for row in plain if grid.lines[row] > (header_line or 0)]
    body = [row for row in below if is_body(row)][:1]
    if not body or (header_line and header_line not in grid.lines):
        return None
    first = _below_details(grid, body[0], below, is_body) if header_line is None else body[0]
    header = grid.lines.index(header_line) if header_line else None
    if header_line is None:
        header = _best_header(grid, first, width)
    names = _names(grid, header, first, width)
    remarks = Remarks()
    note_skipped(grid, [row for row in range(first) if row != header], "above the data", remarks)
    top = first if header is None else header
    while first - 1 > top and _has_reading(grid, first - 1, typed):
        first -= 1  # a faulty first row is to be refused, not skipped
    return _Head(names, 0 if header is None else grid.lines[header], grid.lines[first], remarks)


def _has_reading(grid: Grid, row: int, typed: dict[int, str]) -> bool:
    return not COMMENT.match(grid.rows[row]) and any(
        _kind(grid.cell(row, j)) == "number" for j in typed
    )


def _below_details(grid: Grid, first: int, rows: list[int], is_body: Any) -> int:
    """Export details such as "Exported, 2024-02-01" can look like the first rows."""
    for row in [row for row in rows if row > first][:12]:
        cells = grid.cells(row)[: grid.length(row)]
        wordy = all(_kind(cell) == "text" for cell in cells) and len(cells) > 1
        if wordy and any(map(headings.names_a_time, cells)) and not _has_time_heading(grid, first):
            return next((below for below in rows if below > row and is_body(below)), first)
    return first


def _has_time_heading(grid: Grid, first: int) -> bool:
    above = (_header_cells(grid, row) for row in range(max(first - 4, 0), first))
    return any(
        len(cells) >= grid.length(first) and any(map(headings.names_a_time, cells))
        for cells in above
    )


def _header_cells(grid: Grid, row: int) -> list[str]:
    text = re.sub(rf"^[#%]+\s*{JOINER * (grid.separator == ' ')}?", "", grid.rows[row])
    return [tidy(cell) for cell in text.rstrip(JOINER).split(JOINER)]


def _best_header(grid: Grid, first: int, width: int) -> int | None:
    """Of the rows just above the data, the one with the most telling names, and not their units."""
    filled = len(grid.rows[first].rstrip(JOINER).split(JOINER))
    scores = {}
    for row in range(max(first - 8, 0), first):
        cells = _header_cells(grid, row)
        exact = COMMENT.match(grid.rows[row]) or grid.separator == " "
        if len(cells) in (filled, width) or (
            len(cells) >= max(filled - 1, 2) and (not exact or len(cells) == width - 1)
        ):
            known = sum(
                headings.names_a_time(cell)
                + headings.STATION.end(cell)
                + headings.VALUE.make_up(cell)
                for cell in cells
                if not re.fullmatch("utc|gmt", cell, re.IGNORECASE)
            )
            numbers = sum(_kind(cell) in ("number", "date") for cell in cells)
            scores[row] = (known > 0, not exact, len(set(cells) - {""}) - numbers + known)
    return max(scores, key=scores.__getitem__, default=None)


def _names(grid: Grid, header: int | None, first: int, width: int) -> list[str]:
    names = [] if header is None else _header_cells(grid, header)
    cells = grid.cells(first)[:width]
    if header is not None and len(names) == grid.length(header) == width - 1 and cells[-1]:
        # A space has split a date from its time of day, or else R has left its row names unnamed.
        clocks = [j for j, cell in enumerate(cells) if spells_time_of_day(cell)]
        if clocks and grid.separator == " ":
            names.insert(clocks[0], "")
        elif cells[0] == "1":
            names.insert(0, "")
    short = [_SERIES_NUMBER.sub("", name) for name in names]  # each station has its own
    names = short if len(set(short)) == len(set(names)) else names
    names += [""] * (width - len(names))
    return [
        f"{name} {j}".strip() if not name or name in names[: j - 1] else name
        for j, name in enumerate(names, 1)
    ]


def _parsed(body: Any, head: _Head, source: str, separator: str) -> Records:
    if separator == " ":
        body = _single_spaced(bytes(body))
    elif re.search(re.escape(separator.encode()) + b' +"', body[:100_000]):
        body = re.sub(b"(?<=" + re.escape(separator.encode()) + b') +"', b'"', body)
    width, odd_rows = len(head.names), {}
    breaks = sum(bytes(body[k : k + 2**24]).count(b"\n") for k in range(0, len(body), 2**24))
    check_record_count(source, breaks, width)

    def keep_aside(row: Any) -> str:
        odd_rows[row.number] = row.text
        return "skip"

    keys = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(body)),
            pyarrow.csv.ReadOptions(use_threads=False, column_names=keys, block_size=1 << 22),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=keep_aside,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(keys, pa.dictionary(pa.int32(), pa.string()))
            ),
        )
    except (pa.ArrowInvalid, ValueError) as error:
        raise InputError(
            f"{source} cannot be split into cells ({error}). Look for a quotation mark that is "
            "not closed."
        ) from None
    numbers = np.arange(table.num_rows + len(odd_rows), dtype=np.int32)
    lines = np.delete(numbers, np.fromiter(odd_rows, int) - 1) + np.int32(head.first_line)
    columns = [
        Column.of(name, cells) for name, cells in zip(head.names, table.columns, strict=True)
    ]
    records = Records.of(source, columns, lines, separator=separator, remarks=head.remarks)
    odd_lines = {head.first_line + number - 1: text for number, text in odd_rows.items()}
    return _without_comments(_with_odd_rows(_checked_quotes(records), odd_lines))


def _single_spaced(text: bytes) -> bytes:
    text = text.translate(bytes.maketrans(b"\t\r", b"  "))
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    return text.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def _unclosed(source: str, line: int) -> str:
    return f"{source}, line {line}: a cell does not end. Close its quotation mark."


def _checked_quotes(records: Records) -> Records:
    row_inside = rf"\n([^\n]*{re.escape(str(records.separator))}){{{len(records.columns) - 1}}}"
    for column in records.columns:
        if (
            column.matching("\n").any()
            and (rows := column.matching(row_inside)[column.codes]).any()
        ):
            return replace(records, fault=_unclosed(records.source, records.lines[rows.argmax()]))
    return records


def _with_odd_rows(records: Records, texts: dict[int, str]) -> Records:
    """Rows of another length are comments, footnotes, rows without their last gaps, or faults."""
    width, separator, source = len(records.columns), str(records.separator), records.source
    rows, short, fault = {}, [], records.fault
    for line, text in texts.items():
        if "\n" in text.strip() and text.count(separator) >= width:
            fault = fault or _unclosed(source, line)
            continue
        cells = [
            cell.strip()
            for cell in next(
                csv.reader([" ".join(text.splitlines())[:100_000]], delimiter=separator), []
            )
        ]
        if COMMENT.match(JOINER.join(cells)) or not any(map(_NUMERIC.fullmatch, cells)):
            continue
        if separator == " " and not any(map(spells_date, cells)) and cells[-1][-1:].isalpha():
            continue
        if any(cells[width:]) or separator == " ":
            fault = fault or (
                f"{source}, line {line} has {counted(len(cells), 'cell')} where the table has "
                f"{width}. Put a value that holds the separator in quotes, and write a gap as NA."
            )
        else:
            short += [line] * (len(cells) < width)
            rows[line] = [*cells, *[""] * width][:width]
    if short:
        records.remarks.warnings.append(
            f"{source}, line {short[0]} has fewer cells than the table's {width}. The last cells "
            f"of {counted(len(short), 'such line')} were read as gaps."
        )
    if rows:
        cells_by_column = zip(records.names, zip(*rows.values(), strict=True), strict=True)
        more = Records.of(
            source, [Column.of_texts(*pair) for pair in cells_by_column], np.array(list(rows))
        )
        records = stacked([records, more], source)
        records = records.take(np.argsort(records.lines, kind="stable"))
    return replace(records, fault=fault)


def _without_comments(records: Records) -> Records:
    first = records.columns[0]
    comments = first.matching("^[#%`]")
    for code in np.flatnonzero(comments):
        text = first.spellings[code].as_py()
        comments[code] = bool(COMMENT.match(text)) and text.casefold() not in GAP_WORDS
    return records.take(~comments[first.codes]) if comments.any() else records
