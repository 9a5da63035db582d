"""What DC lines and FACTS devices do that a RAW file does not record."""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np

from pyomo_imbd.formats.psse.reading import Reading
from pyomo_imbd.network import DcLine, Network, State
from pyomo_imbd.network.physics import flows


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


def infer_outputs(network: Network, facts_lines: set[int]) -> Network:
    """Give each converter the output, within its limits, that balances the stored state."""
    with np.errstate(all="ignore"):
        mismatch = np.nan_to_num(flows(network, State.stored_in(network)).mismatch)
    missing = dict(zip(network.bus_index, mismatch.tolist(), strict=True))

    def reactive(bus: int, q: float, low: float, high: float) -> float:
        output = min(max(q + missing[bus].imag, low), high)
        missing[bus] -= 1j * (output - q)
        return output

    def settled(link: DcLine) -> DcLine:
        start, end, more = link.from_bus, link.to_bus, 0.0
        if link.pmax == inf:
            more = missing[end].real if link.q_to_max == inf else -missing[start].real
            missing[start] += more
            missing[end] -= more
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
