"""Undo the moves that gain nothing."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.evaluator import Evaluator
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.rounding.tuning import HOMING_BARRIER
from pyomo_imbd.subproblems.choices import RELAXED
from pyomo_imbd.subproblems.descent import finish, tie_break, tie_broken
from pyomo_imbd.subproblems.solved import Solved


def sent_home(relaxation: Relaxation, evaluator: Evaluator, best: Solved) -> Solved | None:
    """Release the moved choices that have no slope, and keep at home those that drift there.

    Where that costs anything, it returns the best point instead.
    """
    solver, choices, best = evaluator.solver, relaxation.choices, evaluator.polished(best)
    settings, nothing = relaxation.settings_at(best.point), tie_break(solver, best.cost)
    idle = relaxation.movable & (choices.moves(settings) > 0)
    idle &= abs(relaxation.marginals(best.point) * (choices.home - settings)) < nothing
    if not idle.any():
        return evaluator.best
    problem = relaxation.fixed_at(np.where(idle, RELAXED, settings))
    start = relaxation.released(best.point.replace(barrier=HOMING_BARRIER), idle)
    drifted = finish(solver, "search", tie_broken(solver, problem, best.cost), start, best.cost)
    arrived = idle & (abs(choices.at(drifted.point) - choices.home) < choices.step / 4)
    if drifted.converged and arrived.any():
        start = drifted.point.replace(barrier=HOMING_BARRIER)
        homed = evaluator.stage2(np.where(arrived, choices.home, settings), start, failures=0)
        if homed.is_feasible and homed.cost < best.cost + nothing:
            return homed
    return evaluator.best
