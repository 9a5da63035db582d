"""What DC lines and FACTS devices do that a RAW file does not record."""

from __future__ import annotations

from dataclasses import replace
from math import inf

from pyomo_imbd.formats.psse.balance import Shortfall
from pyomo_imbd.formats.psse.reading import Reading
from pyomo_imbd.network import DcLine, Network

_CAPACITORS = "Converters with a commutating capacitor (XCAP), which is not modelled,"
# A converter draws about half a Mvar for each MW. A mismatch of over half that has another cause.
_MOST_SAVED = 0.25


def follow_demand(case: Reading, network: Network) -> Network:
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


def with_capacitors(case: Reading, network: Network, lack: Shortfall) -> Network:
    """A commutating capacitor, XCAP, is not modelled. What it saves is in a solved state."""
    records = {first.line: ends for first, *ends in case.raw.records["two-terminal DC"]}

    def settled(link: DcLine) -> DcLine:
        ends = zip(("q_from", "q_to"), link.key[:2], records.get(link.origin, ()), strict=False)
        for name, bus, row in ends:
            if not row.number("XCAP", 0.0) or getattr(link, f"{name}_max") == inf:
                continue
            more, where = lack.at(bus).imag, f"{link.id} at bus {bus}"
            if abs(more) <= _MOST_SAVED * abs(link.p) and lack.is_solved({*link.key[:2]}):
                case.note(f"{_CAPACITORS} draw the reactive power of the stored state", where)
                lack.supply(bus, 1j * more)
                fields = name, f"{name}_min", f"{name}_max"
                link = replace(link, **dict.fromkeys(fields, getattr(link, name) + more))
            else:
                case.note(f"{_CAPACITORS} draw reactive power as if they had none", where)
        return link

    return network.replace(dc_lines=[settled(link) for link in network.dc_lines])


def infer_outputs(case: Reading, network: Network, lack: Shortfall) -> Network:
    """Give each converter the output, within its limits, that balances the stored state."""
    facts_lines = {row.line for row in case.raw.rows("FACTS")}

    def reactive(bus: int, q: float, low: float, high: float) -> float:
        output = min(max(q + lack.at(bus).imag, low), high)
        lack.supply(bus, 1j * (output - q))
        return output

    def settled(link: DcLine) -> DcLine:
        start, end, more = link.from_bus, link.to_bus, 0.0
        if link.pmax == inf:
            more = lack.at(end).real if link.q_to_max == inf else -lack.at(start).real
            lack.supply(start, -more)
            lack.supply(end, more)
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
