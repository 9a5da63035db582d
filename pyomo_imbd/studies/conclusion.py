"""Turn the controller's outcome into a solution that the network's own equations confirm."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_imbd.engine import Outcome
from pyomo_imbd.network import Network, State, phases
from pyomo_imbd.network.bands import band_excesses
from pyomo_imbd.network.editing import without_soft_limits
from pyomo_imbd.network.objectives import objective_at
from pyomo_imbd.network.verification import TOLERANCE, max_violation, settings_available
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.opf.transfer import prices, state_at
from pyomo_imbd.results.solution import OTHER_EQUATIONS, VERIFIED, Solution
from pyomo_imbd.results.tables import broken_limits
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
    shown, relaxed = (turned(network, each) for each in (state, state_of(outcome.relaxed_point)))
    solution = Solution(outcome.status, message, network, shown, relaxed)
    solution = replace(solution, optimality_error=outcome.optimality_error, stopped=outcome.stopped)
    solution = as_posed_in(m, solution)
    if state is None:
        return solution
    if outcome.succeeded:
        return replace(solution, prices=prices(m, outcome, state))
    return replace(solution, diagnosis=diagnose(m, network, outcome, state))


def turned(network: Network, state: State | None) -> State | None:
    """A model has its references at 0 degrees, and a result has them where the case does."""
    return state and replace(state, va=phases.at_stored_references(network, state.va))


def as_posed_in(m: Any, solution: Solution) -> Solution:
    """With the model's objective and kinds of limits, and `violating` if it breaks soft ones."""
    solution = replace(solution, **m.homotopy.posing)
    if solution.soft and solution.status == "solved" and broken_limits(solution):
        return replace(solution, status="violating")
    return solution


def with_marginal_losses(solution: Solution) -> Solution:
    """Losses are not money. One more MW of load is also one more that is served, and not lost."""
    if solution.minimised != "losses" or solution.prices is None:
        return solution
    return replace(solution, prices=None, marginals=solution.prices - solution.network.base_mva)


def conclude_custom(m: Any, network: Network, outcome: Outcome) -> Solution:
    """For a model that its user may have changed, and that holds the outcome's point."""
    solution = conclude(m, network, outcome)
    if solution.state is None or solution.prices is None or outcome.objective is None:
        return solution
    cost = objective_at(network, solution.state, solution.minimised)
    if difference := doubt(solution, fixed=False):
        solution = replace(solution, difference=difference, notices=[OTHER_EQUATIONS + difference])
    if not _same(outcome.objective, cost):
        solution = replace(solution, model_objective=outcome.objective)
    if solution.minimised == "losses" and outcome.program.model.objective is m.losses:
        return with_marginal_losses(solution)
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
    if solution.state is None or solution.status not in VERIFIED:
        return ""
    network, state = solution.network, solution.state
    worst = max_violation(without_soft_limits(network) if solution.soft else network, state)
    if solution.bands and not solution.soft:
        bands = band_excesses(network, state).values()
        worst = max([worst, *(excess.amounts.max(initial=0.0) for excess in bands)])
    if worst > TOLERANCE:
        return f"the solver's point breaks the network's equations by {worst:.2g} p.u."
    if solution.status != "relaxed" and not fixed and not settings_available(network, state):
        return "the solver's point has a device between two settings"
    return ""
