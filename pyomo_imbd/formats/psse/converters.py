"""DC lines and FACTS devices, reduced to what they are scheduled to take and deliver.

The arithmetic of DC lines is in the file's own kV, kA, ohms and MW.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import acos, cos, pi, radians, sin, sqrt, tan

from pyomo_imbd.formats.psse.case import RawCase
from pyomo_imbd.formats.psse.injections import reactive_share, regulation
from pyomo_imbd.formats.psse.records import DataLine
from pyomo_imbd.formats.psse.sections import Record
from pyomo_imbd.network import Branch, DcLine, Generator

HOLDS_AC_VOLTAGE = 1

_BLOCKED, _POWER = 0, 1
_OUT, _HOLDS_DC_VOLTAGE, _HOLDS_POWER = 0, 1, 2
# A six-pulse bridge's DC voltage without load, for each kV on its AC side.
_BRIDGE = 3 * sqrt(2) / pi
_LOSS_ROUNDS = 20
# No converter runs steadily beyond this firing angle, in degrees; files give 90 for no limit.
_STEEPEST = 60.0

# The other modes of a FACTS device.
_HOLDS_FLOW, _BYPASSED, _HOLDS_IMPEDANCE = 1, 2, 3
MODELLED_MODES = range(4)


def dc_lines(case: RawCase) -> Iterator[DcLine]:
    kinds = ("two-terminal DC", "IP", _line_commutated), ("VSC DC", "IBUS", _voltage_source)
    for section, field, reduce in kinds:
        for record in case.raw.records[section]:
            first, *converters = record
            if first.code("MDC", int(section == "VSC DC"), range(3)) == _BLOCKED:
                continue
            start, end = (case.bus(row, field) for row in converters)
            running = all(row.code("TYPE", 1, range(3)) != _OUT for row in converters)
            if running and start in case.buses and end in case.buses:
                case.note("DC lines are reduced to their scheduled injections", first.text("NAME"))
                yield reduce(case, record, start, end)


def _scheduled_link(
    case: RawCase,
    row: DataLine,
    buses: tuple[int, int],
    injected: tuple[float, float],
    reactive: list[tuple[float, float]],
) -> DcLine:
    """A link with the MW `injected` and a `reactive` range in Mvar at each of its two ends."""
    p = -injected[0] / case.base
    (from_min, from_max), (to_min, to_max) = ((q / case.base for q in end) for end in reactive)
    return DcLine(
        *buses,
        pmin=p,
        pmax=p,
        id=case.own_id("DC line", buses, row.text("NAME", "DC"), row),
        loss_fixed=-sum(injected) / case.base,
        q_from_min=from_min,
        q_from_max=from_max,
        q_to_min=to_min,
        q_to_max=to_max,
        p=p,
        q_from=min(max(0.0, from_min), from_max),
        q_to=min(max(0.0, to_min), to_max),
        origin=row.line,
    )


def _line_commutated(case: RawCase, record: Record, start: int, end: int) -> DcLine:
    first, rectifier, inverter = record
    resistance, compounding = first.number("RDC"), first.number("RCOMP", 0.0)
    demand, voltage = first.number("SETVL"), first.positive("VSCHD")
    if first.integer("MDC") == _POWER:
        # A negative demand is the inverter's. VSCHD holds RCOMP ohms away from the inverter.
        series = (resistance if demand > 0 else 0.0) - compounding
        current = _current(abs(demand), voltage, series, first)
    else:
        current = abs(demand) / 1e3
    received = voltage - compounding * current
    if received <= 0:
        raise first.error("SETVL", "the DC line cannot carry this much at its voltage")
    taken = _converter(rectifier, case.buses[start].vm, received + resistance * current, current, 1)
    given = _converter(inverter, case.buses[end].vm, received, current, -1)
    reactive = [(-end.imag, -end.imag) for end in (taken, given)]
    return _scheduled_link(case, first, (start, end), (-taken.real, given.real), reactive)


def _current(power: float, voltage: float, series: float, row: DataLine) -> float:
    """The current for which `(voltage + series * current) * current` is `power`."""
    discriminant = voltage**2 + 4 * series * power
    if discriminant < 0:
        raise row.error("RDC", "the DC line cannot carry its scheduled power at its voltage")
    return 2 * power / (voltage + sqrt(discriminant))


def _converter(row: DataLine, vm: float, dc_kv: float, current: float, direction: int) -> complex:
    """The real power on the AC side, and the reactive power that the converter draws.

    Its firing angle follows from the stored voltage and tap, within the angle's limits.
    """
    bridges = row.positive("NB")
    dc_kv += direction * 2 * bridges * row.number("RC") * current
    overlap_kv = bridges * 3 / pi * row.number("XC") * current
    valve_kv = vm * row.positive("EBAS") * row.positive("TR", 1.0) / row.positive("TAP", 1.0)
    if dc_kv <= 0 or overlap_kv < 0:
        raise row.error("XC", "the converter cannot carry its scheduled current")
    needed, no_load = dc_kv + overlap_kv, bridges * _BRIDGE * valve_kv
    low, high = sorted(radians(min(abs(row.number(name)), _STEEPEST)) for name in ("ANMN", "ANMX"))
    angle = min(max(acos(needed / max(no_load, needed)), low), high)
    ending = acos(max(cos(angle) * (1 - 2 * overlap_kv / needed), -1.0))
    swing = cos(2 * angle) - cos(2 * ending)
    lag = 2 * (ending - angle) + sin(2 * angle) - sin(2 * ending)
    return dc_kv * current * complex(1, lag / swing if swing > 1e-9 else tan(angle))


def _voltage_source(case: RawCase, record: Record, start: int, end: int) -> DcLine:
    first, *converters = record
    by_type = {row.integer("TYPE"): row for row in converters}
    if len(by_type) != 2:
        raise converters[1].error("TYPE", "one converter must hold the DC voltage, the other MW")
    holder, follower = by_type[_HOLDS_DC_VOLTAGE], by_type[_HOLDS_POWER]
    voltage, delivered = holder.positive("DCSET"), follower.number("DCSET")
    current = 0.0
    for _ in range(_LOSS_ROUNDS):
        current = _current(
            delivered + _loss(follower, current), voltage, -first.number("RDC"), first
        )
        if abs(current) > 1e6:
            raise first.error("RDC", "the DC line cannot carry its scheduled power at its voltage")
    supplied = voltage * current + _loss(holder, current)
    one, other = (delivered if row is follower else -supplied for row in converters)
    reactive = [_reactive_range(converters[0], one), _reactive_range(converters[1], other)]
    return replace(
        _scheduled_link(case, first, (start, end), (one, other), reactive),
        from_set_point=_set_point(case, converters[0], start),
        to_set_point=_set_point(case, converters[1], end),
    )


def _set_point(case: RawCase, row: DataLine, bus: int) -> float | None:
    """A converter that holds a remote bus keeps the reactive power of the stored state instead."""
    holds_own = case.regulated(row, "REMOT") in (None, bus)
    if holds_own and row.integer("MODE", 1) == HOLDS_AC_VOLTAGE:
        return row.number("ACSET", 1.0) or None
    return None


def _loss(row: DataLine, current: float) -> float:
    kilowatts = row.number("ALOSS", 0.0) + row.number("BLOSS", 0.0) * abs(current) * 1e3
    return max(kilowatts, row.number("MINLOSS", 0.0)) / 1e3


def _reactive_range(row: DataLine, injected: float) -> tuple[float, float]:
    if row.code("MODE", 1, (1, 2)) != HOLDS_AC_VOLTAGE:
        q = injected * reactive_share(row, "ACSET")
        return q, q
    low, high = row.number("MINQ", -9999.0), row.number("MAXQ", 9999.0)
    if rating := row.number("SMAX", 0.0):
        room = sqrt(max(rating**2 - injected**2, 0.0))
        low, high = (min(max(limit, -room), room) for limit in (low, high))
    return low, high


def facts_devices(case: RawCase) -> Iterator[Branch | DcLine | Generator]:
    """The shunt part is a reactive source, and the series part a scheduled link or a branch."""
    for row in case.raw.rows("FACTS"):
        name, mode = row.text("NAME"), row.code("MODE", 1, range(9))
        if mode == _OUT:
            continue
        start, end = case.bus(row), row.integer("J", 0) and case.bus(row, "J")
        if start not in case.buses or (end and end not in case.buses):
            continue
        case.note("FACTS devices are reduced to reactive sources and scheduled flows", name)
        if reach := abs(row.number("SHMX", 9999.0)) / case.base:
            own_id = case.own_id("generator", start, f"FACTS {name}", row)
            holds = regulation(case, row, start, "VSET", "REMOT")
            yield Generator(
                start,
                0.0,
                0.0,
                -reach,
                reach,
                id=own_id,
                origin=row.line,
                current_limited=True,
                **holds,
            )
        if not end:
            continue
        if mode == _HOLDS_FLOW:
            p, q = row.number("PDES", 0.0), row.number("QDES", 0.0)
            yield _scheduled_link(case, row, (start, end), (-p, p), [(-q, -q), (q, q)])
        elif mode in (_BYPASSED, _HOLDS_IMPEDANCE):
            r, x = (row.number(f"SET{k}", 0.0) if mode != _BYPASSED else 0.0 for k in (1, 2))
            yield Branch(start, end, r, x, id=case.circuit(start, end, name, "F"), origin=row.line)
