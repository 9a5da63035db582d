"""What remains of a grid when some of its elements are lost."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_imbd.errors import InputError
from pyomo_imbd.network import elements as kinds
from pyomo_imbd.network.grid import TABLES, Network
from pyomo_imbd.network.outages.contingency import Contingency
from pyomo_imbd.network.powerflow.circuit import Circuit, Mask, Places
from pyomo_imbd.network.powerflow.equations import Equations


class Remains(NamedTuple):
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
    """Of each island one part lives on: the largest of those that have a source and load."""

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
        self._by_start = np.argsort(circuit.start, kind="stable")
        self._firsts = np.searchsorted(circuit.start[self._by_start], np.arange(circuit.size + 1))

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

    def remains(self, intact: Equations, out: dict[type, list[int]]) -> Remains:
        before = intact.before
        opened = self.opened(intact.circuit, out)
        circuit = intact.circuit.without(opened, *self._at_buses(intact, out))
        units = len(before.pg)
        running = np.ones(units + len(before.dc_p), bool)
        running[out[kinds.Generator]] = running[units:][out[kinds.DcLine]] = False

        balance, anchors, live = intact.balance, intact.anchors, np.ones(circuit.size, bool)
        live[out[kinds.Bus]] = False
        if len(opened):
            sources = balance.bus[running & (balance.pools.weight > 0) & live[balance.bus]]
            live &= self._main_parts(intact, circuit, sources)
        if not (live.all() and running.all()):
            start, end = self._link_ends
            for _ in range(len(start) + 1):  # An island that dies may take a DC line with it.
                running &= np.r_[live[self._unit_bus], live[start] & live[end]]
                fed = np.zeros(len(anchors), bool)
                fed[balance.pools.pool[running & (balance.pools.weight > 0)]] = True
                if fed.all():
                    break
                live &= np.isin(balance.island, balance.island[anchors[fed]])
            running[:units] &= live[self._unit_bus]
            regulation = intact.regulation.without(np.r_[running, running[units:]], live)
            intact = replace(intact, balance=balance.without(running), regulation=regulation)
            anchors = anchors.copy()
            for pool in np.flatnonzero(fed & ~live[anchors]):
                anchors[pool] = (live & (balance.island == balance.island[anchors[pool]])).argmax()

        shunts = live[self._shunt_bus]
        shunts[out[kinds.SwitchedShunt]] = False
        dead = np.flatnonzero(~live)
        load_lost = 0.0
        if len(dead) or out[kinds.Load]:
            lost = (intact.circuit.load - circuit.load * live).real
            load_lost = float((lost[0] + before.vm * (lost[1] + before.vm * lost[2])).sum())
        live[out[kinds.Bus]] = True
        return Remains(
            replace(intact, circuit=circuit, anchors=anchors, dead=dead),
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
        # An open branch is made a loop, so that the graph's rows need no sorting.
        reaches = np.where(circuit.closed, circuit.end, circuit.start)[self._by_start]
        shape = circuit.size, circuit.size
        graph = csr_array((np.ones(len(reaches)), reaches, self._firsts), shape=shape)
        count, part = connected_components(graph, directed=False)
        if count == len(intact.anchors):
            return np.ones(circuit.size, bool)
        island = np.zeros(count, int)
        island[part] = intact.balance.island
        load = np.bincount(part, circuit.load.real.sum(axis=0))
        serves = (np.bincount(part[sources], minlength=count) > 0) & (load > 0)
        ranked = np.lexsort((-load, -np.bincount(part, ~self._is_star), ~serves))
        return np.isin(part, ranked[np.unique(island[ranked], return_index=True)[1]])
