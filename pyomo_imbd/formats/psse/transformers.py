"""Two-winding transformers as one branch, and three-winding ones as a star of three.

A transformer branch's `origin` is the line of the winding whose ratio it carries.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, pairwise
from math import radians, sqrt
from typing import NamedTuple

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.psse.case import (
    ASYMMETRIC,
    DC_QUANTITY,
    REACTIVE_FLOW,
    REAL_FLOW,
    VOLTAGE,
    RawCase,
    winding_band,
)
from pyomo_imbd.formats.psse.records import DataLine
from pyomo_imbd.formats.psse.sections import Record
from pyomo_imbd.network import Branch, Bus, Control, Correction
from pyomo_imbd.network.elements import replaced

# The windings that are in service, for each STAT.
_WINDINGS_ON = {0: (), 1: (0, 1, 2), 2: (0, 2), 3: (0, 1), 4: (1, 2)}

_SYSTEM_BASE, _LOSS_IN_WATTS = 1, 3
_STAR_VOLTAGE = (0.5, 1.5)
# What is left of a leg's impedance when the three measured ones cancel.
_CANCELLED = 1e-12

_IN_KV, _OF_NOMINAL = 2, 3
# A table that reaches beyond these is one of angles.
_RATIO_TABLE = (0.5, 2.0)
# Limits this many times off the ratio are in another unit, or were never filled in.
_FAR_OFF = 3.0
# Files print ratios and their limits with five digits or so.
_PRINTED = 1e-4


class Transformers:
    """Reading them adds the star points to the case's buses, numbered from a round figure."""

    def __init__(self, case: RawCase) -> None:
        self.case = case
        self.tables = _correction_tables(case)
        self.by_current = case.limits_current("XFRRAT")
        self.first_star = 10 ** len(str(max(case.base_kv, default=0))) + 1

    def closed(self) -> Iterator[Branch]:
        case, star = self.case, self.first_star
        for record in case.raw.records["transformer"]:
            first, fields = record[0], "IJK"[: len(record) - 2]
            has_star = len(fields) == 3
            if status := first.code("STAT", 1, _WINDINGS_ON) if has_star else first.is_on():
                buses = tuple(case.bus(first, name) for name in fields)
                circuit = case.own_id("transformer", buses, first.text("CKT", "1"), first)
                if not has_star and all(bus in case.buses for bus in buses):
                    yield self._two_winding(record, buses, circuit)
                elif has_star and (
                    live := [k for k in _WINDINGS_ON[status] if buses[k] in case.buses]
                ):
                    yield from self._three_winding(record, buses, circuit, live, star)
            else:
                case.leave_out(first, *fields)
            star += has_star

    def opened(self) -> list[Branch]:
        """Those with two windings, after all closed branches, which have first claim to an id."""
        case, found = self.case, []
        for record in case.raw.records["transformer"]:
            if len(record) == 4 and not (first := record[0]).is_on():
                with case.out_of_service():
                    buses = case.bus(first), case.bus(first, "J")
                    circuit = case.own_id("transformer", buses, first.text("CKT", "1"), first)
                    if all(bus in case.buses for bus in buses):
                        found.append(self._two_winding(record, buses, circuit))
        return found

    def _windings(self, record: Record, buses: tuple[int, ...]) -> list[Winding]:
        first, _, *rows = record
        return [
            Winding.read(first, row, bus, self.case.base_kv[bus])
            for row, bus in zip(rows, buses, strict=True)
        ]

    def _two_winding(self, record: Record, buses: tuple[int, ...], circuit: str) -> Branch:
        near, far = self._windings(record, buses)
        impedance = self._impedance(record, "1-2")
        # The GO rules divide the ratio by the far winding's, and nothing else.
        scale = 1.0 if self.case.is_go else far.ratio
        branch = self._branch(record, circuit, near, far.bus, far.ratio, impedance * scale**2)
        return self._controlled(branch, near, scale)

    def _three_winding(
        self, record: Record, buses: tuple[int, ...], circuit: str, live: list[int], star: int
    ) -> Iterator[Branch]:
        first, measured = record[:2]
        windings = self._windings(record, buses)
        ratios = [winding.ratio for winding in windings]
        home = self.case.buses[windings[live[0]].bus]
        self.case.buses[star] = Bus(
            star,
            _STAR_VOLTAGE[0] / max(ratios),
            _STAR_VOLTAGE[1] / min(ratios),
            vm=measured.number("VMSTAR", 1.0),
            va=radians(measured.number("ANSTAR", 0.0)),
            name="-".join(str(w.bus) for w in windings) + f" circuit {circuit}",
            star=True,
            origin=measured.line,
            area=home.area,
            zone=home.zone,
            owner=home.owner,
        )
        between = [self._impedance(record, pair) for pair in ("1-2", "2-3", "3-1")]
        is_held = first.integer("ZCOD", 0) and any(w.row.integer("TAB", 0) for w in windings)
        if is_held:
            factors = (_present_factor(winding, self.tables) for winding in windings)
            between = [z * factor for z, factor in zip(between, factors, strict=True)]
            what = "Transformers with ZCOD 1 are held, and corrected, at their present settings"
            self.case.note(what, self.case.buses[star].name)
        for k in live:
            leg = sum(between) / 2 - between[(k + 1) % 3]
            r, x = (part if abs(part) > _CANCELLED else 0.0 for part in (leg.real, leg.imag))
            branch = self._branch(record, circuit, windings[k], star, 1.0, complex(r, x))
            yield branch if is_held else self._controlled(branch, windings[k], 1.0)

    def _controlled(self, branch: Branch, winding: Winding, far_ratio: float) -> Branch:
        branch = _with_control(self.case, branch, winding, far_ratio)
        return _with_correction(self.case, branch, winding.row, far_ratio, self.tables)

    def _branch(
        self,
        record: Record,
        circuit: str,
        near: Winding,
        end: int,
        far_ratio: float,
        impedance: complex,
    ) -> Branch:
        case, first, row = self.case, record[0], near.row
        return Branch(
            near.bus,
            end,
            impedance.real,
            impedance.imag,
            rating=case.rating(row),
            id=case.circuit(near.bus, end, circuit, "T"),
            ratio=near.ratio / far_ratio,
            shift=radians(row.number("ANG", 0.0)),
            from_shunt=self._magnetising(record, near) if row is record[2] else 0j,
            current_limited=self.by_current,
            transformer=True,
            name=first.text("NAME"),
            origin=row.line,
            emergency_rating=case.emergency_rating(row),
        )

    def _own_base(self, row: DataLine, pair: str) -> float:
        name = f"SBASE{pair}"
        return row.positive(name) if row.number(name, 0.0) else self.case.base

    def _impedance(self, record: Record, pair: str) -> complex:
        """Between two windings, in per unit on the system's MVA base."""
        units, row = record[0].code("CZ", 1, (1, 2, 3)), record[1]
        r, x = row.number(f"R{pair}", 0.0), row.number(f"X{pair}")
        if units == _SYSTEM_BASE:
            return complex(r, x)
        own_base = self._own_base(row, pair)
        if units == _LOSS_IN_WATTS:
            r /= 1e6 * own_base
            x = _other_part(x, r, row, f"X{pair}")
        return complex(r, x) * self.case.base / own_base

    def _magnetising(self, record: Record, winding: Winding) -> complex:
        first = record[0]
        g, b = first.number("MAG1", 0.0), first.number("MAG2", 0.0)
        if first.code("CM", 1, (1, 2)) == _SYSTEM_BASE:
            return complex(g, b)
        own_base = self._own_base(record[1], "1-2")
        g /= 1e6 * own_base
        # Data sheets often give the no-load loss and leave the exciting current at 0.
        b = -_other_part(b, g, first, "MAG2") if b else 0.0
        return complex(g, b) * own_base / self.case.base / winding.nominal**2


def _other_part(magnitude: float, real: float, row: DataLine, name: str) -> float:
    if abs(magnitude) < abs(real) * (1 - 1e-2):
        cause = f"the magnitude {magnitude:g} is below the {real:g} per unit of the loss in watts"
        raise row.error(name, cause)
    return sqrt(max(magnitude**2 - real**2, 0.0))


class Winding(NamedTuple):
    """`unit` is 1 per unit of the bus's base voltage in the units of WINDV, RMA and RMI."""

    row: DataLine
    bus: int
    unit: float
    ratio: float
    nominal: float

    @staticmethod
    def read(first: DataLine, row: DataLine, bus: int, base_kv: float) -> Winding:
        units = first.code("CW", 1, (1, 2, 3))
        nominal_kv = row.number("NOMV", 0.0)
        if base_kv <= 0 and (units == _IN_KV or (units == _OF_NOMINAL and nominal_kv > 0)):
            raise first.error("CW", f"a ratio by CW = {units} needs a base kV at bus {bus}")
        nominal = nominal_kv / base_kv if nominal_kv > 0 and base_kv > 0 else 1.0
        unit = {_IN_KV: base_kv, _OF_NOMINAL: 1 / nominal}.get(units, 1.0)
        ratio = row.positive("WINDV", unit if units == _IN_KV else 1.0) / unit
        return Winding(row, bus, unit, ratio, nominal)


def _with_control(case: RawCase, branch: Branch, winding: Winding, other_ratio: float) -> Branch:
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
    return replaced(branch, **{"phase_shifter" if shifts else "tap_changer": control})


def _correction_tables(case: RawCase) -> dict[int, DataLine]:
    tables = {}
    for row in case.raw.rows("impedance correction"):
        case.claim(row, "I", "impedance correction table", row.integer("I"))
        tables[row.integer("I")] = row
    return tables


def _with_correction(
    case: RawCase, branch: Branch, row: DataLine, other_ratio: float, tables: dict[int, DataLine]
) -> Branch:
    if not row.integer("TAB", 0):
        return branch
    control = branch.tap_changer or branch.phase_shifter
    if case.is_go and control is None:
        case.note("GO rules leave out the impedance correction of fixed transformers", branch.label)
        return branch
    real, imaginary = _corrections(row, tables, other_ratio, is_tapped=bool(branch.tap_changer))
    if not any(imaginary.factors):
        return replaced(branch, correction=real)
    at = branch.ratio, branch.shift
    impedance = complex(branch.r, branch.x) * complex(real.factor(*at), imaginary.factor(*at))
    what = "Transformers with complex impedance corrections are held at their present settings"
    case.note(what, branch.label)
    return replace(branch, r=impedance.real, x=impedance.imag, tap_changer=None, phase_shifter=None)


def _present_factor(winding: Winding, tables: dict[int, DataLine]) -> complex:
    row = winding.row
    if not row.integer("TAB", 0):
        return 1
    is_tapped = abs(row.integer("COD", 0)) in (VOLTAGE, REACTIVE_FLOW)
    at = winding.ratio, radians(row.number("ANG", 0.0))
    real, imaginary = _corrections(row, tables, 1.0, is_tapped=is_tapped)
    return complex(real.factor(*at), imaginary.factor(*at))


def _corrections(
    row: DataLine, tables: dict[int, DataLine], other_ratio: float, *, is_tapped: bool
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


def _points(table: DataLine) -> tuple[list[float], list[complex]]:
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
