"""Check what a solver calls an optimum, and go on where it is none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_imbd.common.steps import Stage
from pyomo_imbd.engine.engine import Engine
from pyomo_imbd.nlp.corrector.sensitivities import is_saddle
from pyomo_imbd.nlp.optimality import OPTIMALITY_TOLERANCE, optimality_error, row_factors
from pyomo_imbd.nlp.problem import Subproblem
from pyomo_imbd.subproblems.solver import TOLERANCE, Solved

# Each round magnifies the objective by what the error asks for, within these factors.
_LEAST_GROWTH, _MOST_GROWTH, _ROUNDS = 10.0, 1e3, 6
# With so few variables another round costs nothing, so it aims for two more digits.
_TINY, _TINY_TOLERANCE = 40, OPTIMALITY_TOLERANCE / 100
# IPOPT gives up at 1e20; by here a double has no decimals left.
_DIVERGED = 1e15
# Only a symmetric start ends on a saddle, and a large model is seldom one.
_SADDLE_CHECK_VARIABLES = 2_000
# The way off a saddle, as a share of each variable's size.
_NUDGE = 0.03


def verified_optimum(
    engine: Engine,
    stage: Stage,
    problem: Subproblem,
    solved: Solved,
    tolerance: float = OPTIMALITY_TOLERANCE,
) -> Solved:
    """A feasible point, improved until its `optimality_error` is within `tolerance` if it can be.

    If the variables diverge on the way, that point is returned, as not converged.
    """
    if solved.optimality_error == np.inf:
        solved = _off_the_saddle(engine, stage, problem, solved)
    real = problem.replace(proximal_weight=0 * problem.proximal_weight)
    solved = solved._replace(optimality_error=optimality_error(real, solved.point))
    if tolerance == OPTIMALITY_TOLERANCE and len(solved.point.x) <= _TINY:
        tolerance = _TINY_TOLERANCE
    magnification, failures = 1.0, 0
    for _ in range(_ROUNDS):
        if solved.optimality_error <= tolerance or failures == 2:
            break
        factors = row_factors(problem, solved.point.x)
        growth = np.clip(3 * solved.optimality_error / tolerance, _LEAST_GROWTH, _MOST_GROWTH)
        if problem.row_factors is None and (factors > 1).any():
            growth = 1.0  # the rows may be all that is wrong
        problem = problem.replace(row_factors=factors)
        magnification *= float(growth)
        goal = replace(engine.final_goal(solved.cost, 200), magnification=magnification)
        start = solved.point.cold() if failures else solved.point
        again = engine.solve(stage, problem, start, replace(goal, starts_near=bool(failures)))
        if has_diverged(again) and again.cost < solved.cost:
            return again._replace(converged=False)
        error = optimality_error(real, again.point)
        is_lower = again.converged and again.cost < solved.cost
        is_better = error < solved.optimality_error or (
            is_lower and solved.optimality_error > OPTIMALITY_TOLERANCE
        )
        if again.violation <= TOLERANCE and is_better:
            waypoint = again.waypoint or solved.waypoint
            solved = again._replace(converged=True, optimality_error=error, waypoint=waypoint)
        else:
            magnification, failures = magnification / growth, failures + 1
    return solved


def has_diverged(solved: Solved) -> bool:
    """Whether the point is huge, feasible but for rounding, and was not flung there uphill."""
    size = abs(solved.point.x).max(initial=0.0)
    is_uphill = solved.cost > np.sqrt(size)
    return bool(size > _DIVERGED and solved.violation <= TOLERANCE * size and not is_uphill)


def _off_the_saddle(engine: Engine, stage: Stage, problem: Subproblem, solved: Solved) -> Solved:
    """Newton's method stays on a maximum or a saddle that it starts from."""
    screened, x = engine.screen.apply(problem), solved.point.x
    if not 0 < screened.free.sum() <= _SADDLE_CHECK_VARIABLES:
        return solved
    if not is_saddle(screened, solved.point):
        return solved
    lower, upper = screened.data.lower, screened.data.upper
    size = np.minimum(np.maximum(abs(x), 1.0), upper - lower)
    nudge = _NUDGE * size * np.random.default_rng(0).uniform(-1, 1, len(x))
    start = solved.point.cold().replace(x=(x + nudge).clip(lower, upper))
    again = engine.solve(stage, problem, start, engine.final_goal(solved.cost, 200))
    is_lower = again.cost < solved.cost - 1e-6 * max(abs(solved.cost), 1.0)
    return again if again.converged and again.violation <= TOLERANCE and is_lower else solved
