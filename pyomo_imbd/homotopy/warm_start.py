"""Start from a known solution: the model's last one, or the state in a case.

This is the paper's generalisation: no deformation, and at `nu1` = 1 a `k_adj` so high that the
settings stay where they are. That first sub-problem is itself a discrete solution.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_imbd.engine import Engine, Solved
from pyomo_imbd.engine.engine import COARSE_BARRIER, WORKING_BARRIER
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.subproblems.program import LastRun

# The second is for a start that turns out not to be so near.
_NEAR_BARRIERS: tuple[float, ...] = 1e-5, WORKING_BARRIER
# In iterations: about what a cold start takes.
_NEAR_EFFORT = 40
# The same with no change of data, and to absorb a change at the coarse barrier.
_SAME_EFFORT, _COARSE_EFFORT = 3, 20
# After a shorter first step from a waypoint, the way from the coarse point is the quicker.
_NEAR_STEP = 0.2


def from_known(
    engine: Engine, known: LastRun, posed: Callable[[float], Subproblem] | None
) -> tuple[Solved, Solved] | None:
    """The optimum at the known settings and the relaxed one, unless the data changed too much.

    `posed` gives the relaxed problem for a cost, if there are settings to relax.
    """
    program, choices, solution = engine.program, engine.program.choices, known.solution
    settings = choices.nearest(choices.at(solution))
    problem = choices.fixed_at(program.relaxed, settings)
    x = choices.placed(solution.x, settings).clip(problem.data.lower, problem.data.upper)
    engine.screen.take_in(problem, program.rows(x))
    solution = solution.replace(x=x)
    waypoint = known.waypoint and choices.moved_to(known.waypoint, settings)
    coarse = known.coarse and choices.moved_to(known.coarse, settings)

    near = _resumed(engine, problem, known, solution, waypoint)
    held = near or _from_coarse(engine, problem, coarse, solution)
    held = held or _from_solution(engine, problem, solution, _NEAR_BARRIERS[bool(waypoint) :])
    if held is None or posed is None:
        return held and (held, held)
    problem = posed(held.cost)
    last = known.relaxed if known.is_current and known.relaxed else held.point
    if near and (relaxed := _resumed(engine, problem, known, last, known.relaxed_waypoint)):
        return held, relaxed
    start = choices.released(program.relaxed, held.waypoint or held.point, choices.discrete)
    return held, engine.finish("stage1", problem, start, held.cost)


def _resumed(
    engine: Engine, problem: Subproblem, known: LastRun, similar: Point, waypoint: Point | None
) -> Solved | None:
    """The optimum, if it is a short way from the waypoint. `similar` is an optimum near it."""
    goal = engine.final_goal(engine.program.cost_at(similar), _NEAR_EFFORT)
    goal = replace(goal, fail_fast=True, starts_near=True)
    start = waypoint and _prepared(engine, problem, waypoint, similar)
    if known.is_current:
        same = engine.solve("stage1", problem, similar, replace(goal, max_iterations=_SAME_EFFORT))
        if same.is_feasible:
            return same._replace(waypoint=waypoint)
    if start is None:
        return None
    goal = replace(goal, least_first_step=_NEAR_STEP if known.coarse else 0.0)
    optimum = engine.solve("stage1", problem, start, goal)
    return optimum if optimum.is_feasible else None


def _from_coarse(
    engine: Engine, problem: Subproblem, coarse: Point | None, similar: Point
) -> Solved | None:
    if coarse is None:
        return None
    goal = Goal(COARSE_BARRIER, max_iterations=_COARSE_EFFORT, fail_fast=True, rough=True)
    first = engine.solve("stage1", problem, _prepared(engine, problem, coarse, similar), goal)
    if not first.converged:
        return None
    engine.coarse = first.point
    goal = replace(engine.final_goal(first.cost, _NEAR_EFFORT), fail_fast=True)
    optimum = engine.solve("stage1", problem, first.point, goal)
    return optimum if optimum.is_feasible else None


def _from_solution(
    engine: Engine, problem: Subproblem, solution: Point, barriers: tuple[float, ...]
) -> Solved | None:
    for barrier in barriers:
        start = solution.replace(barrier=None if solution.is_cold else barrier)
        goal = Goal(barrier, max_iterations=_NEAR_EFFORT, fail_fast=True, starts_near=True)
        if (first := engine.solve("stage1", problem, start, goal)).converged:
            optimum = engine.finish("stage1", problem, first.point, first.cost)
            return optimum._replace(waypoint=optimum.waypoint or first.point)
    return None


def _prepared(engine: Engine, problem: Subproblem, earlier: Point, similar: Point) -> Point:
    """An `earlier` iterate as a start. Penalties that were idle there were priced only later."""
    program = engine.program
    engine.screen.take_in(problem, program.rows(earlier.x))
    is_unpriced = program.penalties & (earlier.z_lower == 0) & (earlier.z_upper == 0)
    return earlier.replace(
        z_lower=np.where(is_unpriced, similar.z_lower, earlier.z_lower),
        z_upper=np.where(is_unpriced, similar.z_upper, earlier.z_upper),
    )
