"""From an intact grid to the one on which an operator acts after each outage."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyomo_imbd.network.criteria import Criteria
from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.outages import Analysis, Outage
from pyomo_imbd.network.outages.analysis import NO_GENERATOR
from pyomo_imbd.network.outages.contingency import with_added
from pyomo_imbd.network.remedies.grid import OperatedGrid
from pyomo_imbd.network.remedies.remaining import in_emergency, left_by


@dataclass(frozen=True)
class Aftermath:
    """The first four are an `Analysis`'s. `switchable` has the keys of branches."""

    network: Network
    state: State
    scheduled: bool
    criteria: Criteria
    ramp: float | None
    switchable: Collection[Any] = ()

    @cached_property
    def analysis(self) -> Analysis:
        return Analysis(self.network, self.state, scheduled=self.scheduled, criteria=self.criteria)

    @cached_property
    def _in_emergency(self) -> Network:
        return in_emergency(self.network, self.criteria)

    def left_by(self, outage: Outage) -> Network:
        if outage.contingency.added:
            whole = in_emergency(with_added(self.network, outage.contingency), self.criteria)
            return left_by(outage, whole, self.scheduled)
        return left_by(outage, self._in_emergency, self.scheduled)

    def grid_after(self, outage: Outage) -> OperatedGrid | None:
        """None where no generator is left in the main island, even if a smaller one runs on."""
        runs = outage.grid.running[: len(self.network.generators)].any()
        if not runs or outage.message == NO_GENERATOR:
            return None
        return OperatedGrid(self.left_by(outage), True, self.ramp, set(self.switchable))
