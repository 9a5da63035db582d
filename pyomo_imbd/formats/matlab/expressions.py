"""The values of MATLAB expressions."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.matlab.arrays import (
    CONSTANTS,
    FUNCTIONS,
    Arithmetic,
    Array,
    Subscripts,
    Value,
    numeric,
    scalar,
)
from pyomo_imbd.formats.matlab.scanner import (
    STRING,
    Literal,
    Scanner,
    Span,
    take_plain_matrix,
    take_plain_row,
)

NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*")
OPEN = re.compile(r"\(")
_CLOSE, _COMMA, _BRACKET = re.compile(r"\)"), re.compile(","), re.compile(r"[\[{]")
_NUMBER = re.compile(r"(?:[0-9]+(?:\.(?![*/^'])[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?(?![\w])")
_STRING, _SIGN, _TRANSPOSE = re.compile(STRING), re.compile(r"[-+~!]"), re.compile(r"\.?'")
_OPERATOR = re.compile(r"\|\|?|&&?|[=~!<>]=|[<>:+-]|\.?[*/^]")
_WHOLE_AXIS, _ROW_END = re.compile(r":(?=\s*[,)])"), re.compile(r"[;\n\]}]|\Z")
_ROW_GAP = re.compile(r"[;\s]*")
_LEVELS = "||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", "* / .* ./", "^ .^"
_PRECEDENCE = {operator: level for level, row in enumerate(_LEVELS) for operator in row.split()}
_MAX_NESTING = 50
NOT_RUN = "a case is never run as code; load it in MATPOWER and write it out with savecase"


@dataclass
class Variable:
    """A `value` that could not be worked out is the error that says why."""

    value: Value | InputError
    line: int | None = None
    literal: Literal | None = None


class ExpressionReader:
    """Reads expressions at a scanner's cursor. After an error, `column` is the cell it is in."""

    def __init__(self, scanner: Scanner, variables: dict[str, Variable]) -> None:
        self.scanner, self.variables = scanner, variables
        self.arithmetic = Arithmetic(10_000_000 + 10 * len(scanner.text))
        self.column: int | None = None
        self._latest = Variable("")
        self._ends: list[int] = []
        self._depth = 0

    def variable(self) -> Variable:
        """The next expression's value, and its place if it is a matrix written out."""
        self.column, self._ends, self._depth = None, [], 0
        line = self.scanner.line(self.scanner.skip_blanks())
        value = self._expression()
        literal = self._latest.literal if value is self._latest.value else None
        if isinstance(value, np.ndarray):
            self.arithmetic.spend(value.size)
            value = value.copy()
        return Variable(value, line, literal)

    def lookup(self, name: str) -> Value:
        if name not in self.variables:
            raise InputError(f"{name!r} is not a number, a known name or a supported function")
        self._latest = self.variables[name]
        if isinstance(self._latest.value, InputError):
            raise self._latest.value
        return self._latest.value

    def subscripts(self, array: Array | None) -> Subscripts:
        """What follows an opening parenthesis: indices into `array`, or a function's arguments."""
        found: list[Array | None] = []
        while True:
            if array is not None:
                self._ends.append(array.shape[min(len(found), 1)])
            start = self.scanner.at
            item = None if self.scanner.take(_WHOLE_AXIS) else numeric(self._expression())
            if array is not None:
                if not found and self.scanner.peek(_CLOSE) and self._has_end(start):
                    self.scanner.at, self._ends[-1] = start, array.size  # A lone index counts all.
                    item = numeric(self._expression())
                self._ends.pop()
            found.append(item)
            if not self.scanner.take(_COMMA):
                self.scanner.expect(_CLOSE)
                return found

    def _has_end(self, start: int) -> bool:
        self.arithmetic.spend(self.scanner.at - start, 100)
        return "end" in self.scanner.text[start : self.scanner.at]

    def _expression(self, level: int = 0, *, in_row: bool = False) -> Value:
        self._depth += 1
        if self._depth > _MAX_NESTING:
            raise InputError("the expression is nested too deeply")
        value = self._operand(max(level, _PRECEDENCE["^"]), in_row)
        while operator := self._operator(level, in_row):
            tighter = _PRECEDENCE[operator] + 1
            right = self._expression(tighter, in_row=in_row)
            if operator != ":":
                value = self.arithmetic.binary(operator, value, right)
            elif self._operator(tighter - 1, in_row):
                last = self._expression(tighter, in_row=in_row)
                value = self.arithmetic.range(scalar(value), scalar(right), scalar(last))
            else:
                value = self.arithmetic.range(scalar(value), 1, scalar(right))
        self._depth -= 1
        return value

    def _operator(self, level: int, in_row: bool) -> str:
        found = self.scanner.peek(_OPERATOR)
        if found is None or _PRECEDENCE[found[0]] < level:
            return ""
        # In a matrix, [1 -2] has two cells, and [1 - 2] and [1-2] have one.
        is_sign = found.start() > self.scanner.at and not found.string[found.end()].isspace()
        return "" if in_row and found[0] in "+-" and is_sign else self.scanner.take(_OPERATOR)

    def _operand(self, level: int, in_row: bool) -> Value:
        if sign := self.scanner.take(_SIGN):
            value = self.arithmetic.copy(numeric(self._expression(level, in_row=in_row)))
            return value == 0 if sign in "~!" else -value if sign == "-" else value
        primary = self._primary(in_row)
        while _TRANSPOSE.match(self.scanner.text, self.scanner.at):
            self.scanner.take(_TRANSPOSE)
            primary = primary if isinstance(primary, list) else numeric(primary).T
        return primary

    def _primary(self, in_row: bool) -> Value:
        scanner = self.scanner
        if number := scanner.take(_NUMBER):
            return np.array([[float(number.lower().replace("d", "e"))]])
        if string := scanner.take(_STRING):
            return string[1:-1].replace(string[0] * 2, string[0])
        if bracket := scanner.take(_BRACKET):
            return self._matrix() if bracket == "[" else self._cell_array()
        if scanner.take(OPEN):
            value = self._expression()
            scanner.expect(_CLOSE)
            return value
        name = scanner.expect(NAME)
        called = (not in_row or scanner.text[scanner.at] == "(") and scanner.take(OPEN)
        if name not in self.variables:
            if called and name in FUNCTIONS:
                return self.arithmetic.call(name, self.subscripts(None))
            if called:
                raise InputError(f"{name!r} is not a known name or a supported function: {NOT_RUN}")
            if not called and name in CONSTANTS:
                return np.array([[CONSTANTS[name]]])
            if not called and name == "end" and self._ends:
                return np.array([[float(self._ends[-1])]])
        value = self.lookup(name)
        if called:
            return self.arithmetic.select(numeric(value), self.subscripts(numeric(value)))
        return value

    def _matrix(self) -> Array:
        matrix, literal = take_plain_matrix(self.scanner) or self._matrix_by_rows()
        self._latest = Variable(matrix, literal=literal)
        return matrix

    def _matrix_by_rows(self) -> tuple[Array, Literal | None]:
        scanner, literal = self.scanner, Literal()
        opening = scanner.at
        rows: list[Any] = []
        while self._next_row("]", opening):
            start = scanner.at
            row: Any = take_plain_row(scanner)
            if row is None:
                items, spans = self._row()
                row = self.arithmetic.join([numeric(item) for item in items], axis=1)
                literal.formula_rows[len(rows)] = spans
            literal.rows.append((start, scanner.at))
            rows.append(row)
        literal.span = opening, scanner.at - 1
        self._check_widths(rows, literal)
        matrix = self.arithmetic.join([np.atleast_2d(row) for row in rows], axis=0)
        one_number_a_cell = len(rows) == len(matrix) and all(
            len(spans) == matrix.shape[1] for spans in literal.formula_rows.values()
        )
        return matrix, literal if one_number_a_cell else None

    def _check_widths(self, rows: list[Any], literal: Literal) -> None:
        widths = [len(row) if isinstance(row, list) else row.shape[1] for row in rows]
        counts = Counter(filter(None, widths))
        if len(counts) > 1:
            usual = counts.most_common(1)[0][0]
            odd = next(k for k, width in enumerate(widths) if width not in (0, usual))
            self.column = min(widths[odd], usual)
            cause = f"this row has {widths[odd]} values, but the others have {usual}"
            raise self.scanner.error(cause, literal.rows[odd][0])

    def _cell_array(self) -> list[Any]:
        """The first item of each row, or all of them where there is one row."""
        opening = self.scanner.at
        rows = []
        while self._next_row("}", opening):
            rows.append(self._row()[0])
        return rows[0] if len(rows) == 1 else [row[0] for row in rows]

    def _next_row(self, closing: str, opening: int) -> bool:
        scanner = self.scanner
        scanner.take(_ROW_GAP)
        if scanner.at == len(scanner.text):
            began = scanner.line(opening)
            raise InputError(f"the file is cut short: the table from line {began} has no end")
        more = scanner.text[scanner.at] != closing
        scanner.at += not more
        return more

    def _row(self) -> tuple[list[Value], list[Span]]:
        scanner = self.scanner
        items: list[Value] = []
        spans: list[Span] = []
        while not (items and scanner.peek(_ROW_END)):
            self.column = len(items)
            start = scanner.skip_blanks()
            if spans and start == spans[-1][1]:
                self.column, scanner.at = len(items) - 1, spans[-1][0]
                raise scanner.unexpected()
            items.append(self._expression(in_row=True))
            spans.append((start, scanner.at))
            scanner.take(_COMMA)
        self.column = None
        return items, spans
