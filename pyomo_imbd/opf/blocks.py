"""Find the OPFs in a user's model, and the network that each describes after the user's changes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, value
from pyomo.core.expr.visitor import IdentifyVariableVisitor

from pyomo_imbd.declarations.factors import factors, factors_at
from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Branch, Bus, Device, Generator, Load, Network
from pyomo_imbd.network.costs import with_first_price
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.network.switching import with_states
from pyomo_imbd.opf.devices import variable_of
from pyomo_imbd.opf.switching import switched_out


def is_opf(block: Any) -> bool:
    return hasattr(block.component("homotopy"), "network")


def opf_blocks(model: Any) -> list[Any]:
    """The model itself if it is an OPF, and otherwise its active blocks that are."""
    if is_opf(model):
        return [model]
    return [block for block in model.block_data_objects(active=True) if is_opf(block)]


def rows_of(block: Any) -> list[Any]:
    """The active objectives and constraints."""
    return list(block.component_data_objects((Objective, Constraint), active=True))


def variables_in(rows: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """Each row with each of its variables, fixed ones too."""
    visitor = IdentifyVariableVisitor(include_fixed=True, named_expression_cache={})
    for row in rows:
        for variable in visitor.walk_expression(row.expr):
            yield row, variable


def refuse_coupled_block(block: Any) -> None:
    """Refuse to solve a block alone if it has no objective, or shares variables with the rest."""
    if block.parent_block() is None:
        return
    rows = rows_of(block)
    if any(row.ctype is Objective for row in rows):
        own = set(map(id, rows))
        free = {id(variable) for _, variable in variables_in(rows) if not variable.fixed}
        others = (row for row in rows_of(block.model()) if id(row) not in own)
        shared = (pair for pair in variables_in(others) if id(pair[1]) in free)
        if (found := next(shared, None)) is None:
            return
        reason = f"shares {found[1].name} with {found[0].name}"
    else:
        reason = "has no objective of its own"
    raise InputError(
        f"{block.name} is one block of a larger model, and {reason}: solve the whole model, "
        "or get the tables of a solved block from imbd.result_of"
    )


def undeformed(m: Any) -> AbstractContextManager[None]:
    """A context in which `nu1` and `nu2` are 0. Their values are restored afterwards."""
    return factors_at((factors(m, 1), factors(m, 2)), 0.0)


def network_of(m: Any) -> Network:
    """The network with the model's present loads, limits, prices, switches and fixed devices."""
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
    return as_decided(m, network.replace(**tables), values_of)


def values_of(variables: Iterable[Any]) -> Floats:
    return np.array([variable.value or 0.0 for variable in variables], float)


def as_decided(m: Any, network: Network, read: Callable[[Any], Floats]) -> Network:
    """With the branches and units in service that `in_service`, `closed` and `committed` say.

    `read` gives the values of variables. A binary that is relaxed counts as the nearer of 0 and 1.
    """
    candidates = m.homotopy.candidates.value
    closed, committed = (
        dict(zip(keys, read(m.component(name)[key] for key in keys) > 0.5, strict=True))
        for name, keys in (("closed", candidates.closed), ("committed", candidates.committed))
    )
    closed |= {branch.key: False for branch in switched_out(m)}
    return with_states(network, closed, committed) if closed or committed else network


def _bus(m: Any, bus: Bus) -> Bus:
    limited = m.voltage_limit if m.homotopy.posing["soft"] else m.vm
    return replace(bus, **_bounds(limited[bus.number], "vmin", "vmax"))


def _bounds(limited: Any, low: str, high: str) -> dict[str, Any]:
    lower, upper = limited.lb, limited.ub
    return {low: -inf if lower is None else lower, high: inf if upper is None else upper}


def _generator(m: Any, unit: Generator, base: float) -> Generator:
    limits = _bounds(m.pg[unit.key], "pmin", "pmax") | _bounds(m.qg[unit.key], "qmin", "qmax")
    if unit.key in m.homotopy.candidates.value.committed:
        for name, bound in limits.items():
            tighter = max if name.endswith("min") else min
            limits[name] = tighter(bound, value(m.component(name)[unit.key]))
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
