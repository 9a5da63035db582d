"""The ways to the relaxed optimum: along `nu1`, directly, or from a known solution."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy import failure
from pyomo_imbd.homotopy.descent import WORKING_BARRIER, centre, finish
from pyomo_imbd.homotopy.options import Options
from pyomo_imbd.homotopy.relaxation import Relaxation, is_feasible
from pyomo_imbd.homotopy.session import Session, Solved
from pyomo_imbd.homotopy.stage1 import follow_nu1, pulled
from pyomo_imbd.homotopy.stage2 import fixed_at
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem

# A pull to the prior, per range squared, in multiples of the final barrier: enough to keep a
# device that gains nothing from drifting with the barrier, and too little to cost anything.
_TIE_BREAK = 200
_NEAR_BARRIER = 1e-5


def relax(session: Session, options: Options) -> Relaxation:
    program = session.program
    blank = np.zeros(len(program.initial))
    cold = Point(program.initial, np.zeros(len(program.margins)), blank, blank)
    known = cold if options.start == "case" else None if options.start else program.memory.solution
    if known is not None and (relaxation := _from_known(session, options, known)):
        return relaxation

    point, nu1 = (cold, 0.0) if options.no_stage1 else follow_nu1(session, cold, options.k_adj)
    centred = centre(session, "stage1", program.relaxed, cold if nu1 else point, WORKING_BARRIER)
    optimum = centred
    if centred.converged:
        optimum = finish(session, "stage1", _tie_broken(session, options, centred), centred)
    if not is_feasible(optimum):
        optimum = failure.after_stage1(session, program.relaxed, cold)
        centred = centred if centred.converged else optimum
    return _relaxation(session, optimum, centred.point.replace(barrier=WORKING_BARRIER))


def _from_known(session: Session, options: Options, known: Point) -> Relaxation | None:
    """The paper's generalisation: no deformation, and at `nu1` = 1 a `k_adj` so high that the
    settings stay where they are. That first sub-problem is itself a discrete solution.
    """
    program, choices = session.program, session.program.choices
    settings = choices.nearest(known.x[choices.columns])
    held = fixed_at(session, program.relaxed, settings)
    x = choices.placed(known.x, settings).clip(held.data.lower, held.data.upper)
    session.screen.take_in(held, program.rows(x))
    start = known.replace(x=x, barrier=known.barrier and _NEAR_BARRIER)
    goal = Goal(_NEAR_BARRIER, max_iterations=40, impatient=True, near=True)
    first = session.solve("stage1", held, start, goal)
    if not first.converged:
        return None
    incumbent = optimum = finish(session, "stage1", held, first)
    if choices.discrete.any() or not program.is_complete:
        start = _released(session, first.point)
        optimum = finish(
            session, "stage1", _tie_broken(session, options, first), first._replace(point=start)
        )
    if not is_feasible(optimum):
        return None
    relaxation = _relaxation(session, optimum, first.point.replace(barrier=WORKING_BARRIER))
    if is_feasible(incumbent) and session.allows(incumbent.point.x):
        relaxation.remember(incumbent)
        relaxation.incumbent = incumbent
    return relaxation


def _released(session: Session, point: Point) -> Point:
    """A point whose choices were fixed, moved just inside their bounds and given multipliers."""
    choices, barrier = session.program.choices, point.barrier or _NEAR_BARRIER
    x, z_lower, z_upper = point.x.copy(), point.z_lower.copy(), point.z_upper.copy()
    slope = session.program.relaxed.lagrangian_gradient(point)[choices.columns]
    inset = np.minimum(barrier / abs(slope), 1e-2 * choices.span)
    settings = x[choices.columns].clip(choices.lower + inset, choices.upper - inset)
    x[choices.columns] = settings
    z_lower[choices.columns] = barrier / np.maximum(settings - choices.lower, inset)
    z_upper[choices.columns] = barrier / np.maximum(choices.upper - settings, inset)
    return point.replace(x=x, z_lower=z_lower, z_upper=z_upper)


def _tie_broken(session: Session, options: Options, near: Solved) -> Subproblem:
    program = session.program
    barrier = max(session.final_goal(near.cost).barrier, 1e-7)
    weight = 0.0 if options.relaxed else _TIE_BREAK * barrier
    return pulled(session, program.relaxed, weight, program.choices.home)


def _relaxation(session: Session, optimum: Solved, centred: Point) -> Relaxation:
    program = session.program
    if not program.is_complete:
        program.widen(optimum.point.x)
    relaxation = Relaxation(session, program.relaxed, optimum, centred)
    if not relaxation.movable.any():
        relaxation.remember(optimum)
    return relaxation
