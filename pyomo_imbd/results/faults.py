"""Faults that rule out any solution, and that can be seen without solving."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_imbd.network import Network
from pyomo_imbd.network.verification import TOLERANCE
from pyomo_imbd.results.solution import Finding


def obvious_faults(network: Network) -> list[Finding]:
    """Crossed limits first, then shortages, worst first."""
    found = (_crossed_limits(network), _shortages(network))
    return [finding for kind in found for finding in sorted(kind, key=lambda f: -f.amount)]


def _crossed_limits(network: Network) -> Iterator[Finding]:
    base = network.base_mva
    limits = (
        ("buses", "vmin", "vmax", "voltage", 1.0, "p.u."),
        ("generators", "pmin", "pmax", "real power", base, "MW"),
        ("generators", "qmin", "qmax", "reactive power", base, "Mvar"),
        ("branches", "angle_min", "angle_max", "angle", math.degrees(1), "degrees"),
        ("dc_lines", "pmin", "pmax", "real power", base, "MW"),
        ("dc_lines", "q_from_min", "q_from_max", "reactive power", base, "Mvar"),
        ("dc_lines", "q_to_min", "q_to_max", "reactive power", base, "Mvar"),
    )
    for table, low, high, what, scale, unit in limits:
        gaps = network.column(table, low) - network.column(table, high)
        for k in np.flatnonzero(gaps > 0):
            element = getattr(network, table)[k].label
            yield Finding(f"crossed {what} limits", element, float(scale * gaps[k]), unit)


def _shortages(network: Network) -> Iterator[Finding]:
    island_of = np.empty(len(network.buses), np.intp)
    for number, island in enumerate(network.islands):
        island_of[[network.bus_index[bus] for bus in island]] = number

    def by_island(table: str, amounts: Any, end: str = "bus") -> Any:
        return np.bincount(island_of[network.places(table, end)], amounts, len(network.islands))

    column, least = network.column, _least_load(network)
    load = np.bincount(island_of, least)
    delivered = column("dc_lines", "pmax") * (1 - column("dc_lines", "loss_share"))
    capacity = by_island("generators", column("generators", "pmax"))
    capacity = capacity + by_island(
        "dc_lines", delivered - column("dc_lines", "loss_fixed"), "to_bus"
    )
    capacity = capacity - by_island("dc_lines", column("dc_lines", "pmin"), "from_bus")
    # A negative resistance or conductance makes power, so no shortage is certain there.
    conductances = (column("branches", end, complex).real for end in ("from_shunt", "to_shunt"))
    active = np.min([column("branches", "r"), *conductances], axis=0) < 0
    makers = by_island("branches", active, "from_bus") + by_island(
        "fixed_shunts", column("fixed_shunts", "g") < 0
    )

    for number in np.flatnonzero((load - capacity > TOLERANCE) & (makers == 0)):
        places = np.flatnonzero(island_of == number)
        shortage = float(network.base_mva * (load - capacity)[number])
        if capacity[number] <= 0 and least[places].max() > 0:
            for k in places[least[places] > 0]:
                amount = float(network.base_mva * least[k])
                yield Finding("load cut off from any source", network.buses[k].label, amount, "MW")
        else:
            heaviest = network.buses[places[least[places].argmax()]].label
            yield Finding("load above capacity", f"the island of {heaviest}", shortage, "MW")


def _least_load(network: Network) -> Any:
    """The real load at each bus, at the voltage where each part of it is lowest."""
    at, least = network.places("loads"), network.column("loads", "p")
    for power, part in enumerate(("p_current", "p_admittance"), 1):
        size = network.column("loads", part)
        for side, chosen in (("vmin", size > 0), ("vmax", size < 0)):
            least[chosen] += size[chosen] * network.column("buses", side)[at[chosen]] ** power
    return np.bincount(at, least, len(network.buses))
