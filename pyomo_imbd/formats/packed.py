"""Gzip and zip files, unpacked in memory and never beyond a limit.

A file in a zip archive is named as if the archive were a folder: `cases.zip/summer.raw`.
"""

from __future__ import annotations

import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from pyomo_imbd.errors import InputError

PathLike = str | os.PathLike[str]

GZIP_MARK, ZIP_MARK = b"\x1f\x8b", b"PK\x03\x04"
# With other methods, Python's zipfile unpacks all that it is given at once.
_BOUNDED_METHODS = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED
_ENCRYPTED = 0x1
_CHUNK = 1 << 20
_DAMAGED = OSError, EOFError, ValueError, NotImplementedError, zlib.error, zipfile.BadZipFile


def plain(path: PathLike) -> Path:
    """The name without `.gz`."""
    path = Path(path)
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def archive_of(path: PathLike) -> Path | None:
    """The zip file that `path` is, or lies in."""
    places = Path(path), *Path(path).parents
    return next((p for p in places if p.suffix.lower() == ".zip" and os.path.isfile(p)), None)


def on_disk(path: PathLike) -> Path:
    return archive_of(path) or Path(path)


def gunzip(data: bytes, path: PathLike, limit: int) -> bytes:
    with _explained(path), gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
        return _at_most(stream, path, limit, limit)


def members(archive: Path) -> list[Path]:
    with _explained(archive), zipfile.ZipFile(archive) as opened:
        return sorted(_entries(opened, archive))


def member(archive: Path, path: Path, limit: int) -> bytes:
    with _explained(archive), zipfile.ZipFile(archive) as opened:
        if (entry := _entries(opened, archive).get(path)) is None:
            raise InputError("there is no such file in the archive", path)
        return _unzip(opened, entry, path, limit, limit)


def all_members(data: bytes, path: PathLike, limit: int) -> dict[str, bytes]:
    """`limit` is for all of them together."""
    found, left = {}, limit
    with _explained(path), zipfile.ZipFile(io.BytesIO(data)) as opened:
        for entry in opened.infolist():
            found[entry.filename] = _unzip(opened, entry, path, left, limit)
            left -= len(found[entry.filename])
    return found


def zipped(files: dict[str, bytes], method: int = zipfile.ZIP_DEFLATED) -> bytes:
    """With no times in it, so that the same files give the same bytes."""
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, method)
    return data.getvalue()


def _entries(opened: zipfile.ZipFile, archive: Path) -> dict[Path, zipfile.ZipInfo]:
    files = (entry for entry in opened.infolist() if not entry.is_dir())
    return {archive / entry.filename.replace("\\", "/").lstrip("/"): entry for entry in files}


def _unzip(
    opened: zipfile.ZipFile, entry: zipfile.ZipInfo, path: PathLike, left: int, limit: int
) -> bytes:
    if entry.flag_bits & _ENCRYPTED:
        raise InputError("the file has a password; unpack it first", path)
    if entry.compress_type not in _BOUNDED_METHODS:
        raise InputError("the file is not packed by the usual method; unpack it first", path)
    with opened.open(entry) as stream:
        return _at_most(stream, path, left, limit)


def _at_most(stream: io.BufferedIOBase | IO[bytes], path: PathLike, left: int, limit: int) -> bytes:
    """The size that an archive states may be wrong, so the bytes are counted as they come."""
    data = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        if data.tell() + len(chunk) > left:
            cause = f"unpacked, the file is larger than the limit of {limit / 1e6:g} MB"
            raise InputError(cause, path)
        data.write(chunk)
    return data.getvalue()


@contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGED as error:
        raise InputError(f"the file is damaged or cut short: {error}", path) from None
