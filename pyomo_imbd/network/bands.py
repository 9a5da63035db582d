"""The voltages and flows that devices are meant to keep within bands."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_imbd.network.elements import Branch, Bus
from pyomo_imbd.network.grid import Network
from pyomo_imbd.network.physics import flows
from pyomo_imbd.network.state import State
from pyomo_imbd.network.verification import Excess


class Controlled(NamedTuple):
    """A bus's voltage or a branch's flow, where `place` is the element's in its table.

    `low` is above `high` where two devices have bands for it that do not meet.
    """

    quantity: str
    element: Bus | Branch
    place: int
    low: float
    high: float


def controlled(network: Network) -> list[Controlled]:
    """Each quantity that a free device has a band for, once, with what its bands share."""
    found: dict[tuple[str, int], Controlled] = {}
    for device in network.devices:
        band = device.settings.band
        if band is None:
            continue
        element: Bus | Branch
        if band.quantity == "voltage" and band.bus in network.bus_index:
            place = network.bus_index[band.bus]
            element = network.buses[place]
        elif band.quantity != "voltage" and isinstance(device.element, Branch):
            place, element = device.index, device.element
        else:
            continue
        low, high = band.low, band.high
        if other := found.get((band.quantity, place)):
            low, high = max(low, other.low), min(high, other.high)
        found[band.quantity, place] = Controlled(band.quantity, element, place, low, high)
    return list(found.values())


def band_excesses(network: Network, state: State) -> dict[str, Excess]:
    """As `verification.excesses`, for the bands."""
    if not (bands := controlled(network)):
        return {}
    power = flows(network, state).from_end
    found = {}
    for quantity, values in (
        ("voltage", state.vm),
        ("real power", power.real),
        ("reactive power", power.imag),
    ):
        own = [band for band in bands if band.quantity == quantity]
        amounts = [max(b.low - values[b.place], values[b.place] - b.high) for b in own]
        found[f"{quantity} band"] = Excess([band.element for band in own], np.array(amounts))
    return found
