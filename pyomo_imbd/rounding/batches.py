"""First settings for a large problem of small steps: round in batches, and let the rest adapt."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_imbd.homotopy.limits import COARSE_EFFECT, joint_effects
from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.rounding.tuning import Size
from pyomo_imbd.subproblems.choices import RELAXED

# The shares of the choices that are fixed by each solve. Each takes about ten iterations, and
# larger batches leave too few choices to make up for them.
_BATCHES = 0.05, 0.2
# In iterations: a solve that needs more is seldom feasible.
_EFFORT = 30
# Steps are small if rounding moves no more than this share of the limited quantities far. With
# larger steps a dive ends infeasible, and proximal rounding does better.
_MOST_MOVED_FAR = 0.05


def round_in_batches(evaluator: Evaluator) -> Floats | None:
    """Fix the choices whose steps upset the equations most, solve for the rest, and repeat.

    Returns settings at which Stage II has succeeded, or None.
    """
    relaxation, engine = evaluator.relaxation, evaluator.engine
    choices, movable, solved = relaxation.choices, relaxation.movable, relaxation.optimum
    if not (_is_plain_and_large(evaluator) and _has_small_steps(evaluator)):
        return None
    impacts = step_impacts(relaxation, engine.program.margins)
    goal = replace(engine.final_goal(solved.cost, _EFFORT), fail_fast=True)
    start = solved.waypoint or relaxation.start
    for share in _BATCHES:
        is_fixed = movable & (impacts > np.quantile(impacts[movable], 1 - share))
        nearest = relaxation.settings_at(solved.point)
        problem = relaxation.fixed_at(np.where(is_fixed, nearest, RELAXED))
        start = choices.moved_to(start, np.where(is_fixed, nearest, choices.at(start)))
        solved = engine.solve("rounding", engine.tie_broken(problem, solved.cost), start, goal)
        if not solved.is_feasible:
            return None
        start = solved.waypoint or start
    settings = relaxation.settings_at(solved.point)
    return settings if evaluator.stage2(settings, start, failures=0).is_feasible else None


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


def _has_small_steps(evaluator: Evaluator) -> bool:
    relaxation = evaluator.relaxation
    changes = relaxation.nearest() - relaxation.values
    effects = joint_effects(evaluator.engine, relaxation.problem, relaxation.start, changes)
    return bool((effects > COARSE_EFFECT).sum() <= _MOST_MOVED_FAR * len(effects))
