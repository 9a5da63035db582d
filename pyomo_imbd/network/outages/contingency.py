"""What is lost together."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

from pyomo_imbd.network.elements import Element
from pyomo_imbd.network.grid import Network


class Contingency(NamedTuple):
    """Elements are known by their kind and key, so a list also fits an edited copy of its network.

    A bus takes with it all that touches it.
    """

    label: str
    elements: tuple[Element, ...]


def every_single_outage(network: Network) -> list[Contingency]:
    """Each branch, DC line and generator. A three-winding transformer goes as a whole."""
    stars = {bus.number: bus for bus in network.buses if bus.star}
    windings = defaultdict(list)
    single: list[Element] = []
    for branch in network.branches:
        if star := stars.get(branch.to_bus) or stars.get(branch.from_bus):
            windings[f"transformer {star.name or star.number}", star.number].append(branch)
        else:
            single.append(branch)
    # A unit at a fixed power factor is a load that may be shed.
    single += [*network.dc_lines, *(unit for unit in network.generators if unit.q_per_p is None)]
    return [
        *(Contingency(element.label, (element,)) for element in single),
        *(Contingency(label, tuple(legs)) for (label, _), legs in windings.items()),
    ]
