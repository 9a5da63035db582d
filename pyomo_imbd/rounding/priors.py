"""Solve with nothing moved, so as never to cost more than priors that are available."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.evaluator import Evaluator
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.accuracy import Accuracy
from pyomo_imbd.rounding.trials import Trials
from pyomo_imbd.subproblems.descent import WORKING_BARRIER
from pyomo_imbd.subproblems.solved import Solved


def at_priors(relaxation: Relaxation, evaluator: Evaluator, accuracy: Accuracy) -> Solved | None:
    """The centred point with nothing moved, if it may beat the best one."""
    choices, is_good = relaxation.choices, evaluator.gap() <= accuracy.good
    available = abs(choices.priors - choices.home) < 1e-9
    home = np.where(relaxation.movable, choices.home, relaxation.nearest())
    if not (available if is_good else choices.has_prior)[relaxation.movable].all():
        return None
    if (
        evaluator.finished(home)
        or evaluator.gap(least_cost(relaxation, relaxation.optimum, home)) <= 0
    ):
        return None
    if is_good and not accuracy.is_cheap and _is_far_dearer(relaxation, evaluator, home):
        return None
    solved = evaluator.afresh(relaxation.fixed_at(home), home)
    may_win = solved.converged and evaluator.gap(solved.cost - _barrier_gap(relaxation, solved)) > 0
    return solved if may_win else None


def least_cost(relaxation: Relaxation, solved: Solved, settings: Floats) -> float:
    """cost + marginals @ change: a bound on what these settings cost, if the problem is convex."""
    change = settings - relaxation.choices.at(solved.point)
    return solved.cost + float(relaxation.marginals(solved.point) @ change)


def _is_far_dearer(relaxation: Relaxation, evaluator: Evaluator, home: Floats) -> bool:
    """Whether the curvature at the relaxed point shows that, at the cost of one factorisation.

    Pulled by  w * steps**2  toward settings so many steps away, the cost rises by

        w * steps @ (steps - steps_taken)

    which is less than at those settings themselves.
    """
    assert evaluator.best is not None
    choices, start, movable = relaxation.choices, relaxation.start, relaxation.movable
    gap = max(evaluator.gap() * relaxation.size, WORKING_BARRIER)
    trials = Trials(relaxation, evaluator.solver, movable)
    sensitivities = trials.sensitivities(trials.in_tier(choices.at(start)), start, gap)

    def rise(settings: Floats) -> float:
        steps = movable * (settings - relaxation.values) / choices.step
        taken = sensitivities.under(choices.columns, 2 * gap * steps / choices.step)
        return float(gap * steps @ (steps - taken[choices.columns] / choices.step))

    return rise(home) > tuning.FAR_DEARER * max(rise(choices.at(evaluator.best.point)), gap)


def _barrier_gap(relaxation: Relaxation, centred: Solved) -> float:
    """What the barrier may have added to a cost: about what it added to the relaxed one, if that
    is known, and at most the barrier for each multiplier.
    """
    point = centred.point
    most = WORKING_BARRIER * np.count_nonzero(np.r_[point.y, point.z_lower, point.z_upper])
    return 1.2 * abs(relaxation.centred.cost - relaxation.optimum.cost) or float(most)
