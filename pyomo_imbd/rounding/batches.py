"""First settings for a large problem of small steps: the nearest, or else rounded in batches."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_imbd.homotopy.limits import COARSE_EFFECT, joint_effects
from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.problem import Goal, Point
from pyomo_imbd.rounding.tuning import Size
from pyomo_imbd.subproblems.choices import RELAXED

# What the nearest settings may add to the relaxed cost, as a share of it, and still stand.
_SMALL_GAP = 2e-4
# Each batch's share of the choices, and the barrier of its rough solve. Larger batches leave too
# few choices to make up for them. A higher barrier draws the settings to the middle of their
# ranges, and at a lower one the bounds block Newton's steps.
_BATCHES = (0.05, 1e-5), (0.2, 5e-6)
# In steps: a relaxed value this near an end of its range is held there, against that pull.
_AT_AN_END = 0.1
# In iterations: a solve that needs more is seldom feasible.
_EFFORT = 30
# Steps are small if rounding moves no more than this share of the limited quantities far. With
# larger steps a dive ends infeasible, and proximal rounding does better.
_MOST_MOVED_FAR = 0.05


def round_small_steps(evaluator: Evaluator) -> Floats | None:
    """Settings at which Stage II has succeeded, or None.

    Small steps can be taken from a point near the optimum, which saves going down the barriers.
    """
    relaxation, program = evaluator.relaxation, evaluator.engine.program
    if not _is_plain_and_large(evaluator) or share_moved_far(evaluator) > _MOST_MOVED_FAR:
        return None
    start = relaxation.optimum.waypoint or relaxation.start
    # The cost at the start includes what its barrier adds.
    cutoff = program.cost_at(start) + _SMALL_GAP * relaxation.size
    _solve_at(evaluator, relaxation.nearest(), start, cutoff)
    if evaluator.gap() > _SMALL_GAP:
        _round_in_batches(evaluator, start)
    return None if evaluator.best is None else relaxation.settings_at(evaluator.best.point)


def _round_in_batches(evaluator: Evaluator, start: Point) -> None:
    """Fix the choices whose steps upset the equations most, solve for the rest, and repeat."""
    relaxation, engine = evaluator.relaxation, evaluator.engine
    choices, movable, values = relaxation.choices, relaxation.movable, relaxation.values
    impacts = step_impacts(relaxation, engine.program.margins)
    room = np.minimum(values - choices.lower, choices.upper - values)
    is_fixed, settings = room < _AT_AN_END * choices.step, relaxation.nearest()
    for share, barrier in _BATCHES:
        is_fixed = movable & (is_fixed | (impacts > np.quantile(impacts[movable], 1 - share)))
        problem = relaxation.fixed_at(np.where(is_fixed, settings, RELAXED))
        problem = engine.tie_broken(problem, relaxation.optimum.cost)
        start = choices.moved_to(start, np.where(is_fixed, settings, choices.at(start)))
        goal = Goal(barrier, max_iterations=_EFFORT, fail_fast=True, rough=True)
        if not (solved := engine.solve("rounding", problem, start, goal)).converged:
            return
        start, settings = solved.point, relaxation.settings_at(solved.point)
    _solve_at(evaluator, settings, start)


def _solve_at(evaluator: Evaluator, settings: Floats, start: Point, cutoff: float = np.inf) -> None:
    """Stage II in one step, which is given up once it predicts a cost above the `cutoff`."""
    relaxation, engine = evaluator.relaxation, evaluator.engine
    choices = relaxation.choices
    start = choices.moved_to(start, np.where(choices.discrete, settings, choices.at(start)))
    goal = engine.final_goal(relaxation.optimum.cost, _EFFORT)
    goal = replace(goal, fail_fast=True, cutoff=cutoff)
    solved = engine.solve("stage2", relaxation.fixed_at(settings), start, goal)
    if solved.is_feasible:
        evaluator.remember(solved)


def step_impacts(relaxation: Relaxation, margins: Floats) -> Floats:
    """The largest residual that one step of each choice leaves in any row but a lazy one."""
    problem, choices, x = relaxation.problem, relaxation.choices, relaxation.start.x
    functions = problem.functions(problem.kept & np.isinf(margins))
    slopes = np.zeros(len(x))
    np.maximum.at(slopes, functions.jacobian_entries[1], np.nan_to_num(abs(functions.jacobian(x))))
    return slopes[choices.columns] * choices.step


def _is_plain_and_large(evaluator: Evaluator) -> bool:
    """A smaller problem can afford a local search, and the other kinds have their own."""
    relaxation, engine = evaluator.relaxation, evaluator.engine
    has_own_search = (
        relaxation.known is not None
        or engine.options.max_moves is not None
        or engine.incumbent.tracks
        or engine.program.decisions.any()
        or relaxation.problem.penalty_weight
    )
    is_large = Size.of(relaxation) is Size.LARGE
    return bool(is_large and relaxation.movable.any() and not has_own_search)


def share_moved_far(evaluator: Evaluator) -> float:
    """Of the limited quantities, when all choices go to their nearest settings."""
    relaxation = evaluator.relaxation
    changes = relaxation.nearest() - relaxation.values
    effects = joint_effects(evaluator.engine, relaxation.problem, relaxation.start, changes)
    return float((effects > COARSE_EFFECT).sum() / max(len(effects), 1))
