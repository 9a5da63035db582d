"""The variables that a MATLAB function's statements leave behind."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.matlab.arrays import numeric
from pyomo_imbd.formats.matlab.expressions import NAME, NOT_RUN, OPEN, ExpressionReader, Variable
from pyomo_imbd.formats.matlab.scanner import Scanner

_GAP, _END, _EQUALS = re.compile(r"[;,\s]*"), re.compile(r"[;,\n]|\Z"), re.compile(r"=(?!=)")
_OUTPUTS = re.compile(r"(\[[\w\s,~]*\]|\w+)\s*=(?!=)")
_WORD, _NO_ARGUMENTS = re.compile(r"\w+|~"), re.compile(r"\(\s*\)")
_TARGET_GOES_ON = re.compile(r"[({]|=(?!=)")
_EMPTY_STRUCTURE = re.compile(r"= *struct(\( *\))?(?= *[;,\n])")
_RUNS_TEXT = re.compile(r"\b(eval|evalc|evalin|assignin)\b")
_NO_EFFECT = {"clc", "disp", "format", "fprintf", "warning"}
_BLOCKS = {"for", "parfor", "while", "switch", "try", "do", "unwind_protect"}


class Script:
    """Applies assignments and `if` blocks, and refuses any other statement with its line.

    A value that cannot be worked out is an error only once something needs it. `indexers` are
    the functions that return named column numbers, and `columns` names the columns of tables.
    """

    def __init__(
        self,
        file: TextFile,
        indexers: Mapping[str, Mapping[str, int]],
        columns: Mapping[str, Sequence[str]],
    ) -> None:
        self.scanner = Scanner(file)
        self.variables: dict[str, Variable] = {}
        self.outputs: list[str] = []
        self.end = len(self.scanner.text)
        self.computes = False  # Whether any matrix is changed after it is written out.
        self._indexers, self._columns = indexers, columns
        self._reader = ExpressionReader(self.scanner, self.variables)
        # For each open `if`: whether its present branch applies, and whether any has.
        self._branches: list[tuple[bool, bool]] = []
        try:
            with np.errstate(all="ignore"):
                self._statements()
        except InputError as error:
            raise self._located(error) from None

    def _statements(self) -> None:
        scanner = self.scanner
        first = True
        while scanner.take(_GAP) is not None and scanner.at < len(scanner.text):
            start = scanner.at
            word = scanner.take(NAME)
            applies = not self._branches or self._branches[-1][0]
            if word == "function" and first:
                self.outputs = _WORD.findall(scanner.take(_OUTPUTS))
                scanner.skip_statement()
            elif word in ("if", "elseif", "else", "end", "endif") and (
                self._branches or word == "if"
            ):
                self._branch(word, applies)
            elif word in ("function", "end", "endfunction", "return") and applies:
                self.end = start
                return
            elif word in _BLOCKS:
                raise InputError(f"'{word}' is not supported: {NOT_RUN}")
            elif applies and (word not in _NO_EFFECT or scanner.peek(_EQUALS)):
                self._statement(word, start)
            else:
                scanner.skip_statement()
            if scanner.is_cut_short:
                raise scanner.error("the file is cut short: a bracket is never closed", start)
            first = False
        if self._branches:
            raise InputError("the file is cut short: an 'if' has no 'end'")

    def _branch(self, word: str, applies: bool) -> None:
        settled = not applies if word == "if" else self._branches.pop()[1]
        if word in ("end", "endif"):
            return
        chosen = not settled
        if word != "else" and settled:
            self.scanner.skip_statement()
        elif word != "else":
            condition = numeric(self._reader.variable().value)  # type: ignore[arg-type]
            chosen = bool(condition.size and condition.all())
        self._branches.append((chosen, settled or chosen))

    def _statement(self, name: str, start: int) -> None:
        scanner = self.scanner
        if name == "define_constants":
            for indexer, numbers in self._indexers.items():
                if indexer != "idx_dcline":
                    self._define(list(numbers), numbers)
        elif scanner.take(_EMPTY_STRUCTURE):
            for field in [known for known in self.variables if known.startswith(f"{name}.")]:
                del self.variables[field]
        elif not self._column_numbers(start):
            if not name or not scanner.peek(_TARGET_GOES_ON):
                raise self._unsupported(start)
            try:
                self._assignment(name, start)
            except InputError as error:
                failure = self._located(error, name)
                scanner.at = start
                if not scanner.skip_statement() or _RUNS_TEXT.search(
                    scanner.text, start, scanner.at
                ):
                    raise failure from None
                self.variables[name] = Variable(failure, scanner.line(start))

    def _unsupported(self, start: int) -> InputError:
        statement = self.scanner.text[start : start + 40].partition("\n")[0].strip()
        return self.scanner.error(f"{statement!r} is not supported: {NOT_RUN}", start)

    def _column_numbers(self, start: int) -> bool:
        """Apply a statement such as `[F_BUS, T_BUS] = idx_brch`, if that is what stands here."""
        scanner = self.scanner
        resume, scanner.at = scanner.at, start
        targets = _WORD.findall(scanner.take(_OUTPUTS))
        indexer = scanner.take(NAME)
        if not targets or indexer not in self._indexers:
            scanner.at = resume
            return False
        numbers = self._indexers[indexer]
        if indexer == "idx_dcline":
            targets = [f"{targets[0]}.{column}" for column in numbers]
        self._define(targets, numbers)
        scanner.take(_NO_ARGUMENTS)
        scanner.expect(_END)
        return True

    def _define(self, names: list[str], numbers: Mapping[str, int]) -> None:
        for name, number in zip(names, numbers.values(), strict=False):
            self.variables[name] = Variable(np.array([[float(number)]]))

    def _assignment(self, name: str, start: int) -> None:
        scanner, reader = self.scanner, self._reader
        subscripts = None
        if scanner.take(OPEN):
            if name not in self.variables:
                raise self._unsupported(start)
            array = numeric(reader.lookup(name))
            subscripts = reader.subscripts(array)
        scanner.expect(_EQUALS)
        result = reader.variable()
        if not scanner.peek(_END):
            raise scanner.unexpected()
        if subscripts is None:
            self.variables[name] = result
            return
        self.computes = True
        target, value = self.variables[name], numeric(result.value)  # type: ignore[arg-type]
        if value.shape == (0, 0):
            target.value, target.literal = reader.arithmetic.delete_rows(array, subscripts), None
        else:
            target.value = reader.arithmetic.assign(array, subscripts, value)

    def _located(self, error: InputError, target: str = "") -> InputError:
        columns = self._columns.get(target.rpartition(".")[2], ())
        column, self._reader.column = self._reader.column, None
        field = columns[column] if column is not None and column < len(columns) else target
        line = error.line or self.scanner.line(self.scanner.at)
        return InputError(error.cause, self.scanner.path, line, error.field or field or None)
