"""A MATPOWER case as checked tables of numbers, whatever it was stored in."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.matpower.columns import COLUMNS, FEWEST_COLUMNS, columns_of
from pyomo_imbd.network.settings import Floats

# Beyond this a number is no measurement, and its square is on the way to overflow.
HUGE = 1e30


@dataclass(frozen=True)
class Field:
    """One field of a case. In a text file it has a `line`, and a table has one for each row."""

    value: Any
    line: int | None = None
    line_of_row: Callable[[int], int] | None = None


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    values: Floats
    columns: tuple[str, ...]
    path: Path | None = None
    place: Field = field(default=Field(None), repr=False)

    def __len__(self) -> int:
        return len(self.values)

    def has(self, column: str) -> bool:
        return column in self.columns[: self.values.shape[1]]

    def error(self, cause: str, row: int | None = None, column: str | None = None) -> InputError:
        if row is not None and self.place.line_of_row is not None:
            return InputError(cause, self.path, self.place.line_of_row(row), column)
        where = self.name if row is None else f"{self.name} row {row + 1}"
        return InputError(
            cause, self.path, self.place.line, f"{column} of {where}" if column else where
        )

    def require(self, holds: Any, column: str, cause: str) -> None:
        """Refuse the first row where `holds` is false. `{}` in `cause` stands for its value."""
        for row in np.flatnonzero(~holds)[:1].tolist():
            value = self.values[row, self.columns.index(column)]
            raise self.error(cause.format(f"{value:.12g}".replace("nan", "NaN")), row, column)

    def numbers(self, column: str, *, or_infinite: int = 0) -> Floats:
        """A column, zeros if it is absent. `or_infinite` is the sign of an infinity it may hold."""
        if not self.has(column):
            return np.zeros(len(self))
        values = self.values[:, self.columns.index(column)]
        unlimited = np.sign(or_infinite) * np.nan_to_num(values) >= HUGE
        self.require(
            unlimited | (abs(values) < HUGE), column, "a finite number belongs here, not {}"
        )
        return np.where(unlimited, np.copysign(np.inf, values), values)

    def bus_numbers(self, column: str) -> NDArray[np.int64]:
        values = self.numbers(column)
        whole = (values == np.floor(values)) & (values >= 0) & (values < 2**53)
        self.require(whole, column, "{} is not a bus number")
        return values.astype(np.int64)


class Case:
    """`fields` are those of MATPOWER's `mpc` structure; one that is an error could not be read."""

    def __init__(self, fields: Mapping[str, Field], path: Path | None = None) -> None:
        known = {name.lower(): name for name in (*COLUMNS, "baseMVA")}
        self.fields = {
            name if known.get(name.lower()) in fields else known.get(name.lower(), name): found
            for name, found in fields.items()
        }
        self.path = path
        for name in (*COLUMNS, "baseMVA", "version"):
            if name in self.fields and isinstance(self.fields[name].value, InputError):
                raise self.fields[name].value
        for name in ("baseMVA", "bus", "gen", "branch"):
            if name not in self.fields:
                cause = f"there is no {name}: the case is cut short, or is not a MATPOWER case"
                raise InputError(cause, path, field=name)
        base = self.array("baseMVA")
        if base.size != 1 or not 1e-9 <= base.item() <= 1e9:
            raise self.error("baseMVA", "the base must be one positive number")
        self.base_mva = float(base.item())
        self.version = self._version()
        self.tables = {name: self._table(name) for name in COLUMNS}

    def error(self, name: str, cause: str) -> InputError:
        return InputError(cause, self.path, self.fields[name].line, name)

    def array(self, name: str) -> Floats:
        value = self.fields[name].value if name in self.fields else None
        if isinstance(value, InputError):
            raise value
        try:
            array = np.array([] if value is None else value, complex, ndmin=2)
            if array.ndim == 2 and not array.imag.any():
                return array.real.copy()
        except (TypeError, ValueError, OverflowError):
            pass
        raise self.error(name, "this must hold real numbers only, in rows of one length")

    def _version(self) -> int:
        if "version" not in self.fields:
            solved_version_1 = self.array("branch").shape[1] in (15, 17)
            return 1 if solved_version_1 and self.array("gen").shape[1] < 21 else 2
        version = self.array("version")
        if version.size != 1 or version.item() not in (1, 2):
            raise self.error("version", "only versions 1 and 2 of the case format are supported")
        return int(version.item())

    def _table(self, name: str) -> Table:
        values, fewest = self.array(name), FEWEST_COLUMNS[name]
        if not values.size:
            values = np.zeros((0, fewest))
        found = self.fields.get(name, Field(None))
        place = Field(None, found.line, found.line_of_row)
        table = Table(name, values, columns_of(name, self.version), self.path, place)
        if values.shape[1] < fewest:
            cause = f"{name} needs at least {fewest} columns, but has {values.shape[1]}"
            raise table.error(cause, 0, table.columns[values.shape[1]])
        return table
