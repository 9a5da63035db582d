"""The case in a `.m` file, and that file with new values and every other character as it was."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.matlab.expressions import Variable
from pyomo_imbd.formats.matlab.scanner import Literal, Span
from pyomo_imbd.formats.matlab.script import Script
from pyomo_imbd.formats.matpower.case import COLUMNS, INDEXERS, Case, Field
from pyomo_imbd.formats.matpower.solution import same
from pyomo_imbd.network.settings import Floats

Tables = Mapping[str, Floats]
Edit = tuple[Span, str]


class MFile:
    """A function that returns a structure or, in version 1, the tables one by one."""

    def __init__(self, file: TextFile) -> None:
        self.file = file
        self.script = script = Script(file, INDEXERS, COLUMNS)
        outputs = script.outputs or ["mpc"]
        self.prefix = f"{outputs[0]}." if len(outputs) == 1 else ""
        whole = script.variables.get(self.prefix[:-1])
        if whole is not None and isinstance(whole.value, InputError):
            raise whole.value
        if whole is not None:
            raise InputError("the case must be built field by field", file.path, whole.line)
        self.variables = {
            name.removeprefix(self.prefix): variable
            for name, variable in script.variables.items()
            if (name.startswith(self.prefix) if self.prefix else name in outputs)
        }

    def case(self) -> Case:
        fields = {name: self._field(variable) for name, variable in self.variables.items()}
        return Case(fields if self.prefix else {**fields, "version": Field(1)}, self.file.path)

    def _field(self, variable: Variable) -> Field:
        literal, scanner = variable.literal, self.script.scanner
        if literal is None or len(literal.rows) != len(variable.value):  # type: ignore[arg-type]
            return Field(variable.value, variable.line)
        return Field(variable.value, variable.line, lambda row: scanner.line(literal.rows[row][0]))


def rewrite(original: MFile, solved: Tables) -> bytes:
    """Statements after the tables may change what is written in them, so the result is read back.

    A change of units is undone in the table itself. Whatever still differs is set at the end.
    """
    before = _tables(original)
    edited = _with_tables(original, before, solved)
    if original.script.computes:
        edited = _with_tables(original, before, _in_file_units(solved, _tables(edited), before))
    lines = list(_corrections(original.prefix, _tables(edited), solved))
    if not lines:
        return original.file.encode(edited.file.lines)
    text, end = "\n".join(edited.file.lines) + "\n", edited.script.end
    ending = "\n".join(["", "%% solved values that the tables above cannot hold", *lines, ""])
    return original.file.encode((text[:end] + ending + text[end:]).removesuffix("\n").split("\n"))


def new_file(case: Case, solved: Tables) -> bytes:
    lines = [
        "function mpc = solved",
        f"mpc.version = '{case.version}';",
        f"mpc.baseMVA = {_number(case.base_mva)};",
        *(
            f"mpc.{name} = [{_rows(values)}];"
            for name, values in solved.items()
            if values.size or name in ("gen", "branch")
        ),
    ]
    return "".join(line + "\n" for line in lines).encode()


def _tables(file: MFile) -> Tables:
    return {name: table.values for name, table in file.case().tables.items()}


def _with_tables(original: MFile, before: Tables, after: Tables) -> MFile:
    edits: list[Edit] = []
    for name, values in after.items():
        variable = original.variables.get(name)
        if variable and variable.literal and len(variable.literal.rows) == len(before[name]):
            edits += _edits(original.script.scanner.text, variable.literal, before[name], values)
    text, at = "\n".join(original.file.lines), 0
    pieces: list[str] = []
    for (start, end), replacement in sorted(edits):
        pieces += text[at:start], replacement
        at = end
    try:
        edited = MFile(replace(original.file, lines="".join([*pieces, text[at:]]).split("\n")))
        edited.case()
    except InputError:  # A later statement does not fit the new table.
        return original
    return edited


def _edits(text: str, literal: Literal, before: Floats, after: Floats) -> Iterator[Edit]:
    if after.size and (after.shape[1] != before.shape[1] or not before.size):
        yield literal.span, _rows(after)
        return
    changed = ~same(before, after[: len(before)])
    for row in np.flatnonzero(changed.any(axis=1)).tolist():
        for span, is_changed, value in zip(
            literal.cells(text, row), changed[row], after[row], strict=False
        ):
            if is_changed:
                yield span, _number(value)
    if len(after) > len(before):
        yield (literal.span[1], literal.span[1]), _rows(after[len(before) :])


def _in_file_units(solved: Tables, read_back: Tables, before: Tables) -> Tables:
    """`solved`, divided by the factors that the file's statements apply, as `read_back` shows."""
    scaled = dict(solved)
    for name, wanted in solved.items():
        if wanted.shape == read_back[name].shape:
            written = np.ones(wanted.shape, bool)
            if wanted.shape[1] == before[name].shape[1]:
                written[: len(before[name])] = ~same(wanted[: len(before[name])], before[name])
            with np.errstate(all="ignore"):
                undone = wanted * (wanted / read_back[name])
            scaled[name] = np.where(written & np.isfinite(undone), undone, wanted)
    return scaled


def _corrections(prefix: str, found: Tables, solved: Tables) -> Iterator[str]:
    for name, wanted in solved.items():
        if wanted.shape != found[name].shape:
            yield f"{prefix}{name} = [{_rows(wanted)}];"
            continue
        for row, column in np.argwhere(~same(found[name], wanted)).tolist():
            yield f"{prefix}{name}({row + 1}, {column + 1}) = {_number(wanted[row, column])};"


def _rows(values: Floats) -> str:
    rows = ("\t" + "\t".join(map(_number, row)) + ";\n" for row in values.tolist())
    return "\n" + "".join(rows)


def _number(value: float) -> str:
    return f"{value + 0.0:.15g}".replace("inf", "Inf").replace("nan", "NaN")
