"""Two-winding transformers as one branch, and three-winding ones as a star of three.

A transformer branch's `origin` is the line of the winding whose ratio it carries.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import radians, sqrt

from pyomo_imbd.formats.psse.reading import Reading
from pyomo_imbd.formats.psse.sections import Record
from pyomo_imbd.formats.psse.windings import (
    Winding,
    correction_tables,
    present_factor,
    with_control,
    with_correction,
)
from pyomo_imbd.formats.records.fields import Row
from pyomo_imbd.network import Branch, Bus

# The windings that are in service, for each STAT.
_WINDINGS_ON = {0: (), 1: (0, 1, 2), 2: (0, 2), 3: (0, 1), 4: (1, 2)}

_SYSTEM_BASE, _LOSS_IN_WATTS = 1, 3
_STAR_VOLTAGE = (0.5, 1.5)
# What is left of a leg's impedance when the three measured ones cancel.
_CANCELLED = 1e-12


class Transformers:
    """Reading them adds the star points to the case's buses, numbered from a round figure."""

    def __init__(self, case: Reading) -> None:
        self.case = case
        self.tables = correction_tables(case)
        self.by_current = case.limits_current("XFRRAT")
        self.first_star = 10 ** len(str(max(case.base_kv, default=0))) + 1

    def __iter__(self) -> Iterator[Branch]:
        case, star = self.case, self.first_star
        for record in case.raw.records["transformer"]:
            first, fields = record[0], "IJK"[: len(record) - 2]
            has_star = len(fields) == 3
            if status := first.code("STAT", 1, _WINDINGS_ON) if has_star else first.is_on():
                buses = tuple(case.bus(first, name) for name in fields)
                circuit = case.own_id("transformer", buses, first.text("CKT", "1"), first)
                if not has_star and all(bus in case.buses for bus in buses):
                    yield self._two_winding(record, circuit)
                elif has_star and (
                    live := [k for k in _WINDINGS_ON[status] if buses[k] in case.buses]
                ):
                    yield from self._three_winding(record, circuit, live, star)
            else:
                case.leave_out(first, *fields)
            star += has_star

    def _windings(self, record: Record) -> list[Winding]:
        first, _, *rows = record
        buses = (self.case.bus(first, name) for name in "IJK")
        return [
            Winding.read(first, row, bus, self.case.base_kv[bus])
            for row, bus in zip(rows, buses, strict=False)
        ]

    def _two_winding(self, record: Record, circuit: str) -> Branch:
        near, far = self._windings(record)
        impedance = self._impedance(record, "1-2")
        # The GO rules divide the ratio by the far winding's, and nothing else.
        scale = 1.0 if self.case.is_go else far.ratio
        branch = self._branch(record, circuit, near, far.bus, far.ratio, impedance * scale**2)
        return self._controlled(branch, near, scale)

    def _three_winding(
        self, record: Record, circuit: str, live: list[int], star: int
    ) -> Iterator[Branch]:
        first, measured = record[:2]
        windings = self._windings(record)
        ratios = [winding.ratio for winding in windings]
        self.case.buses[star] = Bus(
            star,
            _STAR_VOLTAGE[0] / max(ratios),
            _STAR_VOLTAGE[1] / min(ratios),
            vm=measured.number("VMSTAR", 1.0),
            va=radians(measured.number("ANSTAR", 0.0)),
            name="-".join(str(w.bus) for w in windings) + f" circuit {circuit}",
            star=True,
            origin=measured.line,
        )
        between = [self._impedance(record, pair) for pair in ("1-2", "2-3", "3-1")]
        is_held = first.integer("ZCOD", 0) and any(w.row.integer("TAB", 0) for w in windings)
        if is_held:
            factors = (present_factor(winding, self.tables) for winding in windings)
            between = [z * factor for z, factor in zip(between, factors, strict=True)]
            what = "Transformers with ZCOD 1 are held, and corrected, at their present settings"
            self.case.note(what, self.case.buses[star].name)
        for k in live:
            leg = sum(between) / 2 - between[(k + 1) % 3]
            r, x = (part if abs(part) > _CANCELLED else 0.0 for part in (leg.real, leg.imag))
            branch = self._branch(record, circuit, windings[k], star, 1.0, complex(r, x))
            yield branch if is_held else self._controlled(branch, windings[k], 1.0)

    def _controlled(self, branch: Branch, winding: Winding, far_ratio: float) -> Branch:
        branch = with_control(self.case, branch, winding, far_ratio)
        return with_correction(self.case, branch, winding.row, far_ratio, self.tables)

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

    def _own_base(self, row: Row, pair: str) -> float:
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


def _other_part(magnitude: float, real: float, row: Row, name: str) -> float:
    if abs(magnitude) < abs(real) * (1 - 1e-2):
        cause = f"the magnitude {magnitude:g} is below the {real:g} per unit of the loss in watts"
        raise row.error(name, cause)
    return sqrt(max(magnitude**2 - real**2, 0.0))
