"""Telling a file's format from its first bytes, and opening it."""

import re
from dataclasses import dataclass
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from pyomo_mersp.data.readers.open import files
from pyomo_mersp.data.readers.open.decoding import as_utf8
from pyomo_mersp.data.readers.open.grid import Grid
from pyomo_mersp.data.readers.open.sources import Source
from pyomo_mersp.data.readers.open.text_files import text_grid
from pyomo_mersp.data.readers.open.workbooks import sheet_grid
from pyomo_mersp.data.remarks import Remarks
from pyomo_mersp.errors import InputError
from pyomo_mersp.extras import require

if TYPE_CHECKING:
    from pyomo_mersp.data.readers.open.records import Records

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


def require_arrow() -> None:
    """Call this before importing a module that holds Records."""
    for module in ("pandas", "pyarrow"):
        require(module, "data", "Reading a file")


@dataclass(frozen=True, eq=False)
class Content:
    """An opened table, which is text, a sheet, or records whose cells had types."""

    name: str
    cells: "bytes | Grid | Records"
    separator: str | None = None

    @classmethod
    def of_frame(cls, frame: Any) -> "Content":
        require_arrow()
        from pyomo_mersp.data.readers.open.typed_records import frame_records

        return cls("the DataFrame", frame_records(frame, "the DataFrame"))

    @classmethod
    def of(
        cls,
        source: Source,
        sheet: str | None,
        encoding: str | None,
        separator: str | None,
        remarks: Remarks,
    ) -> "Content":
        name, data = source
        for signature, description in _UNREAD_FORMATS.items():
            if data.startswith(signature):
                raise InputError(f"{name} is {description}.")
        if data.startswith(b"PK\x03\x04"):
            return cls(name, sheet_grid(data, sheet, name))
        if sheet is not None:
            raise InputError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")
        parquet = data.startswith(b"PAR1") and b"\0" in data[:200]
        if not parquet:
            data = as_utf8(data, encoding, name, remarks)
            if not re.match(rb'\s*(\[\s*)?\{\s*"', data):
                return cls(name, data, separator)
        require_arrow()
        from pyomo_mersp.data.readers.open.typed_records import json_records, parquet_records

        return cls(name, (parquet_records if parquet else json_records)(data, name))

    @property
    def is_typed(self) -> bool:
        return not isinstance(self.cells, bytes | Grid)

    def grid(self) -> Grid:
        if isinstance(self.cells, bytes):
            files.check_bytes(len(self.cells), self.name, files.MAX_FILE_BYTES)
            grid = text_grid(self.cells, self.separator, self.name)
        else:
            grid = self.cells if isinstance(self.cells, Grid) else self.cells.grid()
        if not grid.rows:
            raise InputError(f"{grid.source} is empty. Export the table again.")
        return grid

    def records(self, header_line: int | None, max_width: int) -> "Records | None":
        from pyomo_mersp.data.readers.open.text_records import sheet_records, text_records

        if isinstance(self.cells, bytes):
            return text_records(self.cells, self.name, self.separator, header_line, max_width)
        if isinstance(self.cells, Grid):
            return sheet_records(self.cells, header_line, max_width)
        return self.cells
