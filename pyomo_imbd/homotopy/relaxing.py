"""The ways to the relaxed optimum: along `nu1`, directly, or from a known solution."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy import failure
from pyomo_imbd.homotopy.descent import WORKING_BARRIER, centre, finish
from pyomo_imbd.homotopy.holding import fixed_at, released, tie_broken
from pyomo_imbd.homotopy.options import Options
from pyomo_imbd.homotopy.relaxation import Relaxation, is_feasible
from pyomo_imbd.homotopy.session import Session, Solved
from pyomo_imbd.homotopy.stage1 import follow_nu1
from pyomo_imbd.nlp.problem import Goal, Point

# The second is for a start that turns out not to be so near.
_NEAR_BARRIERS = 1e-5, WORKING_BARRIER


def relax(session: Session, options: Options) -> Relaxation:
    program = session.program
    blank = np.zeros(len(program.initial))
    cold = Point(program.initial, np.zeros(len(program.margins)), blank, blank)
    known = cold if options.start == "case" else None if options.start else program.memory.solution
    if known is not None and (relaxation := _from_known(session, options, known)):
        return relaxation

    centred = None
    if known is not None and known is not cold:
        # Too far from the last solution to keep its multipliers, but its values still help.
        start = known.replace(barrier=None)
        centred = centre(session, "stage1", program.relaxed, start, WORKING_BARRIER, impatient=True)
    if centred is None or not centred.converged:
        point, nu1 = (cold, 0.0) if options.no_stage1 else follow_nu1(session, cold, options.k_adj)
        start = cold if nu1 else point
        centred = centre(session, "stage1", program.relaxed, start, WORKING_BARRIER, impatient=True)
    optimum = centred
    if centred.converged:
        optimum = _optimum(session, options, centred.point, centred.cost)
    if not is_feasible(optimum):
        optimum = failure.after_stage1(session, program.relaxed, cold)
        centred = centred if centred.converged else optimum
    return _relaxation(session, optimum, centred)


def _from_known(session: Session, options: Options, known: Point) -> Relaxation | None:
    """The paper's generalisation: no deformation, and at `nu1` = 1 a `k_adj` so high that the
    settings stay where they are. That first sub-problem is itself a discrete solution.
    """
    program, choices = session.program, session.program.choices
    settings = choices.nearest(known.x[choices.columns])
    held = fixed_at(session, program.relaxed, settings)
    x = choices.placed(known.x, settings).clip(held.data.lower, held.data.upper)
    session.screen.take_in(held, program.rows(x))
    for barrier in _NEAR_BARRIERS:
        start = known.replace(x=x, barrier=known.barrier and barrier)
        goal = Goal(barrier, max_iterations=40, impatient=True, near=True)
        if (first := session.solve("stage1", held, start, goal)).converged:
            break
    else:
        return None
    incumbent = optimum = finish(session, "stage1", held, first.point, first.cost)
    if choices.discrete.any() or not program.is_complete:
        start = released(session, first.point, choices.discrete)
        optimum = _optimum(session, options, start, first.cost)
    if not is_feasible(optimum):
        return None
    relaxation = _relaxation(session, optimum, optimum)
    if is_feasible(incumbent) and session.allows(incumbent.point.x):
        relaxation.remember(incumbent)
        relaxation.incumbent = incumbent
    return relaxation


def _optimum(session: Session, options: Options, start: Point, cost: float) -> Solved:
    problem = session.program.relaxed
    problem = problem if options.relaxed else tie_broken(session, problem, cost)
    return finish(session, "stage1", problem, start, cost)


def _relaxation(session: Session, optimum: Solved, centred: Solved) -> Relaxation:
    if not session.program.is_complete:
        session.program.widen(optimum.point.x)
    return Relaxation(session, session.program.relaxed, optimum, centred)
