"""Outages as the secure dispatch sees them where actions may follow: with their limits eased."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from pyomo_imbd.network import Network
from pyomo_imbd.network.outages import Analysis, Contingency, Outage
from pyomo_imbd.network.outages.outage import SIGNS, THERMAL
from pyomo_imbd.network.remedies.aftermath import Aftermath
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.studies.remedy.limits import Required
from pyomo_imbd.studies.remedy.search import ReliefSearch

# In per unit: more than any excess.
_WHOLLY = 1e3
# By kind of limit, what actions take off each excess.
Relief = dict[str, Floats | float]


@dataclass(frozen=True, eq=False)
class Relieved(Outage):
    relief: Relief = field(default_factory=dict, repr=False)

    @cached_property
    def excess(self) -> dict[str, Floats]:
        own = Outage(*(getattr(self, each.name) for each in fields(Outage))).excess
        return {kind: amounts - self.relief[kind] for kind, amounts in own.items()}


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
        own["contingency"] = contingency
        return Relieved(**own, relief=relief)

    def _relief(self, outage: Outage) -> Relief | None:
        analysis = self._analysis
        if (grid := self._aftermath.grid_after(outage)) is None:
            return None
        required = Required.after_outage(analysis.limits, analysis.network, grid.network)
        search = ReliefSearch(grid, required, None)
        before = search.best
        search.run()
        if outage.message or before is None or search.best is None:
            return dict.fromkeys(analysis.limits.kinds, _WHOLLY) if search.holds else None
        at = search.limits.at
        old, new = (search.limits.quantities(each.flow) for each in (before, search.best))
        was, now = (np.maximum(q[at.from_overload], q[at.to_overload]) for q in (old, new))
        rise = _by_key(analysis.network, grid.network, "buses", new[at.vm] - old[at.vm])
        eased = _by_key(analysis.network, grid.network, "branches", was - now)
        eased = np.r_[eased, np.zeros(len(outage.contingency.closes))]
        voltages = {kind: (-sign * rise).clip(0) for kind, sign in SIGNS.items()}
        return {THERMAL: eased.clip(0), **voltages}


def _by_key(intact: Network, left: Network, table: str, values: Floats) -> Floats:
    """In the intact network's order, with 0 for what is out."""
    known = dict(zip((each.key for each in getattr(left, table)), values.tolist(), strict=True))
    return np.array([known.get(each.key, 0.0) for each in getattr(intact, table)])
