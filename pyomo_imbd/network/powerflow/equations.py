"""The power-flow equations, F(x) = 0, and their Jacobian.

Unknown               Equation
va, vm of a bus       V conj(Y V) + load(vm) + ties - sources = 0, real and imaginary
p, q through a tie    va_from - shift - va_to = 0,  vm_from / tap - vm_to = 0
a group's total q     vm_held - target = 0, or at a limit, total - limit = 0
a slack's total p     va_slack - its angle at the start = 0

The layout is the same after any outage, so the intact grid's factors serve them all.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from pyomo_imbd.network.grid import State
from pyomo_imbd.network.physics import Complexes
from pyomo_imbd.network.powerflow.balance import Balance
from pyomo_imbd.network.powerflow.circuit import Circuit, Mask, Places, summed
from pyomo_imbd.network.powerflow.regulation import Regulation
from pyomo_imbd.network.settings import Floats

# The drop across a tie for each per unit that it carries, so that ties in a loop share its flow.
_TIE_DROP = 1e-10


class Slices(NamedTuple):
    """Where each kind of unknown is in x, and its equation in F."""

    va: slice
    vm: slice
    tie_p: slice
    tie_q: slice
    groups: slice
    slacks: slice


@dataclass(frozen=True)
class Equations:
    """`before` is the state to start from. The `dead` buses have no equations."""

    circuit: Circuit
    balance: Balance
    regulation: Regulation
    before: State
    slack_buses: Places
    dead: Places

    @cached_property
    def at(self) -> Slices:
        n, ties = self.circuit.size, len(self.circuit.ties)
        ends = np.cumsum([0, n, n, ties, ties, len(self.regulation.held), len(self.slack_buses)])
        return Slices(*(slice(*pair) for pair in pairwise(ends.tolist())))

    @cached_property
    def idle(self) -> Places:
        """The unknowns, and equations, of what is dead or open."""
        at, circuit = self.at, self.circuit
        start = circuit.start[circuit.ties]
        ties = np.flatnonzero(~circuit.closed[circuit.ties] | np.isin(start, self.dead))
        slacks = at.slacks.start + np.flatnonzero(np.isin(self.slack_buses, self.dead))
        buses = self.dead, at.vm.start + self.dead
        return np.concatenate([*buses, at.tie_p.start + ties, at.tie_q.start + ties, slacks])

    def start(self) -> Floats:
        before, allocation, ties = self.before, self.balance.allocation, self.circuit.ties
        carried = np.zeros(len(ties)) if before.tie_flow is None else before.tie_flow
        totals = self.regulation.present, allocation.total(allocation.base)
        return np.concatenate([before.va, before.vm, carried.real, carried.imag, *totals])

    def voltage(self, x: Floats) -> Complexes:
        return np.asarray(x[self.at.vm] * np.exp(1j * x[self.at.va]))

    def tie_flow(self, x: Floats) -> Complexes:
        return (x[self.at.tie_p] + 1j * x[self.at.tie_q]) * self.circuit.closed[self.circuit.ties]

    def switched(self, x: Floats, sides: Places) -> Places:
        return self.regulation.switched(
            sides, x[self.at.vm][self.regulation.held], x[self.at.groups]
        )

    def errors(self, x: Floats, sides: Places) -> Floats:
        at, circuit = self.at, self.circuit
        va, vm, voltage = x[at.va], x[at.vm], self.voltage(x)
        constant, current, admittance = circuit.load
        drawn = voltage * (circuit.admittance @ voltage).conj()
        drawn += constant + vm * (current + vm * admittance)
        errors = np.empty(len(x))
        if len(ties := circuit.ties):
            start, end, carried = circuit.start[ties], circuit.end[ties], self.tie_flow(x)
            drawn += summed(start, carried, len(vm)) - summed(end, carried, len(vm))
            errors[at.tie_p] = va[start] - circuit.shift[ties] - va[end] - _TIE_DROP * carried.real
            errors[at.tie_q] = vm[start] / circuit.tap[ties] - vm[end] - _TIE_DROP * carried.imag
        errors[at.va] = drawn.real - self.balance.injected(x[at.slacks])
        errors[at.vm] = drawn.imag - self.regulation.injected(x[at.groups])
        if len(tied := self.regulation.capability.tied):
            p = self.balance.allocation.share(x[at.slacks])[0][tied]
            q = self.regulation.capability.q_per_p * p
            np.subtract.at(errors, at.vm.start + self.regulation.bus[tied], q)
        errors[at.groups] = self.group_errors(x, sides)
        errors[at.slacks] = va[self.slack_buses] - self.before.va[self.slack_buses]
        errors[self.idle] = 0
        return errors

    def group_errors(self, x: Floats, sides: Places) -> Floats:
        groups = self.regulation
        off_limit = x[self.at.groups] - np.where(sides > 0, groups.high, groups.low)
        off_target = x[self.at.vm][groups.held] + groups.droop * x[self.at.groups] - groups.target
        return np.where(sides == 0, off_target, off_limit)

    def unheld_islands(self, sides: Places) -> Places:
        """Those that are energised, and in which no group holds a voltage."""
        island, buses = self.balance.island, self.slack_buses
        is_held = np.zeros(len(island), bool)
        is_held[island[self.regulation.held[sides == 0]]] = True
        buses = buses[~is_held[island[buses]]]
        return island[buses[~np.isin(buses, self.dead)]] if len(buses) else buses

    def jacobian(self, x: Floats, sides: Places) -> Any:
        blocks = [*self._bus_slopes(x), *self._tie_slopes(), *self._source_slopes(x, sides)]
        rows, columns, values = map(np.concatenate, zip(*blocks, strict=True))
        if len(idle := self.idle):
            busy: Mask = np.ones(len(x), bool)
            busy[idle] = False
            kept = busy[rows] & busy[columns]
            rows, columns = np.r_[rows[kept], idle], np.r_[columns[kept], idle]
            values = np.r_[values[kept], np.ones(len(idle))]
        return coo_array((values, (rows, columns)), shape=(len(x), len(x)))

    # With T = diag(V) conj(Y diag(V)) and S its row sums:
    #     dS/dva = j (diag(S) - T),   dS/dvm = (diag(S) + T) / vm
    def _bus_slopes(self, x: Floats) -> list[tuple[Any, Any, Any]]:
        circuit, vm, voltage = self.circuit, x[self.at.vm], self.voltage(x)
        rows, columns, n = circuit.rows, circuit.columns, circuit.size
        terms = voltage[rows] * (circuit.admittance.data * voltage[columns]).conj()
        power = voltage * (circuit.admittance @ voltage).conj()
        by_angle, by_size = -1j * terms, terms / vm[columns]
        by_angle[circuit.diagonal] += 1j * power
        by_size[circuit.diagonal] += power / vm + circuit.load[1] + 2 * vm * circuit.load[2]
        return [
            (rows, columns, by_angle.real),
            (rows, n + columns, by_size.real),
            (n + rows, columns, by_angle.imag),
            (n + rows, n + columns, by_size.imag),
        ]

    def _tie_slopes(self) -> list[tuple[Any, Any, Any]]:
        circuit, ties, blocks = self.circuit, self.circuit.ties, []
        one = np.ones(len(ties))
        for bus, tie, ratio in (
            (self.at.va, self.at.tie_p, one),
            (self.at.vm, self.at.tie_q, circuit.tap[ties]),
        ):
            start, end = bus.start + circuit.start[ties], bus.start + circuit.end[ties]
            own = np.arange(tie.start, tie.stop)
            blocks += [(start, own, one), (end, own, -one), (own, own, -_TIE_DROP * one)]
            blocks += [(own, start, 1 / ratio), (own, end, -one)]
        return blocks

    def _source_slopes(self, x: Floats, sides: Places) -> list[tuple[Any, Any, Any]]:
        at, groups, allocation = self.at, self.regulation, self.balance.allocation
        feeds = self.balance.feeds.tocoo()
        parts, tied = allocation.share(x[at.slacks])[1], groups.capability.tied
        real, following = feeds.data * parts[feeds.col], groups.capability.q_per_p * parts[tied]
        used, reactive = real != 0, groups.by_plant(x[at.groups])[1]
        own, slacks = np.r_[at.groups], np.r_[at.slacks]
        droop = groups.droop * (sides == 0)
        return [
            (at.vm.start + groups.bus[tied], at.slacks.start + allocation.group[tied], -following),
            (own[droop > 0], own[droop > 0], droop[droop > 0]),
            (feeds.row[used], at.slacks.start + allocation.group[feeds.col[used]], -real[used]),
            (at.vm.start + groups.plant_bus, at.groups.start + groups.group, -reactive),
            (own, np.where(sides == 0, at.vm.start + groups.held, own), np.ones(len(own))),
            (slacks, self.slack_buses, np.ones(len(slacks))),
        ]

    def state(self, x: Floats, qmin: Floats, qmax: Floats) -> State:
        """Dead buses have no voltage. Units at a bus share by the ranges that are given."""
        at, units = self.at, len(self.before.pg)
        vm, va = x[at.vm].copy(), x[at.va].copy()
        vm[self.dead] = va[self.dead] = 0
        p = self.balance.allocation.share(x[at.slacks])[0]
        q = self.regulation.by_unit(x[at.groups], qmin, qmax)
        capability = self.regulation.capability
        q[capability.tied] = capability.q_per_p * p[capability.tied]
        carried = self.tie_flow(x) * (vm[self.circuit.start[self.circuit.ties]] > 0)
        return replace(
            self.before,
            vm=vm,
            va=va,
            pg=p[:units],
            qg=q[:units],
            dc_p=p[units:],
            dc_q_from=q[units : len(p)],
            dc_q_to=q[len(p) :],
            tie_flow=carried if len(carried) else None,
        )
