"""A short account of a network, for a terminal or a notebook."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from pyomo_imbd.common.text import Summary, counted
from pyomo_imbd.network import physics
from pyomo_imbd.network.devices import Kind, find_devices
from pyomo_imbd.network.grid import Network, State

NOUNS: dict[Kind, str] = {"tap": "tap changer", "shift": "phase shifter", "shunt": "switched shunt"}


def network_facts(network: Network) -> dict[str, Any]:
    """The object that `imbd inspect --json` prints."""
    found = list(find_devices(network.branches, network.switched_shunts))
    kinds = Counter(device.kind for device in found)
    stars = sum(bus.star for bus in network.buses)
    load = physics.demand(network, np.ones(len(network.buses))).sum() * network.base_mva
    with np.errstate(all="ignore"):
        mismatch = abs(physics.flows(network, State.stored_in(network)).mismatch)
    worst = int(mismatch.argmax())
    known = np.isfinite(mismatch[worst])
    return {
        "name": network.name,
        "format": network.source.format if network.source else None,
        "buses": len(network.buses) - stars,
        "star_points": stars,
        "generators": len(network.generators),
        "branches": len(network.branches),
        "dc_lines": len(network.dc_lines),
        "tap_changers": kinds["tap"],
        "phase_shifters": kinds["shift"],
        "switched_shunts": kinds["shunt"],
        "locked_devices": len(found) - len(network.devices),
        "islands": len(network.islands),
        "load_mw": float(load.real),
        "load_mvar": float(load.imag),
        "interval_hours": network.interval_hours,
        "stored_mismatch_mva": float(mismatch[worst] * network.base_mva) if known else None,
        "stored_mismatch_at": network.buses[worst].label,
        "notices": list(network.notices),
    }


def of_network(network: Network) -> Summary:
    facts = network_facts(network)

    def listed(*nouns: str) -> str:
        numbers = [facts[counted(0, noun)[2:].lower().replace(" ", "_")] for noun in nouns]
        return ", ".join(counted(*pair) for pair in zip(numbers, nouns, strict=True) if pair[0])

    locked = f" ({facts['locked_devices']:,} locked)" if facts["locked_devices"] else ""
    capacity = network.column("generators", "pmax").sum() * network.base_mva
    most = f"up to {capacity:,.1f} MW" if np.isfinite(capacity) else "with no upper limit"
    mismatch = facts["stored_mismatch_mva"]
    stored = "not a usable operating point"
    if mismatch is not None:
        stored = f"worst mismatch {mismatch:,.3f} MVA, at {facts['stored_mismatch_at']}"
    rows = [
        ("Grid", listed("bus", "star point", "branch", "DC line", "island")),
        ("Generation", f"{counted(facts['generators'], 'generator')}, {most}"),
        ("Load", f"{facts['load_mw']:,.1f} MW, {facts['load_mvar']:,.1f} Mvar"),
        ("Devices", listed(*NOUNS.values()) + locked or "none"),
        ("Stored state", stored),
    ]
    title = f"{network.name} ({facts['format']})" if facts["format"] else network.name
    return Summary(title, rows, network.notices)


def as_html(network: Network) -> str:
    return of_network(network).html()
