"""Stage I: from the trivial problem at `nu1` = 1 to the relaxed optimum at 0."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_imbd.engine import Ending, Engine, Solved, Unsolved, restoration
from pyomo_imbd.engine.engine import PATH_BARRIER
from pyomo_imbd.engine.optimality import verified_optimum
from pyomo_imbd.engine.path import value_at
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.homotopy.step_control import StepControl, walk
from pyomo_imbd.homotopy.warm_start import from_known
from pyomo_imbd.nlp.compile.model import OBJECTIVE, PENALTY, Data
from pyomo_imbd.nlp.optimality import OPTIMALITY_TOLERANCE
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.subproblems.program import LastRun, Program

# One solve corrects a wrong scale by about seven decades, and a double has 308.
_RESCALINGS = 44
# The optimality error of a relaxed point that is only there to be rounded.
_ROUGH_TOLERANCE = 1e-2
# On the paper's cases, 0.3 is the longest first step that takes only a few iterations. After more
# failures than these, a direct solve is the cheaper way.
NU1_STEPS = StepControl(first_step=0.3, failures=2, effort=25)
# The cold start at 1 may take this many times a step's iterations.
_TRIVIAL_EFFORT = 1.6
# A step to 0 may take at least this many. Where many limits bind, it converges slowly, and a cold
# start in its place is no shorter and can end at a dearer optimum.
_ARRIVAL_EFFORT = 60


class _Found(NamedTuple):
    """As in `Relaxation`."""

    optimum: Solved
    centred: Solved
    known: Solved | None = None


def relax(engine: Engine) -> Relaxation:
    """The relaxed optimum: along `nu1`, directly, or from a known solution, as the options say."""
    program = engine.program
    restoration.check_bounds(engine)
    found = _at_a_fitting_scale(engine)
    has_no_settings = program.is_complete and not program.choices.discrete.any()
    is_answer = engine.options.relaxed or has_no_settings
    tolerance = OPTIMALITY_TOLERANCE if is_answer else _ROUGH_TOLERANCE
    problem = _posed(engine, found.centred.cost)
    optimum = verified_optimum(engine, "stage1", problem, found.optimum, tolerance)
    restoration.check_bounded(optimum)
    if not program.is_complete:
        program.widen(optimum.point.x)
    known = found.known
    is_solution = known and known.is_feasible and engine.incumbent.admits(known.point.x)
    known = known if is_solution else None
    return Relaxation.of(engine, program.relaxed, optimum, found.centred, known)


def follow_nu1(engine: Engine, start: Point, control: StepControl) -> tuple[Point, float]:
    """The last point on the path, and its `nu1`. That is 0 unless the path was lost.

    minimise    f(x) + nu1 k_adj sum((adjustment / range)**2) + the model's penalties
    subject to  g(x, nu1) = 0,  h(x, nu1) <= 0,  each setting between its ends
    """
    program, choices = engine.program, engine.program.choices
    problems = {0.0: program.relaxed}
    penalty_weight = 1.0 if engine.options.path_tolerance is None else _as_priced(program)
    efforts = {
        1.0: round(_TRIVIAL_EFFORT * control.effort),
        0.0: max(_ARRIVAL_EFFORT, control.effort),
    }

    def advance(point: Point, nu1: float, target: float) -> Solved:
        problems[target] = program.deformed(target)
        weight = target * engine.options.k_adj
        problem = choices.with_proximal_term(problems[target], weight, choices.unmoved)
        problem = problem.replace(penalty_weight=penalty_weight * problem.penalty_weight)
        point = predicted(point, problems[nu1].data, problem.data)
        goal = Goal(
            PATH_BARRIER, max_iterations=efforts.get(target, control.effort), fail_fast=True
        )
        return engine.solve("stage1", problem, point, goal, target)

    trivial = advance(start, 0.0, 1.0)
    if not trivial.converged:
        return start, 1.0
    return walk(advance, trivial.point, control, engine.path)


def _as_priced(program: Program) -> float:
    """The weight that the model's objective gives its penalty for other solvers, in our scale.

    An exact path must be of the sub-problems that they see. It is 1 if the objective has none.
    """
    x = program.initial.copy()
    x[program.stage1_only] = 1.0
    rows, objective = program.rows(x, program.deformed(1.0)), program.model.objective
    if objective is None or not rows[PENALTY] > 0:
        return 1.0
    priced = value_at(program, x, (1.0, 0.0), objective)
    if priced is None or np.isclose(priced, rows[OBJECTIVE], rtol=1e-9):
        return 1.0
    return float(abs(priced - rows[OBJECTIVE]) / rows[PENALTY] / program.scale)


def predicted(point: Point, before: Data, after: Data) -> Point:
    """The next point, where each variable keeps its place between bounds that have moved."""
    with np.errstate(all="ignore"):
        stretch = (after.upper - after.lower) / (before.upper - before.lower)
        boxed = np.isfinite(stretch) & (stretch > 0)
        stretch = np.where(boxed, stretch, 1.0)
        anchors = [
            (np.isfinite(old) & np.isfinite(new), new + (point.x - old) * stretch)
            for old, new in ((before.lower, after.lower), (before.upper, after.upper))
        ]
    bounded, places = zip(*anchors, strict=True)
    x = np.select(bounded, places, point.x).clip(after.lower, after.upper)
    return point.replace(x=x, z_lower=point.z_lower / stretch, z_upper=point.z_upper / stretch)


def _at_a_fitting_scale(engine: Engine) -> _Found:
    """Solve again for as long as the optimum shows that the objective was scaled badly."""
    program, start = engine.program, _known_start(engine)
    found = _from_start(engine, start)
    for _ in range(_RESCALINGS):
        restoration.check_bounded(found.optimum)
        optimum = found.optimum.point
        if engine.set_penalties_aside(optimum):
            found = _from_start(engine, start and LastRun(start.solution.cold()))
        elif engine.fit_scale(optimum):
            found = _directly(engine, program.cold_at(optimum.x))
        else:
            break
    return found


def _known_start(engine: Engine) -> LastRun | None:
    program, start = engine.program, engine.options.start
    if start is None and not engine.options.nu1_schedule:
        return program.last_run
    return LastRun(program.cold_at(program.initial)) if start == "case" else None


def _from_start(engine: Engine, known: LastRun | None) -> _Found:
    if known is not None and (found := _from_known(engine, known)):
        return found
    if known is not None and not known.solution.is_cold:
        # Too far from the last solution to keep its multipliers, but its values still help.
        centred = _centred(engine, known.solution.cold())
        if centred.converged:
            return _finished(engine, centred, known.solution)
    if not engine.falls_back:
        raise Unsolved(Ending.FAILED, "the start is too far from a solution")
    options, cold = engine.options, engine.program.cold_at(engine.program.initial)
    if options.no_stage1:
        return _directly(engine, cold)
    control = NU1_STEPS._replace(schedule=options.nu1_schedule)
    point, nu1 = follow_nu1(engine, cold, control)
    return _finished(engine, _centred(engine, cold if nu1 else point), cold)


def _from_known(engine: Engine, known: LastRun) -> _Found | None:
    program = engine.program
    has_settings = program.choices.discrete.any() or not program.is_complete
    posed = partial(_posed, engine) if has_settings else None
    if (found := from_known(engine, known, posed)) is None:
        return None
    held, optimum = found
    return _Found(optimum, optimum, held) if optimum.is_feasible else None


def _directly(engine: Engine, start: Point) -> _Found:
    return _finished(engine, _centred(engine, start), start)


def _centred(engine: Engine, start: Point) -> Solved:
    return engine.centre("stage1", engine.program.relaxed, start, fail_fast=True)


def _finished(engine: Engine, centred: Solved, start: Point) -> _Found:
    optimum = centred
    if centred.converged:
        optimum = engine.finish("stage1", _posed(engine, centred.cost), centred.point, centred.cost)
    if not optimum.is_feasible:
        restoration.check_bounded(optimum)
        optimum = restoration.after_stage1(engine, engine.program.relaxed, start)
    return _Found(optimum, centred if centred.converged else optimum)


def _posed(engine: Engine, cost: float) -> Subproblem:
    """A point that is to be rounded keeps the settings that gain nothing at their priors.

    That moves it a little, so a point that must be the relaxed optimum itself does not.
    """
    problem, options = engine.program.relaxed, engine.options
    is_exact = options.relaxed or options.path_tolerance is not None
    return problem if is_exact else engine.tie_broken(problem, cost)
