"""The ways to the relaxed optimum: along `nu1`, directly, or from a known solution."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_imbd.homotopy.relaxation import Relaxation, is_feasible
from pyomo_imbd.homotopy.stage1 import follow_nu1
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.optimality import OPTIMALITY_TOLERANCE
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.options import Options
from pyomo_imbd.subproblems import failure
from pyomo_imbd.subproblems.certifying import certified
from pyomo_imbd.subproblems.descent import WORKING_BARRIER, centre, finish
from pyomo_imbd.subproblems.holding import fixed_at, released, tie_broken
from pyomo_imbd.subproblems.solver import Session, Solved

# The second is for a start that turns out not to be so near.
_NEAR_BARRIERS = 1e-5, WORKING_BARRIER
# One solve corrects a wrong scale by about seven decades, and a double has 308.
_RESCALINGS = 44
# The optimality error of a relaxed point that is only there to be rounded.
_ROUGH_TOLERANCE = 1e-2


class _Found(NamedTuple):
    """`incumbent` is the optimum at a known solution's settings."""

    optimum: Solved
    centred: Solved
    incumbent: Solved | None = None


def relax(session: Session, options: Options) -> Relaxation:
    program = session.program
    failure.check_bounds(session)
    cold = _cold(session, program.initial)
    known = cold if options.start == "case" else None if options.start else program.last_solution
    found = _from_start(session, options, known)
    for _ in range(_RESCALINGS):
        failure.check_bounded(found.optimum)
        if session.set_penalties_aside(found.optimum.point):
            found = _from_start(session, options, known and known.replace(barrier=None))
        elif session.fit_scale(found.optimum.point):
            found = _directly(session, options, _cold(session, found.optimum.point.x))
        else:
            break

    is_answer = options.relaxed or (program.is_complete and not program.choices.discrete.any())
    problem = _posed(session, options, found.centred.cost)
    tolerance = OPTIMALITY_TOLERANCE if is_answer else _ROUGH_TOLERANCE
    optimum = certified(session, "stage1", problem, found.optimum, tolerance)
    failure.check_bounded(optimum)
    if not program.is_complete:
        program.widen(optimum.point.x)
    relaxation = Relaxation(session, program.relaxed, optimum, found.centred)
    incumbent = found.incumbent
    if incumbent and is_feasible(incumbent) and session.allows(incumbent.point.x):
        relaxation.remember(incumbent)
        relaxation.incumbent = incumbent
    return relaxation


def _cold(session: Session, x: Floats) -> Point:
    blank = np.zeros(len(x))
    return Point(x, np.zeros(len(session.program.margins)), blank, blank)


def _from_start(session: Session, options: Options, known: Point | None) -> _Found:
    program = session.program
    if known is not None and (found := _from_known(session, options, known)):
        return found
    if known is not None and known.barrier is not None:
        # Too far from the last solution to keep its multipliers, but its values still help.
        centred = _centred(session, known.replace(barrier=None))
        if centred.converged:
            return _finished(session, options, centred, known)
    cold = _cold(session, program.initial)
    point, nu1 = (cold, 0.0) if options.no_stage1 else follow_nu1(session, cold, options.k_adj)
    return _finished(session, options, _centred(session, cold if nu1 else point), cold)


def _directly(session: Session, options: Options, start: Point) -> _Found:
    return _finished(session, options, _centred(session, start), start)


def _centred(session: Session, start: Point) -> Solved:
    problem = session.program.relaxed
    return centre(session, "stage1", problem, start, WORKING_BARRIER, fail_fast=True)


def _finished(session: Session, options: Options, centred: Solved, start: Point) -> _Found:
    optimum = centred
    if centred.converged:
        optimum = _optimum(session, options, centred.point, centred.cost)
    if not is_feasible(optimum):
        failure.check_bounded(optimum)
        optimum = failure.after_stage1(session, session.program.relaxed, start)
    return _Found(optimum, centred if centred.converged else optimum)


def _from_known(session: Session, options: Options, known: Point) -> _Found | None:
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
        goal = Goal(barrier, max_iterations=40, fail_fast=True, near=True)
        if (first := session.solve("stage1", held, start, goal)).converged:
            break
    else:
        return None
    incumbent = optimum = finish(session, "stage1", held, first.point, first.cost)
    if choices.discrete.any() or not program.is_complete:
        start = released(session, first.point, choices.discrete)
        optimum = _optimum(session, options, start, first.cost)
    return _Found(optimum, optimum, incumbent) if is_feasible(optimum) else None


def _optimum(session: Session, options: Options, start: Point, cost: float) -> Solved:
    return finish(session, "stage1", _posed(session, options, cost), start, cost)


def _posed(session: Session, options: Options, cost: float) -> Subproblem:
    problem = session.program.relaxed
    return problem if options.relaxed else tie_broken(session, problem, cost)
