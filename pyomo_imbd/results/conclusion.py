"""Turn the controller's outcome into a solution that the network's own equations confirm."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo_imbd.homotopy.outcome import Outcome
from pyomo_imbd.network import Network, State
from pyomo_imbd.network.verification import TOLERANCE, max_violation, settings_available
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.opf.transfer import prices, state_at
from pyomo_imbd.results.diagnosis import diagnose
from pyomo_imbd.results.solution import Solution


def conclude(m: Any, network: Network, outcome: Outcome) -> Solution:
    def state_of(point: Point | None) -> State | None:
        return None if point is None else state_at(m, network, outcome.program.model, point.x)

    state = state_of(outcome.point)
    message = "" if outcome.succeeded and not outcome.stopped else outcome.message
    solution = Solution(outcome.status, message, network, state, state_of(outcome.relaxed_point))
    if state is None:
        return solution
    if outcome.succeeded:
        return replace(solution, prices=prices(m, outcome, state))
    return replace(solution, diagnosis=diagnose(m, network, outcome, state))


def doubt(solution: Solution, fixed: bool) -> str:
    """Why a solution that the controller accepted does not hold in the network, if it does not."""
    if solution.state is None or solution.status not in ("solved", "relaxed"):
        return ""
    worst = max_violation(solution.network, solution.state)
    if worst > TOLERANCE:
        return f"the solver's point breaks the network's equations by {worst:.2g} p.u."
    if (
        solution.status == "solved"
        and not fixed
        and not settings_available(solution.network, solution.state)
    ):
        return "the solver's point has a device between two settings"
    return ""
