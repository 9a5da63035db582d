"""One view of everything that has a setting."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pyomo_imbd.errors import InputError
from pyomo_imbd.network.elements import Branch, SwitchedShunt
from pyomo_imbd.network.settings import Bank, Control

Kind = Literal["tap", "shift", "shunt"]
_NOUNS = {"tap": "tap changer", "shift": "phase shifter"}

_SAME_SETTING = 1e-9


@dataclass(frozen=True)
class Device:
    """A tap changer, phase shifter or switched shunt, with the setting it has now, its `prior`.

    `index` is its element's place in `Network.branches` or `Network.switched_shunts`.
    """

    kind: Kind
    index: int
    element: Branch | SwitchedShunt
    settings: Control | Bank
    prior: float

    @property
    def key(self) -> tuple[Any, ...]:
        return self.element.key

    @property
    def label(self) -> str:
        label = self.element.label
        return label if self.kind == "shunt" else label.replace("transformer", _NOUNS[self.kind])

    @cached_property
    def home(self) -> float:
        """The available setting nearest to the prior."""
        return self.settings.nearest(self.prior)

    @property
    def neutral(self) -> float:
        """The setting to assume with no prior: a transformer's median, a shunt's off."""
        values = self.settings.values
        if self.kind == "shunt":
            return 0.0
        middle = values[(len(values) - 1) // 2]
        return (values[0] + values[-1]) / 2 if self.settings.continuous else middle


def find_devices(branches: Iterable[Branch], shunts: Iterable[SwitchedShunt]) -> Iterator[Device]:
    """Every device, locked or not."""
    for index, branch in enumerate(branches):
        if branch.tap_changer is not None:
            yield Device("tap", index, branch, branch.tap_changer, branch.ratio)
        if branch.phase_shifter is not None:
            yield Device("shift", index, branch, branch.phase_shifter, branch.shift)
    for index, shunt in enumerate(shunts):
        yield Device("shunt", index, shunt, shunt.bank, shunt.b)


def find_gangs(devices: Iterable[Device]) -> dict[str, list[Device]]:
    """Devices that share one position, by the name of their gang."""
    gangs: dict[str, list[Device]] = {}
    for device in devices:
        if device.settings.gang:
            gangs.setdefault(device.settings.gang, []).append(device)
    for name, (leader, *followers) in gangs.items():
        for follower in followers:
            if not alike(leader, follower):
                raise InputError(
                    f"gang {name}: {follower.label} cannot share a position with {leader.label}, "
                    "because they differ in kind, or in the number or spacing of their positions"
                )
    return gangs


def alike(one: Device, other: Device) -> bool:
    a, b = (np.array(d.settings.values) - d.settings.values[0] for d in (one, other))
    same_kind = (one.kind, one.settings.continuous) == (other.kind, other.settings.continuous)
    return same_kind and len(a) == len(b) and np.allclose(a * b[-1], b * a[-1], rtol=0, atol=1e-11)


def operations(device: Device, settings: Sequence[float]) -> NDArray[np.intp]:
    """How often a device operates in each period, over a sequence of its settings.

    A transformer counts its steps; a shunt or a continuous device counts 1 for any change.
    The first period counts from the available setting that is nearest to the case's own.
    """
    path = np.array([device.home, *settings])
    if device.kind == "shunt" or device.settings.continuous:
        return (abs(np.diff(path)) > _SAME_SETTING).astype(np.intp)
    values = device.settings.values
    return abs(np.diff(np.interp(path, values, range(len(values))).round())).astype(np.intp)
