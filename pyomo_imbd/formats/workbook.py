"""Excel workbooks, as rows of text like those of a CSV file."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import files, packed
from pyomo_imbd.formats.csv_text import as_text
from pyomo_imbd.formats.files import PathLike

# A row's number in its sheet, and its cells.
Line = tuple[int, list[str]]

_READ = ".xlsx", ".xlsm"
_OTHERS = ".xls", ".xlsb", ".ods", ".numbers"
# Empty cells and rows take no room in a file, so its size does not bound their number.
_MOST_CELLS = 20_000_000
# Spreadsheets count dates and times in days from here.
_DAY_ZERO, _FIRST_YEAR = datetime.datetime(1899, 12, 31), 1900
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_THREE_DECIMALS = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")
_NOT_IN_XML = re.compile("[\0-\b\v\f\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_SAVED_AT = re.compile(rb"<dcterms:(created|modified)\b.*?</dcterms:\1>")


def is_workbook(path: PathLike) -> bool:
    """By its name. Other kinds of workbook are refused."""
    suffix = packed.plain(path).suffix.lower()
    if suffix in _OTHERS:
        raise InputError(f"{suffix} workbooks are not supported; use .xlsx or CSV", path)
    return suffix in _READ


def sheets(path: PathLike) -> dict[str, list[Line]]:
    """The rows that are not empty, in each visible sheet.

    A number has a decimal point, and a date or time is in ISO form, such as `2030-01-31 18:15:00`.
    Text is as `as_text` gives it. A formula stands for the value that was saved with it.
    """
    data = files.read_bytes(path)
    if not data.startswith(packed.ZIP_MARK):
        raise InputError("this is not an .xlsx workbook, or it has a password", path)
    parts = packed.all_members(data, path, files.MAX_FILE_BYTES)
    has_formulas = any(_FORMULA.search(part) for name, part in parts.items() if "sheets/" in name)
    data = packed.zipped(parts, zipfile.ZIP_STORED)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of styles and extensions, which are not read.
            values = _visible(data, saved_values=True)
            formulas = _visible(data, saved_values=False) if has_formulas else {}
            return {
                name: list(_lines(rows, formulas.get(name, repeat(())), path))
                for name, rows in values.items()
            }
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever a broken part makes its parsers raise.
        raise InputError(f"the workbook is damaged: {error}", path) from None


def written(title: str, rows: Iterable[Sequence[Any]], text_columns: Collection[int] = ()) -> bytes:
    """One sheet, whose first row is its header. Text stays text, even if it looks like a formula.

    What is typed into `text_columns` later stays text too.
    """
    from openpyxl import Workbook

    book = Workbook()
    sheet = book.worksheets[0]
    sheet.title, sheet.freeze_panes = title, "A2"
    for line, row in enumerate(rows, 1):
        for column, value in enumerate(row):
            cell = sheet.cell(line, column + 1)
            if isinstance(value, str) and value:
                cell.value, cell.data_type = _NOT_IN_XML.sub(" ", value), "s"
                cell.quotePrefix = as_text(value) != value
            elif value != "":
                cell.value = value
            if column in text_columns:
                cell.number_format = "@"
    data = io.BytesIO()
    book.save(data)
    parts = packed.all_members(data.getvalue(), title, files.MAX_FILE_BYTES)
    parts["docProps/core.xml"] = _SAVED_AT.sub(b"", parts["docProps/core.xml"])
    return packed.zipped(parts)


def _visible(data: bytes, *, saved_values: bool) -> dict[str, Iterable[Any]]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=saved_values, keep_links=False)
    shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in shown:
        sheet.reset_dimensions()  # Some programs state them wrongly.
    return {sheet.title: sheet.rows for sheet in shown}


def _lines(rows: Iterable[Any], formulas: Iterable[Any], path: PathLike) -> Iterator[Line]:
    count = 0
    for line, (row, typed) in enumerate(zip(rows, formulas, strict=False), 1):
        if (count := count + len(row) + 1) > _MOST_CELLS:
            raise InputError(f"a sheet may have at most {_MOST_CELLS:,} cells", path, line)
        for cell, entry in zip(row, typed, strict=False):
            if entry.data_type == "f" and cell.value is None and cell.data_type == "n":
                cause = "this formula has no saved value; open the workbook and save it again"
                raise InputError(cause, path, line, entry.coordinate)
        if any(cells := [_text(cell) for cell in row]):
            yield line, cells


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, str):
        # The blank keeps an error such as #N/A from being taken for the start of a comment.
        return f" {value}" if cell.data_type == "e" else as_text(value.strip())
    if isinstance(value, float):
        text = f"{value:.15g}"
        return f"{text}0" if _THREE_DECIMALS.fullmatch(text) else text  # 1.025 is not 1,025.
    if isinstance(value, datetime.datetime) and value.year <= _FIRST_YEAR:
        value -= _DAY_ZERO  # A time of 24:00 or later, whose days the format does not show.
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime.datetime):
        # A time is stored as a share of a day, and sums of those drift off the second.
        return str((value + datetime.timedelta(seconds=0.5)).replace(microsecond=0))
    if isinstance(value, datetime.time):
        whole = datetime.datetime.combine(datetime.date.min, value)
        return f"{whole + datetime.timedelta(seconds=0.5):%H:%M:%S}"
    return "" if value is None else str(value)
