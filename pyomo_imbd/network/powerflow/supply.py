"""A source for every island, as a power flow needs."""

from __future__ import annotations

from math import inf

from pyomo_imbd.network import editing
from pyomo_imbd.network.costs import Polynomial
from pyomo_imbd.network.elements import Generator
from pyomo_imbd.network.grid import Network


def energised(network: Network) -> Network:
    """An island with no source gets a slack at its reference bus. Without one, it is left out."""
    sources = {unit.bus for unit in network.generators}
    marked = [bus for bus in network.buses if bus.reference and bus.number not in sources]
    fed = sources | {bus for link in network.dc_lines for bus in link.key[:2]}
    dead: list[int] = []
    slacks, notices = [], []
    is_unpriced = network.has_stand_in_costs or not sources
    price = Polynomial((0.0, network.base_mva) if is_unpriced else ())
    for island in map(set, network.islands):
        bare = next((bus for bus in marked if bus.number in island), None)
        if plants := island & sources:
            if not any(network.buses[network.bus_index[bus]].reference for bus in plants):
                unmarked = f"The island of bus {min(island)} has no reference bus"
                lack = f"Reference {bare.label} has no generator" if bare else unmarked
                notices.append(f"{lack}; the largest plant is the slack.")
        elif bare and island.isdisjoint(fed):
            held = bare.vm or 1.0
            slacks.append(Generator(bare.number, -inf, inf, cost=price, voltage_set_point=held))
            notices.append(f"Reference {bare.label} has no generator, so it is given one as slack.")
        elif island.isdisjoint(fed):
            dead += island
    if dead and len(dead) < len(network.buses):
        gone = set(dead)
        load = network.base_mva * sum(
            each.p + each.p_current + each.p_admittance
            for each in network.loads
            if each.bus in gone
        )
        notices.append(
            f"Buses that no generator feeds, left out with {load:,.1f} MW of load: "
            f"{len(dead):,}, such as bus {min(dead)}."
        )
        network = network.remove(*(network.buses[network.bus_index[bus]] for bus in dead))
    if not notices:
        return network
    return editing.with_notices(network, notices, generators=[*network.generators, *slacks])
