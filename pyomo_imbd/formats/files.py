"""Reading text however it was saved, and writing files without losing any."""

from __future__ import annotations

import codecs
import os
import secrets
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import packed

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 250_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


@dataclass(frozen=True)
class TextFile:
    """A file's `lines`, without their ends, and how they were stored."""

    path: Path
    lines: list[str] = field(repr=False)
    encoding: str = "utf-8"
    newline: str = "\n"
    mark: bytes = b""

    def encode(self, lines: Iterable[str]) -> bytes:
        """`lines` stored the way this file was."""
        text = self.newline.join([*lines, ""])
        return self.mark + text.encode(self.encoding, errors="replace")


def read_bytes(path: PathLike) -> bytes:
    """Unpacked, if the file is gzipped or lies in a zip archive."""
    archive = packed.archive_of(Path(path).parent)
    data = packed.member(archive, Path(path), MAX_FILE_BYTES) if archive else _read_file(path)
    return packed.gunzip(data, path, MAX_FILE_BYTES) if data.startswith(packed.GZIP_MARK) else data


def _read_file(path: PathLike) -> bytes:
    too_large = InputError(
        f"the file is larger than the limit of {MAX_FILE_BYTES / 1e6:g} MB", path
    )
    if os.path.isdir(path):
        raise InputError("this is a folder, but a file is needed", path)
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > MAX_FILE_BYTES:
                raise too_large
            data = file.read((size or MAX_FILE_BYTES) + 1)  # A pipe gives its size as 0.
    except FileNotFoundError:
        raise InputError("there is no such file", path) from None
    except OSError as error:
        raise InputError(f"the file cannot be read: {error.strerror}", path) from None
    if len(data) > MAX_FILE_BYTES:
        raise too_large
    return data


def read_text(path: PathLike) -> TextFile:
    return decode(read_bytes(path), path)


def decode(data: bytes, path: PathLike) -> TextFile:
    """The text in `data`, which came from `path`."""
    mark = next((mark for mark in _MARKS if data.startswith(mark)), b"")
    body = data[len(mark) :]
    for encoding in _likely_encodings(body, mark):
        with suppress(UnicodeDecodeError):
            text = body.decode(encoding).rstrip("\x1a\0")  # Old tools pad the end with these.
            break
    else:
        raise InputError(f"the file is cut short or is not valid {encoding.upper()} text", path)
    if "\0" in text:
        raise InputError("this is not a text file", path, text.count("\n", 0, text.find("\0")) + 1)
    if not text or text.isspace():
        raise InputError("the file is empty", path)
    newline = "\n"
    if "\r" in text:
        newline = next(end for end in ("\r\n", "\n", "\r") if end in text)
        for end in ("\r\r\n", "\r\n", "\r"):
            text = text.replace(end, "\n")
    return TextFile(Path(path), text.removesuffix("\n").split("\n"), encoding, newline, mark)


def _likely_encodings(body: bytes, mark: bytes) -> tuple[str, ...]:
    if mark not in (b"", codecs.BOM_UTF8):
        return (_MARKS[mark],)
    even, odd = body[0:200:2], body[1:200:2]
    if odd.count(0) > len(odd) / 2 and 0 not in even:
        return ("utf-16-le",)
    if even.count(0) > len(even) / 2 and 0 not in odd:
        return ("utf-16-be",)
    return "utf-8", "cp1252", "latin-1"  # The last takes the five bytes that Windows-1252 lacks.


def listing(folder: PathLike) -> list[Path]:
    """The files in a folder, which may be in a zip archive."""
    if archive := packed.archive_of(folder):
        return [path for path in packed.members(archive) if path.parent == Path(folder)]
    with suppress(OSError):
        return sorted(path for path in Path(folder).iterdir() if os.path.isfile(path))
    return []


def find(folder: PathLike, name: str) -> Path | None:
    """The file `name` in `folder`, in any letter case, gzipped or not."""
    exact = Path(folder, name)
    if os.path.isfile(exact):
        return exact
    named = (p for p in listing(folder) if packed.plain(p).name.casefold() == name.casefold())
    return next(named, None)


def sibling(path: PathLike, suffix: str) -> Path | None:
    """The file beside `path` with the same stem and `suffix`, in any letter case."""
    return find(Path(path).parent, packed.plain(path).stem + suffix)


def write_atomically(path: PathLike, data: bytes, *, inputs: Iterable[PathLike] = ()) -> None:
    """Write all of `data` or nothing, and never over one of `inputs`."""
    path = Path(path)
    for source in inputs:
        with suppress(OSError):
            if path.samefile(source):
                raise InputError("this is an input file; choose another place to write", path)
    temporary = path.parent / f".imbd-{secrets.token_hex(6)}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(temporary, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise InputError(f"the file cannot be written: {error.strerror}", path) from None
    finally:
        with suppress(OSError):
            temporary.unlink()
