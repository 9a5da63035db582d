"""Voltage regulation by generators and converters, with PV-PQ switching at reactive limits."""

from __future__ import annotations

import copy

import numpy as np

from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.powerflow.balance import UNLIMITED, Allocation, Balance
from pyomo_imbd.network.powerflow.capability import Capability
from pyomo_imbd.network.powerflow.circuit import Circuit, Mask, Places
from pyomo_imbd.network.settings import Floats

# Keeps a member with no range or no share in its group, where its limits then decide.
_LEAST_WEIGHT = 1e-9


class Regulation:
    """The units are the generators, then the DC lines' from ends, then their to ends.

    Those at one bus that hold a voltage are a plant. The plants that hold one bus, or buses that
    ties join, are a group: it keeps `held` at `target` with a total between `low` and `high`.
    `rated` are the units' limits as given, and `qmin` and `qmax` those at their `p` and `vm`.
    """

    def __init__(self, network: Network, state: State, circuit: Circuit, balance: Balance) -> None:
        column, places = network.column, network.places
        self.buses = circuit.size
        self.bus = np.r_[
            places("generators"), places("dc_lines", "from_bus"), places("dc_lines", "to_bus")
        ]
        self.q = np.r_[state.qg, state.dc_q_from, state.dc_q_to]
        qmin, qmax = (
            np.r_[
                column("generators", f"q{end}"),
                column("dc_lines", f"q_from_{end}"),
                column("dc_lines", f"q_to_{end}"),
            ]
            for end in ("min", "max")
        )
        self.rated, self.capability = (qmin, qmax), Capability.of(network)
        self.p, self.vm = state.pg, state.vm
        links = np.zeros(2 * len(network.dc_lines))
        self.offset = np.r_[column("generators", "reactive_offset"), links]
        self._unit_share = np.r_[column("generators", "reactive_share"), 1 + links]
        self._wanted, self._regulated = self._set_points(network, state, balance)
        self._voltages: Floats | None = None
        self.droop: Floats | float = 0.0
        self._group(circuit, balance.island)
        self._allocate()

    def _set_points(
        self, network: Network, state: State, balance: Balance
    ) -> tuple[Floats, Places]:
        """Each unit's set point or NaN, and the bus that it is for."""
        wanted, held = np.full(len(self.bus), np.nan), self.bus.copy()
        steady = np.zeros(len(self.bus), bool)
        for k, unit in enumerate(network.generators):
            steady[k] = unit.q_per_p is not None
            if unit.voltage_set_point is not None and not steady[k]:
                wanted[k] = unit.voltage_set_point
                if unit.regulated_bus is not None:
                    held[k] = network.bus_index.get(unit.regulated_bus, held[k])
        ends = [
            getattr(link, f"{end}_set_point") for end in ("from", "to") for link in network.dc_lines
        ]
        wanted[len(network.generators) :] = np.array(ends, float)

        # Where nothing has a set point, the generators hold the voltages that they have.
        island, unset = balance.island[self.bus], np.isnan(wanted)
        is_generator = np.arange(len(held)) < len(network.generators)
        needed = is_generator & ~steady & ~np.isin(island, island[is_generator & ~unset])
        needed |= np.isin(self.bus, np.setdiff1d(balance.slack_buses, self.bus[~unset | needed]))
        return np.where(needed, state.vm[self.bus], wanted), held

    def _group(self, circuit: Circuit, island: Places) -> None:
        """A unit that no branch joins to its regulated bus holds its own."""
        wanted = self._wanted
        held = np.where(island[self._regulated] == island[self.bus], self._regulated, self.bus)
        self.holding = ~np.isnan(wanted)
        self.units = units = np.flatnonzero(self.holding)
        self.plant_bus, self.plant = np.unique(self.bus[units], return_inverse=True)
        self.share = np.full(len(self.plant_bus), _LEAST_WEIGHT)
        np.maximum.at(self.share, self.plant, self._unit_share[units])

        # One place cannot hold two voltages, nor one bus be held at two: the first unit decides.
        node = circuit.parts(circuit.ties[circuit.closed[circuit.ties]])
        _, first, site = np.unique(node[self.bus[units]], return_index=True, return_inverse=True)
        leaders, site = np.unique(units[first][site], return_inverse=True)
        _, first, group = np.unique(node[held[leaders]], return_index=True, return_inverse=True)
        self.held, self.target = held[leaders[first]], wanted[leaders[first]]
        self.group = np.zeros(len(self.plant_bus), np.intp)
        self.group[self.plant] = group = group[site]

        def any_in_group(by_unit: Mask) -> Mask:
            return np.bincount(group, by_unit, len(self.held)) > 0

        self.is_remote = any_in_group(node[self.bus[units]] != node[self.held[group]])
        differs = (held[units] != self.held[group]) | (
            self._unit_share[units] != self.share[self.plant]
        )
        if self._voltages is None:
            differs |= wanted[units] != self.target[group]
        else:
            self.target = self._voltages[self.held]
        self._is_mixed = any_in_group(differs)

    def _allocate(self) -> None:
        capability, plants = self.capability, len(self.plant_bus)
        self.qmin, self.qmax = capability.limits(*self.rated, self.p, self.vm[self.bus])
        present, base, low, high = (
            np.bincount(self.plant, q[self.units], plants).astype(float)
            for q in (self.q, self.offset, self.qmin, self.qmax)
        )
        self.allocation = Allocation(len(self.held), self.group, base, self.share, low, high)
        self.present = self.allocation.total(present)
        self.low, self.high = self.allocation.reach()
        steady = self.q * ~self.holding
        steady[capability.tied] = 0
        self.steady = np.bincount(self.bus, steady, self.buses).astype(float)

    def hold_present(self) -> None:
        """Hold the voltages of the state, and share only the changes from its outputs."""
        self._voltages, self.target, self.offset = self.vm, self.vm[self.held], self.q
        self._allocate()

    def limit(self, units: Mask, qmin: Floats | float, qmax: Floats | float) -> None:
        """Give these units other limits, which follow nothing."""
        self.rated = np.where(units, qmin, self.rated[0]), np.where(units, qmax, self.rated[1])
        self.capability = self.capability.without(units)
        self._allocate()

    def members(self, groups: Mask) -> Mask:
        units = np.zeros(len(self.bus), bool)
        units[self.units] = groups[self.group][self.plant]
        return units

    def at(self, p: Floats, vm: Floats) -> Regulation:
        """With the limits at these real powers of the generators, and voltages of the buses."""
        moved = copy.copy(self)
        moved.p, moved.vm = p, vm
        moved._allocate()
        return moved

    def without(self, running: Mask) -> Regulation:
        """The groups stay as they are. See `keeps_groups`."""
        rest = copy.copy(self)
        rest.q, rest.offset = self.q * running, self.offset * running
        rest.rated = np.where(running, self.rated[0], 0), np.where(running, self.rated[1], 0)
        rest._allocate()
        return rest

    def keeps_groups(self, running: Mask, live: Mask) -> bool:
        """Whether the units that run still hold the same buses, at the same targets and shares."""
        group, runs, size = self.group[self.plant], running[self.units], len(self.held)
        has_lost, has_left = (np.bincount(group, each, size) > 0 for each in (~runs, runs))
        return not (has_left & (~live[self.held] | (has_lost & self._is_mixed))).any()

    def regrouped(self, circuit: Circuit, running: Mask) -> Regulation:
        rest = copy.copy(self)
        rest._wanted = np.where(running, self._wanted, np.nan)
        rest._group(circuit, circuit.parts(circuit.closed))
        rest._allocate()
        return rest

    def drooping(self, droop: Floats, totals: Floats) -> Regulation:
        """Each group's target falls by its `droop` for each unit that it gives beyond `totals`."""
        soft = copy.copy(self)
        soft.droop, soft.target = droop, self.target + droop * totals
        return soft

    def by_plant(self, totals: Floats) -> tuple[Floats, Floats]:
        """What each plant gives, and its part of a little more from its group."""
        if len(self.group) == len(totals):
            return totals[self.group], np.ones(len(totals))
        return self.allocation.share(totals)

    def injected(self, totals: Floats) -> Floats:
        power = self.steady.copy()
        power[self.plant_bus] += self.by_plant(totals)[0]
        return power

    def by_unit(self, totals: Floats, qmin: Floats, qmax: Floats) -> Floats:
        """A plant's units stand at the same point of these ranges."""
        low, high = qmin[self.units], qmax[self.units]
        near, far = low.clip(-UNLIMITED), high.clip(max=UNLIMITED)
        middle = np.where(np.isfinite(high - low), (near + far) / 2, np.clip(0, low, high))
        weight = (far - near).clip(_LEAST_WEIGHT)
        plants = Allocation(len(self.plant_bus), self.plant, middle, weight, low, high)
        output = self.q.copy()
        output[self.units] = plants.share(self.by_plant(totals)[0])[0]
        return output

    def switched(self, sides: Places, vm: Floats, totals: Floats) -> Places:
        """PV to PQ at a reactive limit, and back to PV once the voltage is past its target.

        A side is 1 at the upper limit, -1 at the lower, and 0 between. None goes straight from one
        limit to the other, which leads to false solutions. `vm` is that of the held buses.
        """
        # The margins keep a group that sits just on its limit from cycling.
        limited = 1 * (totals > self.high + 1e-6) - (totals < self.low - 1e-6)
        stays = sides * (vm + self.droop * totals - self.target) < 1e-7
        return np.where(self.low >= self.high, 1, np.where(sides == 0, limited, sides * stays))

    def first_sides(self, vm: Floats) -> Places:
        """At a limit where the present output is on one, and the voltage is off its target."""
        # Files print reactive power and voltages to about these digits.
        gap, margin = self.target - vm, 1e-4
        upper = (abs(self.present - self.high) < margin) & (gap > margin / 10)
        lower = (abs(self.present - self.low) < margin) & (gap < -margin / 10)
        return np.where(self.low >= self.high, 1, 1 * upper - lower)
