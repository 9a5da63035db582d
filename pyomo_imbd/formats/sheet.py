"""Tables that a person fills in: a workbook, a CSV file from any spreadsheet, or rows in Python."""

from __future__ import annotations

import csv
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, TypeVar

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import workbook
from pyomo_imbd.formats.csv_text import from_text
from pyomo_imbd.formats.files import PathLike, TextFile, read_text

T = TypeVar("T")
Rows = PathLike | Iterable[Mapping[str, Any]]

_REMARKS = {"", "name", "note", "notes", "comment", "comments", "description"}
_TEXT_COLUMNS = "id", "gang"
_HEADER_WITHIN = 50
# A spreadsheet's error in the first cell must not make its row a comment.
_COMMENT = re.compile(r"#(?!(N/A|NAME\?|(DIV/0|NULL|NUM|REF|SPILL|VALUE)!)$)")
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]")
_OTHER_UNIT = re.compile(r"[(\[].*(kv|kw|gw|rad|cent)|[%‰]", re.IGNORECASE)
_PERCENT = re.compile(r"%|per ?cent|pct", re.IGNORECASE)
# A column headed per cent whose numbers are all below this holds shares, as workbooks do.
_LARGEST_SHARE = 2.0
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(
    r"[-+]?[1-9][0-9]{0,2}([,. '\u2019])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[,.][0-9]*)?"
)
_EITHER_WAY = re.compile(r"[-+]?[1-9][0-9]{0,2}[,.][0-9]{3}")
_CURRENCY = re.compile(r" ?[$€£] *")
_ACCOUNTANT_S_MINUS = re.compile(r"\(([0-9][^()]*)\)|([0-9].*)-")


class Sheet:
    """`columns` maps each column to its other accepted spellings.

    `headings` has each column's heading as it was written, and `unread` those of the other columns.
    """

    def __init__(
        self, source: Rows, title: str, columns: Mapping[str, str], required: Sequence[str]
    ) -> None:
        self._spellings = {
            _plain(spelling): name
            for name, others in columns.items()
            for spelling in (name, *others.split())
        }
        self._required = required
        self._title, self._in_percent = title, dict[str, bool]()
        self.headings: dict[str, str] = {}
        self.unread: dict[int, str] = {}
        self.decimal_mark = "."
        self.remarks: list[str] = []
        if isinstance(source, str | os.PathLike):
            self.path: PathLike = source
            if workbook.is_workbook(source):
                self.rows = self._workbook_rows(workbook.sheets(source), title)
            else:
                self.rows = self._file_rows(read_text(source))
        else:
            self.path = title
            self.rows = list(self._python_rows(source))

    @property
    def notices(self) -> list[str]:
        names = ", ".join(
            dict.fromkeys(h for h in self.unread.values() if _plain(h) not in _REMARKS)
        )
        unread = [f"Columns of the {self._title} that are not read: {names}."] if names else []
        return [*self.remarks, *unread]

    def column_of(self, heading: str) -> str:
        """Empty for a heading that is not known."""
        return self._spellings.get(_plain(heading), "")

    def check_unit(self, column: str, heading: str) -> None:
        if _OTHER_UNIT.search(heading):
            raise InputError("the units are per unit, degrees, MW and Mvar")

    def is_in_percent(self, column: str) -> bool:
        """By its heading, unless all of its numbers are shares."""
        if column not in self._in_percent:
            heading = self.headings.get(column, "")
            bare = [row for row in self.rows if row[column] and not row[column].endswith("%")]
            is_headed = bool(bare and _PERCENT.search(heading))
            are_shares = is_headed and 0 < max(row.number(column) for row in bare) < _LARGEST_SHARE
            if are_shares:
                self.remarks.append(
                    f"The numbers under {heading!r} are all below {_LARGEST_SHARE:g}, so 1 counts "
                    "as 100 %. Write 1% if that is what you mean."
                )
            self._in_percent[column] = is_headed and not are_shares
        return self._in_percent[column]

    def _workbook_rows(
        self, sheets: Mapping[str, list[workbook.Line]], title: str
    ) -> list[SheetRow]:
        """Of the sheets that have the header: the one named `title`, or else the first."""
        starts = {}
        for name, lines in sheets.items():
            for start, (_, cells) in enumerate(lines[:_HEADER_WITHIN]):
                if not self.missing_columns(cells):
                    starts[name] = start
                    if sum(map(bool, cells)) > 1:  # A lone heading may yet prove to be a title.
                        break
                elif name in starts and any(map(_NUMBER.fullmatch, cells)):
                    break
        if not starts:
            tops = [line for lines in sheets.values() for line in lines[:_HEADER_WITHIN]]
            raise self._no_header(tops)
        name = min(starts, key=lambda name: _plain(name) != _plain(title))
        if len(starts) > 1:
            self.remarks.append(
                f"Of the sheets {', '.join(starts)}, the {title} are those of {name}."
            )
        (line, cells), *body = sheets[name][starts[name] :]
        header = self.columns_of(map(from_text, cells), line)
        rows = [
            self._row(header, cells, line) for line, cells in body if not _COMMENT.match(cells[0])
        ]
        self.decimal_mark = _decimal_mark(rows, ",")
        return rows

    def _file_rows(self, file: TextFile) -> list[SheetRow]:
        start, delimiter = self.find_header(file)
        reader = csv.reader(
            (line + "\n" for line in file.lines[start:]), delimiter=delimiter, skipinitialspace=True
        )
        rows, line = [], start + 1
        try:
            header = self.columns_of(next(reader), line)
            line = start + reader.line_num + 1
            for cells in reader:
                if "".join(cells).strip() and not _COMMENT.match(cells[0]):
                    rows.append(self._row(header, cells, line))
                line = start + reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"this is not valid CSV: {error}", self.path, line) from None
        if rows and sum(text.count('"') for text in file.lines[rows[-1].line - 1 :]) % 2:
            raise InputError("a quotation mark is never closed", self.path, rows[-1].line)
        self.decimal_mark = _decimal_mark(rows, delimiter)
        return rows

    def find_header(self, file: TextFile) -> tuple[int, str]:
        tried = []
        for start, line in enumerate(file.lines[:_HEADER_WITHIN]):
            for delimiter in ",;\t|":
                tried.append((start + 1, line.split(delimiter)))
                if not self.missing_columns(tried[-1][1]):
                    return start, delimiter
        raise self._no_header(tried)

    def missing_columns(self, cells: list[str]) -> Sequence[str]:
        """The required columns that a row lacks. A row of one heading is a title, not a header."""
        names = set(map(self.column_of, cells))
        missing = [name for name in self._required if name not in names]
        return missing if missing or len(names) > 1 else self._required or ["header"]

    def _no_header(self, tried: list[workbook.Line]) -> InputError:
        line, cells = min(tried, key=lambda row: len(self.missing_columns(row[1])), default=(1, []))
        cause = f"a header row is needed, with the columns {', '.join(self._required)} among others"
        return InputError(cause, self.path, line, self.missing_columns(cells)[0])

    def columns_of(self, cells: Iterable[str], line: int) -> list[str | None]:
        """Each cell's column; empty for one that is not read, and None for one with no title."""
        header: list[str | None] = []
        for cell in cells:
            name = self.column_of(cell)
            if name and name in header:
                raise InputError("this column is there twice", self.path, line, cell)
            if name:
                self.headings[name] = cell.strip()
                try:
                    self.check_unit(name, cell)
                except InputError as error:
                    raise InputError(error.cause, self.path, line, cell) from None
            else:
                self.unread[len(header)] = cell.strip()
            if not name and _plain(cell) not in _REMARKS:
                for close in get_close_matches(_plain(cell), self._spellings, 1, 0.8):
                    cause = f"there is no such column; is it {self._spellings[close]}?"
                    raise InputError(cause, self.path, line, cell)
            header.append(name if cell.strip() or not header else None)
        return header

    def _row(self, header: list[str | None], cells: list[str], line: int) -> SheetRow:
        for k, cell in enumerate(cells):
            if cell.strip() and (k >= len(header) or header[k] is None):
                cause = (
                    f"{cell!r} is under no heading; a decimal comma needs semicolons between cells"
                )
                raise InputError(cause, self.path, line, str(k + 1))
        named = zip(header, cells, strict=False)
        read = {name: from_text(cell.strip()) for name, cell in named if name}
        return SheetRow(self, line, read, cells)

    def _python_rows(self, rows: Any) -> Iterator[SheetRow]:
        if hasattr(rows, "to_dict"):
            rows = rows.astype(object).where(rows.notna(), None).to_dict("records")
        headers: dict[tuple[Any, ...], list[str | None]] = {}
        for line, row in enumerate(rows if isinstance(rows, Iterable) else [rows], 1):
            if not isinstance(row, Mapping):
                raise InputError("give a path, a list of dictionaries or a DataFrame", self.path)
            if (keys := tuple(row)) not in headers:
                headers[keys] = self.columns_of(map(str, keys), line)
            yield self._row(headers[keys], list(map(_cell, row.values())), line)


@dataclass(frozen=True)
class SheetRow:
    """`cells` are those that are read, by column. `written` are all of them, in their order."""

    sheet: Sheet
    line: int
    cells: dict[str, str]
    written: Sequence[str] = ()

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")

    def error(self, column: str | None, cause: str) -> InputError:
        return InputError(cause, self.sheet.path, self.line, column)

    def number(self, column: str, default: float | None = None) -> float:
        if default is not None and not self[column]:
            return default
        text = _unformatted(self[column])
        if _EITHER_WAY.fullmatch(text):
            if text[-4] != self.sheet.decimal_mark:
                fix = f"write {text[:-4] + text[-3:]} or {text}0"
                raise self.error(column, f"{text!r} could be thousands or a decimal: {fix}")
        elif grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        return self.parse(column, text)

    def share(self, column: str, default: float | None = None) -> float:
        """From 0.85, from 85%, or from 85 under a heading in per cent."""
        if self[column].endswith("%"):
            return self.parse(column, self[column][:-1].strip()) / 100
        is_percent = self[column] and self.sheet.is_in_percent(column)
        return self.number(column, default) / (100 if is_percent else 1)

    def whole(self, column: str) -> int:
        if _EITHER_WAY.fullmatch(self[column]):
            raise self.error(column, f"write {self[column]!r} as a whole number, with digits only")
        value = self.number(column)
        if not value.is_integer():
            raise self.error(column, f"a whole number belongs here, not {self[column]!r}")
        return int(value)

    def choice(self, column: str, options: Mapping[str, T], expected: str) -> T:
        for spellings, meaning in options.items():
            if _plain(self[column]) in spellings.split() and not self[column].startswith("-"):
                return meaning
        raise self.error(column, f"{expected} belongs here, not {self[column]!r}")

    def parse(self, column: str, cell: str) -> float:
        """The number in `cell`, which is all or part of `column`, with either decimal mark."""
        text = cell.replace("\u2212", "-").replace(",", ".").removeprefix("'")
        if not _NUMBER.fullmatch(text) or not abs(float(text)) < 1e30:
            found = f"not {cell!r}" if cell else "but the cell is empty"
            raise self.error(column, f"a number belongs here, {found}")
        return float(text)

    def pick(self, elements: Sequence[Any]) -> list[Any]:
        """Those of `elements` with this row's id, or all of them if it gives none."""
        wanted = self["id"].strip("' ")
        exact = [element for element in elements if wanted in ("", element.id)]
        # A spreadsheet turns 01 into 1.
        return exact or [e for e in elements if _loose_id(e.id) == _loose_id(wanted)]


def _unformatted(cell: str) -> str:
    """Without what a spreadsheet's format for money adds: `$40` is 40, and `(3.5)` is -3.5."""
    text = unicodedata.normalize("NFKC", cell)
    if text[:1].isdigit() and text[-1].isdigit():
        return text
    before, *after = _CURRENCY.split(text, maxsplit=1)
    if after and (before in ("", "-", "(") or after[0] in ("", ")")):
        text = before + after[0]
    negative = _ACCOUNTANT_S_MINUS.fullmatch(text)
    return f"-{negative[1] or negative[2]}" if negative else text


def _loose_id(text: str) -> str:
    return re.sub(r"[.,]0+$", "", text.strip().casefold()).lstrip("0")


def _plain(text: str) -> str:
    return re.sub(r"[\W_]", "", _UNIT.sub("", unicodedata.normalize("NFKC", text))).casefold()


def _cell(value: Any) -> str:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return " ".join("x".join(map(str, v)) if isinstance(v, Iterable) else str(v) for v in value)
    return "" if value is None else str(value)


def _decimal_mark(rows: list[SheetRow], delimiter: str) -> str:
    """The mark in the numbers that can be read only one way, or else the likely one."""
    cells = (
        _unformatted(cell)
        for row in rows
        for column, cell in row.cells.items()
        if column not in _TEXT_COLUMNS
    )
    numbers = [cell for cell in cells if re.fullmatch(r"[-+]?[0-9]*[.,][0-9]+", cell)]
    clear = [number for number in numbers if not _EITHER_WAY.fullmatch(number)]
    if not clear:
        return "," if delimiter == ";" else "."
    return "," if any("," in number for number in clear) else "."
