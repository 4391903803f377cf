"""The bytes of a file, up to the limit."""

import os

from pyomo_mersp.data.readers.open.limits import check_bytes
from pyomo_mersp.errors import InputError

FilePath = str | os.PathLike[str]


def read_bytes(path: FilePath) -> bytes:
    try:
        with open(path, "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            check_bytes(path, size)
            chunks = [stream.read(size)]
            while chunk := stream.read(1 << 20):  # a pipe states no size
                chunks.append(chunk)
                size += len(chunk)
                check_bytes(path, size)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    return b"".join(chunks)
