"""Voltage regulation by generators and converters, with PV-PQ switching at reactive limits."""

from __future__ import annotations

import copy

import numpy as np

from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.powerflow.balance import UNLIMITED, Allocation, Balance
from pyomo_imbd.network.powerflow.circuit import Circuit, Mask, Places
from pyomo_imbd.network.settings import Floats

# Keeps a member with no range or no share in its group, where its limits then decide.
_LEAST_WEIGHT = 1e-9


class Regulation:
    """The units are the generators, then the DC lines' from ends, then their to ends.

    Those at one bus that hold a voltage are a plant. The plants that hold one bus, or buses that
    ties join, are a group: it keeps `held` at `target` with a total between `low` and `high`.
    """

    def __init__(self, network: Network, state: State, circuit: Circuit, balance: Balance) -> None:
        column, places = network.column, network.places
        self.buses = circuit.size
        self.bus = np.r_[
            places("generators"), places("dc_lines", "from_bus"), places("dc_lines", "to_bus")
        ]
        self.q = np.r_[state.qg, state.dc_q_from, state.dc_q_to]
        self.qmin, self.qmax = (
            np.r_[
                column("generators", f"q{end}"),
                column("dc_lines", f"q_from_{end}"),
                column("dc_lines", f"q_to_{end}"),
            ]
            for end in ("min", "max")
        )
        wanted, held, share = self._set_points(network, state, balance)
        self.holding = ~np.isnan(wanted)
        self.units = units = np.flatnonzero(self.holding)
        self.plant_bus, self.plant = np.unique(self.bus[units], return_inverse=True)
        self.share = np.full(len(self.plant_bus), _LEAST_WEIGHT)
        np.maximum.at(self.share, self.plant, share[units])

        # One place cannot hold two voltages, nor one bus be held at two: the first unit decides.
        node = circuit.parts(circuit.ties[circuit.closed[circuit.ties]])
        _, first, site = np.unique(node[self.bus[units]], return_index=True, return_inverse=True)
        leaders = units[first]
        _, first, group = np.unique(node[held[leaders]], return_index=True, return_inverse=True)
        self.held, self.target = held[leaders[first]], wanted[leaders[first]]
        self.group = np.zeros(len(self.plant_bus), np.intp)
        self.group[self.plant] = group[site]
        self.from_present = False
        self.limit(self.qmin, self.qmax)

    def _set_points(
        self, network: Network, state: State, balance: Balance
    ) -> tuple[Floats, Places, Floats]:
        """Each unit's set point or NaN, the bus that it is for, and the unit's share."""
        wanted, held, share = (
            np.full(len(self.bus), np.nan),
            self.bus.copy(),
            np.ones(len(self.bus)),
        )
        steady = np.zeros(len(self.bus), bool)
        for k, unit in enumerate(network.generators):
            steady[k], share[k] = unit.q_per_p is not None, unit.reactive_share
            if unit.voltage_set_point is not None and not steady[k]:
                wanted[k] = unit.voltage_set_point
                if unit.regulated_bus is not None:
                    held[k] = network.bus_index.get(unit.regulated_bus, held[k])
        ends = [
            getattr(link, f"{end}_set_point") for end in ("from", "to") for link in network.dc_lines
        ]
        wanted[len(network.generators) :] = np.array(ends, float)
        island = balance.island[self.bus]
        elsewhere = balance.island[held] != island
        held[elsewhere], wanted[elsewhere] = (self.bus[elsewhere], state.vm[self.bus[elsewhere]])

        # Where nothing has a set point, the generators hold the voltages that they have.
        unset = np.isnan(wanted)
        is_generator = np.arange(len(held)) < len(network.generators)
        needed = is_generator & ~steady & ~np.isin(island, island[is_generator & ~unset])
        needed |= np.isin(self.bus, np.setdiff1d(balance.slack_buses, self.bus[~unset | needed]))
        return np.where(needed, state.vm[self.bus], wanted), held, share

    def limit(self, qmin: Floats, qmax: Floats, running: Mask | None = None) -> None:
        """Set the units' limits, and which of them run."""
        if running is not None:
            self.q, qmin, qmax = (np.where(running, q, 0.0) for q in (self.q, qmin, qmax))
        self.qmin, self.qmax = qmin, qmax
        plants = len(self.plant_bus)
        present, low, high = (
            np.bincount(self.plant, q[self.units], plants).astype(float)
            for q in (self.q, qmin, qmax)
        )
        base = present * self.from_present
        self.allocation = Allocation(len(self.held), self.group, base, self.share, low, high)
        self.present, (self.low, self.high) = (
            self.allocation.total(present),
            self.allocation.reach(),
        )
        self.steady = np.bincount(self.bus, self.q * ~self.holding, self.buses).astype(float)

    def without(self, running: Mask, live: Mask) -> Regulation:
        """A plant that is cut off from the bus that it held keeps its output."""
        rest = copy.copy(self)
        rest.limit(*self.holding_output(~live[self.held]), running)
        return rest

    def holding_output(self, groups: Mask) -> tuple[Floats, Floats]:
        """The units' limits, such that those of these groups keep their present output."""
        stays = np.zeros(len(self.bus), bool)
        stays[self.units] = groups[self.group][self.plant]
        return np.where(stays, self.q, self.qmin), np.where(stays, self.q, self.qmax)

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
        stays = sides * (vm - self.target) < 1e-7
        return np.where(self.low >= self.high, 1, np.where(sides == 0, limited, sides * stays))

    def first_sides(self, vm: Floats) -> Places:
        """At a limit where the present output is on one, and the voltage is off its target."""
        # Files print reactive power and voltages to about these digits.
        gap, margin = self.target - vm, 1e-4
        upper = (abs(self.present - self.high) < margin) & (gap > margin / 10)
        lower = (abs(self.present - self.low) < margin) & (gap < -margin / 10)
        return np.where(self.low >= self.high, 1, 1 * upper - lower)
