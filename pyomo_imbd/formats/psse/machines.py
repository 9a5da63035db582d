"""Generators, and what they hold in a power flow."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import acos, copysign, tan
from typing import Any

from pyomo_imbd.formats.go.prices import Prices
from pyomo_imbd.formats.psse.injections import in_service
from pyomo_imbd.formats.psse.reading import Reading
from pyomo_imbd.formats.records.fields import Row
from pyomo_imbd.network import Generator

_POWER_FACTOR_RANGE, _FIXED_POWER_FACTOR, _INFEED = 2, 3, 4


def generators(case: Reading, prices: Prices) -> Iterator[Generator]:
    defaults = {"PB": -9999.0, "PT": 9999.0, "QB": -9999.0, "QT": 9999.0}
    drooping = {row.text("NAME") for row in case.raw.rows("voltage droop") if row.is_on()}
    for row, bus, name in in_service(case, "generator"):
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
            _note_limits(case, unit)
            if drooping and row.text("DROOP") in drooping and unit.voltage_set_point:
                what = "Machines on a voltage droop hold their stored voltage in a power flow"
                case.note(what, unit.label)
                unit = replace(
                    unit, voltage_set_point=case.buses[bus].vm or 1.0, regulated_bus=None
                )
        yield unit


def _note_limits(case: Reading, unit: Generator) -> None:
    is_swing = case.buses[unit.bus].reference
    if unit.pmin == unit.pmax == 0 and unit.p:
        case.note("Real power limits not filled in (PT and PB are 0), which still hold", unit.label)
    elif not unit.pmin - 1e-6 <= unit.p <= unit.pmax + 1e-6:
        case.note("Generators scheduled outside PB to PT, which still hold", unit.label)
    if unit.qmin == unit.qmax == 0 and (unit.q or is_swing):
        case.note("Reactive limits not filled in (QT and QB are 0), which still hold", unit.label)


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
