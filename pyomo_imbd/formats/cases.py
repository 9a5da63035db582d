"""The table of formats, and which file and format a case stands for."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import files, packed
from pyomo_imbd.network import Network


class Format(NamedTuple):
    """`read` takes a case, and those of its `options` that the user gave.

    A file is known by its suffix, or else by a `signature` near its start. A Python object is
    known by `accepts`.
    """

    name: str
    read: Callable[..., Network]
    options: tuple[str, ...] = ()
    suffixes: tuple[str, ...] = ()
    signature: re.Pattern[bytes] | None = None
    accepts: Callable[[Any], bool] | None = None


def _reader(name: str) -> Callable[..., Network]:
    """A function of this package, which is imported when it is first called."""
    return lambda case, **options: resolve_name(f"{__package__}.{name}")(case, **options)


_MATPOWER_SIGNATURE = re.compile(rb"^[ \t]*(function\s+mpc\s*=|mpc\.\w+\s*=)", re.MULTILINE)

# A file that no entry knows is tried as the first.
FORMATS = (
    Format("PSS/E RAW", _reader("psse:read"), ("dialect", "rating"), (".raw",)),
    Format(
        "MATPOWER", _reader("matpower:read_file"), ("rating",), (".m", ".mat"), _MATPOWER_SIGNATURE
    ),
    Format(
        "a PYPOWER dictionary",
        _reader("matpower:read_dictionary"),
        ("rating",),
        accepts=lambda case: isinstance(case, Mapping) and "ext_grid" not in case,
    ),
    Format(
        "a pandapower net",
        _reader("pandapower:read"),
        accepts=lambda case: isinstance(case, Mapping) and "ext_grid" in case,
    ),
    Format("a Network", lambda case: case, accepts=lambda case: isinstance(case, Network)),
)

_REFUSED_OPTIONS = {
    "dialect": "a dialect can be chosen only when a RAW file is read",
    "rating": "a rating can be chosen only when a RAW or MATPOWER case is read",
}
_SIGNATURE_WITHIN = 20_000
# Loading these can run code, so that is left to the tools that wrote them.
_LOADED_IN_PYTHON = ".py", ".json", ".p", ".pickle", ".xlsx"
_HINT = "load a PYPOWER or pandapower case in Python, and pass that to imbd.solve"
_LISTED = 5

_EXPORT = "export the case as PSS/E RAW or MATPOWER"
# Formats that are not read, by suffix: what such a file is, and what to do instead.
_BY_SUFFIX = {
    ".rawx": ("a PSS/E RAWX file", "save the case as RAW"),
    ".sav": ("a binary saved case of PSS/E or PSLF", "save the case as RAW"),
    ".epc": ("a PSLF EPC file", _EXPORT),
    ".pwb .aux": ("a PowerWorld file", _EXPORT),
    ".pfd .dgs": ("a PowerFactory file", _EXPORT),
    ".xiidm .iidm .jiidm .biidm": ("a PowSyBl IIDM file", _EXPORT),
    ".xml .rdf .cim": ("an XML file, such as CIM or CGMES", _EXPORT),
    ".uct .ucte": ("a UCTE-DEF file", _EXPORT),
    ".cdf .cf": ("an IEEE Common Data Format file", _EXPORT),
    ".dss": ("an OpenDSS file", _EXPORT),
    ".glm": ("a GridLAB-D file", _EXPORT),
    ".nc .h5": ("a netCDF or HDF5 file, such as PyPSA's", _EXPORT),
    ".dyr .seq .con .mon .sub .inl .rop": ("a companion of a RAW file", "give the RAW file"),
    ".csv .xls .ods": ("a table", "give a .raw, .m or .mat file as the case"),
    ".7z .rar .tar .tgz .bz2 .xz .zst": ("an archive other than zip or gzip", "unpack it first"),
}
_BY_CONTENT = {
    rb'(?s)\{.*"caseid"': ".rawx",
    rb"<\?xml|<rdf:": ".xml",
    rb"FuP_pHyS": ".sav",
    rb"(?s).*\nBUS DATA FOLLOWS": ".cdf",
    rb"##C ": ".uct",
}


def read(case: Any, **options: str | None) -> Network:
    """The network in a path or a Python object. An option that is None was not given."""
    given = {name: value for name, value in options.items() if value is not None}
    if not isinstance(case, str | os.PathLike):
        return _read_as(_format_of_object(case), case, given)
    path = _case_file(Path(case).expanduser())
    try:
        return _read_as(_format_of_file(path), path, given)
    except InputError as error:
        raise _other_format(path) or error from None


def _read_as(format: Format, case: Any, options: dict[str, str]) -> Network:
    for name in options:
        if name not in format.options:
            raise InputError(_REFUSED_OPTIONS[name], case if isinstance(case, Path) else None)
    return format.read(case, **options)


def _format_of_object(case: Any) -> Format:
    for format in FORMATS:
        if format.accepts and format.accepts(case):
            return format
    kinds = _one_of(["a path", *(format.name for format in FORMATS if format.accepts)])
    raise InputError(f"a case is {kinds}, not {type(case).__name__}")


def _format_of_file(path: Path) -> Format:
    suffix = packed.plain(path).suffix.lower()
    for format in FORMATS:
        if suffix in format.suffixes:
            return format
    if suffix in _LOADED_IN_PYTHON:
        raise InputError(f"a case is a {_one_of(_suffixes())} file or a GO folder; {_HINT}", path)
    opening = files.read_bytes(path)[:_SIGNATURE_WITHIN] if os.path.isfile(path) else b""
    signed = (format for format in FORMATS if format.signature and format.signature.search(opening))
    return next(signed, FORMATS[0])


def _suffixes() -> list[str]:
    return [suffix for format in FORMATS for suffix in format.suffixes]


def _one_of(words: list[str]) -> str:
    return f"{', '.join(words[:-1])} or {words[-1]}"


def _case_file(path: Path) -> Path:
    """A folder or zip archive stands for its `case.raw`, or else for the one case in it."""
    if os.path.isdir(path):
        inside = files.listing(path)
        cases = _cases(inside) or [file for file in inside if file.suffix.lower() == ".zip"]
    elif archive := packed.archive_of(path):
        inside = [file for file in packed.members(archive) if path in file.parents]
        if path != archive and not inside:
            return path
        cases = _cases(inside)
    else:
        return path
    cases = [file for file in cases if packed.plain(file).name.lower() == "case.raw"] or cases
    if len(cases) == 1:
        return _case_file(cases[0]) if cases[0].suffix.lower() == ".zip" else cases[0]
    if cases:
        names = [file.relative_to(path).as_posix() for file in cases[:_LISTED]]
        listed = ", ".join(names + ["..."] * (len(cases) > _LISTED))
        cause = f"there are {len(cases)} cases here ({listed}); name one, as in {cases[0]}"
        raise InputError(cause, path)
    other = next((f"; {file.name} is {kind[0]}" for file in inside if (kind := _kind(file))), "")
    raise InputError(f"there is no {_one_of(_suffixes())} file here{other}", path)


def _other_format(path: Path) -> InputError | None:
    """Why a file could not be read as a case, if its name or its opening shows another format."""
    with suppress(InputError):
        opening = files.read_bytes(path)[:2000].lstrip(b"\xef\xbb\xbf \t\r\n")
        shown = (Path(f"case{end}") for mark, end in _BY_CONTENT.items() if re.match(mark, opening))
        if kind := _kind(path) or _kind(next(shown, path)):
            return InputError(f"this is {kind[0]}, which is not read as a case; {kind[1]}", path)
    return None


def _cases(paths: list[Path]) -> list[Path]:
    """Without the hidden twins that macOS adds."""
    shown = (path for path in paths if not path.name.startswith("."))
    return [path for path in shown if packed.plain(path).suffix.lower() in _suffixes()]


def _kind(path: Path) -> tuple[str, str] | None:
    suffix = packed.plain(path).suffix.lower()
    return next((kind for ends, kind in _BY_SUFFIX.items() if suffix in ends.split()), None)
