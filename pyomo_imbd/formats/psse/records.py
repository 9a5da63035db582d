"""The lines of a PSS/E data file: their fields by name, and a cursor that steps through them."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress, islice
from math import copysign, hypot, inf, nan
from pathlib import Path
from sys import maxsize

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import TextFile

Value = float | str

# No grid quantity is this large, or this small and not 0; such numbers would overflow later.
_LARGEST = 1e30
_SMALLEST = 1e-30
_NO_LIMIT = 1e10
_LIMIT_FIELDS = ("PT", "PB", "QT", "QB", "RATE")
_TEXT_FIELDS = {
    *("NAME", "ID", "CKT", "RMIDNT", "VECGRP", "MODEL", "KIND", "KEY1", "KEY2", "KEY3"),
    *("DROOP", "RSETNAM", "DESCRIPTION"),
}

# An apostrophe closes a name only before a separator, so 'O''NEIL' and 'O'NEIL' both hold.
_QUOTED = r"""'[^']*(?:'[^\s,/][^']*)*'|"[^"]*\""""
# Names in feet, such as '6' MILL' and 'PIER 6'', are told from two fields by what follows them.
_IN_FEET = r"""'[^',]*(?:(?:(?<=\S)'\s[^',/]*)+'(?=\s*(?:[,/]|$))|''(?=\s*,\s*[-\d.]))"""
_FIELD = re.compile(rf"\s*(?:/.*|({_IN_FEET}|{_QUOTED}|[^\s,/]+|(?=,))\s*,?)")
# Printable ASCII, without blanks, quotes and slashes.
_BARE = "[!#-&(-.0-~]*"
_ONLY_COMMAS = re.compile(f"{_BARE}(?:'[^',]*'{_BARE})*")

_QUIT = {"Q", "q", "'Q'", '"Q"'}


def split(line: str) -> list[str]:
    """Fields with their quotes. Commas and blanks both separate, and a slash starts a comment."""
    line = line.rstrip()
    return line.split(",") if _ONLY_COMMAS.fullmatch(line) else _FIELD.findall(line)


def ends_section(fields: list[str]) -> bool:
    """A 0, which may be in quotes if it stands alone. With more, that is something's name."""
    first = fields[0]
    return first == "0" or (
        first[:1] in "'\"" and first.strip("'\" ") == "0" and not any(fields[1:])
    )


def is_data(line: str) -> bool:
    start = line.lstrip()[:2]
    return start != "" and start != "@!" and start[0] not in "/\x1a"


def replace(line: str, values: Mapping[int, Value]) -> str:
    """`line` with new values at some places. The rest, spacing and comment too, stays as it is."""
    needed = max(values, default=0) + 1
    if line.count(",") >= needed and _ONLY_COMMAS.fullmatch(line):
        fields = line.split(",", needed)
        for place, value in values.items():
            fields[place] = spell(value)
        return ",".join(fields)
    matches = islice(_FIELD.finditer(line.rstrip()), needed)
    spans = [match.span(1) for match in matches if match[1] is not None]
    if beyond := range(len(spans), needed):
        end = spans[-1][1] if spans else 0
        added = "".join("," + spell(values.get(place, "")) for place in beyond)
        line = line[:end] + (added if spans else added[1:]) + line[end:]
    for place in sorted(values, reverse=True):
        if place < len(spans):
            start, end = spans[place]
            line = line[:start] + spell(values[place]) + line[end:]
    return line


def spell(value: Value) -> str:
    """Thirteen digits keep the balance across the smallest impedances in use."""
    if isinstance(value, str | int):
        return str(value)
    return repr(float(f"{value:.13g}") + 0.0)


def quoted(text: str) -> str:
    return "'" + " ".join(text.split()).replace("'", "''") + "'"


@dataclass(frozen=True)
class Layout:
    """Where each field stands in one kind of line. `suffix` numbers a winding's fields."""

    path: Path
    places: Mapping[str, int]
    suffix: str = ""

    @cached_property
    def numeric(self) -> list[bool]:
        return [name not in _TEXT_FIELDS for name in self.places]

    @staticmethod
    def of(path: Path, names: str, suffix: str = "") -> Layout:
        return Layout(path, {name: place for place, name in enumerate(names.split())}, suffix)


class DataLine:
    """A line's fields. One that is empty, missing or not of this revision takes its default."""

    __slots__ = ("fields", "layout", "line")

    def __init__(self, fields: list[str], line: int, layout: Layout) -> None:
        self.fields, self.line, self.layout = fields, line, layout

    def token(self, name: str) -> str:
        place = self.layout.places.get(name, maxsize)
        return self.fields[place] if place < len(self.fields) else ""

    def number(self, name: str, default: float | None = None) -> float:
        place = self.layout.places.get(name, maxsize)  # `token`, spelled out for speed.
        token = self.fields[place] if place < len(self.fields) else ""
        if not token:
            if default is None:
                raise self.error(name, "a number is needed here, but there is none")
            return default
        try:
            value = float(token)
        except ValueError:
            value = _fortran_number(token)
        if not value or _SMALLEST < abs(value) <= _LARGEST:
            return value
        if abs(value) <= _SMALLEST:
            return 0.0
        raise self.error(name, f"expected a finite number, found {token[:40]!r}")

    def limit(self, name: str, default: float) -> float:
        """Exporters write a missing limit as `Inf`, or as some huge number."""
        value = _fortran_number(self.token(name) or "0")
        if _SMALLEST < abs(value) < _NO_LIMIT:
            return value
        return copysign(inf, value) if abs(value) >= _NO_LIMIT else self.number(name, default)

    def positive(self, name: str, default: float | None = None) -> float:
        value = self.number(name, default)
        if value <= 0:
            raise self.error(name, f"must be above 0, but is {value:g}")
        return value

    def integer(self, name: str, default: int | None = None) -> int:
        value = self.number(name, default)
        if value % 1:
            raise self.error(name, f"expected a whole number, found {value:g}")
        return int(value)

    def code(self, name: str, default: int, allowed: Collection[int]) -> int:
        value = self.integer(name, default)
        if value not in allowed:
            raise self.error(name, f"must be one of {', '.join(map(str, allowed))}, not {value}")
        return value

    def is_on(self, name: str = "STAT") -> bool:
        return self.token(name) == "1" or self.code(name, 1, (0, 1)) == 1

    def text(self, name: str, default: str = "") -> str:
        token = self.token(name)
        if token and token[0] in "'\"":
            if len(token) < 2 or token[-1] != token[0]:
                raise self.error(name, "the quote is never closed")
            token = token[1:-1].replace("''", "'").strip()
        return token or default

    def error(self, name: str | None, cause: str) -> InputError:
        return InputError(cause, self.layout.path, self.line, name and name + self.layout.suffix)


def check_numbers(rows: list[DataLine]) -> None:
    """Also in fields that are not used: text there means that the fields have shifted."""
    tokens = set(chain.from_iterable(compress(row.fields, row.layout.numeric) for row in rows))
    with suppress(ValueError):
        if hypot(*map(float, tokens - {""})) <= _LARGEST:
            return
    for row in rows:
        for name in compress(row.layout.places, row.layout.numeric):
            (row.limit if name.startswith(_LIMIT_FIELDS) else row.number)(name, 0.0)


def _fortran_number(token: str) -> float:
    """Fortran writes 1.5D-3, and some exporters quote their numbers."""
    try:
        return float(token.strip("'\"").upper().replace("D", "E"))
    except ValueError:
        return nan


class Cursor:
    """`line` is the number of the last line taken. A `Q` ends the data: the rest is empty."""

    def __init__(self, text: TextFile, line: int = 0) -> None:
        self.text, self.line = text, line
        self.quit = False

    def peek(self) -> list[str] | None:
        """The fields of the next line with data, or None at the end of the file."""
        lines = self.text.lines
        while self.line < len(lines):
            line = lines[self.line]
            if line[:1].isdigit() or is_data(line):
                return split(line)
            self.line += 1
        return None

    def take(self, layout: Layout, section: str) -> DataLine:
        fields = self.peek()
        if fields is None:
            cause = f"the file ends in the {section} data, so it seems to be cut short"
            raise InputError(cause, self.text.path, self.line)
        self.line += 1
        return DataLine(fields, self.line, layout)

    def section(self, layout: Layout, name: str) -> Iterator[DataLine]:
        """The first line of each record. The caller takes a record's other lines."""
        while not self.quit:
            row = self.take(layout, name)
            first = row.fields[0]
            self.quit = first in _QUIT and not any(row.fields[1:])
            if first == "0" and name == "bus" and any(row.fields[1:]):
                raise row.error("I", "a bus number must be above 0")
            if self.quit or ends_section(row.fields):
                return
            yield row
