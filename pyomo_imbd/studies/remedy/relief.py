"""Outages as the secure dispatch sees them where actions may follow: with their limits eased."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pyomo_imbd.network import Network
from pyomo_imbd.network.outages import Analysis, Contingency, Limit, Outage
from pyomo_imbd.network.outages.outage import SIGNS, THERMAL
from pyomo_imbd.network.remedies.aftermath import Aftermath
from pyomo_imbd.network.remedies.controls import ramp_windows
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.studies.remedy.limits import Required
from pyomo_imbd.studies.remedy.search import ReliefSearch
from pyomo_imbd.studies.remedy.sensitivities import Sensitivities

# In per unit: more than any excess.
_WHOLLY = 1e3


@dataclass(frozen=True)
class Relief:
    """By kind of limit, what actions take off each excess. `slopes` are by a branch's place."""

    amounts: dict[str, Floats | float] = field(default_factory=dict)
    slopes: dict[int, Floats] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Relieved(Outage):
    relief: Relief = field(default_factory=Relief, repr=False)

    @cached_property
    def excess(self) -> dict[str, Floats]:
        own = Outage(*(getattr(self, each.name) for each in fields(Outage))).excess
        return {kind: amounts - self.relief.amounts[kind] for kind, amounts in own.items()}

    def action_slopes(self, limit: Limit) -> Floats:
        if limit.kind == THERMAL and limit.place in self.relief.slopes:
            return self.relief.slopes[limit.place]
        return super().action_slopes(limit)


class Relieving:
    """Gives each outage of an analysis with the most relief that was found within the `ramp`."""

    def __init__(self, analysis: Analysis, ramp: float | None) -> None:
        self._analysis, state = analysis, analysis.intact.before
        self._aftermath = Aftermath(analysis.network, state, False, analysis.criteria, ramp)
        self._known: dict[str, Relief | None] = {}

    def __call__(self, contingency: Contingency) -> Outage:
        outage = self._analysis.after(contingency)
        if contingency.label not in self._known:
            self._known[contingency.label] = self._relief(outage)
        if (relief := self._known[contingency.label]) is None:
            return outage
        if outage.message:  # It has no slopes, and needs none.
            outage = self._analysis.as_it_stands(self._analysis.limits)
            contingency = contingency._replace(elements=())
        own = {each.name: getattr(outage, each.name) for each in fields(outage)}
        return Relieved(**own | {"contingency": contingency}, relief=relief)

    def _relief(self, outage: Outage) -> Relief | None:
        analysis = self._analysis
        if (grid := self._aftermath.grid_after(outage)) is None:
            return None
        required = Required.after_outage(analysis.limits, analysis.network, grid.network)
        search = ReliefSearch(grid, required, None)
        before = search.best
        search.run()
        if outage.message or before is None or search.best is None:
            return Relief(dict.fromkeys(analysis.limits.kinds, _WHOLLY)) if search.holds else None
        at = search.limits.at
        old, new = (search.limits.quantities(each.flow) for each in (before, search.best))
        was, now = (np.maximum(q[at.from_overload], q[at.to_overload]) for q in (old, new))
        rise = _by_key(analysis.network, grid.network, "buses", new[at.vm] - old[at.vm])
        eased = _by_key(analysis.network, grid.network, "branches", was - now)
        eased = np.r_[eased, np.zeros(len(outage.contingency.closes))]
        voltages = {kind: (-sign * rise).clip(0) for kind, sign in SIGNS.items()}
        return Relief({THERMAL: eased.clip(0), **voltages}, self._slopes(search))

    def _slopes(self, search: ReliefSearch) -> dict[int, Floats]:
        """For each overload. A unit that is sent to its own limit ends there whatever it gave
        before, so its intact output no longer bears on the overload.

        Its effect counts from that of the marginal unit, at which the redispatch balances.
        """
        grid, limits, intact = search.grid, search.limits, self._analysis.network
        at, network = limits.at, grid.network
        is_flow = (limits.places >= at.from_overload.start) & (limits.places < at.to_overload.stop)
        rows = np.flatnonzero(is_flow & ~limits.was_kept)
        rows = rows[np.argsort(limits.initial[rows])]  # so that a branch's fuller end is the last
        levers = [k for k, lever in enumerate(grid.levers) if lever.kind == "redispatch"]
        if not (len(rows) and levers and search.best):
            return {}
        picks = np.ones(len(rows)), (np.arange(len(rows)), rows)
        try:
            sensitivities = Sensitivities(limits, search.best.flow)
        except RuntimeError:
            return {}
        effects = sensitivities.slopes(csr_array(picks, (len(rows), len(limits.places))))[:, levers]
        units = grid.places[levers] - grid.at.output.start
        low, high = np.array([(grid.levers[k].low, grid.levers[k].high) for k in levers]).T
        least, most = (window[units] for window in ramp_windows(network, self._aftermath.ramp))
        place_of, found = {branch.key: k for k, branch in enumerate(intact.branches)}, {}
        for row, effect in zip(rows.tolist(), effects, strict=True):
            order = np.argsort(effect)
            balanced = np.searchsorted(
                np.cumsum((high - low)[order]), (grid.start[levers] - low).sum()
            )
            effect = effect - effect[order[min(balanced, len(order) - 1)]]
            slopes = np.zeros(len(network.generators))
            slopes[units] = -effect * np.where(effect < 0, high < most, low > least)
            branch = network.branches[
                (limits.places[row] - at.from_overload.start) % len(network.branches)
            ]
            if branch.key in place_of:
                found[place_of[branch.key]] = _by_key(intact, network, "generators", slopes)
        return found


def _by_key(intact: Network, left: Network, table: str, values: Floats) -> Floats:
    """In the intact network's order, with 0 for what is out."""
    known = dict(zip((each.key for each in getattr(left, table)), values.tolist(), strict=True))
    return np.array([known.get(each.key, 0.0) for each in getattr(intact, table)])
