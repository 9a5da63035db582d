"""Why there is no schedule. Each function gives the fields of a `Plan` that say so."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Any

from pyomo_imbd.network import Network
from pyomo_imbd.network.devices import operations
from pyomo_imbd.network.faults import MOST_FINDINGS, Finding
from pyomo_imbd.network.links import Breach
from pyomo_imbd.options import Switching
from pyomo_imbd.recipe import solve_network
from pyomo_imbd.recipe.request import Request
from pyomo_imbd.results.solution import VERIFIED, Solution
from pyomo_imbd.studies.schedule.periods import DeviceGroup, cap_of

# Any settings will do to show that a period has some.
_ANY_GAP = 1.0
# For each kind of link: who is to blame, what the unit would need, its measure, and what to try.
_LINKS = {
    "energy": (
        "the energy",
        "more charge, or room for it,",
        "MWh",
        "a larger store, or --free-end",
    ),
    "ramp": ("a ramp", "a faster change", "MW", "a larger --ramp"),
}


def period_name(period: int, times: Sequence[str]) -> str:
    return f"period {period} ({times[period]})" if times else f"period {period}"


def gang_apart(group: DeviceGroup) -> dict[str, Any]:
    gang = group.units[0].settings.gang
    message = (
        f"the cap is to blame: the units of gang {gang} stand too far apart to share a position "
        "in period 0"
    )
    finding = Finding(f"units of gang {gang} that cannot meet", "period 0", len(group.units), "")
    return {"status": "infeasible", "message": message, "diagnosis": [finding]}


def cap_or_grid(
    networks: Sequence[Network],
    times: Sequence[str],
    suspects: Sequence[int],
    switching: Switching,
    request: Request,
) -> dict[str, Any]:
    """Each suspect period is solved on its own, with its devices free."""
    request = replace(request, method=replace(request.method, gap=_ANY_GAP))
    free = {}
    for period in suspects:
        free[period] = solve_network(networks[period], request).solution
        if free[period].status not in VERIFIED:
            return _unsolvable_period(period_name(period, times), free[period])
    where, devices = period_name(suspects[0], times), networks[0].devices
    if switching.max_step is None and all(cap_of(device, switching) == inf for device in devices):
        message = f"the search found no settings for {where}, though it has some on its own"
        return {"status": "failed", "message": message}
    findings = []
    for period, solution in free.items():
        assert solution.state is not None
        settings = ((device, solution.state.setting(device)) for device in solution.network.devices)
        count = max((int(operations(device, [at])[0]) for device, at in settings), default=0)
        kind = "the longest move of its own solution"
        findings.append(Finding(kind, period_name(period, times), count, "operations"))
    limits = "operations" if switching.max_step is None else "operations, or longer steps"
    message = (
        f"the cap is to blame, not the grid: {where} has a solution on its own, but no schedule "
        f"within the cap was found that serves it too. Allow more {limits}"
    )
    return {"status": "infeasible", "message": message, "diagnosis": findings[:MOST_FINDINGS]}


def _unsolvable_period(where: str, solution: Solution) -> dict[str, Any]:
    is_sure = solution.status == "infeasible"
    verdict = f"the grid is to blame: {where} has no solution however the devices move"
    return {
        "status": solution.status,
        "message": f"{verdict}; {solution.message}"
        if is_sure
        else f"in {where}, {solution.message}",
        "diagnosis": [f._replace(element=f"{where}, {f.element}") for f in solution.diagnosis],
        "stopped": solution.stopped,
    }


def broken_links(
    shortfalls: Sequence[Breach], times: Sequence[str], is_sure: bool
) -> dict[str, Any]:
    """It `is_sure` if they are broken even with continuous settings."""
    ranked = sorted(shortfalls, key=lambda breach: -breach.amount)
    worst = {breach.limit: breach for breach in reversed(ranked)}
    blamed, needs, advice = [], [], []
    for limit, breach in sorted(worst.items()):
        name, need, _, remedy = _LINKS[limit]
        blamed.append(name)
        needs.append(f"{breach.unit.label} needs {need} in {period_name(breach.period, times)}")
        advice.append(remedy)
    finding = "each period has a solution on its own, but"
    if not is_sure:
        finding = "a schedule may exist, but in the best that was found"
    message = (
        f"{' and '.join(blamed)} {'are' if len(blamed) > 1 else 'is'} to blame: {finding} "
        f"{', and '.join(needs)}. Try {', or '.join(advice)}"
    )
    findings = [
        Finding(
            f"{limit} that is lacking",
            f"{period_name(period, times)}, {unit.label}",
            amount,
            _LINKS[limit][2],
        )
        for limit, unit, period, amount in ranked[:MOST_FINDINGS]
    ]
    return {
        "status": "infeasible" if is_sure else "failed",
        "message": message,
        "diagnosis": findings,
    }
