"""The two stages as published: both factors are walked, and nothing rescues a walk that stalls."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.engine import Ending, Engine, Solved, Unsolved, restoration
from pyomo_imbd.engine.engine import PATH_BARRIER
from pyomo_imbd.engine.optimality import verified_optimum
from pyomo_imbd.homotopy.limits import COARSE_EFFECT, step_effects
from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.homotopy.stage1 import follow_nu1
from pyomo_imbd.homotopy.step_control import StepControl
from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.subproblems.choices import RELAXED

# Nothing takes over from a walk, so each may fail more often than the default's. A step of `nu2`
# that succeeds on the paper's cases takes about 10 iterations.
NU1_STEPS = StepControl(first_step=0.3, failures=6, effort=60)
NU2_STEPS = StepControl(first_step=0.25, failures=4, effort=30)
# The barrier's way down after the walk, each with the coarse choices' penalty in `k_adj`. That
# starts weak, so that those that matter to the cost can still change their bases.
# The rounding takes its sensitivities at the last barrier. A decade higher, hardly a move seems to
# break a limit; at the optimum, nearly every move does.
_DESCENT = (1e-2, 1.0), (1e-3, 10.0), (1e-4, 100.0)


def relax(engine: Engine) -> Relaxation:
    """Stage I. The penalty on the adjustments fades, and then returns on the coarse choices."""
    program, options = engine.program, engine.options
    restoration.check_bounds(engine)
    point = program.cold_at(program.initial)
    if options.no_stage1 or options.start == "case":
        point = _centred(engine, program.relaxed, point, PATH_BARRIER).point
    else:
        point, nu1 = follow_nu1(engine, point, NU1_STEPS._replace(schedule=options.nu1_schedule))
        if nu1 > 0:
            raise _stalled(engine, None)
    problem, centred = _descend(engine, point)
    optimum = feasible(engine, engine.finish("stage1", problem, centred.point, centred.cost))
    if options.relaxed:
        optimum = verified_optimum(engine, "stage1", problem, optimum)
    if not program.is_complete:
        program.widen(optimum.point.x)
    return Relaxation.of(engine, program.relaxed, optimum, centred)


def _descend(engine: Engine, point: Point) -> tuple[Subproblem, Solved]:
    """Lower the barrier, with each coarse choice drawn to a base. Returns the last sub-problem.

    Left free, those that hardly affect the cost drift to values from which no rounding is feasible.
    The base is the setting nearest to the last point, which the barrier keeps well inside the
    limits. A poor prior in its place would draw the choice against one.
    """
    relaxed, choices = engine.program.relaxed, engine.program.choices
    coarse = _coarse(engine, point)
    for barrier, factor in _DESCENT:
        bases = np.where(coarse, choices.nearest(choices.at(point)), RELAXED)
        problem = choices.with_proximal_term(relaxed, factor * engine.options.k_adj, bases)
        centred = _centred(engine, problem, point, barrier)
        point = centred.point.replace(barrier=barrier)
    return problem, centred


def _coarse(engine: Engine, point: Point) -> Mask:
    """Among the choices that `k_adj` weighs on, if they are to be rounded."""
    relaxed, choices, options = engine.program.relaxed, engine.program.choices, engine.options
    weighed = choices.discrete & choices.has_prior & relaxed.free[choices.columns]
    if options.relaxed or not (options.k_adj and weighed.any()):
        return np.zeros(len(choices), bool)
    return step_effects(engine, relaxed, point, weighed) > COARSE_EFFECT


def _centred(engine: Engine, problem: Subproblem, start: Point, barrier: float) -> Solved:
    centred = engine.centre("stage1", problem, start, barrier)
    if not centred.converged:
        raise _stalled(engine, centred)
    return centred


def round_and_resolve(evaluator: Evaluator, settings: Floats) -> Solved:
    """What the paper compares Stage II with: one solve from the rounded point."""
    relaxation, engine = evaluator.relaxation, evaluator.engine
    start = relaxation.choices.moved_to(relaxation.start, settings)
    goal = engine.final_goal(relaxation.optimum.cost, 300)
    return engine.solve("stage2", relaxation.fixed_at(settings), start, goal)


def feasible(engine: Engine, solved: Solved) -> Solved:
    if not solved.is_feasible:
        raise _stalled(engine, solved)
    return solved


def _stalled(engine: Engine, last: Solved | None) -> Unsolved:
    if last is not None:
        restoration.check_bounded(last)
    advice = "try another k_adj, or the default method, which also looks for the cause"
    message = f"the paper's method stalled in {engine.place}; {advice}"
    return Unsolved(Ending.FAILED, message, last)
