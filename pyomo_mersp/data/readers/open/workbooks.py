"""The sheets of an xlsx workbook, as cells of text."""

import io
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from pyomo_mersp.data.readers.notation import EITHER_MARK
from pyomo_mersp.data.readers.open import limits
from pyomo_mersp.data.readers.open.files import read_as
from pyomo_mersp.data.readers.open.grid import Grid, GridBuilder
from pyomo_mersp.data.remarks import option
from pyomo_mersp.errors import InputError
from pyomo_mersp.extras import require
from pyomo_mersp.problem.labels import listed

_ROWS_TO_FIND_A_TABLE = 200


def sheet_grid(data: bytes, sheet: str | None, source: str) -> Grid:
    openpyxl = require("openpyxl", "data", "Reading an xlsx file")
    with read_as("xlsx workbook", source, "Save it again as xlsx or CSV"):
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        limits.check_bytes(source, sum(m.file_size for m in members), limits.MAX_WORKBOOK_BYTES)
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
            for data_only in (True, False)
        )
        name = _sheet_name(values, sheet, source)
        title = f"{source}, sheet {name!r}"
        return GridBuilder(title, None).add_rows(_lines(values[name], formulas[name], title)).grid()


def _sheet_name(book: Any, wanted: str | None, source: str) -> str:
    if wanted is not None:
        if wanted not in book.sheetnames:
            raise InputError(f"{source} has no sheet {wanted!r}, only {listed(book.sheetnames)}.")
        return wanted
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    tables = [sheet.title for sheet in visible if _holds_table(sheet)]
    if len(tables) > 1:
        raise InputError(
            f"{source} has tables on several sheets: {listed(tables)}. Choose one with "
            f"{option('sheet')}, or --stations-sheet for the stations."
        )
    return tables[0] if tables else visible[0].title


def _holds_table(sheet: Any) -> bool:
    rows = islice(_rows(sheet), _ROWS_TO_FIND_A_TABLE)
    filled = ([cell.value for cell in row if cell.value is not None] for row in rows)
    return sum(len(row) > 1 and bool(re.search(r"\d", str(row))) for row in filled) > 1


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs declare fewer rows than they write
    return sheet.iter_rows()


def _lines(values: Any, formulas: Any, source: str) -> Iterator[tuple[int, list[str]]]:
    valueless = False
    for line, row in enumerate(_rows(values), 1):
        cells = [_text(cell) for cell in row]
        valueless = valueless or any(map(_is_valueless, row))
        while cells and not cells[-1]:
            cells.pop()
        limits.check_wide(source, line, len(cells))
        yield line, cells
    if valueless:
        _refuse_uncalculated(values, formulas, source)


def _is_valueless(cell: Any) -> bool:
    """True for a cell that is stored without a value: a styled blank, or an unrun formula."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")


def _refuse_uncalculated(values: Any, formulas: Any, source: str) -> None:
    for results, entries in zip(_rows(values), _rows(formulas), strict=True):
        for result, entry in zip(results, entries, strict=True):
            if entry.data_type == "f" and _is_valueless(result):
                raise InputError(
                    f"{source}, cell {entry.coordinate}: the formula has no stored result. "
                    "Open the workbook in a spreadsheet program and save it."
                )


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # an id shown with leading zeros
    if isinstance(value, float) and EITHER_MARK.fullmatch(str(abs(value))):
        return f"{value}0"  # unlike the text 1.234, the number cannot mean thousands
    return str(value)
