"""What an operator may move, and the actions that say how far."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.network.devices import Device
from pyomo_imbd.network.grid import Network
from pyomo_imbd.network.powerflow.balance import UNLIMITED
from pyomo_imbd.network.powerflow.regulation import Regulation

KINDS = "switch", "tap", "shift", "shunt", "voltage", "redispatch", "shed"
# No set point moves further than this, in per unit, even at a bus without limits.
VOLTAGE_SPAN = 0.1


@dataclass(frozen=True)
class Action:
    """`before` and `after` are in `unit`. A closed switch is 1, and a load is what it draws.

    `setting` is the control's own value, in per unit or radians. A unit that responds by itself
    ends a little off it, since it takes its share of the change in the losses.
    """

    kind: str
    element: str
    before: float
    after: float
    unit: str
    setting: float


class Layout(NamedTuple):
    """Where each kind of parameter of a power flow is in one vector. A `load` is its real power."""

    tap: slice
    shift: slice
    closed: slice
    shunt: slice
    target: slice
    output: slice
    load: slice

    @staticmethod
    def of(network: Network, groups: Regulation) -> Layout:
        tables: Any = network.switched_shunts, groups.held, network.generators, network.loads
        ends = np.cumsum([0, *[len(network.branches)] * 3, *map(len, tables)]).tolist()
        return Layout(*(slice(*pair) for pair in pairwise(ends)))


class Lever(NamedTuple):
    """One thing to decide: the parameters at `places` of the `Layout`, which move together.

    Its value is that of the first, from `low` to `high`. A gang has several `devices`.
    """

    kind: str
    places: tuple[int, ...]
    labels: tuple[str, ...]
    low: float
    high: float
    devices: tuple[Device, ...] = ()

    @property
    def positions(self) -> tuple[float, ...]:
        """The values that it can take, or none where it is continuous."""
        if self.kind == "switch":
            return 0.0, 1.0
        is_discrete = self.devices and not self.devices[0].settings.continuous
        return self.devices[0].settings.values if is_discrete else ()

    def nearest(self, value: float) -> float:
        return min(self.positions, key=lambda position: abs(position - value))

    def parameters(self, value: float) -> list[float]:
        ranges = [device.settings.values for device in self.devices]
        return [value, *(float(np.interp(value, ranges[0], own)) for own in ranges[1:])]


def unit_of(kind: str, base_mva: float) -> tuple[str, float]:
    """With the factor from per unit or radians."""
    named = {"switch": ("closed", 1.0), "shift": ("degrees", math.degrees(1))}
    named |= {"tap": ("p.u.", 1.0), "voltage": ("p.u.", 1.0), "shunt": ("Mvar", base_mva)}
    return named.get(kind, ("MW", base_mva))


def ramp_reach(network: Network, ramp: float | None) -> Any:
    """How far each unit may be sent, were it without limits."""
    low, high = (network.column("generators", name) for name in ("pmin", "pmax"))
    largest = np.where(high > 0, high, -low).clip(0, UNLIMITED)
    return np.full(len(low), np.inf) if ramp is None else ramp * largest


def ramp_windows(network: Network, ramp: float | None) -> tuple[Any, Any]:
    p, reach = network.column("generators", "p"), ramp_reach(network, ramp)
    return p - reach, p + reach


def levers_of(
    network: Network, groups: Regulation, ramp: float | None, switchable: Collection[Any]
) -> list[Lever]:
    at = Layout.of(network, groups)
    switches = [
        Lever("switch", (at.closed.start + k,), (branch.label,), 0.0, 1.0)
        for k, branch in enumerate(network.branches if switchable else ())
        if branch.key in switchable
    ]
    return [
        *switches,
        *_of_devices(network, at),
        *_of_plants(network, groups, at),
        *_of_power(network, ramp, at),
    ]


def drawn(network: Network) -> Any:
    """Each load's real power at the stored voltages."""
    vm = network.column("buses", "vm")[network.places("loads")]
    p, current, admittance = (
        network.column("loads", f"p{n}") for n in ("", "_current", "_admittance")
    )
    return p + vm * (current + vm * admittance)


def _of_devices(network: Network, at: Layout) -> Iterator[Lever]:
    alone = [[device] for device in network.devices if not device.settings.gang]
    for gang in (*alone, *network.gangs.values()):
        kind, values = gang[0].kind, gang[0].settings.values
        places = tuple(getattr(at, kind).start + device.index for device in gang)
        if values[0] < values[-1]:
            labels = tuple(device.label for device in gang)
            yield Lever(kind, places, labels, values[0], values[-1], tuple(gang))


def _of_plants(network: Network, groups: Regulation, at: Layout) -> Iterator[Lever]:
    plants: dict[int, list[int]] = {}
    for group, bus in zip(groups.group.tolist(), groups.plant_bus.tolist(), strict=True):
        plants.setdefault(group, []).append(network.buses[bus].number)
    for group in np.flatnonzero(groups.low < groups.high).tolist():
        held, buses = network.buses[groups.held[group]], plants[group]
        label = f"plant at bus {buses[0]}"
        if len(buses) > 1:
            label = f"plants at buses {', '.join(map(str, buses))}"
        label += "" if buses == [held.number] else f", holding bus {held.number}"
        low, high = max(held.vmin, held.vm - VOLTAGE_SPAN), min(held.vmax, held.vm + VOLTAGE_SPAN)
        yield Lever("voltage", (at.target.start + group,), (label,), min(low, high), high)


def _of_power(network: Network, ramp: float | None, at: Layout) -> Iterator[Lever]:
    """A unit with no limit is given the whole demand as its range."""
    loads = drawn(network)
    whole = float(abs(loads).sum() + abs(network.column("generators", "p")).sum())
    windows = zip(network.generators, *ramp_windows(network, ramp), strict=True)
    for k, (unit, least, most) in enumerate(windows, at.output.start):
        low, high = max(unit.pmin, least, unit.p - whole), min(unit.pmax, most, unit.p + whole)
        if unit.is_load:
            low, high = unit.p, unit.pmax
        low, high = min(low, unit.p), max(high, unit.p)
        if low < high:
            yield Lever("shed" if unit.is_load else "redispatch", (k,), (unit.label,), low, high)
    for k in np.flatnonzero(loads > 0).tolist():
        yield Lever("shed", (at.load.start + k,), (network.loads[k].label,), 0.0, float(loads[k]))
