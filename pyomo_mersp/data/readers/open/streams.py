"""gzip, bzip2 and xz: how much a file holds, told without unpacking it, and its contents."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
from collections.abc import Callable
from typing import IO, Any, NamedTuple

from pyomo_mersp.data.readers.open.limits import check_bytes

SIGNATURE = re.compile(rb"\x1f\x8b|BZh[1-9]1AY&SY|\xfd7zXZ")
# A block of bzip2 starts with these 48 bits, at any bit of a byte.
_BLOCK_MARKS = [(0x314159265359 << shift).to_bytes(7, "big")[1:6] for shift in range(8)]
_BLOCKS_TO_MEASURE = 3
_CHUNK_BYTES = 1 << 22
_UNSTATED_BYTES = 200_000_000


class Member(NamedTuple):
    name: str
    size: int  # as stated or estimated
    opened: Callable[[], IO[bytes]]


def member_of(name: str, data: bytes) -> Member:
    formats: dict[int, Any] = {0x1F: (gzip.open, _gzip_size), 0x42: (bz2.open, _bzip2_size)}
    opener, size = formats.get(data[0], (lzma.open, _xz_size))
    return Member(name, size(data), lambda: opener(io.BytesIO(data)))


def drained(opened: Callable[[], IO[bytes]], name: str, stated: int, others: int) -> bytes:
    """A stream that runs far beyond its `stated` size is first counted, which takes no memory."""
    stream, chunks, size = opened(), [], 0
    while chunk := stream.read(_CHUNK_BYTES):
        size += len(chunk)
        check_bytes(name, others + size)
        chunks += [chunk] * (size < stated + _UNSTATED_BYTES)
    return b"".join(chunks) if size < stated + _UNSTATED_BYTES else opened().read()


def _gzip_size(data: bytes) -> int:
    """The last bytes state it up to 4 GB, unless the file is cut short and they are chance."""
    stated = int.from_bytes(data[-4:], "little")
    return stated if stated < 1100 * len(data) else 0


def _bzip2_size(data: bytes) -> int:
    """It states none, but its blocks hold about the same, however well each is compressed."""
    starts = sorted(m.start() for mark in _BLOCK_MARKS for m in re.finditer(re.escape(mark), data))
    if len(starts) < 3 * _BLOCKS_TO_MEASURE:
        return (len(starts) - data.count(data[:10])) * int(data[3:4]) * 100_000
    size, head = 0, data[: starts[_BLOCKS_TO_MEASURE] + 1]
    with contextlib.suppress(EOFError), bz2.open(io.BytesIO(head)) as stream:
        while chunk := stream.read1(_CHUNK_BYTES):
            size += len(chunk)
    return size * (len(starts) - 1) // _BLOCKS_TO_MEASURE


def _xz_size(data: bytes) -> int:
    """Each stream ends with an index, which lists the packed and the full size of its blocks."""
    size, end = 0, len(data)
    while end > 32 and data[end - 2 : end] == b"YZ":
        index = max(end - 16 - 4 * int.from_bytes(data[end - 8 : end - 4], "little"), 0)
        fields = re.findall(rb"[\x80-\xff]{0,8}[^\x80-\xff]", data[index + 1 : end - 16])
        numbers = [sum((byte & 127) << 7 * k for k, byte in enumerate(f)) for f in fields]
        size += sum(numbers[2::2])
        end = index - 12 - sum(packed + -packed % 4 for packed in numbers[1::2])
    return size
