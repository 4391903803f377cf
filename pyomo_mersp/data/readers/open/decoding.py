"""From the bytes of a text file to its lines."""

import codecs
import io
import re

from pyomo_mersp.data.remarks import Remarks, option, quoted
from pyomo_mersp.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def as_utf8(data: bytes, encoding: str | None, source: str, remarks: Remarks) -> bytes:
    """A byte-order mark wins over `encoding`; without either, UTF-8 and then Windows-1252."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if data.startswith(codecs.BOM_UTF8):
        data, encoding = data[len(codecs.BOM_UTF8) :], None
    encoding = marked or encoding or _unmarked_utf16(data)
    if encoding:
        data = _decoded(data, encoding, source).encode("utf-8", "replace")
    if re.search(rb"[\x01-\x06]", data[:4096]):
        raise InputError(
            f"{source} is not text. The formats read are CSV, TSV, whitespace text, xlsx, "
            "Parquet, NetCDF, JSON, .npy and .mat."
        )
    try:
        data.isascii() or data.decode()
    except UnicodeDecodeError as error:
        data = _from_western(data, error.start, source, remarks)
    return data.replace(b"\0", b"").removesuffix(b"\x1a")


def lines_of(utf8: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(utf8), encoding="utf-8")


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _decoded(data: bytes, encoding: str, source: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise InputError(
            f"There is no text encoding called {encoding!r}. Use a name such as cp1250 or gbk."
        ) from None
    except UnicodeError as error:
        raise InputError(
            f"{source} is not {encoding} text ({error}). Save it again as UTF-8."
        ) from None


def _from_western(data: bytes, first: int, source: str, remarks: Remarks) -> bytes:
    # Western words have few accented letters in a row; words in other scripts have nothing else.
    for run in re.finditer(rb"[\x80-\xff]{3,}", data):
        if "\ufffd" in run[0].decode(errors="replace"):
            raise InputError(
                f"{source}, line {_line_at(data, run.start())}: the text is neither UTF-8 nor "
                f"Western European. Name its code page with {option('encoding')}, such as cp1251, "
                "gbk or cp932, or save the file as UTF-8."
            )
    example = _western(data[max(first - 15, 0) : first + 15]).replace("\r", "\n")
    word = next(word for word in re.split(r'[\n\t,;"]', example) if not word.isascii())
    remarks.notes.append(
        f"{source} is not UTF-8, so it was read as Windows-1252: line {_line_at(data, first)} has "
        f"{quoted(word)}. If that is wrong, set {option('encoding')}."
    )
    return _western(data).encode()


def _western(data: bytes) -> str:
    return data.decode(errors="surrogateescape").translate(_WESTERN)


def _line_at(data: bytes, position: int) -> int:
    return max(data.count(b"\n", 0, position), data.count(b"\r", 0, position)) + 1
