"""Which file a path stands for, and the names of the formats that are not read."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import files, packed

_CASES = ".raw", ".m", ".mat"
_LISTED = 5

_EXPORT = "export the case as PSS/E RAW or MATPOWER"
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


def case_file(path: Path) -> Path:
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
        return case_file(cases[0]) if cases[0].suffix.lower() == ".zip" else cases[0]
    if cases:
        names = [file.relative_to(path).as_posix() for file in cases[:_LISTED]]
        listed = ", ".join(names + ["..."] * (len(cases) > _LISTED))
        cause = f"there are {len(cases)} cases here ({listed}); name one, as in {cases[0]}"
        raise InputError(cause, path)
    other = next((f"; {file.name} is {kind[0]}" for file in inside if (kind := _kind(file))), "")
    raise InputError(f"there is no .raw, .m or .mat file here{other}", path)


def other_format(path: Path) -> InputError | None:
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
    return [path for path in shown if packed.plain(path).suffix.lower() in _CASES]


def _kind(path: Path) -> tuple[str, str] | None:
    suffix = packed.plain(path).suffix.lower()
    return next((kind for ends, kind in _BY_SUFFIX.items() if suffix in ends.split()), None)
