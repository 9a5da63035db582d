"""The case in a `.m` file."""

from __future__ import annotations

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.matlab.expressions import Variable
from pyomo_imbd.formats.matlab.script import Script
from pyomo_imbd.formats.matpower.case import Case, Field
from pyomo_imbd.formats.matpower.columns import COLUMNS, INDEXERS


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
