"""Loads, shunts and generators."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import acos, copysign, tan
from typing import Any, Literal

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.go.prices import Prices
from pyomo_imbd.formats.psse.bands import shunt_band
from pyomo_imbd.formats.psse.layouts import MAX_BLOCKS
from pyomo_imbd.formats.psse.reading import Reading
from pyomo_imbd.formats.records.fields import Row
from pyomo_imbd.network import Bank, FixedShunt, Generator, Load, SwitchedShunt

_LOCKED, _CONTINUOUS = 0, 2
_POWER_FACTOR_RANGE, _FIXED_POWER_FACTOR, _INFEED = 2, 3, 4


def _in_service(case: Reading, section: str) -> Iterator[tuple[Row, int, str]]:
    for row in case.raw.rows(section):
        bus, name = case.bus(row), row.text("ID", "1")
        case.claim(row, "ID" if "ID" in row.layout.places else "I", section, bus, name)
        if row.is_on() and bus in case.buses:
            yield row, bus, name


def loads(case: Reading) -> Iterator[Load]:
    base = case.base
    for row, bus, name in _in_service(case, "load"):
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
    for row, bus, name in _in_service(case, "fixed shunt"):
        yield shunt(row, bus, name)


def switched_shunts(case: Reading) -> Iterator[SwitchedShunt]:
    for row, bus, name in _in_service(case, "switched shunt"):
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


def generators(case: Reading, prices: Prices) -> Iterator[Generator]:
    defaults = {"PB": -9999.0, "PT": 9999.0, "QB": -9999.0, "QT": 9999.0}
    for row, bus, name in _in_service(case, "generator"):
        pmin, pmax, qmin, qmax = (row.limit(*item) / case.base for item in defaults.items())
        p, q = row.number("PG", 0.0) / case.base, row.number("QG", 0.0) / case.base
        unit = Generator(
            bus,
            pmin,
            pmax,
            qmin,
            qmax,
            prices.cost(bus, name, case.base),
            name,
            p,
            q,
            origin=row.line,
            **regulation(case, row, bus, "VS", "IREG"),
        )
        if not case.is_go:
            unit = _in_its_mode(unit, row)
            if not pmin - 1e-6 <= p <= pmax + 1e-6:
                case.note("Generators scheduled outside PB to PT, which still hold", unit.label)
        yield unit


def regulation(case: Reading, row: Row, bus: int, voltage: str, remote: str) -> dict[str, Any]:
    """What a machine holds in a power flow. The GO rules know only its bus's stored voltage."""
    if case.is_go:
        return {"voltage_set_point": case.buses[bus].vm or 1.0}
    target, set_point = case.regulated(row, remote), row.number(voltage, 1.0)
    # A swing bus holds its own voltage, and no other machine may hold it.
    if target in (None, bus) or case.buses[bus].reference or case.buses[target or bus].reference:
        target = None
    return {
        "voltage_set_point": set_point if set_point > 0 else case.buses[target or bus].vm or 1.0,
        "regulated_bus": target,
        "reactive_share": max(row.number("RMPCT", 100.0), 0.0) / 100 or 1.0,
    }


def _in_its_mode(unit: Generator, row: Row) -> Generator:
    """WMOD lets a renewable machine's power factor, not QT and QB, set its reactive limits."""
    mode = row.code("WMOD", 0, range(5))
    if mode == _INFEED:
        return replace(unit, qmin=unit.q, qmax=unit.q, voltage_set_point=None)
    if mode not in (_POWER_FACTOR_RANGE, _FIXED_POWER_FACTOR):
        return unit
    share = reactive_share(row, "WPF")
    slope = abs(share)
    reach = slope and slope * max(abs(unit.pmin), abs(unit.pmax))
    unit = replace(unit, qmin=-reach, qmax=reach)
    if slope == 0:
        return unit
    if mode == _FIXED_POWER_FACTOR:
        return replace(unit, q_per_p=share, voltage_set_point=None)
    slope = -slope if unit.p < 0 else slope
    return replace(unit, capability=((-slope, 1.0, 0.0), (-slope, -1.0, 0.0)))


def reactive_share(row: Row, name: str) -> float:
    """Q for each unit of P at the power factor in a field. A negative one turns Q round."""
    factor = row.number(name, 1.0)
    if not 0 < abs(factor) <= 1:
        raise row.error(name, f"a power factor lies between -1 and 1 and is not 0, not {factor:g}")
    return copysign(tan(acos(abs(factor))), factor)
