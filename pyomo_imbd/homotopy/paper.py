"""The two stages as published: both factors are walked, and nothing rescues a walk that stalls."""

from __future__ import annotations

from dataclasses import replace

from pyomo_imbd.homotopy.evaluator import Evaluator
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.homotopy.stage1 import follow_nu1
from pyomo_imbd.homotopy.step_control import Pace
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.options import Options
from pyomo_imbd.subproblems import failure
from pyomo_imbd.subproblems.certifying import certified
from pyomo_imbd.subproblems.descent import centre, final_goal, finish
from pyomo_imbd.subproblems.posing import with_proximal_term
from pyomo_imbd.subproblems.solved import Solved
from pyomo_imbd.subproblems.solver import SubproblemSolver

# The paper does not say how its objective is scaled. In this unit its 0.1 keeps the coarse taps of
# its case A near enough to their priors to be rounded, as its share of moved devices implies.
K_ADJ_UNIT = 10.0
# Nothing takes over from a walk, so each may fail more often than the default's. A step of `nu2`
# that succeeds on the paper's cases takes about 10 iterations.
NU1_PACE = Pace(first_step=0.3, failures=6, effort=60)
NU2_PACE = Pace(first_step=0.25, failures=4, effort=30)
# The rounding takes its sensitivities here. A decade higher, IPOPT's point is so far inside the
# limits that hardly a move seems to break one; at the optimum, nearly every move does.
_ROUNDING_BARRIER = 1e-4


def relax(solver: SubproblemSolver, options: Options) -> Relaxation:
    """Stage I, with a penalty on the adjustments that lasts until they are rounded."""
    program, choices = solver.program, solver.program.choices
    failure.check_bounds(solver)
    weight = K_ADJ_UNIT * options.k_adj
    fading, lasting = (weight, 0.0) if options.relaxed else (0.0, weight)
    point = program.cold_at(program.initial)
    if not (options.no_stage1 or options.start == "case"):
        pace = NU1_PACE._replace(schedule=options.nu1_schedule)
        point, nu1 = follow_nu1(solver, point, fading, pace, lasting)
        if nu1 > 0:
            raise _stalled(solver, None)
    problem = with_proximal_term(choices, program.relaxed, lasting, choices.home)
    optimum = centred = centre(solver, "stage1", problem, point, _ROUNDING_BARRIER)
    if centred.converged:
        optimum = finish(solver, "stage1", problem, centred.point, centred.cost)
    if not optimum.is_feasible:
        raise _stalled(solver, optimum)
    if options.relaxed:
        optimum = certified(solver, "stage1", problem, optimum)
    if not program.is_complete:
        program.widen(optimum.point.x)
    variables = solver.screen.count_free(program.relaxed)
    return Relaxation(program.relaxed, program.choices, optimum, centred, variables)


def discretise(
    relaxation: Relaxation, evaluator: Evaluator, settings: Floats, direct: bool
) -> Solved:
    """Stage II, or with `direct` the paper's "round and resolve"."""
    solver, problem = evaluator.solver, relaxation.fixed_at(settings)
    if direct:
        start = relaxation.choices.moved_to(relaxation.start, settings)
        goal = replace(final_goal(solver, relaxation.optimum.cost, 300), fail_fast=False)
        solved = solver.solve("stage2", problem, start, goal)
    else:
        solved = evaluator.stage2(settings)
    if not solved.is_feasible:
        raise _stalled(solver, solved)
    return certified(solver, "stage2", problem, solved)


def _stalled(solver: SubproblemSolver, last: Solved | None) -> failure.Unsolved:
    if last is not None:
        failure.check_bounded(last)
    advice = "try another k_adj, or the default method, which also looks for the cause"
    message = f"the paper's method stalled in {failure.place_of(solver)}; {advice}"
    return failure.Unsolved("failed", message, last)
