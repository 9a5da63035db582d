"""From the engine's outcome to a solution: checked in the network, priced, and with notices."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_imbd.engine import Outcome
from pyomo_imbd.network import Network, State, phases
from pyomo_imbd.network.editing import without_soft_limits
from pyomo_imbd.network.objectives import IN_MEGAWATTS, objective_at
from pyomo_imbd.network.parallel import split_groups
from pyomo_imbd.network.storage import ENERGY_NOT_KEPT
from pyomo_imbd.network.switching import with_states
from pyomo_imbd.network.verification import (
    TOLERANCE,
    band_excesses,
    max_violation,
    settings_available,
)
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.opf.blocks import as_decided, network_of, undeformed
from pyomo_imbd.opf.objectives import relaxed_cost
from pyomo_imbd.opf.switching import switching_notices
from pyomo_imbd.opf.transfer import prices, rating_prices, reader, state_at
from pyomo_imbd.recipe.diagnosis import diagnose
from pyomo_imbd.results.decisions import Committed, Switched
from pyomo_imbd.results.redispatch import Redispatched
from pyomo_imbd.results.solution import OTHER_EQUATIONS, VERIFIED, Solution
from pyomo_imbd.results.violations import broken_limits

# The blocks of a piecewise cost end just inside their bounds, so the two are never quite equal.
_SAME_COST = 1e-5
_NO_PRICES = (
    "The model's objective is not in money, as far as can be told, so there are no prices. The "
    "buses' marginal_objective is its change for one more MW of load."
)
_OTHER_TERMS = (
    "Prices include the other terms of the model's objective, in which a unit of cost counts {:g}."
)
# Of the bill for energy: small enough for a curved objective, and far above rounding.
_NUDGE = 1e-3
_SAME_WEIGHT = 1e-4
_PRICED_VIOLATIONS = "Prices and marginals include what one more MW adds to the violations' price."


def conclude(m: Any, network: Network, outcome: Outcome) -> Solution:
    def state_of(point: Point | None) -> State | None:
        return None if point is None else state_at(m, network, outcome.program.model, point.x)

    if outcome.point is not None:
        network = as_decided(m, network, reader(outcome.program.model, outcome.point.x))
    state = state_of(outcome.point)
    message = "" if outcome.succeeded and not outcome.stopped else outcome.message
    shown, relaxed = (turned(network, each) for each in (state, state_of(outcome.relaxed_point)))
    solution = Solution(outcome.status, message, network, shown, relaxed)
    solution = replace(solution, optimality_error=outcome.optimality_error, stopped=outcome.stopped)
    solution = as_posed_in(m, solution)
    solution = replace(solution, relaxed_value=_relaxed_value(m, solution, outcome))
    if state is None:
        return solution
    if outcome.succeeded:
        saved = rating_prices(m, outcome, network, state)
        return replace(solution, prices=prices(m, outcome, state), rating_prices=saved)
    return replace(solution, diagnosis=diagnose(m, network, outcome, state))


def _relaxed_value(m: Any, solution: Solution, outcome: Outcome) -> float | None:
    """Where units may be partly on, and so bear a part of the cost of running."""
    keys, point = m.homotopy.candidates.value.committed, outcome.relaxed_point
    if not keys or point is None:
        return None
    network = with_states(solution.network, {}, dict.fromkeys(keys, 1))
    state = state_at(m, network, outcome.program.model, point.x)
    total = objective_at(network, state, solution.minimised)
    if solution.minimised == "losses":
        return total
    shares = reader(outcome.program.model, point.x)(m.committed[key] for key in keys)
    share_of = dict(zip(keys, shares.tolist(), strict=True))
    for unit, p, q in zip(network.generators, state.pg.tolist(), state.qg.tolist(), strict=True):
        for cost, power in ((unit.cost, p), (unit.reactive_cost, q)):
            total += relaxed_cost(cost, power, share_of.get(unit.key, 1.0)) - cost(power)
    return total


def turned(network: Network, state: State | None) -> State | None:
    """A model has its references at 0 degrees, and a result has them where the case does."""
    return state and replace(state, va=phases.at_stored_references(network, state.va))


def as_posed_in(m: Any, solution: Solution) -> Solution:
    """With the model's objective, decisions and kinds of limits; `violating` if soft ones break."""
    solution = replace(solution, **m.homotopy.posing)
    candidates, network = m.homotopy.candidates.value, solution.network
    is_found = solution.status in VERIFIED
    if m.homotopy.is_switchable:
        solution = solution.with_parts(Switched.to(network, candidates.closed if is_found else {}))
    if solution.minimised == "redispatch":
        solution = solution.with_parts(Redispatched())
    if candidates.committed:
        running = candidates.committed if is_found else {}
        solution = solution.with_parts(Committed.to(network, running))
    if solution.soft and solution.status == "solved" and broken_limits(solution):
        return replace(solution, status="violating")
    return solution


def with_marginals(solution: Solution) -> Solution:
    """Megawatts are not money. One more MW of load is one more that is served, and not lost."""
    if solution.minimised not in IN_MEGAWATTS or solution.prices is None:
        return solution
    served = solution.network.base_mva * (solution.minimised == "losses")
    return replace(solution, prices=None, marginals=solution.prices - served)


def _conclude_custom(m: Any, network: Network, outcome: Outcome) -> Solution:
    """For a model that its user may have changed, and that holds the outcome's point."""
    solution = conclude(m, network, outcome)
    network = solution.network
    if solution.state is None or solution.prices is None or outcome.objective is None:
        return solution
    cost = objective_at(network, solution.state, solution.minimised)
    if difference := network_error(solution, fixed=False):
        solution = replace(solution, difference=difference, notices=[OTHER_EQUATIONS + difference])
    if not is_same_cost(outcome.objective, cost):
        solution = replace(solution, model_objective=outcome.objective)
    minimised = solution.minimised
    if minimised in IN_MEGAWATTS and outcome.program.model.objective is m.component(minimised):
        return with_marginals(solution)
    slopes = np.asarray(solution.prices)
    weight = _cost_weight(m, outcome.program.model.objective, network.base_mva)
    if weight is None and solution.model_objective is not None:
        notices = [*solution.notices, _NO_PRICES]
        return replace(solution, prices=None, marginals=slopes, notices=notices)
    weight = weight or 1.0
    if not is_same_cost(outcome.objective / weight, cost):
        solution = replace(solution, notices=[*solution.notices, _OTHER_TERMS.format(weight)])
    saved = np.asarray(solution.rating_prices)
    return replace(solution, prices=slopes / weight, rating_prices=saved / weight)


def is_same_cost(objective: float, cost: float) -> bool:
    return math.isclose(objective, cost, rel_tol=_SAME_COST, abs_tol=_SAME_COST)


def network_error(solution: Solution, fixed: bool) -> str:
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


def solution_on(block: Any, outcome: Outcome) -> Solution:
    """One OPF's part of an outcome, whose point the model holds if it is a solution."""
    with undeformed(block):
        solution = _conclude_custom(block, network_of(block), outcome)
    notices = switching_notices(block, solution.network)
    if len(notices) > 1 and not outcome.succeeded:
        ending = solution.message[:1].upper() + solution.message[1:]
        solution = replace(solution, message=" ".join([*notices[1:], ending]))
    return replace(solution, notices=[*notices, *solution.notices])


def _cost_weight(m: Any, objective: Any, base_mva: float) -> float | None:
    """The objective's slope in the cost, or None if it has none that all generators share.

    However an objective was put together, the cost enters it through `m.price`, so the slope is
    measured by nudging the prices. The model must hold its solution.
    """
    prices = list(m.price.values())
    output = base_mva * np.array([m.pg[key].value or 0.0 for key in m.price])
    if objective is None or not output.any():
        return None
    size = _NUDGE * (np.average([abs(p.value) for p in prices], weights=abs(output)) or 1.0)
    even = size * np.sign(output)
    weight, tilted = (
        _change(objective, prices, nudges) / (nudges @ output)
        for nudges in (even, even * np.linspace(0.5, 1.5, len(prices)))
    )
    if weight == 0 or not math.isclose(weight, tilted, rel_tol=_SAME_WEIGHT):
        return None
    return float(f"{weight:.9g}")  # so that a weight of 1 is exactly 1


def _change(objective: Any, prices: list[Any], nudges: Floats) -> float:
    """By a central difference. The prices are left as they were."""
    before = [price.value for price in prices]

    def set_prices(numbers: list[float]) -> None:
        for price, number in zip(prices, numbers, strict=True):
            price.value = number

    def objective_at(numbers: Floats) -> float:
        set_prices(numbers.tolist())
        return float(value(objective))

    try:
        return objective_at(before + nudges / 2) - objective_at(before - nudges / 2)
    except (ArithmeticError, TypeError, ValueError):  # the nudge left a function's domain
        return math.nan
    finally:
        set_prices(before)


def left_undone(solution: Solution, fixed: bool) -> Iterator[str]:
    network, state = solution.network, solution.state
    if fixed:
        yield from _unavailable(network)
    if state is None or solution.status not in ("solved", "violating"):
        return
    if solution.status == "violating":
        yield _PRICED_VIOLATIONS
    if any(unit.storage and unit.pmin < unit.pmax for unit in network.generators):
        yield ENERGY_NOT_KEPT
    if not solution.bands:
        yield from _bands_left(network, state)
    if not fixed and (split := split_groups(network, state)):
        yield (
            f"Groups of parallel units that end on different positions: {len(split):,}, such as "
            f"that of {split[0][0].label}. --gang-parallel keeps each on one."
        )


def _unavailable(network: Network) -> Iterator[str]:
    if off := [device for device in network.devices if abs(device.home - device.prior) > 1e-9]:
        example = f"such as {off[0].label}"
        yield f"Devices held at a value that is not one of their settings: {len(off)}, {example}."


def _bands_left(network: Network, state: State) -> Iterator[str]:
    left = [
        element
        for elements, amounts in band_excesses(network, state).values()
        for element, amount in zip(elements, amounts, strict=True)
        if amount > TOLERANCE
    ]
    if left:
        yield (
            f"Voltages and flows that end outside their device's band: {len(left):,}, such as "
            f"that of {left[0].label}. --bands keeps them inside."
        )
