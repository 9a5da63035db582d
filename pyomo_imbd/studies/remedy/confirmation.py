"""A search's actions, judged by a plain power flow and the network's own equations."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf

import numpy as np

from pyomo_imbd.network import Network, State, verification
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.outages import SECURE_WITHIN
from pyomo_imbd.network.remedies.grid import OperatedGrid
from pyomo_imbd.network.violations import Violation
from pyomo_imbd.results.remedies import Remedy
from pyomo_imbd.studies.flow import flow_of
from pyomo_imbd.studies.remedy.limits import Required
from pyomo_imbd.studies.remedy.search import ActionSearch

_MOST_KEPT = 5
NO_POWER_FLOW = "no actions were found with which there is a power flow"


def confirmed(label: str, search: ActionSearch) -> Remedy:
    """After an outage."""
    if (best := search.best) is None:
        return Remedy(label, message=NO_POWER_FLOW)
    grid, required = search.grid, search.required
    network = grid.network_at(best.flow)
    if (state := flow_of(network).state) is None:
        return Remedy(label, message=NO_POWER_FLOW)
    broken = sorted(_broken(grid, required, network, state), key=lambda each: -each.severity)
    findings: list[Finding] = [each.finding(network.base_mva) for each in broken[:_MOST_KEPT]]
    actions = tuple(grid.actions(best.flow))
    return Remedy(label, best.holds and not broken, actions, tuple(findings), len(broken))


def _broken(
    grid: OperatedGrid, required: Required, network: Network, state: State
) -> Iterator[Violation]:
    """A unit's limit counts only beyond what it broke before any action."""
    now = verification.excesses(network, state)
    before = verification.excesses(grid.given, State.stored_in(grid.given))
    allowed = dict(zip((b.key for b in grid.network.branches), required.overload, strict=True))
    amounts = {
        "voltage": np.maximum(required.vmin - state.vm, state.vm - required.vmax),
        "thermal": now["thermal"].amounts - [allowed[b.key] for b in network.branches],
    }
    for limit in ("real output", "reactive output", "capability"):
        amounts[limit] = np.where(before[limit].amounts > SECURE_WITHIN, -inf, now[limit].amounts)
    # A slack that began beyond a limit is held to neither.
    for k, unit in enumerate(network.generators):
        if np.isinf(grid.rated[1][k]) and np.isfinite(unit.pmax):
            amounts["real output"][k] = -inf
    for limit, excess in amounts.items():
        for k in np.flatnonzero(excess > SECURE_WITHIN).tolist():
            yield Violation(limit, now[limit].elements[k], float(excess[k]))
