"""Benders feasibility cuts: what a dispatch must do so that actions can mend an outage.

Actions set voltages and devices anew, so the intact grid matters through each source's real output
p alone. With pi the slope of the least violation v in its output after the outage, a its automatic
response and r its ramp, the unit goes as far as it can in the direction that helps:

    dv = sum(pi d min(p + a + r, pmax) where pi < 0) + sum(pi d max(p + a - r, pmin) where pi > 0)

The hinges in that tell the master problem what a unit's room to ramp is worth.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_imbd.network import Network, State
from pyomo_imbd.network.criteria import Criteria
from pyomo_imbd.network.outages import Contingency, Limit, Outage
from pyomo_imbd.network.outages.factors import BARELY_LIMITED, RESERVES, Hinge, Linear, Lineariser
from pyomo_imbd.network.outages.outage import KINDS, THERMAL
from pyomo_imbd.network.powerflow.balance import UNLIMITED
from pyomo_imbd.network.remedies.aftermath import Aftermath
from pyomo_imbd.network.remedies.controls import Action, ramp_reach
from pyomo_imbd.network.remedies.grid import Flow
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.results.outages import OutageResult
from pyomo_imbd.studies.remedy.least_violation import Marginal
from pyomo_imbd.studies.remedy.outages import search_after
from pyomo_imbd.studies.remedy.search import ActionSearch
from pyomo_imbd.studies.security.cuts import NEGLIGIBLE, UNSOLVED_SEVERITY, OutageLimit

# In one cut. Each is a variable and a row of the master problem, and the others are linearised.
_MOST_HINGES = 100


class Memory:
    """The actions that were found at each dispatch, as starts for the search at another."""

    def __init__(self) -> None:
        self._found: dict[str, list[tuple[Floats, Sequence[Action]]]] = {}

    def add(self, label: str, state: State, actions: Sequence[Action]) -> None:
        self._found.setdefault(label, []).insert(0, (state.pg, actions))

    def nearest(self, state: State) -> dict[str, Sequence[Action]]:
        return {
            label: min(found, key=lambda pair: abs(pair[0] - state.pg).sum())[1]
            for label, found in self._found.items()
        }


class _Searched(NamedTuple):
    """`flow` has the least violation. `names` are the intact grid's for the search's limits."""

    outage: Outage
    search: ActionSearch
    flow: Flow
    names: list[Limit | None]


class CorrectiveScreening:
    """A `Screening` in which an outage counts as secure where actions mend it."""

    def __init__(
        self,
        network: Network,
        state: State,
        contingencies: Sequence[Contingency],
        check: Callable[[], None],
        *,
        criteria: Criteria,
        ramp: float | None,
        memory: Memory,
    ) -> None:
        self._aftermath = Aftermath(network, state, False, criteria, ramp)
        self._contingencies, self._check, self._memory = contingencies, check, memory
        self._starts = memory.nearest(state)
        self._mended: dict[int, _Searched] = {}
        self._broken: dict[OutageLimit, Linear] = {}
        self.lineariser = Lineariser(self._aftermath.analysis)
        self.severity = np.zeros(len(contingencies))
        self.rows: dict[int, OutageResult] = {}

    def analyse(self, places: Iterable[int]) -> None:
        for k in sorted(set(places) - self.rows.keys()):
            self._check()
            self.rows[k] = self._row(k)

    def critical_limits(self) -> list[OutageLimit]:
        return list(self._broken)

    def linearised(
        self, monitored: Collection[OutageLimit]
    ) -> Iterator[tuple[OutageLimit, Linear]]:
        """After an outage that is mended, a limit's excess is the most room that it can have."""
        yield from self._broken.items()
        for k, limit in sorted(monitored):
            self._check()
            if (found := self._mended.get(k)) and limit in found.names:
                rows = np.array([name == limit for name in found.names])
                if marginal := found.search.least.marginal(found.flow, rows):
                    named = OutageLimit(k, limit)
                    yield named, self._cut(found, marginal).times(1 / named.weight)

    def _row(self, k: int) -> OutageResult:
        contingency, aftermath = self._contingencies[k], self._aftermath
        label, outage = contingency.label, aftermath.analysis.after(contingency)
        search = search_after(outage, aftermath)
        if search is None or (flow := search.ease(self._starts.get(label, ()))) is None:
            self.severity[k] = UNSOLVED_SEVERITY
            return OutageResult(label, "unsolved", worst=np.inf)
        self._memory.add(label, aftermath.state, tuple(search.grid.actions(flow)))
        found = _Searched(outage, search, flow, self._names(search))
        if search.holds:
            self._mended[k] = found
            return OutageResult(label, "secure")
        limits = search.limits
        excess = limits.excess(flow)
        self.severity[k] = (excess - limits.aim).max()
        if marginal := search.least.marginal(flow):
            self._add_broken(k, found, marginal)
        if flow.rest is not None:
            self.severity[k] = UNSOLVED_SEVERITY
            return OutageResult(label, "unsolved", worst=np.inf)
        return OutageResult(label, "insecure", worst=float((excess / limits.weights).max()))

    def _add_broken(self, k: int, found: _Searched, marginal: Marginal) -> None:
        """The cut is named for, and scaled to, the limit that weighs most in it."""
        weights: dict[Limit, float] = {}
        for row in np.flatnonzero(marginal.counted * marginal.weights).tolist():
            if name := found.names[row]:
                weights[name] = weights.get(name, 0.0) + float(marginal.weights[row])
        if weights:
            named = OutageLimit(k, max(weights, key=weights.__getitem__))
            share = weights[named.limit]
            self._broken[named] = self._cut(found, marginal).times(1 / share / named.weight)
            self.severity[k] = max(marginal.violation / share - NEGLIGIBLE, 0.0)

    def _cut(self, found: _Searched, marginal: Marginal) -> Linear:
        lineariser, limits = self.lineariser, self._aftermath.analysis.limits
        slopes, now = np.zeros(len(lineariser.quantities)), lineariser.quantities
        by_output, hinges = self._by_output(found, marginal.power)
        lineariser.parts(slopes).p[:] = by_output
        for row in np.flatnonzero(marginal.weights).tolist():
            if (name := found.names[row]) and name.kind in KINDS and limits.is_relative(name):
                weight = marginal.weights[row] * found.search.limits.weights[row]
                slopes -= weight * lineariser.in_intact_grid(name)
        places = np.flatnonzero(abs(slopes) > 1e-9)
        cut = Linear(0.0, places, slopes[places], hinges)
        return cut.plus(marginal.violation - cut.at(now))

    def _by_output(self, found: _Searched, power: Floats) -> tuple[Floats, tuple[Hinge, ...]]:
        """`power` is by source that is left, and the slopes are by source of the intact grid."""
        network, grid = self._aftermath.network, found.outage.grid
        left, balance = found.search.grid.network, grid.equations.balance
        allocation = balance.allocation
        p, pi, after = allocation.base, np.zeros(len(grid.running)), allocation.base.copy()
        pi[grid.running] = power
        after[grid.running] = np.r_[left.column("generators", "p"), left.column("dc_lines", "p")]
        weight = allocation.weight * ~balance.is_at_base(allocation.total(after))
        rates = np.zeros(allocation.size)
        each = np.divide(after - p, weight, out=0 * p, where=weight > 0)
        order = np.argsort(abs(each))
        rates[allocation.group[order]] = each[order]
        wish = p + rates[allocation.group] * weight
        # A unit that the response has driven far into a limit is there whatever it gave before.
        follows = grid.running * (
            1 - (abs(wish - after) * (weight > 0) / BARELY_LIMITED).clip(max=1)
        )

        reach = np.zeros(len(p))
        sendable = np.flatnonzero(~network.column("generators", "is_load", bool))
        reach[sendable] = ramp_reach(network, self._aftermath.ramp)[sendable]
        low, high = np.clip(balance.rated, -UNLIMITED, UNLIMITED)
        # How far the output is past the knee, beyond which the unit's limit stops it.
        past = np.where(pi < 0, wish + reach - high, low - wish + reach)
        own = pi * np.where(pi * (wish - after) > 0, follows, 1.0)
        free = weight * follows
        shared = allocation.total(own * (past < 0) * free) / allocation.total(free).clip(1e-300)
        worth = abs(own) * (high - low - abs(past)).clip(0) * (reach < high - low)
        kept = np.argsort(-worth)[:_MOST_HINGES]
        kept = kept[worth[kept] > NEGLIGIBLE]
        is_sloped = past < 0
        is_sloped[kept] = True
        first = len(network.buses)
        hinges = (
            Hinge(first + k, -own[k], p[k] + np.sign(own[k]) * past[k]) for k in kept.tolist()
        )
        return own * is_sloped - shared[allocation.group] * follows, tuple(hinges)

    def _names(self, search: ActionSearch) -> list[Limit | None]:
        """A branch that the contingency closes has none."""
        network, emergency = self._aftermath.network, self._aftermath.analysis.limits
        left, limits, at = search.grid.network, search.limits, search.limits.at
        buses = [network.bus_index[number] for number in left.bus_index]
        index = {branch.key: k for k, branch in enumerate(network.branches)}
        branches = [index.get(branch.key) for branch in left.branches]
        is_change = np.zeros((2, len(network.buses)), bool)
        if emergency.changes is not None and emergency.intact:
            vm = emergency.intact.vm
            is_change = emergency.changes < [vm - emergency.vmin, emergency.vmax - vm]

        def name(place: int, is_upper: bool) -> Limit | None:
            if place < at.vm.stop:
                side, bus = int(is_upper), buses[place]
                return Limit(KINDS[side + 3 * int(is_change[side, bus])], bus)
            if place < at.to_overload.stop:
                branch = branches[(place - at.vm.stop) % len(branches)]
                return None if branch is None else Limit(THERMAL, branch)
            way, island = divmod(place - at.short.start, at.short.stop - at.short.start)
            return Limit(list(RESERVES)[way], island)

        return list(map(name, limits.places.tolist(), (limits.signs > 0).tolist()))
