"""The opening of a RAW file: the case line, its revision, and the two title lines."""

from __future__ import annotations

import re

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.psse.layouts import REVISIONS, field_names
from pyomo_imbd.formats.records.cursor import Cursor
from pyomo_imbd.formats.records.fields import Layout, Row, is_data, split

_REVISION_IN_COMMENT = re.compile(r"(?:PSS\S{0,5}E[- ]|RAWD?[- ]?V?)(\d\d)\b", re.IGNORECASE)
_BUS_RECORD = re.compile(r"""\s*\d+[\s,]+('.*'|".*")[\s,]+[\d.]+[\s,]+[1-4]\s*[\s,]\s*[-\d.]""")
_AFTER_TITLES = re.compile(
    r"""\s*(?:0\s*(?:/|$)|\d+\s*(?:[,'"]|$)|\d+\s+\S+\s+[\d.]+\s"""
    r"|(?:GENERAL|GAUSS|NEWTON|ADJUST|TYSL|SOLVER|RATING)\s*,)",
    re.IGNORECASE,
)
_REVISION_29_SHUNT = re.compile(r"""\s*(?:[-\d.]+[\s,]+){5}['"]""")
_BUS_FIELDS_BY_REVISION = {9: 32, 13: 33}


def read_header(cursor: Cursor) -> tuple[Row, int]:
    """The case line and the revision. Leaves the cursor before the first data."""
    path = cursor.text.path
    if cursor.peek() is None:
        raise InputError("the file has no data", path, cursor.line)
    header = cursor.take(Layout.of(path, field_names("header", REVISIONS[0])), "header")
    header.code("IC", 0, (0, 1))
    header.positive("SBASE", 100.0)
    _skip_titles(cursor)
    revision = header.integer("REV", 0) or _unstated_revision(cursor, header)
    if revision not in REVISIONS:
        cause = f"revision {revision} is not supported; save the case as revision 29 to 36"
        raise header.error("REV", cause)
    return header, revision


def _skip_titles(cursor: Cursor) -> None:
    """Titles may be blank, so editors that add or drop blank lines change how many there are."""
    lines = cursor.text.lines
    left, blank = 2, 0
    while left and cursor.line < len(lines):
        line = lines[cursor.line]
        if _BUS_RECORD.match(line[:200]) or (blank >= left and _AFTER_TITLES.match(line)):
            return
        cursor.line += 1
        if not line.strip():
            blank += 1
        elif not line.lstrip().startswith("@!"):
            left -= 1


def _unstated_revision(cursor: Cursor, header: Row) -> int:
    """From the case line's comment, or else from the shape of the bus and shunt records."""
    lines = cursor.text.lines
    if stated := _REVISION_IN_COMMENT.search(lines[header.line - 1]):
        return int(stated[1])
    bus = [field for field in cursor.peek() or () if field]
    if any(field[0] in "'\"" for field in bus[2:]):
        raise header.error("REV", "the file is older than revision 29; save it as 29 to 36")
    if len(bus) in _BUS_FIELDS_BY_REVISION:
        return _BUS_FIELDS_BY_REVISION[len(bus)]
    shunts = (line for line in lines if is_data(line) and _REVISION_29_SHUNT.match(line))
    return 29 if any(len(split(line)) > 6 for line in shunts) else 30
