"""The files behind a path: those of a folder, and the contents of gzip, zip and tar."""

import io
import os
import re
import tarfile
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from pyomo_mersp.data.readers.open import limits, streams
from pyomo_mersp.data.readers.open.files import read_as, read_bytes
from pyomo_mersp.data.remarks import Remarks
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import listed

SUFFIXES = re.compile(
    r"(\.(csv|tsv|tab|txt|dat|data|asc|rdb|xlsx|npy|mat|parquet|pq|nc4?|cdf|(geo)?json"
    r"|gz|bz2|xz|zip|tar|tgz))+$",
    re.IGNORECASE,
)
_MAX_DEPTH = 3
_REMEDY = "Download it again, or unpack it with the program that made it"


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
    limits.check_files(paths[0], len(files))
    limits.check_bytes(paths[0], sum(os.path.getsize(f) for f in files if os.path.isfile(f)))
    sources = [Source(str(file), read_bytes(file)) for file in files.values()]
    for _ in range(_MAX_DEPTH + 1):
        if not any(map(_is_packed, sources)):
            return sources
        sources = _unpacked(sources, str(paths[0]), remarks)
    raise InputError(f"{paths[0]} is packed too many times over. Unpack it first.")


def _in_folder(folder: Any, remarks: Remarks) -> list[str]:
    names: list[str] = []
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        names += (os.path.relpath(os.path.join(parent, name), folder) for name in files)
        limits.check_files(folder, len(names))
    names = [name for name in names if Path(folder, name).is_file()]
    return [os.path.join(folder, name) for name in _data_files(names, str(folder), remarks)]


def _data_files(names: list[str], source: str, remarks: Remarks) -> list[str]:
    # Beside the parts of a Parquet dataset, names that start with _ are its own records.
    dataset = any(name.endswith(".parquet") for name in names)
    hidden = re.compile(r"\.[^.]|~\$|__MACOSX" + "|_" * dataset)
    visible = sorted(name for name in names if not any(map(hidden.match, PurePath(name).parts)))
    tables = [name for name in visible if SUFFIXES.search(name) or not PurePath(name).suffix]
    if not any(map(SUFFIXES.search, tables)) and len(visible) > len(tables):
        endings = [PurePath(name).suffix for name in visible]  # perhaps a provider's own
        usual = max(sorted(set(endings)), key=endings.count)
        tables = [name for name in visible if PurePath(name).suffix == usual]
        tables *= len(tables) > 1
    if not tables:
        raise InputError(
            f"{source} holds no CSV, text, xlsx, Parquet or NetCDF file"
            f"{f', only {listed(visible, 4)}' if visible else ''}. Name the files themselves, or "
            "save the table in one of these formats."
        )
    if others := sorted(set(visible).difference(tables)):
        remarks.notes.append(f"Skipped in {source}, by their endings: {listed(others)}.")
    return tables


def _is_packed(source: Source) -> bool:
    data = source.data
    if data.startswith(b"PK\x03\x04"):
        return not re.search(rb"(?s)PK\x01\x02.{42}xl/", data[-(1 << 20) :])  # a workbook
    return bool(streams.SIGNATURE.match(data)) or (data[257:262] == b"ustar" and 0 in data[:100])


def _unpacked(sources: list[Source], whole: str, remarks: Remarks) -> list[Source]:
    """One layer less. What all the files state of their sizes is checked before any is opened."""
    members, unpacked = [], []
    for source in sources:
        with read_as("archive or workbook", source.name, _REMEDY):
            members += _members(source, remarks)
        limits.check_files(whole, len(members))
    expected = sum(member.size for member in members)
    limits.check_bytes(whole, expected)
    for name, size, opened in members:
        with read_as("archive or workbook", name, _REMEDY):
            unpacked.append(Source(name, streams.drained(opened, name, size, expected - size)))
        expected += len(unpacked[-1].data) - size
    return unpacked


def _members(source: Source, remarks: Remarks) -> list[streams.Member]:
    name, data = source
    archive: Any
    if not _is_packed(source):
        return [streams.Member(name, len(data), partial(io.BytesIO, data))]
    if streams.SIGNATURE.match(data):
        return [streams.member_of(name, data)]
    if data.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        sizes = {m.filename: m.file_size for m in archive.infolist() if not m.is_dir()}
        opened = archive.open
    else:
        archive = tarfile.TarFile(fileobj=io.BytesIO(data))
        sizes = {member.name: member.size for member in archive if member.isfile()}
        opened = archive.extractfile
    names = _data_files(list(sizes), name, remarks)
    return [streams.Member(f"{name}/{m}", sizes[m], partial(opened, m)) for m in names]
