"""The files behind a path: those of a folder, and the contents of gzip, zip and tar."""

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import IO, Any, NamedTuple

from pyomo_mersp.data.readers.open.files import read_bytes
from pyomo_mersp.data.remarks import Remarks
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import listed

MAX_TOTAL_BYTES = 2_000_000_000
MAX_FILES = 20_000
SUFFIXES = re.compile(
    r"(\.(csv|tsv|tab|txt|dat|data|asc|rdb|xlsx|npy|mat|parquet|pq|nc4?|cdf|(geo)?json"
    r"|gz|bz2|xz|zip|tar|tgz))+$",
    re.IGNORECASE,
)
_MAX_DEPTH = 3
_CHUNK_BYTES = 1 << 24
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
_DAMAGE = (
    OSError,
    EOFError,
    RuntimeError,  # a password, or a method that Python lacks
    UnicodeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
)


class Source(NamedTuple):
    name: str
    data: bytes


def sources_of(paths: Any, remarks: Remarks) -> list[Source]:
    paths = list(paths) if isinstance(paths, list | tuple | Iterator) else [paths]
    if not paths:
        raise InputError("The list of files is empty. Check the pattern that made it.")
    files: dict[str, Any] = {}
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Give the path of a file, not a {type(path).__name__}.")
        for file in _in_folder(path, remarks) if os.path.isdir(path) else [path]:
            files.setdefault(os.path.abspath(file), file)
    unpacker = _Unpacker(remarks)
    sizes = [os.path.getsize(file) for file in files if os.path.isfile(file)]
    unpacker.check(str(paths[0]), sum(sizes), len(files))
    packed = (Source(str(file), read_bytes(file, MAX_TOTAL_BYTES)) for file in files.values())
    return [source for file in packed for source in unpacker.contents(file)]


def _in_folder(folder: Any, remarks: Remarks) -> list[str]:
    names: list[str] = []
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        names += (os.path.relpath(os.path.join(parent, name), folder) for name in files)
        if len(names) > MAX_FILES:
            raise InputError(f"{folder} exceeds the limit of {MAX_FILES:,} files. Name fewer.")
    names = [name for name in names if Path(folder, name).is_file()]
    return [os.path.join(folder, name) for name in _data_files(names, str(folder), remarks)]


def _data_files(names: list[str], source: str, remarks: Remarks) -> list[str]:
    visible = sorted(
        name
        for name in names
        if not any(re.match(r"\.[^.]|~\$|__MACOSX", part) for part in PurePath(name).parts)
    )
    tables = [name for name in visible if SUFFIXES.search(name) or not PurePath(name).suffix]
    if (not any(map(SUFFIXES.search, tables)) and len(visible) > len(tables)) or not tables:
        raise InputError(
            f"{source} holds no CSV, text, xlsx, Parquet or NetCDF file"
            f"{f', only {listed(visible, 4)}' if visible else ''}. Name the files themselves, or "
            "save the table in one of these formats."
        )
    if others := sorted(set(visible).difference(tables)):
        remarks.notes.append(f"Skipped in {source}, by their endings: {listed(others)}.")
    return tables


class _Unpacker:
    """Counts what has been unpacked, so that the limits hold for all the files together."""

    def __init__(self, remarks: Remarks) -> None:
        self.remarks, self.size, self.files = remarks, 0, 0

    def check(self, name: str, size: int, files: int = 0) -> None:
        if self.size + size > MAX_TOTAL_BYTES or self.files + files > MAX_FILES:
            raise InputError(
                f"{name} exceeds the limit of {MAX_TOTAL_BYTES // 10**6:,} MB and {MAX_FILES:,} "
                "files, once everything is unpacked. Keep fewer stations, years or columns."
            )

    def contents(self, source: Source, depth: int = 0) -> Iterator[Source]:
        try:
            members = self._members(source)
        except _DAMAGE as error:
            raise InputError(
                f"{source.name} is not a readable archive or workbook ({error}). Download it "
                "again, or unpack it with the program that made it."
            ) from None
        if members is None:
            self.check(source.name, len(source.data), 1)
            self.size, self.files = self.size + len(source.data), self.files + 1
            yield source
        elif depth == _MAX_DEPTH:
            raise InputError(f"{source.name} is packed too many times over. Unpack it first.")
        else:
            for member in members:
                yield from self.contents(member, depth + 1)

    def _members(self, source: Source) -> list[Source] | None:
        name, data = source
        for signature, module in _STREAMS.items():
            if data.startswith(signature):
                stated = int.from_bytes(data[-4:], "little") if module is gzip else 0
                if stated < 1100 * len(data):  # more is beyond gzip, so the file is cut short
                    self.check(f"{name}, unless it is cut short,", stated)
                return [Source(name, self._drained(module.open(io.BytesIO(data)), name))]
        archive: Any
        if data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            sizes = {m.filename: m.file_size for m in archive.infolist() if not m.is_dir()}
            if any(member.startswith("xl/") for member in sizes):
                return None
            opened = archive.open
        elif data[257:262] == b"ustar" and b"\0" in data[:100]:
            archive = tarfile.TarFile(fileobj=io.BytesIO(data))
            sizes = {member.name: member.size for member in archive if member.isfile()}
            opened = archive.extractfile
        else:
            return None
        members = _data_files(list(sizes), name, self.remarks)
        self.check(name, sum(sizes[member] for member in members), len(members))
        return [Source(f"{name}/{m}", self._drained(opened(m), name)) for m in members]

    def _drained(self, stream: IO[bytes], name: str) -> bytes:
        unpacked = io.BytesIO()
        while chunk := stream.read(_CHUNK_BYTES):
            unpacked.write(chunk)
            self.check(name, unpacked.tell())
        return unpacked.getvalue()
