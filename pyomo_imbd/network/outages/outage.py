"""The grid after one outage, against its emergency limits."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from pyomo_imbd.network.criteria import DEFAULT_CRITERIA, Criteria
from pyomo_imbd.network.devices import Device
from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.outages.contingency import Contingency, RemainingGrid
from pyomo_imbd.network.physics import Complexes
from pyomo_imbd.network.powerflow.circuit import Places
from pyomo_imbd.network.powerflow.newton import NewtonResult
from pyomo_imbd.network.settings import Floats

# An outage is insecure where a limit is broken by more than this, in per unit.
SECURE_WITHIN = 1e-3

THERMAL = "thermal"
# The kinds of `Limit`. The last two are on a voltage's change from the intact grid's.
KINDS = "low voltage", "high voltage", THERMAL, "voltage drop", "voltage rise"
# The slope of a voltage limit's excess in the voltage.
SIGNS = {"low voltage": -1, "high voltage": 1, "voltage drop": -1, "voltage rise": 1}


class Limit(NamedTuple):
    """`kind` is one of `KINDS`, and `place` that of its bus or branch."""

    kind: str
    place: int


class Intact(NamedTuple):
    """The grid before any outage. By kind of limit, `tolerated` is 0 where it keeps the limit, and
    elsewhere the excess that is no worse than its own.
    """

    vm: Floats
    loading: Floats
    tolerated: dict[str, Floats]


class EmergencyLimits(NamedTuple):
    """The criteria as arrays, which are infinite for what is not watched.

    `changes` has a row of the largest drops of voltage and one of the largest rises.
    """

    vmin: Floats
    vmax: Floats
    rating: Floats
    by_current: np.ndarray
    factors: Floats
    changes: Floats | None = None
    intact: Intact | None = None
    new_only: bool = False

    @staticmethod
    def of(network: Network, criteria: Criteria = DEFAULT_CRITERIA) -> EmergencyLimits:
        """Those that need no power flow. `relative_to` adds the others."""
        vmin, vmax = criteria.emergency_voltages(network)
        return EmergencyLimits(
            vmin,
            vmax,
            criteria.emergency_ratings(network),
            network.column("branches", "current_limited", bool),
            network.column("branches", "rating_factors").reshape(-1, 2).T,
        )

    def relative_to(self, intact: Outage, network: Network, criteria: Criteria) -> EmergencyLimits:
        """`intact` is the grid with nothing out, judged by these limits."""
        tolerated = {kind: np.zeros(len(self.vmin)) for kind in KINDS}
        for kind, excess in intact.gross_excess.items():
            margin: Floats | float = criteria.voltage_margin
            if kind == THERMAL:
                margin = criteria.loading_margin * np.nan_to_num(self.rating, posinf=0.0)
            room = np.maximum(margin - SECURE_WITHIN, 0)
            tolerated[kind] = np.where(excess > SECURE_WITHIN, excess + room, 0.0)
        before = Intact(intact.vm, intact.loading(np.arange(len(self.rating))), tolerated)
        changes = criteria.largest_changes(network)
        return self._replace(changes=changes, intact=before, new_only=criteria.new_only)

    def extended(self, network: Network, criteria: Criteria) -> EmergencyLimits:
        """For a copy of the network with more branches, which carried nothing."""
        own, count, intact = EmergencyLimits.of(network, criteria), len(self.rating), self.intact
        assert intact is not None
        nothing = np.zeros(len(own.rating) - count)
        tolerated = intact.tolerated | {THERMAL: np.r_[intact.tolerated[THERMAL], nothing]}
        return self._replace(
            rating=np.r_[self.rating, own.rating[count:]],
            by_current=own.by_current,
            factors=own.factors,
            intact=Intact(intact.vm, np.r_[intact.loading, nothing], tolerated),
        )

    @property
    def kinds(self) -> tuple[str, ...]:
        return KINDS[: 3 if self.changes is None else None]

    def of_kind(self, kind: str) -> Floats:
        changes = () if self.changes is None else self.changes
        return (self.vmin, self.vmax, self.rating, *changes)[KINDS.index(kind)]

    def is_relative(self, limit: Limit) -> bool:
        """Whether it moves with the intact grid's own flow or voltage."""
        if self.new_only and self.intact and self.intact.tolerated[limit.kind][limit.place]:
            return True
        return limit.kind in KINDS[3:]


@dataclass(frozen=True, eq=False)
class Outage:
    """`message` says why there is no power flow, and is empty where there is one.

    The branches that it closes follow the network's own, in every array over them.
    """

    contingency: Contingency
    message: str
    grid: RemainingGrid = field(repr=False)
    ending: NewtonResult = field(repr=False)
    limits: EmergencyLimits = field(repr=False)
    hunting: tuple[Device, ...] = field(default=(), repr=False)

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

    @property
    def vm(self) -> Floats:
        return self.ending.x[self.grid.equations.at.vm]

    @cached_property
    def excess(self) -> dict[str, Floats]:
        """What counts of the `gross_excess`, by the criteria."""
        if not (self.limits.new_only and (intact := self.limits.intact)):
            return self.gross_excess
        return {kind: gross - intact.tolerated[kind] for kind, gross in self.gross_excess.items()}

    @cached_property
    def gross_excess(self) -> dict[str, Floats]:
        """By kind of `Limit`, in per unit: negative where there is room, -inf for what is out."""
        if self.message:
            return {}
        equations, limits, vm = self.grid.equations, self.limits, self.vm
        carries = equations.circuit.closed
        if len(equations.dead):
            carries = carries & ~np.isin(equations.circuit.start, equations.dead)
        thermal = np.where(carries, self.overloads().max(axis=0), -np.inf)
        found = [limits.vmin - vm, vm - limits.vmax, thermal]
        if limits.changes is not None and limits.intact:
            rise = vm - limits.intact.vm
            found += [-rise - limits.changes[0], rise - limits.changes[1]]
        for amounts in (*found[:2], *found[3:]):
            amounts[equations.dead] = -np.inf
        return dict(zip(limits.kinds, found, strict=True))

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
        return np.asarray(self._apparent - self.limits.rating * self._rating_scales(slice(None)))

    def loading(self, branches: Places) -> Floats:
        """What these branches carry at their fuller end, on the scale of their ratings."""
        return np.asarray((self._apparent[:, branches] / self._rating_scales(branches)).max(axis=0))

    @cached_property
    def _apparent(self) -> Floats:
        return np.asarray(np.abs(self.power_in()), float)

    def _rating_scales(self, branches: Places | slice) -> Floats:
        circuit, limits = self.grid.equations.circuit, self.limits
        vm = [self.vm[circuit.start[branches]], self.vm[circuit.end[branches]]]
        return np.where(limits.by_current[branches], vm, 1) * limits.factors[:, branches]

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
