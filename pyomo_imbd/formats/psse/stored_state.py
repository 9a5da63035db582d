"""Converter outputs and unmodelled devices, inferred from the mismatch of the stored state.

A RAW file does not record what these draw, but a solved case balances only with it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from pyomo_imbd.formats.psse.case import RawCase
from pyomo_imbd.formats.psse.converters import MODELLED_MODES
from pyomo_imbd.formats.psse.records import DataLine, Layout
from pyomo_imbd.network import DcLine, Generator, Load, Network, State
from pyomo_imbd.network.grid import connected_components
from pyomo_imbd.network.physics import demand, flows

# A solved bus misses a thousandth of its power or less, and one at a flat start all of it.
_UNSOLVED = 0.05

_CAPACITORS = "Converters with a commutating capacitor (XCAP), which is not modelled,"
# A converter draws about half a Mvar for each MW. A mismatch of over half that has another cause.
_MOST_SAVED = 0.25

# The origin of an element that stands in for a record, which is then written back as it was.
HELD = "held"

_DC, _MOTOR = "multi-terminal DC line", "induction machine"
_DC_POWER = 1
# Mvar for each MW, where the state does not tell: a power factor of 0.9, usual for both
# line-commutated converters and induction machines.
_USUAL_REACTIVE = 0.48


class StoredMismatch:
    """The power that each bus lacks in the stored state. Tied buses count as one."""

    def __init__(self, network: Network) -> None:

        state, size = State.stored_in(network), len(network.buses)
        with np.errstate(all="ignore"):
            mismatch = np.nan_to_num(flows(network, state).mismatch, posinf=0, neginf=0)
            power = abs(demand(network, state.vm))
        np.add.at(power, network.places("generators"), abs(state.pg))
        self._is_flat = not np.ptp(state.va)
        tie = network.column("branches", "is_tie", bool)
        ends = (network.places("branches", end)[tie] for end in ("from_bus", "to_bus"))
        groups = connected_components(size, *ends)
        self._group = dict(zip(network.bus_index, groups.tolist(), strict=True))
        self._missing = np.zeros(size, complex)
        np.add.at(self._missing, groups, mismatch)
        self._power = np.bincount(groups, power, size)

    def at(self, bus: int) -> complex:
        return complex(self._missing[self._group[bus]])

    def supply(self, bus: int, power: complex) -> None:
        self._missing[self._group[bus]] -= power

    def is_solved(self, but_for: set[int]) -> bool:
        """Whether most other buses balance, so that the mismatch at these is due to devices."""
        judged = self._power > 0
        judged[[self._group[bus] for bus in but_for]] = False
        balanced = abs(self._missing[judged]) <= _UNSOLVED * self._power[judged]
        return bool(2 * balanced.sum() >= len(balanced)) if len(balanced) else not self._is_flat


def follow_demand(case: RawCase, network: Network) -> Network:
    """A link to an island with no generation carries what the island needs, not its schedule."""
    sources = {unit.bus for unit in network.generators if unit.pmax > unit.pmin or unit.p}
    unfed = {bus for island in network.islands if sources.isdisjoint(island) for bus in island}

    def freed(link: DcLine) -> DcLine:
        if link.to_bus in unfed:
            link = replace(link, pmin=-inf, pmax=inf, q_to_min=-inf, q_to_max=inf)
        elif link.from_bus in unfed:
            link = replace(link, pmin=-inf, pmax=inf, q_from_min=-inf, q_from_max=inf)
        if link.pmax == inf:
            case.note("DC lines that alone feed an island follow its demand", link.id)
        return link

    return network.replace(dc_lines=[freed(link) for link in network.dc_lines])


def with_capacitors(case: RawCase, network: Network, mismatch: StoredMismatch) -> Network:
    """A commutating capacitor, XCAP, is not modelled: its Mvar come from the stored mismatch."""
    records = {first.line: ends for first, *ends in case.raw.records["two-terminal DC"]}

    def settled(link: DcLine) -> DcLine:
        ends = zip(("q_from", "q_to"), link.key[:2], records.get(link.origin, ()), strict=False)
        for name, bus, row in ends:
            if not row.number("XCAP", 0.0) or getattr(link, f"{name}_max") == inf:
                continue
            more, where = mismatch.at(bus).imag, f"{link.id} at bus {bus}"
            if abs(more) <= _MOST_SAVED * abs(link.p) and mismatch.is_solved({*link.key[:2]}):
                case.note(f"{_CAPACITORS} draw the reactive power of the stored state", where)
                mismatch.supply(bus, 1j * more)
                fields = name, f"{name}_min", f"{name}_max"
                link = replace(link, **dict.fromkeys(fields, getattr(link, name) + more))
            else:
                case.note(f"{_CAPACITORS} draw reactive power as if they had none", where)
        return link

    return network.replace(dc_lines=[settled(link) for link in network.dc_lines])


def infer_outputs(case: RawCase, network: Network, mismatch: StoredMismatch) -> Network:
    """Give each converter the output, within its limits, that balances the stored state."""
    facts_lines = {row.line for row in case.raw.rows("FACTS")}

    def reactive(bus: int, q: float, low: float, high: float) -> float:
        output = min(max(q + mismatch.at(bus).imag, low), high)
        mismatch.supply(bus, 1j * (output - q))
        return output

    def settled(link: DcLine) -> DcLine:
        start, end, more = link.from_bus, link.to_bus, 0.0
        if link.pmax == inf:
            more = mismatch.at(end).real if link.q_to_max == inf else -mismatch.at(start).real
            mismatch.supply(start, -more)
            mismatch.supply(end, more)
        return replace(
            link,
            p=link.p + more,
            q_from=reactive(start, link.q_from, link.q_from_min, link.q_from_max),
            q_to=reactive(end, link.q_to, link.q_to_min, link.q_to_max),
        )

    return network.replace(
        dc_lines=[settled(link) for link in network.dc_lines],
        generators=[
            replace(unit, q=reactive(unit.bus, unit.q, unit.qmin, unit.qmax))
            if unit.origin in facts_lines
            else unit
            for unit in network.generators
        ],
    )


class Terminal(NamedTuple):
    """`scheduled` is the MW that the record itself says are drawn there."""

    kind: str
    name: str
    bus: int
    scheduled: float = 0.0


def terminals(case: RawCase) -> list[Terminal]:
    found = *_multi_terminal(case), *_induction_machines(case), *_gne(case), *_facts(case)
    return [terminal for terminal in found if terminal.bus in case.buses]


def with_held(
    case: RawCase, network: Network, held: list[Terminal], mismatch: StoredMismatch
) -> Network:
    """Devices that are not modelled become loads, at what they draw in the stored state.

    Of several at one bus, the last takes the mismatch that the others' schedules leave.
    """
    is_solved = mismatch.is_solved({terminal.bus for terminal in held})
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
            drawn = -mismatch.at(bus)
        mismatch.supply(bus, -drawn)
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


def _multi_terminal(case: RawCase) -> Iterator[Terminal]:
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


def _induction_machines(case: RawCase) -> Iterator[Terminal]:
    for row in case.raw.rows("induction machine"):
        if row.is_on():
            name, mw = row.text("ID", "1"), row.number("PSET", 0.0)
            yield Terminal(_MOTOR, name, case.bus(row), mw)


def _gne(case: RawCase) -> Iterator[Terminal]:
    layout = Layout.of(case.raw.text.path, "BUS")
    for first, status in case.raw.records["GNE"]:
        for field in (
            first.fields[3 : 3 + first.integer("NTERM", 1)] if status.integer("STAT", 1) else ()
        ):
            bus = case.bus(DataLine([field], first.line, layout), "BUS")
            yield Terminal("GNE device", first.text("NAME"), bus)


def _facts(case: RawCase) -> Iterator[Terminal]:
    for row in case.raw.rows("FACTS"):
        if row.integer("MODE", 1) not in MODELLED_MODES and row.integer("J", 0):
            ends = case.bus(row), case.bus(row, "J")
            mw = row.number("PDES", 0.0)
            for bus, drawn in zip(ends, (mw, -mw), strict=True):
                if all(end in case.buses for end in ends):
                    yield Terminal("series FACTS device", row.text("NAME"), bus, drawn)
