"""Start from a known solution: the model's last one, or the state in a case.

This is the paper's generalisation: no deformation, and at `nu1` = 1 a `k_adj` so high that the
settings stay where they are. That first sub-problem is itself a discrete solution.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_imbd.engine import Engine, Solved
from pyomo_imbd.engine.engine import WORKING_BARRIER
from pyomo_imbd.nlp.compile.model import OBJECTIVE
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.subproblems.program import LastRun

# The second is for a start that turns out not to be so near.
_NEAR_BARRIERS: tuple[float, ...] = 1e-5, WORKING_BARRIER
# In iterations: about what a cold start takes.
_NEAR_EFFORT = 40


def at_known_settings(engine: Engine, known: LastRun) -> Solved | None:
    """The optimum with the settings held, unless the data have changed too much."""
    program, choices = engine.program, engine.program.choices
    solution, barriers = known.solution, _NEAR_BARRIERS
    settings = choices.nearest(choices.at(solution))
    held = choices.fixed_at(program.relaxed, settings)
    x = choices.placed(solution.x, settings).clip(held.data.lower, held.data.upper)
    engine.screen.take_in(held, program.rows(x))
    if known.waypoint is not None:
        if optimum := _resumed(engine, held, choices.moved_to(known.waypoint, settings), solution):
            return optimum
        barriers = barriers[1:]
    for barrier in barriers:
        start = solution.replace(x=x, barrier=None if solution.is_cold else barrier)
        goal = Goal(barrier, max_iterations=_NEAR_EFFORT, fail_fast=True, starts_near=True)
        if (first := engine.solve("stage1", held, start, goal)).converged:
            optimum = engine.finish("stage1", held, first.point, first.cost)
            return optimum._replace(waypoint=optimum.waypoint or first.point)
    return None


def relaxed_from(engine: Engine, problem: Subproblem, known: LastRun, held: Solved) -> Solved:
    """The relaxed `problem`'s optimum, from the last one or else from that at the settings."""
    program, choices, waypoint = engine.program, engine.program.choices, known.relaxed_waypoint
    if waypoint is not None and (optimum := _resumed(engine, problem, waypoint, held.point)):
        return optimum
    start = choices.released(program.relaxed, held.waypoint or held.point, choices.discrete)
    return engine.finish("stage1", problem, start, held.cost)


def _resumed(engine: Engine, problem: Subproblem, waypoint: Point, similar: Point) -> Solved | None:
    """The optimum, if it is a short way from the waypoint. `similar` is an optimum near it."""
    program = engine.program
    engine.screen.take_in(problem, program.rows(waypoint.x))
    # Penalties that were idle on the way were priced only at its end.
    is_unpriced = program.penalties & (waypoint.z_lower == 0) & (waypoint.z_upper == 0)
    start = waypoint.replace(
        z_lower=np.where(is_unpriced, similar.z_lower, waypoint.z_lower),
        z_upper=np.where(is_unpriced, similar.z_upper, waypoint.z_upper),
    )
    goal = engine.final_goal(program.cost(program.rows(similar.x)[OBJECTIVE]), _NEAR_EFFORT)
    goal = replace(goal, fail_fast=True, starts_near=True)
    optimum = engine.solve("stage1", problem, start, goal)
    return optimum if optimum.is_feasible else None
