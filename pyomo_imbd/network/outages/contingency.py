"""A set of elements that are lost together, and the grid that remains without them."""

from __future__ import annotations

from collections import defaultdict
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.network import elements as kinds
from pyomo_imbd.network.elements import Element
from pyomo_imbd.network.grid import TABLES, Network, State, rules_of
from pyomo_imbd.network.powerflow.balance import UNLIMITED
from pyomo_imbd.network.powerflow.circuit import Circuit, Mask, Places
from pyomo_imbd.network.powerflow.equations import Equations
from pyomo_imbd.network.settings import Floats


@dataclass(frozen=True)
class Added:
    """One of the `open_branches` that is closed, or a load in place of any with its key."""

    element: kinds.Branch | kinds.Load

    @property
    def label(self) -> str:
        return f"with {self.element.label}"


@dataclass(frozen=True)
class Dispatch:
    """The generators, by key, that make up the balance in these shares as far as they can."""

    shares: tuple[tuple[tuple[int, str], float], ...]
    label = "a dispatch"


Change = Element | Added | Dispatch
# The share of a unit that a `Dispatch` does not name: next to none, until the others run out.
_LAST_RESORT = 1e-9


class Skipped(NamedTuple):
    """An entry of a list that cannot be applied."""

    label: str
    line: int | None
    cause: str


class Contingency(NamedTuple):
    """Elements are known by their kind and key, so a list also fits an edited copy of its network.

    Each element is taken out, and a bus takes with it all that touches it.
    """

    label: str
    elements: tuple[Change, ...]

    @property
    def lost(self) -> list[Element]:
        return [each for each in self.elements if not isinstance(each, Added | Dispatch)]

    @property
    def added(self) -> list[kinds.Branch | kinds.Load]:
        return [each.element for each in self.elements if isinstance(each, Added)]

    @property
    def closes(self) -> list[kinds.Branch]:
        return [each for each in self.added if isinstance(each, kinds.Branch)]


def with_added(network: Network, contingency: Contingency) -> Network:
    """With the loads that it sets, and with the branches that it closes after the others."""
    loads = {
        each.key: each
        for each in (*network.loads, *contingency.added)
        if isinstance(each, kinds.Load)
    }
    return network.replace(loads=loads.values(), branches=[*network.branches, *contingency.closes])


def applied(network: Network, contingency: Contingency) -> Network:
    return with_added(network, contingency).remove(*contingency.lost)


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
    single += [*network.dc_lines, *(unit for unit in network.generators if not unit.is_load)]
    return [
        *(Contingency(element.label, (element,)) for element in single),
        *(Contingency(label, tuple(legs)) for (label, _), legs in windings.items()),
    ]


class RemainingGrid(NamedTuple):
    """`running` covers the generators and then the DC lines; `shunts` the switched shunts.

    `cut_off` are the buses that went dead without being named, star points aside. `load_lost` and
    `generation_lost` are the real power of all that went out, named or cut off. `splits` says
    that a bus was cut off or an island has come apart, and `is_regrouped` that the equations have
    other unknowns than the intact grid's.
    """

    equations: Equations
    running: Mask
    shunts: Mask
    cut_off: Places
    load_lost: float
    generation_lost: float
    splits: bool
    is_regrouped: bool


class Topology:
    """Where an outage splits an island, each part that can run by itself stays energised."""

    def __init__(self, network: Network, circuit: Circuit, state: State) -> None:
        self.network = network
        self._place = {
            (type(element), element.key): k
            for table in TABLES
            for k, element in enumerate(getattr(network, table))
        }
        self._unit_bus, self._shunt_bus = network.places("generators"), circuit.shunt_bus
        self._link_ends = [network.places("dc_lines", end) for end in ("from_bus", "to_bus")]
        self._is_star = network.column("buses", "star", bool)
        self._is_tie = network.column("branches", "is_tie", bool)
        self._is_reference = network.column("buses", "reference", bool)
        is_weighted = network.column("generators", "slack_weight") > 0
        self._outer_grids = np.flatnonzero(is_weighted & self._is_reference[self._unit_bus])
        by_area = rules_of(network).responds_by_area
        self._area = np.nan_to_num(network.column("buses", "area"), nan=-1) if by_area else None

        self._load_bus = network.places("loads")
        p, current, admittance, embedded = (
            network.column("loads", name) for name in ("p", "p_current", "p_admittance", "embedded")
        )
        vm = state.vm[self._load_bus]
        drawn = p + embedded + vm * (current + vm * admittance)
        # Of each load and then each generator: a negative load generates, and the reverse.
        self._bus = np.r_[self._load_bus, self._unit_bus]
        self._consumed = np.r_[drawn, -state.pg].clip(0)
        self._generated = np.r_[embedded - drawn.clip(max=0), state.pg.clip(0)]

    def places(self, contingency: Contingency) -> dict[type, list[int]]:
        """Where the elements of each kind are in their table."""
        places = defaultdict(list)
        for kind, key in {(type(each), each.key): each for each in contingency.lost}:
            if (kind, key) not in self._place:
                cause = f"the network has no {kind.__name__} {key}"
                raise InputError(f"contingency {contingency.label}: {cause}")
            places[kind].append(self._place[kind, key])
        return places

    def dispatched(self, grid: RemainingGrid, dispatch: Dispatch) -> RemainingGrid:
        balance = copy(grid.equations.balance)
        allocation, shares = balance.allocation, np.zeros(len(grid.running))
        for key, share in dispatch.shares:
            if (place := self._place.get((kinds.Generator, key))) is not None:
                shares[place] = share * grid.running[place]
        is_named, usual = shares > 0, allocation.weight
        last_resort = _LAST_RESORT * shares.sum() * usual / (usual.sum() or 1)
        balance.allocation = allocation._replace(
            weight=np.where(is_named, shares, last_resort) if is_named.any() else usual,
            low=np.where(is_named, balance.rated[0], allocation.low),
            high=np.where(is_named, balance.rated[1], allocation.high),
        )
        return grid._replace(equations=replace(grid.equations, balance=balance))

    def opened(self, circuit: Circuit, out: dict[type, list[int]]) -> Places:
        branches = np.array(out[kinds.Branch], np.intp)
        if not (buses := out[kinds.Bus]):
            return branches
        touching = np.isin(circuit.start, buses) | np.isin(circuit.end, buses)
        return np.union1d(branches, np.flatnonzero(touching))

    def without(self, intact: Equations, out: dict[type, list[int]]) -> RemainingGrid:
        opened = self.opened(intact.circuit, out)
        circuit = intact.circuit.without(opened, *self._at_buses(intact, out))
        units, loads = len(intact.before.pg), len(self._load_bus)
        running = np.ones(units + len(intact.before.dc_p), bool)
        running[out[kinds.Generator]] = running[units:][out[kinds.DcLine]] = False
        live = np.ones(circuit.size, bool)
        live[out[kinds.Bus]] = False
        stays = np.r_[np.ones(loads, bool), running[:units]]
        stays[out[kinds.Load]] = False

        equations = replace(intact, circuit=circuit)
        if len(opened):
            equations = self._energised_parts(equations, running, live, stays)
        is_split = len(equations.slack_buses) > len(intact.slack_buses)
        is_regrouped = is_split or bool(self._is_tie[opened].any())
        if not (live.all() and running.all()):
            equations = self._without_sources(equations, running, live)
            is_regrouped |= not intact.regulation.keeps_groups(
                np.r_[running, running[units:]], live
            )
        if len(self._outer_grids) > 1:
            with_angles = self._with_held_angles(equations, running)
            is_regrouped |= with_angles is not equations
            equations = with_angles
        if is_regrouped:
            regulation = equations.regulation.regrouped(circuit, np.r_[running, running[units:]])
            equations = replace(equations, regulation=regulation)
        if self._area is not None:
            at = [*circuit.start[opened], *circuit.end[opened], *self._bus[~stays]]
            responding = np.isin(self._area[intact.balance.bus], self._area[at])
            equations = replace(equations, balance=equations.balance.among(responding))

        shunts = live[self._shunt_bus]
        shunts[out[kinds.SwitchedShunt]] = False
        lost = ~(stays & live[self._bus])
        live[out[kinds.Bus]] = True
        cut_off = np.flatnonzero(~live & ~self._is_star)
        return RemainingGrid(
            equations,
            running,
            shunts,
            cut_off,
            float(self._consumed[lost].sum()),
            float(self._generated[lost].sum()),
            is_split or len(cut_off) > 0,
            is_regrouped,
        )

    def _with_held_angles(self, equations: Equations, running: Mask) -> Equations:
        """Weighted slacks at several reference buses of one island each keep their angle."""
        units = self._outer_grids[running[self._outer_grids]]
        circuit, allocation = equations.circuit, equations.balance.allocation
        nodes = circuit.parts(circuit.ties[circuit.closed[circuit.ties]])[self._unit_bus[units]]
        group, slack_buses = allocation.group.copy(), equations.slack_buses.tolist()
        held: set[int] = set()
        for node in np.unique(nodes):
            members = units[nodes == node]
            bus, shared = int(self._unit_bus[members[0]]), int(group[members[0]])
            if shared in held:
                group[members] = len(slack_buses)
                slack_buses.append(bus)
            else:
                held.add(shared)
                slack_buses[shared] = bus
        if len(slack_buses) == len(equations.slack_buses):
            return equations
        balance = copy(equations.balance)
        balance.slack_buses = np.array(slack_buses)
        balance.allocation = allocation._replace(size=len(slack_buses), group=group)
        return replace(equations, balance=balance, slack_buses=balance.slack_buses)

    def _without_sources(self, equations: Equations, running: Mask, live: Mask) -> Equations:
        """Takes what is dead out of `running`, and the islands left unfed out of `live`."""
        balance, slack_buses = equations.balance, equations.slack_buses.copy()
        (start, end), units = self._link_ends, len(self._unit_bus)
        for _ in range(len(start) + 1):  # An island that dies may take a DC line with it.
            running &= np.r_[live[self._unit_bus], live[start] & live[end]]
            fed = np.zeros(len(slack_buses), bool)
            fed[balance.allocation.group[running & (balance.allocation.weight > 0)]] = True
            if fed.all():
                break
            live &= np.isin(balance.island, balance.island[slack_buses[fed]])
        running[:units] &= live[self._unit_bus]
        for group in np.flatnonzero(fed & ~live[slack_buses]):
            is_member = balance.island == balance.island[slack_buses[group]]
            slack_buses[group] = (live & is_member).argmax()
        return replace(
            equations,
            balance=balance.without(running),
            regulation=equations.regulation.without(np.r_[running, running[units:]]),
            slack_buses=slack_buses,
            dead=np.flatnonzero(~live),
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

    def _energised_parts(
        self, equations: Equations, running: Mask, live: Mask, stays: Mask
    ) -> Equations:
        """Takes the other parts out of `live`. The main part of an island is always solved: the
        largest that has a source and load.
        """
        circuit, balance = equations.circuit, equations.balance
        part = circuit.parts(circuit.closed)
        count = part.max() + 1
        if count == len(equations.slack_buses):
            return equations
        island = np.zeros(count, int)
        island[part] = balance.island
        responds = running & (balance.allocation.weight > 0) & live[balance.bus]
        load = np.bincount(part[self._bus], self._consumed * stays, count)
        has_source = np.bincount(part[balance.bus[responds]], minlength=count) > 0
        size = np.bincount(part, ~self._is_star)
        ranked = np.lexsort((-load, -size, ~(has_source & (load > 0))))
        main = ranked[np.unique(island[ranked], return_index=True)[1]]

        # With no load a plant shuts down, while an outer grid keeps its branches energised.
        low, high = balance.rated
        is_outer = responds & self._is_reference[balance.bus] & ((low < 0) | (high >= UNLIMITED))
        has_outer = np.bincount(part[balance.bus[is_outer]], minlength=count) > 0
        is_apart = has_source & ((load > 0) | (has_outer & (size > 1)))
        is_apart[main] = False
        if is_apart.any():
            is_apart &= self._can_run(equations, part, running, stays)
        live &= np.isin(part, main) | is_apart[part]
        if not is_apart.any():
            return equations
        first = np.unique(part, return_index=True)[1]
        main_of = np.zeros(island.max() + 1, int)
        main_of[island[main]] = main
        old, balance = equations.slack_buses, balance.split(part, first[is_apart])
        kept = main_of[island[part[old]]]
        slack_buses = np.r_[np.where(part[old] == kept, old, first[kept]), first[is_apart]]
        return replace(equations, balance=balance, slack_buses=slack_buses)

    def _can_run(self, equations: Equations, part: Places, running: Mask, stays: Mask) -> Mask:
        """Whether each part has a unit that regulates, and units that can match its load."""
        balance, groups, count = equations.balance, equations.regulation, part.max() + 1
        allocation, units = balance.allocation, len(self._unit_bus)
        moves = running & (allocation.weight > 0)

        def given(limit: Floats) -> Floats:
            power = np.where(moves, limit.clip(-UNLIMITED, UNLIMITED), allocation.base * running)
            return np.bincount(part, balance.feeds @ power, count).astype(float)

        drawn = (self._consumed - self._generated) * stays
        load = np.bincount(part[self._load_bus], drawn[: len(self._load_bus)], count)
        regulates = np.r_[running, running[units:]] & groups.holding & (groups.qmin < groups.qmax)
        is_held = np.bincount(part[groups.bus[regulates]], minlength=count) > 0
        return is_held & (given(allocation.low) <= load) & (load <= given(allocation.high))
