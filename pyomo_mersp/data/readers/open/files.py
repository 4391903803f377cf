"""The bytes of a file, up to the limit, and what to say if they are damaged."""

import contextlib
import os
import warnings
from collections.abc import Iterator

from pyomo_mersp.data.readers.open.limits import check_bytes
from pyomo_mersp.errors import InputError, MerspError

FilePath = str | os.PathLike[str]


@contextlib.contextmanager
def read_as(kind: str, source: object, remedy: str = "Save it again") -> Iterator[None]:
    """Libraries report damage through many types, and warn of styles or fills that we handle."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (MerspError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{source} is not a readable {kind} ({error}). {remedy}.") from error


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
