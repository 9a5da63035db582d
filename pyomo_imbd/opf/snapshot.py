"""The network that a model describes, after its user has changed it."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import replace
from math import inf
from typing import Any

from pyomo.core import value

from pyomo_imbd.network import Branch, Bus, Device, Generator, Load, Network, State
from pyomo_imbd.network.costs import with_first_price
from pyomo_imbd.opf.devices import variable_of
from pyomo_imbd.opf.switching import switched_out
from pyomo_imbd.subproblems.factors import factors, factors_at


def undeformed(m: Any) -> AbstractContextManager[None]:
    """With `nu1` and `nu2` at 0. Afterwards they are as the user left them."""
    return factors_at((factors(m, 1), factors(m, 2)), 0.0)


def network_of(m: Any) -> Network:
    """With the model's loads, injections, limits, prices and switches, and fixed devices locked."""
    network: Network = m.homotopy.network.value
    tables: dict[str, list[Any]] = {
        "buses": [_bus(m, bus) for bus in network.buses],
        "generators": [_generator(m, unit, network.base_mva) for unit in network.generators],
        "branches": [_branch(m, branch) for branch in network.branches],
        "switched_shunts": list(network.switched_shunts),
        "loads": [*network.loads, *_extra_loads(m, network)],
    }
    for device in network.devices:
        if (variable := variable_of(m, device)).fixed and variable.value is not None:
            table = tables["switched_shunts" if device.kind == "shunt" else "branches"]
            table[device.index] = _locked(table[device.index], device, variable.value)
    opened = {branch.key for branch in switched_out(m)}
    tables["branches"] = [branch for branch in tables["branches"] if branch.key not in opened]
    return network.replace(**tables)


def carried_over(state: State, source: Network, target: Network) -> State:
    """`state` for each element that both networks have, and `target`'s own for the others."""
    stored = State.stored_in(target)
    for name, table in State.tables().items():
        places = {element.key: k for k, element in enumerate(getattr(source, table))}
        for k, element in enumerate(getattr(target, table)):
            if element.key in places:
                getattr(stored, name)[k] = getattr(state, name)[places[element.key]]
    return stored


def _bus(m: Any, bus: Bus) -> Bus:
    limited = m.voltage_limit if m.homotopy.posing["soft"] else m.vm
    return replace(bus, **_bounds(limited[bus.number], "vmin", "vmax"))


def _bounds(limited: Any, low: str, high: str) -> dict[str, Any]:
    lower, upper = limited.lb, limited.ub
    return {low: -inf if lower is None else lower, high: inf if upper is None else upper}


def _generator(m: Any, unit: Generator, base: float) -> Generator:
    limits = _bounds(m.pg[unit.key], "pmin", "pmax") | _bounds(m.qg[unit.key], "qmin", "qmax")
    return replace(
        unit, cost=with_first_price(unit.cost, base * value(m.price[unit.key])), **limits
    )


def _branch(m: Any, branch: Branch) -> Branch:
    def holds(limits: Any) -> bool:
        return branch.key in limits and limits[branch.key].active

    rated = holds(m.thermal_from) and holds(m.thermal_to)
    branch = replace(branch, rating=value(m.rating[branch.key]) if rated else inf)
    return branch if holds(m.angle_limit) else replace(branch, angle_min=-inf, angle_max=inf)


def _extra_loads(m: Any, network: Network) -> list[Load]:
    extra = {
        bus: complex(_drawn(m.pd[bus], m.p_injection[bus]), _drawn(m.qd[bus], m.q_injection[bus]))
        for bus in m.buses
    }
    for load in network.loads:
        extra[load.bus] -= complex(load.p, load.q)
    return [Load(bus, s.real, s.imag, "(model)") for bus, s in extra.items() if abs(s) > 1e-12]


def _drawn(load: Any, injection: Any) -> float:
    """Before a solution is found, an injection's variables may have no values."""
    return float(value(load) - (value(injection, exception=False) or 0.0))


def _locked(element: Any, device: Device, setting: float) -> Any:
    control, field = {
        "tap": ("tap_changer", "ratio"),
        "shift": ("phase_shifter", "shift"),
        "shunt": ("bank", "b"),
    }[device.kind]
    return replace(element, **{control: replace(device.settings, locked=True), field: setting})
