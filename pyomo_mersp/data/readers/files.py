"""Opening a file, and telling its format from its first bytes."""

import os
from pathlib import Path

from pyomo_mersp.data.readers.decoding import as_utf8
from pyomo_mersp.data.readers.grid import Grid
from pyomo_mersp.data.readers.text_files import text_grid
from pyomo_mersp.data.readers.workbooks import sheet_grid
from pyomo_mersp.data.remarks import Remarks
from pyomo_mersp.errors import InputError

MAX_FILE_BYTES = 600_000_000
FilePath = str | os.PathLike[str]

_CHUNK_BYTES = 1 << 20
_UNREAD_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\x89HDF": "an HDF5 or NetCDF file. Export the table as CSV or .npy",
    b"%PDF": "a PDF document. Export the table as CSV",
}


def read_bytes(path: FilePath) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not a {type(path).__name__}.")
    try:
        with open(path, "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            _check_bytes(size, path)
            chunks = [stream.read(size)]
            while chunk := stream.read(_CHUNK_BYTES):  # a pipe states no size
                chunks.append(chunk)
                size += len(chunk)
                _check_bytes(size, path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    return b"".join(chunks)


def is_array_file(data: bytes, path: FilePath) -> bool:
    # A version 4 MAT-file has no signature, and a .mat from other tools may be plain text.
    unsigned = Path(path).suffix.lower() == ".mat" and b"\0" in data[:20]
    return data.startswith((b"\x93NUMPY", b"MATLAB 5.0", b"MATLAB 7.3")) or unsigned


def grid_of(
    data: bytes,
    source: str,
    remarks: Remarks,
    *,
    sheet: str | None,
    encoding: str | None,
    separator: str | None,
) -> Grid:
    for signature, description in _UNREAD_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{source} is {description}.")
    if data.startswith(b"PK\x03\x04"):
        grid = sheet_grid(data, sheet, source)
    elif sheet is not None:
        raise InputError(f"{source} is not a workbook, so it has no sheet {sheet!r}.")
    else:
        grid = text_grid(as_utf8(data, encoding, source, remarks), separator, source)
    if not grid.rows:
        raise InputError(f"{grid.source} is empty. Export the table again.")
    return grid


def _check_bytes(size: int, path: FilePath) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {MAX_FILE_BYTES // 10**6} MB. Keep fewer "
            "stations, or average the readings over longer periods."
        )
