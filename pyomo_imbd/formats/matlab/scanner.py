"""A cursor over MATLAB text, with a fast path through matrices of bare numbers."""

from __future__ import annotations

import re
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.matlab.arrays import Array

# A quote straight after a value transposes it; any other opens a string.
STRING = r"""(?<![\w.)\]}'])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
_STRING_OR_REMARK = re.compile(rf"{STRING}|([%#]|\.\.\.)")
_STRING_OR_PUNCTUATION = re.compile(rf"{STRING}|[(\[{{}}\]);,\n=]")
_BLANKS = re.compile(r"[^\S\n]*")

Span = tuple[int, int]

_PLAIN_MATRIX, _PLAIN_ROW = re.compile(r"[-+.,0-9eEInf \t;\n]*"), re.compile(r"[-+.,0-9eEInf \t]*")
_ROW, _CELL = re.compile(r"[^;\s][^;\n]*"), re.compile(r"[^\s,]+")
_EMPTY_CELL = re.compile(r"(?:^|[,;\n])[ \t]*,")


class Scanner:
    """`text` has its comments blanked out, so an offset in it is an offset in the file."""

    def __init__(self, file: TextFile) -> None:
        self.path = file.path
        self.text = "".join(_without_comments(file.lines))
        self.at = 0
        self.is_cut_short = False
        self._line_starts = [0, *accumulate(len(line) + 1 for line in file.lines[:-1])]

    def line(self, offset: int) -> int:
        return bisect_right(self._line_starts, offset)

    def error(self, cause: str, offset: int | None = None) -> InputError:
        return InputError(cause, self.path, self.line(self.at if offset is None else offset))

    def unexpected(self) -> InputError:
        if self.at >= len(self.text):
            return self.error("the file is cut short")
        rest = self.text[self.at : self.at + 30].partition("\n")[0].strip()
        return self.error(f"{rest!r} is not understood" if rest else "the line ends too early")

    def peek(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        blanks = _BLANKS.match(self.text, self.at)
        return pattern.match(self.text, blanks.end() if blanks else self.at)

    def take(self, pattern: re.Pattern[str]) -> str:
        """Pass blanks and `pattern` and return what it matched, or stay and return nothing."""
        found = self.peek(pattern)
        if found is None:
            return ""
        self.at = found.end()
        return found[0]

    def expect(self, pattern: re.Pattern[str]) -> str:
        if found := self.take(pattern):
            return found
        raise self.unexpected()

    def skip_blanks(self) -> int:
        self.take(_BLANKS)
        return self.at

    def skip_statement(self) -> bool:
        """Move to the end of this statement, and say whether it is a complete assignment."""
        depth, assigns = 0, False
        for found in _STRING_OR_PUNCTUATION.finditer(self.text, self.at):
            mark = found[0]
            depth += (mark in "([{") - (mark in ")]}")
            assigns |= depth == 0 and mark == "="
            if depth <= 0 and mark in ";,\n":
                self.at = found.start()
                return assigns
        self.at = len(self.text)
        self.is_cut_short = True
        return False


def _without_comments(lines: list[str]) -> Iterator[str]:
    open_blocks = 0
    for line in lines:
        code, _, comment = line.partition("%")
        is_intricate = "'" in code or '"' in code or "#" in code or "..." in code or "{" in comment
        if not (open_blocks or is_intricate):
            yield code.ljust(len(line)) + "\n"
            continue
        open_blocks += line.strip() in ("%{", "#{")
        if open_blocks:
            open_blocks -= line.strip() in ("%}", "#}")
            yield " " * len(line) + "\n"
        elif remark := next((m for m in _STRING_OR_REMARK.finditer(line) if m[1]), None):
            yield line[: remark.start()].ljust(len(line)) + (" " if remark[1] == "..." else "\n")
        else:
            yield line + "\n"


@dataclass
class Literal:
    """Where a matrix is written out: between its brackets, and row by row."""

    span: Span = (0, 0)
    rows: list[Span] = field(default_factory=list)
    formula_rows: dict[int, list[Span]] = field(default_factory=dict)

    def cells(self, text: str, row: int) -> list[Span]:
        plain = _CELL.finditer(text, *self.rows[row])
        return self.formula_rows.get(row) or [cell.span() for cell in plain]


def take_plain_matrix(scanner: Scanner) -> tuple[Array, Literal] | None:
    """The rest of a matrix, if it is a rectangle of bare numbers."""
    start = scanner.at
    body = scanner.take(_PLAIN_MATRIX)
    if scanner.text.startswith("]", scanner.at) and not _has_empty_cell(body):
        spans = [row.span() for row in _ROW.finditer(scanner.text, start, scanner.at)]
        rows = (scanner.text[a:b].replace(",", " ") for a, b in spans)
        with suppress(ValueError):
            matrix = np.loadtxt(rows, ndmin=2) if spans else np.zeros((0, 0))
            scanner.at += 1
            return matrix, Literal((start, scanner.at - 1), spans)
    scanner.at = start
    return None


def take_plain_row(scanner: Scanner) -> list[float] | None:
    """One row of bare numbers, so that a formula or a fault does not slow a whole table down."""
    start = scanner.at
    row = scanner.take(_PLAIN_ROW)
    if row and scanner.text[scanner.at : scanner.at + 1] in ";\n]" and not _has_empty_cell(row):
        with suppress(ValueError):
            return list(map(float, row.replace(",", " ").split()))
    scanner.at = start
    return None


def _has_empty_cell(text: str) -> bool:
    return "," in text and _EMPTY_CELL.search(text) is not None
