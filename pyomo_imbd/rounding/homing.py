"""Undo the moves that gain nothing."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.relaxation import Relaxation, is_feasible
from pyomo_imbd.subproblems.descent import finish
from pyomo_imbd.subproblems.holding import fixed_at, marginals, released, tie_break, tie_broken

_RESTART_BARRIER = 1e-5


def send_home(relaxation: Relaxation) -> None:
    """Release the moved choices that have no slope, and keep at home those that drift there."""
    session, choices = relaxation.session, relaxation.choices
    if session.best is None or session.stopper.ends_search():
        return
    best = relaxation.polish(session.best)
    settings, nothing = (
        choices.nearest(best.point.x[choices.columns]),
        tie_break(session, best.cost),
    )
    idle = relaxation.movable & (choices.moves(settings) > 0)
    idle &= abs(marginals(session, best.point) * (choices.home - settings)) < nothing
    if not idle.any():
        return
    problem = fixed_at(session, relaxation.problem, np.where(idle, np.nan, settings))
    start = released(session, best.point.replace(barrier=_RESTART_BARRIER), idle)
    drifted = finish(session, "search", tie_broken(session, problem, best.cost), start, best.cost)
    arrived = idle & (abs(drifted.point.x[choices.columns] - choices.home) < choices.step / 4)
    if drifted.converged and arrived.any():
        start = drifted.point.replace(barrier=_RESTART_BARRIER)
        homed = relaxation.stage2(np.where(arrived, choices.home, settings), start, failures=0)
        if is_feasible(homed) and homed.cost < best.cost + nothing:
            session.best = homed
