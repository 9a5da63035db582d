"""Keep settings at their priors, where moving them gains nothing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_imbd.engine import Solved
from pyomo_imbd.engine.engine import WORKING_BARRIER
from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.trials import Trials
from pyomo_imbd.rounding.tuning import Size, Targets
from pyomo_imbd.subproblems.choices import RELAXED


def try_priors(evaluator: Evaluator, targets: Targets) -> None:
    """Solve with nothing moved, if that may beat the best point."""
    relaxation = evaluator.relaxation
    choices, is_good = relaxation.choices, evaluator.gap() <= targets.good
    available = abs(choices.priors - choices.unmoved) < 1e-9
    unmoved = np.where(relaxation.movable, choices.unmoved, relaxation.nearest())
    if not (available if is_good else choices.has_prior)[relaxation.movable].all():
        return
    if (
        evaluator.finished(unmoved)
        or evaluator.gap(least_cost(relaxation, relaxation.optimum, unmoved)) <= 0
    ):
        return
    if is_good and targets.size is Size.LARGE and _is_far_dearer(relaxation, evaluator, unmoved):
        return
    solved = evaluator.afresh(relaxation.fixed_at(unmoved), unmoved)
    if solved.converged and evaluator.gap(solved.cost - _barrier_gap(relaxation, solved)) > 0:
        evaluator.polished(solved)


def try_initial_values(evaluator: Evaluator) -> None:
    """Where the model came with a feasible point, that is a solution to beat."""
    engine, relaxation = evaluator.engine, evaluator.relaxation
    if relaxation.known is None and (given := engine.incumbent.offer_initial_values()):
        goal = replace(engine.final_goal(given.cost, tuning.COLD_NODE_EFFORT), starts_near=True)
        problem = relaxation.fixed_at(relaxation.choices.at(given.point))
        engine.solve("rounding", problem, given.point, goal)


def least_cost(relaxation: Relaxation, solved: Solved, settings: Floats) -> float:
    """cost + marginals @ change: a bound on what these settings cost, if the problem is convex."""
    change = settings - relaxation.choices.at(solved.point)
    return solved.cost + float(relaxation.marginals(solved.point) @ change)


def _is_far_dearer(relaxation: Relaxation, evaluator: Evaluator, unmoved: Floats) -> bool:
    """Whether the curvature at the relaxed point shows that, at the cost of one factorisation.

    Pulled by  w * steps**2  toward settings so many steps away, the cost rises by

        w * steps @ (steps - steps_taken)

    which is less than at those settings themselves.
    """
    assert evaluator.best is not None
    choices, start, movable = relaxation.choices, relaxation.start, relaxation.movable
    gap = max(evaluator.gap() * relaxation.size, WORKING_BARRIER)
    trials = Trials(evaluator, movable)
    sensitivities = trials.sensitivities(trials.in_tier(choices.at(start)), start, gap)

    def rise(settings: Floats) -> float:
        steps = movable * (settings - relaxation.values) / choices.step
        taken = sensitivities.under(choices.columns, 2 * gap * steps / choices.step)
        return float(gap * steps @ (steps - taken[choices.columns] / choices.step))

    return rise(unmoved) > tuning.FAR_DEARER * max(rise(choices.at(evaluator.best.point)), gap)


def _barrier_gap(relaxation: Relaxation, centred: Solved) -> float:
    """What the barrier may have added to a cost: about what it added to the relaxed one, if that
    is known, and at most the barrier for each multiplier.
    """
    point = centred.point
    most = WORKING_BARRIER * np.count_nonzero(np.r_[point.y, point.z_lower, point.z_upper])
    return 1.2 * abs(relaxation.centred.cost - relaxation.optimum.cost) or float(most)


def undo_idle_moves(evaluator: Evaluator, best: Solved) -> Solved | None:
    """Release the moved choices that have no slope, and keep those that drift to their priors.

    Where that costs anything, it returns the best point instead.
    """
    relaxation = evaluator.relaxation
    engine, choices, best = evaluator.engine, relaxation.choices, evaluator.polished(best)
    settings, nothing = relaxation.settings_at(best.point), engine.tie_break(best.cost)
    idle = relaxation.movable & (choices.moves(settings) > 0)
    idle &= abs(relaxation.marginals(best.point) * (choices.unmoved - settings)) < nothing
    if not idle.any():
        return evaluator.best
    problem = relaxation.fixed_at(np.where(idle, RELAXED, settings))
    start = relaxation.released(best.point.replace(barrier=tuning.UNDOING_BARRIER), idle)
    drifted = engine.finish("search", engine.tie_broken(problem, best.cost), start, best.cost)
    arrived = idle & (abs(choices.at(drifted.point) - choices.unmoved) < choices.step / 4)
    if drifted.converged and arrived.any():
        start = drifted.point.replace(barrier=tuning.UNDOING_BARRIER)
        undone = evaluator.stage2(np.where(arrived, choices.unmoved, settings), start, failures=0)
        if undone.is_feasible and undone.cost < best.cost + nothing:
            return undone
    return evaluator.best
