"""One transformer winding: its ratio, its control and its impedance correction."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import count, pairwise
from math import radians

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.psse.bands import (
    ASYMMETRIC,
    DC_QUANTITY,
    REACTIVE_FLOW,
    REAL_FLOW,
    VOLTAGE,
    winding_band,
)
from pyomo_imbd.formats.psse.reading import Reading
from pyomo_imbd.formats.records.fields import Row
from pyomo_imbd.network import Branch, Control, Correction

_IN_KV, _OF_NOMINAL = 2, 3
# A table that reaches beyond these is one of angles.
_RATIO_TABLE = (0.5, 2.0)
# Limits this many times off the ratio are in another unit, or were never filled in.
_FAR_OFF = 3.0
# Files print ratios and their limits with five digits or so.
_PRINTED = 1e-4


@dataclass(frozen=True)
class Winding:
    """`unit` is 1 per unit of the bus's base voltage in the units of WINDV, RMA and RMI."""

    row: Row
    bus: int
    unit: float
    ratio: float
    nominal: float

    @staticmethod
    def read(first: Row, row: Row, bus: int, base_kv: float) -> Winding:
        units = first.code("CW", 1, (1, 2, 3))
        nominal_kv = row.number("NOMV", 0.0)
        if base_kv <= 0 and (units == _IN_KV or (units == _OF_NOMINAL and nominal_kv > 0)):
            raise first.error("CW", f"a ratio by CW = {units} needs a base kV at bus {bus}")
        nominal = nominal_kv / base_kv if nominal_kv > 0 and base_kv > 0 else 1.0
        unit = {_IN_KV: base_kv, _OF_NOMINAL: 1 / nominal}.get(units, 1.0)
        ratio = row.positive("WINDV", unit if units == _IN_KV else 1.0) / unit
        return Winding(row, bus, unit, ratio, nominal)


def with_control(case: Reading, branch: Branch, winding: Winding, other_ratio: float) -> Branch:
    """`other_ratio` is that of the far winding, which divides the limits as it does the ratio."""
    row = winding.row
    code = row.code("COD", 0, range(-5, 6))
    moving = {"go1": (), "go2": (VOLTAGE, REAL_FLOW)}.get(case.dialect, range(1, 6))
    if abs(code) not in moving:
        return branch
    if abs(code) in (DC_QUANTITY, ASYMMETRIC):
        case.note("Transformers with COD 4 or 5 stay as they are", branch.label)
        return branch

    shifts = abs(code) == REAL_FLOW
    scale = radians(1) if shifts else 1 / (winding.unit * other_ratio)
    low, high = row.number("RMI", 0.9) * scale, row.number("RMA", 1.1) * scale
    present, positions = branch.shift if shifts else branch.ratio, row.integer("NTP", 33)
    locked = code < 0 and not case.is_go
    if not case.is_go:
        plausible = shifts or (low > 0 and present / _FAR_OFF < high and low < present * _FAR_OFF)
        if not (plausible and low < high and (shifts or positions > 1)):
            case.note("Controls with no usable RMI, RMA and NTP stay as they are", branch.label)
            return branch
        if locked:
            case.note("Transformer controls locked by a negative COD", branch.label)
        elif not low - _PRINTED <= present <= high + _PRINTED:
            case.note("Settings outside RMI to RMA, which still hold", branch.label)
    elif not shifts and low <= 0:
        raise row.error("RMI", "the lowest ratio must be above 0")

    try:
        if positions < 2 and not case.is_go:
            control = Control((low, high), locked, continuous=True)
        else:
            control = Control.evenly(low, high, positions, locked=locked)
    except InputError as error:
        raise row.error("RMI" if low > high else "NTP", error.cause) from None
    control = control.with_band(winding_band(case, row, branch.label))
    return (
        replace(branch, phase_shifter=control) if shifts else replace(branch, tap_changer=control)
    )


def correction_tables(case: Reading) -> dict[int, Row]:
    tables = {}
    for row in case.raw.rows("impedance correction"):
        case.claim(row, "I", "impedance correction table", row.integer("I"))
        tables[row.integer("I")] = row
    return tables


def with_correction(
    case: Reading, branch: Branch, row: Row, other_ratio: float, tables: dict[int, Row]
) -> Branch:
    if not row.integer("TAB", 0):
        return branch
    control = branch.tap_changer or branch.phase_shifter
    if case.is_go and control is None:
        case.note("GO rules leave out the impedance correction of fixed transformers", branch.label)
        return branch
    real, imaginary = _corrections(row, tables, other_ratio, is_tapped=bool(branch.tap_changer))
    if not any(imaginary.factors):
        return replace(branch, correction=real)
    at = branch.ratio, branch.shift
    impedance = complex(branch.r, branch.x) * complex(real.factor(*at), imaginary.factor(*at))
    what = "Transformers with complex impedance corrections are held at their present settings"
    case.note(what, branch.label)
    return replace(branch, r=impedance.real, x=impedance.imag, tap_changer=None, phase_shifter=None)


def present_factor(winding: Winding, tables: dict[int, Row]) -> complex:
    row = winding.row
    if not row.integer("TAB", 0):
        return 1
    is_tapped = abs(row.integer("COD", 0)) in (VOLTAGE, REACTIVE_FLOW)
    at = winding.ratio, radians(row.number("ANG", 0.0))
    real, imaginary = _corrections(row, tables, 1.0, is_tapped=is_tapped)
    return complex(real.factor(*at), imaginary.factor(*at))


def _corrections(
    row: Row, tables: dict[int, Row], other_ratio: float, *, is_tapped: bool
) -> tuple[Correction, Correction]:
    """The real and imaginary parts of a winding's table."""
    if (number := row.integer("TAB")) not in tables:
        raise row.error("TAB", f"there is no impedance correction table {number}")
    settings, factors = _points(tables[number])
    code = abs(row.integer("COD", 0))
    of_angles = settings[0] < _RATIO_TABLE[0] or settings[-1] > _RATIO_TABLE[1]
    by_shift = code in (REAL_FLOW, ASYMMETRIC) or (of_angles and not is_tapped)
    scale = radians(1) if by_shift else 1 / other_ratio
    real = Correction(
        "shift" if by_shift else "tap",
        tuple(setting * scale for setting in settings),
        tuple(factor.real for factor in factors),
    )
    return real, replace(real, factors=tuple(factor.imag for factor in factors))


def _points(table: Row) -> tuple[list[float], list[complex]]:
    settings, factors = [], []
    for k in count(1):
        factor = complex(table.number(f"F{k}", 0.0), table.number(f"IMF{k}", 0.0))
        if not factor:
            break
        if factor.real <= 0:
            raise table.error(f"F{k}", "an impedance correction factor must be above 0")
        settings.append(table.number(f"T{k}", 0.0))
        factors.append(factor)
    if not settings:
        raise table.error("F1", "an impedance correction table needs at least one point")
    for k, (before, setting) in enumerate(pairwise(settings), start=2):
        if setting <= before:
            raise table.error(f"T{k}", "the settings of an impedance correction table must rise")
    return settings, factors
