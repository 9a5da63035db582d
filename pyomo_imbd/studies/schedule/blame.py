"""Where there is no schedule: which period has none, and whether the caps or the grid are to blame.

Each function returns the fields of a `Plan` that say so.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Any

from pyomo_imbd.formats.profiles import Periods
from pyomo_imbd.network.faults import MOST_FINDINGS, Finding
from pyomo_imbd.network.operations import operations
from pyomo_imbd.options import Switching
from pyomo_imbd.results.solution import VERIFIED, Solution
from pyomo_imbd.studies.request import Request
from pyomo_imbd.studies.schedule.movers import Mover, cap_of
from pyomo_imbd.studies.solving import solve_network

# Any settings will do to show that a period has some.
_ANY_GAP = 1.0


def period_name(period: int, times: Sequence[str]) -> str:
    return f"period {period} ({times[period]})" if times else f"period {period}"


def gang_apart(mover: Mover) -> dict[str, Any]:
    gang = mover.units[0].settings.gang
    message = (
        f"the cap is to blame: the units of gang {gang} stand too far apart to share a position "
        "in period 0"
    )
    finding = Finding(f"units of gang {gang} that cannot meet", "period 0", len(mover.units), "")
    return {"status": "infeasible", "message": message, "diagnosis": [finding]}


def blamed(
    given: Periods, suspects: Sequence[int], switching: Switching, request: Request
) -> dict[str, Any]:
    """Solve each suspect period on its own, with its devices free."""
    request = replace(request, method=replace(request.method, gap=_ANY_GAP))
    free = {}
    for period in suspects:
        free[period] = solve_network(given.networks[period], request).solution
        if free[period].status not in VERIFIED:
            return _the_grid(period_name(period, given.times), free[period])
    where, devices = period_name(suspects[0], given.times), given.networks[0].devices
    if switching.max_step is None and all(cap_of(device, switching) == inf for device in devices):
        message = f"the search found no settings for {where}, though it has some on its own"
        return {"status": "failed", "message": message}
    findings = []
    for period, solution in free.items():
        assert solution.state is not None
        settings = ((device, solution.state.setting(device)) for device in solution.network.devices)
        count = max((int(operations(device, [at])[0]) for device, at in settings), default=0)
        kind = "the longest move of its own solution"
        findings.append(Finding(kind, period_name(period, given.times), count, "operations"))
    limits = "operations" if switching.max_step is None else "operations, or longer steps"
    message = (
        f"the cap is to blame, not the grid: {where} has a solution on its own, but no schedule "
        f"within the cap was found that serves it too. Allow more {limits}"
    )
    return {"status": "infeasible", "message": message, "diagnosis": findings[:MOST_FINDINGS]}


def _the_grid(where: str, solution: Solution) -> dict[str, Any]:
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
