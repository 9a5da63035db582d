"""How far a state is from meeting every constraint of its network, and its devices' bands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.network.elements import Branch, Bus, Generator
from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.phases import limited_shifts, wrapped
from pyomo_imbd.network.physics import flows
from pyomo_imbd.network.settings import Floats

TOLERANCE = 5e-6


class Excess(NamedTuple):
    """By how much each element breaks one kind of constraint; negative where there is room."""

    elements: Sequence[Any]
    amounts: Floats


def excesses(network: Network, state: State) -> dict[str, Excess]:
    """Every constraint but the devices' settings, in per unit and radians."""
    buses, branches, units, links = (
        network.buses,
        network.branches,
        network.generators,
        network.dc_lines,
    )
    start, end = network.places("branches", "from_bus"), network.places("branches", "to_bus")
    flow = flows(network, state)

    def outside(values: Floats, table: str, low: str, high: str) -> Floats:
        return np.maximum(network.column(table, low) - values, values - network.column(table, high))

    rating = network.column("branches", "rating")
    at_from, at_to = rating * network.column("branches", "rating_factors").reshape(-1, 2).T
    by_current = network.column("branches", "current_limited", bool)
    overload = np.maximum(
        abs(flow.from_end) - at_from * np.where(by_current, state.vm[start], 1),
        abs(flow.to_end) - at_to * np.where(by_current, state.vm[end], 1),
    )
    off_curve = [
        _off_curve(unit, p, q) if unit.capability or unit.q_per_p is not None else -np.inf
        for unit, p, q in zip(units, state.pg.tolist(), state.qg.tolist(), strict=True)
    ]
    is_current = network.column("generators", "current_limited", bool)
    reactive = state.qg / np.where(is_current, state.vm[network.places("generators")], 1)
    dc = [
        outside(state.dc_p, "dc_lines", "pmin", "pmax"),
        outside(state.dc_q_from, "dc_lines", "q_from_min", "q_from_max"),
        outside(state.dc_q_to, "dc_lines", "q_to_min", "q_to_max"),
    ]
    centre = limited_shifts(network, state.shift)
    spread = centre + wrapped(state.va[start] - state.va[end] - centre)
    return {
        "real power": Excess(buses, abs(flow.mismatch.real)),
        "reactive power": Excess(buses, abs(flow.mismatch.imag)),
        "voltage": Excess(buses, outside(state.vm, "buses", "vmin", "vmax")),
        "thermal": Excess(branches, overload),
        "angle": Excess(branches, outside(spread, "branches", "angle_min", "angle_max")),
        "tie": Excess(branches, flow.tie_gap),
        "real output": Excess(units, outside(state.pg, "generators", "pmin", "pmax")),
        "reactive output": Excess(units, outside(reactive, "generators", "qmin", "qmax")),
        "capability": Excess(units, np.array(off_curve)),
        "dc line": Excess(links, np.max(dc, axis=0)),
    }


def _off_curve(unit: Generator, p: float, q: float) -> float:
    off_factor = [] if unit.q_per_p is None else [abs(q - unit.q_per_p * p)]
    return max([a * p + b * q - c for a, b, c in unit.capability] + off_factor)


def max_violation(network: Network, state: State) -> float:
    """The worst of all excesses, and infinity where the state holds a NaN."""
    worst = np.concatenate([excess.amounts for excess in excesses(network, state).values()]).max()
    return np.inf if np.isnan(worst) else max(float(worst), 0.0)


def settings_available(network: Network, state: State) -> bool:
    """Whether every free device is on one of its settings, and each gang on one position."""
    for device in network.devices:
        setting = state.setting(device)
        if not abs(device.settings.nearest(setting) - setting) <= 1e-9:
            return False
    for gang in network.gangs.values():
        shares = [
            np.interp(
                state.setting(d), d.settings.values, np.linspace(0, 1, len(d.settings.values))
            )
            for d in gang
        ]
        if np.ptp(shares) > 1e-6:
            return False
    return True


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
    """As `excesses`, for the bands."""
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
