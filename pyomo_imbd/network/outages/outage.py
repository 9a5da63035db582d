"""The grid after one outage, against its emergency limits."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.outages.contingency import Contingency, RemainingGrid
from pyomo_imbd.network.physics import Complexes
from pyomo_imbd.network.powerflow.circuit import Places
from pyomo_imbd.network.powerflow.newton import NewtonResult
from pyomo_imbd.network.settings import Floats

# An outage is insecure where a limit is broken by more than this, in per unit.
SECURE_WITHIN = 1e-3


class Limit(NamedTuple):
    """`kind` is `low voltage`, `high voltage` or `thermal`; `place` that of its bus or branch."""

    kind: str
    place: int


class EmergencyLimits(NamedTuple):
    vmin: Floats
    vmax: Floats
    rating: Floats
    by_current: np.ndarray
    factors: Floats

    @staticmethod
    def of(network: Network) -> EmergencyLimits:
        def column(table: str, name: str) -> Floats:
            emergency = network.column(table, f"emergency_{name}")  # None becomes NaN.
            return np.where(np.isnan(emergency), network.column(table, name), emergency)

        return EmergencyLimits(
            column("buses", "vmin"),
            column("buses", "vmax"),
            column("branches", "rating"),
            network.column("branches", "current_limited", bool),
            network.column("branches", "rating_factors").reshape(-1, 2).T,
        )


@dataclass(frozen=True, eq=False)
class Outage:
    """`message` says why there is no power flow, and is empty where there is one."""

    contingency: Contingency
    message: str
    grid: RemainingGrid = field(repr=False)
    ending: NewtonResult = field(repr=False)
    limits: EmergencyLimits = field(repr=False)

    @property
    def status(self) -> Literal["secure", "insecure", "unsolved"]:
        if self.message:
            return "unsolved"
        return "insecure" if self.worst > SECURE_WITHIN else "secure"

    @property
    def splits(self) -> bool:
        return self.grid.splits

    @property
    def worst(self) -> float:
        """The largest excess, 0 where there is none, and infinity without a power flow."""
        if self.message:
            return np.inf
        return float(max(amounts.max(initial=0) for amounts in self.excess.values()))

    @cached_property
    def state(self) -> State | None:
        """In the order of the intact network's tables. What is out has no voltage or output."""
        if self.message:
            return None
        equations = self.grid.equations
        return equations.state(self.ending.x, equations.regulation.qmin, equations.regulation.qmax)

    @cached_property
    def excess(self) -> dict[str, Floats]:
        """By kind of `Limit`, in per unit: negative where there is room, -inf for what is out."""
        if self.message:
            return {}
        equations, limits = self.grid.equations, self.limits
        vm, circuit = self.ending.x[equations.at.vm], equations.circuit
        low, high = limits.vmin - vm, vm - limits.vmax
        low[equations.dead] = high[equations.dead] = -np.inf
        carries = circuit.closed
        if len(equations.dead):
            carries = carries & ~np.isin(circuit.start, equations.dead)
        thermal = np.where(carries, self.overloads().max(axis=0), -np.inf)
        return {"low voltage": low, "high voltage": high, "thermal": thermal}

    def broken(self, beyond: float = SECURE_WITHIN) -> list[tuple[Limit, float]]:
        """The limits with more excess than this, worst first. A negative one adds those near."""
        found = [
            (Limit(kind, place), float(amounts[place]))
            for kind, amounts in self.excess.items()
            for place in np.flatnonzero(amounts > beyond).tolist()
        ]
        return sorted(found, key=lambda pair: -pair[1])

    def power_in(self) -> Complexes:
        """Into each branch, were it closed: a row for the from ends, and one for the to ends."""
        equations, x = self.grid.equations, self.ending.x
        power = equations.circuit.power_in(equations.voltage(x), equations.circuit.terms)
        power[:, equations.circuit.ties] += np.outer([1, -1], equations.tie_flow(x))
        return power

    def overloads(self) -> Floats:
        """|S| less the rating, which is times vm where it limits current; by end, as above."""
        equations, limits = self.grid.equations, self.limits
        vm, circuit = self.ending.x[equations.at.vm], equations.circuit
        scale = np.where(limits.by_current, [vm[circuit.start], vm[circuit.end]], 1)
        return np.asarray(abs(self.power_in()) - limits.rating * limits.factors * scale)

    @property
    def reactive_sides(self) -> Places:
        """For each generator: 1 where it gave up its voltage at `qmax`, -1 at `qmin`, else 0."""
        groups, count = self.grid.equations.regulation, len(self.grid.equations.before.pg)
        sides = np.zeros(len(groups.bus), np.intp)
        sides[groups.units] = self.ending.sides[groups.group[groups.plant]]
        return sides[:count] * self.grid.running[:count]

    @property
    def real_sides(self) -> Places:
        """For each generator: 1 where its share of the lost power ends at `pmax`, -1 at `pmin`."""
        equations = self.grid.equations
        allocation = equations.balance.allocation
        output, part = allocation.share(self.ending.x[equations.at.slacks])
        stopped = (allocation.weight > 0) & (part == 0)
        return (np.where(output >= allocation.high, 1, -1) * stopped)[: len(equations.before.pg)]
