"""Matrices that are written out, and a quick way through those that hold bare numbers only."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from pyomo_imbd.formats.matlab.arrays import Array
from pyomo_imbd.formats.matlab.scanner import Scanner

Span = tuple[int, int]

_PLAIN_MATRIX, _PLAIN_ROW = re.compile(r"[-+.,0-9eEInf \t;\n]*"), re.compile(r"[-+.,0-9eEInf \t]*")
_ROW, _CELL = re.compile(r"[^;\s][^;\n]*"), re.compile(r"[^\s,]+")
_EMPTY_CELL = re.compile(r"(?:^|[,;\n])[ \t]*,")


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
