"""Devices that are not modelled, held as loads at what they draw in the stored state."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

from pyomo_imbd.formats.psse.balance import Shortfall
from pyomo_imbd.formats.psse.facts import MODELLED_MODES
from pyomo_imbd.formats.psse.reading import Reading
from pyomo_imbd.formats.records.fields import Layout, Row
from pyomo_imbd.network import Generator, Load, Network

# The origin of an element that stands in for a record, which is then written back as it was.
HELD = "held"

_DC, _MOTOR = "multi-terminal DC line", "induction machine"
_DC_POWER = 1
# Mvar for each MW, where the state does not tell: a power factor of 0.9, usual for both
# line-commutated converters and induction machines.
_USUAL_REACTIVE = 0.48


class Terminal(NamedTuple):
    """`scheduled` is the MW that the record itself says are drawn there."""

    kind: str
    name: str
    bus: int
    scheduled: float = 0.0


def terminals(case: Reading) -> list[Terminal]:
    found = *_multi_terminal(case), *_induction_machines(case), *_gne(case), *_facts(case)
    return [terminal for terminal in found if terminal.bus in case.buses]


def with_held(case: Reading, network: Network, held: list[Terminal], lack: Shortfall) -> Network:
    """Of several at one bus, the last takes what the others' schedules leave."""
    is_solved = lack.is_solved({terminal.bus for terminal in held})
    how = (
        "at the injections of the stored state"
        if is_solved
        else "at their scheduled MW, if any, since the stored state is not solved"
    )
    last = {terminal.bus: terminal for terminal in held}
    sources = {unit.bus for unit in network.generators if unit.pmax > unit.pmin or unit.p}
    sources |= {bus for link in network.dc_lines if link.pmax == inf for bus in link.key[:2]}
    unfed = [set(island) for island in network.islands if sources.isdisjoint(island)]

    parts: list[Load | Generator] = []
    for terminal in held:
        kind, name, bus, mw = terminal
        drawn = complex(mw, _USUAL_REACTIVE * abs(mw)) / case.base
        island = next((island for island in unfed if bus in island), None)
        # A machine that is cut off from every source is not what feeds the loads beside it.
        if is_solved and last[bus] is terminal and not (island and kind == _MOTOR):
            drawn = -lack.at(bus)
        lack.supply(bus, -drawn)
        mva, own_id = drawn * case.base, case.own_id(kind, bus, f"{kind} {name}")
        where = f"{name} at bus {bus} draws {mva.real:.1f} MW, {mva.imag:.1f} Mvar"
        case.note(f"{kind[0].upper()}{kind[1:]}s are not modelled, and are held {how}", where)
        if island and kind == _DC:
            unfed.remove(island)
            case.note("DC lines that alone feed an island follow its demand", name)
            parts.append(
                Generator(
                    bus,
                    -inf,
                    id=own_id,
                    p=-drawn.real,
                    q=-drawn.imag,
                    origin=HELD,
                    voltage_set_point=case.buses[bus].vm or 1.0,
                )
            )
        else:
            parts.append(Load(bus, drawn.real, drawn.imag, own_id, origin=HELD))
    return network.add(*parts)


def _multi_terminal(case: Reading) -> Iterator[Terminal]:
    """The converter that holds a pole's voltage takes up the balance of the others."""
    for first, *rows in case.raw.records["multi-terminal DC"]:
        if not (mode := first.integer("MDC", 0)):
            continue
        converters = [(case.bus(row, "IB"), row) for row in rows[: first.integer("NCONV", 0)]]
        holders = {first.integer(name, 0) for name in ("VCONV", "VCONVN")}
        kv = [abs(row.number("SETVL", 0.0)) for bus, row in converters if bus in holders]
        unit = 1.0 if mode == _DC_POWER else max(kv, default=0.0) / 1e3
        others = [
            (bus, row.number("SETVL", 0.0) * unit) for bus, row in converters if bus not in holders
        ]
        rest = [
            (bus, -sum(mw for _, mw in others) / len(kv)) for bus, _ in converters if bus in holders
        ]
        for bus, mw in others + rest:
            yield Terminal(_DC, first.text("NAME"), bus, mw)


def _induction_machines(case: Reading) -> Iterator[Terminal]:
    for row in case.raw.rows("induction machine"):
        if row.is_on():
            name, mw = row.text("ID", "1"), row.number("PSET", 0.0)
            yield Terminal(_MOTOR, name, case.bus(row), mw)


def _gne(case: Reading) -> Iterator[Terminal]:
    layout = Layout.of(case.raw.text.path, "BUS")
    for first, status in case.raw.records["GNE"]:
        for field in (
            first.fields[3 : 3 + first.integer("NTERM", 1)] if status.integer("STAT", 1) else ()
        ):
            bus = case.bus(Row([field], first.line, layout), "BUS")
            yield Terminal("GNE device", first.text("NAME"), bus)


def _facts(case: Reading) -> Iterator[Terminal]:
    for row in case.raw.rows("FACTS"):
        if row.integer("MODE", 1) not in MODELLED_MODES and row.integer("J", 0):
            ends = case.bus(row), case.bus(row, "J")
            mw = row.number("PDES", 0.0)
            for bus, drawn in zip(ends, (mw, -mw), strict=True):
                if all(end in case.buses for end in ends):
                    yield Terminal("series FACTS device", row.text("NAME"), bus, drawn)
