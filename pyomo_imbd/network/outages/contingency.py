"""A set of elements that are lost together, and the grid that remains without them."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.network import elements as kinds
from pyomo_imbd.network.elements import Element
from pyomo_imbd.network.grid import TABLES, Network
from pyomo_imbd.network.powerflow.circuit import Circuit, Mask, Places
from pyomo_imbd.network.powerflow.equations import Equations


class Contingency(NamedTuple):
    """Elements are known by their kind and key, so a list also fits an edited copy of its network.

    A bus takes with it all that touches it.
    """

    label: str
    elements: tuple[Element, ...]


def every_single_outage(network: Network) -> list[Contingency]:
    """Each branch, DC line and generator. A three-winding transformer goes as a whole."""
    stars = {bus.number: bus for bus in network.buses if bus.star}
    windings = defaultdict(list)
    single: list[Element] = []
    for branch in network.branches:
        if star := stars.get(branch.to_bus) or stars.get(branch.from_bus):
            windings[f"transformer {star.name or star.number}", star.number].append(branch)
        else:
            single.append(branch)
    # A unit at a fixed power factor is a load that may be shed.
    single += [*network.dc_lines, *(unit for unit in network.generators if unit.q_per_p is None)]
    return [
        *(Contingency(element.label, (element,)) for element in single),
        *(Contingency(label, tuple(legs)) for (label, _), legs in windings.items()),
    ]


class RemainingGrid(NamedTuple):
    """`running` covers the generators and then the DC lines; `shunts` the switched shunts.

    `cut_off` are the buses that went dead without being named, star points aside. `load_lost` and
    `generation_lost` are the real power of all that went out, named or cut off.
    """

    equations: Equations
    running: Mask
    shunts: Mask
    cut_off: Places
    load_lost: float
    generation_lost: float


class Topology:
    """Where an outage splits an island, the largest part with a source and load stays energised."""

    def __init__(self, network: Network, circuit: Circuit) -> None:
        self.network = network
        self._place = {
            (type(element), element.key): k
            for table in TABLES
            for k, element in enumerate(getattr(network, table))
        }
        self._unit_bus, self._shunt_bus = network.places("generators"), circuit.shunt_bus
        self._link_ends = [network.places("dc_lines", end) for end in ("from_bus", "to_bus")]
        self._is_star = network.column("buses", "star", bool)

    def places(self, contingency: Contingency) -> dict[type, list[int]]:
        """Where the elements of each kind are in their table."""
        places = defaultdict(list)
        for kind, key in {(type(each), each.key): each for each in contingency.elements}:
            if (kind, key) not in self._place:
                cause = f"the network has no {kind.__name__} {key}"
                raise InputError(f"contingency {contingency.label}: {cause}")
            places[kind].append(self._place[kind, key])
        return places

    def opened(self, circuit: Circuit, out: dict[type, list[int]]) -> Places:
        branches = np.array(out[kinds.Branch], np.intp)
        if not (buses := out[kinds.Bus]):
            return branches
        touching = np.isin(circuit.start, buses) | np.isin(circuit.end, buses)
        return np.union1d(branches, np.flatnonzero(touching))

    def without(self, intact: Equations, out: dict[type, list[int]]) -> RemainingGrid:
        before = intact.before
        opened = self.opened(intact.circuit, out)
        circuit = intact.circuit.without(opened, *self._at_buses(intact, out))
        units = len(before.pg)
        running = np.ones(units + len(before.dc_p), bool)
        running[out[kinds.Generator]] = running[units:][out[kinds.DcLine]] = False

        balance, slack_buses, live = intact.balance, intact.slack_buses, np.ones(circuit.size, bool)
        live[out[kinds.Bus]] = False
        if len(opened):
            sources = balance.bus[running & (balance.allocation.weight > 0) & live[balance.bus]]
            live &= self._main_parts(intact, circuit, sources)
        if not (live.all() and running.all()):
            start, end = self._link_ends
            for _ in range(len(start) + 1):  # An island that dies may take a DC line with it.
                running &= np.r_[live[self._unit_bus], live[start] & live[end]]
                fed = np.zeros(len(slack_buses), bool)
                fed[balance.allocation.group[running & (balance.allocation.weight > 0)]] = True
                if fed.all():
                    break
                live &= np.isin(balance.island, balance.island[slack_buses[fed]])
            running[:units] &= live[self._unit_bus]
            regulation = intact.regulation.without(np.r_[running, running[units:]], live)
            intact = replace(intact, balance=balance.without(running), regulation=regulation)
            slack_buses = slack_buses.copy()
            for group in np.flatnonzero(fed & ~live[slack_buses]):
                slack_buses[group] = (
                    live & (balance.island == balance.island[slack_buses[group]])
                ).argmax()

        shunts = live[self._shunt_bus]
        shunts[out[kinds.SwitchedShunt]] = False
        dead = np.flatnonzero(~live)
        load_lost = 0.0
        if len(dead) or out[kinds.Load]:
            lost = (intact.circuit.load - circuit.load * live).real
            load_lost = float((lost[0] + before.vm * (lost[1] + before.vm * lost[2])).sum())
        live[out[kinds.Bus]] = True
        return RemainingGrid(
            replace(intact, circuit=circuit, slack_buses=slack_buses, dead=dead),
            running,
            shunts,
            np.flatnonzero(~live & ~self._is_star),
            load_lost,
            float(before.pg[~running[:units]].sum()),
        )

    def _at_buses(self, intact: Equations, out: dict[type, list[int]]) -> tuple[Any, Any]:
        """The load and the shunt admittance that each bus loses."""
        if not (out[kinds.Load] or out[kinds.FixedShunt] or out[kinds.SwitchedShunt]):
            return 0.0, 0.0
        network, at = self.network, self.network.bus_index
        load, grounded = np.zeros_like(intact.circuit.load), np.zeros(len(at), complex)
        for each in map(network.loads.__getitem__, out[kinds.Load]):
            load[:, at[each.bus]] += [
                complex(each.p, each.q),
                complex(each.p_current, each.q_current),
                complex(each.p_admittance, each.q_admittance),
            ]
        for shunt in map(network.fixed_shunts.__getitem__, out[kinds.FixedShunt]):
            grounded[at[shunt.bus]] += complex(shunt.g, shunt.b)
        for k in out[kinds.SwitchedShunt]:
            per_b = network.switched_shunts[k].g_per_b + 1j
            grounded[self._shunt_bus[k]] += per_b * intact.before.shunt[k]
        return load, grounded

    def _main_parts(self, intact: Equations, circuit: Circuit, sources: Places) -> Mask:
        part = circuit.parts(circuit.closed)
        count = part.max() + 1
        if count == len(intact.slack_buses):
            return np.ones(circuit.size, bool)
        island = np.zeros(count, int)
        island[part] = intact.balance.island
        load = np.bincount(part, circuit.load.real.sum(axis=0))
        serves = (np.bincount(part[sources], minlength=count) > 0) & (load > 0)
        ranked = np.lexsort((-load, -np.bincount(part, ~self._is_star), ~serves))
        return np.isin(part, ranked[np.unique(island[ranked], return_index=True)[1]])
