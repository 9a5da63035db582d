"""Keep the soft limits that were broken only because that was cheap.

The first price of a violation is as high as a solve from scratch can bear. From its solution, a far
higher one is within reach.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo_imbd.common.steps import Step
from pyomo_imbd.homotopy.outcome import Outcome
from pyomo_imbd.network import State
from pyomo_imbd.network.violations import Broken, broken_limits, severity
from pyomo_imbd.opf.devices import variable_of
from pyomo_imbd.opf.soft import excesses_of
from pyomo_imbd.results.solution import VERIFIED, Solution
from pyomo_imbd.studies import recipe
from pyomo_imbd.studies.request import Request

_RISE = 100.0


class _OutOfReach(Exception):
    """The solution is no start at the higher price, and the long way round is not worth it."""


def tightened(m: Any, outcome: Outcome, first: Solution, request: Request) -> Solution:
    """The solution at the higher price, if it breaks fewer limits than the `first` one."""
    if first.stopped or request.method.paper or outcome.point is None:
        return first
    outcome.program.model.load(outcome.point.x)
    m.violation_price.value *= _RISE
    for excess in excesses_of(m):
        excess.set_value(_RISE * max(excess.value, 0.0))
    # Other settings are worth a second search only where the rounding is to blame.
    if is_held := bool(_broken(first, first.relaxed_state)):
        for device in first.network.devices:
            if not device.settings.continuous:
                variable_of(m, device).fix()

    steps = list(first.path)

    def heard(step: Step) -> None:
        if step.nu1 > 0 or step.stage == "diagnosis":
            raise _OutOfReach
        steps.append(step)
        if request.method.callback is not None:
            request.method.callback(step)

    method = replace(
        request.method, start="case", no_stage1=False, nu1_schedule=None, callback=heard
    )
    try:
        outcome = recipe.homotopy_on(m, replace(request, method=method)).solve(load=False)
    except _OutOfReach:
        return replace(first, path=steps)
    except KeyboardInterrupt:
        return replace(first, path=steps, stopped="interrupt")
    second = recipe.verified(m, first.network, outcome, steps, request)
    before, after = _broken(first, first.state), _broken(second, second.state)
    is_fewer = len(after) < len(before) and severity(after) < severity(before)
    if second.status in VERIFIED and is_fewer:
        return replace(second, relaxed_state=first.relaxed_state) if is_held else second
    return replace(first, path=steps, stopped=second.stopped)


def _broken(solution: Solution, state: State | None) -> list[Broken]:
    if state is None:
        return []
    return list(broken_limits(solution.network, state, bands=solution.bands))
