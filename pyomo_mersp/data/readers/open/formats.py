"""Telling a file's format from its first bytes, and opening it."""

import re
from pathlib import PurePath
from typing import Any

from pyomo_mersp.data.readers.open.decoding import as_utf8
from pyomo_mersp.data.readers.open.grid import Grid
from pyomo_mersp.data.readers.open.sources import Source
from pyomo_mersp.data.readers.open.text_files import text_grid
from pyomo_mersp.data.readers.open.typed_files import json_grid, parquet_grid
from pyomo_mersp.data.readers.open.workbooks import sheet_grid
from pyomo_mersp.data.readers.request import Request
from pyomo_mersp.data.remarks import Remarks
from pyomo_mersp.errors import InputError

_UNREAD_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook. Save it as xlsx or CSV",
    b"%PDF": "a PDF document. Export the table as CSV",
    b"GRIB\0": "a GRIB file. Extract the series at your sites as NetCDF or CSV",
    b"7z\xbc\xaf": "a 7z archive. Unpack it first",
}


def is_array_file(source: Source) -> bool:
    # A version 4 MAT-file has no signature, and a .mat from other tools may be plain text.
    unsigned = PurePath(source.name).suffix.lower() == ".mat" and b"\0" in source.data[:20]
    return source.data.startswith((b"\x93NUMPY", b"MATLAB 5.0", b"MATLAB 7.3")) or unsigned


def is_netcdf(source: Source) -> bool:
    return source.data.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"))


def is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "columns")


def grid_of(source: Source, request: Request, remarks: Remarks, within: str = "") -> Grid:
    """`within` is the file's path in the folder or archive that was given."""
    name, data = source
    for signature, description in _UNREAD_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{name} is {description}.")
    if data.startswith(b"PK\x03\x04"):
        return sheet_grid(data, request.sheet, name)
    if request.sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {request.sheet!r}.")
    if data.startswith(b"PAR1") and b"\0" in data[:200]:
        return parquet_grid(data, name, within)
    data = as_utf8(data, request.encoding, name, remarks)
    if re.match(rb'\s*(\[\s*)?\{\s*"', data):
        return json_grid(data, name, remarks)
    return text_grid(data, request.separator, name)
