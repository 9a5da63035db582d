"""Cut a RAW file into the records of its sections, which are known by their order alone."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import ceil

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.psse.layouts import REVISIONS, field_names, section_order
from pyomo_imbd.formats.psse.records import Cursor, DataLine, Layout, check_numbers, is_data, split

Record = list[DataLine]

# A file may stop before these without a Q, as many exporters leave them out.
_OPTIONAL = (
    "GNE",
    "induction machine",
    "load type",
    "interface",
    "interface element",
    "substation",
)
_GNE_VALUES_A_LINE = 10

_REVISION_IN_COMMENT = re.compile(r"(?:PSS\S{0,5}E[- ]|RAWD?[- ]?V?)(\d\d)\b", re.IGNORECASE)
_BUS_RECORD = re.compile(r"""\s*\d+[\s,]+('.*'|".*")[\s,]+[\d.]+[\s,]+[1-4]\s*[\s,]\s*[-\d.]""")
_AFTER_TITLES = re.compile(
    r"""\s*(?:0\s*(?:/|$)|\d+\s*(?:[,'"]|$)|\d+\s+\S+\s+[\d.]+\s"""
    r"|(?:GENERAL|GAUSS|NEWTON|ADJUST|TYSL|SOLVER|RATING)\s*,)",
    re.IGNORECASE,
)
_REVISION_29_SHUNT = re.compile(r"""\s*(?:[-\d.]+[\s,]+){5}['"]""")
_BUS_FIELDS_BY_REVISION = {9: 32, 13: 33}


@dataclass(frozen=True)
class RawFile:
    """`ends` has the number of the line that closes each section."""

    text: TextFile
    header: DataLine
    revision: int
    records: dict[str, list[Record]]
    ends: dict[str, int]
    layout: Callable[..., Layout]

    def rows(self, section: str) -> list[DataLine]:
        """The first line of each record."""
        return [record[0] for record in self.records[section]]

    def check_numbers(self) -> None:
        for records in self.records.values():
            check_numbers([row for record in records for row in record])


def parse(text: TextFile) -> RawFile:
    cursor = Cursor(text)
    header, revision = _read_header(cursor)

    @cache
    def layout(kind: str, suffix: str = "") -> Layout:
        return Layout.of(text.path, field_names(kind, revision), suffix)

    raw = RawFile(text, header, revision, defaultdict(list), {}, layout)
    if revision >= 34 and not _is_bus_number((cursor.peek() or [""])[0]):
        list(cursor.section(layout("system-wide"), "system-wide"))
        raw.ends["system-wide"] = cursor.line
    for name in section_order(revision):
        if name in _OPTIONAL and cursor.peek() is None:
            break
        rest = _OTHER_LINES.get(name)
        raw.records[name] = [
            [row, *rest(row, cursor, raw)] if rest else [row]
            for row in cursor.section(layout(name), name)
        ]
        raw.ends[name] = cursor.line
    _check_nothing_follows(cursor, raw)
    return raw


def _is_bus_number(field: str) -> bool:
    return field.isdigit() and field != "0"


def _check_nothing_follows(cursor: Cursor, raw: RawFile) -> None:
    for_nothing = raw.layout("surplus")
    while not cursor.quit and cursor.peek() is not None:
        for row in cursor.section(for_nothing, "last"):
            cause = f"data after the last section of revision {raw.revision}; is that the revision?"
            raise row.error(None, cause)


def _transformer(first: DataLine, cursor: Cursor, raw: RawFile) -> Record:
    windings = "123" if first.integer("K", 0) else "12"
    layouts = [raw.layout("impedance"), *(raw.layout("winding", k) for k in windings)]
    return [cursor.take(layout, "transformer") for layout in layouts]


def _two_terminal(first: DataLine, cursor: Cursor, raw: RawFile) -> Record:
    return [cursor.take(raw.layout("converter", end), "two-terminal DC") for end in "RI"]


def _vsc(first: DataLine, cursor: Cursor, raw: RawFile) -> Record:
    return [cursor.take(raw.layout("VSC converter"), "VSC DC") for _ in range(2)]


def _multi_terminal(first: DataLine, cursor: Cursor, raw: RawFile) -> Record:
    kinds = {"NCONV": "multi-terminal converter", "NDCBS": "unused", "NDCLN": "unused"}
    return [
        cursor.take(raw.layout(kind), "multi-terminal DC")
        for count, kind in kinds.items()
        for _ in range(first.integer(count, 0))
    ]


def _correction(first: DataLine, cursor: Cursor, raw: RawFile) -> Record:
    """From revision 34 a table runs on until a point of zeros. Its lines are joined in `first`."""
    while raw.revision >= 34:
        while len(first.fields) > 1 and not first.fields[-1]:
            first.fields.pop()
        points = (len(first.fields) - 1) // 3
        if points < 6 or not (first.number(f"F{points}", 0) or first.number(f"IMF{points}", 0)):
            break
        following = list(filter(None, cursor.peek() or []))
        # A table that begins has one field more than its points, and that is a whole number.
        if not following or (len(following) % 3 and following[0].isdigit()):
            break
        first.fields += cursor.take(first.layout, "impedance correction").fields
    return []


def _gne(first: DataLine, cursor: Cursor, raw: RawFile) -> Record:
    sizes = first.fields[3 + first.integer("NTERM", 1) :]
    counts = DataLine(sizes, first.line, Layout.of(raw.text.path, "NREAL NINTG NCHAR"))
    lines = sum(ceil(counts.integer(name, 0) / _GNE_VALUES_A_LINE) for name in counts.layout.places)
    status = cursor.take(raw.layout("GNE status"), "GNE")
    for _ in range(lines):
        cursor.take(raw.layout("unused"), "GNE")
    return [status]


def _substation(first: DataLine, cursor: Cursor, raw: RawFile) -> Record:
    kinds = ("node", "node switch", "terminal")
    return [row for kind in kinds for row in cursor.section(raw.layout(kind), "substation")]


_OTHER_LINES: dict[str, Callable[[DataLine, Cursor, RawFile], Record]] = {
    "transformer": _transformer,
    "two-terminal DC": _two_terminal,
    "VSC DC": _vsc,
    "impedance correction": _correction,
    "multi-terminal DC": _multi_terminal,
    "GNE": _gne,
    "substation": _substation,
}


def _read_header(cursor: Cursor) -> tuple[DataLine, int]:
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


def _unstated_revision(cursor: Cursor, header: DataLine) -> int:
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
