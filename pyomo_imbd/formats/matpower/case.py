"""A MATPOWER case as checked tables of numbers, with MATPOWER's names for their columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_imbd.errors import InputError
from pyomo_imbd.network.settings import Floats

_NAMES = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"
    " LAM_P LAM_Q MU_VMAX MU_VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"
    " PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF"
    " MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX"
    " PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT"
    " LOSS0 LOSS1 MU_PMIN MU_PMAX MU_QMINF MU_QMAXF MU_QMINT MU_QMAXT",
    "storage": "STORAGE_BUS PS QS ENERGY ENERGY_RATING CHARGE_RATING DISCHARGE_RATING"
    " CHARGE_EFFICIENCY DISCHARGE_EFFICIENCY THERMAL_RATING QMIN QMAX R X P_LOSS Q_LOSS STATUS",
    "gencost": "MODEL STARTUP SHUTDOWN NCOST COST",
    "dclinecost": "MODEL STARTUP SHUTDOWN NCOST COST",
}
COLUMNS = {table: tuple(names.split()) for table, names in _NAMES.items()}
FEWEST_COLUMNS = {
    "bus": 13,
    "gen": 10,
    "branch": 11,
    "dcline": 17,
    "storage": 17,
    "gencost": 4,
    "dclinecost": 4,
}

REGULATED, REFERENCE, ISOLATED = 2, 3, 4
PIECEWISE, POLYNOMIAL = 1, 2

# Version 1 lacks these columns, so its later ones stand further left.
_ADDED_IN_VERSION_2 = {"gen": COLUMNS["gen"][10:21], "branch": ("ANGMIN", "ANGMAX")}

# Beyond this a number is no measurement, and its square is on the way to overflow.
HUGE = 1e30


def _columns_of(table: str, version: int) -> tuple[str, ...]:
    absent = _ADDED_IN_VERSION_2.get(table, ()) if version == 1 else ()
    return tuple(name for name in COLUMNS[table] if name not in absent)


def _numbers(table: str, *runs: tuple[int, int]) -> dict[str, int]:
    columns = COLUMNS[table]
    order = [k for first, last in runs or [(1, len(columns))] for k in range(first, last + 1)]
    return {columns[k - 1]: k for k in order}


# What each idx_ function returns, in the order in which it does.
INDEXERS = {
    "idx_bus": {"PQ": 1, "PV": 2, "REF": REFERENCE, "NONE": ISOLATED, **_numbers("bus")},
    "idx_gen": _numbers("gen", (1, 10), (22, 25), (11, 21)),
    "idx_brch": _numbers("branch", (1, 11), (14, 19), (12, 13), (20, 21)),
    "idx_cost": {"PW_LINEAR": PIECEWISE, "POLYNOMIAL": POLYNOMIAL, **_numbers("gencost")},
    "idx_dcline": _numbers("dcline"),
}


@dataclass(frozen=True)
class Field:
    """One field of a case. In a text file it has a `line`, and a table has one for each row."""

    value: Any
    line: int | None = None
    line_of_row: Callable[[int], int] | None = None


@dataclass(frozen=True, eq=False)
class Matrix:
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

    def _table(self, name: str) -> Matrix:
        values, fewest = self.array(name), FEWEST_COLUMNS[name]
        if not values.size:
            values = np.zeros((0, fewest))
        found = self.fields.get(name, Field(None))
        place = Field(None, found.line, found.line_of_row)
        table = Matrix(name, values, _columns_of(name, self.version), self.path, place)
        if values.shape[1] < fewest:
            cause = f"{name} needs at least {fewest} columns, but has {values.shape[1]}"
            raise table.error(cause, 0, table.columns[values.shape[1]])
        return table
