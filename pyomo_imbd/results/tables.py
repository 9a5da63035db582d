"""A solution laid out by element, in MW, Mvar and degrees."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any

import numpy as np

from pyomo_imbd.common.steps import Step
from pyomo_imbd.network import Bank, Device, Network, State, physics
from pyomo_imbd.network.devices import find_devices
from pyomo_imbd.results import moves as moving
from pyomo_imbd.results import violations
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.results.table import Table

# An interior-point solver stops just short of a binding limit: by less than this, in per unit.
_BINDING = 1e-4
_SAME_SETTING = 1e-6


def has_moved(device: Device, state: State) -> bool:
    """A device that is held at a prior between two positions has not moved either."""
    setting = state.setting(device)
    return all(abs(setting - stay) > _SAME_SETTING for stay in (device.prior, device.home))


def _of_elements(build: Callable[[Solution, Network, State], Table]) -> Callable[[Solution], Table]:
    """Without a solution, a table keeps its columns and has no rows."""

    @wraps(build)
    def table(solution: Solution) -> Table:
        network, state = solution.network, solution.verified_state
        if state is None:
            return build(solution, network, State.stored_in(network)).rows(slice(0))
        return build(solution, network, state)

    return table


@_of_elements
def buses(solution: Solution, network: Network, state: State) -> Table:
    column, base = partial(network.column, "buses"), network.base_mva
    vmin, vmax = column("vmin"), column("vmax")
    load = physics.demand(network, state.vm) * base
    generation = np.zeros(len(load), complex)
    np.add.at(generation, network.places("generators"), (state.pg + 1j * state.qg) * base)
    prices = solution.prices
    if prices is None:
        prices = np.full(len(load), complex(np.nan, np.nan))
    columns = {
        "bus": column("number", int),
        "name": column("name", object),
        "base_kv": column("base_kv"),
        "vm": state.vm,
        "va_deg": np.degrees(state.va),
        "vmin": vmin,
        "vmax": vmax,
        "at_limit": np.minimum(state.vm - vmin, vmax - state.vm) < _BINDING,
        "load_mw": load.real,
        "load_mvar": load.imag,
        "generation_mw": generation.real,
        "generation_mvar": generation.imag,
        "price": prices.real / base,
        "reactive_price": prices.imag / base,
    }
    if solution.marginals is not None:
        columns["marginal_objective"] = solution.marginals.real / base
        columns["reactive_marginal_objective"] = solution.marginals.imag / base
    return Table(columns).rows(~column("star", bool))


@_of_elements
def generators(solution: Solution, network: Network, state: State) -> Table:
    column, base = partial(network.column, "generators"), network.base_mva
    outputs = zip(network.generators, state.pg.tolist(), state.qg.tolist(), strict=True)
    columns = {
        "bus": column("bus", int),
        "id": column("id", object),
        "p_mw": state.pg * base,
        "q_mvar": state.qg * base,
        "pmin_mw": column("pmin") * base,
        "pmax_mw": column("pmax") * base,
        "qmin_mvar": column("qmin") * base,
        "qmax_mvar": column("qmax") * base,
        "cost": np.array([unit.cost(p) + unit.reactive_cost(q) for unit, p, q in outputs], float),
    }
    return Table(columns, keys=2)


@_of_elements
def branches(solution: Solution, network: Network, state: State) -> Table:
    column, base = partial(network.column, "branches"), network.base_mva
    flow = physics.flows(network, state)
    rating, by_current = column("rating"), column("current_limited", bool)
    saved = None if solution.prices is None else solution.rating_prices

    def carried(power: physics.Complexes, end: str) -> Any:
        return abs(power) / np.where(by_current, state.vm[network.places("branches", end)], 1)

    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.c_[carried(flow.from_end, "from_bus"), carried(flow.to_end, "to_bus")]
        most = (ends / column("rating_factors").reshape(-1, 2)).max(axis=1)
        loading = np.where(np.isfinite(rating), 100 * most / rating, np.nan)
    columns = {
        **_ends(network, "branches"),
        "name": column("name", object),
        "transformer": column("is_transformer", bool),
        **_power_in(flow.from_end * base, flow.to_end * base),
        "rating_mva": rating * base,
        "loading_percent": loading,
        "at_limit": rating - most < _BINDING * np.clip(rating, 1, 100),
        "ratio": state.tap,
        "shift_deg": np.degrees(state.shift),
        "price": np.full(len(rating), np.nan) if saved is None else saved / base,
    }
    return Table(columns, keys=3)


@_of_elements
def dc_lines(solution: Solution, network: Network, state: State) -> Table:
    column, base = partial(network.column, "dc_lines"), network.base_mva
    delivered = state.dc_p * (1 - column("loss_share")) - column("loss_fixed")
    from_end, to_end = state.dc_p - 1j * state.dc_q_from, -delivered - 1j * state.dc_q_to
    links = zip(network.dc_lines, state.dc_p.tolist(), strict=True)
    columns = {
        **_ends(network, "dc_lines"),
        **_power_in(from_end * base, to_end * base),
        "cost": np.array([link.cost(p) for link, p in links], float),
    }
    return Table(columns, keys=3)


@_of_elements
def devices(solution: Solution, network: Network, state: State) -> Table:
    found = list(find_devices(network.branches, network.switched_shunts))
    scales = moving.scales(network)
    scale = np.array([scales[device.kind] for device in found])
    relaxed = state if solution.status == "relaxed" else solution.relaxed_state
    steps = [_steps(device, state.setting(device)) for device in found]
    columns = {
        "device": [device.label for device in found],
        "kind": [device.kind for device in found],
        "bus": np.array([device.key[0] for device in found], int),
        "to_bus": [None if device.kind == "shunt" else device.key[1] for device in found],
        "id": [device.key[-1] for device in found],
        "unit": [moving.UNITS[device.kind] for device in found],
        "low": scale * [device.settings.values[0] for device in found],
        "high": scale * [device.settings.values[-1] for device in found],
        "prior": scale * [device.prior for device in found],
        "relaxed": scale * [relaxed.setting(device) if relaxed else np.nan for device in found],
        "final": scale * [state.setting(device) for device in found],
        "position": [None if on is None else sum(on) for on in steps],
        "blocks": [
            " ".join(map(str, on)) if on and device.kind == "shunt" else ""
            for device, on in zip(found, steps, strict=True)
        ],
        "moved": np.array([has_moved(device, state) for device in found], bool),
        "locked": np.array([device.settings.locked for device in found], bool),
    }
    return Table(columns, counts=("to_bus", "position"))


def path(solution: Solution) -> Table:
    names = [field.name for field in dataclasses.fields(Step)]
    columns = {name: [getattr(step, name) for step in solution.path] for name in names}
    return Table({"step": np.arange(len(solution.path)), **columns})


def _ends(network: Network, table: str) -> dict[str, Any]:
    kinds = {"from_bus": int, "to_bus": int, "id": object}
    return {name: network.column(table, name, kind) for name, kind in kinds.items()}


def _power_in(from_end: Any, to_end: Any) -> dict[str, Any]:
    return {
        "p_from_mw": from_end.real,
        "q_from_mvar": from_end.imag,
        "p_to_mw": to_end.real,
        "q_to_mvar": to_end.imag,
        "loss_mw": (from_end + to_end).real,
    }


def _steps(device: Device, setting: float) -> Sequence[int] | None:
    """Steps on in each block of a shunt, or up from a transformer's lowest setting."""
    settings = device.settings
    if settings.continuous or not abs(settings.nearest(setting) - setting) <= _SAME_SETTING:
        return None
    return settings.steps(setting) if isinstance(settings, Bank) else [settings.position(setting)]


def of(solution: Solution) -> dict[str, Table]:
    """The tables that apply, by name. Without a solution, they are those that have rows."""
    common = buses, generators, branches, devices, dc_lines
    found = {table.__name__: table(solution) for table in common}
    found["violations"] = violations.table(solution)
    for part in solution.parts:
        found |= part.tables(solution)
    if not solution.is_power_flow:
        found["path"] = path(solution)
    return {name: table for name, table in found.items() if solution.verified_state or len(table)}
