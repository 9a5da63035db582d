"""A quick estimate of a radial configuration's power flow, by backward and forward sweeps."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.network import Network, State, physics
from pyomo_imbd.network.physics import Complexes
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.network.violations import VOLTAGE_UNIT
from pyomo_imbd.studies.reconfigure.feeder import Configuration, Feeder, Places, Tree

# The sweeps stop at this change of voltage, which is far below what tells configurations apart.
_SETTLED, _MOST_SWEEPS = 1e-9, 40


class Estimate(NamedTuple):
    """In per unit. `power` flows to each bus of the `tree` from its parent."""

    losses: float
    severity: float
    tree: Tree
    power: Complexes


class Sweeps:
    """The sources' voltages, the other units' outputs and the flows in `rigid` branches are held.

    They are those of `state`, a power flow of `network`. So the estimate is exact unless a unit on
    the feeder holds a voltage, or a loop has no switch.
    """

    def __init__(self, feeder: Feeder, network: Network, state: State) -> None:
        self._feeder, whole, sources = feeder, feeder.whole, feeder.sources
        column = whole.column

        def by_edge(of_branches: Any, of_sources: Any) -> Any:
            return np.r_[of_branches, np.broadcast_to(of_sources, len(sources))]

        impedances = [
            complex(b.r, b.x) * (b.correction.factor(b.ratio, b.shift) if b.correction else 1)
            for b in whole.branches
        ]
        self._impedance = by_edge(impedances, 0)
        self._log_ratio = np.log(by_edge(column("branches", "ratio"), 1 / state.vm[sources]))
        self._rating = by_edge(column("branches", "rating"), math.inf)
        self._by_current = by_edge(column("branches", "current_limited", bool), False)
        self._voltage_limits = column("buses", "vmin"), column("buses", "vmax")
        self._most_output = self._at_buses(
            whole.places("generators"), column("generators", "pmax")
        ).real[sources]

        half = 0.5j * column("branches", "charging")
        behind_ratio = half / column("branches", "ratio") ** 2
        at_from, at_to = (column("branches", end, complex) for end in ("from_shunt", "to_shunt"))
        self._to_ground = np.conj([at_from + behind_ratio, at_to + half])
        self._to_ground[:, list(feeder.rigid)] = 0
        self._shunts = self._every_shunt()
        loads = (
            column("loads", f"p{part}") + 1j * column("loads", f"q{part}")
            for part in ("", "_current", "_admittance")
        )
        self._drawn = np.array([self._at_buses(whole.places("loads"), each) for each in loads])
        made, carried = self._generation(state), self._carried_off(network, state)
        self._drawn[0] += carried - made
        self._other_losses = float(carried.real.sum())

    def _at_buses(self, places: Places, amounts: Any) -> Complexes:
        total = np.zeros(len(self._feeder.whole.buses), complex)
        np.add.at(total, places, amounts)
        return total

    def _every_shunt(self) -> Complexes:
        """What they draw at 1 p.u., with all branches closed."""
        places, column = self._feeder.whole.places, self._feeder.whole.column
        fixed = column("fixed_shunts", "g") - 1j * column("fixed_shunts", "b")
        banks = (column("switched_shunts", "g_per_b") - 1j) * column("switched_shunts", "b")
        return (
            self._at_buses(places("fixed_shunts"), fixed)
            + self._at_buses(places("switched_shunts"), banks)
            + self._at_buses(places("branches", "from_bus"), self._to_ground[0])
            + self._at_buses(places("branches", "to_bus"), self._to_ground[1])
        )

    def _generation(self, state: State) -> Complexes:
        made = self._at_buses(self._feeder.whole.places("generators"), state.pg + 1j * state.qg)
        made[self._feeder.sources] = 0
        return made

    def _carried_off(self, network: Network, state: State) -> Complexes:
        """The power into DC lines and `rigid` branches."""
        places, column = network.places, network.column
        kept = 1 - column("dc_lines", "loss_share")
        delivered = kept * state.dc_p - column("dc_lines", "loss_fixed")
        rigid = {self._feeder.whole.branches[k].key for k in self._feeder.rigid}
        is_rigid = np.array([branch.key in rigid for branch in network.branches], bool)
        flow = physics.flows(network, state)
        return (
            self._at_buses(places("dc_lines", "from_bus"), state.dc_p - 1j * state.dc_q_from)
            + self._at_buses(places("dc_lines", "to_bus"), -delivered - 1j * state.dc_q_to)
            + self._at_buses(places("branches", "from_bus"), flow.from_end * is_rigid)
            + self._at_buses(places("branches", "to_bus"), flow.to_end * is_rigid)
        )

    def estimate(self, opened: Configuration) -> Estimate:
        """Where the sweeps diverge, it has the losses of the first and the severity of a collapse.

        Voltages are divided by those at no load, so that ratios drop out. Shifts change nothing in
        a tree.
        """
        feeder, tree = self._feeder, self._feeder.tree(opened)
        buses, edge, _ = tree
        is_forward, log_ratio = feeder.end[edge] == buses, self._log_ratio[edge]
        no_load = np.exp(tree.above(np.where(is_forward, -log_ratio, log_ratio)).real)
        at_impedance = np.where(is_forward, no_load, no_load / np.exp(log_ratio))
        impedance = self._impedance[edge] / at_impedance**2
        shunts, out = self._shunts.copy(), list(opened)
        np.subtract.at(shunts, feeder.start[out], self._to_ground[0, out])
        np.subtract.at(shunts, feeder.end[out], self._to_ground[1, out])
        shunts, (constant, linear, square) = shunts[buses], self._drawn[:, buses]
        square = square + shunts

        def current_at(voltage: Complexes) -> Complexes:
            vm = no_load * abs(voltage)
            return tree.below(((constant + vm * (linear + vm * square)) / voltage).conj())

        voltage = np.ones(len(buses), complex)
        current = first = current_at(voltage)
        with np.errstate(all="ignore"):
            for _ in range(_MOST_SWEEPS):
                voltage, last = 1 - tree.above(impedance * current), voltage
                current = current_at(voltage)
                if not (step := abs(voltage - last).max()) > _SETTLED:
                    break
        if not step < math.sqrt(_SETTLED):
            lost = float(impedance.real @ abs(first) ** 2)
            return Estimate(lost, len(buses) / VOLTAGE_UNIT, tree, first.conj())
        vm, power = no_load * abs(voltage), voltage * current.conj()
        lost = impedance.real @ abs(current) ** 2 + shunts.real @ vm**2 + self._other_losses
        sent = power + impedance * abs(current) ** 2
        return Estimate(float(lost), self._severity(tree, vm, power, sent), tree, power)

    def _severity(self, tree: Tree, vm: Floats, received: Complexes, sent: Complexes) -> float:
        """As `violations.severity`, of the voltages, the series flows and the sources' outputs."""
        buses, edge, _ = tree
        low, high = (limit[buses] for limit in self._voltage_limits)
        rating = self._rating[edge]
        by_power = np.maximum(abs(received), abs(sent)) - rating
        excesses = [
            np.maximum(low - vm, vm - high) / VOLTAGE_UNIT,
            np.where(self._by_current[edge], abs(received) - rating * vm, by_power),
        ]
        if len(self._feeder.sources) > 1:
            source = edge - len(self._feeder.whole.branches)
            excesses.append(sent[source >= 0].real - self._most_output[source[source >= 0]])
        return float(np.maximum(np.concatenate(excesses), 0.0).sum())
