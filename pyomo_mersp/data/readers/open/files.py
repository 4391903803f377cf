"""The bytes of a file, up to a limit."""

import os

from pyomo_mersp.errors import InputError

MAX_FILE_BYTES = 600_000_000
FilePath = str | os.PathLike[str]

_CHUNK_BYTES = 1 << 20


def read_bytes(path: FilePath, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with open(path, "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            check_bytes(size, path, limit)
            chunks = [stream.read(size)]
            while chunk := stream.read(_CHUNK_BYTES):  # a pipe states no size
                chunks.append(chunk)
                size += len(chunk)
                check_bytes(size, path, limit)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    return b"".join(chunks)


def check_bytes(size: int, path: FilePath, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{path} is larger than the limit of {limit // 10**6:,} MB. Keep fewer stations, or "
            "average the readings over longer periods."
        )
