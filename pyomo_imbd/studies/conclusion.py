"""Turn the controller's outcome into a solution that the network's own equations confirm."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_imbd.homotopy.outcome import Outcome
from pyomo_imbd.network import Network, State, physics
from pyomo_imbd.network.verification import TOLERANCE, max_violation, settings_available
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.opf.transfer import prices, state_at
from pyomo_imbd.results.solution import OTHER_EQUATIONS, Solution
from pyomo_imbd.studies.diagnosis import diagnose
from pyomo_imbd.studies.pricing import cost_weight

# The blocks of a piecewise cost end just inside their bounds, so the two are never quite equal.
_SAME_COST = 1e-5
_NO_PRICES = (
    "The model's objective is not in money, as far as can be told, so there are no prices. The "
    "buses' marginal_objective is its change for one more MW of load."
)
_OTHER_TERMS = (
    "Prices include the other terms of the model's objective, in which a unit of cost counts {:g}."
)


def conclude(m: Any, network: Network, outcome: Outcome) -> Solution:
    def state_of(point: Point | None) -> State | None:
        return None if point is None else state_at(m, network, outcome.program.model, point.x)

    state = state_of(outcome.point)
    message = "" if outcome.succeeded and not outcome.stopped else outcome.message
    solution = Solution(outcome.status, message, network, state, state_of(outcome.relaxed_point))
    solution = replace(solution, optimality_error=outcome.optimality_error, stopped=outcome.stopped)
    if state is None:
        return solution
    if outcome.succeeded:
        return replace(solution, prices=prices(m, outcome, state))
    return replace(solution, diagnosis=diagnose(m, network, outcome, state))


def conclude_custom(m: Any, network: Network, outcome: Outcome) -> Solution:
    """For a model that its user may have changed, and that holds the outcome's point."""
    solution = conclude(m, network, outcome)
    if solution.state is None or solution.prices is None or outcome.objective is None:
        return solution
    cost = physics.cost(network, solution.state)
    if difference := doubt(solution, fixed=False):
        solution = replace(solution, difference=difference, notices=[OTHER_EQUATIONS + difference])
    if not _same(outcome.objective, cost):
        solution = replace(solution, model_objective=outcome.objective)
    slopes = np.asarray(solution.prices)
    weight = cost_weight(m, outcome.program.model.objective, network.base_mva)
    if weight is None and solution.model_objective is not None:
        notices = [*solution.notices, _NO_PRICES]
        return replace(solution, prices=None, marginals=slopes, notices=notices)
    weight = weight or 1.0
    if not _same(outcome.objective / weight, cost):
        solution = replace(solution, notices=[*solution.notices, _OTHER_TERMS.format(weight)])
    return replace(solution, prices=slopes / weight)


def _same(objective: float, cost: float) -> bool:
    return math.isclose(objective, cost, rel_tol=_SAME_COST, abs_tol=_SAME_COST)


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
