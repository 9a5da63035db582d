"""Loads and shunts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.psse.bands import shunt_band
from pyomo_imbd.formats.psse.layouts import MAX_BLOCKS
from pyomo_imbd.formats.psse.reading import Reading
from pyomo_imbd.formats.records.fields import Row
from pyomo_imbd.network import Bank, FixedShunt, Load, SwitchedShunt

_LOCKED, _CONTINUOUS = 0, 2


def in_service(case: Reading, section: str) -> Iterator[tuple[Row, int, str]]:
    for row in case.raw.rows(section):
        if not row.is_on():
            case.leave_out(row, "I")
        elif (bus := case.bus(row)) in case.buses:
            yield row, bus, case.own_id(section, bus, row.text("ID", "1"), row)


def loads(case: Reading) -> Iterator[Load]:
    base = case.base
    for row, bus, name in in_service(case, "load"):
        power = complex(row.number("PL", 0.0), row.number("QL", 0.0)) - embedded_generation(row)
        ip, iq, yp, yq = (row.number(part, 0.0) / base for part in ("IP", "IQ", "YP", "YQ"))
        if case.is_go and (ip or iq or yp or yq):
            case.note("GO rules leave out the current and admittance parts of loads", f"bus {bus}")
            ip = iq = yp = yq = 0.0
        yield Load(bus, power.real / base, power.imag / base, name, ip, iq, yp, -yq, row.line)


def embedded_generation(row: Row) -> complex:
    """The distributed generation on a load's record, in MVA."""
    if not row.integer("DGENF", 0):
        return 0j
    return complex(row.number("DGENP", 0.0), row.number("DGENQ", 0.0))


def fixed_shunts(case: Reading) -> Iterator[FixedShunt]:
    def shunt(row: Row, bus: int, name: str) -> FixedShunt:
        g, b = row.number("GL", 0.0), row.number("BL", 0.0)
        return FixedShunt(bus, g / case.base, b / case.base, name, row.line)

    if case.raw.revision < 31:
        on_buses = (shunt(row, row.integer("I"), "1") for row in case.raw.rows("bus"))
        yield from (one for one in on_buses if (one.g or one.b) and one.bus in case.buses)
    for row, bus, name in in_service(case, "fixed shunt"):
        yield shunt(row, bus, name)


def switched_shunts(case: Reading) -> Iterator[SwitchedShunt]:
    for row, bus, name in in_service(case, "switched shunt"):
        blocks = tuple(_blocks(row, case.base))
        switching: Literal["any", "ordered", "continuous"] = "any"
        locked = False
        if case.dialect == "go1":
            switching = "continuous"
        elif case.dialect == "psse":
            mode = row.code("MODSW", 1, range(7))
            switching = "any" if row.code("ADJM", 0, (0, 1)) else "ordered"
            switching = "continuous" if mode == _CONTINUOUS else switching
            locked = mode == _LOCKED or not blocks
        if locked:
            case.note("Switched shunts locked by MODSW = 0, or without blocks", f"bus {bus}")
        try:
            bank = Bank(blocks, switching, locked, band=shunt_band(case, row, bus))
        except InputError as error:
            raise row.error("N1", error.cause) from None
        yield SwitchedShunt(bus, bank, row.number("BINIT", 0.0) / case.base, name, row.line)


def _blocks(row: Row, base: float) -> Iterator[tuple[int, float]]:
    for k in range(1, MAX_BLOCKS + 1):
        steps, size = row.integer(f"N{k}", 0), row.number(f"B{k}", 0.0)
        if steps < 0:
            raise row.error(f"N{k}", f"a block cannot have {steps} steps")
        if steps == 0 or size == 0:
            return
        if row.is_on(f"S{k}"):
            yield steps, size / base
