"""Loads, shunts and generators."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import acos, copysign, tan
from typing import Any, Literal

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.psse.case import RawCase, shunt_band
from pyomo_imbd.formats.psse.go_costs import Prices
from pyomo_imbd.formats.psse.layouts import MAX_BLOCKS
from pyomo_imbd.formats.psse.records import DataLine
from pyomo_imbd.network import Bank, FixedShunt, Generator, Load, SwitchedShunt

_LOCKED, _CONTINUOUS = 0, 2

_POWER_FACTOR_RANGE, _FIXED_POWER_FACTOR, _INFEED = 2, 3, 4
# The ways in which a unit may move after an outage, by its BASLOD.
RESPONSES: tuple[Literal["both", "down", "neither", "up"], ...] = "both", "down", "neither", "up"


def _in_service(case: RawCase, section: str) -> Iterator[tuple[DataLine, int, str]]:
    for row in case.raw.rows(section):
        if not row.is_on():
            case.leave_out(row, "I")
        elif (bus := case.bus(row)) in case.buses:
            yield row, bus, case.own_id(section, bus, row.text("ID", "1"), row)


def loads(case: RawCase) -> Iterator[Load]:
    base = case.base
    for row, bus, name in _in_service(case, "load"):
        embedded = embedded_generation(row)
        power = complex(row.number("PL", 0.0), row.number("QL", 0.0)) - embedded
        ip, iq, yp, yq = (row.number(part, 0.0) / base for part in ("IP", "IQ", "YP", "YQ"))
        if case.is_go and (ip or iq or yp or yq):
            case.note("GO rules leave out the current and admittance parts of loads", f"bus {bus}")
            ip = iq = yp = yq = 0.0
        p, q = power.real / base, power.imag / base
        yield Load(bus, p, q, name, ip, iq, yp, -yq, row.line, embedded.real / base)


def embedded_generation(row: DataLine) -> complex:
    """The distributed generation on a load's record, in MVA."""
    if not row.integer("DGENF", 0):
        return 0j
    return complex(row.number("DGENP", 0.0), row.number("DGENQ", 0.0))


def fixed_shunts(case: RawCase) -> Iterator[FixedShunt]:
    def shunt(row: DataLine, bus: int, name: str) -> FixedShunt:
        g, b = row.number("GL", 0.0), row.number("BL", 0.0)
        return FixedShunt(bus, g / case.base, b / case.base, name, row.line)

    if case.raw.revision < 31:
        on_buses = (shunt(row, row.integer("I"), "1") for row in case.raw.rows("bus"))
        yield from (one for one in on_buses if (one.g or one.b) and one.bus in case.buses)
    for row, bus, name in _in_service(case, "fixed shunt"):
        yield shunt(row, bus, name)


def switched_shunts(case: RawCase) -> Iterator[SwitchedShunt]:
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


def _blocks(row: DataLine, base: float) -> Iterator[tuple[int, float]]:
    for k in range(1, MAX_BLOCKS + 1):
        steps, size = row.integer(f"N{k}", 0), row.number(f"B{k}", 0.0)
        if steps < 0:
            raise row.error(f"N{k}", f"a block cannot have {steps} steps")
        if steps == 0 or size == 0:
            return
        if row.is_on(f"S{k}"):
            yield steps, size / base


def generators(case: RawCase, prices: Prices) -> Iterator[Generator]:
    defaults = {"PB": -9999.0, "PT": 9999.0, "QB": -9999.0, "QT": 9999.0}
    drooping = {row.text("NAME") for row in case.raw.rows("voltage droop") if row.is_on()}
    for row, bus, name in _in_service(case, "generator"):
        if bus in case.load_buses and not case.is_go:
            what = "Machines on load buses (type 1) are left out, as by PSS/E; type 2 puts them in"
            case.note(what, f"generator {name} at bus {bus}, {row.number('PG', 0.0):g} MW")
            continue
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
            if base_load := row.code("BASLOD", 0, range(len(RESPONSES))):
                unit = replace(unit, responds=RESPONSES[base_load])
            _note_limits(case, unit)
            if drooping and row.text("DROOP") in drooping and unit.voltage_set_point:
                what = "Machines on a voltage droop hold their stored voltage in a power flow"
                case.note(what, unit.label)
                unit = replace(
                    unit, voltage_set_point=case.buses[bus].vm or 1.0, regulated_bus=None
                )
        yield unit


def _note_limits(case: RawCase, unit: Generator) -> None:
    is_swing = case.buses[unit.bus].reference
    if unit.pmin == unit.pmax == 0 and unit.p:
        case.note("Real power limits not filled in (PT and PB are 0), which still hold", unit.label)
    elif not unit.pmin - 1e-6 <= unit.p <= unit.pmax + 1e-6:
        case.note("Generators scheduled outside PB to PT, which still hold", unit.label)
    if unit.qmin == unit.qmax == 0 and (unit.q or is_swing):
        case.note("Reactive limits not filled in (QT and QB are 0), which still hold", unit.label)


def regulation(case: RawCase, row: DataLine, bus: int, voltage: str, remote: str) -> dict[str, Any]:
    """What a machine holds in a power flow. The GO rules know only its bus's stored voltage."""
    if case.is_go:
        return {"voltage_set_point": case.buses[bus].vm or 1.0}
    target, set_point = case.regulated(row, remote), row.number(voltage, 1.0)
    # A swing bus holds its own voltage, and no other machine may hold it.
    if target in (None, bus):
        target = None
    elif case.buses[bus].reference or case.buses[target or bus].reference:
        what = "Machines at a swing bus, or that name one to regulate, hold their own bus"
        case.note(what, f"bus {bus}, not {target}")
        target = None
    return {
        "voltage_set_point": set_point if set_point > 0 else case.buses[target or bus].vm or 1.0,
        "regulated_bus": target,
        "reactive_share": max(row.number("RMPCT", 100.0), 0.0) / 100 or 1.0,
    }


def _in_its_mode(unit: Generator, row: DataLine) -> Generator:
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


def reactive_share(row: DataLine, name: str) -> float:
    """Q for each unit of P at the power factor in a field. A negative one turns Q round."""
    factor = row.number(name, 1.0)
    if not 0 < abs(factor) <= 1:
        raise row.error(name, f"a power factor lies between -1 and 1 and is not 0, not {factor:g}")
    return copysign(tan(acos(abs(factor))), factor)
