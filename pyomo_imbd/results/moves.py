"""What to change, to get from one state of a network to another."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_imbd.network import Bank, Device, Network, State
from pyomo_imbd.results.table import Table

# In per unit or radians. Files print settings to about this, so less is no move.
_LEAST_MOVE = 1e-4
UNITS = {"tap": "p.u.", "shift": "degrees", "shunt": "Mvar"}
KINDS = {
    "real power": "real output",
    "tap": "tap changer",
    "shift": "phase shifter",
    "shunt": "switched shunt",
    "voltage": "plant voltage",
    "reactive power": "reactive output",
}


class DeviceMove(NamedTuple):
    """`steps` are a transformer's positions up, or the steps of a shunt that are switched."""

    element: str
    kind: str
    before: float
    after: float
    unit: str
    steps: int | None = None


def moves(
    network: Network, before: State, after: State | None, *, real: bool = False
) -> list[DeviceMove]:
    """By kind, and then the largest first. There are none without an `after`.

    A reference that only takes up the change in the losses has not been moved, unless `real`.
    """
    if after is None:
        return []
    found = [
        *_of_dispatch(network, before, after, real),
        *_of_devices(network, before, after),
        *_of_plants(network, before, after),
        *_of_outputs(network, before, after),
    ]
    return sorted(found, key=lambda m: (list(KINDS).index(m.kind), -abs(m.after - m.before)))


def table(found: list[DeviceMove]) -> Table:
    kinds = {"before": float, "after": float}
    columns = {
        name: np.array([getattr(move, name) for move in found], kinds.get(name, object))
        for name in DeviceMove._fields
    }
    return Table(columns, counts=("steps",))


def scales(network: Network) -> dict[str, float]:
    """For each kind of device, the factor from per unit or radians to its unit."""
    return {"tap": 1.0, "shift": math.degrees(1), "shunt": network.base_mva}


def _of_dispatch(network: Network, before: State, after: State, real: bool) -> Iterator[DeviceMove]:
    changed = np.flatnonzero(abs(after.pg - before.pg) > _LEAST_MOVE).tolist()
    if real or not {network.generators[k].bus for k in changed} <= set(network.references):
        for k in changed:
            old, new = (network.base_mva * float(state.pg[k]) for state in (before, after))
            yield DeviceMove(network.generators[k].label, "real power", old, new, "MW")


def _of_devices(network: Network, before: State, after: State) -> Iterator[DeviceMove]:
    for device in network.devices:
        old, new = before.setting(device), after.setting(device)
        steps = steps_between(device, old, new)
        if steps or abs(new - old) > _LEAST_MOVE:
            scale, unit = scales(network)[device.kind], UNITS[device.kind]
            yield DeviceMove(device.label, device.kind, scale * old, scale * new, unit, steps)


def steps_between(device: Device, old: float, new: float) -> int | None:
    settings = device.settings
    if settings.continuous or abs(settings.nearest(new) - new) > 1e-6:
        return None
    old = settings.nearest(old)
    if isinstance(settings, Bank):
        return int(abs(np.subtract(settings.steps(new), settings.steps(old))).sum())
    return settings.position(new) - settings.position(old)


def _of_plants(network: Network, before: State, after: State) -> Iterator[DeviceMove]:
    """Plants that held one bus together each hold their own, which settles their shares too."""
    plants = defaultdict(set)
    for unit in network.generators:
        if unit.voltage_set_point is not None and unit.q_per_p is None:
            is_remote = unit.regulated_bus in network.bus_index
            plants[unit.regulated_bus if is_remote else unit.bus].add(unit.bus)
    free = {unit.bus for unit in network.generators if unit.qmin < unit.qmax}
    free |= set(network.references)
    holding = {bus: held if len(at) == 1 else bus for held, at in plants.items() for bus in at}
    for bus, held in sorted(holding.items()):
        old, new = (float(state.vm[network.bus_index[held or bus]]) for state in (before, after))
        if bus in free and abs(new - old) > _LEAST_MOVE:
            remote = "" if held == bus else f", holding bus {held}"
            yield DeviceMove(f"plant at bus {bus}{remote}", "voltage", old, new, "p.u.")


def _of_outputs(network: Network, before: State, after: State) -> Iterator[DeviceMove]:
    """Of the generators that hold no voltage, and of the DC lines' converters."""
    outputs = [
        (unit.label, before.qg[k], after.qg[k])
        for k, unit in enumerate(network.generators)
        if unit.voltage_set_point is None and unit.q_per_p is None
    ]
    for k, link in enumerate(network.dc_lines):
        for bus, name in ((link.from_bus, "dc_q_from"), (link.to_bus, "dc_q_to")):
            old, new = (getattr(state, name)[k] for state in (before, after))
            outputs.append((f"{link.label}, at bus {bus}", old, new))
    base = network.base_mva
    for label, old, new in outputs:
        if abs(new - old) > _LEAST_MOVE:
            yield DeviceMove(label, "reactive power", base * float(old), base * float(new), "Mvar")
