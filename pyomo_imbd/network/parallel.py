"""Like transformers in parallel, which circulate power unless they share a position."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_imbd.network.devices import Device, alike
from pyomo_imbd.network.editing import DEVICE_FIELDS
from pyomo_imbd.network.grid import Network, State, connected_components


def parallel_groups(network: Network) -> list[list[Device]]:
    """Free taps, or shifts, that face the same way between the same buses, with like settings."""
    movable = [d for d in network.devices if d.kind != "shunt" and len(d.settings.values) > 1]
    places = _places(network) if movable else {}
    between: dict[Hashable, list[list[Device]]] = defaultdict(list)
    for device in movable:
        groups = between[places[device.key[0]], places[device.key[1]]]
        if group := next((g for g in groups if _are_like_units(g[0], device)), None):
            group.append(device)
        else:
            groups.append([device])
    return [group for groups in between.values() for group in groups if len(group) > 1]


def gang_parallel(network: Network) -> Network:
    """Make each group a gang. Gangs that have a member in one group become one."""
    names = {(device.kind, device.index): device.settings.gang for device in network.devices}
    for group in parallel_groups(network):
        members = [(device.kind, device.index) for device in group]
        joined = {names[member] for member in members} - {""}
        if joined:
            members += [member for member, name in names.items() if name in joined]
        names |= dict.fromkeys(members, min(joined, default=f"with {group[0].label}"))
    branches = list(network.branches)
    for device in network.devices:
        if (name := names[device.kind, device.index]) != device.settings.gang:
            field, _ = DEVICE_FIELDS[device.kind]
            ganged: dict[str, Any] = {field: replace(device.settings, gang=name)}
            branches[device.index] = replace(branches[device.index], **ganged)
    return network.replace(branches=branches)


def split_groups(network: Network, state: State) -> list[list[Device]]:
    """The groups whose units are not on one position."""

    def share(device: Device) -> float:
        low, *_, high = device.settings.values
        return (device.settings.nearest(state.setting(device)) - low) / (high - low)

    return [g for g in parallel_groups(network) if np.ptp([share(unit) for unit in g]) > 1e-6]


def _are_like_units(one: Device, other: Device) -> bool:
    """Each position of one is within half a step of the other's, and so the best match for it."""
    if not alike(one, other):
        return False
    ours, theirs = np.array(one.settings.values), np.array(other.settings.values)
    reach = 1e-6 if one.settings.continuous else np.diff(ours).min() / 2
    return bool(abs(ours - theirs).max() < reach)


def _places(network: Network) -> dict[int, Hashable]:
    """Buses that ties join are one place, and so are star points between the same places."""
    ties = [b for b in network.branches if b.is_tie and not b.is_transformer]
    at = network.bus_index
    ends = [at[tie.from_bus] for tie in ties], [at[tie.to_bus] for tie in ties]
    sections = connected_components(len(at), *ends).tolist()
    places: dict[int, Hashable] = dict(zip(at, sections, strict=True))
    around: dict[int, set[Hashable]] = {bus.number: set() for bus in network.buses if bus.star}
    for branch in network.branches if around else ():
        for end, other in (branch.key[:2], branch.key[1::-1]):
            if end in around:
                around[end].add(places[other])
    return places | {star: frozenset(ends) for star, ends in around.items()}
