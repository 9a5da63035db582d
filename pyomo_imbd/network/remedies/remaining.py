"""What an outage leaves, as a network of its own."""

from __future__ import annotations

from dataclasses import fields, replace
from itertools import compress
from math import inf
from operator import attrgetter
from typing import Any

import numpy as np

from pyomo_imbd.network.criteria import Criteria
from pyomo_imbd.network.editing import DEVICE_FIELDS
from pyomo_imbd.network.elements import Branch, FixedShunt, Load
from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.outages import Outage


def in_emergency(network: Network, criteria: Criteria) -> Network:
    """With the limits that hold after an outage as its only ones: no bands, and none on angles."""
    watched, others = criteria.emergency_voltages(network), Criteria().emergency_voltages(network)
    voltages = np.where(np.isfinite(watched), watched, others).T.tolist()
    buses = [
        replace(bus, vmin=low, vmax=high, emergency_vmin=None, emergency_vmax=None)
        for bus, (low, high) in zip(network.buses, voltages, strict=True)
    ]
    ratings = dict(criteria.ratings)

    def rated(branch: Branch) -> Branch:
        own = branch.rating if branch.emergency_rating is None else branch.emergency_rating
        rating = ratings.get(branch.key, own)
        limits: dict[str, Any] = {"rating": rating, "emergency_rating": None}
        for name, _ in (DEVICE_FIELDS["tap"], DEVICE_FIELDS["shift"]):
            limits[name] = (control := getattr(branch, name)) and control.with_band(None)
        return replace(branch, angle_min=-inf, angle_max=inf, **limits)

    shunts = [replace(each, bank=replace(each.bank, band=None)) for each in network.switched_shunts]
    return network.replace(
        buses=buses,
        branches=map(rated, network.branches),
        open_branches=map(rated, network.open_branches),
        switched_shunts=shunts,
    )


def left_by(outage: Outage, network: Network, scheduled: bool) -> Network:
    """`network`, which has the analysed one's elements, less what is lost or cut off.

    It stores the power flow after the automatic response. Where there is none, it has the intact
    grid's voltages, and the units have shared the lost power as if the losses stayed the same.
    """
    grid, equations = outage.grid, outage.grid.equations
    state, groups = _responded(outage), equations.regulation
    count, links = len(network.generators), len(network.dc_lines)
    targets = np.full(len(groups.bus), np.nan)
    if not scheduled:
        targets[groups.units] = groups.target[groups.group[groups.plant]]
    weights = equations.balance.allocation.weight

    def changes(table: str, k: int) -> dict[str, float]:
        if table == "dc_lines":
            ends = {
                "from_set_point": targets[count + k],
                "to_set_point": targets[count + links + k],
            }
            return {name: float(each) for name, each in ends.items() if not np.isnan(each)}
        own = {"participation": float(weights[k])}
        if not np.isnan(targets[k]):
            own |= {"voltage_set_point": float(targets[k]), "reactive_offset": groups.offset[k]}
        return own

    tables, live = tables_with(network, state), np.ones(len(network.buses), bool)
    live[equations.dead] = False
    lost = {(type(each), each.key) for each in outage.contingency.lost}

    def kept(table: str, kind: type) -> list[bool]:
        elements = getattr(network, table)
        return [live[network.bus_index[e.bus]] and (kind, e.key) not in lost for e in elements]

    sources = {
        table: [replace(each, **changes(table, k)) for k, each in enumerate(tables[table])]
        for table in ("generators", "dc_lines")
    }
    closed = live[equations.circuit.start] & equations.circuit.closed
    return network.replace(
        buses=compress(tables["buses"], live),
        branches=compress(tables["branches"], closed),
        generators=compress(sources["generators"], grid.running[:count]),
        dc_lines=compress(sources["dc_lines"], grid.running[count:]),
        loads=compress(network.loads, kept("loads", Load)),
        fixed_shunts=compress(network.fixed_shunts, kept("fixed_shunts", FixedShunt)),
        switched_shunts=compress(tables["switched_shunts"], grid.shunts),
    )


def with_state(network: Network, state: State) -> Network:
    """As `State.store_in`, and quicker where few settings differ from the network's."""
    return network.replace(**tables_with(network, state))


def tables_with(network: Network, state: State) -> dict[str, Any]:
    """Those that store this state. A network checks its keys, so making one takes time."""
    tables: dict[str, Any] = {}
    columns = {
        "buses": {"vm": state.vm, "va": state.va},
        "generators": {"p": state.pg, "q": state.qg},
        "branches": {"ratio": state.tap, "shift": state.shift},
        "switched_shunts": {"b": state.shunt},
        "dc_lines": {"p": state.dc_p, "q_from": state.dc_q_from, "q_to": state.dc_q_to},
    }
    for table, new in columns.items():
        tables[table] = elements = list(getattr(network, table))
        differs = [network.column(table, name) != values for name, values in new.items()]
        if not len(places := np.flatnonzero(np.any(differs, axis=0))):
            continue
        # By columns, which takes a third of the time of `replace`.
        old = [elements[k] for k in places]
        cells = (
            new[each.name][places].tolist() if each.name in new else map(attrgetter(each.name), old)
            for each in fields(old[0])
        )
        for k, element in zip(places.tolist(), map(type(old[0]), *cells), strict=True):
            elements[k] = element
    return tables


def _responded(outage: Outage) -> State:
    equations, groups = outage.grid.equations, outage.grid.equations.regulation
    at, allocation = equations.at, equations.balance.allocation
    if outage.ending.converged:
        x = outage.ending.x
        state = equations.state(x, groups.qmin, groups.qmax)
    else:
        x, state, island = equations.start(), equations.before, equations.balance.island
        lacking = equations.errors(x, np.zeros(len(groups.held), int))[at.va]
        of_slack = island[equations.slack_buses]
        x[at.slacks] += np.bincount(island, lacking)[of_slack] / np.bincount(of_slack)[of_slack]
    # What the units cannot give is left as a mismatch.
    power = allocation.share(x[at.slacks])[0]
    power = np.where(allocation.weight > 0, power.clip(allocation.low, allocation.high), power)
    return replace(state, pg=power[: len(state.pg)], dc_p=power[len(state.pg) :])
