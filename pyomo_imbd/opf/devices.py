"""Tap changers, phase shifters and switched shunts."""

from __future__ import annotations

from typing import Any, NamedTuple

from pyomo.core import ConstraintList, Expression, Reference, Set, Var

from pyomo_imbd.declarations.roles import NeverElastic, Setting, declare
from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Device, Network
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.opf.deformation import Deformation

# The setting at which a tap or shunt has no effect, and the length of each kind's key.
_TRIVIAL = {"tap": 1.0, "shunt": 0.0}
_KEY_LENGTH = {"tap": 3, "shift": 3, "shunt": 2}


class SettingExpressions(NamedTuple):
    """What each free device puts into the equations, by its key."""

    tap: dict[Any, Any]
    shift: dict[Any, Any]
    shunt: dict[Any, Any]


def variable_of(m: Any, device: Device) -> Any:
    return m.component(device.kind)[device.key]


def variable_setting(m: Any, network: Network, fixed: bool, shared_with: Any) -> None:
    if shared_with is not None:
        _share(m, network, shared_with)
        return
    for kind, length in _KEY_LENGTH.items():
        keys = [device.key for device in network.devices if device.kind == kind]
        m.add_component(kind, Var(Set(initialize=keys, dimen=length)))
    for device in network.devices:
        variable, settings = variable_of(m, device), device.settings
        values = settings.values
        if not settings.continuous and device.kind == "shunt":
            values = tuple(sorted({*values, device.home}))  # a large bank offers only a sample
        variable.value, variable.bounds = device.home, (values[0], values[-1])
        declare(variable, Setting(values, device.prior, settings.continuous))
        if fixed:
            variable.fix(device.prior, skip_validation=True)
    if not fixed:
        _constraint_gang(m, network)


def expression_setting(
    m: Any, network: Network, nu: Deformation, fixed: bool, idle: Floats
) -> SettingExpressions:
    """The paper's split of each setting into a base, which `nu1` moves, and an adjustment."""
    h = m.homotopy
    h.devices = Set(initialize=[(d.kind, *d.key) for d in network.devices], dimen=None)
    h.base, h.adjustment = Expression(h.devices), Expression(h.devices)
    settings = SettingExpressions({}, {}, {})
    for device, index in zip(network.devices, h.devices, strict=True):
        prior = device.prior if fixed else device.home
        fade = nu.flattened if fixed and device.kind != "shunt" else nu.toward
        trivial = float(idle[device.index]) if device.kind == "shift" else _TRIVIAL[device.kind]
        h.base[index] = fade(trivial, prior)
        h.adjustment[index] = variable_of(m, device) - prior
        getattr(settings, device.kind)[device.key] = h.base[index] + h.adjustment[index]
    return settings


def _constraint_gang(m: Any, network: Network) -> None:
    m.gang = ConstraintList()
    declare(m.gang, NeverElastic())
    for leader, *followers in network.gangs.values():
        for follower in followers if len(leader.settings.values) > 1 else ():
            m.gang.add(_share_of_range(m, follower) == _share_of_range(m, leader))


def _share_of_range(m: Any, device: Device) -> Any:
    values = device.settings.values
    return (variable_of(m, device) - values[0]) / (values[-1] - values[0])


def _share(m: Any, network: Network, other: Any) -> None:
    for device in network.devices:
        if other.component(device.kind) is None or device.key not in other.component(device.kind):
            raise InputError(f"cannot share {device.label}: {other.name} does not have it")
    for kind in _KEY_LENGTH:
        m.add_component(kind, Reference(other.component(kind)))
